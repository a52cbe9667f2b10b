"""Checks of a fit's assumptions: outlying subjects, normality, and one covariance for all."""

import numpy as np
import pandas as pd
from scipy import special

from agcm.engine.estimation.whitening import decorrelate, leverage
from agcm.errors import warn
from agcm.fitting.fit import Fit
from agcm.support import limits
from agcm.support.linalg import Array, column_sizes, whitener
from agcm.support.wording import listing


def influence_table(fit: Fit) -> pd.DataFrame:
    panel, clusters, units = fit.design.panel, fit.design.clusters, leverage(fit.estimate)
    index, lengths = panel.subject_index(), panel.lengths
    if clusters:
        index, lengths = clusters.index(), np.bincount(clusters.codes, lengths)
    # Cook's distance: how far the coefficients move without the subject or cluster, for fixed Σ.
    inflated = units.residuals / np.maximum(1 - units.hat, 1e-8)
    moves = np.einsum("ndk,nd->nk", units.D, inflated) @ (whitener(fit.estimate.cov) @ units.root).T
    cooks = (moves**2).sum(axis=1) / len(fit.estimate.coef)
    if units.indispensable.any():
        warn(
            f"cooks_d is NaN for {listing(index[units.indispensable])}: without such a "
            f"{'cluster' if clusters else 'subject'}, some coefficient could not be estimated.",
            "Take that as the greatest influence. A simpler mean or cov_struct would lessen it.",
        )
    columns = {
        "mahalanobis": units.distance,
        "pvalue": special.chdtrc(lengths, units.distance),
        "cooks_d": np.where(units.indispensable, np.nan, cooks),
    }
    return pd.DataFrame(columns, index)


def subject_distances(fit: Fit, normalized: Array) -> pd.DataFrame:
    panel = fit.design.panel
    distance = np.add.reduceat(normalized**2, panel.starts[:-1])
    columns = {"mahalanobis": distance, "pvalue": special.chdtrc(panel.lengths, distance)}
    return pd.DataFrame(columns, panel.subject_index())


def diagnose_table(fit: Fit) -> pd.DataFrame:
    from scipy import stats

    z = decorrelate(fit.covariance, fit.residuals)
    rows: dict[str, tuple[str, float, float, float]] = {}
    if len(z) > 5000:  # beyond this, Shapiro and Wilk's p-value is not calibrated
        test = stats.normaltest(z)
        rows["normality"] = ("D'Agostino-Pearson", test.statistic, 2, test.pvalue)
    elif len(z) >= 3:
        test = stats.shapiro(z)
        rows["normality"] = ("Shapiro-Wilk", test.statistic, np.nan, test.pvalue)
    groups = fit.design.groups
    if len(groups) > 1 and not fit.covariance.structure.separates_groups:
        result = _box_m(fit)
        if result is None:
            pvalues = subject_distances(fit, z)["pvalue"].to_numpy()
            statistic = stats.kruskal(*(pvalues[groups.codes == g] for g in range(len(groups))))[0]
            result = ("Kruskal-Wallis on distances", statistic, len(groups) - 1)
        rows["equal covariance"] = (*result, special.chdtrc(result[2], result[1]))
    return pd.DataFrame(list(rows.values()), list(rows), ["test", "statistic", "df", "pvalue"])


