"""Information criteria. Arguments may be arrays."""

from __future__ import annotations

from typing import Any

import numpy as np


def aic_rmss(rmss: Any, n_subjects: int, n_coefficients: Any) -> Any:
    """The paper's AIC, which ignores the correlation between visits."""
    return n_subjects * np.log(rmss / n_subjects) + 2 * (n_coefficients + 1)


def penalty(criterion: str, n_subjects: int) -> float:
    """What "aic" or "bic" charges for each parameter."""
    return float(np.log(n_subjects)) if criterion == "bic" else 2.0


def penalised(criterion: str, llf: Any, n_subjects: int, n_parameters: Any) -> Any:
    return -2 * llf + penalty(criterion, n_subjects) * n_parameters
