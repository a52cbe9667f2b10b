"""The two-stage generalised least-squares estimator of Hu, Yan and You (2011), Theorem 2.1.

For Y = Σ X_i Θ_i Z_i′ + E with orthogonal X_i, the first stage regresses Y on X:

    B = (X′X)⁻¹X′Y        S = (Y − XB)′(Y − XB)        Σ̂ = S / r

The second fits each block's rows B_i = (X_i′X_i)⁻¹X_i′Y to its profile, weighting by S⁻¹:

    A_i = (Z_i′S⁻¹Z_i)⁻¹        G_i = S⁻¹Z_i A_i        Θ̂_i = B_i G_i
    K_i = (X_i′X_i)⁻¹ + B_i (S⁻¹ − G_i Z_i′S⁻¹) B_i′        ν_i = r − (p − q_i)

    In the paper                                    Here
    Σ̂(Y) = Y′(I − Σ P_(X_i))Y / r                   ``TwoStageEstimate.S`` over ``TwoStage.r``
    H_i(Y) = Σ̂⁻¹Z_i (Z_i′Σ̂⁻¹Z_i)⁻¹Z_i′ = G_i Z_i′   ``TwoStageEstimate.H(i)``
    μ̂(Y) = Σ P_(X_i) Y H_i(Y)                       Σ Q_i B_i H_i, the fitted values
    Θ̂_i = (X_i′X_i)⁻¹X_i′Y H_i Z_i (Z_i′Z_i)⁻¹      ``BlockFit.theta``, which is B_i G_i

K_i and ν_i are Rao's and Khatri's. ``method="ols"`` is the estimator of Potthoff and Roy (1964),
whose second stage has no weights. The same formulas then hold with

    G_i = Z_i (Z_i′Z_i)⁻¹        A_i = G_i′S G_i        K_i = (X_i′X_i)⁻¹        ν_i = r

Each X_i is replaced by an orthonormal basis Q_i, so X′X = I.
Y may carry leading batch axes, and everything computed from it then does too.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.slots import Slots
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.estimate import FitSpec, Method
from agcm.engine.estimation.nested import nested_deviance
from agcm.engine.working import WorkingModel
from agcm.errors import DataError, ModelError, UnsupportedError
from agcm.support.linalg import (
    Array,
    block_diagonal,
    cholesky,
    diagonal,
    first_dependent,
    invert_lower,
    kron,
    quadratic_forms,
    transpose,
    triangle,
)
from agcm.support.wording import count


@dataclass(frozen=True, eq=False)
class BlockFit:
    """Θ̂_i and K_i, and F_i = S^(1/2) G_i, which gives A_i = F_i′F_i."""

    theta: Array
    K: Array
    F: Array

    @property
    def A(self) -> Array:
        return transpose(self.F) @ self.F


def first_stage(Q: Array, Y: Array) -> tuple[Array, Array]:
    """B and S."""
    B = Q.T @ Y
    E = Q @ B
    E -= Y
    return B, transpose(E) @ E


def second_stage(B: Array, T: Array, Z: Array) -> BlockFit:
    """Fit a block's rows B to Z: ordinary least squares after whitening by T, where T S T′ = I."""
    U, R = np.linalg.qr(T @ Z)
    F = U @ invert_lower(transpose(R))
    whitened = B @ transpose(T)
    misfit = whitened - whitened @ U @ transpose(U)
    return BlockFit(whitened @ F, np.eye(B.shape[-2]) + misfit @ transpose(misfit), F)


def unweighted_stage(B: Array, C: Array, Z: Array) -> BlockFit:
    """Fit a block's rows B to Z by ordinary least squares, where C C′ = S."""
    G, m = np.linalg.pinv(Z, 0).T, B.shape[-2]
    return BlockFit(B @ G, np.broadcast_to(np.eye(m), (*B.shape[:-1], m)), transpose(C) @ G)


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """A block's columns of X, its columns of Q (and rows of B), R in X_i = Q_i R, and Z_i."""

    columns: list[int]
    rows: slice
    R: Array
    Z: Array


