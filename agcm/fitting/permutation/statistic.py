"""Permutation tests of equal and of parallel curves.

With each subject's score u and information M from ``blind_fit``, the statistic is

    T = Σ_g (Σ_(i in g) u_i)′ (Σ_(i in g) M_i)⁺ (Σ_(i in g) u_i)

A relabelling changes only the sums, so thousands cost one matrix product. After a search for
degrees there is a T for each candidate, and the statistic is the smallest of their p-values.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from agcm.data.columns import Labels
from agcm.design.curves.basis import Profile
from agcm.design.mean.design import Design
from agcm.errors import ModelError, warn
from agcm.fitting.checks.spread import unequal_spread
from agcm.fitting.fit import Fit
from agcm.fitting.permutation.blind_fit import BlindFit
from agcm.fitting.permutation.relabelling import Relabelling
from agcm.fitting.unpenalised import unpenalised
from agcm.questions.inference.anova import index_name
from agcm.questions.inference.multiplicity import holm
from agcm.support import limits
from agcm.support.arguments import check_count, check_flag
from agcm.support.linalg import Array, add_by, sweep
from agcm.support.wording import listing, text_of

PERMUTATION_COLUMNS = ["statistic", "pvalue", "relabellings"]
# Statistics that differ by less than this, relatively, are equal but for rounding.
TIE = 1e-9
# From this ratio of group sizes on, unequal spreads change the share of rejections markedly.
UNEQUAL_SIZES = 1.5
# Warn beyond these shares: of the labels that covariates explain, and of subjects never relabelled.
MOST_CONFOUNDED, MOST_FIXED = 0.25, 0.1
# A row of PERMUTATION_COLUMNS, and the smallest p-value that any labels could have given;
# 0 if the relabellings were random.
Outcome = tuple[float, float, int, float]


def check_request(design: Design, reps: int, pairs: bool) -> None:
    n_groups = len(design.groups)
    if n_groups < 2:
        raise ModelError(
            "A permutation test relabels the groups, and this model has no groups to compare.",
            "Put a column that is constant within each subject in the formula, as in 'y ~ arm'.",
        )
    comparisons = 1 + (n_groups * (n_groups - 1) // 2 if check_flag("pairs", pairs) else 0)
    check_count("reps", reps, most=limits.REPLICATES // comparisons)
    if design.panel.attended.max() == 1 < len(design.panel.schedule.distinct):
        warn(
            "There is no permutation test of parallel curves, because that rests on changes within "
            "subjects, and each was measured at one time only.",
            "Use anova().",
        )


def warn_of_unequal_spread(fit: Fit) -> None:
    """The test is of no difference at all. In groups of one size, spread hardly counts."""
    sizes = fit.design.groups.sizes
    if sizes.max() < UNEQUAL_SIZES * sizes.min():
        return
    if (is_allowed_for := fit.covariance.structure.separates_groups) or unequal_spread(fit).ratio:
        of_other_fit = "" if is_allowed_for else " of fit(cov_by_group=True)"
        warn(
            "The groups differ in size and in spread. A permutation test can then reject although "
            "their mean curves are equal.",
            f"Compare it with anova(){of_other_fit}, or transform the response.",
        )


class PermutationTest:
    """``searched`` has the profiles that a search tried, if there was one.

    It keeps each subject's [M | u], for each hypothesis and each of those profiles.
    """

    def __init__(self, design: Design, y: Array, searched: Sequence[Profile] = ()) -> None:
        self.design, self._has_search = design, bool(searched)
        design, searched = unpenalised(design, y).with_pooled_tangents(y, searched)
        _check_clusters(design)
        blind = BlindFit(design, y)
        self._confounded = blind.confounded_share
        candidates = [[profile] for profile in searched] or [list(design.group_profiles)]
        self._scores: dict[str, list[Array]] = {}
        for profiles in candidates:
            for hypothesis, scores in blind.scores(profiles).items():
                self._scores.setdefault(hypothesis, []).append(scores)

    @classmethod
    def of(cls, fit: Fit) -> PermutationTest:
        """After a search, from the largest candidate, which the labels did not choose."""
        if fit.search:
            return cls(fit.search.design, fit.y, fit.search.profiles)
        return cls(fit.design, fit.y)

    def table(self, reps: int, seed: int, pairs: bool) -> pd.DataFrame:
        groups = self.design.groups
        overall = self._compare(np.arange(len(groups)), reps, seed)
        _check_resolution(max(outcome[-1] for outcome in overall.values()))
        self._warn_of_lost_power()
        rows = {hypothesis: outcome[:-1] for hypothesis, outcome in overall.items()}
        by_pair = {
            f"{text_of(groups.keys[b])} - {text_of(groups.keys[a])}": self._compare(
                np.array([a, b]), reps, seed
            )
            for a, b in (combinations(range(len(groups)), 2) if pairs else ())
        }
        if by_pair:
            finest = min(outcome[-1] for found in by_pair.values() for outcome in found.values())
            _warn_of_resolution(min(finest * len(by_pair), 1), "adjusted p-value of a pair")
        for hypothesis in overall if pairs else ():
            adjusted = holm(np.array([found[hypothesis][1] for found in by_pair.values()]))
            for (pair, found), pvalue in zip(by_pair.items(), adjusted, strict=True):
                statistic, _, relabellings, _ = found[hypothesis]
                rows[f"{hypothesis}: {pair}"] = (statistic, pvalue, relabellings)
        index = pd.Index(list(rows), name=index_name(self.design, None))
        return pd.DataFrame(list(rows.values()), index, PERMUTATION_COLUMNS)

    def _warn_of_lost_power(self) -> None:
        design = self.design
        if self._confounded > MOST_CONFOUNDED:
            warn(
                "The covariates or the times of measurement tell the groups largely apart, as they "
                "would not after a random allocation. The permutation test can then miss even a "
                "large difference.",
                "Use anova().",
            )
        if (fixed := _fixed_subjects(design)).mean() > MOST_FIXED:
            warn(
                f"{fixed.sum():,} of {len(fixed):,} subjects take no part in the permutation test, "
                "which relabels within clusters, because their cluster has only one group.",
                "anova() uses them all.",
                topic="subjects that are not relabelled",
            )

    def _compare(self, groups: Array, reps: int, seed: int) -> dict[str, Outcome]:
        """Each hypothesis about some of the groups, whose subjects alone are relabelled."""
        codes, levels = self.design.groups.codes, self.design.cluster_levels
        subjects = np.flatnonzero(np.isin(codes, groups))
        clusters = [level.codes[subjects] for level in levels]
        factors = [factor[subjects] for factor in _subjects_factors(self.design)]
        relabelling = Relabelling(codes[subjects], clusters, factors)
        scores = [
            _by_unit(candidate[subjects], relabelling)
            for candidates in self._scores.values()
            for candidate in candidates
        ]
        total = relabelling.count(reps)  # None if they are too many to try them all
        step = max(1, limits.CHUNK_CELLS // 4 // max(len(subjects), *(s[0].size for s in scores)))
        observed = relabelling.labels[None]
        if total:
            chunks = relabelling.every(total, step)
        else:
            chunks = relabelling.random(reps, step, np.random.default_rng(seed))
        T = np.hstack([_statistics(scores, observed), *(_statistics(scores, c) for c in chunks)])
        # The observed labels are among all relabellings, and are added to random ones.
        reference = slice(1 if total else 0, None)
        ends = np.cumsum([len(candidates) for candidates in self._scores.values()])
        found = {}
        for hypothesis, candidates in zip(self._scores, np.split(T, ends[:-1]), strict=True):
            smallest = np.min([_share_as_large(t, t[reference]) for t in candidates], axis=0)
            pvalues = _share_as_large(-smallest, -smallest[reference])
            statistic = smallest[0] if self._has_search else candidates[0, 0]
            found[hypothesis] = (
                statistic,
                pvalues[0],
                total or reps,
                pvalues.min() if total else 0,
            )
        return found


def _subjects_factors(design: Design) -> list[Array]:
    """Each subject's level of every covariate that is a factor, or a number with two values."""
    coding, found = design.coding, []
    for code, covariate in coding.covariates.items() if coding else ():
        if coding and code not in coding.varying:
            if isinstance(covariate.value, Labels):
                found.append(covariate.value.codes.astype(int))
            elif covariate.value.shape[1] == 1 and len(np.unique(covariate.value)) == 2:
                found.append(1 * (covariate.value[:, 0] > covariate.value.min()))
    return found


