"""Penalties on the bending of smooth curves, each as strong as REML finds best.

With S_g the integral of curve g's squared second derivative, and S = Σ λ_g S_g,

    β̂ = Φ Σ D′Wy        Φ = (Σ D′WD + S)⁻¹        edf = tr(Φ Σ D′WD)

The penalty is that of a normal prior on the bends, so it enters the likelihood as further rows of
data whose variance is 1 / λ. At every θ the best λ is found. So the derivatives in θ are those at a
fixed λ, and the rest of the engine need not know of it.

Given the other curves' λ, rotate a curve's bends so that their information d is diagonal, and let z
be their scores. Then −2ℓ depends on its own λ through

    Σ_j [ ln(1 + d_j / λ) − z_j² / (d_j + λ) ]
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from agcm.engine.working import Roughness
from agcm.support.linalg import Array, transpose, triangle

# λ over the largest d. At the top the curve is a line, to a millionth of a term.
LOG_RATIOS = np.linspace(-28, 14, 64)
NEWTON_STEPS, MOST_SWEEPS, TOLERANCE = 6, 50, 1e-7
# The weight of a light penalty that makes every bend estimable, for least squares and for a start.
LIGHT = 1e-3


def bending_rows(roughness: Roughness, size: int) -> Array:
    """By curve, rows on [β | y] whose squares sum to its bending."""
    rows = np.zeros((*roughness.positions.shape, size + 1))
    np.put_along_axis(rows, roughness.positions[..., None], np.sqrt(roughness.bending)[:, None], -1)
    return rows


@dataclass(frozen=True, eq=False)
class Penalty:
    """``rows`` are ``bending_rows`` for the columns of a likelihood's data.

    ``held`` has each curve's λ, if those are not to be chosen.
    """

    rows: Array
    held: Array | None = None

    @cached_property
    def _basis(self) -> Array:
        """Turns [D | y] into columns for the unpenalised terms, the bends, and y less its lines.

        The penalty is then λ times the identity, and adding it loses nothing to rounding.
        """
        rows = np.vstack(list(self.rows))
        inverse = np.linalg.pinv(rows[:, :-1])
        columns = [null_space(rows[:, :-1]), inverse, -inverse @ rows[:, -1:]]
        return np.vstack([np.hstack(columns), np.eye(rows.shape[1])[-1]])

    def factor(self, gram: Array, strengths: Array) -> Array:
        """The Cholesky factor of ``gram`` with the penalty added, which may be far the larger."""
        values, vectors = np.linalg.eigh(gram)
        weighted = self.rows * np.sqrt(strengths)[:, None, None]
        R = triangle(np.vstack([(vectors * np.sqrt(np.maximum(values, 0))).T, *weighted]))
        return R.T * np.sign(R.diagonal())

    def strengths(self, gram: Array) -> Array:
        """Each curve's λ, from the data's [D | y]′W[D | y]. Each moves in turn, given the rest."""
        if self.held is not None:
            return self.held
        (n, size), gram = self.rows.shape[:2], self._basis.T @ gram @ self._basis
        free, bent = slice(-1 - n * size), slice(-1 - n * size, None)
        gram = gram[bent, bent] - gram[bent, free] @ np.linalg.solve(
            gram[free, free], gram[free, bent]
        )
        information, scores, each = gram[:-1, :-1], gram[:-1, -1], np.arange(n)
        strengths, identity = information.diagonal().reshape(n, size).mean(axis=1), np.eye(size)
        for _ in range(MOST_SWEEPS):
            total = information + np.diag(strengths.repeat(size))
            scales = np.sqrt(np.outer(total.diagonal(), total.diagonal()))
            cov = np.linalg.inv(total / scales) / scales
            bends = (cov @ scores).reshape(n, size)
            precision = np.linalg.inv(cov.reshape(n, size, n, size)[each, :, each])
            d, directions = np.linalg.eigh(precision - strengths[:, None, None] * identity)
            z = (transpose(directions) @ precision @ bends[..., None])[..., 0]
            before, strengths = strengths, _best_strengths(np.maximum(d, 0), z)
            moves = d / (d + strengths[:, None]) - d / (d + before[:, None])
            if np.abs(moves).max() < TOLERANCE:
                break
        return strengths


def _best_strengths(d: Array, z: Array) -> Array:
    """For each row. There can be two minima, so Newton's method starts from a grid's best two."""
    top, spacing = d.max(axis=1, keepdims=True), LOG_RATIOS[1] - LOG_RATIOS[0]
    d, squares = d / top, z**2 / top

    def value(x: Array) -> Array:
        ratio = np.exp(x)[..., None]
        return (np.log1p(d / ratio) - squares / (d + ratio)).sum(axis=-1)

    values = np.pad(value(LOG_RATIOS[:, None]), [(1, 1), (0, 0)], constant_values=np.inf)
    is_minimum = (values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:])
    first, second = np.where(is_minimum, values[1:-1], np.inf).argsort(axis=0)[:2]
    x = LOG_RATIOS[[first, np.where(is_minimum.sum(axis=0) > 1, second, first)]]
    for _ in range(NEWTON_STEPS):
        ratio = np.exp(x)[..., None]
        kept, gain = d / (d + ratio), squares * ratio / (d + ratio) ** 2
        slope = (gain - kept).sum(axis=-1)
        curvature = (kept * (1 - kept) + gain * (2 * kept - 1)).sum(axis=-1)
        step = slope / np.maximum(curvature, np.abs(slope) / spacing + 1e-300)
        x = np.clip(x - step, LOG_RATIOS[0], LOG_RATIOS[-1])
    return np.exp(np.where(np.less_equal(*value(x)), *x)) * top[:, 0]