def _box_m(fit: Fit) -> tuple[str, float, int] | None:
    """Box's M, if subjects are complete and independent, and each group can estimate its Σ."""
    design, panel = fit.design, fit.design.panel
    structure = fit.covariance.structure
    if structure.is_individual or structure.strata or "weights" in design.variation.given:
        return None
    varies = design.coding and design.coding.has_varying_covariate
    if not panel.is_balanced or varies or design.clusters:
        return None
    p, residuals = panel.n_visits, fit.residuals.reshape(panel.n_subjects, -1)
    covariances, df = [], []
    for g in range(len(design.groups)):
        X, E = design.X[design.groups.codes == g], residuals[design.groups.codes == g]
        X = X / column_sizes(X)
        coef, _, rank, _ = np.linalg.lstsq(X, E, rcond=1e-10)
        E = E - X @ coef
        if len(E) - rank < 2 * p or np.linalg.matrix_rank(E) < p:
            return None
        covariances.append(E.T @ E / (len(E) - rank))
        df.append(len(E) - rank)
    from statsmodels.stats.multivariate import test_cov_oneway

    sd = np.sqrt(covariances[0].diagonal())  # rescaled, so that no determinant overflows
    test = test_cov_oneway([S / np.outer(sd, sd) for S in covariances], np.add(df, 1))
    return "Box's M", float(test.statistic_chi2), round(test.df_chi2)


def average_covariance(fit: Fit, visit: Array) -> Array:
    """Each stratum's fitted Σ, averaged over its subjects with their own weights and covariates."""
    panel, structure, roots = fit.design.panel, fit.covariance.structure, fit.design.root_weights
    p, slots = visit.max() + 1, np.arange(panel.lengths.max())
    n, total = np.zeros((2, structure.n_strata, p * p))
    for stratum in range(structure.n_strata):
        members = np.flatnonzero(structure.subject_strata == stratum)
        for chunk in limits.chunks(members, len(members) * len(slots) ** 2):
            seen = slots < panel.lengths[chunk, None]
            rows = panel.starts[chunk, None] + slots * seen
            sigma = fit.covariance.on(structure.observations.slots(rows, seen), stratum)
            if roots is not None:
                sigma = sigma / roots[rows][:, None] / roots[rows][..., None]
            first, second = visit[rows][..., None], visit[rows][:, None]
            # Two different rows at one visit give a covariance, so keep them off the diagonal.
            counted = (first != second) | (slots[:, None] == slots)
            pairs = seen[:, None] & seen[..., None] & counted
            cell = (p * first + second)[pairs]
            n[stratum] += np.bincount(cell, minlength=p * p)
            total[stratum] += np.bincount(cell, sigma[pairs], p * p)
    with np.errstate(invalid="ignore"):
        return np.asarray(total / n).reshape(-1, p, p)


def empirical_covariance(fit: Fit, visit: Array) -> tuple[Array, Array]:
    """Each stratum's variances and pairwise correlations, about the groups' visit means.

    ``visit`` says which visit each observation counts towards.
    """
    design, panel = fit.design, fit.design.panel
    p, group = visit.max() + 1, design.group_of_rows
    cell = group.astype(int) * p + visit
    counts = np.bincount(cell)
    e = fit.residuals - (np.bincount(cell, fit.residuals) / np.maximum(counts, 1))[cell]
    usable = counts[cell] > 1
    e *= np.sqrt(counts[cell] / np.maximum(counts[cell] - 1, 1))
    n, products, squares = np.zeros((3, fit.covariance.structure.n_strata, p, p))
    codes = fit.covariance.structure.subject_strata
    step = max(p, limits.CHUNK_CELLS // p)
    for start in range(0, panel.n_subjects, step):
        chunk_strata = codes[start : start + step]
        rows = slice(panel.starts[start], panel.starts[start + len(chunk_strata)])
        wide, seen = np.zeros((2, len(chunk_strata), p))
        places = panel.subject[rows] - start, visit[rows]
        wide[places], seen[places] = e[rows], usable[rows]
        for stratum in np.unique(chunk_strata):
            values, present = wide[chunk_strata == stratum], seen[chunk_strata == stratum]
            n[stratum] += present.T @ present
            products[stratum] += values.T @ values
            squares[stratum] += (values**2).T @ present
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = products / np.sqrt(squares) / np.sqrt(squares.swapaxes(1, 2))
        variances = (products / n).diagonal(axis1=1, axis2=2)
    return variances, np.where(n > 2, correlations, np.nan)
