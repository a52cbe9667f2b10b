"""Profiles: the bases of the curves in time, which are the paper's Z.

Fits use a well-conditioned basis of each profile. ``to_raw`` maps coefficients in that basis to
those that are reported, such as raw powers of time.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from agcm import limits
from agcm.data.columns import Labels
from agcm.data.panel import Panel, Schedule
from agcm.data.table import Table
from agcm.errors import DataError, ModelError, warn
from agcm.formula.coding import column_names
from agcm.formula.factors import Evaluator, read_factor
from agcm.formula.parsing import parse_right_side
from agcm.linalg import Array, first_dependent, invert_lower, triangle
from agcm.wording import listing, show

SATURATED = "saturated"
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
    """

    degree: Degree
    terms: list[str]
    to_raw: Array
    continuous = True

    @property
    def size(self) -> int:
        return len(self.terms)

    def values(self, time: Array, visit: Array | None = None) -> Array:
        """The basis at each time, along a new last axis. ``visit`` saves looking visits up."""
        raise NotImplementedError

    def slopes(self, time: Array) -> Array:
        raise NotImplementedError

    def raw_values(self, time: Array) -> Array:
        return np.linalg.solve(self.to_raw.T, self.values(time).T).T

    def exact_to_raw(self) -> Array:
        return to_fractions(self.to_raw)


def representative_times(schedule: Schedule) -> Array:
    """Times on which different curves differ: all that were observed, or 200 spread among them."""
    return schedule.distinct if schedule.common else _thinned(schedule.distinct, 200)


def _thinned(times: Array, most: int) -> Array:
    if len(times) <= most:
        return times
    return times[np.linspace(0, len(times) - 1, most).round().astype(int)]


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
        self._steps: list[tuple[float, float]] = []
        u = (times - self._centre) / self._half
        before, current, b = np.zeros(len(u)), np.ones(len(u)), 0.0
        for _ in range(degree):
            a = float((u * current) @ current) / len(u)
            following = (u - a) * current - b * before
            b = float(following @ following / len(u)) ** 0.5
            before, current = current, following / b
            self._steps.append((a, b))
        with np.errstate(all="ignore"):
            self.to_raw = self._powers(float)
            sizes = np.abs(np.log10([self.to_raw[-1, -1], np.abs(self.to_raw).max()]))
        if not sizes.max() < np.log10(limits.MAGNITUDE):
            raise DataError(
                f"Powers of {name} up to {degree} are too large or too small to compute with.",
                "Give time in other units, or set time_origin= to a time within the study.",
            )

    def values(self, time: Array, visit: Array | None = None) -> Array:
        u = (time - self._centre) / self._half
        P, last = np.ones((*u.shape, self.size)), 0.0
        for j, (a, b) in enumerate(self._steps):
            P[..., j + 1] = ((u - a) * P[..., j] - last * P[..., j - 1]) / b
            last = b
        return P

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
            "Ask for 'change' between two visits, or fit a degree.",
        )


