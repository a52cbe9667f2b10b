"""The two estimators for one design, each prepared when it is first needed."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from agcm.covariance.structure import Covariance
from agcm.errors import AGCMError, outcome
from agcm.estimation.estimate import Estimate, FitSpec
from agcm.estimation.problem import Problem
from agcm.estimation.two_stage import TwoStage
from agcm.linalg import Array
from agcm.mean.design import Design


class Estimators:
    def __init__(self, design: Design) -> None:
        self.design = design
        self._problems: dict[bool | str, Problem] = {}

    @cached_property
    def two_stage(self) -> TwoStage | AGCMError:
        """The estimator, or an error whose message completes "two-stage does not apply: ..."."""
        return outcome(TwoStage, self.design)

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
        """``spec`` has no "auto" left. Two-stage takes a ``y`` with leading batch axes."""
        if spec.method != "two-stage":
            return self.problem(spec).maximise(y, spec, None, start)
        if isinstance(self.two_stage, AGCMError):
            raise no_two_stage(self.two_stage)
        return self.two_stage.fit(y)


def no_two_stage(obstacle: AGCMError) -> AGCMError:
    return type(obstacle)(
        f"The two-stage estimator does not apply: {obstacle}.",
        "Use method='reml', which takes any design and every observed value.",
    )
