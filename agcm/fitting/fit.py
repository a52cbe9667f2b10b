"""An estimate and the distribution of its coefficients: all that any question needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from agcm.covariance.fitted import Covariance
from agcm.errors import AGCMError, AGCMWarning, give, outcome, warn
from agcm.estimation.alternation import AlternatedEstimate
from agcm.estimation.estimate import Estimate, FitSpec, Method, aic_rmss, penalised
from agcm.estimation.whitening import normalize
from agcm.fitting.doubts import better_choices, doubts, empty_cells
from agcm.grid.baseline import check_baseline
from agcm.inference.anova import anova_table
from agcm.inference.tests import TTest, t_test
from agcm.linalg import Array
from agcm.mean.curve_design import CurveDesign
from agcm.mean.design import Design
from agcm.profiles.basis import Profile
from agcm.specify import defaults
from agcm.specify.curve_defaults import choose_curve_fit
from agcm.specify.curve_mean import opposite_directions, undetermined_parameters
from agcm.specify.estimators import Estimators
from agcm.specify.exact_visits import find_exact_visits
from agcm.vcov.asymptotic import Asymptotic


@dataclass(frozen=True, eq=False)
class Search:
    """The search that chose a fit's curves.

    Attributes
    ----------
    profiles
        Every profile that some group could have had.
    design, largest
        The design of the candidate in which to test; and its fit, or why it has none. Among
        nonlinear curves, that is the best in which all groups have one family.
    role, label
        What that candidate is, and its curves, in words.
    tests
        Which fit tests the groups: the "largest", or the "chosen".
    """

    profiles: list[Profile]
    design: Design
    largest: Fit | AGCMError
    role: str
    label: str
    tests: str


@dataclass(frozen=True, eq=False)
class Fit:
    """``asked`` is what the user specified, and ``estimate.spec`` what then ran.

    ``notes`` explain the fit.
    """

    design: Design
    estimate: Estimate
    distribution: Asymptotic
    asked: FitSpec
    notes: tuple[str, ...] = ()
    search: Search | None = None

    @property
    def tested(self) -> Fit | AGCMError:
        """The fit in which whole curves and terms are tested."""
        return self.search.largest if self.search and self.search.tests == "largest" else self

    def papers_estimate(self) -> Estimate:
        """The two-stage estimate, even where the defaults passed it over; or else this one."""
        if self.estimate.spec.method == "two-stage" or not defaults.leaves_all_open(self.asked):
            return self.estimate
        estimators = Estimators(self.design)
        if defaults.two_stage_obstacle(estimators, self.asked):
            return self.estimate
        return estimators.fit(self.estimate.y, FitSpec("two-stage", "us"))

    @property
    def covariance(self) -> Covariance:
        return self.estimate.covariance

    @cached_property
    def coef(self) -> Array:
        """In design coordinates."""
        return self.estimate.to_design @ self.estimate.coef

    @cached_property
    def coefficients(self) -> TTest:
        return t_test(self.distribution, self.design.to_raw)

    def cov_params(self) -> Array:
        to_raw = self.design.to_raw @ self.estimate.to_design
        cov = to_raw @ self.distribution.cov @ to_raw.T
        known = np.where(np.isnan(self.coefficients.estimate), np.nan, 1)
        return (cov + cov.T) / 2 * np.outer(known, known)

    @cached_property
    def fitted(self) -> Array:
        return self.design.mean(self.coef)

    @property
    def y(self) -> Array:
        """The observed response. For a nonlinear curve, the estimate's is the working one."""
        estimate = self.estimate
        return estimate.response if isinstance(estimate, AlternatedEstimate) else estimate.y

    @property
    def residuals(self) -> Array:
        """Those whose covariance is ``covariance``: for a nonlinear curve, the working model's."""
        mean = self.fitted if self.design.is_linear else self.estimate.model.rows.mean(self.coef)
        return self.estimate.y - mean

    @property
    def normalized_residuals(self) -> Array:
        return normalize(self.covariance, self.residuals)

    @property
    def df_resid(self) -> int:
        return self.design.panel.n_subjects - self.design.working.rank

    @cached_property
    def rmss(self) -> float:
        return float(self.estimate.rmss)

    @property
    def aic_rmss(self) -> float:
        return float(aic_rmss(self.rmss, self.design.panel.n_subjects, self.design.n_free))

    @cached_property
    def ml(self) -> float | AGCMError:
        """ℓ at the ML fit of the same model, or the reason that there is none."""
        known = self.estimate.llf_ml
        return outcome(lambda: cast(float, self.refit("ml").llf_ml)) if known is None else known

    def refit(self, method: Method) -> Estimate:
        """The same model, by another method."""
        spec = replace(self.estimate.spec, method=method)
        return Estimators(self.design).fit(self.y, spec, self.covariance)

    @property
    def llf(self) -> float:
        if isinstance(self.ml, AGCMError):
            warn("llf, aic and bic are NaN, because they need a fit by ML.", f"{self.ml}")
            return np.nan
        return self.ml

    @property
    def n_parameters(self) -> int:
        return len(self.estimate.coef) + self.covariance.structure.size

    def criterion(self, name: str, llf: float) -> float:
        return penalised(name, llf, self.design.panel.n_subjects, self.n_parameters)

    @property
    def aic_reml(self) -> float:
        return -2 * self.estimate.llf_reml + 2 * self.covariance.structure.size


