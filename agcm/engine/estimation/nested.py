"""The maximised likelihood in closed form, for complete data and profiles that are nested.

Let U_j be the scores on the j-th of an orthonormal basis in which every profile spans the first
few. Then −2ℓ is a constant plus the sum over j of n ln RSS_j, where RSS_j regresses U_j on the
higher scores and on the columns of X whose profiles include j. Leaving columns out multiplies a
run of RSS_j by a ratio of two determinants, which is all that has to be computed for each model.
"""

import numpy as np

from agcm.support.linalg import Array, diagonal, qr_factor, transpose, whitener


class NestedLikelihood:
    """−2ℓ of the models in which each column of X has the first few columns of ``Z`` as profile.

    ``B`` and ``S`` are the first stage's, for ``n`` subjects, and may carry batch axes. In the
    results, those come before the axis for the models.
    """

    def __init__(self, B: Array, S: Array, n: int, Z: Array) -> None:
        self.n, self.p = n, len(Z)
        highest_first = np.linalg.qr(Z, mode="complete")[0][:, ::-1]
        T = whitener(highest_first.T @ S @ highest_first)
        self._scores = (B @ highest_first @ transpose(T))[..., None, :, :]
        log_det = -2 * np.log(diagonal(T)).sum(axis=-1, keepdims=True)
        self.saturated = self.n * (log_det + self.p * (1 + np.log(2 * np.pi / self.n)))

    def cost(self, excluded: Array, start: int, stop: int) -> Array:
        """The rise in −2ℓ when the ``excluded`` columns of Q lack the scores start to stop − 1."""
        return self.n * (self._log_det(excluded, start) - self._log_det(excluded, stop))

    def _log_det(self, excluded: Array, start: int) -> Array:
        scores = self._scores[..., : self.p - start]
        if scores.shape[-1] > scores.shape[-2]:
            scores = transpose(qr_factor(transpose(scores)))
        kept = excluded[..., None] * scores
        return np.linalg.slogdet(np.eye(scores.shape[-1]) + transpose(kept) @ kept)[1]

    def deviance(self, sizes: Array) -> Array:
        """−2ℓ of each row of ``sizes``, which has the number of profile terms for each column."""
        levels = np.unique(sizes).tolist()
        total = self.saturated + np.zeros(len(sizes))
        for start, stop in zip(levels, [*levels[1:], self.p], strict=True):
            if start < stop:
                total += self.cost(sizes <= start, start, stop)
        return total


def nested_deviance(B: Array, S: Array, n: int, profiles: list[Array]) -> float | None:
    """−2ℓ by ML, given a Z for each row of B, or None if those are not nested."""
    chain = np.zeros((len(S), 0))
    for Z in sorted({id(Z): Z for Z in profiles}.values(), key=lambda Z: Z.shape[1]):
        basis = np.linalg.qr(Z)[0]
        inside = basis.T @ chain
        if np.abs(chain - basis @ inside).max(initial=0) > 1e-9:
            return None
        chain = basis @ np.linalg.qr(inside, mode="complete")[0] if chain.size else basis
    sizes = np.array([[Z.shape[1] for Z in profiles]])
    return float(NestedLikelihood(B, S, n, chain).deviance(sizes)[0])
