"""The covariate values at which a curve is reported: the average of each column's base.

A covariate that is a function of time takes its value at each time, and one that is a function of
the group takes its value in each group. Any other, unless it is fixed, is averaged as ``margins``
says:

    "subjects"    over all subjects, and over all rows if it varies
    "observed"    categories over the rows, and numbers at their mean over the rows
    "equal"       categories with equal weight, and numbers as for "observed"
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_array
from agcm.data.table import Table
from agcm.design.formula.coding import Coding, Setting
from agcm.design.formula.factors import WHOLE, Variable
from agcm.design.formula.variables import like
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import require_formula
from agcm.design.mean.x_columns import panel_bases
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import nearest, show

MARGINS = ("subjects", "equal", "observed")
_Function = TypeVar("_Function")
Functions = dict[str, dict[Variable, _Function]]


class Averages:
    """The averages for one cell of a reference grid.

    ``covariates`` fixes columns of the data at values. ``levels`` fixes factors: it maps a factor's
    code to the position of a level.
    """

    def __init__(
        self,
        design: Design,
        covariates: object = None,
        margins: str = "subjects",
        levels: Mapping[str, int] | None = None,
    ) -> None:
        self.design, self._covariates, self._margins = design, covariates, margins
        coding = design.coding if covariates is None else require_formula(design, "covariates=")
        self._factors = coding.covariates if coding else {}
        self._fixed = {} if covariates is None else self._read_fixed(covariates)
        self._named, self._levels = list(self._fixed), dict(levels or {})
        for code, level in self._levels.items():
            factor = self._factors[code]
            if not self._is_free(code, WHOLE, by_level=False):
                raise ModelError(
                    f"{show(factor.factor.label)} is in of= or by=, so covariates= cannot fix it."
                )
            if factor.factor.plain:  # other factors may read the same column
                name = factor.factor.variables[0].name
                self._fixed[name] = pd.Series([cast(Labels, factor.value).levels[level]], name=name)
        if coding and (self._fixed or self._levels):
            self._fixed = self._copies_of_fixed_factors(coding) | self._fixed
        self.time_functions = self._free_among(coding.time_functions if coding else {})
        self._group_functions = self._free_among(coding.group_functions if coding else {})
        self._shares_by_setting: dict[bytes, Array] = {}

    def _free_among(self, functions: Functions[_Function]) -> Functions[_Function]:
        return {
            code: kept
            for code, by_key in functions.items()
            if (kept := {key: f for key, f in by_key.items() if self._is_free(code, key)})
        }

    def _copies_of_fixed_factors(self, coding: Coding) -> dict[Hashable, pd.Series]:
        """The columns that a fixed factor's level determines, at their values for that level."""
        found = {}
        for code, factor in self._factors.items():
            of_time = coding.time_functions.get(code, {}).get(WHOLE)
            # What a function of time determines goes on following the times that were asked for.
            if (of_time and of_time.is_shared) or not isinstance(factor.value, Labels):
                continue
            level = self.fixed_level(code) if factor.factor.plain else self._levels.get(code)
            if level is None:
                continue
            functions = coding.functions_of(factor.value.codes, self.design.panel.lengths)
            for key, x in (pair for by_key in functions.values() for pair in by_key.items()):
                if key != WHOLE:
                    value = x.levels[x.codes[level]] if isinstance(x, Labels) else x[level]
                    found[key.name] = pd.Series([value], name=key.name)
        return found

    def _read_fixed(self, covariates: object) -> dict[Hashable, pd.Series]:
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

    def fixed_level(self, code: str) -> int | None:
        """The position of the level at which a plain factor is fixed, if it is."""
        if code not in self._factors or self._is_free(code, WHOLE):
            return None
        return int(cast(Labels, self._value(code, {})).codes[0])

    def _is_free(self, code: str, key: Variable, by_level: bool = True) -> bool:
        """Whether a factor's variable, or the WHOLE of it, is not fixed.

        A factor that ``levels`` names counts as fixed only if ``by_level`` is true.
        """
        variables = self._factors[code].factor.variables if key == WHOLE else [key]
        fixed = any(variable.name in self._fixed for variable in variables)
        return not (fixed or (by_level and code in self._levels))

    @property
    def is_plain(self) -> bool:
        """Whether these are the default averages, which ``Design.averages`` already holds."""
        changed = self._fixed or self._levels or self.time_functions or self._margins != "subjects"
        return not (changed and self._factors)

    @cached_property
    def columns_of_time(self) -> Array:
        """The columns of X that depend on time and group alone."""
        functions: list[tuple[str, Collection[Variable]]] = [*self.time_functions.items()]
        functions += self._group_functions.items()
        whole = {code for code, by_key in functions if WHOLE in by_key}
        bases = [{part.code for part in column.base} for column in self.design.columns]
        return np.flatnonzero([bool(codes) and codes <= whole for codes in bases])

    def at(self, group: int, times: Array) -> list[Array]:
        """``_shares`` at each time; a list of one if no covariate follows time."""
        coding, found = require_formula(self.design, "of=, by=, margins= or covariates="), []
        free = [function for by_key in self.time_functions.values() for function in by_key.values()]
        every = coding.setting(self.design.panel.schedule, group, dict.fromkeys(free, times).get)
        every = self._free_among(every)
        for t in range(len(times) if free else 1):
            setting = {
                code: {key: x[np.array([t % len(x)])] for key, x in by_key.items()}
                for code, by_key in every.items()
            }
            arrays = (as_array(x) for by_key in setting.values() for x in by_key.values())
            name = b"".join(array.tobytes() for array in arrays)
            if name not in self._shares_by_setting:
                self._shares_by_setting[name] = self._shares(coding, setting)
            found.append(self._shares_by_setting[name])
        return found

    def _shares(self, coding: Coding, setting: Setting) -> Array:
        """What each group's subjects add to the average of each column's base."""
        design, panel, groups = self.design, self.design.panel, self.design.groups
        values = {code: self._value(code, setting.get(code, {})) for code in self._factors}
        balanced = {  # the factors that keep their observed levels, which get equal weights
            code
            for code, value in values.items()
            if self._margins == "equal"
            and isinstance(value, Labels)
            and value is self._factors[code].value
        }
        columns = tuple(
            replace(c, base=tuple(p for p in c.base if p.code not in balanced)) if balanced else c
            for c in design.columns
        )
        # A column that is constant within subjects once time is set is averaged over subjects.
        constant_given_time = {
            code
            for code in setting
            if WHOLE in setting[code] or code not in coding.varying_given_time
        }
        constant_given_time |= set(self._levels)
        by_subject = panel.lengths if self._margins != "subjects" else np.ones(panel.n_subjects)
        shares = np.empty((len(groups), len(columns)))
        with np.errstate(invalid="ignore"):
            bases = panel_bases(columns, values, coding.varying, panel.lengths)
            for j, (column, base) in enumerate(zip(design.columns, bases, strict=True)):
                weights, codes = by_subject, groups.codes
                if column.varying:
                    varying = {part.code for part in column.base} & coding.varying
                    if varying <= constant_given_time:
                        weights = (by_subject / panel.lengths)[panel.subject]
                    else:
                        weights = np.ones(panel.nobs)
                    codes = codes[panel.subject]
                shares[:, j] = np.bincount(codes, weights * base, len(groups)) / weights.sum()
                scores = [cast(Array, p.scores) for p in column.base if p.code in balanced]
                shares[:, j] *= np.prod([by_level.mean() for by_level in scores])
        if not np.isfinite(shares).all():
            raise ModelError(
                f"The formula is undefined at covariates={self._covariates}.", "Use others."
            )
        return shares

    def _value(self, code: str, following: Mapping[Variable, Values]) -> Values:
        """A factor's value on each of its rows, after fixing and averaging its variables."""
        factor, given = self._factors[code], dict(following)
        for variable, original in factor.by_variable.items():
            if variable.name in self._fixed:
                given[variable] = like(original, self._fixed[variable.name], variable.name)
        if code in self._levels:
            given[WHOLE] = Labels(np.array([self._levels[code]]), cast(Labels, factor.value).levels)
        value = factor.given(given)
        if self._margins == "subjects" or isinstance(value, Labels) or WHOLE in given:
            return value
        numbers = {v: x for v, x in factor.by_variable.items() if not isinstance(x, Labels)}
        with suppress(ModelError):  # a term such as x - x.mean() cannot be given new values
            value = factor.given({v: self._mean(x) for v, x in numbers.items()} | given)
        return factor.given({WHOLE: self._mean(cast(Array, value))})

    def _mean(self, values: Array) -> Array:
        """The mean over observations, of values that are given by observation or by subject."""
        panel = self.design.panel
        weights = panel.lengths if len(values) == panel.n_subjects else None
        return np.average(values, axis=0, weights=weights)[None]

    def averaged_variables(self) -> Iterator[tuple[str, Variable, Values]]:
        """The variables that are not fixed and follow nothing, each with its factor's code."""
        for code, factor in self._factors.items():
            following = {*self.time_functions.get(code, ()), *self._group_functions.get(code, ())}
            for variable, values in factor.by_variable.items():
                if following.isdisjoint([variable, WHOLE]) and self._is_free(code, variable):
                    yield code, variable, values

    def fixed_functions_of_time(self) -> list[Hashable]:
        """The columns that would follow time, had ``covariates`` not fixed them."""
        time_functions = self.design.coding.time_functions if self.design.coding else {}
        following = {key.name for by_column in time_functions.values() for key in by_column}
        return [name for name in self._named if name in following]

    def held(self) -> list[str]:
        """The covariates that the curves hold fixed, each with its mean if it is one number."""
        coding, held = self.design.coding, []
        for code, factor in self._factors.items():
            if WHOLE in self._group_functions.get(code, {}):
                continue
            if coding and (code in coding.varying_given_time or code not in coding.time_functions):
                label, value = factor.factor.label, factor.value
                is_number = not isinstance(value, Labels) and value.shape[1] == 1
                held.append(f"{label} = {np.mean(value):.4g}" if is_number else label)  # type: ignore[arg-type]
        return held
