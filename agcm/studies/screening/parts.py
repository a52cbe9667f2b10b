"""Fit a set's outcomes: complete ones a chunk at a time by two-stage, and the rest one by one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from agcm.design.formula.parsing import parse_formula
from agcm.design.mean.design import Design
from agcm.design.specify.formula_reading import check_response
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.two_stage import TwoStage, first_stage
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import AGCMError, AGCMWarning, held_warnings, outcome
from agcm.fitting.checks.exact_visits import find_exact_visits
from agcm.fitting.defaults import choose_method
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.procedure import batch_size, fit_batch, fit_model, takes_batches
from agcm.studies.screening.outcomes import OutcomeSet
from agcm.support import limits
from agcm.support.linalg import Array, diagonal
from agcm.support.parallel import run_tasks

_Result = TypeVar("_Result")
FITS_PER_TASK = 50


@dataclass(frozen=True, eq=False)
class Part:
    """Some of a set's outcomes, at ``rows`` of its values, and what their fit gave.

    ``design`` has their coefficients, and is None while that is the set's own. ``batch`` is
    their fit, if they were fitted together.
    """

    rows: Array
    result: CoefDistribution | AGCMError
    design: Design | None = None
    cautions: list[AGCMWarning] = field(default_factory=list)
    batch: Fit | None = None


class Prepared:
    """A set's design on the rows where any outcome has a value, and its outcomes' responses."""

    def __init__(self, outcome_set: OutcomeSet, spec: FitSpec) -> None:
        self.outcome_set, self.positions, self.spec = outcome_set, outcome_set.positions, spec
        Y, self.failures = outcome_set.on_model_scale()
        present = ~np.isnan(Y)
        examples = outcome_set.values[present.argmax(axis=0), np.arange(Y.shape[1])]
        seen = present.any(axis=0) | ~present.any()
        # The values are of no account, so long as the left side can take them.
        with held_warnings() as self.cautions:
            self.design = outcome_set.read(
                np.where(seen, examples if present.any() else 1.0, np.nan)
            )[0]
        self.Y = np.ascontiguousarray(Y[:, self.design.panel.rows])
        self.estimators = Estimators(self.design)
        self._by_gaps: dict[bytes, tuple[Estimators, bool]] = {}

    def only(self, rows: Array) -> Prepared:
        """With nothing but these outcomes, to send to a worker."""
        other = copy.copy(self)
        other._by_gaps = {}
        other.outcome_set, other.Y = (
            replace(self.outcome_set, values=self.outcome_set.values[rows]),
            self.Y[rows],
        )
        return other

    def alone(self, row: int) -> tuple[Estimators, Array, bool]:
        """An outcome's own problem and response, and whether it has the set's coefficients."""
        y = self.Y[row]
        gaps = np.isnan(y)
        if not gaps.any():
            return self.estimators, y, True
        if gaps.tobytes() not in self._by_gaps:
            shared = self._restricted(y)
            reread = shared or Estimators(self.outcome_set.read(self.outcome_set.values[row])[0])
            self._by_gaps[gaps.tobytes()] = reread, shared is not None
        estimators, is_shared = self._by_gaps[gaps.tobytes()]
        by_input_row = np.full(len(self.outcome_set.frame), np.nan)
        by_input_row[self.design.panel.rows] = y
        return estimators, by_input_row[estimators.design.panel.rows], is_shared

    def _restricted(self, y: Array) -> Estimators | None:
        """The set's problem on fewer rows, if reading those alone would give the same design."""
        if not self._keeps_its_coding or np.isnan(y).all():
            return None
        estimators, design = self.estimators.observed_in(y)[0], self.design
        panel = estimators.design.panel
        alike = (
            panel.n_subjects == design.panel.n_subjects
            and panel.n_visits <= 3 * panel.lengths.max()
        )
        return (
            estimators
            if alike and (estimators.design.attendance == design.attendance).all()
            else None
        )

    @cached_property
    def _keeps_its_coding(self) -> bool:
        """Whether nothing that the design learnt depends on which of its rows have values."""
        design, options = (
            self.design,
            self.outcome_set.options.joined_with(parse_formula(self.outcome_set.formula)),
        )
        learns = design.varying.size or design.variation.given
        learns = learns or any(profile.learns_from_rows for profile in design.blocks)
        factors = design.coding.evaluators.values() if design.coding else ()
        learns = learns or any(factor.lengths is not None for factor in factors)
        return design.panel.schedule.common and not learns and options.missing in (None, "drop")

    def each(
        self, function: Callable[[Prepared, int], _Result], rows: Array, n_jobs: Any, title: str
    ) -> list[_Result]:
        """``function(prepared, row)`` for some outcomes."""
        if not len(rows):
            return []
        gaps = np.packbits(np.isnan(self.Y[rows]), axis=1)
        order = np.lexsort(gaps.T)  # so that a task's outcomes share their problems
        chunks = np.array_split(rows[order], -(-len(rows) // FITS_PER_TASK))
        tasks = [(function, self.only(chunk)) for chunk in chunks]
        found = run_tasks(_apply, tasks, list(map(len, chunks)), n_jobs, title, "outcomes")
        results = [result for of_chunk in found for result in of_chunk]
        return [results[i] for i in np.argsort(order)]


def _apply(function: Callable[[Prepared, int], _Result], prepared: Prepared) -> list[_Result]:
    return [function(prepared, row) for row in range(len(prepared.Y))]


def fit_outcome_set(prepared: Prepared, skipped: Array, n_jobs: Any) -> list[Part]:
    """All but the ``skipped`` outcomes, whose errors are known."""
    parts = [Part(np.array([row]), error) for row, error in prepared.failures.items()]
    left = np.delete(np.arange(len(prepared.Y)), [*skipped, *prepared.failures])
    batches = list(_batches(prepared, left))
    left = np.setdiff1d(left, np.concatenate([left[:0], *(part.rows for part in batches)]))
    singles = prepared.each(_fit_one, left, n_jobs, "Fitting")
    return [*parts, *batches, *(replace(part, rows=left[[i]]) for i, part in enumerate(singles))]


def _batches(prepared: Prepared, rows: Array) -> Iterator[Part]:
    design, estimators = prepared.design, prepared.estimators
    estimator, applies = estimators.two_stage, outcome(takes_batches, estimators, prepared.spec)
    if isinstance(estimator, AGCMError) or applies is not True:
        return
    step = batch_size(design)
    for start in range(0, len(rows), step):
        chunk = rows[start : start + step]
        chunk = chunk[_is_sound(estimator, prepared.Y[chunk])]
        for alike, chosen in (
            fit_batch(estimators, prepared.Y[chunk], prepared.spec) if len(chunk) else ()
        ):
            yield Part(
                chunk[alike], chosen.result.distribution, None, chosen.cautions, chosen.result
            )


def one_by_one(part: Part) -> list[Part]:
    """A batch as single fits."""
    if part.batch is None:
        return [part]
    singles = map(part.batch.of_responses, range(len(part.rows)))
    return [Part(part.rows[[i]], fit.distribution) for i, fit in enumerate(singles)]


def _is_sound(estimator: TwoStage, y: Array) -> Array:
    """Complete, and so far from singular that no check of a single fit could object."""
    size = np.abs(y).max(axis=1)
    sound = (size < limits.MAGNITUDE) & (size > 1 / limits.MAGNITUDE)
    sound &= ((y != 0) & (y != 1)).any(axis=1)
    Y = np.where(sound[:, None], y, 0).reshape(len(y), len(estimator.Q), -1)
    S = first_stage(estimator.Q, Y)[1]
    sd = np.sqrt(diagonal(S))
    sound &= (
        sd > 1e-5 * np.sqrt(Y.shape[1]) * np.ptp(Y, axis=(1, 2))[:, None] + 1e-12 * size[:, None]
    ).all(axis=1)
    sound[sound] = np.linalg.eigvalsh(S[sound] / sd[sound, None] / sd[sound, :, None])[:, 0] > 1e-9
    return sound


def _fit_one(prepared: Prepared, row: int) -> Part:
    rows = np.array([row])
    with held_warnings() as cautions:
        try:
            estimators, y, is_shared = prepared.alone(row)
            check_response(y, prepared.outcome_set.name)
            fit = fit_model(estimators, y, prepared.spec)
            planned = choose_method(estimators, prepared.spec).result.method
            fell_back = planned == "two-stage" and not fit.estimate.spec.is_closed_form
            if fell_back and not find_exact_visits(estimators.design, y):
                estimators.fit(y, FitSpec("two-stage", "us"))  # raises why it is singular
        except AGCMError as failure:
            return Part(rows, type(failure)(failure.cause, failure.advice))
    return Part(rows, fit.distribution, None if is_shared else estimators.design, cautions)
