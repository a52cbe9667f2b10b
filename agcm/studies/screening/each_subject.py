"""The model's curve fitted to each subject alone, by least squares with independent errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from agcm.design.curves.basis import Profile
from agcm.design.curves.families import Family
from agcm.design.curves.starts import BEYOND, best_guesses, binned
from agcm.design.mean.design import Design
from agcm.engine.estimation.separate import Solutions, solve_each
from agcm.errors import AGCMError, DataError, ModelError, outcome, warn
from agcm.fitting.nonlinear.curve_mean import first_undetermined
from agcm.support.linalg import Array
from agcm.support.parallel import run_tasks
from agcm.support.wording import listing

SUBJECTS_PER_TASK = 192
# Guesses are compared at so many spans of time.
POINTS = 12
# A subject does not grow if noise alone would show as much growth this often; or if it changes by
# less than this share of what the largest tenth of subjects do, and does not clearly double.
CHANCE, LEAST_CHANGE = 0.05, 0.05


class SubjectFit(NamedTuple):
    """The ``parameters`` are in the design coordinates of its ``profile``.

    It ``is_vague`` if the data cannot determine one of them.
    """

    profile: Profile
    parameters: Array
    cov: Array
    df: int
    is_vague: bool = False

    def rows(self, times: Array) -> Array:
        """The curve, and then its gradient."""
        return np.column_stack(_evaluate(self.profile, times, self.parameters))


Fits = list[SubjectFit | AGCMError]


@dataclass(frozen=True, eq=False)
class Series:
    """Some subjects' rows, one subject after another. ``roots`` are those of their weights."""

    time: Array
    y: Array
    roots: Array
    lengths: Array