def tests_of_terms(fit: Fit, typ: int | str | None) -> pd.DataFrame:
    """The table of ``anova``."""
    tested = fit.tested
    role = fit.search.role if fit.search else ""
    if isinstance(tested, AGCMError):
        warn(
            f"The tests are NaN, because the {role} has no fit. {tested.cause}",
            "Use permutation_test(), or search among other curves.",
        )
        return anova_table(fit.design, fit.distribution, typ) * np.nan
    table = anova_table(tested.design, tested.distribution, typ)
    return table if tested is fit else table.rename_axis(columns=f"in the {role}")


def fit_model(estimators: Estimators, y: Array, spec: FitSpec) -> Fit:
    """Fit as ``AGCM.fit`` does: with its checks, its defaults and its warnings."""
    design = estimators.design
    spec, cautions = defaults.implied(design, spec), []
    if spec.cov_by_group is True and len(design.groups) == 1:
        cautions.append(
            AGCMWarning(
                "cov_by_group=True changes nothing, because the model has only one group.",
                "Put the grouping column in the formula, as in 'y ~ C(group)'.",
            )
        )
    cautions += check_baseline(design)
    exact = find_exact_visits(design, y)
    if isinstance(design, CurveDesign):
        curves = choose_curve_fit(design, y, spec, exact)
        (design, estimate, distribution), notes = curves.result, curves.notes
        cov = distribution.to_design @ distribution.cov @ distribution.to_design.T
        cautions += [*curves.cautions, *opposite_directions(design, distribution.design_coef)]
        cautions += undetermined_parameters(design, y, distribution.design_coef, cov)[:3]
    else:
        chosen = defaults.choose_fit(estimators, y, spec, exact)
        (estimate, distribution), notes = chosen.result, chosen.notes
        cautions += [*empty_cells(design), *chosen.cautions]
    if isinstance(spec.cov_by_group, str) and estimate.covariance.structure.n_strata == 1:
        cautions.append(
            AGCMWarning(
                f"cov_by_group={spec.cov_by_group!r} has only one value, so it changes nothing.",
                "Leave it out.",
            )
        )
    cautions += doubts(design, estimate, spec)
    cautions += better_choices(design, estimate, distribution, spec)
    give(*cautions)
    return Fit(design, estimate, distribution, spec, (*notes, *map(str, cautions)))
