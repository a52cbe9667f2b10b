"""The sampling distribution of the coefficients: all that inference sees of a fit.

It is their estimates, their covariance V, and how uncertain V itself is. Standardise a hypothesis
L so that L V L′ = I, and let Ω be the random value of L V L′. Every test needs only

    A1 = Var(tr Ω)        A2 = Σ_ab Var(Ω_ab)

One row has 2 / A1 degrees of freedom. Several rows refer λ × Wald / ℓ to F(ℓ, m).
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from agcm.support import limits
from agcm.support.linalg import Array, sum_of_squares, transpose


class Population(Protocol):
    """What a fit of nonlinear curves knows about them, beside its coefficients."""

    @property
    def quadrature(self) -> tuple[Array, Array]:
        """Rows of random effects on the curves' parameters; and for each group, their weights."""

    @property
    def for_equal_curves(self) -> "CoefDistribution | None":
        """The distribution in which to test that the groups' curves are equal."""


class CoefDistribution:
    """Coefficients in working coordinates. V is taken as known, unless a subclass overrides that.

    ``coef`` and ``cov`` may carry leading batch axes. Rows L then carry them too.

    Attributes
    ----------
    to_design
        Maps working coordinates to design coordinates.
    cov
        V, from which standard errors come.
    reference
        The covariance by which hypotheses are standardised; V before any adjustment.
    is_known
        Whether V is taken as known, so that tests are normal and χ².
    free
        If the coefficients are restricted, the directions in which they can move, as columns.
    lost
        Directions in design coordinates that the data say nothing about, as columns.
    population
        For nonlinear curves only.
    rival
        After some searches, another fit from which the errors of answers come.
    cells_per_row
        How many numbers ``row_variances`` holds in memory for each row.
    """

    is_known = True
    free: Array | None = None
    lost: Array | None = None
    population: Population | None = None
    rival: object = None

    def __init__(self, coef: Array, cov: Array, to_design: Array) -> None:
        self.coef, self.to_design = coef, to_design
        self.cov = self.reference = cov
        self.cells_per_row = coef.size

    @cached_property
    def design_coef(self) -> Array:
        return self.coef @ self.to_design.T

    @property
    def design_cov(self) -> Array:
        return self.to_design @ self.cov @ self.to_design.T

    def variances(self, rows: Array) -> Array:
        """Of rows in design coordinates, times the coefficients."""
        L = rows @ self.to_design
        return (L @ self.cov * L).sum(axis=-1)

    def row_variances(self, L: Array) -> Array:
        """A1 for each standardised row, taken as a separate hypothesis."""
        return np.zeros(L.shape[:-1])

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        """λ and m for standardised rows, which span the same space as the ``stated`` ones."""
        return np.ones(L.shape[:-2]), np.full(L.shape[:-2], np.inf)


def kenward_roger_f(A1: Array, A2: Array, rank: int) -> tuple[Array, Array]:
    """λ and m of Kenward and Roger (1997), or Hotelling's where a tiny sample makes those fail."""
    with np.errstate(all="ignore"):
        b = (A1 + 6 * A2) / (2 * rank)
        g = ((rank + 1) * A1 - (rank + 4) * A2) / ((rank + 2) * A2)
        c1, c2, c3 = (c / (3 * rank + 2 - 2 * g) for c in (g, rank - g, rank + 2 - g))
        inverse_e = 1 - A2 / rank
        inverse_rho = rank * (1 - c2 * b) ** 2 * (1 - c3 * b) / (inverse_e**2 * (1 + c1 * b))
        m = 4 + (rank + 2) * inverse_rho / (rank - inverse_rho)
        scale = inverse_e / (1 - 2 / m)
        is_valid = (inverse_e > 1e-6) & (m > 2) & (scale > 0)
    fallback = hotelling_f(A2, rank)
    return np.where(is_valid, scale, fallback[0]), np.where(is_valid, m, fallback[1])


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
    """Σ_ab tr(W_a′W_b W_a′W_b). W's last three axes can be permuted, so the longest is summed."""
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