class Custom(Profile):
    """A constant and the columns of a patsy right side in time."""

    def __init__(self, text: str, panel: Panel, env: Mapping[str, Any]) -> None:
        schedule, name = panel.schedule, panel.names.time
        self.degree, self._range = text, (schedule.distinct[0], schedule.distinct[-1])
        table = Table(pd.DataFrame({name: schedule.distinct[:1]}))
        learnt_on = schedule.distinct if schedule.common else _thinned(np.sort(panel.time), 20_001)
        terms, has_constant = parse_right_side(text)
        try:
            factors = [[read_factor(code, table, env) for code in term] for term in terms]
            if any(f.plain and f.variables[0].labelled for term in factors for f in term):
                raise ModelError(
                    f"The profile {show(text)} takes {name} as a factor, which alone gives a mean "
                    "for each time.",
                    "Use degree='saturated', with visit= if times differ between subjects.",
                )
            self._terms = [[Evaluator(f, [learnt_on]) for f in term] for term in factors]
        except DataError as error:
            raise ModelError(
                f"The profile {show(text)} may use only the time column, {show(name)}.", f"{error}"
            ) from None
        self.terms = ["", *(label for term in self._terms for label in _labels(term))]
        self._kept = list(range(self.size))
        if self.size > len(schedule.distinct) + 1:
            self._refuse(len(schedule.distinct))
        self._drop_constant()
        self._warn_of_unused(has_constant)
        times = representative_times(schedule)
        R = triangle(self.raw_values(times)) / np.sqrt(len(times))
        if first_dependent(R) is not None:
            self._refuse(len(schedule.distinct))
        self.to_raw = invert_lower(R.T).T

    def _warn_of_unused(self, has_constant: bool) -> None:
        factors = [factor for term in self._terms for factor in term]
        spans_constant = self._kept[-1] >= self.size or any(
            isinstance(factor.value, Labels) for factor in factors
        )
        if not has_constant and not spans_constant:
            warn(
                f"The profile {show(self.degree)} removes the constant, but every curve has one.",
                "For a curve without, pass its Z to AGCM.from_matrices.",
            )
        if any(f.has_other_coding or f.reference_level() is not None for f in factors):
            warn(
                f"In the profile {show(self.degree)}, categories are compared with the first, "
                "whatever the coding in C(). The curve is the same."
            )

    def _refuse(self, n_times: int) -> None:
        raise ModelError(
            f"The profile {show(self.degree)} has {self.size} terms, counting the constant, and "
            f"the {n_times} observed times cannot tell them apart.",
            "Use fewer terms.",
        )

    def _drop_constant(self) -> None:
        """Bases such as cr() sum to one. Their first column then makes way for the constant."""
        if self.size == 1:
            return
        Z = self._columns(np.linspace(*self._range, 20 * self.size))[:, 1:]
        if np.isfinite(Z).all():
            weights = np.linalg.lstsq(Z, np.ones(len(Z)), rcond=None)[0]
            if (
                np.abs(Z @ weights - 1).max() < 1e-13
                and np.abs(weights * np.abs(Z).max(0)).max() < 9
            ):
                redundant = 1 + int(np.argmax(np.abs(weights) > 1e-8))
                del self._kept[redundant], self.terms[redundant]

    def _columns(self, time: Array) -> Array:
        columns = [np.ones((len(time), 1))]
        for term in self._terms:
            product = columns[0]
            for factor in term:
                value = _numeric(factor([time]))
                product = (value[:, :, None] * product[:, None, :]).reshape(len(time), -1)
            columns.append(product)
        return np.hstack(columns)[:, self._kept]

    def raw_values(self, time: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                Z = self._columns(time)
        except ModelError as error:
            outside = time[(time < self._range[0]) | (time > self._range[1])]
            if len(outside) == 0:
                raise
            raise ModelError(
                f"The profile {show(self.degree)} cannot be extrapolated to {listing(outside)}.",
                f"Use times from {show(self._range[0])} to {show(self._range[1])}.",
            ) from error
        if not np.isfinite(Z).all():
            raise DataError(
                f"The profile {show(self.degree)} is infinite or undefined at time "
                f"{listing(time[~np.isfinite(Z).all(axis=1)])}.",
                "Shift time inside the profile, as in 'np.log(time + 1)'.",
            )
        return Z

    def values(self, time: Array, visit: Array | None = None) -> Array:
        times, position = np.unique(time, return_inverse=True)
        return (self.raw_values(times) @ self.to_raw)[position.reshape(time.shape)]

    def slopes(self, time: Array) -> Array:
        """By five-point differences, kept inside the observed range, where a spline must stay."""
        low, high = self._range
        size = np.where(time == 0, high - low, np.abs(time)).clip(1e-4 * (high - low), high - low)
        step = 1e-4 * size
        central, coarse = (self._difference(time, own, -2) for own in (step, 2 * step))
        tolerance = 1e-3 * (np.abs(central) + 1 / (high - low))
        unstable = (np.abs(central - coarse) > tolerance).any(axis=1)
        if unstable.any():
            raise ModelError(
                f"The profile {show(self.degree)} has no slope at {listing(time[unstable])}.",
                "Choose other times with at=.",
            )
        before, after = (self._difference(time, step / 2, first) for first in (-4, 0))
        knots = (np.abs(before - after) > 10 * tolerance).any(axis=1)
        if knots.any():
            warn(
                f"The profile {show(self.degree)} has a corner at {listing(time[knots])}, so the "
                "slope there is the average of the two sides.",
                "For one side's slope, choose a time within that piece with at=.",
            )
        return central

    def _difference(self, time: Array, step: Array, first: int) -> Array:
        """The derivative from five points, of which the first is ``first`` steps from ``time``."""
        low, high = self._range
        start = np.where(np.abs(time - low) < (0.5 - first) * step, 0, first)
        start = np.where(np.abs(time - high) < (4.5 + first) * step, -4, start)
        nodes = time[:, None] + (start[:, None] + np.arange(5)) * step[:, None]
        offsets = (nodes - time[:, None]) / step[:, None]
        weights = np.linalg.inv(offsets[:, :, None] ** np.arange(5))[:, 1] / step[:, None]
        return np.einsum("tn,tnj->tj", weights, self.values(nodes) - self.values(time)[:, None])


def _numeric(value: Array | Labels) -> Array:
    if isinstance(value, Labels):
        return np.eye(len(value.levels))[value.codes, 1:]
    return value


def _labels(term: list[Evaluator]) -> list[str]:
    names = [""]
    for factor in term:
        value, label = factor.value, factor.factor.label
        if isinstance(value, Labels):
            own = [f"{label}[T.{level}]" for level in value.levels[1:]]
        else:
            own = column_names(label, value.shape[1])
        names = [f"{name}:{new}" if name else new for new in own for name in names]
    return names


class Extended(Profile):
    """A profile followed by chosen columns of another, to test whether those are needed."""

    def __init__(self, base: Profile, other: Profile, columns: list[int]) -> None:
        self._base, self._other, self._columns = base, other, columns
        self.degree = f"extended {base.degree}"
        self.continuous = base.continuous and other.continuous
        self.terms = base.terms + [other.terms[j] for j in columns]
        self.to_raw = np.eye(self.size)

    def values(self, time: Array, visit: Array | None = None) -> Array:
        extra = self._other.values(time, visit)[..., self._columns]
        return np.concatenate([self._base.values(time, visit), extra], axis=-1)


class ProfileFamily:
    """Makes each profile of a model once, so that equal profiles are one object."""

    def __init__(self, panel: Panel, origin: float = 0.0) -> None:
        self.panel, self.origin = panel, origin
        self._made: dict[Degree, Profile] = {}

    @property
    def highest_degree(self) -> int:
        schedule = self.panel.schedule
        return len(schedule.distinct if schedule.irregular else schedule.times) - 1

    def of_degree(self, degree: Any, owner: str) -> Profile:
        """``owner`` says in an error whose degree it was."""
        degree = check_degree(degree, owner)
        if degree not in self._made:
            made = self._polynomial(degree, owner) if isinstance(degree, int) else self._saturated()
            self._made[degree] = made
        return self._made[degree]

    def custom(self, text: Any, env: Mapping[str, Any]) -> Profile:
        if not isinstance(text, str) or not text.strip():
            raise ModelError(
                f"A profile must be text, such as 'bs({self.panel.names.time}, df=4)', not "
                f"{show(text)}.",
                "For a polynomial, use degree=.",
            )
        if text == SATURATED or self._is_time_as_factor(text, env):
            return self.of_degree(SATURATED, "profile")
        if text not in self._made:
            self._made[text] = Custom(text, self.panel, env)
        return self._made[text]

    def _is_time_as_factor(self, text: str, env: Mapping[str, Any]) -> bool:
        terms = parse_right_side(text)[0]
        if not self.panel.schedule.common or [len(term) for term in terms] != [1]:
            return False
        table = Table(pd.DataFrame(columns=[self.panel.names.time]))
        try:
            return read_factor(terms[0][0], table, env).code == "C(_0)"
        except DataError:  # another column, which Custom explains
            return False

    def _polynomial(self, degree: int, owner: str) -> Profile:
        name, highest = self.panel.names.time, self.highest_degree
        if degree > highest:
            raise ModelError(
                f"Degree {degree} for {owner} needs {degree + 1} visits, and the data have "
                f"{highest + 1}, so {name}^{highest + 1} cannot be estimated.",
                f"Use degree {highest} or lower.",
            )
        return Polynomial(degree, representative_times(self.panel.schedule), self.origin, name)

    def _saturated(self) -> Profile:
        panel, schedule = self.panel, self.panel.schedule
        if schedule.irregular:
            raise ModelError(
                f"'saturated' means one mean for each visit, but the times in {panel.names.time} "
                "are irregular.",
                "Name a column of visit labels with visit=, or use a degree.",
            )
        if schedule.common:
            terms = [f"{panel.names.time}[{show(time)}]" for time in schedule.times]
        else:
            terms = [f"{panel.names.visit}[{label}]" for label in schedule.labels]
        return Tabulated(SATURATED, terms, schedule, np.eye(len(terms)), np.eye(len(terms)))


def check_degree(degree: Any, owner: str) -> Degree:
    if isinstance(degree, str) and degree == SATURATED:
        return SATURATED
    if isinstance(degree, bool) or not isinstance(degree, numbers.Integral) or int(degree) < 0:
        raise ModelError(
            f"The degree for {owner} must be a whole number of 0 or more, or 'saturated', not "
            f"{show(degree)}."
        )
    if int(degree) > limits.DEGREE:
        raise ModelError(
            f"Degree {degree} for {owner} is above the limit of {limits.DEGREE}.",
            "Use a spline, such as profile='bs(time, df=8)', or degree='saturated'.",
        )
    return int(degree)
