"""Covariance structures. To add one, write a class here and list it in STRUCTURES.

A structure supplies Σ(θ) on a grid of slots, its derivatives, and a start. Results have a leading
axis for the grid's patterns, of length 1 where they all share one matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from agcm.data.panel import Schedule
from agcm.estimation.derivatives import Derivatives, Elementwise, Rotated
from agcm.estimation.patterns import Grid
from agcm.linalg import Array


@dataclass(frozen=True, eq=False)
class Guess:
    """Least-squares residuals' sums of products, and their counts, for each pair of visits."""

    products: Array
    counts: Array

    @property
    def variance(self) -> float:
        return max(float(self.products.trace() / self.counts.trace()), 1e-12)

    @property
    def variances(self) -> Array:
        """By visit, pulled a little towards the overall one, so that none is zero."""
        return (self.products.diagonal() + 1e-3 * self.variance) / (self.counts.diagonal() + 1e-3)

    @property
    def correlations(self) -> Array:
        sd = np.sqrt(self.variances)
        R = self.products / np.maximum(self.counts, 1) / np.outer(sd, sd)
        np.fill_diagonal(R, 1)
        return R

    def correlation(self, lag: int | None = None) -> float:
        """Of visits ``lag`` apart, or of all pairs; kept from 0 and 1, where searches stall."""
        weights = (
            np.triu(self.counts, 1) if lag is None else np.diag(self.counts.diagonal(lag), lag)
        )
        mean = (self.correlations * weights).sum() / weights.sum() if weights.any() else 0.5
        return float(np.clip(mean, 0.1, 0.98))

    def like(self, tilt: float, rho: float) -> Guess:
        """Autoregressive residuals, whose SD grows by the factor ``tilt`` from first to last."""
        position = np.arange(len(self.counts))
        sd = np.sqrt(self.variance) * tilt ** np.linspace(-0.5, 0.5, len(position))
        sigma = np.outer(sd, sd) * rho ** np.abs(position[:, None] - position)
        return Guess(sigma * self.counts, self.counts)


