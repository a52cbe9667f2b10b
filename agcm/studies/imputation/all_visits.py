"""Every subject in the data at every visit, attended or not, and the ANCOVA of that table."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from agcm.data.columns import as_array, is_missing
from agcm.data.keys import read_keys
from agcm.data.table import Table
from agcm.data.times import time_values
from agcm.design.curves.basis import SATURATED
from agcm.design.formula.factors import WHOLE, Variable
from agcm.design.formula.parsing import Formula
from agcm.design.formula.variables import Variables, read_response
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import NewRows, read_new_rows, require_formula
from agcm.design.specify.build import build_design
from agcm.design.specify.options import Options
from agcm.errors import DataError, ModelError, held_warnings, warn
from agcm.fitting.fit import Fit
from agcm.questions.estimands.baseline import shares_baseline
from agcm.questions.estimands.held import held_despite_groups
from agcm.support.linalg import Array
from agcm.support.wording import listing, show


class AllVisits:
    """``frame`` has a row for each subject and visit, in that order, with the covariates filled in.

    Attributes
    ----------
    Y
        The responses, by subject and visit; NaN where there is none.
    in_fit
        For each subject in the fit, its position in ``subjects``.
    """

    def __init__(self, fit: Fit) -> None:
        self.design = design = fit.design
        self._coding, panel = require_formula(design, "imputation"), design.panel
        _check_imputable(fit)
        assert design.variation.table is not None
        self._table = table = design.variation.table
        with held_warnings():  # they were given when the model was built
            keys = read_keys(table, panel.names)
            y = read_response(self._coding.response, table, self._coding.transform)[0]
        self.subjects, self._subject = keys.subject.levels, keys.subject.codes
        self.in_fit = self._subject[panel.first_rows]
        visit = panel.schedule.locate(np.nan_to_num(time_values(keys.time), nan=np.inf))
        placed = np.flatnonzero((self._subject >= 0) & (visit >= 0))
        # If two rows have one subject and visit, the one with a response comes last and is kept.
        placed = placed[np.argsort(~np.isnan(y[placed]), kind="stable")]
        self._rows = np.full((len(self.subjects), panel.n_visits), -1)
        self._rows[self._subject[placed], visit[placed]] = placed
        self.Y = np.append(y, np.nan)[self._rows]
        unseen = np.delete(panel.schedule.planned, panel.schedule.positions)
        if len(unseen):
            warn(
                f"Nobody has a value at {panel.visit_name} = {listing(unseen)}, which is not "
                "imputed."
            )
        self._variables = Variables(table)
        self.frame = self._filled()
        left_out = np.setdiff1d(np.flatnonzero(~np.isnan(self.Y).all(axis=1)), self.in_fit)
        if len(left_out):
            raise ModelError(
                f"The fit left out subjects who have values ({listing(self.subjects[left_out])}), "
                "and imputation needs all of them.",
                "Fit with missing='drop'.",
            )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"frame": self._table.only_used(self.frame)}

    def _take(self, name: Hashable, rows: Array) -> pd.api.extensions.ExtensionArray:
        column = Table(self._table.frame).column(name)  # copying a column is no use of it
        return column.reset_index(drop=True).reindex(rows.ravel()).array

    def _filled(self) -> pd.DataFrame:
        panel, table = self.design.panel, self._table
        frame = pd.DataFrame(
            {name: self._take(name, self._rows) for name in dict.fromkeys(table.names)}
        )
        by_visit = np.broadcast_to(panel.rows[panel.examples], self._rows.shape)
        for name in (panel.names.time, panel.names.visit):
            if name is not None:
                frame[table.find(name)] = self._take(name, by_visit)
        for name in panel.names.subject:
            frame[table.find(name)] = self._take(name, self._by_subject(self._subject >= 0))
        factors = {code: evaluator.factor for code, evaluator in self._coding.evaluators.items()}
        offset = self._coding.offset
        for code, factor in (factors | ({"": offset.factor} if offset else {})).items():
            for variable in factor.variables:
                if table.find(variable.name) != table.find(panel.names.time):
                    rows = self._sources(code, variable)
                    frame[table.find(variable.name)] = self._take(variable.name, rows)
        return frame

    def _by_subject(self, known: Array) -> Array:
        """For each subject and visit, one of that subject's ``known`` rows, or -1."""
        rows, found = np.flatnonzero(known & (self._subject >= 0)), np.full(len(self.subjects), -1)
        found[self._subject[rows]] = rows
        found[self.in_fit] = self.design.panel.first_rows
        return np.broadcast_to(found[:, None], self._rows.shape)

    def _sources(self, code: str, variable: Variable) -> Array:
        """For each subject and visit, the row with the value of a factor's or offset's column."""
        panel = self.design.panel
        with held_warnings():
            values = self._variables[variable]
        known, x = ~is_missing(values), as_array(values)[panel.rows]
        is_varying = code in self._coding.varying or code not in self._coding.evaluators
        if not is_varying or panel.follows_subjects(x):
            rows = self._by_subject(known)
        elif panel.follows_visits(x):
            rows = np.broadcast_to(panel.rows[panel.examples], self._rows.shape)
        elif variable in self._coding.time_functions.get(code, {}):
            raise ModelError(
                f"{show(variable.name)} follows time differently in each group, so its values in "
                "the reference group are unknown.",
                "Write that effect with the groups and time, as in 'arm * visit'.",
            )
        else:
            rows = np.where(np.append(known, False)[self._rows], self._rows, -1)
        if (rows < 0).any():
            who = self.subjects[(rows < 0).any(axis=1)]
            raise DataError(
                f"{show(variable.name)} is unknown at some visits of {listing(who)}, so their "
                "values cannot be imputed.",
                "Fill it in at every visit, or leave it out of the formula.",
            )
        return rows

    def fill_column(self, name: str) -> None:
        """Fill in, at every visit, a column that is constant within subjects."""
        known = self._table.column(name).notna().to_numpy()
        self.frame[self._table.find(name)] = self._take(name, self._by_subject(known))

    def rows(self, design: Design, group: int | None = None) -> NewRows:
        """The frame as a design reads it; with everyone in one ``group``, if that is given."""
        frame = self.frame.copy()
        if group is not None:
            member = np.argmax(design.groups.codes == group)
            example = design.panel.rows[design.panel.starts[member]]
            position = int(self._subject[example]) * design.panel.n_visits
            coding = self._coding
            variables = [
                v for c in coding.group_term for v in coding.evaluators[c].factor.variables
            ]
            variables += [
                v for by_key in coding.group_functions.values() for v in by_key if v != WHOLE
            ]
            for variable in variables:
                name = self._table.find(variable.name)
                frame[name] = frame[name].take(np.full(len(frame), position)).array
        with held_warnings():  # of extrapolation, which is what imputation is for
            return read_new_rows(design, Table(frame))

    def warn_of_kept_treatment(self) -> None:
        """Subjects keep their covariates, even one that is really treatment, such as a dose."""
        if kept := held_despite_groups(ReferenceGrid(self.design)):
            warn(
                f"The groups largely explain {listing(kept)}, or some have one value of it, but "
                "subjects who take the reference group's curve keep their own. If it measures "
                "treatment, as a dose does, its effect stays in the imputed values.",
                "Make each treatment a group, and write any product in the formula, as in "
                "arm:baseline.",
            )

    def ancova(self) -> Design:
        """The design of an ANCOVA at each visit, on the groups and the time-constant covariates."""
        coding, names = self._coding, self.design.panel.names
        varying = coding.varying - set(coding.group_term)
        copies = set(coding.copies_of_groups)
        terms = [
            term
            for term in coding.terms
            if varying.isdisjoint(term)
            and (copies.isdisjoint(term) or not copies.union(coding.group_term).issuperset(term))
        ]
        factors = [evaluator.factor for evaluator in coding.evaluators.values()]
        env = {name: value for factor in factors for name, value in factor.names.items()}
        group = ":".join(coding.label(code) for code in coding.group_term)
        options = Options(names.subject, names.time, SATURATED, group or False, visit=names.visit)
        options = replace(options, common_baseline=shares_baseline(self.design))
        frame = self.frame.assign(_completed=0.0)
        formula = Formula("", "_completed", terms, True, {})
        with held_warnings():
            design, _ = build_design(formula, Table(frame), options, env)
        assert design.coding is not None
        panel = replace(design.panel, scale=self.design.panel.scale)
        return replace(design, panel=panel, coding=replace(design.coding, response=coding.response))


def _check_imputable(fit: Fit) -> None:
    design, structure = fit.design, fit.covariance.structure
    members = [design.group_of_rows == g for g in range(len(design.groups))]
    is_constant = all(map(structure.is_constant, members))
    reasons = {
        "times differ between subjects, so a gap has no time": not design.panel.schedule.common,
        "subjects in clusters are not independent, as its inference needs": design.clusters,
        "a missed visit has no number of replicates": design.panel.schedule.replicates,
        "a missed visit has no weight": design.root_weights is not None,
        f"the covariance depends on {listing(structure.covariates)}": not is_constant,
        "the mean of an empty cell is unknown": design.has_empty_cells,
    }
    for reason, applies in reasons.items():
        if applies:
            raise ModelError(
                f"Imputation does not suit this model: {reason}.",
                "Fit one with planned visits as time=, one row at each, and independent subjects.",
            )
