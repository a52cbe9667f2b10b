"""``cov_type="robust"``: the bias-reduced sandwich (CR2), with Bell and McCaffrey's df.

In whitened coordinates, unit i (a subject, or a cluster) adds z_i z_i′ to Ω, where z_i = g_i′ r_i
and g_i = (I − H_i)^(−1/2) D_i L′. Under the working model, with h_i = D_i′ g_i,

    Cov(z_i, z_j) = δ_ij g_i′g_i − h_i′h_j

For ``method="ols"`` the working model has independent errors, so nothing is whitened.
The sums over pairs of units that A1 and A2 need then collapse to sums over units.

A joint test is far more sensitive to its degrees of freedom than a single one. So where the groups
clearly differ in spread, its working model gives each group its own, as Welch's test does.
"""

from __future__ import annotations

import copy
from typing import cast

import numpy as np

from agcm.data.groups import Groups
from agcm.engine.estimation.estimate import Estimate
from agcm.engine.estimation.whitening import FULL_LEVERAGE, leverage
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.vcov.distribution import gram_norm, hotelling_f, twisted_norm
from agcm.engine.working import WorkingModel
from agcm.errors import ModelError
from agcm.support.linalg import Array, diagonal, sums_by, transpose, whitener
from agcm.support.wording import listing

FEWEST_CLUSTERS = 4


def has_enough_clusters(model: WorkingModel) -> bool:
    return model.clusters is None or len(model.clusters) >= FEWEST_CLUSTERS


class Robust(Asymptotic):
    name, is_known, trusts_covariance, batch_methods = "robust", False, False, ("ols",)
    title = "robust (bias-reduced sandwich, Bell-McCaffrey degrees of freedom)"

    # For joint tests, each subject's variance as a multiple of the working model's.
    _variances: Array | None = None

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        units = leverage(estimate)
        self._check(estimate.model, units.indispensable)
        self._root, self._D, self._hat = units.root, units.D, units.hat
        self._adjusted = units.D * self._inflation(units.hat)[..., None]
        scores = np.einsum("ndk,...nd->...nk", self._adjusted, units.residuals)
        self._squared_scores, scores = (scores**2).sum(axis=-1), scores @ self._root.T
        self.cov, self.reference = transpose(scores) @ scores, self._root @ self._root.T
        self.cells_per_row = units.D[:, 0].size
        if estimate.model.roughness:  # ΦSΦ, where Φ = I, allows for the bias of smoothing
            self.cov += estimate.to_design.T * estimate.penalty @ estimate.to_design

    def like(self, estimate: Estimate) -> Asymptotic:
        try:
            other = type(self)(estimate)
        except ModelError:  # without a penalty, a late visit's one subject decides a term alone
            other = PartlyRobust(estimate)
        return other if self._variances is None else other.with_spread_of(estimate.model.groups)

    def with_spread_of(self, groups: Groups) -> Robust:
        """For a model without clusters, whose units are then its subjects."""
        expected = np.where(self._hat > FULL_LEVERAGE, 0, self._hat).sum(axis=-1)
        observed, expected = (
            sums_by(groups.codes, each, len(groups)) for each in (self._squared_scores, expected)
        )
        pooled = observed.sum(axis=-1, keepdims=True) / expected.sum()
        has_scores = (expected > 0) & (observed > 1e-12 * pooled * expected)
        with np.errstate(all="ignore"):  # a group of one has none, and takes the pooled variance
            variances = np.where(has_scores, observed / expected, pooled)
        other = copy.copy(self)
        other._variances = variances[..., groups.codes]
        return other

    def _check(self, model: WorkingModel, indispensable: Array) -> None:
        panel, clusters = model.panel, model.clusters
        if clusters is None and indispensable.any():
            raise ModelError(
                f"cov_type={self.name!r} needs every coefficient to rest on two subjects or more, "
                f"but some rest on {listing(panel.subjects[indispensable])} alone.",
                "Use the default cov_type, or merge the groups or visits that have one subject.",
            )
        if clusters and (indispensable.any() or not has_enough_clusters(model)):
            few = indispensable if indispensable.any() else ~indispensable
            rows = panel.name_observations(few[clusters.codes[panel.subject]])
            raise ModelError(
                f"cov_type={self.name!r} has too few clusters: it needs {FEWEST_CLUSTERS}, and two "
                f"for every coefficient, but some rest on {clusters.label} "
                f"{listing(clusters.keys[few])} alone ({rows}).",
                "Use the default cov_type.",
            )

    def _inflation(self, hat: Array) -> Array:
        return 1 / np.sqrt(1 - hat)

    def _factors(self, L: Array) -> tuple[Array, Array]:
        """g_i and h_i, with a column for each row of L."""
        n, d, k = self._D.shape
        g = (self._adjusted.reshape(-1, k) @ (L @ self._root).T).reshape(n, d, -1)
        return g, transpose(self._D) @ g

    def row_variances(self, L: Array) -> Array:
        return _of_each_row(*self._factors(L))

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        return hotelling_f(self._total_variance(L), len(L))

    def _standardiser(self, L: Array) -> Array:
        """What standardises L again, by its variance under the groups' own spreads."""
        if self._variances is None:
            return np.eye(len(L))
        plain = self._D @ (L @ self._root).T
        return whitener(np.tensordot(self._variances, transpose(plain) @ plain, 1))

    def _total_variance(self, L: Array) -> Array:
        """A2."""
        g, h = self._factors(L)
        if self._variances is not None:
            T = self._standardiser(L)
            scales = np.sqrt(self._variances)[..., None, None]
            g, h = (scales * _times_each(each, transpose(T)) for each in (g, h))
        gg, hh = transpose(g) @ g, transpose(h) @ h
        rest = gg - 2 * hh
        traces = diagonal(gg).sum(axis=-1) * diagonal(rest).sum(axis=-1)
        same_unit = (traces + (gg * rest).sum(axis=(-2, -1))).sum(axis=-1)
        return same_unit + gram_norm(h.reshape(*h.shape[:-2], -1)) + twisted_norm(h)


