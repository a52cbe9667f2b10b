"""The covariance V of the coefficients, and how uncertain V itself is.

Standardise a hypothesis L so that L V L′ = I, and let Ω be the random value of L V L′. Every test
needs only

    A1 = Var(tr Ω)        A2 = Σ_ab Var(Ω_ab)

One row has 2 / A1 degrees of freedom. Several rows refer λ × Wald / ℓ to F(ℓ, m).
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from agcm import limits
from agcm.design.design import Design
from agcm.estimation.estimate import Estimate
from agcm.estimation.maximum import Maximum
from agcm.estimation.two_stage import TwoStage
from agcm.linalg import Array, block_diagonal, kron, qr_factor, sum_of_squares, transpose


class Uncertainty:
    """V taken as known. Rows L are in the estimate's working coordinates, and standardised.

    Attributes
    ----------
    cov
        V, from which standard errors come.
    reference
        The covariance by which hypotheses are standardised; V before any adjustment.
    cells_per_row
        How many numbers ``row_variances`` holds for each row.
    """

    name: ClassVar[str] = "asymptotic"
    formula: ClassVar[str] = "(sum of D'WD)^-1, which is Theorem 4.2 corrected; normal tests"
    methods: ClassVar[tuple[str, ...]] = ("two-stage", "reml", "ml")

    def __init__(self, design: Design, estimate: Estimate) -> None:
        self.estimate = estimate
        self.cov = self.reference = estimate.cov
        self.cells_per_row = design.size

    @property
    def is_known(self) -> bool:
        """Whether V is taken as known, so that tests are normal and χ²."""
        return self.name in ("asymptotic", "as-printed")

    def row_variances(self, L: Array) -> Array:
        """A1 for each row on its own."""
        return np.zeros(L.shape[:-1])

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        """λ and m."""
        return np.ones(L.shape[:-2]), np.full(L.shape[:-2], np.inf)


class AsPrinted(Uncertainty):
    name, methods = "as-printed", ("two-stage",)
    formula = "R (x) (Z' Sigma Z)^-1 / n, Theorem 4.2 as misprinted; NOT VALID"

    def __init__(self, design: Design, estimate: TwoStage) -> None:
        super().__init__(design, estimate)
        n, sigma, blocks = len(estimate.plan.Q), estimate.S / estimate.plan.r, []
        for block in estimate.plan.blocks:
            left = block.R @ block.R.T @ block.R @ block.R.T / n**2
            blocks.append(kron(left, np.linalg.inv(block.Z.T @ sigma @ block.Z)))
        self.cov = self.reference = block_diagonal(blocks)


class RaoKhatri(Uncertainty):
    """V = blockdiag(K_i / ν_i ⊗ G_i′ S G_i) varies with S, a Wishart matrix on the least ν_i."""

    name, methods = "rao-khatri", ("two-stage",)
    formula = "K (x) (Z' S^-1 Z)^-1 / nu; t tests are exact under normality"

    def __init__(self, design: Design, estimate: TwoStage) -> None:
        self.estimate, self._nu = estimate, estimate.plan.nu
        fits = list(zip(estimate.fits, self._nu, strict=True))
        self.cov = self.reference = block_diagonal([kron(f.K / nu, f.A) for f, nu in fits])
        self._left = [transpose(np.linalg.cholesky(f.K / nu)) for f, nu in fits]
        F = np.concatenate([fit.F for fit in estimate.fits], axis=-1)
        if F.shape[-2] > 2 * F.shape[-1]:
            F = qr_factor(F)  # only inner products of its columns matter
        edges = np.cumsum([fit.F.shape[-1] for fit in estimate.fits])[:-1]
        self._right = np.split(transpose(F), edges, axis=-2)
        self.cells_per_row = len(design.columns) * F.shape[-2]

    def _factors(self, L: Array) -> tuple[Array, Array]:
        """Matrices W_a with Ω_ab = tr(W_a S W_b′) for S whitened, and each row's least ν."""
        parts, nu, start = [], np.full(L.shape[:-1], np.inf), 0
        for left, right, own in zip(self._left, self._right, self._nu, strict=True):
            m, q = left.shape[-1], right.shape[-2]
            rows = L[..., start : start + m * q].reshape(*L.shape[:-2], -1, q) @ right
            parts.append(left[..., None, :, :] @ rows.reshape(*L.shape[:-1], m, -1))
            nu = np.where(sum_of_squares(parts[-1]) > 1e-18, np.minimum(nu, own), nu)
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


