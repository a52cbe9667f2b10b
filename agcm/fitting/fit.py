"""An estimate and the distribution of its coefficients: all that any question needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from agcm.design.curves.basis import Profile
from agcm.design.mean.design import Design
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.estimation.alternation import AlternatedEstimate
from agcm.engine.estimation.estimate import Estimate, FitSpec, Method, aic_rmss, penalised
from agcm.engine.estimation.two_stage import TwoStageEstimate
from agcm.engine.estimation.whitening import normalize
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.errors import AGCMError, outcome, warn
from agcm.fitting.estimators import Estimators
from agcm.fitting.shared_bends import beside_shared_bends
from agcm.fitting.unpenalised import effective_terms, unpenalised
from agcm.questions.inference.tests import TTest, t_test
from agcm.support.linalg import Array


class Allowance(NamedTuple):
    """``chosen`` has the chosen curves, with errors that allow for the search.

    Those come from the candidate ``for_errors``, and are NaN if it has a ``failure`` and no fit.
    """

    chosen: Fit
    for_errors: Fit
    failure: AGCMError | None = None


class Tested(NamedTuple):
    """The fit that gives a table of tests, or why there is none.

    Unless it is the model's own, ``role`` and ``heading`` say what it is, at length and in brief.
    """

    fit: Fit | AGCMError
    role: str = ""
    heading: str = ""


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
    role, heading, label
        What that candidate is, at length and for a table; and its curves, in words.
    tests
        Which fit tests the groups: the "largest", or the "chosen".
    allowance
        What lets intervals allow for the search, unless they need nothing or ``tests`` is "chosen".
    """

    profiles: list[Profile]
    design: Design
    largest: Fit | AGCMError
    role: str
    heading: str
    label: str
    tests: str
    allowance: Allowance | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit of one response; or by a closed form, of a batch of them.

    Attributes
    ----------
    distribution
        It has the coefficients. Those are the estimate's, unless a remedy has moved them.
    asked
        What the user named, and any method, structure or robust errors that a remedy put in its
        place. ``estimate.spec`` and ``distribution`` are what then ran.
    choices, cautions
        What agcm chose and why; and its warnings.
    is_bare
        Whether the user named no method, structure or type.
    visit_means
        Where a bare fit's curves failed their check: its fit with a mean for each visit.
    """

    design: Design
    estimate: Estimate
    distribution: Asymptotic
    asked: FitSpec
    choices: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    search: Search | None = None
    is_bare: bool = False
    visit_means: Fit | None = None

    def in_spline(self, design: Design) -> Fit | AGCMError:
        """The fit of an ``unpenalised`` design, for tests only. It keeps this ``estimate``."""
        own, errors = self.estimate.model, self.distribution.like
        model = replace(design.working, variance=own.variance, strata=own.strata)
        tested = outcome(beside_shared_bends, design, model, self.y, self.estimate.spec, errors)
        if isinstance(tested, AGCMError):
            return tested
        return Fit(design, self.estimate, tested, self.asked)

    @cached_property
    def _other_tested(self) -> Tested | None:
        if self.design.roughness:
            fit = self.in_spline(unpenalised(self.design, self.y))
            return Tested(fit, "spline without a penalty", "without a penalty")
        search = self.search
        is_other = search and search.tests == "largest"
        return Tested(search.largest, search.role, search.heading) if search and is_other else None

    @property
    def tested(self) -> Tested:
        """The fit in which whole curves and terms are tested."""
        return self._other_tested or Tested(self)

    @property
    def allowance(self) -> Allowance | None:
        return self.search.allowance if self.search else None

    @property
    def for_questions(self) -> Fit:
        """The fit that answers questions about the groups' curves."""
        return self.allowance.chosen if self.allowance else self

    def papers_estimate(self) -> Estimate:
        """The two-stage estimate if it applies to a bare fit, whatever ran; or else this one."""
        if self.estimate.spec.method == "two-stage" or not self.is_bare:
            return self.estimate
        estimators = Estimators(self.design)
        if estimators.two_stage_obstacle(FitSpec(cov_by_group=self.asked.cov_by_group)):
            return self.estimate
        return estimators.fit(self.estimate.y, FitSpec("two-stage", "us"))

    def of_responses(self, rows: Array | int) -> Fit:
        """From a batch of closed forms, the fits of some of its responses, or of one."""
        estimate = cast(TwoStageEstimate, self.estimate)
        estimate = estimate.estimator.fit(estimate.y[rows], estimate.spec.method)
        return replace(self, estimate=estimate, distribution=type(self.distribution)(estimate))

    @property
    def covariance(self) -> Covariance:
        return self.estimate.covariance

    @property
    def covariance_in_words(self) -> str:
        structure, variation = self.covariance.structure, self.design.variation
        parts = [f"{structure.title} with a nugget" if structure.nugget else structure.title]
        if structure.strata:
            parts.append(f"by {structure.strata.label}")
        if not variation.given:
            return ", ".join(parts)
        return f"{', '.join(map(variation.label, variation.given))}; residuals {', '.join(parts)}"

    @property
    def coef(self) -> Array:
        """In design coordinates."""
        return self.distribution.design_coef

    @property
    def regresses_on_omitted_terms(self) -> bool:
        """Whether an unstructured Σ weights the curves, which then go astray unless they fit."""
        return bool(self.estimate.structure.unstructured) and self.estimate.spec.method != "ols"

    @cached_property
    def coefficients(self) -> TTest:
        return t_test(self.distribution, self.design.to_raw)

    def cov_params(self) -> Array:
        to_raw = self.design.to_raw @ self.distribution.to_design
        cov = to_raw @ self.distribution.cov @ to_raw.T
        known = np.where(np.isnan(self.coefficients.estimate), np.nan, 1)
        return (cov + cov.T) / 2 * np.outer(known, known)

    @cached_property
    def fitted(self) -> Array:
        return self.design.mean(self.coef)

    @cached_property
    def average_fitted(self) -> Array:
        """``fitted``, averaged over the random effects, which matters for a nonlinear curve."""
        if population := self.distribution.population:
            return self.design.averaged(self.design.own_rows(), self.coef, population.quadrature)[0]
        return self.fitted

    @property
    def y(self) -> Array:
        """The observed response. For a nonlinear curve, the estimate's is the working one."""
        estimate = self.estimate
        return estimate.response if isinstance(estimate, AlternatedEstimate) else estimate.y

    @cached_property
    def residuals(self) -> Array:
        """Those whose covariance is ``covariance``: for a nonlinear curve, the working model's."""
        return self.estimate.y - self.estimate.model.rows.mean(self.coef)

    @property
    def normalized_residuals(self) -> Array:
        return normalize(self.covariance, self.residuals)

    @property
    def df_resid(self) -> int:
        design, panel = self.design, self.design.panel
        # Where each subject has one row, every coefficient costs a subject.
        spent = design.n_free if panel.nobs == panel.n_subjects else design.working.rank
        return panel.n_subjects - spent

    @cached_property
    def rmss(self) -> float:
        return float(((self.y - self.fitted) ** 2).sum())

    @property
    def aic_rmss(self) -> float:
        return float(aic_rmss(self.rmss, self.design.panel.n_subjects, self.n_terms))

    @cached_property
    def ml(self) -> float | AGCMError:
        """ℓ at the ML fit of the same model, or the reason that there is none."""
        known = self.estimate.llf_ml
        return outcome(lambda: cast(float, self.refit("ml").llf_ml)) if known is None else known

    def refit(self, method: Method) -> Estimate:
        """The same model, by another method."""
        return Estimators(self.design).refit(self.y, self.estimate, method)

    @property
    def llf(self) -> float:
        if isinstance(self.ml, AGCMError):
            warn("llf, aic and bic are NaN, because they need a fit by ML.", f"{self.ml}")
            return np.nan
        return self.ml

    @cached_property
    def _penalised_away(self) -> dict[int, float]:
        """Where curves are smooth, how many of each group's terms the penalty decides."""
        design = self.design
        if not design.roughness:
            return {}
        shrunk = np.add.reduceat(1 - effective_terms(self.estimate), design.offsets[:-1])
        return dict(enumerate(shrunk[design.group_columns].tolist()))

    @property
    def n_terms(self) -> float:
        """The number of coefficients that are estimated, with a smooth curve's edf for its own."""
        return self.design.n_free - sum(self._penalised_away.values())

    @property
    def edf(self) -> Array:
        """Each group's effective number of terms."""
        sizes = [profile.size for profile in self.design.group_profiles]
        return np.array([n - self._penalised_away.get(g, 0) for g, n in enumerate(sizes)], float)

    @property
    def n_parameters(self) -> float:
        return self.n_terms + self.covariance.structure.size

    def criterion(self, name: str, llf: float) -> float:
        return penalised(name, llf, self.design.panel.n_subjects, self.n_parameters)

    @property
    def aic_reml(self) -> float:
        return -2 * self.estimate.llf_reml + 2 * self.covariance.structure.size
