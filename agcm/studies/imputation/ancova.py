"""The analysis of a completed table Y: least squares at each visit, on the subjects' X.

Where the groups share their mean at the first visit, its values y₁ adjust the later visits. With
d the coefficients of y₁ minus those under that constraint, and r its residuals, the coefficients of
any visit are

    (X′X)⁻¹X′y − d w′y        w = r / r′r

which is maximum likelihood. The groups then differ as in the ANCOVA with y₁ as a covariate.
"""

import numpy as np

from agcm.design.mean.design import Design
from agcm.engine.estimation.whitening import FULL_LEVERAGE
from agcm.support.linalg import Array, kron


class Ancova:
    """Coefficients have an axis for X's columns, and one for the visits.

    Given the size of the ``smallest_group``, its covariance is robust to unequal spreads.
    """

    def __init__(self, X: Array, smallest_group: int | None = None) -> None:
        self._smallest_group = smallest_group
        self.X, (self.Q, R) = X, np.linalg.qr(X)
        self._inverse = np.linalg.inv(R)
        self.solver, self.df = np.linalg.solve(R, self.Q.T), len(X) - X.shape[1]
        self.leverage = (self.Q**2).sum(axis=1)

    def without_each(self, Y: Array) -> Array:
        """The least-squares coefficients with each subject left out in turn."""
        deleted_residuals = (Y - self.Q @ (self.Q.T @ Y)) / (1 - self.leverage)[:, None]
        return self.solver @ Y - self.solver.T[..., None] * deleted_residuals[:, None]

    def without_last(self, X: Array, Y: Array) -> Array:
        """The same without one subject, which is the last row. The other rows stand for all."""
        Q = X @ self._inverse
        q, coef = Q[-1], Q[:-1].T @ Y[:-1]
        return self._inverse @ (coef - np.outer(q, (Y[-1] - q @ coef) / (1 - q @ q)))

    def adjustment(self, Y: Array, X: Array | None = None) -> tuple[Array, Array]:
        """d and w of the module's formula; zero here. Rows of an X are as in ``without_last``."""
        return np.zeros(len(self.solver)), np.zeros(len(Y))

    def coefficients(self, Y: Array) -> Array:
        d, w = self.adjustment(Y)
        return self.solver @ Y - np.outer(d, w @ Y)

    def covariance(self, tables: Array) -> Array:
        """The coefficients' covariance, averaged over several completed tables."""
        return sum(map(self._covariance, tables[1:]), self._covariance(tables[0])) / len(tables)

    def _covariance(self, Y: Array) -> Array:
        return self._variance(self.solver, Y - self.Q @ (self.Q.T @ Y), self.df)

    def _variance(self, solver: Array, residuals: Array, df: int) -> Array:
        """Of ``solver`` times the errors. The robust form is HC2, from each subject's own."""
        if self._smallest_group is None:
            return kron(solver @ solver.T, residuals.T @ residuals / df)
        pooled = residuals.T @ residuals / df
        alone = self.leverage > FULL_LEVERAGE  # such a subject leaves no residual
        scaled = residuals / np.sqrt(np.where(alone, np.inf, 1 - self.leverage))[:, None]
        scores = (solver.T[..., None] * scaled[:, None]).reshape(len(scaled), -1)
        return scores.T @ scores + kron(solver[:, alone] @ solver[:, alone].T, pooled)

    @property
    def test_df(self) -> int:
        """A robust variance may rest on the smallest group alone."""
        return self.df if self._smallest_group is None else max(self._smallest_group - 1, 1)


class CommonBaselineAncova(Ancova):
    """The first visit's coefficients are combinations of the columns of ``shared``."""

    def __init__(self, X: Array, shared: Array, smallest_group: int | None) -> None:
        super().__init__(X, smallest_group)
        self._shared, self._first = shared, Ancova(X @ shared)
        self.df -= 1

    def adjustment(self, Y: Array, X: Array | None = None) -> tuple[Array, Array]:
        first, counts = Y[:, :1], np.ones(len(Y))
        if X is None:
            X, free, constrained = self.X, self.solver @ first, self._first.solver @ first
        else:
            free, counts[-1] = self.without_last(X, first), -1
            constrained = self._first.without_last(X @ self._shared, first)
        r = (first - X @ free)[:, 0]
        if counts @ r**2 <= 1e-20 * (first**2).sum():  # y₁ is constant, or already a covariate
            return super().adjustment(Y)
        return (free - self._shared @ constrained)[:, 0], counts * r / (counts @ r**2)

    def _covariance(self, Y: Array) -> Array:
        """The covariance given the first visit, plus the part due to that visit's coefficients."""
        d, w = self.adjustment(Y)
        residuals = Y - self.Q @ (self.Q.T @ Y)
        explained = np.outer(residuals[:, 0], w @ Y)
        given_first = self._variance(self.solver - np.outer(d, w), residuals - explained, self.df)
        return given_first + self._variance(
            self._shared @ self._first.solver, explained, self.df + 1
        )


def ancova_for(design: Design, is_robust: bool) -> Ancova:
    """``design`` is saturated."""
    smallest_group = int(design.groups.sizes.min()) if is_robust else None
    if design.restrictions is None:
        return Ancova(design.X, smallest_group)
    first = design.restrictions.basis[:: design.panel.n_visits]
    return CommonBaselineAncova(design.X, first[:, first.any(axis=0)], smallest_group)
