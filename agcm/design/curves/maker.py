"""From the arguments ``degree`` and ``profile`` to profiles."""

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.panel import Panel
from agcm.data.table import Table
from agcm.design.curves.basis import (
    SATURATED,
    Degree,
    Polynomial,
    Profile,
    Tabulated,
    observed_times,
)
from agcm.design.curves.custom import Custom
from agcm.design.curves.splines import FEWEST_TIMES, SMOOTH, NaturalSpline, Smooth
from agcm.design.formula.factors import read_factor
from agcm.design.formula.parsing import parse_right_side
from agcm.errors import DataError, ModelError
from agcm.support import limits
from agcm.support.arguments import is_real
from agcm.support.wording import show


class ProfileMaker:
    """Makes each profile of a model once, so that equal profiles are one object."""

    def __init__(self, panel: Panel, origin: float = 0.0) -> None:
        self.panel, self.origin = panel, origin
        self._made: dict[Degree, Profile] = {}

    def of_degree(self, degree: object, owner: str) -> Profile:
        """``owner`` is the group or covariate that has this degree, as an error should name it."""
        degree = check_degree(degree, owner)
        if degree not in self._made:
            made = self._polynomial(degree, owner) if isinstance(degree, int) else self._saturated()
            self._made[degree] = made
        return self._made[degree]

    def of_group(self, degree: object, owner: str) -> Profile:
        """As ``of_degree``, but a group's own curve may also be smooth."""
        if isinstance(degree, str) and degree == SMOOTH:
            return self._smooth
        return self.of_degree(degree, owner)

    @cached_property
    def _smooth(self) -> Profile:
        distinct, name = self.panel.schedule.distinct, self.panel.names.time
        self._refuse_if_ordinal("A smooth curve")
        if len(distinct) < FEWEST_TIMES:
            raise ModelError(
                f"A smooth curve needs {FEWEST_TIMES} different times, and {name} has "
                f"{len(distinct)}.",
                f"Use degree='saturated', which is a mean for each, or degree={len(distinct) - 1}.",
            )
        return Smooth(self.line, distinct, observed_times(self.panel))

    def spline(self, size: int) -> Profile:
        """A natural spline with this many terms, and no penalty."""
        if size < 3:
            return self.line
        times = observed_times(self.panel)  # so that few knots lie where most subjects have left
        knots = np.unique(np.quantile(times, np.linspace(0, 1, size)))
        if len(knots) < 3:  # most of the times are at the ends
            knots = np.quantile(np.unique(times), [0, 0.5, 1])
        return NaturalSpline(self.line, knots, times)

    @cached_property
    def line(self) -> Profile:
        """For random lines, which labels that give only an order may have too."""
        times = self.panel.schedule.representative_times
        return Polynomial(min(1, len(times) - 1), times, self.origin, self.panel.names.time)

    def custom(self, text: object, env: Mapping[str, Any]) -> Profile:
        if not isinstance(text, str) or not text.strip():
            raise ModelError(
                f"A profile must be text, such as 'bs({self.panel.names.time}, df=4)', not "
                f"{show(text)}.",
                "For a polynomial, use degree=.",
            )
        if text == SATURATED or self._is_time_as_factor(text, env):
            return self.of_degree(SATURATED, "profile")
        self._refuse_if_ordinal(f"The profile {show(text)}")
        if text not in self._made:
            self._made[text] = Custom(text, self.panel, env)
        return self._made[text]

    def _refuse_if_ordinal(self, what: str) -> None:
        self.panel.scale.require_times(what, self.panel.names.time, "Use degree='saturated'")

    def _is_time_as_factor(self, text: str, env: Mapping[str, Any]) -> bool:
        terms = parse_right_side(text)[0]
        if not self.panel.schedule.common or [len(term) for term in terms] != [1]:
            return False
        table = Table(pd.DataFrame(columns=[self.panel.names.time]))
        try:
            return read_factor(terms[0][0], table, env).code == "C(_0)"
        except DataError:  # another column, which Custom explains
            return False

    def _polynomial(self, degree: int, owner: str) -> Profile:
        name, schedule = self.panel.names.time, self.panel.schedule
        highest = len(schedule.occasions) - 1
        if degree:
            self._refuse_if_ordinal(f"Degree {degree} for {owner}")
        if degree > highest:
            cause = f"Degree {degree} for {owner} needs {degree + 1} visits, and the data have"
            if len(schedule.distinct) > highest + 1:
                raise ModelError(
                    f"{cause} {highest + 1} in {self.panel.names.visit}.",
                    f"Use degree {highest} or lower; or leave out visit=, so that only {name} "
                    "counts.",
                )
            raise ModelError(
                f"{cause} {highest + 1}, so {name}^{highest + 1} cannot be estimated.",
                f"Use degree {highest} or lower.",
            )
        return Polynomial(degree, schedule.representative_times, self.origin, name)

    def _saturated(self) -> Profile:
        panel, schedule = self.panel, self.panel.schedule
        panel.require_visits("'saturated', which is a mean for each visit,", "a degree")
        terms = schedule.terms(panel.names, panel.scale)
        return Tabulated(SATURATED, terms, schedule, np.eye(len(terms)), np.eye(len(terms)))


def check_degree(degree: object, owner: str) -> Degree:
    if isinstance(degree, str) and degree == SATURATED:
        return SATURATED
    if isinstance(degree, str) and degree == SMOOTH:
        raise ModelError(
            f"Only a model's own degree can be 'smooth', and not one for {owner}.",
            "Use a number. To set a smooth fit against others, use agcm.compare.",
        )
    if not (is_real(degree) and isinstance(degree, numbers.Integral)) or int(degree) < 0:
        raise ModelError(
            f"The degree for {owner} must be a whole number of 0 or more, 'saturated' or 'smooth', "
            f"not {show(degree)}."
        )
    if int(degree) > limits.DEGREE:
        raise ModelError(
            f"Degree {degree} for {owner} is above the limit of {limits.DEGREE}.",
            "Use degree='smooth' or degree='saturated'.",
        )
    return int(degree)
