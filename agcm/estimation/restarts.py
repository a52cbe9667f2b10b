"""Signs that a likelihood has other maxima, and places from which to look for them.

When a curve misses its group's means, Σ̂ grows to absorb the miss. Which visits the curve gives up
on is then a choice, and each choice can be a maximum. A maximum on a boundary may also hide a
higher one inside. A fit that shows neither sign is not restarted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agcm.covariance.moments import Moments
from agcm.estimation.likelihood import Deviance
from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.linalg import Array

# Freeing θ multiplies some variance of β̂ by more than 1 plus this: β can slide along a ridge.
RIDGE = 9
# How far to move β along a ridge before climbing again, in standard errors.
STRIDE = 10
# A miss that can matter is of the size of the errors, and shows in this many subjects.
SAMPLE = 200
# A `VisitMeans.miss` above this is a sign. Lower maxima in the public data had 1.5 or more.
MISS = 0.5


class VisitMeans:
    """A sample of subjects' residuals, split into their groups' means by visit and the rest."""

    def __init__(self, estimate: LikelihoodEstimate) -> None:
        design, panel = estimate.design, estimate.design.panel
        coef = estimate.to_design @ estimate.coef
        rows = np.arange(panel.nobs)
        if panel.n_subjects > SAMPLE:
            chosen = np.linspace(0, panel.n_subjects - 1, SAMPLE).astype(int)
            rows = np.concatenate([rows[panel.starts[i] : panel.starts[i + 1]] for i in chosen])
        self._subject = np.searchsorted(panel.starts, rows, side="right") - 1
        self._visit, self._p = panel.visit[rows], panel.n_visits
        residuals = estimate.y[rows] - design.long(self._subject, rows[:, None])[:, 0] @ coef
        visit = self._visit
        if panel.schedule.irregular and panel.own_time is not None:
            visit = panel.schedule.closest(panel.own_time[rows])
        cell = design.groups.codes[self._subject].astype(int) * len(panel.schedule.times) + visit
        counts = np.bincount(cell)
        self.means = (np.bincount(cell, residuals) / np.maximum(counts, 1))[cell]
        self.rest, self._counts = residuals - self.means, counts[cell]

    @property
    def miss(self) -> float:
        """The means' changes from visit to visit, beyond chance, against those of the rest."""
        steps = np.diff(self._subject) == 0
        counts = np.minimum(self._counts[1:], self._counts[:-1])[steps]
        between, within = np.diff(self.means)[steps] ** 2, np.diff(self.rest)[steps] ** 2
        between, within, counts = between[counts > 1], within[counts > 1], counts[counts > 1]
        if not within.any():
            return 0.0
        return float(between.sum() / within.sum() - 2 * np.mean(1 / (counts - 1)))

    def moments(self, like: Moments, scale: float) -> Moments:
        """The covariance about a saturated mean."""
        subject = np.unique(self._subject, return_inverse=True)[1]
        wide, seen = np.zeros((2, subject.max() + 1, self._p))
        wide[subject, self._visit], seen[subject, self._visit] = self.rest / scale, 1
        return replace(like, products=wide.T @ wide, counts=seen.T @ seen)


def other_starts(estimate: LikelihoodEstimate) -> Iterator[Deviance]:
    """Nothing, unless the maximum is suspect."""
    deviance = estimate.deviance
    likelihood, structure = deviance.likelihood, deviance.likelihood.structure
    changes = estimate.root @ deviance.expansion.u
    # Given β, an unstructured Σ has one best value, so a second maximum needs β to move.
    plain = structure.is_plain_unstructured
    if structure.size == structure.n_strata or (plain and (changes**2).sum() < 1):
        return
    # What freeing θ adds to β's variance, in units of Φ, and in which directions; most first.
    _, lengths, directions = np.linalg.svd(changes, full_matrices=False)
    values = lengths**2
    if plain and values[0] < 1:
        return
    means = VisitMeans(estimate)
    # If β cannot move, one variance and one correlation have only one way to absorb a miss.
    has_choice = structure.size > 2 or values[0] > 1e-12
    # Serial correlation can stand in for random effects or a nugget, and the other way round.
    rivals = structure.nugget or (structure.random and not structure.has_rigid_subjects)
    suspect = rivals or values[0] > RIDGE or (has_choice and means.miss > MISS)
    if not (suspect or structure.boundaries(deviance.params)):
        return
    starts = structure.restarts(likelihood.moments)
    if not (structure.random or structure.is_low_rank):
        about_means = means.moments(likelihood.moments[0], likelihood.scale)
        starts.insert(0, structure.start([about_means] * structure.n_strata))
    if plain:
        shifts = STRIDE * directions[values > RIDGE][:2]
        starts += [_following(deviance, shift) for shift in [*shifts, *-shifts]]
    yield from filter(None, map(likelihood.at, starts))


def _following(deviance: Deviance, shift: Array) -> Array:
    """An unstructured Σ after β moves by ``shift``: one step of EM keeps it positive definite."""
    structure = deviance.likelihood.structure
    sigma = structure.unstructured_matrices(deviance.params)
    excess, subjects = np.zeros(sigma.shape), np.zeros((len(sigma), 1, 1))
    for part, _, _, W, E, _ in deviance.terms():
        weighted = E @ np.append(-shift, 1)
        products = part.pattern_sums(weighted[:, None] * weighted[..., None])
        own = products - part.counts[:, None, None] * W
        excess[part.stratum] += part.slots.by_visit(own, sigma.shape[-1])
        subjects[part.stratum] += part.counts.sum()
    return structure.with_unstructured(deviance.params, sigma + sigma @ excess @ sigma / subjects)
