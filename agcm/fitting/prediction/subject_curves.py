"""Estimates for each subject, from its own predicted curve.

A subject's curve has a gradient in the coefficients and in its effects. So the error of any answer
is that of a prediction for the subject, with that gradient as its row.
"""

from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from agcm.design.mean.curve_design import CurveDesign
from agcm.engine.covariance.slots import Occasions
from agcm.errors import ModelError, held_warnings, warn
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import NewOccasions, PredictedEffects, effects_of, units_of
from agcm.fitting.prediction.tangents import has_subject_curves, subject_curve
from agcm.fitting.prediction.unit_errors import UnitErrors
from agcm.questions.estimands.growth import answers, too_flat
from agcm.questions.estimands.trajectory import Trajectory
from agcm.questions.inference.alternatives import untransformed
from agcm.questions.inference.estimates import Estimates
from agcm.questions.inference.tests import from_errors, t_test
from agcm.support import limits
from agcm.support.linalg import Array


def subject_table(
    fit: Fit, predicted: PredictedEffects, asked: Estimates, alpha: float
) -> pd.DataFrame:
    limits.check_grid(fit.design.panel.n_subjects * len(asked.times), fit.design.size)
    estimate, se, df = SubjectCurves(fit, predicted).answers(asked)
    if fit.allowance:
        largest = fit.allowance.for_errors
        other, se, df = np.full((3, len(se)), np.nan)
        if largest.covariance.structure.random:
            with held_warnings():  # the chosen model has given them
                other, se, df = SubjectCurves(largest, PredictedEffects(largest)).answers(asked)
        se = np.hypot(se, estimate - other)
        if (np.isnan(se) & ~np.isnan(estimate)).any():
            warn(
                "Some standard errors are NaN. To allow for the search they need the largest "
                "candidate, in which those subjects have no such answer.",
                "Fit the degrees that you want, or give random= to the model that is searched.",
            )
    columns = from_errors(estimate, se, df).columns(alpha)
    panel, groups, n = fit.design.panel, fit.design.groups, len(asked.times)
    labels = {"subject": panel.subjects.repeat(n).tolist()}
    labels["group"] = groups.keys[groups.codes].repeat(n).tolist()
    if asked.column:
        labels[asked.column] = np.tile(asked.times, panel.n_subjects).tolist()
    return pd.DataFrame(labels | untransformed(columns, asked.transform))


class SubjectCurves:
    def __init__(self, fit: Fit, predicted: PredictedEffects) -> None:
        if not has_subject_curves(fit):
            raise ModelError(
                "A subject has no curve in time alone here, because the mean or the random effects "
                "depend on more than time.",
                "Use predict(rows, level='subject').",
            )
        self._fit, self._predicted = fit, predicted
        self._subject = np.arange(fit.design.panel.n_subjects)
        self._effects = predicted.engine_effects()

    def _parameter(self, name: str) -> Array:
        fit, design = self._fit, cast(CurveDesign, self._fit.design)
        D = design.parameter_rows(design.X, [name])[:, 0]
        Z = design.effects_on_parameters(fit.estimate.model) @ np.equal(design.parameters, name)
        rows = np.column_stack([D @ fit.coef + self._effects @ Z[0], D, Z.repeat(len(D), axis=0)])
        return np.where(design.has_parameter(name)[design.groups.codes, None], rows, np.nan)

    def _of_parameters(self, asked: Estimates) -> Array:
        names = asked.parameter_names
        if not set(names) & set(effects_of(self._fit, "subject").terms):
            raise ModelError(
                f"The model does not let subjects differ in {names[0]}, so none has its own.",
                f"Add {names[0]} to random=, or ask without level='subject'.",
            )
        rows = np.stack(list(map(self._parameter, names)), axis=1)
        return asked.expression.of(rows) if asked.expression else rows[:, 0]

    def answers(self, asked: Estimates) -> tuple[Array, Array, Array]:
        """Each subject's estimates in turn, with their standard errors and degrees of freedom."""
        design = self._fit.design
        panel, groups, n = design.panel, design.groups, len(asked.times)
        divisors = None
        if asked.is_parameter:
            rows = self._of_parameters(asked)
        else:
            spans = np.column_stack(design.observed_ranges)[groups.codes]
            curves = [
                Trajectory(partial(subject_curve, self._fit, i, effects), spans[i])
                for i, effects in enumerate(self._effects)
            ]
            if not design.is_smooth and asked.what not in ("mean", "change", "average"):
                raise ModelError(
                    f"A saturated curve exists only at the visits, so it has no {asked.what}.",
                    "Fit a degree.",
                )
            if asked.what == "doubling-time":
                for profile in design.blocks:
                    profile.slopes(asked.times)  # refuses an infinite one, and warns of a corner
            rows, divisors = answers(asked.question, curves, panel.subjects, "subject")
        se, df = self._errors(rows, n)
        if divisors is not None:
            divisors[np.isnan(se)] = np.nan
            vague = self._errors(divisors, n)[0] / np.abs(divisors[:, 0])
            df[too_flat(asked.what, vague, panel.subjects.repeat(n), "subject")] = np.nan
        return rows[:, 0], se, df

    def _errors(self, rows: Array, n: int) -> tuple[Array, Array]:
        """Standard errors and degrees of freedom, for n rows a subject."""
        fit, unknown = self._fit, np.where(np.isnan(rows[:, 0]), np.nan, 1)
        D, Z = np.split(np.nan_to_num(rows[:, 1:]), [fit.design.size], axis=1)
        none = np.zeros(len(D), int)
        new = NewOccasions(Occasions(none, none, Z, Z[:, :0]), none, np.ones(len(D)))
        units = units_of(fit.covariance.structure, self._subject.repeat(n))
        errors = UnitErrors(fit, D, new, units, self._predicted.for_units(D, new, units))
        df = np.nan_to_num(errors.df(t_test(fit.distribution, D).df), nan=np.inf, posinf=np.inf)
        return np.sqrt(errors.squared) * unknown, df * unknown
