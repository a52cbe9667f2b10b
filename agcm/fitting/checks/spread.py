"""Whether the groups clearly differ in spread. A fit may carry batch axes."""

from typing import NamedTuple

import numpy as np
from scipy import special

from agcm.design.mean.design import Design
from agcm.engine.estimation.whitening import fitted_sds, normalize_each
from agcm.fitting.checks.misses import Misses
from agcm.fitting.fit import Fit
from agcm.support.linalg import Array, sums_by
from agcm.support.wording import show

ALPHA = 0.01
# At this ratio of standard deviations, the noisier of two equal groups' 95% intervals cover 91%.
LEAST_SD_RATIO = 1.4


class Spread(NamedTuple):
    """The groups that vary most and least, and the ratio of their standard deviations.

    The ratio is zero unless the difference is clear.
    """

    noisiest: Array
    quietest: Array
    ratio: Array

    def in_words(self, design: Design) -> str:
        """For one fit."""
        groups, variation = design.groups, design.variation
        noisiest, quietest = (show(groups.keys[int(g)]) for g in (self.noisiest, self.quietest))
        modelled = [name for name in ("variance", "weights") if name in variation.given]
        allowance = f" after allowing for {variation.label(modelled[0])}" if modelled else ""
        return (
            f"subjects of {groups.label} {noisiest} vary about {self.ratio:.1f} times as much as "
            f"those of {quietest}{allowance}"
        )


def unequal_spread(fit: Fit, misses: Misses | None = None) -> Spread:
    """The clearest difference that the fit's covariance does not allow for."""
    groups, found = fit.design.groups, np.zeros((3, *fit.coef.shape[:-1]))
    if fit.estimate.structure.separates_groups or (groups.sizes > 2).sum() < 2:
        return Spread(*found)
    spreads = _subject_spreads(fit, (misses or Misses(fit)).deviations())
    group, clusters = groups.codes, fit.design.clusters
    if clusters:  # a cluster's subjects in one group count as one
        cells, cell = np.unique(
            clusters.codes.astype(int) * len(groups) + group, return_inverse=True
        )
        spreads = [np.bincount(cell, spread) / np.bincount(cell) for spread in spreads]
        group = cells % len(groups)
    for spread in spreads:
        if result := _levene(spread, group, len(groups), ALPHA / len(spreads)):
            found = np.where(result.ratio > found[-1], result, found)
    return Spread(*found)


def _subject_spreads(fit: Fit, deviations: Array) -> list[Array]:
    """Four measures of how far each subject lies from its group's means.

    They are the root mean squares of its standardized and of its decorrelated deviations, and the
    sizes of their level and of their trend. The trend is NaN for a subject that was seen once.
    """
    panel = fit.design.panel

    def inner(a: Array, b: Array) -> Array:
        return np.add.reduceat(a * b, panel.starts[:-1], axis=-1)

    time = panel.time
    columns = [deviations, np.ones(panel.nobs), time - time.mean()]
    z, level, trend = normalize_each(fit.estimate, columns)
    of_level = inner(level, level)
    trend -= level * np.repeat(inner(trend, level) / of_level, panel.lengths, axis=-1)
    length = np.where(panel.attended > 1, np.sqrt(inner(trend, trend)), np.nan)
    standardized = deviations / fitted_sds(fit.estimate)
    return [
        np.sqrt(inner(standardized, standardized) / panel.lengths),
        np.sqrt(inner(z, z) / panel.lengths),
        np.abs(inner(z, level)) / np.sqrt(of_level),
        np.abs(inner(z, trend)) / length,
    ]


def _levene(spread: Array, group: Array, n_groups: int, alpha: float) -> Spread | None:
    """An ANOVA of the subjects' spreads, as in Levene's test. None if the groups are too small."""
    usable = np.isfinite(spread).reshape(-1, len(group)).all(axis=0)
    is_kept = np.bincount(group[usable], minlength=n_groups) > 2
    usable &= is_kept[group]
    kept, group = np.flatnonzero(is_kept), (is_kept.cumsum() - 1)[group[usable]]
    if len(kept) < 2:
        return None
    spread, n = spread[..., usable], np.bincount(group)
    means, squares = (sums_by(group, values, len(kept)) / n for values in (spread, spread**2))
    df = len(kept) - 1, len(group) - len(kept)
    within = ((spread - means[..., group]) ** 2).sum(axis=-1) / df[1]
    # Deviations from a group's mean are dependent, so each group has the weight n - 1.
    between = (means - spread.mean(axis=-1, keepdims=True)) ** 2 @ (n - 1) / df[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt(squares.max(axis=-1) / squares.min(axis=-1))
        is_rejected = (within > 0) & (special.fdtrc(*df, between / within) < alpha)
    ratio = np.where(is_rejected & (ratio >= LEAST_SD_RATIO), ratio, 0)
    return Spread(kept[squares.argmax(axis=-1)], kept[squares.argmin(axis=-1)], ratio)
