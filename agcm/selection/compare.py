"""Comparing fits by their likelihoods, where that makes sense."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agcm.design.design import Design
from agcm.errors import ConvergenceError, ModelError, warn
from agcm.estimation.likelihood import compressed_data, least_squares_triangle
from agcm.estimation.structures import Independent
from agcm.inference.fit import Fit
from agcm.linalg import Array
from agcm.wording import show


def comparison_table(fits: dict[Any, Fit]) -> pd.DataFrame:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        _matching_rows(first.design, fit.design, f"{show(first_name)} and {show(name)}")
    rows = []
    for fit in fits.values():
        llf = fit.llf
        rows.append((fit.design.size, llf, fit.criterion("aic", llf), fit.criterion("bic", llf)))
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["n_params", "llf", "aic", "bic"])
    table["delta"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic", kind="stable")


def _matching_rows(a: Design, b: Design, which: str) -> Array:
    """For each observation of ``a``, its position in ``b``. They must have the same ones."""
    one, two = a.panel, b.panel
    if len(one.y) != len(two.y) or one.n_subjects != two.n_subjects:
        raise ModelError(
            f"{which} were fitted to different rows ({len(one.y):,} and {len(two.y):,} rows of "
            f"{one.n_subjects:,} and {two.n_subjects:,} subjects), so their likelihoods do not "
            "compare.",
            "Drop the rows that either model leaves out, and fit both again.",
        )
    for order in (_as_they_are, _by_content):
        first, second = order(a), order(b)
        same_subjects = np.array_equal(
            *(np.diff(s) != 0 for s in (one.subject[first], two.subject[second]))
        )
        if same_subjects and np.allclose(one.y[first], two.y[second], rtol=1e-13, atol=0):
            return second[np.argsort(first)]
    raise ModelError(
        f"{which} were fitted to different rows or responses ({one.response} and {two.response}), "
        "so their likelihoods do not compare.",
        "Fit both to the same response, on one scale.",
    )


def _as_they_are(design: Design) -> Array:
    return np.arange(len(design.panel.y))


def _by_content(design: Design) -> Array:
    """Observations in an order that does not depend on what the subjects are called."""
    panel = design.panel
    position = np.arange(len(panel.y)) - panel.starts[panel.subject]
    signature = np.add.reduceat(panel.y * np.sqrt(position + 2), panel.starts[:-1])
    return np.argsort(signature[panel.subject], kind="stable")


def likelihood_ratio_test(full: Fit, restricted: Fit) -> tuple[float, float, int]:
    rows = _matching_rows(full.design, restricted.design, "The two models")
    sizes = [fit.design.size + fit.n_covariance_parameters for fit in (full, restricted)]
    if sizes[0] <= sizes[1]:
        raise ModelError(
            f"The restricted model must be nested in this one, but it has {sizes[1]} parameters "
            f"against {sizes[0]}.",
            "Call larger.compare_lr_test(smaller), or use agcm.compare.",
        )
    if not _mean_is_nested(full.design, restricted.design, rows):
        raise ModelError(
            "The models are not nested: the restricted one has a curve or covariate that this "
            "one lacks.",
            "Use agcm.compare, which compares them by AIC.",
        )
    _check_covariance_is_nested(full, restricted, rows)
    if "robust" in (full.uncertainty.name, restricted.uncertainty.name):
        warn(
            "A likelihood-ratio test trusts the covariance, whatever cov_type='robust' says.",
            "For a robust test of the mean, use f_test or anova().",
        )
    statistic = 2 * (full.llf - restricted.llf)
    if not statistic > -1e-6:
        raise ConvergenceError(
            "There is no likelihood-ratio test, because the ML fit of one of the models failed "
            "or ended at a local maximum.",
            "Use a simpler cov_struct, or f_test.",
        )
    statistic, df = max(statistic, 0.0), sizes[0] - sizes[1]
    return statistic, float(special.chdtrc(df, statistic)), df


def _mean_is_nested(full: Design, restricted: Design, rows: Array) -> bool:
    """Whether ``full`` reproduces a mean of ``restricted`` in which every coefficient counts."""
    x = np.abs(restricted.X).max(axis=0)
    x[restricted.is_varying] = np.abs(restricted.varying).max(axis=0)
    coef = np.random.default_rng(0).uniform(1, 2, restricted.size) / x[restricted.column_of]
    probe = replace(full, panel=replace(full.panel, y=restricted.mean(coef)[rows]))
    R = least_squares_triangle(compressed_data(probe, Independent(full.panel.schedule), False))
    return bool(abs(R[-1, -1]) < 1e-9 * np.linalg.norm(R[:, -1]))


def _check_covariance_is_nested(full: Fit, restricted: Fit, rows: Array) -> None:
    big, small = full.estimate.covariance, restricted.estimate.covariance
    outer, inner = big.structure, small.structure
    one, two = full.design.panel, restricted.design.panel
    nested = outer.name in (inner.name, *inner.within, *inner.edge_of)
    if inner.uses == "times" and outer.uses == "times":
        nested &= abs(np.corrcoef(one.time, two.time[rows])[0, 1]) > 1 - 1e-12
    elif inner.uses != "nothing":
        nested &= np.array_equal(one.visit, two.visit[rows])
        nested &= inner.uses == "visits" or two.schedule.common
    if small.by_group:
        own = big.strata(full.design.groups.codes)[one.subject]
        pairs = np.unique([own, restricted.design.groups.codes[two.subject][rows]], axis=1)
        nested &= pairs.shape[1] == len(big.theta)
    if not nested:
        names = [f"{c.structure.name!r}{' by group' * c.by_group}" for c in (small, big)]
        raise ModelError(
            f"The models are not nested: here the covariance {names[0]} is no special case of "
            f"{names[1]}.",
            "Use agcm.compare, which compares them by AIC.",
        )
    if outer.name in inner.edge_of:
        warn(
            f"cov_struct={inner.name!r} lies on the boundary of {outer.name!r}, so the chi-squared "
            "p-value is only approximate, and tends to be too large."
        )
