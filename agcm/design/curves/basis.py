"""Profiles: the bases of the curves in time, which are the paper's Z.

Fits use a well-conditioned basis of each profile. ``to_raw`` maps coefficients in that basis to
those that are reported, such as raw powers of time.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from agcm.data.panel import Panel
from agcm.data.schedule import REPRESENTATIVE_TIMES, Schedule, thinned
from agcm.errors import DataError, ModelError
from agcm.support import limits
from agcm.support.linalg import Array
from agcm.support.wording import listing

SATURATED = "saturated"
# The degree of a curve that a formula with time in it spells out.
AS_WRITTEN = "as written"
Degree = int | str


def to_fractions(values: Array) -> Array:
    return np.asarray(np.frompyfunc(Fraction, 1, 1)(values))


class Profile:
    """A basis in time.

    Attributes
    ----------
    degree
        What the user asked for: a number, "saturated", or a custom profile's text.
    terms
        The names of the reported coefficients; "" is the constant.
    continuous
        Whether the curve exists between the visits.
    has_origin
        Whether the reported coefficients depend on where time starts.
    learns_from_rows
        Whether it would differ if some rows were left out, as knots at quantiles do.
    """

    degree: Degree
    terms: list[str]
    to_raw: Array
    continuous = True
    has_origin = True
    learns_from_rows = False

    @property
    def size(self) -> int:
        return len(self.terms)

    @property
    def labels(self) -> list[str]:
        return [term or "Intercept" for term in self.terms]

    @property
    def argument(self) -> dict[str, Any]:
        """The keyword of ``from_formula`` that asks for it."""
        return {"degree": self.degree}

    def values(self, time: Array, visit: Array | None = None) -> Array:
        """The basis at each time, along a new last axis. ``visit`` saves looking visits up."""
        raise NotImplementedError

    def slopes(self, time: Array) -> Array:
        raise NotImplementedError

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        """The curve, and a column of its derivatives for each of the columns of ``parameters``."""
        Z = self.values(time)
        return (Z * parameters).sum(axis=-1), Z

    def ranges(self, time: Array, y: Array) -> Array:
        """Two rows: each parameter's middle, and the *reach* from it that such data can show."""
        return np.array([np.zeros(self.size), np.full(self.size, np.inf)])

    def observed(self, panel: Panel) -> Array:
        """The basis at each observation."""
        if self.continuous:
            return self.values(panel.schedule.distinct)[panel.time_index]
        return self.values(panel.time, panel.visit)

    def raw_values(self, time: Array) -> Array:
        return np.linalg.solve(self.to_raw.T, self.values(time).T).T

    def exact_to_raw(self) -> Array:
        return to_fractions(self.to_raw)


def observed_times(panel: Panel) -> Array:
    """Every observation's time, or enough of them to have the same quantiles."""
    return thinned(np.sort(panel.time), 20_001)


def recurrence(u: Array, degree: int) -> list[tuple[float, float]]:
    """Each a_j and b_j of the ``Polynomial`` recurrence, for a mean square of 1 over ``u``."""
    before, current, b, steps = np.zeros(len(u)), np.ones(len(u)), 0.0, []
    for _ in range(degree):
        a = float((u * current) @ current) / len(u)
        following = (u - a) * current - b * before
        b = float(following @ following / len(u)) ** 0.5
        before, current = current, following / b
        steps.append((a, b))
    return steps


def orthonormal_polynomials(u: Array, steps: list[tuple[float, float]]) -> Array:
    """Those that the ``steps`` of a ``recurrence`` define, from P_0 = 1, along a new last axis."""
    P, last = np.ones((*u.shape, len(steps) + 1)), 0.0
    for j, (a, b) in enumerate(steps):
        P[..., j + 1] = ((u - a) * P[..., j] - last * P[..., j - 1]) / b
        last = b
    return P


