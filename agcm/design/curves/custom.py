"""Profiles that are written as a patsy right side in time."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from agcm.data.columns import Labels
from agcm.data.panel import Panel
from agcm.data.table import Table
from agcm.design.curves.basis import Profile, observed_times
from agcm.design.curves.differences import differentiated
from agcm.design.formula.coding import column_names
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import read_factor
from agcm.design.formula.parsing import parse_right_side
from agcm.errors import DataError, ModelError, warn
from agcm.support.linalg import Array, orthonormaliser
from agcm.support.wording import in_formula, listing, show


class Custom(Profile):
    """A constant and the columns of a patsy right side in time, with ``factors`` by term."""

    def __init__(self, text: str, panel: Panel, env: Mapping[str, Any]) -> None:
        schedule, name = panel.schedule, panel.names.time
        self.degree, self._range = text, (schedule.distinct[0], schedule.distinct[-1])
        self._time = in_formula(name)
        table = Table(pd.DataFrame({name: schedule.distinct[:1]}))
        terms, has_constant = parse_right_side(text)
        try:
            factors = [[read_factor(code, table, env) for code in term] for term in terms]
            if any(f.plain and f.variables[0].labelled for term in factors for f in term):
                raise ModelError(
                    f"The profile {show(text)} takes {name} as a factor, which alone gives a mean "
                    "for each time.",
                    "Use degree='saturated', with visit= if times differ between subjects.",
                )
            # R's ns() and scale() learn from all the rows.
            self.learns_from_rows = not schedule.common or any(
                factor.calls("ns") or factor.calls("r_scale") for term in factors for factor in term
            )
            learnt_on = observed_times(panel) if self.learns_from_rows else schedule.distinct
            self.factors = [[Evaluator(f, [learnt_on]) for f in term] for term in factors]
        except DataError as error:
            raise ModelError(
                f"The profile {show(text)} may use only the time column, {show(name)}.", f"{error}"
            ) from None
        self.terms = ["", *(label for term in self.factors for label in _labels(term))]
        self._kept = list(range(self.size))
        if self.size > len(schedule.distinct) + 1:
            self._refuse_size(len(schedule.distinct))
        self._drop_constant()
        self._warn_of_ignored_syntax(has_constant)
        to_raw = orthonormaliser(self.raw_values(schedule.representative_times))
        if isinstance(to_raw, int):
            self._refuse_size(len(schedule.distinct))
        self.to_raw = to_raw

    @property
    def argument(self) -> dict[str, Any]:
        return {"profile": self.degree}

    def _warn_of_ignored_syntax(self, has_constant: bool) -> None:
        factors = [factor for term in self.factors for factor in term]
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

    def _refuse_size(self, n_times: int) -> NoReturn:
        raise ModelError(
            f"The profile {show(self.degree)} has {self.size} terms, counting the constant, and "
            f"the {n_times} observed times cannot tell them apart.",
            "Use fewer terms.",
        )

    def _drop_constant(self) -> None:
        """If the columns span the constant, as those of cr() do, drop the first one involved."""
        if self.size == 1:
            return
        Z = self._columns(np.linspace(*self._range, 20 * self.size))[:, 1:]
        if np.isfinite(Z).all():
            weights = np.linalg.lstsq(Z, np.ones(len(Z)), rcond=None)[0]
            is_exact = np.abs(Z @ weights - 1).max() < 1e-13
            if is_exact and np.abs(weights * np.abs(Z).max(0)).max() < 9:
                redundant = 1 + int(np.argmax(np.abs(weights) > 1e-8))
                del self._kept[redundant], self.terms[redundant]

    def _columns(self, time: Array) -> Array:
        columns = [np.ones((len(time), 1))]
        for term in self.factors:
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
                f"Shift time inside the profile, as in np.log({self._time} + 1).",
            )
        return Z

    def values(self, time: Array, visit: Array | None = None) -> Array:
        times, position = np.unique(time, return_inverse=True)
        return (self.raw_values(times) @ self.to_raw)[position.reshape(time.shape)]

    def slopes(self, time: Array) -> Array:
        return differentiated(self.values, time, self._range, f"The profile {show(self.degree)}")


def _numeric(value: Array | Labels) -> Array:
    if isinstance(value, Labels):
        return np.eye(len(value.levels))[value.codes, 1:]
    return value


def _labels(term: list[Evaluator]) -> list[str]:
    names = [""]
    for factor in term:
        value, label = factor.value, factor.factor.label
        if isinstance(value, Labels):
            factor_names = [f"{label}[T.{level}]" for level in value.levels[1:]]
        else:
            factor_names = column_names(label, value.shape[1])
        names = [f"{name}:{new}" if name else new for new in factor_names for name in names]
    return names
