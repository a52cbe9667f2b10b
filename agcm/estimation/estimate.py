"""What every estimator returns, so that later layers need not ask which one ran."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from agcm.estimation.patterns import Grid, full_grid
from agcm.estimation.structures import Structure
from agcm.linalg import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """A fitted Σ = scale² Σ(θ). ``theta`` has a row for each group if ``by_group``, else one."""

    structure: Structure
    theta: Array
    scale: float = 1.0
    by_group: bool = False

    def on(self, grid: Grid, stratum: int) -> Array:
        return self.scale**2 * self.structure.matrix(self.theta[stratum], grid)

    def by_visit(self) -> Array:
        """Σ at the model's ``times``, for each stratum."""
        grid = full_grid(self.structure.schedule)
        return np.concatenate([self.on(grid, stratum) for stratum in range(len(self.theta))])

    def strata(self, group: Array) -> Array:
        return group if self.by_group else np.zeros(len(group), int)


class Estimate(Protocol):
    """Coefficients in the *working coordinates* in which their estimator is well conditioned."""

    @property
    def method(self) -> str: ...

    @property
    def coef(self) -> Array: ...

    @property
    def cov(self) -> Array:
        """Φ = (Σ D′WD)⁻¹, the covariance of ``coef`` if Σ were known."""

    @property
    def to_design(self) -> Array:
        """Maps working coordinates to design coordinates."""

    @property
    def covariance(self) -> Covariance: ...

    def sigma_bse(self) -> Array:
        """Standard errors of ``covariance.by_visit()``."""

    def plug_in_error(self, grid: Grid, stratum: int, v: Array, W: Array) -> tuple[Array, Array]:
        """What estimating Σ does to predictions whose errors are v′y, given the inverse W of the
        covariance of the past: the relative variance of v′Σ̂v, and the variance that is added."""
