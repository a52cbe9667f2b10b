"""One member of a family of covariances, in the units of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agcm.engine.covariance.component import Quantity
from agcm.engine.covariance.random_effects import Level
from agcm.engine.covariance.slots import Slots
from agcm.engine.covariance.structure import Structure
from agcm.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """A fitted Σ = scale² Σ(θ), with θ in ``params``."""

    structure: Structure
    params: Array
    scale: float = 1.0

    def with_exact_zeros(self) -> Covariance:
        """With variances that the search left near zero, such as 1e-46, set to exactly zero."""
        return replace(self, params=np.where(self.structure.vanishing(self.params), 0, self.params))

    def within(self, slots: Slots, stratum: int) -> Array:
        """A subject's covariance, given its cluster's effects."""
        theta = self.params[self.structure.span(stratum)]
        return self.scale**2 * self.structure.subject.matrix(theta, slots)

    def on(self, slots: Slots, stratum: int) -> Array:
        """A subject's marginal covariance, which includes its cluster's effects."""
        cluster, sigma = self.structure.cluster, self.within(slots, stratum)
        if cluster is None:
            return sigma
        theta = self.params[self.structure.cluster_span]
        return sigma + self.scale**2 * cluster.matrix(theta, slots)

    def by_visit(self) -> Array:
        """Σ at the model's ``times``, for each stratum."""
        slots = self.structure.visits.together()
        return np.concatenate([self.on(slots, s) for s in range(self.structure.n_strata)])

    def subject_root(self, stratum: int) -> Array:
        """L in G = L L′, for the subject's columns of ``Slots.effects``."""
        structure = self.structure
        theta = self.params[structure.span(stratum)][structure.residual.size :]
        return self.scale * structure.random.root(theta) if structure.random else np.zeros((0, 0))

    @property
    def cluster_root(self) -> Array:
        cluster, theta = self.structure.cluster, self.params[self.structure.cluster_span]
        return self.scale * cluster.root(theta) if cluster else np.zeros((0, 0))

    def roots(self, level: Level) -> Array:
        return self.scale * level.roots(self.params)

    def quantities(self) -> list[Quantity]:
        """The parameters in the data's units, from the cluster's down to the residual's."""
        structure, found = self.structure, []

        def add(quantities: list[Quantity], unit: float, suffix: str = "") -> None:
            for component, term, kind, value in quantities:
                factor = unit if kind == "sd" else 1
                found.append(Quantity(component + suffix, term, kind, value * factor))

        if structure.cluster:
            add(structure.cluster.quantities(self.params[structure.cluster_span]), self.scale)
        for stratum in range(structure.n_strata):
            suffix = f"[{structure.strata.keys[stratum]}]" if structure.strata else ""
            theta = self.params[structure.span(stratum)]
            residual, random = np.split(theta, [structure.residual.size])
            if structure.random:
                add(structure.random.quantities(random), self.scale, suffix)
            variance = structure.variance
            factor = variance.at_zero(residual[-variance.size :]) if variance else 1
            add(structure.residual.quantities(residual), self.scale * factor, suffix)
        return found

    def quantities_bse(self, root: Array) -> Array:
        """By the delta method, where θ has the covariance root′root."""

        def values(step: Array) -> Array:
            moved = replace(self, params=self.params + step)
            return np.array([quantity.value for quantity in moved.quantities()])

        with np.errstate(invalid="ignore", over="ignore"):
            changes = [(values(step) - values(-step)) / 2e-5 for step in 1e-5 * root]
            return np.linalg.norm(changes, axis=0)
