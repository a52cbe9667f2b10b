"""Who is in each class: new subjects' classes, and predictions."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, as_labels
from agcm.data.keys import read_subjects
from agcm.data.labels import positions_in
from agcm.data.table import Table, name_rows
from agcm.design.mean.newdata import NewRows, known_part, own_rows, read_histories, read_new_rows
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.errors import DataError, ModelError
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import PredictedEffects, new_occasions
from agcm.fitting.prediction.forecast import check_covariance_exists
from agcm.fitting.prediction.intervals import on_input_rows
from agcm.studies.classes.class_fit import LABEL, ClassFit
from agcm.studies.classes.mixture import Cohort, Mixture
from agcm.support import limits
from agcm.support.arguments import check_option
from agcm.support.linalg import Array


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
    if level == "subject" and not fit.model.sample.structure.random:
        raise ModelError("This fit has no random effects.", "Give the model some, as in random=1.")
    # A column of that name in the model's own data, such as a school class, is something else.
    is_taken = cast(Table, design.variation.table).matches(LABEL)
    if table is not None and table.matches(LABEL) and level == "population" and not is_taken:
        group = _positions(as_labels(table.column(LABEL)), fit.groups.keys, rows, LABEL)
    else:
        subject = subject if table is None else _known_subjects(fit, table, rows)
        group = fit.groups.codes[subject]
    coef = fit.model.design_coef(fit.mixture.parameters.curves[fit.order])
    mean = (rows.D * coef[group]).sum(axis=1) + known_part(design, rows.table, rows.positions)
    if level == "subject":
        occasions, _, roots = new_occasions(fit.fit, replace(rows, group=group), effects_only=True)
        effects = PredictedEffects(fit.fit).engine_effects()[subject]
        mean = mean + (occasions.effects * effects).sum(axis=1) / roots
    return on_input_rows({"predicted_mean": mean}, rows)["predicted_mean"]


def _known_subjects(fit: ClassFit, table: Table, rows: NewRows) -> Array:
    panel = fit.design.panel
    if not all(map(table.matches, panel.names.subject)):
        raise DataError(
            "A prediction needs each row's class, and these rows name no class or subject.",
            f"Add a column {LABEL!r}, with numbers from 1 to {len(fit)}. The model's own data "
            "must have no column of that name.",
        )
    return _positions(read_subjects(table, panel.names.subject), panel.subjects, rows, "subject")


def _positions(labels: Labels, known: Array, rows: NewRows, noun: str) -> Array:
    if (found := positions_in(labels[rows.positions], known)).min() < 0:
        raise DataError(
            f"The fit has no such {noun} as in {name_rows(rows.index, rows.positions[found < 0])}.",
            f"Give each row's {LABEL} as a number from 1 up, in a column of that name.",
        )
    return found
