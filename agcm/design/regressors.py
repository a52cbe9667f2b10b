"""Regressors of the covariance that are made from a profile, a formula or a curve's parameters."""

from __future__ import annotations

import copy

import numpy as np

from agcm.data.columns import Labels, Values, as_array, is_missing
from agcm.data.panel import Panel
from agcm.data.table import Table, name_rows
from agcm.design.curves.basis import Profile
from agcm.design.formula.coding import Coding, base_values, code_terms
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.variables import like, refuse_undefined
from agcm.engine.covariance.moving import MovingRegressors
from agcm.engine.working import EVERY, Among, Regressors
from agcm.errors import DataError, ModelError
from agcm.support.linalg import Array, orthonormaliser
from agcm.support.wording import show


class CurveRegressors(Regressors):
    """A profile's terms. ``follows`` means that it is kept equal to the groups' largest profile."""

    def __init__(self, profile: Profile, follows: bool = False) -> None:
        self.profile, self.follows, self.covariates = profile, follows, []
        self.is_smooth = profile.continuous
        self.terms, self.to_raw = profile.labels, profile.to_raw

    def observed(self, panel: Panel) -> Array:
        if panel.observed_time is None:
            return self.at(panel.schedule.times, np.arange(panel.n_visits))[panel.visit]
        return self.profile.values(panel.observed_time, panel.visit)

    def at(self, time: Array, visit: Array, among: Among = EVERY) -> Array:
        return self.profile.values(time)

    def for_new_rows(self, table: Table, rows: Array, time: Array) -> Array:
        return self.profile.values(time)

    def is_constant(self, among: Array) -> bool:
        return True


class FormulaRegressors(Regressors):
    """A formula's right-hand side, whose factors ``coding`` holds for every observation.

    ``constant`` says whether the constant is a "column", is "absent", or is "implied". An implied
    one is in the model already, so the columns are centred at ``centre``.
    """

    def __init__(self, coding: Coding, panel: Panel, table: Table, constant: str) -> None:
        self.coding = coding
        self._time = {
            variable
            for factor in coding.evaluators.values()
            for variable in factor.factor.variables
            if table.find(variable.name) == table.find(panel.names.time)
        }
        values = coding.values
        coded = code_terms(coding.terms, [] if constant == "absent" else [()], values, coding)
        if constant == "column":
            coded = [((), "Intercept", ()), *coded]
        terms, self._bases = [name for _, name, _ in coded], [base for *_, base in coded]
        raw = self._raw(values, panel.nobs)
        centre = raw.mean(axis=0) if constant == "implied" else np.zeros(len(terms))
        Z = raw - centre
        flat = np.einsum("ij,ij->j", Z, Z) / len(Z) <= (1e-13 * centre) ** 2
        to_raw = int(flat.argmax()) if flat.any() else orthonormaliser(Z)
        if isinstance(to_raw, int):
            raise ModelError(
                f"In {show(coding.formula)}, {show(terms[to_raw])} is constant, or follows from "
                "the terms before it.",
                "Remove that term.",
            )
        super().__init__(terms, Z @ to_raw, panel)
        self.centre, self.to_raw = centre, to_raw
        self.is_label = [any(part.scores is not None for part in base) for base in self._bases]
        self._of_visit = {code for code, x in values.items() if panel.follows_visits(as_array(x))}
        self.covariates = [
            factor.factor.label
            for code, factor in coding.evaluators.items()
            if code not in self._of_visit and not set(factor.factor.variables) <= self._time
        ]
        self.is_smooth = all(
            set(factor.factor.variables) <= self._time and not isinstance(factor.value, Labels)
            for factor in coding.evaluators.values()
        )

    def _raw(self, values: dict[str, Values], n: int) -> Array:
        return np.column_stack([base_values(base, values) * np.ones(n) for base in self._bases])

    def at(self, time: Array, visit: Array, among: Among = EVERY) -> Array:
        raw = np.ones((len(time), len(self.terms)))
        for code, factor in self.coding.evaluators.items():
            value, is_by_time = self._factor_at(code, factor, time, visit, among)
            for j, base in enumerate(self._bases):
                for part in (part for part in base if part.code == code):
                    column = np.asarray(base_values((part,), {code: value}))
                    raw[:, j] *= column if is_by_time else column.mean()
        return (raw - self.centre) @ self.to_raw

    def _factor_at(
        self, code: str, factor: Evaluator, time: Array, visit: Array, among: Among
    ) -> tuple[Values, bool]:
        """The factor at each time and True; or in each observation, to be averaged, and False."""
        inputs = factor.by_variable
        is_label = [isinstance(inputs[v], Labels) for v in self._time.intersection(inputs)]
        if is_label and not any(is_label):  # it uses time, and only as a number
            given = [
                time if variable in self._time else _typical(values[among], len(time))
                for variable, values in inputs.items()
            ]
            return factor(given), True
        if code in self._of_visit:
            return factor.value[self._panel.examples[visit]], True
        return factor.value[among], False

    def is_constant(self, among: Array) -> bool:
        inputs = (
            values[among]
            for code, factor in self.coding.evaluators.items()
            for variable, values in factor.by_variable.items()
            if code not in self._of_visit and variable not in self._time
        )
        return not any(np.ptp(as_array(x)) for x in inputs)

    def for_new_rows(self, table: Table, rows: Array, time: Array) -> Array:
        values = {}
        for code, factor in self.coding.evaluators.items():
            inputs: list[Values] = []
            for variable, known in factor.by_variable.items():
                if variable in self._time and not isinstance(known, Labels):
                    inputs.append(time)
                    continue
                inputs.append(like(known, table.column(variable.name).iloc[rows], variable.name))
                if is_missing(inputs[-1]).any():
                    where = name_rows(table.frame.index, rows[is_missing(inputs[-1])])
                    raise DataError(f"{show(variable.name)} is missing in {where}.", "Fill it in.")
            values[code] = factor(inputs)
            refuse_undefined(factor.factor, values[code], table.frame.index, rows)
        return (self._raw(values, len(rows)) - self.centre) @ self.to_raw


def _typical(values: Values, n: int) -> Values:
    """The mean, or the commonest label, n times."""
    if isinstance(values, Labels):
        return Labels(np.full(n, np.bincount(values.codes).argmax()), values.levels)
    return np.full(n, values.mean())


class ParameterEffects(MovingRegressors):
    """A nonlinear curve's derivatives J in its random parameters; zero until it is fitted.

    A row of effects, times ``to_parameters``, is what they add to all of the curve's parameters.
    """

    to_parameters: Array

    def __init__(self, terms: list[str], panel: Panel, columns: Array | None = None) -> None:
        super().__init__(terms, np.zeros((panel.nobs, 1)) if columns is None else columns, panel)
        self.covariates, self.is_smooth = ["parameters"], True

    def in_basis(self, to_raw: Array, parameters: list[str]) -> ParameterEffects:
        other = copy.copy(self)
        other.to_raw = to_raw
        other.to_parameters = to_raw.T @ np.equal.outer(self.terms, parameters)
        return other

    def with_derivatives(self, J: Array) -> ParameterEffects:
        other = ParameterEffects(self.terms, self._panel, J @ self.to_parameters.T)
        other.to_raw, other.to_parameters = self.to_raw, self.to_parameters
        return other