def _fixed_subjects(design: Design) -> Array:
    levels = [level.codes for level in design.cluster_levels]
    return Relabelling(design.groups.codes, levels).is_fixed


def _check_clusters(design: Design) -> None:
    groups = design.groups
    if any(level.n_named < len(level) for level in design.cluster_levels):
        raise ModelError(
            "Subjects who have no cluster cannot change places with those who share one.",
            "Use anova().",
        )
    left_out = np.delete(groups.keys, groups.codes[~_fixed_subjects(design)])
    if len(left_out):
        raise ModelError(
            f"Group {listing(left_out)} cannot be relabelled: it shares no cluster with the other "
            "groups, whereas those share theirs.",
            "Test two groups at a time, each on its own rows of the data, or use anova().",
        )


def _by_unit(scores: Array, relabelling: Relabelling) -> Array:
    """[M | u] of each unit, less its block's mean curve, which no relabelling can tell about."""
    units = np.zeros((len(relabelling.labels), *scores.shape[1:]))
    add_by(units, relabelling.unit, scores)
    blocks = np.zeros((relabelling.block.max() + 1, *scores.shape[1:]))
    add_by(blocks, relabelling.block, units)
    curves = np.linalg.pinv(blocks[..., :-1], 1e-10, hermitian=True) @ blocks[..., -1:]
    units[..., -1:] -= units[..., :-1] @ curves[relabelling.block]
    return units


def _statistics(scores: list[Array], labels: Array) -> Array:
    """T for each of the ``scores``, and each row of ``labels``."""
    T = np.zeros((len(scores), len(labels)))
    for group in range(labels[0].max() + 1):
        members = (labels == group).T.astype(float)
        for i, units in enumerate(scores):
            negligible = 1e-10 * units.sum(axis=0).diagonal().max()
            information, score = sweep(np.tensordot(units, members, (0, 0)), negligible)
            T[i] += (score**2 / np.where(information > 0, information, np.inf)).sum(axis=0)
    return T


def _share_as_large(values: Array, reference: Array) -> Array:
    below = np.searchsorted(np.sort(reference), values - TIE * np.abs(reference).max())
    return (len(reference) - below) / len(reference)


def _check_resolution(smallest_pvalue: float) -> None:
    if smallest_pvalue == 1:
        raise ModelError(
            "There is nothing to relabel: every relabelling gives the same statistic.",
            "A permutation test needs several subjects in a group, or several clusters where each "
            "cluster is in one group.",
        )
    _warn_of_resolution(smallest_pvalue, "p-value")


def _warn_of_resolution(smallest_pvalue: float, what: str) -> None:
    if smallest_pvalue > 0.05:
        warn(
            f"There are so few relabellings that no {what} can be below {smallest_pvalue:.2g}, "
            "however much the groups differ.",
            "Estimate the difference with contrast(), whose interval relies on the model.",
            topic="few relabellings",
        )
