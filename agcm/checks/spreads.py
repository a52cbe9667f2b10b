"""Whether groups that share a covariance clearly differ in their spread.

Each subject's deviations give four sizes: of all of them, and once whitened, of all, of their level
and of their trend. An analysis of variance compares each across the groups, as in Levene's test.
Unlike Box's M, that takes any pattern of visits and is not set off by one outlier.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from agcm.checks.misses import Misses
from agcm.estimation.whitening import marginal_sds, normalize
from agcm.fitting.fit import Fit
from agcm.linalg import Array

LEVEL = 0.01
# At this ratio of standard deviations, the noisier of two equal groups' 95% intervals cover 91%.
RATIO = 1.4


class Spread(NamedTuple):
    """The groups that vary most and least, and the ratio of their standard deviations."""

    noisiest: int
    quietest: int
    ratio: float


def unequal_spread(fit: Fit, misses: Misses) -> Spread | None:
    groups = fit.design.groups
    pooled = not fit.covariance.structure.separates_groups and fit.distribution.trusts_covariance
    if not pooled or (groups.sizes > 2).sum() < 2:
        return None
    sizes = _sizes(fit, misses.deviations())
    group, clusters = groups.codes, fit.design.clusters
    if clusters:  # a cluster's subjects in one group count as one
        cells, cell = np.unique(
            clusters.codes.astype(int) * len(groups) + group, return_inverse=True
        )
        sizes = [np.bincount(cell, own) / np.bincount(cell) for own in sizes]
        group = cells % len(groups)
    found = [_compare(own, group, len(groups), LEVEL / len(sizes)) for own in sizes]
    return max(filter(None, found), key=lambda spread: spread.ratio, default=None)


def _sizes(fit: Fit, deviations: Array) -> list[Array]:
    """For each subject; the trend is NaN for one that was seen once."""
    panel = fit.design.panel

    def inner(a: Array, b: Array) -> Array:
        return np.add.reduceat(a * b, panel.starts[:-1])

    columns = np.column_stack([deviations, np.ones(panel.nobs), panel.time - panel.time.mean()])
    z, level, trend = normalize(fit.design, fit.covariance, columns).T
    trend = trend - level * (inner(trend, level) / inner(level, level))[panel.subject]
    length = np.where(panel.lengths > 1, np.sqrt(inner(trend, trend)), np.nan)
    plain = deviations / marginal_sds(fit.design, fit.covariance)
    return [
        np.sqrt(inner(plain, plain) / panel.lengths),
        np.sqrt(inner(z, z) / panel.lengths),
        np.abs(inner(z, level)) / np.sqrt(inner(level, level)),
        np.abs(inner(z, trend)) / length,
    ]


def _compare(size: Array, group: Array, n_groups: int, alpha: float) -> Spread | None:
    usable = np.isfinite(size)
    usable &= np.bincount(group[usable], minlength=n_groups)[group] > 2
    kept, group = np.unique(group[usable], return_inverse=True)
    if len(kept) < 2:
        return None
    size, n = size[usable], np.bincount(group)
    means, sd = np.bincount(group, size) / n, np.sqrt(np.bincount(group, size**2) / n)
    df = len(kept) - 1, len(size) - len(kept)
    within = ((size - means[group]) ** 2).sum() / df[1]
    if not within > 0 or sd.max() < RATIO * sd.min():
        return None
    # Deviations from their own mean are dependent, so that a group's count as one fewer.
    if special.fdtrc(*df, (n - 1) @ (means - size.mean()) ** 2 / df[0] / within) >= alpha:
        return None
    ratio = sd.max() / sd.min() if sd.min() else np.inf
    return Spread(kept[sd.argmax()], kept[sd.argmin()], ratio)
