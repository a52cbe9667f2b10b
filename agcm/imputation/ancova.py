"""The analysis of a completed table Y: least squares at each visit, on the subjects' X.

Where the groups share their mean at the first visit, its values y₁ adjust the later visits. With
d the coefficients of y₁ minus those under that constraint, and r its residuals, the coefficients of
any visit are

    (X′X)⁻¹X′y − d w′y        w = r / r′r

which is maximum likelihood. The groups then differ as in the ANCOVA with y₁ as a covariate.
"""

import numpy as np

from agcm.linalg import Array, kron
from agcm.mean.design import Design


class Ancova:
    """Coefficients have an axis for X's columns, and one for the visits."""

    def __init__(self, X: Array) -> None:
        self.Q, R = np.linalg.qr(X)
        self.solver, self.df = np.linalg.solve(R, self.Q.T), len(X) - X.shape[1]
        self.leverage = (self.Q**2).sum(axis=1)

    def without(self, Y: Array, subjects: Array | int) -> Array:
        """The least-squares coefficients with each of ``subjects`` left out in turn."""
        residuals = Y[subjects] - self.Q[subjects] @ (self.Q.T @ Y)
        deleted_residuals = residuals / (1 - self.leverage[subjects])[..., None]
        change = self.solver.T[subjects][..., None] * deleted_residuals[..., None, :]
        return self.solver @ Y - change

    def adjustment(self, Y: Array, absent: int | None = None) -> tuple[Array, Array]:
        """d and w of the module's formula, leaving out the subject ``absent``. Zero here."""
        return np.zeros(len(self.solver)), np.zeros(len(Y))

    def coefficients(self, Y: Array) -> Array:
        d, w = self.adjustment(Y)
        return self.solver @ Y - np.outer(d, w @ Y)

    def covariance(self, tables: Array) -> Array:
        """The coefficients' covariance, averaged over several completed tables."""
        residuals = (tables - self.Q @ (self.Q.T @ tables)).reshape(-1, tables.shape[-1])
        return kron(self.solver @ self.solver.T, residuals.T @ residuals / (len(tables) * self.df))


class CommonBaselineAncova(Ancova):
    """The first visit's coefficients are combinations of the columns of ``shared``."""

    def __init__(self, X: Array, shared: Array) -> None:
        super().__init__(X)
        self._X, self._shared, self._first = X, shared, Ancova(X @ shared)
        self.df -= 1

    def adjustment(self, Y: Array, absent: int | None = None) -> tuple[Array, Array]:
        free, constrained = (
            (ancova.solver @ Y[:, :1] if absent is None else ancova.without(Y[:, :1], absent))[:, 0]
            for ancova in (self, self._first)
        )
        r = (Y[:, 0] - self._X @ free) * (np.arange(len(Y)) != absent)
        if r @ r <= 1e-20 * (Y[:, 0] @ Y[:, 0]):  # y₁ is constant, or already a covariate
            return super().adjustment(Y)
        return free - self._shared @ constrained, r / (r @ r)

    def covariance(self, tables: Array) -> Array:
        """The covariance given the first visit, plus the part due to that visit's coefficients."""
        plain, first = self.solver @ self.solver.T, self._shared @ self._first.solver
        total = np.zeros((len(plain) * tables.shape[-1],) * 2)
        for Y in tables:
            d, w = self.adjustment(Y)
            slopes, residuals = w @ Y, Y - self.Q @ (self.Q.T @ Y)
            rest = residuals - np.outer(residuals[:, 0], slopes)
            variance = residuals[:, 0] @ residuals[:, 0] / (self.df + 1)
            total += kron(plain + (w @ w) * np.outer(d, d), rest.T @ rest / self.df)
            total += kron(first @ first.T, variance * np.outer(slopes, slopes))
        return total / len(tables)


def ancova_for(design: Design) -> Ancova:
    """``design`` is saturated."""
    if design.restrictions is None:
        return Ancova(design.X)
    first = design.restrictions.basis[:: design.panel.n_visits]
    return CommonBaselineAncova(design.X, first[:, first.any(axis=0)])
