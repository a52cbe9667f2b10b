"""Predicted random effects (BLUPs), and the error of a mean that includes them.

Given its cluster's effects c, a subject's are A (r − U c), with A = G Z′Σ⁻¹, and their covariance
is P = G − A Z G. The cluster's are N U′Σ⁻¹ r, with covariance N, and likewise for each
further level. All are linear in r = y − Dβ, so each is kept as a map from the outer levels' U
and [D | y].
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, as_labels, combine, is_missing
from agcm.data.keys import read_subjects
from agcm.data.labels import positions_in
from agcm.data.table import name_rows
from agcm.design.formula.evaluator import conform
from agcm.design.mean.newdata import NewRows
from agcm.design.regressors import CurveRegressors, FormulaRegressors, ParameterEffects
from agcm.design.variation import read_weights
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.moving import FittedValues, log_size
from agcm.engine.covariance.random_effects import Level, RandomEffects
from agcm.engine.covariance.slots import Occasions
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.clusters import absorb, predicted
from agcm.engine.estimation.whitening import whitened_subjects
from agcm.engine.working import Clusters, Regressors
from agcm.errors import DataError, ModelError, warn
from agcm.fitting.fit import Fit
from agcm.support.arguments import check_option
from agcm.support.linalg import Array, transpose
from agcm.support.wording import listing, show

# For each level that has random effects, each row's unit. -1 is a unit that is not in the data, and
# None stands for a level whose effects are left out.
Units = list[Array | None]


def effects_of(fit: Fit, level: str) -> RandomEffects:
    """The random effects of the subjects, or of a level of clusters. Raises if there are none."""
    structure = fit.covariance.structure
    if level == "subject" and structure.random:
        return structure.random
    if level != "subject" and structure.cluster:
        return structure.cluster.parts[_position(fit, level)]
    raise ModelError(
        f"The model has no random effects for {level}s.",
        f"{fit.design.notation.on_adding_effects(level)} With any covariance, forecast() predicts "
        "a subject's values.",
    )


def _cluster_names(fit: Fit) -> dict[str, int]:
    """Each name for a level of clusters, with its position. "cluster" is the innermost."""
    names = {level.label: i for i, level in enumerate(fit.design.cluster_levels)}
    given = {str(level.name): i for i, level in enumerate(fit.design.variation.cluster_levels)}
    return names | given | {"cluster": 0}


def _position(fit: Fit, level: str) -> int:
    return _cluster_names(fit)[level]


def check_level(fit: Fit, level: object, *others: str) -> str:
    return check_option("level", level, dict.fromkeys([*others, *_cluster_names(fit), "subject"]))


def units_of(structure: Structure, subjects: Array) -> Units:
    """Every level's units for some of the model's subjects."""
    return [level.codes[subjects] for level in structure.levels]


class Adjustment(NamedTuple):
    """A unit's mean is ``D`` β̂ + ``offset``. Its effects add ``variance`` to the error from β̂."""

    D: Array
    offset: Array
    variance: Array


class PredictedEffects:
    """For each level, the maps from data to its units' effects, and their covariances."""

    def __init__(self, fit: Fit, covariance: Covariance | None = None) -> None:
        """``covariance`` takes the place of the fitted one."""
        design, self._fit = fit.design, fit
        self._covariance = covariance = covariance or fit.covariance
        self._levels, width = covariance.structure.levels, design.size + 1
        q, c = len(covariance.subject_root(0)), len(covariance.cluster_root)
        n, of_clusters = design.panel.n_subjects, []
        A, P = np.zeros((n, q, c + width)), np.zeros((n, q, q))
        for batch, effects, data in whitened_subjects(fit.estimate, np.eye(width), covariance):
            root = covariance.subject_root(batch.stratum)
            products = transpose(effects) @ np.concatenate([effects, data], axis=-1)
            G = root @ root.T
            A[batch.subjects] = G @ products[:, :q, q:]
            P[batch.subjects] = G - G @ products[:, :q, :q] @ G
            of_clusters.append((batch.subjects, products[:, q:, q:]))
        pairs = [(absorbed.maps, absorbed.N) for absorbed in absorb(covariance, of_clusters)]
        self._maps, self._covariances = zip(*([(A, P)] if q else []), *pairs, strict=True)

    def engine_effects(self) -> Array:
        """A row for each subject: its effects and then its clusters', in the engine's scale."""
        maps = list(zip(self._levels, self._maps, strict=True))
        return predicted(maps, np.append(-self._fit.coef, [1]), self._fit.design.panel.n_subjects)

    def table(self, level: str) -> pd.DataFrame:
        design, component = self._fit.design, effects_of(self._fit, level)
        effects = self.engine_effects()[:, component.columns] @ component.to_raw.T
        if level == "subject":
            return pd.DataFrame(effects, design.panel.subject_index(), component.terms)
        position = _position(self._fit, level)
        clusters = design.cluster_levels[position]
        examples = self._covariance.structure.cluster_levels[position].examples
        return pd.DataFrame(effects[examples], clusters.index(), component.terms)[
            : clusters.n_named
        ]

    def for_units(self, D: Array, new: NewOccasions, units: Units) -> Adjustment:
        """Each level passes on to the outer ones what its own effects do not take up."""
        rest = np.hstack([new.occasions.effects / new.roots[:, None], D, np.zeros((len(D), 1))])
        variance = np.zeros(len(D))
        for level, maps, N, unit in zip(
            self._levels, self._maps, self._covariances, units, strict=True
        ):
            z, rest = rest[:, : level.width], rest[:, level.width :]
            if unit is not None:
                seen = unit >= 0
                rest[seen] -= np.einsum("nq,nqk->nk", z[seen], maps[unit[seen]])
                variance[seen] += np.einsum("nq,nqr,nr->n", z[seen], N[unit[seen]], z[seen])
                variance[~seen] += self._prior_variances(level, z[~seen], new.strata[~seen])
        return Adjustment(rest[:, :-1], -rest[:, -1], np.maximum(variance, 0))

    def _prior_variances(self, level: Level, z: Array, strata: Array) -> Array:
        covariance = self._covariance
        L = np.array([level.effects.root(covariance.params[span]) for span in level.spans])
        L = covariance.scale * (L[strata] if len(L) > 1 else L)
        return ((z[:, None] @ L) ** 2).sum(axis=(1, 2))