def _evaluate(profile: Profile, time: Array, parameters: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        return profile.evaluate(time, parameters)


def fit_each(design: Design, y: Array, n_jobs: Any) -> Fits:
    _check_design(design)
    panel, time, tasks, chunks = design.panel, design.panel.time, [], []
    roots = np.ones(panel.nobs) if design.root_weights is None else design.root_weights
    for profile in dict.fromkeys(design.group_profiles):
        has_it = np.array([each is profile for each in design.group_profiles])[design.groups.codes]
        for chunk in np.array_split(np.flatnonzero(has_it), 1 + has_it.sum() // SUBJECTS_PER_TASK):
            rows = np.concatenate([np.arange(*panel.starts[i : i + 2]) for i in chunk])
            tasks.append((profile, Series(time[rows], y[rows], roots[rows], panel.lengths[chunk])))
            chunks.append(chunk)
    found = run_tasks(_fit_some, tasks, list(map(len, chunks)), n_jobs, "Fitting", "subjects")
    every = [fit for of_chunk in found for fit in of_chunk]
    fits = [every[i] for i in np.argsort(np.concatenate(chunks))]
    if not design.is_linear:
        fits = _with_vague_marked(design, y, _without_idle(design, y, fits))
    return fits


def _check_design(design: Design) -> None:
    coding = design.coding
    obstacles = {
        "comes from matrices": coding is None,
        "has time in its formula": coding and coding.is_whole_mean,
        "has a covariate that varies in time": design.varying.size,
        "has a model of the variance": design.variation.variance,
        "has a smooth or saturated curve": design.roughness or not design.is_smooth,
        "has a spline that subjects share": any(
            getattr(p, "shared", ()) for p in design.group_profiles
        ),
    }
    for obstacle in (text for text, applies in obstacles.items() if applies):
        raise ModelError(
            f"fit_each fits only a subject's own curve in time. This model {obstacle}.",
            "Build one without that, whose curve is a polynomial or a nonlinear family.",
        )


def _fit_some(profile: Profile, series: Series) -> Fits:
    firsts = series.lengths.cumsum() - series.lengths
    each = zip(np.split(series.time, firsts[1:]), np.split(series.y, firsts[1:]), strict=True)
    fits: list[Any] = [outcome(_starts, profile, time, y) for time, y in each]
    # A subject may have two starts, and so two attempts.
    usable = [(i, found) for i, found in enumerate(fits) if not isinstance(found, AGCMError)]
    if not usable:
        return fits
    owner = np.concatenate([np.full(len(found), i) for i, found in usable])
    middle, reach = profile.ranges(series.time, series.y)

    def residuals(rows: Array, parameters: Array) -> tuple[Array, Array]:
        (f, J), roots = _evaluate(profile, series.time[rows], parameters), series.roots[rows]
        return (series.y[rows] - f) * roots, J * roots[:, None]

    solved = solve_each(
        residuals, firsts[owner], series.lengths[owner], np.vstack([found for _, found in usable]),
        lambda parameters: np.asarray((np.abs(parameters - middle) < BEYOND * reach).all(axis=1)),
    )  # fmt: skip
    is_finite = np.isfinite(solved.products.sum(axis=(1, 2)))
    with np.errstate(over="ignore"):  # a curve can be flat in some parameter
        inverses = Solutions(solved.parameters, np.nan_to_num(solved.products)).inverses()
    for attempt in np.argsort(-np.where(is_finite, solved.squares, np.inf), kind="stable"):
        df = int(series.lengths[owner[attempt]]) - profile.size
        cov = inverses[attempt] * solved.squares[attempt] / df
        fit = SubjectFit(profile, solved.parameters[attempt], cov, df)
        fits[owner[attempt]] = fit if is_finite[attempt] else DataError("No curve fits its values.")
    return fits


def _starts(profile: Profile, time: Array, y: Array) -> Array:
    if len(y) <= profile.size or np.count_nonzero(np.diff(time)) + 1 < profile.size:
        raise DataError(f"It has too few values for a curve of {profile.size} parameters.")
    if not isinstance(profile, Family):
        return np.linalg.lstsq(profile.values(time), y, None)[0][None]
    if not np.ptp(y):
        raise _no_growth()
    return best_guesses(profile, time, y, points=POINTS)


def _no_growth() -> DataError:
    return DataError("It does not grow.")


def _with_values(
    design: Design, y: Array, fits: Fits
) -> Iterator[tuple[SubjectFit | AGCMError, Array, Array]]:
    """Each subject's fit, times and responses."""
    cuts = design.panel.starts[1:-1]
    return zip(fits, np.split(design.panel.time, cuts), np.split(y, cuts), strict=True)


def _without_idle(design: Design, y: Array, fits: Fits) -> Fits:
    """The subjects who do not grow become failures. That is judged from their values' means."""
    undo = design.transform.inverse if design.transform else np.asarray
    changes, (has_doubled, is_noise) = np.zeros(len(fits)), np.zeros((2, len(fits)), bool)
    for i, (fit, time, own) in enumerate(_with_values(design, y, fits)):
        if isinstance(fit, SubjectFit):
            misses, k = own - _evaluate(fit.profile, time, fit.parameters)[0], len(own) - fit.df
            variance, means = misses @ misses / fit.df + 1e-300, binned(time, own, POINTS)[1]
            f = max(own.var() * len(own) / variance - fit.df, 0) / max(k - 1, 1)
            is_chance = special.fdtrc(max(k - 1, 1), fit.df, f) > CHANCE / len(fits)
            # A few values can show growth that they cannot prove.
            is_noise[i] = is_chance and own.var(ddof=1) < 4 * variance
            noise = np.sqrt(min(variance, np.diff(own).var() / 2))
            least, low, high = undo(np.array([means.min() - 3 * noise, means.min(), means.max()]))
            changes[i], has_doubled[i] = high - low, least > 0 and high > 2 * low
    is_slight = changes < LEAST_CHANGE * np.quantile(changes, 0.9, method="higher")
    each = zip(fits, is_noise | (is_slight & ~has_doubled), strict=True)
    return [_no_growth() if idle and isinstance(fit, SubjectFit) else fit for fit, idle in each]


def _with_vague_marked(design: Design, y: Array, fits: Fits) -> Fits:
    """It also warns of them."""
    panel, vague, marked = design.panel, dict[str, list[int]](), fits.copy()
    for i, (fit, time, own) in enumerate(_with_values(design, y, fits)):
        if isinstance(fit, SubjectFit):
            family, se = cast(Family, fit.profile), np.sqrt(np.abs(fit.cov.diagonal()))
            if undetermined := first_undetermined(family, fit.parameters, se, time, own):
                vague.setdefault(family.terms[undetermined[0]], []).append(i)
                marked[i] = fit._replace(is_vague=True)
    for name, subjects in vague.items():
        warn(
            f"The data cannot determine the {name} of {listing(panel.subjects[subjects], 8)}. "
            "Their other parameters are in doubt too.",
            "Look at those subjects with plot().",
        )
    return marked
