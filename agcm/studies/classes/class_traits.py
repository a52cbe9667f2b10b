"""The classes' means and proportions of subjects' other columns."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import pinvh

from agcm.data.columns import Labels, as_array, as_covariate, as_labels, is_missing
from agcm.data.labels import keys_with_several
from agcm.data.table import Table
from agcm.design.variation import subject_column
from agcm.errors import DataError, ModelError, warn
from agcm.studies.classes.class_fit import ClassFit
from agcm.support.arguments import listed
from agcm.support.linalg import Array
from agcm.support.wording import show

MOST_LEVELS = 50
# A class has no mean unless more than this many of its subjects have a value.
FEWEST = 1.5


def describe(fit: ClassFit, columns: Any, alpha: float) -> pd.DataFrame:
    if not listed(columns):
        raise ModelError("columns is empty.", "Name columns that have one value for each subject.")
    weights, tables = _weights(fit), []
    for name in listed(columns):
        levels, x = _by_subject(fit, name)
        is_known = ~np.isnan(x[:, 0])
        table = _compared(weights[is_known], x[is_known], alpha)
        labels = {"level": np.repeat(np.array(levels, object), len(fit))}
        labels["group"] = np.tile(fit.groups.keys.tolist(), len(levels))
        tables.append(pd.DataFrame({"column": [name] * len(labels["group"])} | labels | table))
    found = pd.concat(tables, ignore_index=True)
    if found["estimate"].isna().any():
        warn("Some rows are NaN, because fewer than two subjects of that class have a value.")
    return found


def _weights(fit: ClassFit) -> Array:
    """Bolck, Croon and Hagenaars's (2004), which undo the errors of assignment.

    They need an assignment that tells nothing of a trait beyond the true class. So it is made from
    the responses alone, without the covariates of membership.
    """
    w = fit.posterior
    assigned = (w / np.maximum(fit.mixture.prior[:, fit.order], 1e-300) * fit.shares).argmax(axis=1)
    given_true = w.T @ np.eye(len(fit))[assigned] / w.sum(axis=0)[:, None]
    if np.linalg.cond(given_true) > 1e3:
        raise ModelError(
            "The responses alone cannot tell these classes apart, so they cannot be described.",
            "Use fewer classes.",
        )
    return np.linalg.inv(given_true)[assigned]


def _by_subject(fit: ClassFit, name: Any) -> tuple[list[Any], Array]:
    """A number, or an indicator of each level; NaN for a subject who has no value."""
    panel, table = fit.design.panel, cast(Table, fit.design.variation.table)
    subject = panel.subject_of_input
    if len(keys_with_several(as_labels(table.column(name)).codes, subject.codes)):
        raise DataError(
            f"{show(name)} changes within subjects, and a class has no one mean of it.",
            "Make a column that has one value for each subject, such as its first.",
        )
    labels = subject_column(table, name, "columns", subject)
    labels = labels[panel.first_rows].without_unused()
    if is_missing(labels).all():
        raise DataError(f"{show(name)} has no values.", "Leave it out.")
    known = np.where(is_missing(labels), np.nan, 1)[:, None]
    if not isinstance(as_covariate(table.column(name)), Labels):
        numbers = as_covariate(pd.Series(labels.levels.tolist(), name=name))
        return [""], as_array(numbers).reshape(-1, 1)[labels.codes] * known
    if len(labels.levels) > MOST_LEVELS:
        raise ModelError(
            f"{show(name)} has {len(labels.levels):,} categories, and the limit is {MOST_LEVELS}.",
            "Merge them, or leave it out.",
        )
    return labels.levels.tolist(), np.eye(len(labels.levels))[labels.codes] * known


def _compared(weights: Array, x: Array, alpha: float) -> dict[str, Any]:
    """Weighted means by column of x and class, with sandwich errors (Vermunt 2010).

    A class that has no cases has no sandwich to speak of. So proportions get Wilson's intervals,
    and a test whose variance is that of equal classes.
    """
    is_known, are_shares = weights.sum(axis=0) > FEWEST, np.isin(x, (0, 1)).all()
    shares = weights[:, is_known] / weights[:, is_known].sum(axis=0)
    means, sizes = x.T @ shares, 1 / (shares**2).sum(axis=0)
    df = np.maximum(sizes - 1, 1)
    influence = shares[:, None] * (x[..., None] - means) * np.sqrt(1 + 1 / df)
    se = np.sqrt((influence**2).sum(axis=0))
    ends = means + special.stdtrit(df, alpha / 2) * se * np.array([1, -1])[:, None, None]
    gaps, of_gaps = (each[..., 1:] - each[..., :1] for each in (means, influence))
    cov = of_gaps.reshape(len(x), -1).T @ of_gaps.reshape(len(x), -1)
    if are_shares:
        means, differences = means.clip(0, 1), shares[:, 1:] - shares[:, :1]
        ends = _wilson(means, se, sizes, alpha)
        cov = np.kron(np.atleast_2d(np.cov(x.T)), differences.T @ differences)
    found = np.full((4, x.shape[1], len(is_known)), np.nan)
    found[..., is_known] = means, se, *ends
    table = dict(zip(["estimate", "se", "lower", "upper"], found.reshape(4, -1), strict=True))
    if not (gaps.size and np.ptp(x, axis=0).any() and cov.any()):
        return table | {"pvalue": np.nan}
    inverse, rank = pinvh(cov, rtol=1e-10, return_rank=True)
    f = gaps.ravel() @ inverse @ gaps.ravel() / rank
    return table | {"pvalue": special.fdtrc(rank, len(x) if are_shares else df.min(), f)}


def _wilson(p: Array, se: Array, sizes: Array, alpha: float) -> Array:
    """For as many subjects as the weights are worth; or fewer, if the sandwich shows that."""
    is_inside = (p > 0) & (p < 1) & (se > 0)
    n = np.minimum(
        sizes, np.where(is_inside, p * (1 - p) / np.where(is_inside, se, 1) ** 2, np.inf)
    )
    c = special.ndtri(alpha / 2) ** 2 / np.maximum(n, sizes / 4)
    half = np.sqrt(c * p * (1 - p) + c**2 / 4)
    return np.clip([p + c / 2 - half, p + c / 2 + half], 0, 1 + c) / (1 + c)
