"""Whether subjects, or clusters, differ in a term of the curve that their random effects lack.

The terms are the powers of time, projected on what the curves can be; or a nonlinear curve's
parameters. Given the random effects' columns and the earlier terms,
each unit has a score s for a term, with information m. If the
covariance is right, Σs² / Σm is about 1. It is also the factor by which the model understates the
variance of that term's coefficient, and so of every test that involves it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from agcm.design.curves.basis import powers_of
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.grid.spans import is_of_group_and_time
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.engine.estimation.clusters import absorb, predicted
from agcm.engine.estimation.estimate import Estimate
from agcm.engine.estimation.whitening import whitened_subjects
from agcm.support.linalg import Array, column_sizes, spans, sweep, transpose

TERMS = ("level", "slope", "curvature", "cubic term", "quartic term")
ALPHA = 0.01
# At this ratio, a 5% test of the term rejects 8.6%.
RATIO = 1.3
SAMPLED_ROWS, MOST_GROUPS = 2_000, 10
# A power of which the curves can follow less than this share is no term of theirs.
LEAST_SHARE = 0.05


class OmittedTerm(NamedTuple):
    """The units ``who`` differ in a ``term`` that ``argument`` lacks."""

    who: str
    argument: str
    term: str

    def in_words(self, design: Design) -> str:
        given = self.argument in design.variation.given
        effects = design.variation.label(self.argument) if given else f"{self.argument}=0"
        return f"the {self.who} differ in the {self.term}, which {effects} leaves out"


def omitted_random_terms(design: Design, estimate: Estimate) -> list[OmittedTerm]:
    variation, clusters = design.variation, design.clusters
    if not (variation.random or clusters):
        return []
    names, powers = _terms(design)
    if not clusters and _are_all_random(design, estimate, powers):
        return []
    by_subject, groups = _cross_products(estimate, powers), design.groups
    q, every = len(estimate.covariance.subject_root(0)), np.arange(len(by_subject))
    levels = absorb(estimate.covariance, [(every, by_subject[:, q:, q:])])
    maps = [(absorbed.level, absorbed.maps) for absorbed in levels]
    effects = predicted(maps, np.eye(len(names) + 1)[-1], len(every))
    found = []
    if variation.random:
        excess = _excess(_given_outer(by_subject, q, effects), names, len(groups))
        found.append(("subjects", "random", excess))
    for (level, products, *_), units in zip(levels, design.cluster_levels, strict=True):
        effects, named = effects[:, level.width :], slice(units.n_named)
        products = _given_outer(products, level.width, effects[level.examples])
        # Each group has a mean among the clusters only if each cluster is in one group.
        in_one_group = np.unique([level.codes, groups.codes], axis=1).shape[1] == len(level)
        excess = _excess(products[named], names, len(groups) if in_one_group else 1)
        who = f"clusters of {units.label}" if len(levels) > 1 else "clusters"
        found.insert(0, (who, "cluster_random", excess))
    return [OmittedTerm(who, argument, excess) for who, argument, excess in found if excess]


def _given_outer(products: Array, own: int, effects: Array) -> Array:
    """Without the outer levels' columns, whose predicted effects are taken off the residuals."""
    outer = slice(own, own + effects.shape[1])
    products = products.copy()
    products[..., -1:] -= products[..., outer] @ effects[..., None]
    columns = np.delete(np.arange(products.shape[1]), outer)
    return products[:, columns[:, None], columns]


def _terms(design: Design) -> tuple[list[str], Array]:
    """Their names; and for each, as a column, the coefficients that add it to every curve."""
    if isinstance(design, CurveDesign):
        own = design.positions(design.own_parameters)
        names = [f"{name} of their curves" for name in design.own_parameters]
        return names, design.to_parameters[:, own] * design.is_level[:, None]
    time = design.panel.time[design.panel.sample(SAMPLED_ROWS)]
    size = min(len(TERMS), len(np.unique(time)))
    powers = _nearest_curves(design, np.linalg.qr(powers_of(time, size))[0])
    kept = np.flatnonzero(powers.any(axis=0))
    names, powers = [f"{TERMS[j]} of their curves" for j in kept], powers[:, kept]
    if design.clusters and 1 < len(design.groups) <= MOST_GROUPS:
        powers = np.hstack([powers, _group_levels(design)])
        names += [f"effect of {design.groups.label}"] * (len(design.groups) - 1)
    return names, powers


def _group_levels(design: Design) -> Array:
    """As columns, the coefficients that raise the curve of each group but the first."""
    group = design.group_of_rows[design.panel.sample(SAMPLED_ROWS)]
    indicators = 1.0 * (group[:, None] == np.arange(1, len(design.groups)))
    return _nearest_curves(design, indicators / np.sqrt(np.maximum(indicators.sum(axis=0), 1)))


def _nearest_curves(design: Design, targets: Array) -> Array:
    """For each column of unit length on the sampled rows, the curves' coefficients that fit it."""
    in_curves = is_of_group_and_time(ReferenceGrid(design))[design.column_of]
    D = design.rows.take(design.panel.sample(SAMPLED_ROWS))[:, in_curves]
    scale = column_sizes(D)
    nearest = np.linalg.lstsq(D / scale, targets, 1e-9)[0] / scale[:, None]
    coefficients = np.zeros((design.size, targets.shape[1]))
    coefficients[in_curves] = nearest * (((D @ nearest) ** 2).sum(axis=0) > LEAST_SHARE)
    return coefficients


def _are_all_random(design: Design, estimate: Estimate, terms: Array) -> bool:
    """Whether the random effects' columns span the terms, which spares a pass over the data."""
    rows = design.panel.sample(SAMPLED_ROWS)
    effects = estimate.structure.observations.effects[rows]
    return spans(effects, estimate.model.rows.take(rows) @ terms, 1e-7)


def _cross_products(estimate: Estimate, powers: Array) -> Array:
    """Each subject's, of [subject's effects' columns | cluster's | terms | residuals].

    They are whitened by the subject's whole covariance, given its cluster's effects.
    """
    transform = np.column_stack([powers, -estimate.to_design @ estimate.coef])
    transform = np.vstack([transform, np.eye(transform.shape[1])[-1]])
    subjects, products = [], []
    for batch, effects, data in whitened_subjects(estimate, transform):
        both = np.concatenate([effects, data], axis=-1)
        subjects.append(batch.subjects)
        products.append(transpose(both) @ both)
    return np.concatenate(products)[np.argsort(np.concatenate(subjects))]


def _excess(products: Array, names: Sequence[str], n_means: int) -> str | None:
    """The first term in which the units plainly differ.

    ``n_means`` is the number of fitted means that the units' scores are deviations from.
    """
    sizes = np.sqrt(products.diagonal(axis1=1, axis2=2).mean(axis=0))
    sizes[-1] = 1
    scaled = products / np.where(sizes > 0, sizes, 1)[:, None] / np.where(sizes > 0, sizes, 1)
    information, score = sweep(scaled[:, :-1].transpose(1, 2, 0), 1e-8)
    first = len(score) - len(names)
    terms = zip(names, information[first:], score[first:], strict=True)
    testable = [(term, m, s) for term, m, s in terms if np.count_nonzero(m) > n_means]
    for term, m, s in testable:
        # The share of the variance that the fitted means leave, and Satterthwaite's df.
        free = 1 - n_means / np.count_nonzero(m)
        ratio, df = s @ s / (free * m.sum()), free * m.sum() ** 2 / (m @ m)
        if ratio > RATIO and special.chdtrc(df, df * ratio) < ALPHA / len(testable):
            return term
    return None
