"""Maximise a likelihood, or raise the reason that it has no maximum.

One search is a few steps of Fisher scoring, then Newton's method, halving steps as needed.

A likelihood can have several local maxima. When a curve does not fit its group's means, Σ̂ grows to
absorb the lack of fit, and each choice of the visits that are fitted badly can be a maximum. A
maximum on a boundary may also hide a higher one in the interior. The search is repeated from other
starts only if the fit shows a sign of these.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from agcm.engine.covariance.component import Moments
from agcm.engine.estimation.dense import DenseTerms
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.identification import check_identified, simpler_structure
from agcm.engine.estimation.likelihood import Deviance, Expansion, Likelihood, Slope
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.errors import ConvergenceError, UnsupportedError
from agcm.support.linalg import Array

MAX_ITERATIONS = 500
SCORING_STEPS = 2
# After a step whose Newton decrement was below this, no more Fisher scoring is needed.
NEAR = 2
TOLERANCE = 1e-10
# Below this decrement Newton's step foretells the minimum, and one within SAME of another is that.
CLOSE, SAME = 1e-2, 2e-4
ROUGH_TOLERANCE = 2e-5
# A conditional variance this far below its visit's variance is on its way to zero.
COLLAPSED = 1e-11
# β can slide along a ridge if estimating θ multiplies some variance of β̂ by more than 1 + this.
RIDGE = 9
# How far to move β along a ridge before searching again, in standard errors.
STRIDE = 10
# Lack of fit that matters is as large as the errors, so this many subjects are enough to see it.
SAMPLE = 200
# `VisitMeans.lack_of_fit` above this causes restarts. Lower maxima in public data had 1.5 or more.
LACK_OF_FIT = 0.5


def maximise(
    likelihood: Likelihood, y: Array, spec: FitSpec, start: Array | None = None
) -> LikelihoodEstimate:
    """The highest maximum that is found. ``start`` holds the parameters of a similar fit."""

    found: list[LikelihoodEstimate] = []

    def climb(initial: Deviance, near: bool = False) -> None:
        known = [estimate.deviance.value for estimate in found]
        if maximum := _local_maximum(initial, spec.rough, near, known):
            found.append(LikelihoodEstimate(y, spec, *maximum))

    def try_from(starts: Iterable[Deviance | None], near: bool = False) -> None:
        for initial in filter(None, starts):
            with suppress(ConvergenceError):
                climb(initial, near)

    def is_in_doubt() -> bool:
        best = _highest(found)
        return best.lead is not None or bool(structure.boundaries(best.deviance.params))

    structure = likelihood.structure
    if start is not None:
        try_from([likelihood.at(start)], spec.rough)
    is_warm = bool(found)
    if not is_warm:
        climb(_default_start(likelihood))
    if not spec.restarts:
        return found[0]
    starts = list(_restarts(found[0]))
    if not starts:  # there is no sign of a second maximum, and a boundary would be one
        return found[0] if spec.searched else replace(found[0], spec=replace(spec, searched=True))
    try_from([*starts, _default_start(likelihood)] if is_warm else starts)
    if structure.correlation and structure.correlation.size and is_in_doubt():
        try_from(_from_submodels(likelihood, y, spec))
    return replace(_highest(found), spec=replace(spec, searched=not is_in_doubt()))


def _from_submodels(likelihood: Likelihood, y: Array, spec: FitSpec) -> Iterator[Deviance | None]:
    """Starts at the maxima of the nested models, so that this one never ends below one of them.

    Parameters that a submodel lacks start near zero, because from exactly zero they cannot move.
    """
    for structure, kept in likelihood.structure.submodels():
        simpler = copy.copy(likelihood)
        simpler.structure = structure
        vars(simpler).pop("moments", None)
        params = 1e-3 * likelihood.structure.start(likelihood.moments)
        with suppress(ConvergenceError, UnsupportedError):
            params[kept] = maximise(simpler, y, replace(spec, searched=False)).deviance.params
            yield likelihood.at(params)


def _highest(found: list[LikelihoodEstimate]) -> LikelihoodEstimate:
    values = np.array([estimate.deviance.value for estimate in found])
    gaps = (values - values.min()) / 2
    best = found[int(np.argmax(gaps < 1e-7))]
    return replace(best, lead=float(gaps[gaps > 1e-3].min())) if gaps.max() > 1e-3 else best


def _default_start(likelihood: Likelihood) -> Deviance:
    start = likelihood.at(likelihood.structure.start(likelihood.moments))
    if start is None:
        raise _failure(likelihood, "the residuals leave no variance to start from")
    check_identified(start)
    return start


def _local_maximum(
    start: Deviance, rough: bool, near: bool, known: Sequence[float]
) -> tuple[Deviance, Array] | None:
    """The deviance at a proper maximum, and a root of the inverse information there.

    None if the search is about to reach one of the ``known`` values of the deviance again.
    """
    end, converged = _minimise(start, rough, near, known)
    if converged is None:
        return None
    structure = start.likelihood.structure
    can_rebase = structure.unstructured and not structure.shares_visits
    if can_rebase and COLLAPSED < end.smallest_variance < 1e-5:
        rebased = _in_cholesky_basis(end)
        end, converged = _minimise(rebased, rough) if rebased else (end, converged)
    likelihood = end.likelihood
    if not converged:
        cause = "the search for the likelihood's maximum stalled"
        if end.smallest_variance < 1e-5:
            cause = "the likelihood is unbounded, or the covariance too near singular to compute"
        raise _failure(likelihood, cause)
    if not _is_covariance(likelihood, end.params):
        raise _failure(likelihood, "the matrix that fits best is not positive definite")
    return end, root_of_inverse(end)


def _is_covariance(likelihood: Likelihood, params: Array) -> bool:
    """The likelihood shows only that Σ is positive definite on the rows of each pattern."""
    structure = likelihood.structure
    if not structure.needs_visits or (structure.correlation and structure.correlation.is_markov):
        return True
    fullest = min(part.slots.observed.sum(axis=1).max() for part in likelihood.data)
    if fullest == structure.panel.n_visits and not structure.panel.schedule.replicates:
        return True
    slots = structure.visits.together()
    component = structure.of_visits if structure.shares_visits else structure.subject
    for stratum in range(structure.n_strata):
        sigma = component.matrix(params[structure.span(stratum)][: component.size], slots)[0]
        sd = np.sqrt(sigma.diagonal()) + 1e-12
        if np.linalg.eigvalsh(sigma / sd / sd[:, None])[0] < -1e-9:
            return False
    return True


def _in_cholesky_basis(deviance: Deviance) -> Deviance | None:
    """The same Σ, in parameters that lose less to rounding when it is nearly singular."""
    likelihood = copy.copy(deviance.likelihood)
    sigmas = likelihood.structure.unstructured_matrices(deviance.params)
    try:
        basis = np.linalg.cholesky(sigmas.mean(axis=0))
    except np.linalg.LinAlgError:
        return None
    likelihood.structure = likelihood.structure.in_basis(basis)
    return likelihood.at(likelihood.structure.with_unstructured(deviance.params, sigmas))


def root_of_inverse(deviance: Deviance) -> Array:
    """A root of w = 2H⁻¹ for the Hessian H of −2ℓ, which must show a proper maximum."""
    expansion = deviance.expansion
    factor, failed = lapack.dpotrf(expansion.hessian / 2, lower=True)
    if not failed:
        root = lapack.dtrtri(factor, lower=True)[0]
        # The ratios of observed to expected variances are huge if the mean confounds a parameter.
        if (root @ expansion.information * root).sum() < 1e7 * len(root):
            return root
    if deviance.likelihood.structure.boundaries(deviance.params):
        values, vectors = np.linalg.eigh(expansion.hessian / 2)
        curved = values > 1e-9 * values[-1]
        if values[0] > -1e-7 * values[-1]:
            return (vectors * curved / np.sqrt(np.where(curved, values, 1))).T
    raise _failure(deviance.likelihood, "the likelihood is flat, so the data do not identify it")


def _failure(likelihood: Likelihood, cause: str) -> ConvergenceError:
    structure = likelihood.structure
    return ConvergenceError(
        f"{'REML' if likelihood.reml else 'ML'} with {structure.label} did not converge: {cause}.",
        f"{simpler_structure(structure)} Or leave out visits that few subjects attended.",
    )


def _minimise(
    current: Deviance, rough: bool, near: bool = False, known: Sequence[float] = ()
) -> tuple[Deviance, bool | None]:
    """Where the search ends, and whether it converged; None if it was bound for a ``known`` value.

    It takes one more Newton step after the decrement falls below TOLERANCE. A ``rough`` search
    stops at ROUGH_TOLERANCE, within 0.003 of a standard error of θ̂. One that starts ``near`` the
    minimum needs no scoring.
    """
    previous = NEAR / 2 if near else np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        for iteration in range(MAX_ITERATIONS):
            use_hessian = iteration >= SCORING_STEPS or previous < NEAR
            slope = current.expansion if use_hessian else current.slope
            step, is_newton = _direction(slope)
            if step is None:
                break
            decrement = -float(slope.gradient @ step)
            target = current.value - decrement / 2
            if is_newton and decrement < CLOSE and any(abs(target - v) < SAME for v in known):
                return current, None
            if rough and decrement < ROUGH_TOLERANCE:
                return current, True
            # Rounding puts a floor under the decrement when Σ is nearly singular.
            if decrement < TOLERANCE or (is_newton and previous <= decrement < 1e-7):
                return current.likelihood.at(current.params + step) or current, True
            improved = _line_search(current, step, decrement)
            if improved is None:
                break
            current, previous = improved, decrement
            if iteration > 8 and current.smallest_variance < COLLAPSED:
                break
    return current, False


def _direction(slope: Slope | Expansion) -> tuple[Array | None, bool]:
    """The step from the first positive definite matrix, if any, and whether that is the Hessian."""
    hessian = slope.hessian if isinstance(slope, Expansion) else None
    if np.isfinite(slope.curvature if hessian is None else hessian).all():
        for matrix in _matrices(slope, hessian):
            _, step, failed = lapack.dposv(matrix, -slope.gradient)
            if not failed and np.isfinite(step).all():
                return step, matrix is hessian
    return None, False


def positive_hessian(expansion: Expansion) -> Array:
    """The Hessian, or the nearest of its stand-ins that is positive definite."""
    if np.isfinite(expansion.hessian).all():
        for matrix in _matrices(expansion, expansion.hessian):
            if not lapack.dpotrf(matrix)[1]:
                return matrix
    raise ConvergenceError("the likelihood is flat, so the data do not identify it")


def _matrices(slope: Slope | Expansion, hessian: Array | None) -> Iterator[Array]:
    """Matrices to try in turn, from the Hessian to the safe but slow expected information."""
    if hessian is not None:
        yield hessian
    scoring = slope.information
    if slope.curvature.any():
        # The information alone vanishes as a variance nears zero, and steps would run away.
        values, vectors = np.linalg.eigh(slope.curvature)
        scoring = scoring + (vectors * np.maximum(values, 0)) @ vectors.T
    if hessian is not None:
        for weight in (0.05, 0.2, 0.5):
            yield (1 - weight) * hessian + weight * scoring
    yield scoring
    yield scoring + 1e-8 * np.diag(scoring.diagonal()) + 1e-300 * np.eye(len(scoring))


def _line_search(current: Deviance, step: Array, decrement: float) -> Deviance | None:
    rounding = 1e-12 * (abs(current.value) + current.likelihood.nobs)
    if decrement < 1e-6:
        rounding += 1e-6
    for length in 0.5 ** np.arange(40):
        trial = current.likelihood.at(current.params + length * step)
        if trial is not None and trial.value <= current.value - 0.1 * length * decrement + rounding:
            return trial
    return None


class VisitMeans:
    """The residuals of a sample of subjects, split into means by group and visit, and the rest."""

    def __init__(self, estimate: LikelihoodEstimate) -> None:
        model, panel = estimate.model, estimate.model.panel
        coef = estimate.to_design @ estimate.coef
        rows = np.arange(panel.nobs)
        if panel.n_subjects > SAMPLE:
            chosen = np.linspace(0, panel.n_subjects - 1, SAMPLE).astype(int)
            rows = np.concatenate([rows[panel.starts[i] : panel.starts[i + 1]] for i in chosen])
        self._subject = np.searchsorted(panel.starts, rows, side="right") - 1
        self._visit, self._p = panel.visit[rows], panel.n_visits
        residuals = estimate.y[rows] - model.rows.take(rows) @ coef
        visit = panel.closest_visit[rows]
        cell = model.groups.codes[self._subject].astype(int) * len(panel.schedule.times) + visit
        counts = np.bincount(cell)
        self.means = (np.bincount(cell, residuals) / np.maximum(counts, 1))[cell]
        self.rest, self._counts = residuals - self.means, counts[cell]

    @property
    def lack_of_fit(self) -> float:
        """The means' squared changes between visits over the rest's, less what chance gives."""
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


def _restarts(estimate: LikelihoodEstimate) -> Iterator[Deviance]:
    """Further starts, if there is a sign that this maximum may not be the highest."""
    deviance = estimate.deviance
    likelihood, structure = deviance.likelihood, deviance.likelihood.structure
    changes = estimate.root @ deviance.expansion.u
    # Given β, an unstructured Σ has one best value, so a second maximum needs β to move.
    plain = structure.is_plain_unstructured
    least = RIDGE if estimate.spec.searched else 1
    if structure.size == structure.n_strata or (plain and (changes**2).sum() < least):
        return
    # What estimating θ adds to β's variance, in units of Φ, and in which directions; most first.
    _, lengths, directions = np.linalg.svd(changes, full_matrices=False)
    values = lengths**2
    if plain and values[0] < 1:
        return
    suspect = values[0] > RIDGE or bool(structure.boundaries(deviance.params))
    if estimate.spec.searched and not suspect:
        return
    means = VisitMeans(estimate)
    # If β cannot move, one variance and one correlation can absorb lack of fit in only one way.
    has_choice = structure.size > 2 or values[0] > 1e-12
    # Serial correlation can take the place of random effects or a nugget, and the other way round.
    compete = structure.nugget or (structure.random and not structure.is_conditionally_independent)
    if not (suspect or compete or (has_choice and means.lack_of_fit > LACK_OF_FIT)):
        return
    starts = structure.restarts(likelihood.moments)
    if not (structure.random or structure.is_low_rank or structure.is_serial):
        about_means = means.moments(likelihood.moments[0], likelihood.scale)
        starts.insert(0, structure.start([about_means] * structure.n_strata))
    if plain:
        shifts = STRIDE * directions[values > RIDGE][:2]
        starts += [_after_shift(deviance, shift) for shift in [*shifts, *-shifts]]
    yield from filter(None, map(likelihood.at, starts))


def _after_shift(deviance: Deviance, shift: Array) -> Array:
    """θ of an unstructured Σ after β moves by ``shift``. An EM step keeps Σ positive definite."""
    structure = deviance.likelihood.structure
    sigma = structure.unstructured_matrices(deviance.params)
    excess, subjects = np.zeros(sigma.shape), np.zeros((len(sigma), 1, 1))
    for part, _, terms in deviance.terms():
        assert isinstance(terms, DenseTerms)
        weighted, W = terms.F @ np.append(-shift, [1]), terms.W
        products = part.pattern_sums(weighted[:, None] * weighted[..., None])
        by_pattern = products - part.counts[:, None, None] * W
        excess[part.stratum] += part.slots.by_visit(by_pattern, sigma.shape[-1])
        subjects[part.stratum] += part.counts.sum()
    return structure.with_unstructured(deviance.params, sigma + sigma @ excess @ sigma / subjects)
