"""The highest maximum of a mixture, from many starts; its degrees; and the bootstrap test."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agcm.data.groups import Groups
from agcm.engine.estimation.estimate import penalised
from agcm.engine.estimation.whitening import draw_responses
from agcm.errors import AGCMError, ConvergenceError, outcome
from agcm.studies.classes.class_model import ClassModel
from agcm.studies.classes.class_starts import Starts
from agcm.studies.classes.climbing import EXACT, SPIKE, climb
from agcm.studies.classes.mixture import Layout, Mixture, Parameters, Sample
from agcm.support.linalg import Array
from agcm.support.parallel import run_tasks

# Starts come in rounds, until so many have reached the best maximum.
ROUND, MOST_STARTS, AGREEING = 20, 200, 3
STARTS_PER_TASK = 5
# Maxima whose ℓ is this close are the same.
SAME = 2e-3


class Best(NamedTuple):
    """``agreeing`` of the ``starts`` reached this maximum."""

    mixture: Mixture
    agreeing: int
    starts: int


class ClassSearch:
    """A fit with more classes starts from that with one fewer, so each is kept.

    A start's random numbers depend only on ``seed``, the number of classes and its position.
    ``starts`` is their number, or None for rounds. A search that ``is_quiet`` runs in this process.
    """

    def __init__(
        self, model: ClassModel, starts: int | None, seed: int, n_jobs: Any, is_quiet: bool = False
    ) -> None:
        self.model, self._number, self._seed = model, starts, seed
        self._n_jobs, self._is_quiet = n_jobs, is_quiet
        self._found: dict[tuple[int, ...], Best | AGCMError] = {}

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.model.sample, self.model.one_class.covariance.params)

    def best(self, classes: int) -> Best:
        best = self._kept(self.model.layout(classes))
        if not isinstance(best, AGCMError) and self.model.selects:
            lowered = self._with_lower_degrees(best.mixture)
            best = self._kept(lowered.layout, lowered.psi)
        if isinstance(best, AGCMError):
            raise best
        return best

    def _kept(self, layout: Layout, *starts: Array) -> Best | AGCMError:
        if layout.sizes not in self._found:
            self._found[layout.sizes] = outcome(self._search, layout, list(starts))
        return self._found[layout.sizes]

    def _search(self, layout: Layout, given: list[Array]) -> Best:
        sample, K = self.model.sample, len(layout.sizes)
        if K == 1:
            return Best(self._polished(layout, self._one_class(layout)), 1, 1)
        fewer = self._kept(self.model.layout_of((sample.n_own,) * (K - 1)))
        if isinstance(fewer, AGCMError):
            raise fewer
        rng, ends = np.random.default_rng([self._seed, K]), list[tuple[float, Array] | str]()
        # A class that adds nothing to the likelihood of one fewer is a copy of another.
        least = fewer.mixture.value + SAME if min(layout.sizes) == sample.n_own else -np.inf
        while True:
            starts = self._starts.draw(layout, fewer.mixture, self._number or ROUND, rng)
            ends += self._climbed(layout, [*given, *starts])
            maxima = [end for end in ends if not isinstance(end, str) and end[0] > least]
            value, psi = max(maxima, key=lambda end: end[0], default=(np.inf, np.zeros(0)))
            agreeing, given = sum(end[0] > value - SAME for end in maxima), []
            is_hopeless = not maxima and len(ends) >= 3 * ROUND
            if self._number or agreeing >= AGREEING or is_hopeless or len(ends) >= MOST_STARTS:
                break
        if not maxima:
            raise _no_fit(K, ends)
        return Best(self._polished(layout, psi), agreeing, len(ends))

    def _one_class(self, layout: Layout) -> Array:
        sample, theta = self.model.sample, self.model.one_class.covariance.params
        zeros = np.zeros((1, sample.width)), np.zeros((1, sample.covariates.shape[1]))
        return layout.packed(Parameters(*zeros, theta[None], np.ones((1, 1))))

    def _climbed(self, layout: Layout, starts: list[Array]) -> list[tuple[float, Array] | str]:
        if self._is_quiet:
            return _climb_each(self.model.sample, layout, starts)
        chunks = [starts[i : i + STARTS_PER_TASK] for i in range(0, len(starts), STARTS_PER_TASK)]
        tasks = [(self.model.sample, layout, chunk) for chunk in chunks]
        title, sizes = f"{len(layout.sizes)} classes", list(map(len, chunks))
        found = run_tasks(_climb_each, tasks, sizes, self._n_jobs, title, "starts")
        return [end for of_chunk in found for end in of_chunk]

    def _polished(self, layout: Layout, psi: Array) -> Mixture:
        """Where rounding stops the last digits from being found, the rough maximum will do."""
        rough = climb(self.model.sample, layout, psi)
        if isinstance(rough, str):
            raise _no_fit(len(layout.sizes), [rough])
        exact = climb(rough.sample, layout, rough.psi, EXACT)
        return rough if isinstance(exact, str) else exact

    def _with_lower_degrees(self, best: Mixture) -> Mixture:
        """Lower one class's degree at a time, while that improves BIC."""

        def bic(mixture: Mixture) -> float:
            n = mixture.sample.n_subjects
            return penalised("bic", mixture.value, n, float(mixture.layout.n_parameters))

        least = min(self.model.degrees or ()) + 1
        while True:
            sizes, candidates = np.array(best.layout.sizes), [best]
            lower = [(k, size) for k, own in enumerate(sizes) for size in range(least, own)]
            for k, size in lower:
                changed = np.where(np.arange(len(sizes)) == k, size, sizes)
                layout = self.model.layout_of(tuple(changed.tolist()))
                end = climb(best.sample, layout, layout.packed(best.parameters))
                candidates += [] if isinstance(end, str) else [end]
            if (chosen := min(candidates, key=bic)) is best:
                return best
            best = chosen

    def pvalue(self, classes: int, reps: int) -> float:
        """Of the likelihood ratio against one class fewer, from samples drawn from that fit."""
        smaller, larger = (self.best(K).mixture for K in (classes - 1, classes))
        seeds = np.random.default_rng([self._seed, classes, 1]).integers(2**63, size=reps).tolist()
        tasks = [(self.model, smaller, self._number or ROUND, seed) for seed in seeds]
        title = f"Testing {classes} classes"
        gains = run_tasks(_gain, tasks, [1] * reps, self._n_jobs, title, "samples")
        return (1 + sum(gain >= larger.value - smaller.value for gain in gains)) / (1 + reps)


