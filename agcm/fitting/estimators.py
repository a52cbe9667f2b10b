"""The two estimators for one design, each prepared when it is first needed."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.moving import FittedValues
from agcm.engine.estimation.alternation import AlternatedEstimate, Mean, alternate
from agcm.engine.estimation.estimate import Estimate, FitSpec, Method
from agcm.engine.estimation.laplace import maximise_laplace
from agcm.engine.estimation.problem import Problem
from agcm.engine.estimation.two_stage import TwoStage
from agcm.engine.vcov.registry import types_for
from agcm.errors import AGCMError, DataError, ModelError, outcome
from agcm.fitting.nonlinear.curve_mean import CurveMean
from agcm.support.linalg import Array
from agcm.support.wording import listing


class Estimators:
    def __init__(self, design: Design) -> None:
        self.design = design
        self._problems: dict[bool | str, Problem] = {}

    @cached_property
    def two_stage(self) -> TwoStage | AGCMError:
        """The estimator, or an error whose message completes "two-stage does not apply: ..."."""
        return outcome(_two_stage, self.design)

    def two_stage_obstacle(self, spec: FitSpec) -> AGCMError | None:
        if spec.cov_by_group:
            return ModelError(
                f"it has one covariance for all groups, and cov_by_group={spec.cov_by_group!r}"
            )
        if spec.cov_struct not in ("auto", "us") and not self.design.variation.given:
            return ModelError(f"its covariance is unstructured, and cov_struct={spec.cov_struct!r}")
        return self.two_stage if isinstance(self.two_stage, AGCMError) else None

    def problem(self, spec: FitSpec) -> Problem:
        """The likelihood problem that ML and REML solve, for this ``cov_by_group``."""
        if spec.cov_by_group not in self._problems:
            model, strata = self.design.working, self.design.strata(spec.cov_by_group)
            self._problems[spec.cov_by_group] = Problem(
                replace(model, strata=strata) if strata else model
            )
        return self._problems[spec.cov_by_group]

    def observed_in(self, y: Array) -> tuple[Estimators, Array]:
        """The estimators for the observations at which ``y`` is not NaN, and its values there."""
        keep = ~np.isnan(y)
        return (self, y) if keep.all() else (Estimators(self.design.restricted(keep)), y[keep])

    def fit(self, y: Array, spec: FitSpec, start: Covariance | None = None) -> Estimate:
        """``spec`` has no "auto" left. The closed forms take a ``y`` with leading batch axes."""
        if not spec.is_closed_form and self.design.needs_alternation:
            return self._alternate(y, spec)
        if not spec.is_closed_form:
            return self.problem(spec).maximise(y, spec, None, start)
        if isinstance(self.two_stage, AGCMError):
            raise no_closed_form(self.two_stage, spec)
        return self.two_stage.fit(y, spec.method)

    def refit(self, y: Array, estimate: Estimate, method: Method) -> Estimate:
        """The same model by another method, starting from this ``estimate``."""
        spec = replace(estimate.spec, method=method)
        if isinstance(estimate, AlternatedEstimate):
            return self._alternate(y, spec, estimate)
        return self.fit(y, spec, estimate.covariance)

    def _alternate(
        self, y: Array, spec: FitSpec, near: AlternatedEstimate | None = None
    ) -> Estimate:
        design, model = self.design, self.problem(spec).model
        self.problem(spec).structure(spec)  # raises if the data cannot support it
        if not isinstance(design, CurveDesign):
            estimate = alternate(Mean(model, y, spec), spec)
        elif spec.method == "nlme":
            estimate = alternate(CurveMean(design, model, y, spec), spec)
        else:
            estimate = maximise_laplace(CurveMean(design, model, y, spec), spec, near)
        fitted = estimate.individual
        if isinstance(model.variance, FittedValues) and fitted.min() <= 0 <= fitted.max():
            raise ModelError(
                "With variance='fitted' a fitted value of zero has no variance, and the fitted "
                f"values run from {fitted.min():.3g} to {fitted.max():.3g}.",
                f"Model the variance by time instead: variance={design.panel.names.time!r}.",
            )
        return estimate


def _two_stage(design: Design) -> TwoStage:
    panel, variation = design.panel, design.variation
    if design.notation.obstacle:
        raise ModelError(design.notation.obstacle)
    if design.roughness:
        raise ModelError("a curve is smooth")
    if design.common_baseline:
        raise ModelError("common_baseline=True")
    if variation.given:
        raise ModelError(f"the model has {variation.label(next(iter(variation.given)))}")
    if not panel.schedule.common:
        raise DataError("subjects were measured at different times")
    if not panel.complete:
        incomplete = panel.subjects[panel.lengths < panel.n_visits]
        raise DataError(
            f"the data are incomplete, with visits missing for {len(incomplete):,} of "
            f"{panel.n_subjects:,} subjects ({listing(incomplete, 3)})"
        )
    if design.varying.size:
        names = [column.name for column in design.columns if column.varying]
        raise ModelError(f"a covariate varies in time ({listing(names, 3)})")
    return TwoStage(design.working, design.blocks.values(), [c.name for c in design.columns])


def no_closed_form(obstacle: AGCMError, spec: FitSpec) -> AGCMError:
    name = "method='ols'" if spec.method == "ols" else "The two-stage estimator"
    needs_it = spec.cov_type and spec.cov_type not in types_for("reml")
    return type(obstacle)(
        f"{name} does not apply: {obstacle}.",
        f"{'Leave out cov_type, and use' if needs_it else 'Use'} method='reml', which takes any "
        "design and every observed value.",
    )
