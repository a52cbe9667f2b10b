"""Refits that each leave out one subject, at a cost that does not grow with the study.

A pattern's stand-ins R have the cross-products of its subjects. So one subject's data are f = a′R
for some a of length at most 1, and R − a f′ / (1 + √(1 − a′a)) has those of all the others.
"""

import copy
from dataclasses import replace

import numpy as np

from agcm.errors import AGCMError, outcome
from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.estimation.optimiser import maximise
from agcm.estimation.problem import Problem, check_attendance
from agcm.estimation.stand_ins import long_data
from agcm.estimation.whitening import leverage
from agcm.linalg import Array, times


class Omissions:
    def __init__(self, problem: Problem, estimate: LikelihoodEstimate) -> None:
        self._problem, self._estimate = problem, estimate
        self._spec = replace(estimate.spec, rough=True)
        likelihood = estimate.deviance.likelihood
        # For each subject: its batch and pattern, the pattern's stand-ins, a, and f.
        self._places: dict[int, tuple[int, int, Array, Array, Array]] = {}
        # Where a subject is needed, or stands only for itself, the weighted refit does the work.
        if likelihood.structure.depth == 0 or isinstance(
            outcome(check_attendance, likelihood, 1), AGCMError
        ):
            return
        is_needed = leverage(estimate).indispensable
        for position, batch in enumerate(problem.patterns(problem.structure(estimate.spec))):
            part = likelihood.data[position]
            data = times(long_data(problem.model, batch, estimate.y), likelihood.transform)
            for pattern in range(len(part.counts)):
                rows = np.flatnonzero(part.pattern == pattern)
                members = np.flatnonzero((batch.pattern == pattern) & ~is_needed[batch.subjects])
                inverse = np.linalg.pinv(part.data[rows].reshape(len(rows), -1), 1e-12)
                for i in members:
                    a = data[i].ravel() @ inverse
                    self._places[batch.subjects[i]] = position, pattern, rows, a, data[i]

    def without(self, subject: int) -> LikelihoodEstimate:
        """A rough fit, as ``Problem.refit`` gives."""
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
