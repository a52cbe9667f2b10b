"""A subject's covariance, Z G Z′ + S R S, put together for one design, and its fitted values.

A *stratum* is a set of subjects who share the parameters: everyone, or one group.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agcm.covariance.component import Component, Product, Sum
from agcm.covariance.moments import Moments
from agcm.covariance.presets import PRESETS
from agcm.covariance.random_effects import RandomEffects
from agcm.covariance.slots import Occasions, Slots
from agcm.covariance.unstructured import Unstructured
from agcm.covariance.variance import CommonVariance, VisitVariances
from agcm.linalg import Array, diagonal
from agcm.mean.design import Design, term_labels
from agcm.mean.groups import Groups
from agcm.mean.profiles import Polynomial, representative_times
from agcm.wording import show


class Structure:
    """A family of covariances for a design's subjects.

    Attributes
    ----------
    unstructured, correlation
        One of the two is the residual's pattern, and the other is None.
    residual, random
        The components S R S and Z G Z′.
    subject
        Their sum. Its parameters are repeated for each stratum.
    """

    def __init__(self, design: Design, name: str, strata: Groups | None = None) -> None:
        preset, schedule = PRESETS[name], design.panel.schedule
        self.name, self.title, self.heterogeneous = name, preset.title, preset.heterogeneous
        self.panel, self.strata = design.panel, strata
        self.correlation = preset.correlation(schedule) if preset.correlation else None
        self.unstructured = None if self.correlation else Unstructured(schedule)
        self.curve, self.random = None, []
        if preset.random_degree is not None:
            degree, name = preset.random_degree, design.panel.names.time
            times = representative_times(schedule)
            degree = min(degree, len(times) - 1)
            self.curve = Polynomial(degree, times, design.family.origin, name)
            self.random = [RandomEffects(term_labels(self.curve), slice(0, self.curve.size))]
        self._compose()

    def _compose(self) -> None:
        scale = VisitVariances(self.panel.schedule) if self.heterogeneous else CommonVariance()
        self.residual: Component = self.unstructured or Product(scale, self.correlation)  # type: ignore[arg-type]
        self.subject = Sum(self.residual, *self.random) if self.random else self.residual

    def in_basis(self, basis: Array | None) -> Structure:
        """The same unstructured family, in other parameters."""
        other = copy.copy(self)
        other.unstructured = Unstructured(self.panel.schedule, basis)
        other._compose()
        return other

    def unstructured_matrices(self, params: Array) -> Array:
        """Each stratum's unstructured part, by visit."""
        assert self.unstructured
        runs = (params[self.span(s)][: self.unstructured.size] for s in range(self.n_strata))
        return np.array([self.unstructured.by_visit(own) for own in runs])

    def with_unstructured(self, params: Array, sigmas: Array) -> Array:
        """``params``, changed so that the unstructured parts are ``sigmas``."""
        assert self.unstructured
        params = params.copy()
        for stratum, sigma in enumerate(sigmas):
            params[self.span(stratum)][: self.unstructured.size] = self.unstructured.parameters(
                sigma
            )
        return params

    @property
    def label(self) -> str:
        """As an error would name it."""
        return f"cov_struct={self.name!r}"

    @property
    def n_strata(self) -> int:
        return 1 if self.strata is None else len(self.strata)

    @property
    def size(self) -> int:
        """The number of parameters in all."""
        return self.n_strata * self.subject.size

    def span(self, stratum: int) -> slice:
        """Where a stratum's parameters are."""
        return slice(stratum * self.subject.size, (stratum + 1) * self.subject.size)

    def name_stratum(self, stratum: int) -> str:
        return "" if self.strata is None else f" in group {show(self.strata.keys[stratum])}"

    @property
    def needs_visits(self) -> bool:
        return self.subject.uses == "visits"

    @property
    def needs_times(self) -> bool:
        return bool(self.random) or (self.correlation or self.subject).uses == "times"

    @property
    def needs_replicates(self) -> bool:
        """Whether part of it is lost if each subject has a curve of its own."""
        fades = self.correlation is not None and self.correlation.fades
        return self.heterogeneous or bool(self.random) or not fades

    @property
    def has_rigid_subjects(self) -> bool:
        """Whether a subject differs from its group by a line and independent noise, and no more."""
        return self.curve is not None

    def occasions(self, visit: Array, time: Array) -> Occasions:
        effects = self.curve.values(time) if self.curve else np.zeros((len(time), 0))
        return Occasions(visit, time, effects)

    @cached_property
    def visits(self) -> Occasions:
        """The model's ``times``."""
        times = self.panel.schedule.times
        return self.occasions(np.arange(len(times)), times)

    @cached_property
    def observations(self) -> Occasions:
        return self.occasions(self.panel.visit, self.panel.time)

    def start(self, moments: list[Moments]) -> Array:
        """From each stratum's moments."""
        return np.concatenate([self.subject.start(own) for own in moments])

    def restarts(self, moments: list[Moments]) -> list[Array]:
        """Weak and strong correlations; flat, rising and falling variances; the components' own."""
        tilts = [1, 30, 1 / 30] if self.heterogeneous else [1]
        shapes = [(tilt, rho) for tilt in tilts for rho in (0.1, 0.98) if self.residual.size > 1]
        starts = [self.start([own.like(*shape) for own in moments]) for shape in shapes]
        return starts + list(
            map(np.concatenate, zip(*map(self.subject.restarts, moments), strict=True))
        )

    def boundaries(self, params: Array) -> list[str]:
        """What lies on the edge of the family, in any stratum."""
        found, alone = [], self.visits.slots(np.zeros((1, 1), int), np.ones((1, 1), bool))
        for own in params.reshape(self.n_strata, -1):
            residual = self.residual.matrix(own[: self.residual.size], alone)
            found += self.subject.boundaries(own, float(np.sqrt(diagonal(residual).mean())))
        return list(dict.fromkeys(found))


@dataclass(frozen=True, eq=False)
class Covariance:
    """A fitted Σ = scale² Σ(θ), with θ in ``params``."""

    structure: Structure
    params: Array
    scale: float = 1.0

    def on(self, slots: Slots, stratum: int) -> Array:
        own = self.params[self.structure.span(stratum)]
        return self.scale**2 * self.structure.subject.matrix(own, slots)

    def by_visit(self) -> Array:
        """Σ at the model's ``times``, for each stratum."""
        slots = self.structure.visits.together()
        return np.concatenate([self.on(slots, s) for s in range(self.structure.n_strata)])

    def strata_of(self, group: Array) -> Array:
        return np.zeros(len(group), int) if self.structure.strata is None else group
