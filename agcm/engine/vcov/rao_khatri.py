"""``cov_type="rao-khatri"``: the exact conditional covariance of the two-stage estimator.

V = blockdiag(K_i / ν_i ⊗ G_i′ S G_i) varies with the middle S alone, which is taken as a Wishart
matrix on the least ν_i that a hypothesis touches. For ``method="ols"`` it is Potthoff and Roy's.
"""

import numpy as np

from agcm.engine.estimation.two_stage import TwoStageEstimate
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.vcov.distribution import gram_norm, kenward_roger_f, twisted_norm
from agcm.support.linalg import Array, block_diagonal, kron, qr_factor, sum_of_squares, transpose


class RaoKhatri(Asymptotic):
    name, methods, is_known = "rao-khatri", ("two-stage", "ols"), False
    title = "Rao and Khatri's, whose t tests are exact under normality"

    def __init__(self, estimate: TwoStageEstimate) -> None:
        self.coef, self.to_design = estimate.coef, estimate.to_design
        if estimate.spec.method == "ols":
            self.title = "Potthoff and Roy's, whose t tests are exact under normality"
        self._nu = estimate.nu
        fits = list(zip(estimate.fits, self._nu, strict=True))
        self.cov = self.reference = block_diagonal([kron(f.K / nu, f.A) for f, nu in fits])
        self._left = [transpose(np.linalg.cholesky(f.K / nu)) for f, nu in fits]
        F = np.concatenate([fit.F for fit in estimate.fits], axis=-1)
        if F.shape[-2] > 2 * F.shape[-1]:
            F = qr_factor(F)  # only inner products of its columns matter
        edges = np.cumsum([fit.F.shape[-1] for fit in estimate.fits])[:-1]
        self._right = np.split(transpose(F), edges, axis=-2)
        self.cells_per_row = estimate.B[..., 0].size * F.shape[-2]

    def _factors(self, L: Array) -> tuple[Array, Array]:
        """Matrices W_a with Ω_ab = tr(W_a S W_b′) for S whitened, and each row's least ν."""
        parts, nu, start = [], np.full(L.shape[:-1], np.inf), 0
        for left, right, block_nu in zip(self._left, self._right, self._nu, strict=True):
            m, q = left.shape[-1], right.shape[-2]
            rows = L[..., start : start + m * q].reshape(*L.shape[:-2], -1, q) @ right
            parts.append(left[..., None, :, :] @ rows.reshape(*L.shape[:-1], m, -1))
            nu = np.where(sum_of_squares(parts[-1]) > 1e-18, np.minimum(nu, block_nu), nu)
            start += m * q
        return np.concatenate(parts, axis=-2), nu

    def row_variances(self, L: Array) -> Array:
        W, nu = self._factors(L)
        return 2 * gram_norm(W) / nu

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        W, nu = self._factors(L)
        nu, batch = nu.min(axis=-1), W.shape[:-3]
        A1 = 2 * gram_norm(W.reshape(*batch, -1, W.shape[-1])) / nu
        A2 = (gram_norm(transpose(W).reshape(*batch, -1, W.shape[-2])) + twisted_norm(W)) / nu
        return kenward_roger_f(A1, A2, L.shape[-2])