def read_units(fit: Fit, rows: NewRows, level: str) -> Units:
    """Each row's units, from this level outwards. A known unit tells those that it lies in."""
    design, table, structure = fit.design, rows.table, fit.covariance.structure
    panel, first = design.panel, 0 if level == "subject" else _position(fit, level)
    assert table is not None
    member = np.full(len(rows.time), -1)  # a subject of each row's innermost known unit
    if table is design.variation.table:
        member = panel.subject
    elif level == "subject":
        labels = read_subjects(table, panel.names.subject)[rows.positions]
        member = _find(labels, panel.subjects, "subject")
    units: Units = [member if level == "subject" else None] if structure.random else []
    units += [None] * first
    levels = list(zip(design.cluster_levels, structure.cluster_levels, strict=True))
    for position, (clusters, effects) in enumerate(levels[first:]):
        unit = np.append(clusters.codes, [-1])[member]
        is_needed = level != "subject" and position == 0
        is_given = table is not design.variation.table and all(map(table.matches, clusters.columns))
        if is_given or (is_needed and (unit < 0).any()):
            labels = combine([as_labels(table.column(name)) for name in clusters.columns])
            unit = _with_named(unit, labels[rows.positions], clusters, rows)
        units.append(unit)
        member = np.append(effects.examples, [-1])[unit]
    return units


def _with_named(implied: Array, labels: Labels, clusters: Clusters, rows: NewRows) -> Array:
    """Each row's cluster: the one that an inner unit implies, or else the one that it names."""
    keys, unit = clusters.keys[: clusters.n_named], implied.copy()
    moved = (implied >= 0) & (labels.codes >= 0) & (positions_in(labels, keys) != implied)
    if moved.any():
        raise DataError(
            f"The subject or cluster of {name_rows(rows.index, rows.positions[moved])} is in "
            f"another {clusters.label} than it was in the model's data."
        )
    # A blank is no mistake where the model has subjects without a cluster.
    named = (implied < 0) & ((labels.codes >= 0) | (clusters.n_named == len(clusters)))
    unit[named] = _find(labels[named], keys, "cluster")
    return unit


def _find(labels: Labels, known: Array, level: str) -> Array:
    found = positions_in(labels, known)
    if (found < 0).any():
        unseen = listing([[*labels.levels, None][c] for c in np.unique(labels.codes[found < 0])])
        warn(
            f"The model has not seen the {level} {unseen}, whose effects are taken as zero, so it "
            "is predicted as a typical one.",
            "To predict a new subject from its own values, use forecast().",
        )
    return found


class NewOccasions(NamedTuple):
    """The occasions of new rows, with each row's stratum and the square root of its weight."""

    occasions: Occasions
    strata: Array
    roots: Array


def new_occasions(fit: Fit, rows: NewRows, effects_only: bool = False) -> NewOccasions:
    """With ``effects_only``, as for means, the rows need no weights or variance terms."""
    design, structure = fit.design, fit.covariance.structure
    table, roots = rows.table, np.ones(len(rows.time))
    if table is design.variation.table and not design.needs_alternation:  # the model's data
        roots = roots if design.root_weights is None else design.root_weights
        occasions = replace(structure.observations, visit=rows.visit)
        return NewOccasions(occasions, structure.observation_strata, roots)
    assert table is not None
    if design.root_weights is not None and not effects_only:
        weights = read_weights(table, design.variation.given["weights"], rows.positions)
        roots = np.sqrt(weights[rows.positions])

    def read(regressors: Regressors) -> Array:
        if effects_only and regressors is structure.model.variance:
            return np.zeros((len(roots), 0))
        if isinstance(regressors, FittedValues) and rows.fitted is not None:
            return log_size(rows.fitted) - regressors.centre
        if isinstance(regressors, ParameterEffects):
            return rows.jacobian @ regressors.to_parameters.T
        assert isinstance(regressors, CurveRegressors | FormulaRegressors)
        return regressors.for_new_rows(table, rows.positions, rows.time)

    occasions = structure.occasions(rows.visit, rows.time, read, roots)
    return NewOccasions(occasions, strata_of(structure, rows), roots)


def strata_of(structure: Structure, rows: NewRows) -> Array:
    strata = structure.strata
    if strata is None:
        return np.zeros_like(rows.group)
    if strata is structure.model.groups:
        return rows.group
    assert rows.table is not None
    labels = as_labels(rows.table.column(strata.label))[rows.positions]
    if is_missing(labels).any():
        where = name_rows(rows.index, rows.positions[is_missing(labels)])
        raise DataError(f"{show(strata.label)} is missing in {where}.", "Fill it in.")
    return conform(labels, strata.keys, strata.label).codes