def _climb_each(
    sample: Sample, layout: Layout, starts: list[Array]
) -> list[tuple[float, Array] | str]:
    ends = (climb(sample, layout, psi) for psi in starts)
    return [end if isinstance(end, str) else (end.value, end.psi) for end in ends]


def _no_fit(classes: int, ends: list[Any]) -> ConvergenceError:
    reasons = (end if isinstance(end, str) else "two classes became one" for end in ends)
    reason = Counter(reasons).most_common(1)[0][0]
    shared = ", or give them one covariance" if reason == SPIKE else ""
    return ConvergenceError(
        f"The data do not support {classes} classes: no start reached a maximum, most often "
        f"because {reason}.",
        f"Use fewer classes{shared}.",
    )


def drawn_response(model: ClassModel, mixture: Mixture, rng: np.random.Generator) -> Array:
    """Each subject gets a new class, and new values in it."""
    design, (n, K) = model.design, mixture.prior.shape
    classes = (rng.random((n, 1)) > mixture.prior.cumsum(axis=1)[:, :-1]).sum(axis=1)
    means = design.rows.mean(model.design_coef(mixture.parameters.curves))
    strata, rows = Groups("", np.arange(K), [], classes), np.arange(design.panel.nobs)
    covariance = model.covariance(mixture, design, strata, np.arange(K))[0]
    return draw_responses(covariance, means[classes[design.panel.subject], rows], rng)


def _gain(model: ClassModel, smaller: Mixture, starts: int, seed: int) -> float:
    """What one more class adds to ℓ in one drawn sample; nothing, if it supports no more."""
    y, K = drawn_response(model, smaller, np.random.default_rng(seed)), len(smaller.layout.sizes)
    search = ClassSearch(replace(model, y=y), starts, seed, None, is_quiet=True)
    gain = outcome(lambda: search.best(K + 1).mixture.value - search.best(K).mixture.value)
    return 0.0 if isinstance(gain, AGCMError) else gain
