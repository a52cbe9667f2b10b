"""Who is in each class: new subjects' classes, their predictions, and the classes' other traits."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from agcm.data.columns import Labels, as_array, as_covariate, as_labels, is_missing
from agcm.data.keys import read_subjects
from agcm.data.labels import match_levels
from agcm.data.table import Table, name_rows
from agcm.design.mean.newdata import NewRows, known_part, own_rows, read_histories, read_new_rows
from agcm.design.variation import subject_column
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.errors import DataError, ModelError
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import PredictedEffects, effects_of, new_occasions
from agcm.fitting.prediction.forecast import check_covariance_exists
from agcm.fitting.prediction.intervals import on_input_rows
from agcm.studies.classes.class_fit import LABEL, ClassFit
from agcm.studies.classes.mixture import Cohort, Mixture
from agcm.support import limits
from agcm.support.arguments import check_option, listed
from agcm.support.linalg import Array
from agcm.support.wording import show

MOST_LEVELS = 50


def classify(fit: ClassFit, table: Table) -> pd.DataFrame:
    """A subject who has no value yet gets the prior probabilities."""
    model, one = fit.model, fit.model.one_class
    one_class = Fit(model.design, one, Asymptotic(one), model.spec)
    new, order, subject, response = read_histories(model.design, table)
    check_covariance_exists(one_class, new)
    present, subject = np.unique(subject[new.positions], return_inverse=True)
    (occasions, _, roots), y = new_occasions(one_class, new), response[new.positions]
    data = np.column_stack([new.D, y]) @ model.transform * roots[:, None]
    past = order[~np.isnan(y[order])]
    past = past[np.argsort(subject[past], kind="stable")]
    lengths, cohorts = np.bincount(subject[past], minlength=len(present)), []
    limits.check_class_cells(lengths, one.structure.subject.size)
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        rows = past[(lengths.cumsum() - lengths)[alike, None] + np.arange(length)]
        cohorts.append(
            Cohort(alike, np.arange(len(alike)), occasions.slots(rows, rows >= 0), data[rows])
        )
    first, x = np.unique(subject, return_index=True)[1], np.ones((len(present), 1))
    if model.membership:
        rows = new.positions[first]
        x = np.hstack([x, model.membership.for_new_rows(table, rows, new.time[first])])
    sample = replace(model.sample, cohorts=cohorts, covariates=x)
    posterior = Mixture(sample, fit.mixture.layout, fit.psi).posterior[:, fit.order]
    panel = model.design.panel
    subjects = read_subjects(table, panel.names.subject).levels[present]
    index = replace(panel, subjects=subjects).subject_index()
    return pd.DataFrame(posterior, index, fit.groups.index())


def predict(fit: ClassFit, table: Table | None, level: str) -> pd.Series:
    check_option("level", level, ("population", "subject"))
    design, subject = fit.model.design, fit.design.panel.subject
    rows = own_rows(design) if table is None else read_new_rows(design, table)
    if table is not None and table.matches(LABEL) and level == "population":
        group = _positions(as_labels(table.column(LABEL)), fit.groups.keys, rows, LABEL)
    else:
        subject = subject if table is None else _known_subjects(fit, table, rows)
        group = fit.groups.codes[subject]
    coef = fit.model.design_coef(fit.mixture.parameters.curves[fit.order])
    mean = (rows.D * coef[group]).sum(axis=1) + known_part(design, rows.table, rows.positions)
    if level == "subject":
        effects_of(fit.fit, level)  # raises if there are none
        occasions, _, roots = new_occasions(fit.fit, replace(rows, group=group), effects_only=True)
        effects = PredictedEffects(fit.fit).engine_effects()[subject]
        mean = mean + (occasions.effects * effects).sum(axis=1) / roots
    return on_input_rows({"predicted_mean": mean}, rows)["predicted_mean"]


def _known_subjects(fit: ClassFit, table: Table, rows: NewRows) -> Array:
    panel = fit.design.panel
    if not all(map(table.matches, panel.names.subject)):
        raise DataError(
            "A prediction needs each row's class, and these rows name no class or subject.",
            f"Add a column {LABEL!r}, with numbers from 1 to {len(fit)}.",
        )
    return _positions(read_subjects(table, panel.names.subject), panel.subjects, rows, "subject")


def _positions(labels: Labels, known: Array, rows: NewRows, noun: str) -> Array:
    found = np.array([*match_levels(labels.levels.tolist(), known.tolist()), -1])
    if (found := found[labels.codes[rows.positions]]).min() < 0:
        raise DataError(
            f"The fit has no such {noun} as in {name_rows(rows.index, rows.positions[found < 0])}.",
            f"Give each row's {LABEL} as a number from 1 up, in a column of that name.",
        )
    return found


def describe(fit: ClassFit, columns: Any, alpha: float) -> pd.DataFrame:
    if not listed(columns):
        raise ModelError("columns is empty.", "Name columns that have one value for each subject.")
    weights, tables = _weights(fit), []
    for name in listed(columns):
        levels, x = _by_subject(fit, name)
        is_known = ~np.isnan(x[:, 0])
        table = _compared(weights[is_known], x[is_known], levels != [""], alpha)
        labels = {"level": np.repeat(np.array(levels, object), len(fit))}
        labels["group"] = np.tile(fit.groups.keys.tolist(), len(levels))
        tables.append(pd.DataFrame({"column": [name] * len(labels["group"])} | labels | table))
    return pd.concat(tables, ignore_index=True)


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
    subject = np.full(len(table), -1)
    subject[panel.rows] = panel.subject
    labels = subject_column(table, name, "columns", Labels(subject, panel.subjects))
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


def _compared(weights: Array, x: Array, are_shares: bool, alpha: float) -> dict[str, Any]:
    """Weighted means by column of x and class, with sandwich errors (Vermunt 2010)."""
    shares = weights / weights.sum(axis=0)
    means = x.T @ shares
    # A sandwich is too small in a small class. This corrects it as for a mean of so many subjects.
    df = np.maximum(np.minimum(1 / (shares**2).sum(axis=0), len(x)) - 1, 1)
    influence = shares[:, None] * (x[..., None] - means) * np.sqrt(1 + 1 / df)
    se = np.sqrt((influence**2).sum(axis=0))
    gaps = (means[:, 1:] - means[:, :1]).ravel()
    of_gaps = (influence[..., 1:] - influence[..., :1]).reshape(len(x), -1)
    cov = of_gaps.T @ of_gaps
    rank = np.linalg.matrix_rank(cov, hermitian=True) if cov.any() else 0
    wald = gaps @ np.linalg.pinv(cov, 1e-12, hermitian=True) @ gaps if rank else 0
    margin = -special.stdtrit(df, alpha / 2) * se
    estimate, lower, upper = np.clip(
        [means, means - margin, means + margin], *((0, 1) if are_shares else (-np.inf, np.inf))
    )
    table = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    pvalue = special.fdtrc(rank, df.min(), wald / rank) if rank else np.nan
    return {key: values.ravel() for key, values in table.items()} | {"pvalue": pvalue}