class TwoStage:
    """The estimator for complete data. If it does not apply, the constructor raises the reason.

    ``blocks`` has the columns of X that share each profile, and ``names`` those columns' names.
    """

    def __init__(self, model: WorkingModel, blocks: Iterable[list[int]], names: list[str]) -> None:
        self.model, rows = model, model.rows
        self.blocks: list[BlockDesign] = []
        bases: list[Array] = []
        for columns in blocks:
            Q, R = np.linalg.qr(rows.X[:, columns])
            for other, basis in zip(self.blocks, bases, strict=True):
                for i, j in np.argwhere(np.abs(basis.T @ Q) > 1e-10):
                    pair = f"{names[other.columns[i]]} and {names[columns[j]]}"
                    raise ModelError(f"{pair} have different profiles but are not orthogonal")
            start = self.blocks[-1].rows.stop if self.blocks else 0
            Z = rows.basis[:, rows.term_of[rows.column_of == columns[0]]]
            self.blocks.append(BlockDesign(columns, slice(start, start + len(columns)), R, Z))
            bases.append(Q)
        self.Q = np.hstack(bases) if len(bases) > 1 else bases[0]
        (n, m), p = self.Q.shape, model.panel.n_visits
        self.r = n - m
        if self.r < p:
            raise DataError(
                f"it needs at least {m + p} subjects ({count(p, 'visit')} and "
                f"{count(m, 'column')} of X), and there are {n}"
            )

    @cached_property
    def to_design(self) -> Array:
        """Working coordinates are each block's Θ on Q_i, by rows."""
        maps = [kron(invert_lower(b.R.T).T, np.eye(b.Z.shape[1])) for b in self.blocks]
        columns = [j for block in self.blocks for j in block.columns]
        place = np.argsort(columns)[self.model.rows.column_of]
        return block_diagonal(maps)[np.argsort(np.argsort(place, kind="stable"))]

    def fit(self, y: Array, method: Method = "two-stage") -> TwoStageEstimate:
        """``y`` has the observations along its last axis."""
        Y = y.reshape(*y.shape[:-1], len(self.Q), -1)
        B, S = first_stage(self.Q, Y)
        try:
            C = cholesky(S)
            T = invert_lower(C)
            if not (diagonal(T) * np.sqrt(diagonal(S)) < 1e6).all():
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            R = triangle((Y - self.Q @ B).reshape(-1, Y.shape[-1]))
            visit = self.model.panel.name_visit(first_dependent(R, 1e-5) or 0)
            raise UnsupportedError(
                f"An unstructured covariance is singular: the response at {visit} is an exact "
                "combination of the earlier visits.",
                "If it was copied or computed from them, leave that visit out. Otherwise use a "
                "simpler cov_struct, such as 'cs'.",
            ) from None
        stage, factor = (unweighted_stage, C) if method == "ols" else (second_stage, T)
        fits = [stage(B[..., block.rows, :], factor, block.Z) for block in self.blocks]
        return TwoStageEstimate(self, FitSpec(method, "us"), Y, B, S, T, fits)


