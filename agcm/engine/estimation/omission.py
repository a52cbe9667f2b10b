"""Refits that each leave out one subject, mostly without another pass over the data.

A pattern's stand-ins R have the cross-products of its subjects. So one subject's data are f = a′R
for some a of length at most 1, and R − a f′ / (1 + √(1 − a′a)) has those of all the others.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.optimiser import maximise
from agcm.engine.estimation.problem import Problem, check_attendance
from agcm.engine.estimation.stand_ins import long_data
from agcm.engine.estimation.whitening import leverage
from agcm.errors import AGCMError, outcome
from agcm.support.linalg import Array, times

# The relative error that is allowed in f = a′R.
ROUNDING = 1e-8


class _Place(NamedTuple):
    """Where a subject is among the stand-ins: its part, its pattern and that pattern's rows."""

    part: int
    pattern: int
    rows: Array
    a: Array
    f: Array


class Omissions:
    """Finds each subject's place among the stand-ins once, and takes it out of them on request.

    A subject without a place gets a weight of zero instead, which costs a whole pass. That is so in
    the low-rank and serial forms, where a fit could fail without the subject, and where rounding
    spoils f = a′R.
    """

    def __init__(self, problem: Problem, estimate: LikelihoodEstimate) -> None:
        self._problem, self._estimate = problem, estimate
        self._spec = replace(estimate.spec, rough=True)
        likelihood = estimate.deviance.likelihood
        has_patterns = not (likelihood.structure.is_low_rank or likelihood.structure.is_serial)
        shortage = outcome(lambda: check_attendance(likelihood, spare=1))
        has_spare_subjects = not isinstance(shortage, AGCMError)
        self._places = dict(self._find_places()) if has_patterns and has_spare_subjects else {}

    def _find_places(self) -> Iterator[tuple[int, _Place]]:
        problem, estimate = self._problem, self._estimate
        likelihood, is_needed = estimate.deviance.likelihood, leverage(estimate).indispensable
        for position, batch in enumerate(problem.patterns(problem.structure(estimate.spec))):
            part = likelihood.data[position]
            data = times(long_data(problem.model, batch, estimate.y), likelihood.transform)
            for pattern in range(len(part.counts)):
                rows = np.flatnonzero(part.pattern == pattern)
                members = np.flatnonzero((batch.pattern == pattern) & ~is_needed[batch.subjects])
                R = part.data[rows].reshape(len(rows), -1)
                f = data[members].reshape(-1, data[0].size)
                a = f @ np.linalg.pinv(R, ROUNDING)
                is_exact = np.abs(a @ R - f).max(axis=1) <= ROUNDING * np.abs(R).max()
                for j in np.flatnonzero(is_exact & ((a**2).sum(axis=1) <= 1 + ROUNDING)):
                    i = members[j]
                    yield batch.subjects[i], _Place(position, pattern, rows, a[j], data[i])

    def without(self, subject: int) -> LikelihoodEstimate:
        """A fit that skips the last Newton steps, as ``Problem.refit`` does."""
        estimate, panel = self._estimate, self._problem.model.panel
        if subject not in self._places:
            return self._problem.refit(estimate, 1.0 * (np.arange(panel.n_subjects) != subject))
        position, pattern, rows, a, f = self._places[subject]
        likelihood = copy.copy(estimate.deviance.likelihood)
        likelihood.data, part = list(likelihood.data), likelihood.data[position]
        data, counts = part.data.copy(), part.counts.copy()
        data[rows] -= a[:, None, None] * f / (1 + np.sqrt(max(1 - a @ a, 0)))
        counts[pattern] -= 1
        likelihood.data[position] = replace(part, data=data, counts=counts)
        likelihood.nobs -= panel.lengths[subject]
        return maximise(likelihood, estimate.y, self._spec, estimate.deviance.params)
