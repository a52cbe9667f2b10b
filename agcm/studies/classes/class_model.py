"""A model and the arguments of ``fit_classes``, checked and turned into a mixture's sample.

The sample's columns are orthonormal, and its response is a standardised residual. So neither the
search nor its result depends on units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agcm.data.groups import Groups
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.grid.spans import is_of_group_and_time
from agcm.design.mean.design import Design
from agcm.design.regressors import FormulaRegressors
from agcm.design.specify.options import read_spec
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.patterns import batches
from agcm.engine.estimation.problem import Problem
from agcm.engine.estimation.stand_ins import long_data
from agcm.errors import ModelError
from agcm.fitting.defaults import implied
from agcm.fitting.structures import random_lines
from agcm.studies.classes.membership import read_membership
from agcm.studies.classes.mixture import Cohort, Layout, Mixture, Sample
from agcm.support import limits
from agcm.support.arguments import check_count, check_flag, listed
from agcm.support.linalg import Array, triangle
from agcm.support.wording import count, show

SELECT, SELECTED_DEGREES = "select", (1, 2, 3)


class Request(NamedTuple):
    """The arguments that ``fit_classes`` and ``class_table`` share."""

    degree: Any
    membership: str | None
    cov_struct: Any
    cov_by_class: Any
    starts: int | None
    rng: Any
    n_jobs: int | None


@dataclass(frozen=True, eq=False)
class ClassModel:
    """``design`` has one group, whose curve is the largest that any class can have.

    ``degrees`` are those that were given, or from which to select; None for the model's own curve.
    """

    design: Design
    y: Array
    spec: FitSpec
    membership: FormulaRegressors | None
    by_class: bool | str
    degrees: tuple[int, ...] | None
    selects: bool

    @classmethod
    def candidates(cls, design: Design, y: Array, request: Request) -> list[ClassModel]:
        """Covariates take the lowest degree of any class. So a selection has a model for each."""
        _check_design(design)
        selects = isinstance(request.degree, str) and request.degree == SELECT
        degrees = _read_degrees(design, request.degree, selects)
        inherits = any(column.base and column.degree is None for column in design.columns)
        if degrees and selects and inherits:
            return [cls._of(design, y, request, degrees[i:], True) for i in range(len(degrees))]
        return [cls._of(design, y, request, degrees, selects)]

    @classmethod
    def _of(
        cls,
        design: Design,
        y: Array,
        request: Request,
        degrees: tuple[int, ...] | None,
        selects: bool,
    ) -> ClassModel:
        if degrees:
            low, high = (design.maker.of_degree(f(degrees), "a class") for f in (min, max))
            design = design.with_group_profiles([low])  # which covariates inherit
            design = replace(design, profiles=(high, *design.profiles[1:]), group_profiles=(high,))
        spec = implied(design, read_spec("ml", request.cov_struct))
        if spec.cov_struct == "auto":
            spec = replace(spec, cov_struct=random_lines(design))
        by_class = request.cov_by_class
        if not (isinstance(by_class, str) and by_class == "random"):
            by_class = check_flag("cov_by_class, unless it is 'random',", by_class)
        elif not Problem(design.working).structure(spec).random:
            raise ModelError(
                "cov_by_class='random' scales the random effects, and this fit has none.",
                "Use cov_by_class=True.",
            )
        membership = read_membership(design, request.membership)
        return cls(design, y, spec, membership, by_class, degrees, selects)

    def check_number(self, classes: Any) -> int:
        classes = check_count("classes", classes, most=limits.CLASSES)
        n, needed = self.design.panel.n_subjects, limits.SUBJECTS_PER_CLASS * classes
        if n < needed:
            raise ModelError(
                f"{classes} classes need at least {needed} subjects, and there are {n:,}.",
                "Use fewer classes.",
            )
        if self.degrees and not self.selects and len(self.degrees) not in (1, classes):
            raise ModelError(
                f"degree lists {count(len(self.degrees), 'degree')}, and classes is {classes}.",
                "Give one for each class, or one number for all.",
            )
        return classes

    def layout(self, classes: int) -> Layout:
        """With the degrees that were given; or else, with the largest curve for every class."""
        sizes = (self.sample.n_own,) * classes
        if self.degrees and not self.selects and len(self.degrees) == classes:
            sizes = tuple(degree + 1 for degree in self.degrees)
        return self.layout_of(sizes)

    def layout_of(self, sizes: tuple[int, ...]) -> Layout:
        return Layout(self.sample, sizes, self.by_class if len(sizes) > 1 else False)

    @cached_property
    def one_class(self) -> LikelihoodEstimate:
        return Problem(self.design.working).maximise(self.y, self.spec)

    @cached_property
    def is_own(self) -> Array:
        """For each column of X, whether each class has its own coefficients for it."""
        return is_of_group_and_time(ReferenceGrid(self.design))

    @cached_property
    def transform(self) -> Array:
        """The design's [D | y] times this gives the sample's columns.

        Shared columns and y are freed only of the own columns that every class has.
        """
        design, is_own = self.design, self.is_own[self.design.column_of]
        own, shared = np.flatnonzero(is_own), np.flatnonzero(~is_own)
        of_all = own[: min(self.degrees) + 1] if self.degrees else own
        columns = np.column_stack([design.own_rows().A, self.y])
        if design.root_weights is not None:
            columns *= design.root_weights[:, None]

        def orthonormal(chosen: Array) -> Array:
            R = triangle(columns[:, chosen]) / np.sqrt(len(columns))
            return np.eye(design.size + 1)[:, chosen] @ np.linalg.inv(R)

        rest = orthonormal(np.r_[of_all, shared, design.size])[:, len(of_all) :]
        rest[:, -1] /= rest[-1, -1] * self.one_class.covariance.scale
        return np.hstack([orthonormal(own), rest])

    def design_coef(self, curves: Array) -> Array:
        """For each class, from the coefficients of the sample's columns."""
        T = self.transform[:-1] * self.one_class.covariance.scale
        return curves @ T[:, :-1].T - T[:, -1]

    def covariance(
        self, mixture: Mixture, design: Design, classes: Groups, order: Array
    ) -> tuple[Covariance, Array]:
        """That of subjects who are known to be in these ``classes``, and its θ's derivatives in ψ.

        ``order`` has each class's position in the mixture.
        """
        layout, one = mixture.layout, self.one_class
        distinct = order if layout.by_class else order[:1]
        thetas, maps = zip(*(layout.theta(mixture.parameters, k) for k in distinct), strict=True)
        model = replace(design.working, strata=classes if layout.by_class else None)
        structure = Structure(model, self.spec.cov_struct).parametrised_as(one.structure)
        return Covariance(structure, np.concatenate(thetas), one.covariance.scale), np.vstack(maps)

    def covariates(self, rows: Array) -> Array:
        """A constant, and the ``membership`` columns of these observations."""
        x = [self.membership.observed(self.design.panel)[rows]] if self.membership else []
        return np.column_stack([np.ones(len(rows)), *x])

    @cached_property
    def sample(self) -> Sample:
        structure, model = self.one_class.structure, self.design.working
        limits.check_class_cells(model.panel.lengths, structure.subject.size)
        cohorts = [
            Cohort(b.subjects, b.pattern, b.slots, long_data(model, b, self.y) @ self.transform)
            for b in batches(structure, model.size + 1, 5 * structure.subject.size)
        ]
        n_own = int(self.is_own[self.design.column_of].sum())
        return Sample(cohorts, self.covariates(model.panel.starts[:-1]), structure, n_own)

    @property
    def constant(self) -> float:
        """What a mixture's ``value`` lacks of ℓ."""
        roots, scale = self.design.root_weights, self.one_class.covariance.scale
        of_weights = 0 if roots is None else np.log(roots).sum()
        return float(of_weights - len(self.y) * np.log(2 * np.pi * scale**2) / 2)


