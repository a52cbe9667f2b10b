"""Correlation patterns R(ρ), and the names that ``cov_struct`` takes.

To add one, write a class here and list it in ``PRESETS``.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np

from agcm.data.schedule import Schedule
from agcm.engine.covariance.component import Component, Dependence, Moments, Quantity
from agcm.engine.covariance.slots import Slots
from agcm.support.linalg import Array


class Correlation(Component):
    """A family of correlation matrices.

    Attributes
    ----------
    within
        The families of which this is directly a special case.
    counts_lags
        Whether the correlation of two visits depends on how many lie between them.
    fades
        Whether it must fall to zero with distance, so that one subject's series can estimate it.
    reaches_zero
        Whether independence lies inside the family, and not on its boundary.
    is_markov
        Whether a value depends on the earlier ones only through the last.
    """

    uses: Dependence = "visits"
    within: ClassVar[tuple[type[Correlation], ...]] = ()
    counts_lags: ClassVar[bool] = False
    fades: ClassVar[bool] = False
    reaches_zero: ClassVar[bool] = True
    is_markov: ClassVar[bool] = False

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.p = schedule, len(schedule.positions)
        self.names = ["the correlation"]

    def same(self, slots: Slots) -> Array:
        """1 for two slots that have one residual: a slot and itself, or replicates."""
        return slots.same_visit if self.schedule.replicates is True else slots.identity

    def lags(self, slots: Slots) -> Array:
        position = self.schedule.positions[slots.visit]
        return np.abs(position[:, :, None] - position[:, None, :])

    def quantities(self, params: Array) -> list[Quantity]:
        """For parameters that are correlations themselves. Other families transform them first."""
        terms = [name.replace("the correlation", "cor") for name in self.names]
        pairs = zip(terms, params, strict=True)
        return [Quantity("residual", term, "correlation", rho) for term, rho in pairs]


class Independent(Correlation):
    uses, fades = "nothing", True

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.names = []

    def matrix(self, params: Array, slots: Slots) -> Array:
        return self.same(slots)

    def jacobian(self, params: Array, slots: Slots) -> Array:
        return slots.identity[:, None][:, :0]

    def start(self, moments: Moments) -> Array:
        return np.zeros(0)


class Toeplitz(Correlation):
    """One correlation for each lag."""

    counts_lags = True

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._lags = np.arange(1, np.ptp(schedule.positions) + 1)
        self.names = [f"the correlation at lag {lag}" for lag in self._lags]

    def matrix(self, params: Array, slots: Slots) -> Array:
        return np.append([1], params)[self.lags(slots)]

    def jacobian(self, params: Array, slots: Slots) -> Array:
        return (self.lags(slots)[:, None] == self._lags[:, None, None]).astype(float)

    def start(self, moments: Moments) -> Array:
        return (moments.correlation(1) ** self._lags + moments.correlation()) / 2


class Antedependence(Correlation):
    """R_ab = ρ_a ⋯ ρ_(b − 1), with a ρ for each two adjacent visits."""

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        links = zip(schedule.labels, schedule.labels[1:], strict=False)
        self.names = [f"the correlation of visits {a} and {b}" for a, b in links]

    def _upper(self, params: Array) -> Array:
        """R on and above the diagonal, and zero below."""
        above = ~np.tri(self.p, dtype=bool)
        return np.triu(np.where(above, np.append([1], params), 1).cumprod(axis=1))

    def matrix(self, params: Array, slots: Slots) -> Array:
        U = self._upper(params)
        return slots.from_visits(U + U.T - np.eye(self.p))

    def jacobian(self, params: Array, slots: Slots) -> Array:
        U = self._upper(params)
        halves = U.T[:-1, :, None] * U[1:, None, :]
        return slots.from_visits(halves + halves.swapaxes(1, 2)).swapaxes(0, 1)

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array:
        U = self._upper(params)
        half = 2 * U[1:, :-1] * (U[:, :-1].T @ slots.by_visit(M, self.p) @ U[1:].T)
        return half + half.T

    def start(self, moments: Moments) -> Array:
        seen, neighbours = moments.counts.diagonal(1) > 2, moments.correlations.diagonal(1)
        return np.where(seen, neighbours, moments.correlation()).clip(0.1, 0.98)

    def restarts(self, moments: Moments) -> list[Array]:
        """With the first or last ρ negated, since a visit of small variance fits either sign."""
        links, start = np.arange(self.size), self.start(moments)
        return [np.where(links == link, -start, start) for link in sorted({0, self.size - 1})]


class CompoundSymmetry(Correlation):
    """One correlation, −1/(p − 1) + θ², so that its lower bound is an ordinary maximum.

    Beside the error of replicates it could exceed 1, so there sin²θ takes the place of θ².
    """

    uses, within = "nothing", (Toeplitz,)

    @property
    def _lowest(self) -> float:
        return -1 / max(self.p - 1, 1)

    def _rho(self, params: Array) -> tuple[float, float, float]:
        """ρ and its first two derivatives."""
        theta, span = params[0], 1 - self._lowest
        if self.schedule.replicates is not True:
            return self._lowest + theta**2, 2 * theta, 2
        return 1 - span * np.cos(theta) ** 2, span * np.sin(2 * theta), 2 * span * np.cos(2 * theta)

    def matrix(self, params: Array, slots: Slots) -> Array:
        return np.where(self.same(slots), 1, self._rho(params)[0])

    def jacobian(self, params: Array, slots: Slots) -> Array:
        return self._rho(params)[1] * (1 - self.same(slots)[:, None])

    def curvature(self, params: Array, slots: Slots, M: Array) -> float:
        return self._rho(params)[2] * (M * (1 - self.same(slots))).sum()

    def start(self, moments: Moments) -> Array:
        root = np.sqrt([moments.correlation() - self._lowest])
        is_bounded = self.schedule.replicates is True
        return np.arcsin(root / np.sqrt(1 - self._lowest)) if is_bounded else root

    def quantities(self, params: Array) -> list[Quantity]:
        return super().quantities(np.array(self._rho(params)[:1]))

    def boundaries(self, params: Array, unit: float) -> list[str]:
        rho = self._rho(params)[0]
        if rho - self._lowest < 1e-8:
            return ["the correlation is at its lower bound"]
        return ["the correlation is perfect"] if rho > 1 - 1e-12 else []


class Autoregressive(Correlation):
    """ρ to the power of the lag. ρ = sin θ, because with a nugget it could otherwise exceed 1."""

    within, counts_lags, fades, is_markov = (Toeplitz, Antedependence), True, True, True

    def _rho_derivative(self, params: Array, slots: Slots) -> Array:
        lag = self.lags(slots)
        return lag * np.sin(params[0]) ** np.maximum(lag - 1, 0)

    def matrix(self, params: Array, slots: Slots) -> Array:
        return np.sin(params[0]) ** self.lags(slots)

    def jacobian(self, params: Array, slots: Slots) -> Array:
        return np.cos(params[0]) * self._rho_derivative(params, slots)[:, None]

    def curvature(self, params: Array, slots: Slots, M: Array) -> float:
        lag, rho = self.lags(slots), np.sin(params[0])
        second = lag * (lag - 1) * rho ** np.maximum(lag - 2, 0)
        return (M * ((1 - rho**2) * second - rho * self._rho_derivative(params, slots))).sum()

    def start(self, moments: Moments) -> Array:
        steps = np.diff(self.schedule.positions)
        return np.arcsin([moments.correlation(1) ** (1 / steps.min() if len(steps) else 1)])

    def quantities(self, params: Array) -> list[Quantity]:
        return super().quantities(np.sin(params))

    def boundaries(self, params: Array, unit: float) -> list[str]:
        return ["the correlation is perfect"] if abs(np.cos(params[0])) < 1e-5 else []


class Exponential(Correlation):
    """R = exp(−x), with x = e^θ |s − t| and time in units of a typical gap between visits."""

    uses, fades, reaches_zero = "times", True, False
    is_markov: ClassVar[bool] = True
    within: ClassVar[tuple[type[Correlation], ...]] = (Antedependence,)

    power: ClassVar[int] = 1

    @property
    def _gap(self) -> float:
        return float(np.ptp(self.schedule.distinct)) / max(self.p - 1, 1) or 1.0

    def _decay(self, params: Array, slots: Slots) -> Array:
        gaps = np.abs(slots.time[:, :, None] - slots.time[:, None, :]) / self._gap
        # Beyond these the correlation is zero in any case, and x² would overflow.
        return np.minimum(np.exp(min(params[0], 200)) * gaps**self.power, 700)

    def quantities(self, params: Array) -> list[Quantity]:
        distance = self._gap * np.exp(-params[0] / self.power)
        return [Quantity("residual", "range", "positive", distance)]

    def matrix(self, params: Array, slots: Slots) -> Array:
        return np.exp(-self._decay(params, slots))

    def jacobian(self, params: Array, slots: Slots) -> Array:
        x = self._decay(params, slots)[:, None]
        return -x * np.exp(-x)

    def curvature(self, params: Array, slots: Slots, M: Array) -> float:
        x = self._decay(params, slots)
        return (M * x * (x - 1) * np.exp(-x)).sum()

    def start(self, moments: Moments) -> Array:
        return np.log([-np.log(moments.correlation(1))])

    def restarts(self, moments: Moments) -> list[Array]:
        """A range as long as the study, with which the correlation acts as random effects do."""
        return [np.array([-self.power * np.log(max(self.p - 1, 1))])]

    def boundaries(self, params: Array, unit: float) -> list[str]:
        times = np.unique(self.schedule.times)
        closest = np.diff(times).min() / np.diff(times).mean() if len(times) > 1 else 1.0
        is_zero = params[0] + self.power * np.log(closest) > np.log(12)  # all are below e⁻¹²
        return ["the correlation is zero"] if is_zero else []


class Gaussian(Exponential):
    """The same with x = e^θ |s − t|²."""

    within, power, is_markov = (), 2, False

    def start(self, moments: Moments) -> Array:
        """A strong correlation would make R singular to rounding."""
        return np.log([-np.log(min(moments.correlation(1), 0.6))])


class Preset(NamedTuple):
    """One value of ``cov_struct``. ``correlation`` is the residual's, or None for unstructured.

    Attributes
    ----------
    heterogeneous
        Whether each visit has a variance of its own.
    has_lines
        Whether each subject also has a random intercept and slope.
    """

    title: str
    correlation: type[Correlation] | None
    heterogeneous: bool = False
    has_lines: bool = False


PRESETS = {
    "us": Preset("unstructured", None, heterogeneous=True),
    "ind": Preset("independent", Independent),
    "cs": Preset("compound symmetry", CompoundSymmetry),
    "csh": Preset("heterogeneous compound symmetry", CompoundSymmetry, True),
    "ar1": Preset("autoregressive", Autoregressive),
    "ar1h": Preset("heterogeneous autoregressive", Autoregressive, True),
    "toep": Preset("Toeplitz", Toeplitz),
    "toeph": Preset("heterogeneous Toeplitz", Toeplitz, True),
    "ad": Preset("antedependence", Antedependence),
    "adh": Preset("heterogeneous antedependence", Antedependence, True),
    "exp": Preset("exponential in time", Exponential),
    "gau": Preset("Gaussian in time", Gaussian),
    "random_slope": Preset("random intercept and slope", Independent, has_lines=True),
}

# The values of ``cov_struct`` that allow ``nugget=True``.
WITH_NUGGET = ("ar1", "exp", "gau")
