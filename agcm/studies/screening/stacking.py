"""Every outcome's fit, and the answers of all of them in one table."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from agcm.design.grid.spans import omitted_dimensions
from agcm.design.mean.design import Design
from agcm.design.specify.source import Source
from agcm.engine.estimation.estimate import FitSpec
from agcm.errors import AGCMError, AGCMWarning, ModelError, held_warnings, outcome, warn
from agcm.fitting.checks.lack_of_fit import LackOfFit, lack_of_fit
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.permutation.statistic import PERMUTATION_COLUMNS, PermutationTest, check_request
from agcm.fitting.procedure import fit_model
from agcm.fitting.term_tests import anova_table
from agcm.questions.estimands.trajectory import AT_EACH_TIME
from agcm.questions.inference.anova import anova_test, index_name, read_anova
from agcm.questions.inference.estimates import Estimates
from agcm.questions.inference.tests import (
    ESTIMATE_COLUMNS,
    F_COLUMNS,
    FTest,
    t_test,
    warn_if_undefined,
)
from agcm.studies.screening.outcomes import OutcomeSet
from agcm.studies.screening.parts import Part, Prepared, fit_outcome_set, one_by_one
from agcm.support.linalg import Array
from agcm.support.wording import listing

# For a design: the labels of one outcome's rows, and what gives a part's numbers for those rows.
Question = Callable[[Design], tuple[pd.DataFrame, Callable[[Any], dict[str, Array]]]]
# What one outcome answers, from its own estimators and response.
OfOne = Callable[[Estimators, Array], Any]
# Positions of outcomes, each with their warnings.
Cautions = list[tuple[Array, list[AGCMWarning]]]
OCCASION = "(occasion)"


class Screen:
    """``fits`` has each set that could be read, with its parts."""

    noun = "outcome"

    def __init__(
        self,
        names: pd.Index,
        outcome_sets: list[OutcomeSet],
        failures: dict[int, AGCMError],
        spec: FitSpec,
        n_jobs: Any,
    ) -> None:
        self.names, self.outcome_sets, self.spec, self.n_jobs = names, outcome_sets, spec, n_jobs
        self.failures, self.fits, cautions = dict(failures), [], []
        for outcome_set in outcome_sets:
            prepared = outcome(Prepared, outcome_set, spec)
            if isinstance(prepared, AGCMError):
                self.failures |= dict.fromkeys(outcome_set.positions.tolist(), prepared)
                continue
            parts = fit_outcome_set(
                prepared, np.flatnonzero(np.isin(outcome_set.positions, list(failures))), n_jobs
            )
            cautions += [(outcome_set.positions, prepared.cautions)]
            cautions += [(outcome_set.positions[part.rows], part.cautions) for part in parts]
            lost = [part for part in parts if isinstance(part.result, AGCMError)]
            self.failures |= {outcome_set.positions[part.rows[0]]: part.result for part in lost}  # type: ignore[misc]
            self.fits.append((prepared, [p for p in parts if not isinstance(p.result, AGCMError)]))
        if not self.fits:
            raise self.failures[outcome_sets[0].positions[0]]
        self.fits.sort(key=lambda fit: (-len(fit[0].design.groups), -fit[0].design.panel.nobs))
        self.design = self.fits[0][0].design  # the fullest, which stands for all in labels
        warn_once(names, cautions)
        if self.failures:
            warn(
                f"{len(self.failures):,} of {len(names):,} outcomes have no fit "
                f"({listing(names[sorted(self.failures)], 3)}), and their rows are NaN.",
                "The attribute failed has the reasons.",
            )

    def refit(self, position: int) -> tuple[Source, Fit]:
        """As ``from_formula`` would fit that outcome."""
        own = next(each for each in self.outcome_sets if position in each.positions)
        design, source = own.read(own.values[np.argmax(own.positions == position)])
        return source, fit_model(Estimators(design), source.y, self.spec)

    def _by_design(self, by_rows: bool) -> Iterator[tuple[Design, Prepared, list[Part]]]:
        """``by_rows`` is for questions that depend on which rows have values."""
        for prepared, parts in self.fits:
            alike: dict[Design, list[Part]] = {}
            for part in parts:
                design = part.design or prepared.design
                if by_rows and not (part.design or part.batch):
                    design = prepared.alone(part.rows[0])[0].design
                alike.setdefault(design, []).append(part)
            yield from ((design, prepared, members) for design, members in alike.items())

    def first_answer(self, question: Callable[[Design], Any]) -> Any:
        """That of the fullest design that has one. A question that none can answer is an error."""
        errors = []
        for prepared, _ in self.fits:
            with held_warnings():
                answer = outcome(question, prepared.design)
            if not isinstance(answer, AGCMError):
                return answer
            errors.append(answer)
        raise errors[0]

    def ask(self, question: Question, by_rows: bool = False, singly: bool = False) -> pd.DataFrame:
        """All outcomes' labels and numbers in order, after a column of their positions.

        ``singly`` is for a question that cannot be put to a batch of fits.
        """
        usual, _ = self.first_answer(question)
        tables, cautions = [], []
        for design, prepared, parts in self._by_design(by_rows):
            positions, numbers = prepared.positions, []
            if singly:
                parts = [single for part in parts for single in one_by_one(part)]
            with held_warnings() as given:
                asked = outcome(question, design)
            whose = positions[np.concatenate([part.rows for part in parts])]
            if isinstance(asked, AGCMError):
                cautions.append((whose, [AGCMWarning(f"There is no answer. {asked.cause}")]))
                continue
            cautions.append((whose, given))
            for part in parts:
                with held_warnings() as given:
                    numbers.append(asked[1](part.result))
                cautions.append((positions[part.rows], given))
            columns = {
                name: np.concatenate([of_part[name].ravel() for of_part in numbers])
                for name in numbers[0]
            }
            tables.append(_repeated(asked[0], whose).assign(**columns))
        warn_once(self.names, cautions)
        return self._stacked(tables, usual)

    def _stacked(self, tables: list[pd.DataFrame], usual: pd.DataFrame) -> pd.DataFrame:
        """An outcome without an answer gets the ``usual`` rows, with NaN."""
        answered = np.concatenate([np.zeros(0, int), *(table["outcome"] for table in tables)])
        others = np.setdiff1d(np.arange(len(self.names)), answered)
        if len(others):
            tables = [*tables, _repeated(usual, others)]
        return pd.concat(tables).sort_values("outcome", kind="stable", ignore_index=True)

    def estimates(
        self, kind: type[Estimates], alpha: float, arguments: dict[str, Any]
    ) -> pd.DataFrame:
        def question(design: Design) -> tuple[pd.DataFrame, Any]:
            asked = kind(design, **arguments)
            if arguments["at"] is None and asked.column == "time":
                _warn_of_other_span(asked, self.design)
            n_times = len(asked.times_shown["time"])
            blank = np.full(len(asked.cells_shown["group"]) * n_times, np.nan)
            labels = asked.labelled(dict.fromkeys(ESTIMATE_COLUMNS, blank))
            of_one_cell = _occasions(asked, arguments["at"], self.design)
            occasions = np.tile(of_one_cell, len(blank) // n_times)
            return labels.assign(**{OCCASION: occasions}), partial(asked.shown, alpha=alpha)

        in_batches = self.first_answer(lambda design: kind(design, **arguments).has_fixed_rows)
        table = self.ask(question, arguments["margins"] != "subjects", singly=not in_batches)
        keys = [name for name in table if name not in ("outcome", "time", *ESTIMATE_COLUMNS)]
        table = _with_qvalues(table, keys).drop(columns=OCCASION)
        return table.assign(outcome=self.names[table["outcome"]])

    def anova(self, typ: Any) -> pd.DataFrame:
        def question(design: Design) -> tuple[pd.DataFrame, Any]:
            hypotheses = read_anova(design, typ)
            return _blank(list(hypotheses)), lambda distribution: _f_columns(
                [anova_test(distribution, *each) for each in hypotheses.items()],
                distribution.coef.shape[:-1],
            )

        if self.design.roughness:  # each outcome is tested in a spline of its own
            tables, cautions = self._tables_of_each(partial(_anova, self.spec, typ), "Testing")
            warn_once(self.names, cautions)
            table = self._stacked(tables, self.first_answer(question)[0])
        else:
            table = self.ask(question)
        return self._indexed(table[table["df_num"] != 0], index_name(self.design, typ))

    def _indexed(self, table: pd.DataFrame, level: str) -> pd.DataFrame:
        index = pd.MultiIndex.from_arrays(
            [self.names[table["outcome"]], table["test"]], names=["outcome", level]
        )
        return _with_qvalues(table, ["test"]).drop(columns=["outcome", "test"]).set_axis(index)

    def coefficients(self, column: str) -> pd.DataFrame:
        def question(design: Design) -> tuple[pd.DataFrame, Any]:
            labels = pd.DataFrame({"name": design.names, "value": np.nan})
            return labels, lambda distribution: {
                "value": getattr(t_test(distribution, design.to_raw), column)
            }

        table = self.ask(question)
        codes, names = pd.factorize(pd.concat([pd.Series(self.design.names), table["name"]]))
        values = np.full((len(self.names), len(names)), np.nan)
        values[table["outcome"], codes[-len(table) :]] = table["value"]
        return pd.DataFrame(values, self.names, names)

    def each(
        self, question: OfOne, title: str, lacking: str, done: Collection[Part] = ()
    ) -> tuple[dict[int, Any], Cautions]:
        """By position, the answers of the outcomes that are not ``done``; and their warnings."""
        answers, cautions = {}, []
        for prepared, parts in self.fits:
            rows = np.array([row for part in parts if part not in done for row in part.rows], int)
            results = prepared.each(partial(_held, question, lacking), rows, self.n_jobs, title)
            for position, (answer, given) in zip(prepared.positions[rows], results, strict=True):
                cautions.append((np.array([position]), given))
                if answer is not None:
                    answers[position] = answer
        return answers, cautions

    def _tables_of_each(
        self, question: OfOne, title: str, done: Collection[Part] = ()
    ) -> tuple[list[pd.DataFrame], Cautions]:
        """``each``, for a question whose answer is a table with a row for each test."""
        answers, cautions = self.each(question, title, "test", done)
        tests = {
            i: table.rename_axis("test", columns=None).reset_index() for i, table in answers.items()
        }
        return [_repeated(table, np.array([i])) for i, table in tests.items()], cautions

    def lack_of_fit(self) -> pd.DataFrame:
        batches = {part: prepared for prepared, parts in self.fits for part in parts if part.batch}
        tables, cautions = self._tables_of_each(
            partial(_lack_of_fit, self.spec), "Testing", batches
        )
        for part, prepared in batches.items():
            with held_warnings() as given:
                _warn_of_next_power(test := lack_of_fit(cast(Fit, part.batch)))
                columns = _f_columns(test.tests, part.rows.shape)
            positions, keys = prepared.positions[part.rows], prepared.design.groups.keys
            cautions.append((positions, given))
            labels = _repeated(_blank(keys[test.groups].tolist()), positions)
            tables.append(labels.assign(**{name: x.ravel() for name, x in columns.items()}))
        warn_once(self.names, cautions)
        tested = self.design.groups.keys[omitted_dimensions(self.design) > 0].tolist()
        return self._indexed(self._stacked(tables, _blank(tested)), self.design.groups.label)

    def permutation_test(self, reps: int, seed: int, pairs: bool) -> pd.DataFrame:
        self.first_answer(lambda design: check_request(design, reps, pairs))
        tables, cautions = self._tables_of_each(partial(_relabel, reps, seed, pairs), "Relabelling")
        if not tables:
            raise ModelError(cautions[0][1][-1].cause, cautions[0][1][-1].advice)
        warn_once(self.names, cautions)
        usual = tables[0][["test"]].assign(**dict.fromkeys(PERMUTATION_COLUMNS, np.nan))
        return self._indexed(self._stacked(tables, usual), self.design.groups.label)


def _held(ask: OfOne, lacking: str, prepared: Prepared, row: int) -> tuple[Any, list[AGCMWarning]]:
    with held_warnings():  # reading the outcome has given them
        estimators, y, _ = prepared.alone(row)
    with held_warnings() as cautions:
        answer = outcome(ask, estimators, y)
    if isinstance(answer, AGCMError):
        return None, [AGCMWarning(f"There is no {lacking}. {answer.cause}", answer.advice)]
    return answer, cautions


def _relabel(reps: int, seed: int, pairs: bool, estimators: Estimators, y: Array) -> pd.DataFrame:
    check_request(estimators.design, reps, pairs)
    return PermutationTest(estimators.design, y).table(reps, seed, pairs)


def _warn_of_other_span(asked: Estimates, usual: Design) -> None:
    """A table shows where a span ends, and not where it starts."""
    schedule, other = asked.grid.design.panel.schedule, usual.panel.schedule
    if asked.what in AT_EACH_TIME:
        return
    compared = slice(None) if asked.what == "average" else [0, -1]
    if other.identify(schedule)[compared].tolist() != other.identify(other)[compared].tolist():
        warn(
            f"The {asked.what} is over other visits than the rest have: {asked.time_labels[0]}.",
            "Choose the times with at=.",
        )


def _occasions(asked: Estimates, at: Any, usual: Design) -> Array:
    """What makes rows of two outcomes one test: default times move with the missing values."""
    schedule = asked.grid.design.panel.schedule
    shown = asked.times_shown["time"]
    if at is None and asked.what in AT_EACH_TIME:
        keys = usual.panel.schedule.identify(schedule)
        return np.array(keys[schedule.closest(shown)].tolist(), object)
    return np.arange(len(shown)).astype(object)


def _anova(spec: FitSpec, typ: Any, estimators: Estimators, y: Array) -> pd.DataFrame:
    with held_warnings():  # the fit has given them
        fit = fit_model(estimators, y, spec)
    return anova_table(fit, typ)


def _lack_of_fit(spec: FitSpec, estimators: Estimators, y: Array) -> pd.DataFrame:
    with held_warnings():  # the fit has given them
        fit = fit_model(estimators, y, spec)
    _warn_of_next_power(test := lack_of_fit(fit))
    return test.table(fit.design)


def _warn_of_next_power(test: LackOfFit) -> None:
    if test.fallback:
        warn(f"The test is of the next power of time, because {test.fallback}.")


def _blank(tests: list[Any]) -> pd.DataFrame:
    return pd.DataFrame({"test": pd.Series(tests, dtype=object)} | dict.fromkeys(F_COLUMNS, np.nan))


def _f_columns(tests: list[FTest], batch: tuple[int, ...]) -> dict[str, Array]:
    values = np.empty((len(F_COLUMNS), *batch, len(tests)))
    for j, test in enumerate(tests):
        for i, column in enumerate(test[: len(F_COLUMNS)]):
            values[i, ..., j] = column
        if test.df_num:
            warn_if_undefined([np.min(column) for column in test[: len(F_COLUMNS)]])
    return dict(zip(F_COLUMNS, values, strict=True))


def _repeated(labels: pd.DataFrame, positions: Array) -> pd.DataFrame:
    table = labels.take(np.tile(np.arange(len(labels)), len(positions))).reset_index(drop=True)
    if "outcome" in table:
        table = table.rename(columns={"outcome": "outcome (by)"})
    table.insert(0, "outcome", positions.repeat(len(labels)))
    return table


def _with_qvalues(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Benjamini and Hochberg's, over the outcomes that have each test."""
    from scipy.stats import false_discovery_control

    p, q = table["pvalue"].to_numpy(float), np.full(len(table), np.nan)
    for rows in table.groupby(keys, sort=False).indices.values():
        rows = rows[~np.isnan(p[rows])]
        q[rows] = false_discovery_control(p[rows]) if len(rows) else np.nan
    return table.assign(qvalue=q)


def warn_once(names: pd.Index, found: Cautions) -> None:
    examples: dict[str, list[AGCMWarning]] = {}
    outcomes: dict[str, dict[int, None]] = {}
    for positions, cautions in found:
        for caution in cautions:
            examples.setdefault(caution._topic, []).append(caution)
            outcomes.setdefault(caution._topic, {}).update(dict.fromkeys(positions.tolist()))
    for topic, (first, *others) in examples.items():
        affected = names[list(outcomes[topic])]
        whose = f"For {len(affected):,} of {len(names):,} outcomes ({listing(affected, 3)})"
        if any(other.cause != first.cause for other in others):
            whose += ", with the first one's figures"
        warn(f"{whose}: {first.cause}", first.advice)