def _check_design(design: Design) -> None:
    if len(design.groups) > 1 and design.coding:
        label = design.groups.label
        raise ModelError(
            f"The classes take the place of groups, and this model has the groups {show(label)}.",
            "To let them predict the class, take them out of the formula and name them in "
            "membership=. To keep them as a covariate, build the model with group=False.",
        )
    obstacles = {
        "comes from matrices": design.coding is None,
        "has clusters": design.clusters,
        "has a nonlinear curve": not design.is_linear,
        "has a smooth curve": design.roughness,
        "has variance='fitted'": design.needs_alternation,
        "has cells without data": design.restrictions,
    }
    for obstacle in (text for text, applies in obstacles.items() if applies):
        raise ModelError(
            "Latent classes need a formula, independent subjects, and curves with a degree or a "
            f"profile. This model {obstacle}.",
            "Build one without that, as in degree=2, random=1.",
        )


def _read_degrees(design: Design, given: Any, selects: bool) -> tuple[int, ...] | None:
    if given is None:
        return None
    design.notation.refuse("degree")
    if len(ReferenceGrid(design).columns_of_time):
        raise ModelError(
            "The classes cannot have degrees beside a column that follows time.", "Leave one out."
        )
    if selects:
        highest = max(len(design.panel.schedule.occasions) - 1, 1)
        return tuple(degree for degree in SELECTED_DEGREES if degree <= highest)
    argument = "Unless it is 'select', each class's degree"
    return tuple(check_count(argument, degree, 0) for degree in listed(given) or [None])
