"""Whether subjects, or clusters, differ in a term of the curve that their random effects lack.

The terms are the powers of time, projected on what the curves can be. Given the random effects'
columns and the lower powers, each unit has a score s for a term, with information m. If the
covariance is right, Σs² / Σm is about 1. It is also the factor by which the model understates the
variance of that term's coefficient, and so of every test that involves it.
"""

import numpy as np
from scipy import special

from agcm.errors import AGCMWarning
from agcm.estimation.clusters import shrinkage
from agcm.estimation.estimate import Estimate
from agcm.estimation.whitening import whitened_subjects
from agcm.grid.reference import ReferenceGrid
from agcm.linalg import Array, add_by, sweep, transpose
from agcm.mean.design import Design

TERMS = ("level", "slope", "curvature", "cubic term", "quartic term")
LEVEL = 0.01
# At this ratio, a 5% test of the term rejects 8.6%.
RATIO = 1.3
SAMPLED_ROWS = 2_000
# A power of which the curves can follow less than this share is no term of theirs.
LEAST_SHARE = 0.05


def omitted_random_terms(design: Design, estimate: Estimate) -> list[AGCMWarning]:
    variation, clusters = design.variation, design.clusters
    if not (variation.random or clusters):
        return []
    powers = _powers_of_time(design)
    by_subject = _cross_products(estimate, powers)
    n_terms, found = powers.shape[1], {}
    if clusters:
        L = estimate.covariance.cluster_root
        shared = slice(-n_terms - 1 - len(L), -n_terms - 1)
        by_cluster = np.zeros((len(clusters), *by_subject.shape[1:]))
        add_by(by_cluster, clusters.codes, by_subject)
        cells = np.unique([clusters.codes, design.groups.codes], axis=1).shape[1]
        n_means = len(design.groups) if cells == len(clusters) else 1
        from_shared = by_cluster[:, shared.start :, shared.start :]
        found["cluster"] = _excess(from_shared, n_terms, n_means)
        # Subjects are judged with their cluster's predicted effects taken out of the residuals.
        effects = shrinkage(L, by_cluster[:, shared, shared])[1] @ by_cluster[:, shared, -1:]
        by_subject[..., -1:] -= by_subject[..., shared] @ effects[clusters.codes]
        columns = np.delete(np.arange(by_subject.shape[1]), shared)
        by_subject = by_subject[:, columns[:, None], columns]
    if variation.random:
        found["subject"] = _excess(by_subject, n_terms, len(design.groups))
    return [_caution(design, unit, *excess) for unit, excess in found.items() if excess]


def _powers_of_time(design: Design) -> Array:
    """For each power, as a column, the coefficients whose curves come nearest to it."""
    panel = design.panel
    of_time = np.array([not column.base for column in design.columns])
    of_time[ReferenceGrid(design).columns_of_time.astype(int)] = True
    in_curves = of_time[design.column_of]
    rows = np.linspace(0, panel.nobs - 1, min(panel.nobs, SAMPLED_ROWS)).astype(int)
    time, D = panel.time[rows], design.rows.take(rows)[:, in_curves]
    degree = min(len(TERMS), in_curves.sum(), len(np.unique(time))) - 1
    powers = np.zeros((design.size, degree + 1))
    if degree < 0:
        return powers
    scaled = 2 * (time - time.min()) / (np.ptp(time) or 1) - 1
    orthogonal = np.linalg.qr(scaled[:, None] ** np.arange(degree + 1))[0]
    scale = np.where(D.any(axis=0), np.abs(D).max(axis=0), 1)
    nearest = np.linalg.lstsq(D / scale, orthogonal, 1e-9)[0] / scale[:, None]
    powers[in_curves] = nearest * (((D @ nearest) ** 2).sum(axis=0) > LEAST_SHARE)
    return powers


def _cross_products(estimate: Estimate, powers: Array) -> Array:
    """Each subject's, of the whitened [random effects' columns | powers | residuals]."""
    transform = np.column_stack([powers, -estimate.to_design @ estimate.coef])
    transform = np.vstack([transform, np.eye(transform.shape[1])[-1]])
    subjects, products = [], []
    for batch, effects, data in whitened_subjects(estimate, transform):
        both = np.concatenate([effects, data], axis=-1)
        subjects.append(batch.subjects)
        products.append(transpose(both) @ both)
    return np.concatenate(products)[np.argsort(np.concatenate(subjects))]


def _excess(products: Array, n_terms: int, n_means: int) -> tuple[str, float] | None:
    """The first term in which the units plainly differ, and its ratio.

    ``n_means`` is the number of fitted means that the units' scores are deviations from.
    """
    sizes = np.sqrt(products.diagonal(axis1=1, axis2=2).mean(axis=0))
    sizes[-1] = 1
    scaled = products / np.where(sizes > 0, sizes, 1)[:, None] / np.where(sizes > 0, sizes, 1)
    information, score = sweep(scaled[:, :-1].transpose(1, 2, 0), 1e-8)
    terms = zip(
        TERMS, information[len(score) - n_terms :], score[len(score) - n_terms :], strict=False
    )
    omitted = [(term, m, s) for term, m, s in terms if np.count_nonzero(m) > n_means]
    for term, m, s in omitted:
        free = 1 - n_means / np.count_nonzero(m)
        ratio, df = s @ s / (free * m.sum()), free * m.sum() ** 2 / (m @ m)
        if ratio > RATIO and special.chdtrc(df, df * ratio) < LEVEL / len(omitted):
            return term, ratio
    return None


def _caution(design: Design, unit: str, term: str, ratio: float) -> AGCMWarning:
    argument = "random" if unit == "subject" else "cluster_random"
    given = design.variation.given
    effects = design.variation.label(argument) if argument in given else f"{argument}=0"
    return AGCMWarning(
        f"The {unit}s differ in the {term} of their curves, which {effects} leaves out. Standard "
        f"errors that involve it may be {np.sqrt(ratio):.1f} times too small, and so are p-values.",
        f"Use cov_type='robust', or add that term to {argument}.",
        topic=f"{argument} omits a term",
    )
