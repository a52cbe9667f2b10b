"""The answers of fits to each subject alone, and comparisons of their groups."""

from __future__ import annotations

from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from agcm.data.table import Table
from agcm.design.formula.coding import Coding
from agcm.design.formula.parsing import parse_formula
from agcm.design.formula.transforms import LOGARITHM
from agcm.design.mean.design import Design
from agcm.design.specify.options import Options
from agcm.design.specify.source import ROW, Source, read_long
from agcm.engine.estimation.estimate import FitSpec
from agcm.errors import AGCMError, ModelError, held_warnings, warn
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.procedure import fit_model
from agcm.questions.estimands.growth import answers, too_flat
from agcm.questions.estimands.trajectory import Trajectory
from agcm.questions.inference.alternatives import untransformed
from agcm.questions.inference.contrasts import COMPARING, Contrasts
from agcm.questions.inference.estimates import AVERAGING, Estimates
from agcm.questions.inference.tests import TTest, f_table, from_errors
from agcm.studies.screening.among_groups import equal_means, fit_of_groups
from agcm.studies.screening.each_subject import SubjectFit, fit_each
from agcm.support import limits
from agcm.support.arguments import refuse_given
from agcm.support.linalg import Array, quadratic_forms
from agcm.support.wording import listing


class SubjectScreen:
    """What a ``Screen`` is to outcomes, for the subjects of one model."""

    noun = "subject"

    def __init__(self, design: Design, y: Array, n_jobs: Any) -> None:
        self.design, self.y, found = design, y, fit_each(design, y, n_jobs)
        self.names = design.panel.subject_index().to_flat_index().rename("outcome")
        self.fits = {i: fit for i, fit in enumerate(found) if isinstance(fit, SubjectFit)}
        self.failures = {i: fit for i, fit in enumerate(found) if isinstance(fit, AGCMError)}
        if not self.fits:
            raise ModelError(f"No subject has a fit. The first: {self.failures[0].cause}")

    def coefficients(self, column: str) -> pd.DataFrame:
        names = list(
            dict.fromkeys(t for profile in self.design.group_profiles for t in profile.labels)
        )
        estimate, se, df = np.full((3, len(self.names), len(names)), np.nan)
        for i, (profile, parameters, cov, own_df, _) in self.fits.items():
            T, own = profile.to_raw, list(map(names.index, profile.labels))
            estimate[i, own], df[i] = T @ parameters, own_df
            se[i, own] = np.sqrt(np.abs((T @ cov * T).sum(axis=1)))
        return pd.DataFrame(getattr(from_errors(estimate, se, df), column), self.names, names)

    def _answers(self, asked: Estimates) -> TTest:
        """By subject, and by the question's times."""
        panel, n, fits = self.design.panel, len(asked.times), self.fits
        limits.check_grid(len(self.names) * n, self.design.size)
        estimate, se, df, flatness = np.full((4, len(self.names), n), np.nan)
        for profile in dict.fromkeys(fit.profile for fit in fits.values()):
            own = [i for i, fit in fits.items() if fit.profile is profile]
            if asked.is_parameter:
                rows, divisors = _of_parameters(asked, [fits[i] for i in own]), None
            else:
                spans = panel.time[np.column_stack([panel.starts[:-1], panel.starts[1:] - 1])]
                curves = [Trajectory(fits[i].rows, spans[i]) for i in own]
                rows, divisors = answers(asked.question, curves, panel.subjects[own], "subject")
            cov = np.array([fits[i].cov for i in own]).repeat(n, axis=0)
            estimate[own], df[own] = rows[:, 0].reshape(-1, n), [[fits[i].df] for i in own]
            se[own] = np.sqrt(np.abs(quadratic_forms(cov, rows[:, 1:]))).reshape(-1, n)
            if divisors is not None:
                errors = np.sqrt(np.abs(quadratic_forms(cov, divisors[:, 1:])))
                flatness[own] = (errors / np.abs(divisors[:, 0])).reshape(-1, n)
        flatness[np.isnan(estimate)] = np.nan
        is_flat = too_flat(asked.what, flatness.ravel(), panel.subjects.repeat(n), "subject")
        return from_errors(estimate, se, np.where(is_flat.reshape(-1, n), np.nan, df))

    def estimates(
        self, kind: type[Estimates], alpha: float, arguments: dict[str, Any]
    ) -> pd.DataFrame:
        defaults = AVERAGING | {"level": "population", "family": "time"}
        refuse_given(arguments, defaults, "fit_each", "each subject stands alone")
        what, at, scale = (arguments[name] for name in ("what", "at", "scale"))
        if kind is not Estimates:
            options = {name: arguments[name] for name in COMPARING}
            return self._contrasts(Contrasts(self.design, what, at, scale=scale), alpha, options)
        asked, groups = Estimates(self.design, what, at, scale=scale), self.design.groups
        test, n = self._answers(asked), len(asked.times)
        when = {asked.column: np.tile(asked.times, len(self.names))} if asked.column else {}
        columns = untransformed(test.columns(alpha), asked.transform)
        labels = {
            "outcome": self.names.repeat(n),
            "group": groups.keys[groups.codes].repeat(n).tolist(),
        }
        return pd.DataFrame(labels | when | {name: x.ravel() for name, x in columns.items()})

    def _among_groups(self, values: Array, as_ratios: bool = False) -> Fit:
        self._check_comparison(~np.isnan(values))
        return fit_of_groups(self.design, values, as_ratios)

    def _check_comparison(self, is_known: Array) -> None:
        groups = self.design.groups
        if len(groups) < 2:
            raise ModelError("The model has no groups to compare.", "Put them in its formula.")
        if len(np.unique(groups.codes[is_known])) < 2:
            raise ModelError(
                "The subjects who have a fit and an answer are in fewer than two groups.",
                "Look at the subjects with plot().",
            )
        if not is_known.all():
            warn(
                f"The comparison leaves out {listing(self.names[~is_known], 8)}, which have no fit "
                "or no answer. If growth failed in some groups more than others, that is a finding."
            )
        if vague := [i for i, fit in self.fits.items() if fit.is_vague and is_known[i]]:
            warn(
                f"The comparison rests in part on {listing(self.names[vague], 8)}, whose curves "
                "the data cannot determine. Draw no conclusion about their groups."
            )

    def _contrasts(self, asked: Contrasts, alpha: float, options: dict[str, Any]) -> pd.DataFrame:
        if options["reference"] is None:
            options["reference"] = self.design.groups.reference
        values, transform, tables = self._answers(asked).estimate, asked.transform, []
        if transform and transform is not LOGARITHM:  # the answers are logarithms already
            values = transform.inverse(values)
        for time, column in zip(asked.times, values.T, strict=True):
            fit = self._among_groups(column, as_ratios=bool(transform))
            among = Contrasts(fit.design, scale="response" if transform else "model", **options)
            table = among.table(fit.distribution, alpha).assign(time=time)
            tables.append(table.rename(columns={"time": asked.column or "time"}))
        table = pd.concat(tables, ignore_index=True)
        table.attrs = {"ratios": True} if transform else {}
        return table if asked.column else table.drop(columns="time")

    def anova(self, typ: Any) -> pd.DataFrame:
        if typ is not None:
            self.refuse("type III tests")
        estimates, profiles = self.coefficients("estimate"), self.design.group_profiles
        if len(set(profiles)) > 1:
            raise ModelError(
                "The groups have different curves, whose parameters do not compare.",
                "Compare the curves themselves, as with contrast('auc').",
            )
        rows = [equal_means(self._among_groups(own.to_numpy())) for _, own in estimates.items()]
        return f_table(rows, pd.Index(estimates.columns, name=self.design.groups.label))

    def refuse(self, what: str) -> NoReturn:
        raise ModelError(
            f"Fits of single subjects have no {what}.",
            "Fit all subjects together, with model.fit().",
        )

    def lack_of_fit(self) -> pd.DataFrame:
        self.refuse("test of lack of fit")

    def permutation_test(self, reps: int, seed: int, pairs: bool) -> pd.DataFrame:
        self.refuse("permutation test")

    def refit(self, position: int) -> tuple[Source, Fit]:
        """As ``from_formula`` would fit that subject's rows, with ``subject=False``."""
        design, panel, profile = self.design, self.design.panel, self.fits[position].profile
        options = Options(
            subject=False, time=panel.names.time, time_origin=design.maker.origin or None,
            weights=design.variation.given.get("weights"), **profile.argument,
        )  # fmt: skip
        rows = np.sort(panel.rows[slice(*panel.starts[position : position + 2])])
        frame = (
            cast(Table, design.variation.table).frame.iloc[rows].drop(columns=ROW, errors="ignore")
        )
        left = parse_formula(cast(Coding, design.coding).formula).response
        with held_warnings():  # the model has given those about the data
            own, source = read_long(f"{left} ~ 1", frame, options, None)
        return source, fit_model(Estimators(own), source.y, FitSpec())


def _of_parameters(asked: Estimates, fits: list[SubjectFit]) -> Array:
    """For fits of one family, rows of a value and its gradient. NaN if it lacks a parameter."""
    names, terms = asked.parameter_names, fits[0].profile.terms
    picks = np.where(np.isin(names, terms)[:, None], np.equal.outer(names, terms), np.nan)
    rows = np.array([np.column_stack([picks @ fit.parameters, picks]) for fit in fits])
    return asked.expression.of(rows) if asked.expression else rows[:, 0]