def _times_each(A: Array, M: Array) -> Array:
    """A, cut into rows, times each M of a batch."""
    return (A.reshape(-1, M.shape[-1]) @ M).reshape(*M.shape[:-2], *A.shape)


def _of_each_row(g: Array, h: Array) -> Array:
    """A1, for each of their columns."""
    gg, hh = np.einsum("nda,nda->na", g, g), np.einsum("nka,nka->na", h, h)
    return 2 * ((gg * (gg - 2 * hh)).sum(axis=0) + gram_norm(np.moveaxis(h, -1, 0).copy()))


class PartlyRobust(Robust):
    """Robust, except for means that one subject determines.

    Those leave no residual, and so take their variance from the model, on its degrees of freedom.
    """

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        directions, model = self._D[self._hat > FULL_LEVERAGE], estimate.model
        self._alone = self._root @ directions.T
        onto = self._alone @ np.linalg.solve(self._root.T, directions.T).T
        self.cov = self.cov + onto @ estimate.cov @ onto.T
        self._df = max(model.panel.n_subjects - model.rank, 1)

    def row_variances(self, L: Array) -> Array:
        return super().row_variances(L) + self._of_lone_subjects(L)

    def _of_lone_subjects(self, L: Array) -> Array:
        return 2 * ((L @ self._alone) ** 2).sum(axis=-1) ** 2 / self._df

    def _total_variance(self, L: Array) -> Array:
        part = self._standardiser(L) @ L @ self._alone
        return super()._total_variance(L) + ((part**2).sum() ** 2 + gram_norm(part)) / self._df

    def _check(self, model: WorkingModel, indispensable: Array) -> None:
        pass

    def _inflation(self, hat: Array) -> Array:
        return 1 / np.sqrt(np.where(hat > FULL_LEVERAGE, np.inf, 1 - hat))


class Welch(PartlyRobust):
    """For groups of a few subjects, where even single tests need each group's own spread."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        self._variances = self.with_spread_of(estimate.model.groups)._variances
        self.has_lone_subjects = bool(self._alone.size)

    def row_variances(self, L: Array) -> Array:
        scales = np.sqrt(cast(Array, self._variances))[:, None, None]
        variances = ((scales * self._D @ (L @ self._root).T) ** 2).sum(axis=(0, 1))
        g, h = self._factors(L)
        return (_of_each_row(scales * g, scales * h) + self._of_lone_subjects(L)) / variances**2


class Empirical(Robust):
    name = "empirical"
    title = "empirical (plain sandwich), which are too small in small studies"

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        # It is biased, so its degrees of freedom are relative to its expectation, and not to Φ.
        k = len(self._root)
        shares = (self._D * np.linalg.norm(self._D, axis=-1, keepdims=True)).reshape(-1, k)
        self.reference = self._root @ (np.eye(k) - shares.T @ shares) @ self._root.T

    def _inflation(self, hat: Array) -> Array:
        return np.ones(hat.shape)