@dataclass(frozen=True, eq=False)
class TwoStageEstimate:
    """The Estimate of either method. T is the lower triangle with T S T′ = I."""

    estimator: TwoStage
    spec: FitSpec
    Y: Array
    B: Array
    S: Array
    T: Array
    fits: list[BlockFit]
    llf_reml = np.nan
    needs_whole_blocks = True

    @property
    def model(self) -> WorkingModel:
        return self.estimator.model

    @property
    def for_errors(self) -> TwoStageEstimate:
        return self

    @property
    def y(self) -> Array:
        return self.Y.reshape(*self.Y.shape[:-2], -1)

    @property
    def nu(self) -> list[int]:
        """Each block's degrees of freedom. Weighting spends one on each omitted dimension."""
        r, is_weighted = self.estimator.r, self.spec.method == "two-stage"
        return [r - is_weighted * (len(b.Z) - b.Z.shape[1]) for b in self.estimator.blocks]

    def H(self, block: int) -> Array:
        """The paper's projection H_i, which takes a row of Y to its fit by the block's profile."""
        G = transpose(self.T) @ self.fits[block].F
        return G @ self.estimator.blocks[block].Z.T

    @property
    def llf_ml(self) -> float | None:
        profiles = [block.Z for block in self.estimator.blocks for _ in block.columns]
        deviance = nested_deviance(self.B, self.S, len(self.estimator.Q), profiles)
        return None if deviance is None else -deviance / 2

    @cached_property
    def coef(self) -> Array:
        return np.concatenate([f.theta.reshape(*self.S.shape[:-2], -1) for f in self.fits], -1)

    @cached_property
    def cov(self) -> Array:
        """Theorem 4.2, corrected: (X_i′X_i)⁻¹ ⊗ (Z_i′Σ̂⁻¹Z_i)⁻¹."""
        return block_diagonal(
            [kron(np.eye(f.K.shape[-1]), f.A / self.estimator.r) for f in self.fits]
        )

    @property
    def to_design(self) -> Array:
        return self.estimator.to_design

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.model, "us")

    @cached_property
    def covariance(self) -> Covariance:
        structure, sigma = self.structure, self.S / self.estimator.r
        params = structure.with_unstructured(np.empty(structure.size), sigma[None])
        return Covariance(structure, params)

    @property
    def penalty(self) -> Array:
        return np.zeros(self.model.size)

    @property
    def rmss(self) -> Array:
        total = diagonal(self.S).sum(axis=-1)
        for block, fit in zip(self.estimator.blocks, self.fits, strict=True):
            total = total + misfit_squares(self.B[..., block.rows, :], fit, block.Z).sum(axis=-1)
        return total

    def sigma_bse(self) -> Array:
        """Theorem 4.3: the variance of e_s e_t over n, from the first-stage residuals."""
        n, sd = len(self.estimator.Q), np.sqrt(self.S.diagonal())
        squares = ((self.Y - self.estimator.Q @ self.B) / sd) ** 2
        variance = squares.T @ squares / n - (self.S / np.outer(sd, sd) / n) ** 2
        return (np.sqrt(np.maximum(variance, 0) / n) * np.outer(sd, sd))[None]

    def quantities_bse(self) -> Array:
        """By the delta method, from the same moments."""
        n, sd = len(self.estimator.Q), np.sqrt(self.S.diagonal())
        z = (self.Y - self.estimator.Q @ self.B) / sd * np.sqrt(n)
        R, even, odd = z.T @ z / n, (z**2).T @ z**2 / n, (z**3).T @ z / n
        fourth = even.diagonal()
        variance = even - R * (odd + odd.T) + R**2 / 4 * (fourth + fourth[:, None] + 2 * even)
        of_sd = self.sigma_bse()[0].diagonal() / (2 * sd / np.sqrt(self.estimator.r))
        return np.append(of_sd, np.sqrt(np.maximum(variance[np.triu_indices(len(R), 1)], 0) / n))

    def plug_in_error(self, slots: Slots, stratum: int, v: Array, W: Array) -> tuple[Array, Array]:
        """S is a Wishart matrix on r degrees of freedom."""
        variance = quadratic_forms(self.covariance.on(slots, stratum), v)
        r, n_observed = self.estimator.r, slots.observed.sum(axis=1)
        return np.full(len(v), 2 / r), variance * n_observed / r


def misfit_squares(B: Array, fit: BlockFit, Z: Array) -> Array:
    """What each row of B adds to the residual matrix sum of squares."""
    return ((B - fit.theta @ Z.T) ** 2).sum(axis=-1)
