"""The covariates' side of a curve: what each column's base is, on average.

A covariate is averaged unless it is fixed, or is a function of time, which it then follows.

    "subjects"    over all subjects, and over all rows if it varies
    "observed"    categories over the rows, and numbers at their mean over the rows
    "equal"       categories with equal weight, and numbers as for "observed"
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values
from agcm.data.table import Table
from agcm.errors import ModelError
from agcm.formula.time_functions import share_explained
from agcm.formula.variables import like
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.mean.newdata import require_formula
from agcm.mean.x_columns import panel_bases
from agcm.wording import nearest, show

MARGINS = ("subjects", "equal", "observed")
# The share of a covariate's changes within subjects above which time largely explains it.
LARGELY = 0.5
Setting = dict[tuple[str, Any], Values]


class Averages:
    """``covariates`` fixes columns of the data, and ``levels`` factors, by code and position."""

    def __init__(
        self,
        design: Design,
        covariates: Any = None,
        margins: str = "subjects",
        levels: Mapping[str, int] | None = None,
    ) -> None:
        self.design, self._covariates, self._margins = design, covariates, margins
        coding = design.coding if covariates is None else require_formula(design, "covariates=")
        evaluators = coding.evaluators if coding else {}
        self._factors = {
            c: e for c, e in evaluators.items() if coding and c not in coding.group_term
        }
        self._fixed = {} if covariates is None else self._read_fixed(covariates)
        self._levels = dict(levels or {})
        for code, level in self._levels.items():
            factor: Any = self._factors[code]
            if not self._is_free(code, None, by_level=False):
                raise ModelError(
                    f"{show(factor.factor.label)} is in of= or by=, so covariates= cannot fix it."
                )
            if factor.factor.plain:  # other factors may read the same column
                name = factor.factor.variables[0].name
                self._fixed[name] = pd.Series([factor.value.levels[level]], name=name)
        # By factor: its own course, or else those of its columns.
        self.time_functions = {
            code: kept
            for code, time_functions in (coding.time_functions if coding else {}).items()
            if (kept := {key: c for key, c in time_functions.items() if self._is_free(code, key)})
        }
        self._known: dict[bytes, Array] = {}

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

    def _is_free(self, code: str, key: Any, by_level: bool = True) -> bool:
        variables = self._factors[code].factor.variables if key is None else [key]
        fixed = any(variable.name in self._fixed for variable in variables)
        return not (fixed or (by_level and code in self._levels))

    @property
    def is_plain(self) -> bool:
        """Whether ``Design.averages`` has them already."""
        changed = self._fixed or self._levels or self.time_functions or self._margins != "subjects"
        return not (changed and self._factors)

    @cached_property
    def columns_of_time(self) -> Array:
        """The columns of X that depend on time and group alone."""
        whole = {
            code for code, time_functions in self.time_functions.items() if None in time_functions
        }
        bases = [{part.code for part in column.base} for column in self.design.columns]
        return np.flatnonzero([bool(codes) and codes <= whole for codes in bases])

    def at(self, group: int, times: Array) -> list[Array]:
        """``_shares`` at each time, or once for all times."""
        keys = [(code, key) for code, own in self.time_functions.items() for key in own]
        schedule, found = self.design.panel.schedule, []
        values = [self.time_functions[code][key].at(schedule, group, times) for code, key in keys]
        for t in range(len(times) if keys else 1):
            setting = [value[t : t + 1] for value in values]
            name = b"".join((v.codes if isinstance(v, Labels) else v).tobytes() for v in setting)
            if name not in self._known:
                self._known[name] = self._shares(dict(zip(keys, setting, strict=True)))
            found.append(self._known[name])
        return found

    def _shares(self, setting: Setting) -> Array:
        """What each group's subjects add to the average of each column's base."""
        design, panel, groups = self.design, self.design.panel, self.design.groups
        coding = require_formula(design, "of=, by=, margins= or covariates=")
        values = {code: self._value(code, setting) for code in self._factors}
        even = {
            code
            for code, value in values.items()
            if self._margins == "equal"
            and isinstance(value, Labels)
            and value is self._factors[code].value
        }
        columns = tuple(
            replace(c, base=tuple(p for p in c.base if p.code not in even)) if even else c
            for c in design.columns
        )
        # With time set, what is left of a column may belong to subjects, who then count equally.
        settled = {
            code for code, key in setting if key is None or code not in coding.varying_given_time
        }
        settled |= set(self._levels)
        by_subject = panel.lengths if self._margins != "subjects" else np.ones(panel.n_subjects)
        shares = np.empty((len(groups), len(columns)))
        with np.errstate(invalid="ignore"):
            bases = panel_bases(columns, values, coding.varying, panel.lengths)
            for j, (column, base) in enumerate(zip(design.columns, bases, strict=True)):
                weights, codes = by_subject, groups.codes
                if column.varying:
                    own = {part.code for part in column.base} & coding.varying <= settled
                    weights = (by_subject / panel.lengths if own else np.ones(len(codes)))[
                        panel.subject
                    ]
                    codes = codes[panel.subject]
                shares[:, j] = np.bincount(codes, weights * base, len(groups)) / weights.sum()
                shares[:, j] *= np.prod([p.scores.mean() for p in column.base if p.code in even])  # type: ignore[union-attr]
        if not np.isfinite(shares).all():
            raise ModelError(
                f"The formula is undefined at covariates={self._covariates}.", "Use others."
            )
        return shares

    def _value(self, code: str, setting: Setting) -> Values:
        factor = self._factors[code]
        every = np.zeros(len(factor.value), int)
        if code in self._levels:
            return Labels(every + self._levels[code], factor.value.levels)  # type: ignore[union-attr]
        if (code, None) in setting:
            return setting[code, None][every]
        given = {}
        for variable, own in zip(factor.factor.variables, factor.inputs, strict=True):
            if variable.name in self._fixed:
                given[variable] = like(own, self._fixed[variable.name], variable.name)[every]
            elif (code, variable) in setting:
                given[variable] = setting[code, variable][every]
        inputs = dict(zip(factor.factor.variables, factor.inputs, strict=True))
        value = factor(list((inputs | given).values())) if given else factor.value
        if self._margins == "subjects" or isinstance(value, Labels):
            return value
        numbers = {
            v: self._mean(own)[every] for v, own in inputs.items() if not isinstance(own, Labels)
        }
        with suppress(ModelError):  # a term such as x - x.mean() exists on its own rows only
            value = factor(list((inputs | numbers | given).values()))
        return self._mean(value)[every]

    def _mean(self, values: Any) -> Array:
        """Over the rows, of values by row or by subject."""
        panel = self.design.panel
        weights = panel.lengths if len(values) == panel.n_subjects else None
        return np.average(values, axis=0, weights=weights)[None]

    def cut_from_time(self) -> list[str]:
        """The covariates that are held at their averages, although time largely explains them."""
        coding, design = self.design.coding, self.design
        return [
            factor.factor.label
            for code, factor in self._factors.items()
            if coding
            and code in coding.varying_given_time
            and self._is_free(code, None)
            and any(
                (code not in self.time_functions or variable not in self.time_functions[code])
                and share_explained(values, design.panel, design.groups.codes) > LARGELY
                for variable, values in zip(factor.factor.variables, factor.inputs, strict=True)
            )
        ]

    def fixed_functions_of_time(self) -> list[str]:
        """The columns that would follow time, had ``covariates`` not fixed them."""
        time_functions = self.design.coding.time_functions if self.design.coding else {}
        following = {key.name for by_column in time_functions.values() for key in by_column if key}
        return [name for name in self._fixed if name in following and not self._levels]

    def held(self) -> list[str]:
        """What the curves hold fixed: each covariate, with its mean if it is one number."""
        coding, held = self.design.coding, []
        for code, factor in self._factors.items():
            if coding and (code in coding.varying_given_time or code not in coding.time_functions):
                label, value = factor.factor.label, factor.value
                is_number = not isinstance(value, Labels) and value.shape[1] == 1
                held.append(f"{label} = {np.mean(value):.4g}" if is_number else label)  # type: ignore[arg-type]
        return held
