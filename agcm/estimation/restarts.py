"""Signs that a likelihood has other maxima, and places from which to look for them.

When a curve misses its group's means, Σ̂ grows to absorb the miss. Which visits the curve gives up
on is then a choice, and each choice can be a maximum. A maximum on a boundary may also hide a
higher one inside. A fit that shows neither sign is not restarted.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from agcm.design.design import Design
from agcm.estimation.likelihood import Point
from agcm.estimation.patterns import full_grid
from agcm.estimation.structures import Guess, Unstructured
from agcm.linalg import Array

# Freeing θ multiplies some variance of β̂ by more than 1 plus this: β can slide along a ridge.
RIDGE = 9
# How far to move β along a ridge before climbing again, in standard errors.
STRIDE = 10
# A miss that can matter is of the size of the errors, and shows in this many subjects.
SAMPLE = 200
# A `VisitMeans.miss` above this is a sign. Lower maxima in the public data had 1.5 or more.
MISS = 0.5


def inflation(point: Point, root: Array) -> tuple[Array, Array]:
    """What freeing θ adds to β's variance, in units of Φ, and in which directions; most first."""
    _, lengths, directions = np.linalg.svd(root @ point.slopes.u, full_matrices=False)
    return lengths**2, directions


class VisitMeans:
    """A sample of subjects' residuals, split into their groups' means by visit and the rest."""

    def __init__(self, design: Design, coef: Array) -> None:
        panel = design.panel
        rows = np.arange(len(panel.y))
        if panel.n_subjects > SAMPLE:
            chosen = np.linspace(0, panel.n_subjects - 1, SAMPLE).astype(int)
            rows = np.concatenate([rows[panel.starts[i] : panel.starts[i + 1]] for i in chosen])
        self._subject = np.searchsorted(panel.starts, rows, side="right") - 1
        self._visit, self._p = panel.visit[rows], panel.n_visits
        residuals = panel.y[rows] - design.long(self._subject, rows[:, None])[:, 0] @ coef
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

    def guess(self, scale: float) -> Guess:
        """The covariance about a saturated mean."""
        subject = np.unique(self._subject, return_inverse=True)[1]
        wide, seen = np.zeros((2, subject.max() + 1, self._p))
        wide[subject, self._visit], seen[subject, self._visit] = self.rest / scale, 1
        return Guess(wide.T @ wide, seen.T @ seen)


def other_starts(design: Design, point: Point, root: Array, coef: Array) -> Iterator[Point]:
    """Nothing, unless the maximum at ``point``, with ``coef`` in design coordinates, is suspect."""
    likelihood, structure = point.likelihood, point.likelihood.structure
    values, directions = inflation(point, root)
    # Given β, an unstructured Σ has one best value, so a second maximum needs β to move.
    if structure.size == 1 or (isinstance(structure, Unstructured) and values[0] < 1):
        return
    means = VisitMeans(design, coef)
    if not (values[0] > RIDGE or means.miss > MISS or any(map(structure.boundary, point.theta))):
        return
    starts: list[Any] = [[structure.start(means.guess(likelihood.scale))] * likelihood.n_strata]
    starts += zip(*(structure.other_starts(guess) for guess in likelihood.guesses), strict=True)
    yield from filter(None, (likelihood.at(np.array(theta)) for theta in starts))
    if isinstance(structure, Unstructured):
        shifts = STRIDE * directions[values > RIDGE][:2]
        yield from filter(None, (_following(point, structure, s) for s in [*shifts, *-shifts]))


def _following(point: Point, structure: Unstructured, shift: Array) -> Point | None:
    """Σ after β moves by ``shift``: one step of EM, which keeps it positive definite."""
    grid = full_grid(structure.schedule)
    sigma = np.concatenate([structure.matrix(theta, grid) for theta in point.theta])
    excess, subjects = np.zeros(sigma.shape), np.zeros((len(sigma), 1, 1))
    for part, _, _, W, E in point.terms():
        weighted = E @ np.append(-shift, 1)
        excess[part.stratum] += weighted.T @ weighted - np.tensordot(part.counts, W, 1)
        subjects[part.stratum] += part.counts.sum()
    moved = sigma + sigma @ excess @ sigma / subjects
    return point.likelihood.at(np.array([structure.parameters(own) for own in moved]))
