"""The highest maximum of a likelihood that can be found, or the reason that there is none."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from agcm.covariance.fitted import Covariance
from agcm.errors import ConvergenceError, UnsupportedError
from agcm.estimation import support
from agcm.estimation.likelihood import Deviance, Likelihood
from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.estimation.newton import COLLAPSED, Stalled, minimise
from agcm.estimation.restarts import other_starts
from agcm.estimation.spec import FitSpec
from agcm.linalg import Array, diagonal


def maximise(
    likelihood: Likelihood, y: Array, spec: FitSpec, start: Array | None = None
) -> LikelihoodEstimate:
    """``start`` holds the parameters of a similar fit."""

    def reachable(
        starts: Iterable[Deviance | None], near: bool = False
    ) -> list[LikelihoodEstimate]:
        found = []
        for own in filter(None, starts):
            with suppress(ConvergenceError):
                found.append(LikelihoodEstimate(y, spec, *_climb(own, spec.rough, near)))
        return found

    found = [] if start is None else reachable([likelihood.at(start)], spec.rough)
    first = (
        found[0]
        if found
        else LikelihoodEstimate(y, spec, *_climb(_own_start(likelihood), spec.rough))
    )
    starts = list(other_starts(first))
    if starts and found:
        starts.append(_own_start(likelihood))
    if not starts:
        return first
    found = [first, *reachable(starts)]
    best, structure = _highest(found), likelihood.structure
    is_rugged = best.lead is not None or structure.boundaries(best.deviance.params)
    if is_rugged and structure.correlation and structure.correlation.size:
        return _highest([*found, *reachable(_from_submodels(likelihood, y, spec))])
    return best


def _from_submodels(likelihood: Likelihood, y: Array, spec: FitSpec) -> Iterator[Deviance | None]:
    """Starts at the maxima of the models inside this one, so that it never ends below one of them.

    What a submodel lacks starts just off zero, where it could never move.
    """
    for structure, kept in likelihood.structure.submodels():
        simpler = copy.copy(likelihood)
        simpler.structure = structure
        vars(simpler).pop("moments", None)
        params = 1e-3 * likelihood.structure.start(likelihood.moments)
        with suppress(ConvergenceError, UnsupportedError):
            params[kept] = maximise(simpler, y, spec).deviance.params
            yield likelihood.at(params)


def _highest(found: list[LikelihoodEstimate]) -> LikelihoodEstimate:
    values = np.array([estimate.deviance.value for estimate in found])
    gaps = (values - values.min()) / 2
    best = found[int(np.argmax(gaps < 1e-7))]
    return replace(best, lead=float(gaps[gaps > 1e-3].min())) if gaps.max() > 1e-3 else best


def _own_start(likelihood: Likelihood) -> Deviance:
    start = likelihood.at(likelihood.structure.start(likelihood.moments))
    if start is None:
        raise _failure(likelihood, "the residuals leave no variance to start from")
    support.check_identified(start)
    return start


def _climb(start: Deviance, rough: bool, near: bool = False) -> tuple[Deviance, Array]:
    """A proper maximum, and a root of the inverse information there."""
    end, converged = _search(start, rough, near)
    if start.likelihood.structure.unstructured and COLLAPSED < end.smallest_variance < 1e-5:
        rebased = _in_own_basis(end)
        end, converged = _search(rebased, rough) if rebased else (end, converged)
    likelihood = end.likelihood
    if not converged:
        cause = "the search for the likelihood's maximum stalled"
        if end.smallest_variance < 1e-5:
            cause = "the likelihood is unbounded, or the covariance too near singular to compute"
        raise _failure(likelihood, cause)
    fullest = min(part.slots.observed.sum(axis=1).max() for part in likelihood.data)
    # A pattern checks only its own visits.
    if likelihood.structure.needs_visits and fullest < likelihood.design.panel.n_visits:
        structure = likelihood.structure
        slots, strata = structure.visits.together(), range(structure.n_strata)
        sigma = np.concatenate([Covariance(structure, end.params).within(slots, s) for s in strata])
        sd = np.sqrt(diagonal(sigma))
        if np.linalg.eigvalsh(sigma / sd[:, None] / sd[:, :, None]).min() < -1e-9:
            raise _failure(likelihood, "the matrix that fits best is not positive definite")
    return end, _root_of_inverse(end)


def _search(start: Deviance, rough: bool, near: bool = False) -> tuple[Deviance, bool]:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return minimise(start, rough, near), True
    except Stalled as stalled:
        return stalled.current, False


def _in_own_basis(deviance: Deviance) -> Deviance | None:
    likelihood = copy.copy(deviance.likelihood)
    sigmas = likelihood.structure.unstructured_matrices(deviance.params)
    try:
        basis = np.linalg.cholesky(sigmas.mean(axis=0))
    except np.linalg.LinAlgError:
        return None
    likelihood.structure = likelihood.structure.in_basis(basis)
    return likelihood.at(likelihood.structure.with_unstructured(deviance.params, sigmas))


def _root_of_inverse(deviance: Deviance) -> Array:
    """A root of w = 2H⁻¹ for the Hessian H of −2ℓ, which must show a proper maximum."""
    expansion = deviance.expansion
    factor, failed = lapack.dpotrf(expansion.hessian / 2, lower=True)
    if not failed:
        root = lapack.dtrtri(factor, lower=True)[0]
        # Observed over expected variances: huge where REML has spent a parameter on the mean.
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
    simpler = [other for other in ("random_slope", "ar1", "cs") if other != structure.name]
    advice = f"Try cov_struct={simpler[0]!r} or {simpler[-1]!r}"
    if structure.name in ("cs", "ind"):
        advice = "Use a simpler mean"
    if structure.design.variation.random or structure.cluster or structure.nugget:
        advice = "Use fewer random effects or a simpler cov_struct"
    return ConvergenceError(
        f"{'REML' if likelihood.reml else 'ML'} with {structure.label} did not converge: {cause}.",
        f"{advice}, or leave out visits that few subjects attended.",
    )