class Structure:
    """A family of covariance matrices Σ(θ).

    Attributes
    ----------
    uses
        What Σ depends on: "visits", actual "times", or "nothing" but the number of observations.
    within, edge_of
        The structures that contain this one; those that do so only on their boundary.
    heterogeneous
        Whether each visit has a variance of its own.
    counts_lags
        Whether the correlation of two visits depends on how many lie between them.
    size
        The number of parameters.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    uses: ClassVar[str] = "visits"
    within: ClassVar[tuple[str, ...]] = ("us",)
    edge_of: ClassVar[tuple[str, ...]] = ()
    heterogeneous: ClassVar[bool] = False
    counts_lags: ClassVar[bool] = False
    size: int

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.p = schedule, len(schedule.positions)

    def start(self, guess: Guess) -> Array:
        raise NotImplementedError

    def other_starts(self, guess: Guess) -> list[Array]:
        """Flat variances with weak and strong correlation, and rising and falling ones."""
        tilts = [1, 30, 1 / 30] if self.heterogeneous else [1]
        return [self.start(guess.like(tilt, rho)) for tilt in tilts for rho in (0.1, 0.98)]

    def matrix(self, theta: Array, grid: Grid) -> Array:
        raise NotImplementedError

    def derivatives(self, theta: Array, grid: Grid) -> Derivatives:
        raise NotImplementedError

    def curvature(self, theta: Array, grid: Grid, M: Array) -> Array | float:
        """Σ_g tr(M_g ∂²Σ/∂θ_a∂θ_b), which is zero if Σ is linear in θ."""
        return 0.0

    def describe(self, parameter: int) -> str:
        """A parameter, for the error that says that it cannot be identified."""
        return "all of its parameters"

    def boundary(self, theta: Array) -> str | None:
        """What about θ lies on the edge of the family, if anything."""
        return None


class Unstructured(Structure):
    """Σ = B (Λ + Λ′) B′, with θ the lower triangle of Λ.

    The ``basis`` B is the identity, unless Σ is nearly singular. Rounding then grows as the square
    of its condition number, which a B near its Cholesky factor avoids.
    """

    name, title, within, heterogeneous = "us", "unstructured", (), True

    def __init__(self, schedule: Schedule, basis: Array | None = None) -> None:
        super().__init__(schedule)
        self.basis = basis

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.p * (self.p + 1) // 2

    def parameters(self, sigma: Array) -> Array:
        if self.basis is not None:
            sigma = np.linalg.solve(self.basis, np.linalg.solve(self.basis, sigma).T)
        return (sigma - np.diag(sigma.diagonal()) / 2)[np.tri(self.p, dtype=bool)]

    def start(self, guess: Guess) -> Array:
        R, sd = guess.correlations, np.sqrt(guess.variances)
        # Pairs seen in different subjects need not fit together; the misfit sets the repair.
        values, vectors = np.linalg.eigh(R)
        R = (vectors * np.maximum(values, max(-3 * values[0], 1e-6))) @ vectors.T
        return self.parameters(R * np.outer(sd, sd))

    def matrix(self, theta: Array, grid: Grid) -> Array:
        half = np.zeros((self.p, self.p))
        half[np.tri(self.p, dtype=bool)] = theta
        if self.basis is not None:
            half = self.basis @ half @ self.basis.T
        return _on_grid(half + half.T, grid)

    def derivatives(self, theta: Array, grid: Grid) -> Derivatives:
        return Elementwise(grid, self.p) if self.basis is None else Rotated(grid, self.basis)


def _on_grid(by_visit: Array, grid: Grid) -> Array:
    return by_visit[..., grid.visit[:, :, None], grid.visit[:, None, :]]


class Correlated(Structure):
    """Σ_st = σ_s σ_t R_st(ρ). θ is the log of one σ, or of one for each visit, followed by ρ.

    A subclass supplies R, its derivatives, its second derivatives summed against M, and a start.
    """

    n_correlations = 1

    def correlation(self, rho: Array, grid: Grid) -> Array:
        raise NotImplementedError

    def correlation_derivatives(self, rho: Array, grid: Grid) -> list[Array]:
        raise NotImplementedError

    def correlation_curvature(self, rho: Array, grid: Grid, M: Array) -> Array | float:
        return 0.0

    def correlation_start(self, guess: Guess) -> Array | list[float]:
        raise NotImplementedError

    @property
    def _n_scales(self) -> int:
        return self.p if self.heterogeneous else 1

    @property
    def size(self) -> int:  # type: ignore[override]
        return self._n_scales + self.n_correlations

    def start(self, guess: Guess) -> Array:
        variances = guess.variances if self.heterogeneous else [guess.variance]
        return np.concatenate([np.log(variances) / 2, self.correlation_start(guess)])

    def _scales(self, theta: Array, grid: Grid) -> Array:
        if not self.heterogeneous:
            return np.exp(2 * theta[0])
        sd = np.exp(theta[: self.p])[grid.visit]
        return sd[:, :, None] * sd[:, None, :]

    def _membership(self, grid: Grid) -> Array:
        """Whether each slot has each σ."""
        owner = grid.visit[:, None, :] * self.heterogeneous
        return (owner == np.arange(self._n_scales)[:, None]).astype(float)

    def matrix(self, theta: Array, grid: Grid) -> Array:
        return self._scales(theta, grid) * self.correlation(theta[self._n_scales :], grid)

    def derivatives(self, theta: Array, grid: Grid) -> Derivatives:
        J, scales = self._membership(grid), self._scales(theta, grid)
        by_scale = self.matrix(theta, grid)[:, None] * (J[..., :, None] + J[..., None, :])
        by_rho = self.correlation_derivatives(theta[self._n_scales :], grid)
        return Derivatives(np.concatenate([by_scale, *((scales * d)[:, None] for d in by_rho)], 1))

    def curvature(self, theta: Array, grid: Grid, M: Array) -> Array:
        s, J = self._n_scales, self._membership(grid)
        if len(grid.visit) == 1:
            M = M.sum(axis=0, keepdims=True)
        M = M * self._scales(theta, grid)
        A = M * self.correlation(theta[s:], grid)
        out = np.empty((self.size, self.size))
        out[:s, :s] = 2 * ((J * A.sum(axis=-1)[:, None] + J @ A) @ J.swapaxes(1, 2)).sum(axis=0)
        for c, dR in enumerate(self.correlation_derivatives(theta[s:], grid), s):
            out[c, :s] = out[:s, c] = 2 * np.einsum("gis,gs->i", J, (M * dR).sum(axis=-1))
        out[s:, s:] = self.correlation_curvature(theta[s:], grid, M)
        return out

    def describe(self, parameter: int) -> str:
        if parameter >= self._n_scales:
            return self.describe_correlation(parameter - self._n_scales)
        if self.heterogeneous:
            return f"the variance at visit {self.schedule.labels[parameter]}"
        return "the variance"

    def describe_correlation(self, which: int) -> str:
        return "the correlation"

    def _lags(self, grid: Grid) -> Array:
        position = self.schedule.positions[grid.visit]
        return np.abs(position[:, :, None] - position[:, None, :])


def _identity(grid: Grid) -> Array:
    return np.eye(grid.visit.shape[1]) * np.ones((len(grid.visit), 1, 1))


class Independent(Correlated):
    name, title, uses, n_correlations = "ind", "independent", "nothing", 0
    within = ("cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "us")
    edge_of = ("exp", "random_slope")

    def correlation(self, rho: Array, grid: Grid) -> Array:
        return _identity(grid)

    def correlation_derivatives(self, rho: Array, grid: Grid) -> list[Array]:
        return []

    def correlation_start(self, guess: Guess) -> list[float]:
        return []


class CompoundSymmetry(Correlated):
    """One correlation, −1/(p − 1) + ρ², so that its lower bound is an ordinary maximum."""

    name, title, uses = "cs", "compound symmetry", "nothing"
    within: ClassVar[tuple[str, ...]] = ("csh", "toep", "toeph", "us")
    edge_of: ClassVar[tuple[str, ...]] = ("random_slope",)

    @property
    def _lowest(self) -> float:
        return -1 / max(self.p - 1, 1)

    def correlation(self, rho: Array, grid: Grid) -> Array:
        return np.where(_identity(grid), 1, self._lowest + rho[0] ** 2)

    def correlation_derivatives(self, rho: Array, grid: Grid) -> list[Array]:
        return [2 * rho[0] * (1 - _identity(grid))]

    def correlation_curvature(self, rho: Array, grid: Grid, M: Array) -> float:
        return 2 * (M * (1 - _identity(grid))).sum()

    def correlation_start(self, guess: Guess) -> list[float]:
        return [(guess.correlation() - self._lowest) ** 0.5]

    def boundary(self, theta: Array) -> str | None:
        return "the correlation is at its lower bound" if abs(theta[-1]) < 1e-4 else None


class Autoregressive(Correlated):
    name, title, counts_lags = "ar1", "autoregressive", True
    within: ClassVar[tuple[str, ...]] = ("ar1h", "toep", "toeph", "ad", "adh", "us")

    def correlation(self, rho: Array, grid: Grid) -> Array:
        return rho[0] ** self._lags(grid)

    def correlation_derivatives(self, rho: Array, grid: Grid) -> list[Array]:
        lag = self._lags(grid)
        return [lag * rho[0] ** np.maximum(lag - 1, 0)]

    def correlation_curvature(self, rho: Array, grid: Grid, M: Array) -> float:
        lag = self._lags(grid)
        return (M * lag * (lag - 1) * rho[0] ** np.maximum(lag - 2, 0)).sum()

    def correlation_start(self, guess: Guess) -> list[float]:
        steps = np.diff(self.schedule.positions)
        return [guess.correlation(1) ** (1 / steps.min() if len(steps) else 1)]


class Toeplitz(Correlated):
    name, title, counts_lags = "toep", "Toeplitz", True
    within: ClassVar[tuple[str, ...]] = ("toeph", "us")

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.n_correlations = int(np.ptp(schedule.positions))

    def correlation(self, rho: Array, grid: Grid) -> Array:
        return np.append(1, rho)[self._lags(grid)]

    def correlation_derivatives(self, rho: Array, grid: Grid) -> list[Array]:
        lag = self._lags(grid)
        return [lag == j + 1 for j in range(self.n_correlations)]

    def correlation_start(self, guess: Guess) -> Array:
        decay = guess.correlation(1) ** np.arange(1, self.n_correlations + 1)
        return (decay + guess.correlation()) / 2

    def describe_correlation(self, which: int) -> str:
        return f"the correlation at lag {which + 1}"


class Antedependence(Correlated):
    """R_ab = ρ_a ⋯ ρ_(b − 1), with a ρ between each two attended visits."""

    name, title = "ad", "antedependence"
    within: ClassVar[tuple[str, ...]] = ("adh", "us")

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.n_correlations = self.p - 1

    def _upper(self, rho: Array) -> Array:
        """R on and above the diagonal, and zero below."""
        above = ~np.tri(self.p, dtype=bool)
        return np.triu(np.where(above, np.append(1, rho), 1).cumprod(axis=1))

    def correlation(self, rho: Array, grid: Grid) -> Array:
        U = self._upper(rho)
        return _on_grid(U + U.T - np.eye(self.p), grid)

    def correlation_derivatives(self, rho: Array, grid: Grid) -> list[Array]:
        U = self._upper(rho)
        halves = U.T[:-1, :, None] * U[1:, None, :]
        return list(_on_grid(halves + halves.swapaxes(1, 2), grid))

    def correlation_curvature(self, rho: Array, grid: Grid, M: Array) -> Array:
        U = self._upper(rho)
        half = 2 * U[1:, :-1] * (U[:, :-1].T @ grid.by_visit(M, self.p) @ U[1:].T)
        return half + half.T

    def correlation_start(self, guess: Guess) -> Array:
        seen = guess.counts.diagonal(1) > 2
        return np.where(seen, guess.correlations.diagonal(1), guess.correlation()).clip(0.1, 0.98)

    def other_starts(self, guess: Guess) -> list[Array]:
        """Also with the first or last link reversed: a visit of small variance fits either sign."""
        links = {self._n_scales, self.size - 1}
        flips = [np.where(np.arange(self.size) == link, -1, 1) for link in sorted(links)]
        return [*super().other_starts(guess), *(self.start(guess) * flip for flip in flips)]

    def describe_correlation(self, which: int) -> str:
        first, second = self.schedule.labels[which : which + 2]
        return f"the correlation of visits {first} and {second}"


class CompoundSymmetryH(CompoundSymmetry):
    name, title, heterogeneous = "csh", "heterogeneous compound symmetry", True
    uses, within, edge_of = "visits", ("toeph", "us"), ()


class AutoregressiveH(Autoregressive):
    name, title, heterogeneous = "ar1h", "heterogeneous autoregressive", True
    within = ("toeph", "adh", "us")


class ToeplitzH(Toeplitz):
    name, title, heterogeneous, within = "toeph", "heterogeneous Toeplitz", True, ("us",)


class AntedependenceH(Antedependence):
    name, title, heterogeneous, within = "adh", "heterogeneous antedependence", True, ("us",)


class Exponential(Correlated):
    """R = exp(−x), with x = e^ρ |s − t| and time in units of a typical gap between visits."""

    name, title, uses, within = "exp", "exponential in time", "times", ("ad", "adh", "us")

    def _decay(self, rho: Array, grid: Grid) -> Array:
        gap = np.ptp(self.schedule.distinct) / max(self.p - 1, 1) or 1.0
        return np.exp(rho[0]) / gap * np.abs(grid.time[:, :, None] - grid.time[:, None, :])

    def correlation(self, rho: Array, grid: Grid) -> Array:
        return np.exp(-self._decay(rho, grid))

    def correlation_derivatives(self, rho: Array, grid: Grid) -> list[Array]:
        x = self._decay(rho, grid)
        return [-x * np.exp(-x)]

    def correlation_curvature(self, rho: Array, grid: Grid, M: Array) -> float:
        x = self._decay(rho, grid)
        return (M * x * (x - 1) * np.exp(-x)).sum()

    def correlation_start(self, guess: Guess) -> list[float]:
        return [np.log(-np.log(guess.correlation(1)))]

    def boundary(self, theta: Array) -> str | None:
        times = np.unique(self.schedule.times)
        closest = np.diff(times).min() / np.diff(times).mean() if len(times) > 1 else 1.0
        return "the correlation is zero" if theta[-1] + np.log(closest) > np.log(12) else None


class RandomSlope(Structure):
    """Σ = Z L L′ Z′ + σ² I, where Z's rows are (1, u) for time u scaled to [−1, 1].

    θ is (L_11, L_21, L_22, σ). With these, a variance of zero is an ordinary maximum.
    """

    name, title, uses, size = "random_slope", "random intercept and slope", "times", 4

    def _sums_and_products(self, grid: Grid) -> tuple[Array, Array]:
        low, high = self.schedule.distinct[[0, -1]]
        u = (2 * grid.time - (low + high)) / (high - low or 1.0)
        return u[:, :, None] + u[:, None, :], u[:, :, None] * u[:, None, :]

    def start(self, guess: Guess) -> Array:
        shared, near = guess.correlation(), guess.correlation(1)
        shares = [shared, 0, max(near - shared, 0.2 * (1 - shared)), 1 - max(near, shared)]
        return np.sqrt(guess.variance * np.array(shares))

    def other_starts(self, guess: Guess) -> list[Array]:
        """Well inside the boundary: lines that cross, fan out, fan in or are nearly alike."""
        shapes = [[1, 0, 1, 0.1], [2, 2, 0.5, 0.3], [2, -2, 0.5, 0.3], [0.3, 0, 0.1, 1]]
        return list(np.sqrt(guess.variance) * np.array(shapes))

    def matrix(self, theta: Array, grid: Grid) -> Array:
        (a, b, c, s), (sums, products) = theta, self._sums_and_products(grid)
        return a * a + a * b * sums + (b * b + c * c) * products + s * s * _identity(grid)

    def derivatives(self, theta: Array, grid: Grid) -> Derivatives:
        (a, b, c, s), (sums, products) = theta, self._sums_and_products(grid)
        first = [2 * a + b * sums, a * sums + 2 * b * products, 2 * c * products]
        return Derivatives(np.stack([*first, 2 * s * _identity(grid)], axis=1))

    def curvature(self, theta: Array, grid: Grid, M: Array) -> Array:
        sums, products = self._sums_and_products(grid)
        slope = (M * products).sum()
        out = 2 * np.diag([M.sum(), slope, slope, np.einsum("gss->", M)])
        out[0, 1] = out[1, 0] = (M * sums).sum()
        return out

    def describe(self, parameter: int) -> str:
        return "its four parameters, which takes subjects seen at three or more times"

    def boundary(self, theta: Array) -> str | None:
        a, _, c, s = np.abs(theta) / np.abs(theta).max()
        if min(a, c) < 1e-5 * s:
            return "a random-effect variance is zero, or intercept and slope correlate perfectly"
        return "the residual variance is zero" if s < 1e-6 else None


STRUCTURES: dict[str, type[Structure]] = {
    structure.name: structure
    for structure in (
        Unstructured, Independent, CompoundSymmetry, CompoundSymmetryH, Autoregressive,
        AutoregressiveH, Toeplitz, ToeplitzH, Antedependence, AntedependenceH, Exponential,
        RandomSlope,
    )
}  # fmt: skip