class Polynomial(Profile):
    """Polynomials P_j, orthonormal over the observed times, in u = (time − centre) / half range.

    They obey b_j P_(j+1) = (u − a_j) P_j − b_(j−1) P_(j−1), which also gives their derivatives
    and, in fractions, their exact expansion in powers of time.
    """

    degree: int

    def __init__(self, degree: int, times: Array, origin: float, name: object) -> None:
        self.degree, self._origin = degree, origin
        self.terms = ["", str(name), *(f"{name}^{j}" for j in range(2, degree + 1))][: degree + 1]
        self._centre = float(times[0] + times[-1]) / 2
        self._half = float(times[-1] - times[0]) / 2 or 1.0
        self._steps = recurrence((times - self._centre) / self._half, degree)
        with np.errstate(all="ignore"):
            self.to_raw = self._powers(float)
            sizes = np.abs(np.log10([self.to_raw[-1, -1], np.abs(self.to_raw).max()]))
        if not sizes.max() < np.log10(limits.MAGNITUDE):
            raise DataError(
                f"Powers of {name} up to {degree} are too large or too small to compute with.",
                "Give time in other units, or set time_origin= to a time within the study.",
            )

    def values(self, time: Array, visit: Array | None = None) -> Array:
        return orthonormal_polynomials((time - self._centre) / self._half, self._steps)

    def slopes(self, time: Array) -> Array:
        u, P = (time - self._centre) / self._half, self.values(time)
        dP, last = np.zeros_like(P), 0.0
        for j, (a, b) in enumerate(self._steps):
            dP[..., j + 1] = (P[..., j] + (u - a) * dP[..., j] - last * dP[..., j - 1]) / b
            last = b
        return dP / self._half

    def raw_values(self, time: Array) -> Array:
        return (time[:, None] - self._origin) ** np.arange(self.size)

    def exact_to_raw(self) -> Array:
        return self._powers(Fraction)

    def _powers(self, number: Callable[[float], Any]) -> Array:
        """Column j holds P_j's coefficients on the powers of time − origin."""
        half = number(self._half)
        shift = (number(self._origin) - number(self._centre)) / half
        T, last = np.full((self.size, self.size), number(0)), number(0)
        T[0, 0] = number(1)
        for j, step in enumerate(self._steps):
            a, b = map(number, step)
            following = T[:, j] * (shift - a) - T[:, j - 1] * last
            following[1:] += T[:-1, j] / half
            T[:, j + 1], last = following / b, b
        return T


def powers_of(time: Array, size: int) -> Array:
    """A well-conditioned basis, at these times, of the polynomials with ``size`` terms."""
    distinct = thinned(np.unique(time), REPRESENTATIVE_TIMES)
    unit = np.ptp(distinct) or 1.0  # in which no power is too large to compute with
    size = min(size, len(distinct))
    return Polynomial(size - 1, distinct / unit, distinct[0] / unit, "time").values(time / unit)


class Tabulated(Profile):
    """A basis that exists at the visits only: one mean for each, or a Z given as a matrix."""

    continuous = False

    def __init__(
        self, degree: Degree, terms: list[str], schedule: Schedule, Z: Array, to_raw: Array
    ) -> None:
        self.degree, self.terms, self.to_raw = degree, terms, to_raw
        self._schedule, self._Z = schedule, Z

    def values(self, time: Array, visit: Array | None = None) -> Array:
        if visit is None:
            visit = self._schedule.locate(time)
            if (visit < 0).any():
                raise ModelError(
                    f"A {self.degree} curve exists only at the visits "
                    f"({listing(self._schedule.times, 12)}), not at "
                    f"{listing(np.unique(time[visit < 0]))}.",
                    "Use one of those, or fit a degree.",
                )
        return self._Z[visit]

    def slopes(self, time: Array) -> Array:
        raise ModelError(
            f"A {self.degree} curve exists only at the visits, so it has no slope.",
            "Use estimate('change') between two visits, or fit a smooth curve: degree=2, say, or "
            "a polynomial if time is in the formula.",
        )


class Interpolated(Profile):
    """A ``tabulated`` profile, continued between the visits so that it contains a ``smooth`` one.

    A curve is its least-squares fit by the smooth profile, plus a natural spline through the rest.
    """

    def __init__(self, tabulated: Profile, smooth: Profile, schedule: Schedule) -> None:
        from scipy.interpolate import CubicSpline

        self.degree, self.terms, self.to_raw = tabulated.degree, tabulated.terms, tabulated.to_raw
        visits = np.argsort(schedule.times)
        times = schedule.times[visits]
        Z, at_visits = smooth.values(times), tabulated.values(times, visits)
        self._smooth, self._fit = smooth, np.linalg.lstsq(Z, at_visits, rcond=None)[0]
        self._rest = CubicSpline(times, at_visits - Z @ self._fit, bc_type="natural")

    def values(self, time: Array, visit: Array | None = None) -> Array:
        return self._smooth.values(time) @ self._fit + self._rest(time)

    def slopes(self, time: Array) -> Array:
        return self._smooth.slopes(time) @ self._fit + self._rest(time, 1)


class Joined(Profile):
    """Chosen columns of other profiles, side by side."""

    def __init__(self, degree: Degree, parts: list[tuple[Profile, list[int]]]) -> None:
        self.degree, self.parts = degree, parts
        self.continuous = all(profile.continuous for profile, _ in parts)
        self.terms = [profile.terms[j] for profile, columns in parts for j in columns]
        self.to_raw = np.eye(self.size)

    def values(self, time: Array, visit: Array | None = None) -> Array:
        chosen = [profile.values(time, visit)[..., columns] for profile, columns in self.parts]
        return np.concatenate([np.zeros((*time.shape, 0)), *chosen], axis=-1)
