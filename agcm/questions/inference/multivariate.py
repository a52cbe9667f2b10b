"""The paper's hypothesis C Θ_i V′ = 0, by Corollary 4.1 and by the classical small-sample tests.

H = (CΘ̂V′)′(C K_i C′)⁻¹(CΘ̂V′)        E = V A_i V′        on ν_i error degrees of freedom
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import Estimate
from agcm.engine.estimation.two_stage import TwoStageEstimate
from agcm.errors import ModelError, warn
from agcm.pickling import Versioned
from agcm.questions.inference.hypothesis import joint_hypothesis
from agcm.questions.inference.tests import F_COLUMNS, f_pvalue
from agcm.support.arguments import check_count
from agcm.support.linalg import Array, independent_rows, whitener
from agcm.support.wording import listing, show


@dataclass(frozen=True, eq=False)
class MultivariateTest(Versioned):
    """The result of ``AGCMResults.mv_test``.

    Attributes
    ----------
    z : ndarray
        Corollary 4.1's matrix, whose elements tend to independent standard normals.
    chi2, pvalue_asymptotic : float
        The sum of its squares, and the large-sample p-value of that.
    table : DataFrame
        Wilks', Pillai's, Hotelling and Lawley's and Roy's statistics, with their F tests.
    """

    z: Array
    chi2: float
    pvalue_asymptotic: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        large = f"chi2({self.z.size}) = {self.chi2:.4g}, p = {self.pvalue_asymptotic:.3g}"
        return f"{self.table}\nIn large samples (Corollary 4.1): {large}"


def mv_test(
    design: Design, estimate: Estimate, C: ArrayLike, V: ArrayLike, block: object, robust: bool
) -> MultivariateTest:
    if not isinstance(estimate, TwoStageEstimate):
        raise ModelError(
            f"mv_test needs a two-stage fit, and this one is by {estimate.spec.method.upper()}.",
            "Use f_test or anova(), which work for every method.",
        )
    if robust:
        warn(
            "mv_test takes one covariance for all subjects, whatever a robust cov_type says. If "
            "the groups' covariances differ, its p-values can mislead.",
            "For a robust test, use f_test or anova().",
        )
    i = _block_position(design, block)
    layout, fit = estimate.estimator.blocks[i], estimate.fits[i]
    C = _matrix(C, "C", [design.columns[j].name for j in layout.columns])
    V = _matrix(V, "V", design.profiles[layout.columns[0]].labels)
    span = slice(*design.offsets[layout.columns[0] : layout.columns[0] + 2])
    padded = np.zeros((len(V), design.size))
    padded[:, span] = V
    mapped = joint_hypothesis(design, padded, np.zeros(len(V)))
    root = np.linalg.cholesky(fit.A)
    left = _polar(np.linalg.solve(layout.R.T, C.T).T)
    basis = np.linalg.qr((mapped.rows[:, span] @ root).T)[0]
    right = _polar(mapped.stated[:, span] @ root @ basis) @ basis.T
    standardised = left @ fit.theta @ np.linalg.solve(root.T, right.T)
    roots = np.linalg.svd(whitener(left @ fit.K @ left.T) @ standardised, compute_uv=False) ** 2
    z = standardised * np.sqrt(estimate.estimator.r)
    chi2 = float((z**2).sum())
    table = _classical_tests(roots, len(V), len(C), estimate.nu[i])
    return MultivariateTest(z, chi2, float(special.chdtrc(z.size, chi2)), table)


def _polar(M: Array) -> Array:
    """(M M′)^(−1/2) M, with the symmetric square root."""
    U, _, V = np.linalg.svd(M, full_matrices=False)
    return U @ V


def _block_position(design: Design, block: object) -> int:
    profiles = list(design.blocks)
    if block is None and len(profiles) == 1:
        return 0
    if design.coding is None and block is not None and not isinstance(block, str):
        if (position := check_count("block", block, 0)) < len(profiles):
            return position
    elif block is not None and design.group_profiles:
        return profiles.index(design.group_profiles[design.groups.position(block, "block")])
    choices = design.groups.keys if design.coding else range(len(profiles))
    raise ModelError(
        f"The model has {len(profiles)} blocks, and block={show(block)} names none.",
        f"Choose from {listing(choices)}.",
    )


def _matrix(given: ArrayLike, name: str, columns: list[str]) -> Array:
    try:
        M = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        M = np.zeros((0, 0))
    if M.ndim != 2 or M.shape[1] != len(columns) or not M.size or not np.isfinite(M).all():
        raise ModelError(
            f"{name} must be a matrix of numbers with {len(columns)} columns, one for each of "
            f"{listing(columns, 8)}."
        )
    if len(independent_rows(M, 1e-14)) < len(M):
        raise ModelError(f"The rows of {name} are not independent.", "Remove the redundant ones.")
    return M


def _classical_tests(roots: Array, p: int, q: int, nu: int) -> pd.DataFrame:
    """From the roots of E⁻¹H, for p responses, and q hypothesis and ν error degrees of freedom."""
    s, larger = min(p, q), max(p, q)
    power = np.sqrt((p * p * q * q - 4) / (p * p + q * q - 5)) if p * p + q * q > 5 else 1
    wilks, pillai = np.prod(1 / (1 + roots)), np.sum(roots / (1 + roots))
    # Each F is an effect ratio times df_denom / df_num.
    tests = {
        "Wilks' lambda": (
            wilks, wilks ** (-1 / power) - 1, p * q, (nu - (p - q + 1) / 2) * power - p * q / 2 + 1,
        ),
        "Pillai's trace": (pillai, pillai / np.sum(1 / (1 + roots)), p * q, s * (nu - p + s)),
        "Hotelling-Lawley trace": (roots.sum(), roots.sum() / s, p * q, s * (nu - p - 1) + 2),
        "Roy's greatest root": (roots.max(), roots.max(), larger, nu - larger + q),
    }  # fmt: skip
    value, ratio, df_num, df_denom = np.array(list(tests.values()), float).T
    f = np.where(df_denom > 0, ratio * df_denom / df_num, np.nan)
    columns = [value, f, df_num, df_denom, f_pvalue(f, df_num, df_denom)]
    return pd.DataFrame(np.column_stack(columns), list(tests), ["value", *F_COLUMNS])