class Satterthwaite(Uncertainty):
    """V = Φ(θ̂) varies with θ̂. Several rows are combined as by Fai and Cornelius (1996)."""

    name = "satterthwaite"
    methods: ClassVar[tuple[str, ...]] = ("reml", "ml")
    formula = "(sum of D'WD)^-1, with Satterthwaite's degrees of freedom"

    def __init__(self, design: Design, estimate: Maximum) -> None:
        super().__init__(design, estimate)
        self._changes = estimate.sensitivities
        self.cells_per_row = self._changes[:, 0].size

    def row_variances(self, L: Array) -> Array:
        changed = (self._changes.reshape(-1, L.shape[-1]) @ L.T).reshape(-1, *L.T.shape)
        return (np.einsum("cki,ik->ci", changed, L) ** 2).sum(axis=0)

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        rotation = np.linalg.svd(stated @ L.T, full_matrices=False)[2]
        A1 = self.row_variances(rotation @ L)
        if np.ptp(A1) < 1e-9 * A1.max():
            return np.array(1.0), np.array(2 / A1.mean())
        if A1.max() >= 1:  # a row with two degrees of freedom or fewer leaves F without a mean
            return np.array(1.0), np.array(2.0)
        excess = (A1 / (1 - A1)).sum()  # Σ ν / (ν − 2), less ℓ
        return np.array(1.0), np.array(2 + 2 * len(L) / excess)


class KenwardRoger(Satterthwaite):
    name, methods = "kenward-roger", ("reml",)
    formula = "Phi + 2 Phi [sum of w (Q - P Phi P)] Phi, the linear variant"

    def __init__(self, design: Design, estimate: Maximum) -> None:
        super().__init__(design, estimate)
        self.cov = estimate.kenward_roger()

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        omega = L @ (self._changes.reshape(-1, L.shape[1]) @ L.T).reshape(-1, *L.T.shape)
        A1 = (omega.trace(axis1=1, axis2=2) ** 2).sum()
        return kenward_roger_f(A1, (omega**2).sum(), len(L))


def kenward_roger_f(A1: Array, A2: Array, rank: int) -> tuple[Array, Array]:
    """λ and m of Kenward and Roger (1997); Hotelling's form where tiny samples break those."""
    with np.errstate(all="ignore"):
        b = (A1 + 6 * A2) / (2 * rank)
        g = ((rank + 1) * A1 - (rank + 4) * A2) / ((rank + 2) * A2)
        c1, c2, c3 = (c / (3 * rank + 2 - 2 * g) for c in (g, rank - g, rank + 2 - g))
        inverse_e = 1 - A2 / rank
        inverse_rho = rank * (1 - c2 * b) ** 2 * (1 - c3 * b) / (inverse_e**2 * (1 + c1 * b))
        m = 4 + (rank + 2) * inverse_rho / (rank - inverse_rho)
        scale = inverse_e / (1 - 2 / m)
        sound = (inverse_e > 1e-6) & (m > 2) & (scale > 0)
    fallback = hotelling_f(A2, rank)
    return np.where(sound, scale, fallback[0]), np.where(sound, m, fallback[1])


def hotelling_f(A2: Array, rank: int) -> tuple[Array, Array]:
    """λ and m if Ω is a Wishart matrix on η degrees of freedom; NaN if η is too small."""
    with np.errstate(divide="ignore"):
        eta = rank * (rank + 1) / np.asarray(A2)
    eta = np.where(eta - rank + 1 > 1e-9, eta, np.nan)
    return 1 - (rank - 1) / eta, eta - rank + 1


def gram_norm(M: Array) -> Array:
    """‖M′M‖², which equals ‖MM′‖², through the smaller of the two."""
    return sum_of_squares(transpose(M) @ M if M.shape[-2] > M.shape[-1] else M @ transpose(M))


def twisted_norm(W: Array) -> Array:
    """Σ_ab tr(W_a′W_b W_a′W_b). It is symmetric in W's last three axes; the longest is summed."""
    axes = [int(axis) - 3 for axis in np.argsort(W.shape[-3:])[::-1]]
    W = np.moveaxis(W, axes, [-3, -2, -1])
    *batch, longest, middle, short = W.shape
    flat = W.reshape(*batch, longest, middle * short)
    step, total = max(1, limits.CHUNK_CELLS // (middle * short**2)), np.zeros(batch)
    for start in range(0, middle, step):
        T = transpose(flat[..., start * short : (start + step) * short]) @ flat
        T = T.reshape(*batch, -1, short, middle, short)
        total = total + np.einsum("...csdt,...ctds->...", T, T)
    return total
