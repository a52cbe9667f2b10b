"""Predicted random effects (BLUPs), and the error of a mean that includes them.

Given its cluster's effects c, a subject's are A (r − U c), with A = G Z′Σ⁻¹, and their covariance
is P = G − A Z G. The cluster's are N U′Σ⁻¹ r, with covariance N. Both are linear in r = y − Dβ, so
each is kept as a map from [D | y].
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.arguments import check_option
from agcm.covariance.random_effects import RandomEffects
from agcm.covariance.regressors import FittedValues, ParameterEffects, log_size
from agcm.covariance.slots import Occasions
from agcm.covariance.structure import Covariance, Structure
from agcm.data.columns import Labels, as_labels, is_missing
from agcm.data.keys import read_subjects
from agcm.data.labels import match_levels
from agcm.data.table import name_rows
from agcm.errors import DataError, ModelError, warn
from agcm.estimation.clusters import shrinkage
from agcm.estimation.whitening import whitened_subjects
from agcm.fitting.fit import Fit
from agcm.formula.factors import conform
from agcm.linalg import Array, add_by, transpose
from agcm.mean.curve_design import CurveDesign
from agcm.mean.newdata import NewRows
from agcm.mean.variation import read_weights
from agcm.wording import listing, show
from agcm.working import Regressors

LEVELS = ("population", "cluster", "subject")


def effects_of(fit: Fit, level: str) -> RandomEffects:
    """The random effects of the subjects or of the clusters. Raises if the model has none."""
    structure = fit.covariance.structure
    component = structure.cluster if level == "cluster" else structure.random
    if component is None:
        argument = "cluster='litter'" if level == "cluster" else "random=1"
        if level != "cluster" and not fit.design.is_linear:
            argument = "random='asymptote'"
        raise ModelError(
            f"The model has no random effects for {level}s.",
            f"Build it with an argument such as {argument}. With any covariance, forecast() "
            "predicts a subject's values.",
        )
    return component


class Adjustment(NamedTuple):
    """A unit's mean is ``D`` β̂ + ``offset``. Its effects add ``variance`` to the error from β̂."""

    D: Array
    offset: Array
    variance: Array


class PredictedEffects:
    """The maps from [D | y] to effects. Each array's last entry is for a unit not in the data."""

    def __init__(self, fit: Fit, covariance: Covariance | None = None) -> None:
        """``covariance`` takes the place of the fitted one."""
        design, self._fit = fit.design, fit
        self._covariance = covariance = covariance or fit.covariance
        L, width, n = covariance.cluster_root, design.size + 1, design.panel.n_subjects
        q, c = len(covariance.subject_root(0)), len(L)
        self._cluster_of = design.clusters.codes if design.clusters else np.zeros(n, int)
        self._A, self._P = np.zeros((n + 1, q, c + width)), np.zeros((n + 1, q, q))
        cross = np.zeros((self._cluster_of.max() + 2, c, c + width))
        for batch, effects, data in whitened_subjects(fit.estimate, np.eye(width), covariance):
            root = covariance.subject_root(batch.stratum)
            products = transpose(effects) @ np.concatenate([effects, data], axis=-1)
            G = root @ root.T
            self._A[batch.subjects] = G @ products[:, :q, q:]
            self._P[batch.subjects] = G - G @ products[:, :q, :q] @ G
            add_by(cross, self._cluster_of[batch.subjects], products[:, q:, q:])
        self._N = shrinkage(L, cross[..., :c])[1] if c else cross[..., :0]
        self._cluster_maps = self._N @ cross[..., c:]

    def engine_effects(self) -> Array:
        """A row for each subject: its effects and then its cluster's, in the engine's scale."""
        c, residual = self._N.shape[-1], np.append(-self._fit.coef, 1)
        of_cluster = self._cluster_maps[self._cluster_of] @ residual
        shared = (self._A[:-1, :, :c] @ of_cluster[..., None])[..., 0]
        return np.hstack([self._A[:-1, :, c:] @ residual - shared, of_cluster])

    def table(self, level: str) -> pd.DataFrame:
        design = self._fit.design
        component = effects_of(self._fit, check_option("level", level, LEVELS[1:]))
        effects = self._cluster_maps[:-1] @ np.append(-self._fit.coef, 1)
        index = design.clusters.index() if design.clusters else None
        if level == "subject":
            effects = self.engine_effects()[:, : len(component.terms)]
            index = design.panel.subject_index()
        return pd.DataFrame(effects @ component.to_raw.T, index, component.terms)

    def for_units(
        self, D: Array, new: NewOccasions, subject: Array | None, cluster: Array
    ) -> Adjustment:
        """``subject`` is None for the means of clusters. A code of -1 is a unit not in the data."""
        c, covariance = self._N.shape[-1], self._covariance
        z, u = np.split(new.occasions.effects / new.roots[:, None], [self._P.shape[-1]], axis=1)
        of_subject, variance = np.zeros((len(z), self._A.shape[-1])), np.zeros(len(z))
        if subject is not None:
            of_subject = np.einsum("nq,nqk->nk", z, self._A[subject])
            variance = np.einsum("nq,nqr,nr->n", z, self._P[subject], z)
            for stratum in np.unique(new.strata[subject < 0]):
                unseen = (subject < 0) & (new.strata == stratum)
                variance[unseen] = ((z[unseen] @ covariance.subject_root(stratum)) ** 2).sum(axis=1)
        u = u - of_subject[:, :c]
        total = of_subject[:, c:] + np.einsum("nc,nck->nk", u, self._cluster_maps[cluster])
        variance += np.einsum("nc,ncd,nd->n", u, self._N[cluster], u)
        return Adjustment(D - total[:, :-1], total[:, -1], np.maximum(variance, 0))

    def units(self, rows: NewRows, level: str) -> tuple[Array | None, Array]:
        """Each row's subject and cluster, as ``for_units`` takes them."""
        design, table = self._fit.design, rows.table
        panel, clusters = design.panel, design.clusters
        if table is design.variation.table:
            return panel.subject if level == "subject" else None, self._cluster_of[panel.subject]
        assert table is not None
        subject, cluster = None, np.full(len(rows.time), -1)
        if level == "subject":
            labels = read_subjects(table, panel.names.subject)[rows.positions]
            subject = _find(labels, panel.subjects, "subject")
            cluster = np.append(self._cluster_of, -1)[subject]
        if clusters and (subject is None or table.matches(clusters.label)):
            labels = as_labels(table.column(clusters.label))[rows.positions]
            unknown = cluster < 0
            cluster[unknown] = _find(labels[unknown], clusters.keys, "cluster")
            moved = ~unknown & (labels.codes >= 0) & (_positions(labels, clusters.keys) != cluster)
            if subject is not None and moved.any():
                raise DataError(
                    f"Subject {show(panel.subjects[subject[moved][0]])} is in another "
                    f"{clusters.label} than it was in the model's data."
                )
        return subject, cluster


def _positions(labels: Labels, known: Array) -> Array:
    return np.array([*match_levels(labels.levels.tolist(), known.tolist()), -1])[labels.codes]


def _find(labels: Labels, known: Array, level: str) -> Array:
    found = _positions(labels, known)
    if (found < 0).any():
        unseen = listing([[*labels.levels, None][c] for c in np.unique(labels.codes[found < 0])])
        warn(f"The model has not seen the {level} {unseen}, whose effects are taken as zero.")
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
        if isinstance(regressors, ParameterEffects) and isinstance(design, CurveDesign):
            assert rows.jacobian is not None
            return rows.jacobian[:, design.positions(regressors.terms)] @ regressors.to_raw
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
