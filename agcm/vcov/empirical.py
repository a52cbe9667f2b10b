"""``cov_type="empirical"``: the plain sandwich (CR0), with Bell and McCaffrey's df."""

from __future__ import annotations

import numpy as np

from agcm.estimation.estimate import Estimate
from agcm.linalg import Array
from agcm.vcov.robust import Robust


class Empirical(Robust):
    name = "empirical"
    title = "empirical (plain sandwich), which are too small in small studies"

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        # It is biased, so its degrees of freedom are relative to its own expectation.
        shares = (self._D * np.linalg.norm(self._D, axis=-1, keepdims=True)).reshape(
            -1, len(self._root)
        )
        self.reference = self._root @ (np.eye(len(self._root)) - shares.T @ shares) @ self._root.T

    def _inflation(self, hat: Array) -> Array:
        return np.ones(hat.shape)
