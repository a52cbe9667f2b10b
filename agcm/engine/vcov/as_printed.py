"""``cov_type="as-printed"``: R_i ⊗ (Z_i′ΣZ_i)⁻¹ / n, Theorem 4.2 with its misprint."""

import numpy as np

from agcm.engine.estimation.two_stage import TwoStageEstimate
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.errors import AGCMWarning
from agcm.support.linalg import block_diagonal, kron


class AsPrinted(Asymptotic):
    name, methods, batch_methods = "as-printed", ("two-stage",), ()
    title = "Theorem 4.2 as misprinted, which are NOT VALID"
    caution = AGCMWarning(
        "cov_type='as-printed' follows a misprint in Theorem 4.2: its standard errors shrink as "
        "the noise grows, and its tests are not valid.",
        "Leave out cov_type for exact tests. 'asymptotic' is the corrected form.",
    )

    def __init__(self, estimate: TwoStageEstimate) -> None:
        super().__init__(estimate)
        n, sigma, blocks = len(estimate.estimator.Q), estimate.S / estimate.estimator.r, []
        for block in estimate.estimator.blocks:
            left = block.R @ block.R.T @ block.R @ block.R.T / n**2
            blocks.append(kron(left, np.linalg.inv(block.Z.T @ sigma @ block.Z)))
        self.cov = self.reference = block_diagonal(blocks)
