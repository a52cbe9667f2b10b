"""Regressors of the covariance that are made from a profile, a formula or a curve's parameters."""

from __future__ import annotations

import copy

import numpy as np

from agcm.data.columns import Labels, Values, as_array
from agcm.data.panel import Panel
from agcm.data.table import Table, name_rows
from agcm.design.curves.basis import Profile
from agcm.design.formula.coding import Coding, base_values, code_terms
from agcm.design.formula.dependencies import at_times
from agcm.design.formula.new_columns import completed, factors_of, lacking, read_columns, roots_of
from agcm.design.formula.recipes import Node, Root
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
        return self.profile.observed(panel)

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

    def __init__(self, coding: Coding, constant: str) -> None:
        self.coding, graph, panel = coding, coding.graph, coding.graph.panel
        values = coding.values
        written = [(), *coding.terms] if constant == "column" else coding.terms
        coded = code_terms(written, [()] if constant == "implied" else [], values, coding)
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
        self._of_visit = {
            code for code, x in values.items() if panel.is_constant_within_visits(as_array(x))
        }
        self._covariates = [c for c in values if c not in self._of_visit and graph.free([c])]
        self.covariates = [coding.label(code) for code in self._covariates]
        is_numeric = not any(isinstance(x, Labels) for x in values.values())
        self.is_smooth = is_numeric and not (graph.free(values) or graph.look_ups(values))

    def _raw(self, values: dict[str, Values], n: int) -> Array:
        return np.column_stack([base_values(base, values) * np.ones(n) for base in self._bases])

    def at(self, time: Array, visit: Array, among: Among = EVERY) -> Array:
        raw = np.ones((len(time), len(self.terms)))
        for code in self.coding.evaluators:
            value, is_by_time = self._factor_at(code, time, visit, among)
            for j, base in enumerate(self._bases):
                for part in (part for part in base if part.code == code):
                    column = np.asarray(base_values((part,), {code: value}))
                    raw[:, j] *= column if is_by_time else column.mean()
        return (raw - self.centre) @ self.to_raw

    def _factor_at(self, code: str, time: Array, visit: Array, among: Among) -> tuple[Values, bool]:
        """The factor at each time and True; or in each observation, to be averaged, and False."""
        graph, value = self.coding.graph, self.coding.evaluators[code].value
        if graph.follows(code, [Root.TIME]) and not graph.follows(code, [Root.VISIT]):
            typical = {node: _typical(self._observed(node, among)) for node in graph.free([code])}
            return graph.values([code], 0 * visit, at_times(time) | typical)[code], True
        if code in self._of_visit:
            return value[self._panel.examples[visit]], True
        return value[among], False

    def _observed(self, node: Node, among: Among) -> Values:
        return self.coding.graph.observed(node, np.arange(self._panel.nobs)[among])

    def is_constant(self, among: Array) -> bool:
        free = self.coding.graph.free(self._covariates)
        return not any(np.ptp(as_array(self._observed(node, among))) for node in free)

    def for_new_rows(self, table: Table, rows: Array, time: Array) -> Array:
        coding, graph = self.coding, self.coding.graph
        part = Table(table.frame.iloc[rows])
        columns, every = read_columns(coding, part), np.arange(len(rows))
        for name, gap in lacking(coding, columns).items():
            if gap.any():
                where = name_rows(table.frame.index, rows[gap])
                raise DataError(f"{show(name)} is missing in {where}.", "Fill it in.")
        roots = roots_of(graph, 0 * every, time, graph.panel.schedule.locate(time))
        values = factors_of(coding, completed(graph, columns, roots, part, every), table, rows)
        return (self._raw(values, len(rows)) - self.centre) @ self.to_raw


def _typical(values: Values) -> Values:
    """The mean, or the commonest label."""
    if isinstance(values, Labels):
        return Labels(np.array([np.bincount(values.codes).argmax()]), values.levels)
    return values.mean(axis=0)[None]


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
