"""The reference grid: the row of X that stands for each group at each time.

A covariate is averaged over all subjects (over all rows if it varies), unless the user fixes it or
it is a function of time, which it then follows.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values
from agcm.data.table import Table
from agcm.errors import ModelError
from agcm.formula.variables import like
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.mean.newdata import require_formula
from agcm.mean.x_columns import group_averages, panel_bases
from agcm.wording import listing, nearest, show


class ReferenceGrid:
    """``covariates`` maps columns of the data to the one value that each is to have."""

    def __init__(self, design: Design, covariates: Any = None) -> None:
        self.design, self._covariates = design, covariates
        coding = design.coding if covariates is None else require_formula(design, "covariates=")
        evaluators = coding.evaluators if coding else {}
        self._factors = {
            c: e for c, e in evaluators.items() if coding and c not in coding.group_term
        }
        self._fixed = {} if covariates is None else self._read_fixed(covariates)
        # By factor: its own course, or else those of its columns.
        self._courses = {
            code: kept
            for code, courses in (coding.courses if coding else {}).items()
            if (kept := {key: c for key, c in courses.items() if self._is_free(code, key)})
        }

    def _read_fixed(self, covariates: Any) -> dict[Any, pd.Series]:
        if not isinstance(covariates, Mapping):
            raise ModelError(
                f"covariates must be a dict, such as {{'baseline': 40}}, not {show(covariates)}."
            )
        variables = (v for factor in self._factors.values() for v in factor.factor.variables)
        names, fixed = list(dict.fromkeys(variable.name for variable in variables)), {}
        for key, value in covariates.items():
            found = Table(pd.DataFrame(columns=names)).matches(key)
            if len(found) != 1:
                raise ModelError(
                    f"covariates names {show(key)}, which is not a covariate's column.",
                    nearest(key, names),
                )
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise ModelError(f"covariates must give {show(key)} one value, not {show(value)}.")
            fixed[found[0]] = pd.Series([value], name=key)
        return fixed

    def _is_free(self, code: str, key: Any) -> bool:
        variables = self._factors[code].factor.variables if key is None else [key]
        return not any(variable.name in self._fixed for variable in variables)

    @property
    def following(self) -> list[str]:
        """The covariates that follow time."""
        courses = (c for own in self._courses.values() for c in own.values())
        return list(dict.fromkeys(course.name for course in courses))

    @cached_property
    def columns_of_time(self) -> Array:
        """The columns of X that depend on time and group alone."""
        whole = {code for code, courses in self._courses.items() if None in courses}
        bases = [{part.code for part in column.base} for column in self.design.columns]
        return np.flatnonzero([bool(codes) and codes <= whole for codes in bases])

    @property
    def is_continuous(self) -> bool:
        """Whether the rows exist between the visits."""
        return all(course.dense for own in self._courses.values() for course in own.values())

    def x(self, times: Array) -> Array:
        """Rows of X, of shape (groups, times or 1, columns)."""
        design = self.design
        if not self._courses:
            return (self._average({}) if self._fixed else design.averages)[:, None]
        x = np.empty((len(design.groups), len(times), len(design.columns)))
        keys = [(code, key) for code, own in self._courses.items() for key in own]
        courses, known = [self._courses[code][key] for code, key in keys], {}
        for g in range(len(x)):
            values = [course.at(design.panel.schedule, g, times) for course in courses]
            for t in range(len(times)):
                setting = [value[t : t + 1] for value in values]
                name = b"".join(
                    (v.codes if isinstance(v, Labels) else v).tobytes() for v in setting
                )
                if name not in known:
                    known[name] = self._average(dict(zip(keys, setting, strict=True)))
                x[g, t] = known[name][g]
        return x

    def refuse_slope(self) -> None:
        if self._courses:
            raise ModelError(
                f"The curves have no slope, because {listing(self.following)} follows time and is "
                "known only where it was observed.",
                "Ask for 'change', fix it with covariates=, or write it in profile= instead.",
            )

    def _average(self, setting: dict[tuple[str, Any], Values]) -> Array:
        design, panel = self.design, self.design.panel
        coding = require_formula(design, "covariates=")
        values = {code: self._value(code, setting) for code in self._factors}
        bases = panel_bases(design.columns, values, coding.varying, panel.lengths)
        # With time set, what is left of a column may belong to subjects, who then count equally.
        settled = {code for code, key in setting if key is None or code not in coding.drifting}
        equally = (panel.lengths.mean() / panel.lengths)[panel.subject]
        for j, column in enumerate(design.columns):
            if column.varying and {p.code for p in column.base} & coding.varying <= settled:
                bases[j] = bases[j] * equally
        with np.errstate(invalid="ignore"):
            averages = group_averages(design.columns, bases, len(design.groups))
        if not np.isfinite(averages).all():
            raise ModelError(
                f"The formula is undefined at covariates={self._covariates}.", "Use others."
            )
        return averages

    def _value(self, code: str, setting: dict[tuple[str, Any], Values]) -> Values:
        factor = self._factors[code]
        every = np.zeros(len(factor.value), int)
        if (code, None) in setting:
            return setting[code, None][every]
        inputs = []
        for variable, own in zip(factor.factor.variables, factor.inputs, strict=True):
            if variable.name in self._fixed:
                own = like(own, self._fixed[variable.name], variable.name)[every]
            elif (code, variable) in setting:
                own = setting[code, variable][every]
            inputs.append(own)
        changed = any(new is not own for new, own in zip(inputs, factor.inputs, strict=True))
        return factor(inputs) if changed else factor.value

    def held(self) -> list[str]:
        """What the curves hold fixed: each covariate, with its mean if it is one number."""
        coding, held = self.design.coding, []
        for code, factor in self._factors.items():
            if coding and (code in coding.drifting or code not in coding.courses):
                label, value = factor.factor.label, factor.value
                is_number = not isinstance(value, Labels) and value.shape[1] == 1
                held.append(f"{label} = {np.mean(value):.4g}" if is_number else label)  # type: ignore[arg-type]
        return held
