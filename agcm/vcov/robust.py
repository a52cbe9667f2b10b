"""``cov_type="robust"``: the bias-reduced sandwich (CR2), with Bell and McCaffrey's df.

In whitened coordinates, unit i (a subject, or a cluster) adds z_i z_i′ to Ω, where z_i = g_i′ r_i
and g_i = (I − H_i)^(−1/2) D_i L′. Under the working model, with h_i = D_i′ g_i,

    Cov(z_i, z_j) = δ_ij g_i′g_i − h_i′h_j

The sums over pairs of units that A1 and A2 need then collapse to sums over units.
"""

import numpy as np

from agcm.data.table import name_rows
from agcm.errors import ModelError
from agcm.estimation.estimate import Estimate
from agcm.estimation.whitening import FULL_LEVERAGE, leverage
from agcm.linalg import Array, transpose
from agcm.vcov.asymptotic import Asymptotic
from agcm.vcov.distribution import gram_norm, hotelling_f, twisted_norm
from agcm.wording import listing
from agcm.working import WorkingModel

FEWEST_CLUSTERS = 4


def has_enough_clusters(model: WorkingModel) -> bool:
    return model.clusters is None or len(model.clusters) >= FEWEST_CLUSTERS


class Robust(Asymptotic):
    name, is_known, trusts_covariance, takes_batches = "robust", False, False, False
    title = "robust (bias-reduced sandwich, Bell-McCaffrey degrees of freedom)"

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        units = leverage(estimate)
        self._check(estimate.model, units.indispensable)
        self._root, self._D, self._hat = units.root, units.D, units.hat
        self._adjusted = units.D * self._inflation(units.hat)[..., None]
        scores = np.einsum("ndk,nd->nk", self._adjusted, units.residuals) @ self._root.T
        self.cov = scores.T @ scores
        self.cells_per_row = units.D[:, 0].size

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
            rows = name_rows(panel.index, np.sort(panel.rows[few[clusters.codes[panel.subject]]]))
            raise ModelError(
                f"cov_type={self.name!r} has too few clusters: it needs {FEWEST_CLUSTERS}, and two "
                f"for every coefficient, but some rest on {clusters.label} "
                f"{listing(clusters.keys[few])} alone ({rows}).",
                "Use cov_type='kenward-roger'.",
            )

    def _inflation(self, hat: Array) -> Array:
        return 1 / np.sqrt(1 - hat)

    def _factors(self, L: Array) -> tuple[Array, Array]:
        """g_i and h_i, with a column for each row of L."""
        n, d, k = self._D.shape
        g = (self._adjusted.reshape(-1, k) @ (L @ self._root).T).reshape(n, d, -1)
        return g, transpose(self._D) @ g

    def row_variances(self, L: Array) -> Array:
        g, h = self._factors(L)
        gg, hh = np.einsum("nda,nda->na", g, g), np.einsum("nka,nka->na", h, h)
        return 2 * ((gg * (gg - 2 * hh)).sum(axis=0) + gram_norm(np.moveaxis(h, -1, 0).copy()))

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        g, h = self._factors(L)
        gg, hh = transpose(g) @ g, transpose(h) @ h
        rest = gg - 2 * hh
        same_unit = np.einsum("naa->n", gg) @ np.einsum("naa->n", rest) + (gg * rest).sum()
        A2 = same_unit + gram_norm(h.reshape(len(h), -1)) + twisted_norm(h)
        return hotelling_f(A2, len(L))


class PartlyRobust(Robust):
    """Robust, except for means that one subject determines.

    Those leave no residual, and so take their variance from the model.
    """

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        alone = self._D[self._hat > FULL_LEVERAGE] @ self._root.T
        self.cov = self.cov + alone.T @ alone

    def _check(self, model: WorkingModel, indispensable: Array) -> None:
        pass

    def _inflation(self, hat: Array) -> Array:
        return 1 / np.sqrt(np.where(hat > FULL_LEVERAGE, np.inf, 1 - hat))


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
