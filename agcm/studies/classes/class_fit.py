"""A mixture at its maximum, as a fit whose groups are the classes.

Each subject is put in its likeliest class, which gives a design that questions and plots can use as
they would any other. Its coefficients and their errors are the mixture's, and allow for the doubt
about who is in which class.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import special

from agcm.data.columns import objects
from agcm.data.groups import Groups
from agcm.design.formula.coding import Coding
from agcm.design.mean.design import Design
from agcm.design.mean.x_columns import Column
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.estimation.estimate import FitSpec, penalised
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.engine.working import WorkingModel
from agcm.errors import AGCMWarning
from agcm.fitting.fit import Fit
from agcm.questions.estimands.rivals import Rival
from agcm.questions.inference.tests import TTest, t_test
from agcm.studies.classes.class_model import ClassModel
from agcm.studies.classes.class_search import AGREEING
from agcm.studies.classes.climbing import climb, covariance_of
from agcm.studies.classes.mixture import Mixture
from agcm.support.linalg import Array
from agcm.support.wording import listing

LABEL = "class"
# A standard error of the log odds, per SD of a covariate, above which it separates the classes.
SEPARATING = 25


@dataclass(frozen=True, eq=False)
class HeldEstimate:
    """The part of an ``Estimate`` that tables and plots read. θ has the covariance root′root."""

    model: WorkingModel
    y: Array
    spec: FitSpec
    covariance: Covariance
    root: Array

    def quantities_bse(self) -> Array:
        return self.covariance.quantities_bse(self.root)


@dataclass(frozen=True, eq=False)
class ClassFit:
    """``agreeing`` of the ``starts`` reached ψ. All that it gives has the largest class first."""

    model: ClassModel
    sizes: tuple[int, ...]
    psi: Array
    agreeing: int
    starts: int
    given_order: Array | None = None

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture(self.model.sample, self.model.layout_of(self.sizes), self.psi)

    @cached_property
    def order(self) -> Array:
        """For each class as it is numbered, its position in the mixture."""
        if self.given_order is not None:
            return self.given_order
        w = self.mixture.posterior
        return np.lexsort((-w.sum(axis=0), -np.bincount(w.argmax(axis=1), minlength=w.shape[1])))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def posterior(self) -> Array:
        return self.mixture.posterior[:, self.order]

    @cached_property
    def groups(self) -> Groups:
        numbers = list(range(1, len(self) + 1))
        names = [f"{LABEL}[{number}]" for number in numbers]
        return Groups(LABEL, objects(numbers), names, self.posterior.argmax(axis=1))

    @property
    def entropy(self) -> float:
        """Relative: 1 if every subject's class is certain, and 0 if none is likelier."""
        doubt = special.entr(self.posterior).sum(axis=1).mean()
        return float(1 - doubt / np.log(max(len(self), 2)))

    @property
    def llf(self) -> float:
        return self.mixture.value + self.model.constant

    @property
    def n_parameters(self) -> int:
        return self.mixture.layout.n_parameters

    def criterion(self, name: str) -> float:
        return penalised(name, self.llf, len(self.posterior), float(self.n_parameters))

    @cached_property
    def cov(self) -> Array:
        """Of ψ."""
        return covariance_of(self.mixture)

    @property
    def shares(self) -> Array:
        return self.mixture.prior.mean(axis=0)[self.order]

    def share_columns(self, alpha: float) -> dict[str, Array]:
        """By the delta method, with intervals on the scale of the log odds."""
        prior, x, maps = self.mixture.prior, self.model.sample.covariates, self.mixture.layout.maps
        changes = prior[:, :, None] * (np.eye(len(self)) - prior[:, None])
        gradients = np.einsum("nkj,nm,jmp->kp", changes, x, maps.logits, optimize=True) / len(x)
        variance = (gradients @ self.cov * gradients).sum(axis=1) + prior.var(axis=0) / len(x)
        shares, se = self.shares, np.sqrt(variance)[self.order]
        margin = -special.ndtri(alpha / 2) * se / np.maximum(shares * (1 - shares), 1e-300)
        lower, upper = special.expit(special.logit(shares) + np.outer([-1, 1], margin))
        return {"estimate": shares, "se": se, "lower": lower, "upper": upper}

    @cached_property
    def design(self) -> Design:
        """With a copy of each of the own columns for each class, and then the shared ones."""
        one, groups, is_own = self.model.design, self.groups, self.model.is_own
        own, shared = np.flatnonzero(is_own), np.flatnonzero(~is_own)
        copied = np.r_[np.tile(own, len(self)), shared]
        group_of = np.r_[np.arange(len(self)).repeat(len(own)), np.full(len(shared), -1)]
        columns, profiles = [one.columns[j] for j in copied], [one.profiles[j] for j in copied]
        curves = list(one.group_profiles) * len(self)
        for j, k in enumerate(group_of[group_of >= 0].tolist()):
            columns[j] = _of_class(columns[j], groups, k)
            if self.model.degrees:
                profiles[j] = curves[k] = one.maker.of_degree(self.sizes[self.order[k]] - 1, LABEL)
        weights = (group_of < 0) | (group_of == np.arange(len(self))[:, None])
        is_varying, coding = one.is_varying[copied], cast(Coding, one.coding)
        varying = one.varying[:, (one.is_varying.cumsum() - 1)[copied[is_varying]]]
        return replace(
            one, groups=groups, columns=tuple(columns), profiles=tuple(profiles),
            group_profiles=tuple(curves), X=one.X[:, copied] * weights[groups.codes],
            varying=varying * weights[:, is_varying][groups.codes[one.panel.subject]],
            averages=one.averages[:, copied] * weights,
            coding=replace(coding, graph=replace(coding.graph, groups=groups)),
        )  # fmt: skip

    def _of_design(self, by_class: Array) -> Array:
        """From each class's coefficients in the model's design, on the last axis, to this one's."""
        is_own = self.model.is_own[self.model.design.column_of]
        own = [by_class[k][..., is_own][..., : self.sizes[k]] for k in self.order]
        return np.concatenate([*own, by_class[0][..., ~is_own]], axis=-1)

    @cached_property
    def distribution(self) -> CoefDistribution:
        """Of ψ, with a last element of 1 that carries what was taken off the response."""
        model, maps = self.model, self.mixture.layout.maps.curves
        constant = model.design_coef(np.zeros((len(self), 1, maps.shape[1])))
        slopes = model.design_coef(maps.swapaxes(1, 2)) - constant
        to_design = self._of_design(np.concatenate([slopes, constant], axis=1)).T
        found = CoefDistribution(np.append(self.psi, [1]), np.pad(self.cov, (0, 1)), to_design)
        found.rival = self._rival()
        return found

    def _rival(self) -> Rival | None:
        """If BIC lowered some degrees, the nearest maximum at which every class has the highest."""
        layout = self.model.layout(len(self))
        if not self.model.selects or layout.sizes == self.sizes:
            return None
        end = climb(self.model.sample, layout, layout.packed(self.mixture.parameters))
        if isinstance(end, str):
            return None
        larger = replace(self, sizes=layout.sizes, psi=end.psi, given_order=self.order)
        return Rival(larger.design, larger.distribution)

    @cached_property
    def fit(self) -> Fit:
        model = self.model
        covariance, maps = model.covariance(self.mixture, self.design, self.groups, self.order)
        root = (maps @ np.linalg.cholesky(self.cov)).T
        estimate: Any = HeldEstimate(
            covariance.structure.model, model.y, model.spec, covariance, root
        )
        return Fit(self.design, estimate, cast(Any, self.distribution), model.spec)

    @property
    def _to_log_odds(self) -> Array:
        """By later class and column of the sample's covariates, rows on ψ."""
        logits = self.mixture.layout.maps.logits[self.order]
        return logits[1:] - logits[0]

    @cached_property
    def reported(self) -> tuple[list[str], CoefDistribution]:
        """The names and the distribution of the curves' coefficients, and then the membership's."""
        design, regressors = self.design, self.model.membership
        terms, to_raw = [""], np.eye(1)
        if regressors:
            terms += [f":{term}" for term in regressors.terms]
            to_raw = np.eye(len(terms))
            to_raw[0, 1:], to_raw[1:, 1:] = (
                -regressors.centre @ regressors.to_raw,
                regressors.to_raw,
            )
        names = [f"membership[{k}]{term}" for k in range(2, len(self) + 1) for term in terms]
        of_membership = (to_raw @ self._to_log_odds).reshape(len(names), len(self.psi))
        of_curves = design.to_raw @ self.distribution.to_design
        rows = np.vstack([of_curves, np.pad(of_membership, [(0, 0), (0, 1)])])
        return [*design.names, *names], CoefDistribution(
            self.distribution.coef, self.distribution.cov, rows
        )

    @property
    def coefficients(self) -> TTest:
        names, distribution = self.reported
        return t_test(distribution, np.eye(len(names)))

    def cautions(self) -> list[AGCMWarning]:
        found, rows = [], self._to_log_odds
        if len(self) > 1 and self.agreeing < AGREEING:
            cause = (
                f"With {len(self)} classes, only {self.agreeing} of {self.starts:,} starts reached "
                "the best maximum, so a better one may exist."
            )
            found.append(AGCMWarning(cause, "Use fewer classes, or more starts."))
        is_unbounded = ((rows @ self.cov * rows).sum(axis=-1) > SEPARATING**2).any(axis=0)[1:]
        if self.model.membership and is_unbounded.any():
            names = listing(np.array(self.model.membership.terms)[is_unbounded].tolist())
            cause = (
                f"With {len(self)} classes, {names} separates them: some of its values rule a "
                "class out. Those coefficients of membership have no finite estimate."
            )
            advice = "Leave it out of membership, and compare the classes in it with describe()."
            found.append(AGCMWarning(cause, advice))
        return found


def _of_class(column: Column, groups: Groups, k: int) -> Column:
    name = f"{groups.names[k]}:{column.name}".removesuffix(":Intercept")
    return replace(column, name=name if column.term else groups.names[k], group=k, weights=None)
