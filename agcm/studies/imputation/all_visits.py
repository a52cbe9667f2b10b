"""Every subject in the data at every visit, attended or not, and the ANCOVA of that table."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, as_array, is_missing
from agcm.data.keys import read_keys
from agcm.data.table import Table
from agcm.data.times import time_values
from agcm.design.curves.basis import SATURATED
from agcm.design.formula.coding import Coding
from agcm.design.formula.factors import Variable
from agcm.design.formula.new_columns import completed, read_columns, roots_of
from agcm.design.formula.parsing import Formula, Term
from agcm.design.formula.recipes import Root
from agcm.design.formula.variables import Variables, read_response
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import NewRows, read_new_rows, require_formula
from agcm.design.mean.products import Products
from agcm.design.specify.build import build_design
from agcm.design.specify.derived_columns import varies_within_subjects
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
        self.Y = np.append(y, [np.nan])[self._rows]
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
        coding, graph = self._coding, self._coding.graph
        derived = graph.derived(graph.columns)
        keys = [coding.evaluators[code].factor for code in coding.group_term]
        keys += [coding.offset.factor] if coding.offset else []
        for variable in (*graph.columns, *(v for factor in keys for v in factor.variables)):
            if variable not in derived and table.find(variable.name) != table.find(
                panel.names.time
            ):
                frame[table.find(variable.name)] = self._take(
                    variable.name, self._sources(variable)
                )
        return self._with_derived(frame)

    def _with_derived(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the derived columns filled in by their recipes."""
        graph, table = self._coding.graph, Table(frame)
        if derived := [
            c for c in graph.columns if c in graph.rules and frame[table.find(c.name)].isna().any()
        ]:
            with held_warnings():
                new = read_new_rows(self.design, table)
                roots = roots_of(graph, new.group, new.time, new.visit)
                known = completed(
                    graph, read_columns(self._coding, table), roots, table, new.positions
                )
            for column in derived:
                x, name = known[column], table.find(column.name)
                made = pd.Series(x.levels[x.codes].tolist() if isinstance(x, Labels) else x)
                frame[name] = made.where(
                    frame[name].isna(), frame[name].astype(object)
                ).infer_objects()
        return frame

    def _by_subject(self, known: Array) -> Array:
        """For each subject and visit, one of that subject's ``known`` rows, or -1."""
        rows, found = np.flatnonzero(known & (self._subject >= 0)), np.full(len(self.subjects), -1)
        found[self._subject[rows]] = rows
        found[self.in_fit] = self.design.panel.first_rows
        return np.broadcast_to(found[:, None], self._rows.shape)

    def _sources(self, variable: Variable) -> Array:
        """For each subject and visit, the row that has a column's value."""
        panel = self.design.panel
        with held_warnings():
            values = self._variables[variable]
        known, x = ~is_missing(values), as_array(values)[panel.rows]
        groups = (self._coding.evaluators[code].factor for code in self._coding.group_term)
        if any(f.plain and variable in f.variables for f in groups) or not varies_within_subjects(
            x, panel
        ):
            rows = self._by_subject(known)
        elif panel.is_constant_within_visits(x):
            rows = np.broadcast_to(panel.rows[panel.examples], self._rows.shape)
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
        with held_warnings():  # of extrapolation, which is what imputation is for
            return read_new_rows(design, Table(self.frame), moved_to=group)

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
        terms = _terms_of_subjects(coding)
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


def _terms_of_subjects(coding: Coding) -> list[Term]:
    """The mean's terms with time taken out, less those that have a covariate which varies."""
    graph, products, found = coding.graph, Products(coding), dict[frozenset[str], Term]()

    def timeless(code: str) -> list[str]:
        if code in products.in_time:
            return []
        if code not in coding.following_time:
            return [code]
        of_groups = coding.group_term if graph.follows(code, [Root.GROUP]) else ()
        return [*of_groups, *map(products.code_of, graph.free([code]))]

    for term in coding.terms:
        if not any(map(graph.varies, graph.free(set(term) - set(coding.group_term)))):
            codes = tuple(dict.fromkeys(c for code in products.term(term) for c in timeless(code)))
            if any(graph.follows(code, list(Root)) for code in term):
                found.setdefault(frozenset(codes), codes)
            else:
                found[frozenset(codes)] = term
    return [term for term in found.values() if term]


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
