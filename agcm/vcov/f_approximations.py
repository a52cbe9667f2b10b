"""From A1 and A2 to the F distribution of a Wald statistic, and the norms that give those two."""

from __future__ import annotations

import numpy as np

from agcm import limits
from agcm.linalg import Array, sum_of_squares, transpose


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
