"""The hypothesis of a planned study: a row of ``anova``, constraints, or one contrast."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agcm.arguments import check_option
from agcm.errors import ModelError
from agcm.estimation.estimate import Estimate
from agcm.estimation.spec import FitSpec
from agcm.inference.anova import CURVE_HYPOTHESES, anova_hypotheses
from agcm.inference.estimands import Contrasts
from agcm.inference.tests import f_test
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.mean.hypothesis import Hypothesis, joint_hypothesis, read_constraints
from agcm.simulation.replicates import Statistic
from agcm.vcov.distribution import CoefDistribution
from agcm.wording import nearest, show

KEYS = ("what", "at", "group", "reference", "adjust", "alternative", "margin", "family")


class OneContrast(NamedTuple):
    contrasts: Contrasts
    row: int


class PValue:
    spec: ClassVar[FitSpec] = FitSpec(rough=True)  # all that counts is which side of alpha

    def __init__(self, hypothesis: Any, alpha: float) -> None:
        self.hypothesis, self.alpha = hypothesis, alpha

    def read(self, design: Design) -> Hypothesis | OneContrast:
        if isinstance(self.hypothesis, Mapping):
            return _one_contrast(design, self.hypothesis)
        if not isinstance(self.hypothesis, str) or "[" in self.hypothesis:
            return joint_hypothesis(design, *read_constraints(design, self.hypothesis))
        named = anova_hypotheses(design)
        if self.hypothesis not in named:
            cause = (
                "has nothing to test here"
                if self.hypothesis in CURVE_HYPOTHESES
                else "is no row of anova()"
            )
            raise ModelError(
                f"The hypothesis {show(self.hypothesis)} {cause}.",
                f"{nearest(self.hypothesis, named)} Or give a constraint such as "
                f"'{design.names[-1]} = 0'.",
            )
        return named[self.hypothesis]

    def prepare(self, design: Design) -> Statistic:
        return partial(_pvalue, self.read(design), self.alpha)


def _one_contrast(design: Design, arguments: Mapping[str, Any]) -> OneContrast:
    given = {check_option("hypothesis", key, KEYS): value for key, value in arguments.items()}
    group = given.pop("group", None)
    contrasts = Contrasts(design, **given)
    rows = contrasts.cells.repeat(len(contrasts.times))
    wanted = np.flatnonzero(
        (rows >= 0) if group is None else rows == design.groups.position(group, "group")
    )
    if len(wanted) != 1:
        raise ModelError(
            f"The hypothesis must be one contrast, and this is {len(wanted)}.",
            "Give one time as 'at', and with several groups, name 'group' and 'reference'.",
        )
    return OneContrast(contrasts, int(wanted[0]))


def _pvalue(
    test: Hypothesis | OneContrast, alpha: float, estimate: Estimate, distribution: CoefDistribution
) -> Array:
    if isinstance(test, Hypothesis):
        return f_test(distribution, test).pvalue
    return test.contrasts.test(distribution, alpha)[0].pvalue[..., test.row]
