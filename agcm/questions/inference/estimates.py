"""Questions about the curves: estimates for the cells of a reference grid.

They are prepared from a design, and answered from any distribution of its coefficients. With a
batch of distributions, a table has one set of rows for each, in order.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcm.design.formula.transforms import LOGARITHM
from agcm.design.grid.reference import FactorNames, ReferenceGrid
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import warn_of_extrapolation
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import ModelError, warn
from agcm.questions.estimands.curves import (
    Estimand,
    curve_rows,
    parameter_rows,
    trajectory,
    warn_of_unlike_families,
)
from agcm.questions.estimands.expressions import read_expression
from agcm.questions.estimands.growth import Question, answers, too_flat, warn_of_flat
from agcm.questions.estimands.held import refuse_without_time, warn_of_held_covariates
from agcm.questions.estimands.peaks import peak_error
from agcm.questions.estimands.rivals import beside_rival
from agcm.questions.estimands.trajectory import GROWTH_QUESTIONS, PEAKS, SOUGHT, Trajectory
from agcm.questions.inference.alternatives import read_scales, untransformed
from agcm.questions.inference.at import SPANS, Times, read_at
from agcm.questions.inference.tests import delta_method, warn_of_unknown
from agcm.support import limits
from agcm.support.arguments import check_option
from agcm.support.linalg import Array

QUESTIONS = ("mean", "slope", "change", "auc", "average", *GROWTH_QUESTIONS)
# Of the times in at=, the first that a table shows.
FIRST_SHOWN = dict.fromkeys(SPANS, 1) | {"average": -1}
# The arguments of a question that say how subjects are averaged, with their defaults.
AVERAGING = {"of": None, "by": None, "margins": "subjects", "covariates": None, "wrt": None}


class Estimates:
    """An estimate for each cell of the grid, and within a cell for each of ``times``."""

    is_contrast = compares_times = False

    def __init__(
        self,
        design: Design,
        what: str = "mean",
        at: Times = None,
        *,
        of: Hashable = None,
        by: FactorNames = None,
        margins: str = "subjects",
        covariates: Mapping[Any, object] | None = None,
        scale: str = "model",
        wrt: Hashable = None,
        level: str = "population",
    ) -> None:
        self.is_average = check_option("level", level, ("population", "average")) == "average"
        self.expression = read_expression(what, design.parameters, QUESTIONS)
        valid = [*QUESTIONS, *design.parameters]
        self.what = what if self.expression else check_option("what", what, valid)
        self.is_parameter = what in design.parameters or bool(self.expression)
        if self.is_parameter:
            _check_parameter(what, at, scale)
        if self.expression and self.is_average:
            raise ModelError("Arithmetic on parameters is for a typical subject, not an average.")
        undo, self.transform = read_scales(design, scale, what, self._compares(what))
        self.grid = ReferenceGrid(design, covariates, of, by, margins, wrt)
        check_wrt(what, wrt)
        if not self.grid.nudge:
            is_over_time = what not in ("mean", "average") or self.compares_times
            refuse_without_time(ReferenceGrid(design) if is_over_time else self.grid)
        self.at = (
            design.panel.schedule.times[:1] if self.is_parameter else read_at(design, what, at)
        )
        self.times = self.at[FIRST_SHOWN.get(what, 0) :]
        # By default a peak is sought within each curve's own times.
        sought = self.at[:0] if what in SOUGHT and at is None else self.at
        self.question = Question(what, sought, len(self.times), undo, self.is_contrast)
        limits.check_grid(len(self.grid) * len(self.at), design.size)
        self._choose_pairs()
        self._rows = self._fixed_rows(self.grid)
        if self.is_parameter:
            warn_of_unlike_families(design, self.parameter_names if self.is_contrast else [])
            return
        warn_of_held_covariates(self.grid)
        self.grid.warn_of_approximations("slope" if what in GROWTH_QUESTIONS else what, self.at)
        is_chosen_time = what != "time-to" and len(self.question.at) > 0
        if is_chosen_time and (design.is_smooth or not design.has_empty_cells):
            groups = np.repeat(np.arange(len(design.groups)), len(self.at))
            warn_of_extrapolation(design, np.tile(self.at, len(design.groups)), groups)

    def _compares(self, what: str) -> bool:
        """Whether ``scale="response"`` is to be read as it is for a contrast."""
        return self.is_contrast

    @property
    def parameter_names(self) -> list[str]:
        """Those that the question uses, if it ``is_parameter``."""
        return self.expression.names if self.expression else [self.what]

    @property
    def has_fixed_rows(self) -> bool:
        """Whether the answers are rows times the coefficients, which serve a batch of fits."""
        return self._rows is not None and not self.expression

    @property
    def column(self) -> str:
        """The table's column for ``times``, if it has one."""
        if self.is_parameter or self.what in SOUGHT:
            return ""
        return "value" if self.what == "time-to" else "time"

    def _choose_pairs(self) -> None:
        """For contrasts, which must check their number before any rows are made."""

    def _fixed_rows(self, grid: ReferenceGrid) -> Array | None:
        """Those that give the answers, or the parameters of an expression; None if none do."""
        if self.is_parameter:
            return np.hstack([parameter_rows(grid, name) for name in self.parameter_names])
        if grid.design.is_linear and not self.question.undo and self.what not in GROWTH_QUESTIONS:
            return curve_rows(grid, self.what, self.at)
        return None

    def estimand(self, distribution: CoefDistribution) -> Estimand:
        estimand = beside_rival(self._estimand, self.grid, distribution)
        return estimand.log() if self.transform is LOGARITHM else estimand

    def _estimand(self, grid: ReferenceGrid, distribution: CoefDistribution) -> Estimand:
        coef = distribution.design_coef
        fixed = self._rows if grid is self.grid else self._fixed_rows(grid)
        if fixed is not None and self.expression:
            return Estimand.of(self.expression.of(np.dstack([fixed @ coef, fixed])))
        if fixed is not None:
            return Estimand.linear(fixed, coef)
        names = grid.of.levels[grid.cells[:, -1]]
        is_smooth = grid.continuous_cells & (not grid.look_ups)
        needs_slopes = self.what in GROWTH_QUESTIONS
        population = distribution.population if self.is_average else None
        curves = [
            1 + grid.design.size
            if needs_slopes and not smooth
            else trajectory(grid, cell, coef, population)
            for cell, smooth in enumerate(is_smooth)
        ]
        rows, divisors = answers(self.question, curves, names, grid.of.label)
        estimand = Estimand.of(rows)
        if grid.design.roughness and self.what in PEAKS:
            estimand = self._with_drawn_errors(estimand, curves, distribution, names)
        elif divisors is not None:
            divisors[np.isnan(rows[:, 0])] = np.nan
            t = delta_method(distribution, Estimand.of(divisors)).tvalue
            owners = names.repeat(len(self.times))
            is_flat = too_flat(self.what, 1 / np.abs(t), owners, grid.of.label)
            estimand = replace(estimand, is_vague=is_flat)
        return estimand

    def _with_drawn_errors(
        self,
        peaks: Estimand,
        curves: Sequence[Trajectory | int],
        distribution: CoefDistribution,
        names: Array,
    ) -> Estimand:
        """With each gradient stretched, so that its standard error is the ``peak_error``."""
        cov = distribution.design_cov
        errors = [
            np.nan if isinstance(curve, int) else peak_error(curve, self.question, cov)
            for curve in curves
        ]
        stretch = errors / delta_method(distribution, peaks).se
        is_flat = np.isnan(stretch) & ~np.isnan(peaks.value)
        warn_of_flat(self.what, names[is_flat], self.grid.of.label)
        return Estimand(
            peaks.value, peaks.gradient * np.nan_to_num(stretch, nan=1)[:, None], is_flat
        )

    @property
    def time_labels(self) -> list[str]:
        """What each of ``times`` stands for."""
        if self.is_parameter:
            return [self.what]
        if self.what == "time-to":
            return [f"{value:g}" for value in self.at]
        labels = [self.grid.design.panel.label_time(time) for time in self.at.tolist()]
        if self.what == "average":
            return [f"average of {', '.join(labels)}"]
        spans = self.what in SPANS
        return [f"{labels[0]} to {label}" for label in labels[1:]] if spans else labels

    @property
    def cells_shown(self) -> dict[str, Array]:
        """For each column of the table that names a level of ``of``, the cells that it shows."""
        return {"group": np.arange(len(self.grid))}

    @property
    def times_shown(self) -> dict[str, Array]:
        """The columns of times, for the rows of one cell."""
        return {"time": self.times}

    def columns(self, distribution: CoefDistribution, alpha: float) -> dict[str, Array]:
        return delta_method(distribution, self.estimand(distribution)).columns(alpha)

    def shown(self, distribution: CoefDistribution, alpha: float) -> dict[str, Array]:
        """``columns``, on the chosen scale."""
        columns = self.columns(distribution, alpha)
        if self.expression and np.isnan(columns["estimate"]).any():
            warn(f"Some estimates are NaN, because {self.what} does not exist for every curve.")
        elif self.is_parameter and np.isnan(columns["estimate"]).any():
            warn(
                f"Some estimates are NaN, because not every group's curve has a {self.what}.",
                "Any curves can be compared by contrast('mean').",
            )
        elif self.has_fixed_rows:
            warn_of_unknown(columns["estimate"])
        return untransformed(columns, self.transform)

    def table(self, distribution: CoefDistribution, alpha: float) -> pd.DataFrame:
        return self.labelled(self.shown(distribution, alpha))

    def labelled(self, columns: dict[str, Array]) -> pd.DataFrame:
        grid, n, cells = self.grid, len(self.times_shown["time"]), self.cells_shown
        levels = {name: grid.cells[shown].repeat(n, axis=0) for name, shown in cells.items()}
        labels = {name: grid.of.levels[codes[:, -1]].tolist() for name, codes in levels.items()}
        times = {name: np.tile(t, len(cells["group"])) for name, t in self.times_shown.items()}
        rows = pd.DataFrame(labels | times)
        each = np.tile(np.arange(len(rows)), columns["se"][..., 0].size)
        columns = {name: values.ravel() for name, values in columns.items()}
        table = rows.take(each).reset_index(drop=True).assign(**columns)
        for j, factor in enumerate(grid.by):
            name = f"{factor.label} (by)" if factor.label in table else factor.label
            table[name] = factor.levels[levels["group"][each, j]].tolist()
        if self.transform and (self.is_contrast or self.what == "change"):
            table.attrs["ratios"] = True
        if self.compares_times:
            table.attrs["compares times"] = True
        if self.column != "time":
            return (
                table.rename(columns={"time": self.column})
                if self.column
                else table.drop(columns="time")
            )
        table.attrs["times"] = dict(zip(self.times.tolist(), self.time_labels, strict=True))
        return table


def check_wrt(what: str, wrt: Hashable) -> None:
    if wrt is not None and what != "slope":
        raise ModelError(
            f"wrt= names the variable of a slope, and what={what!r}.", "Use what='slope'."
        )


def _check_parameter(name: str, at: Times, scale: str) -> None:
    if name in QUESTIONS:
        raise ModelError(
            f"what={name!r} could be the curve's {name} or its parameter of that name.",
            "Rename the parameter.",
        )
    if at is not None or scale != "model":
        argument = "scale" if at is None else "at"
        raise ModelError(f"{argument}= does not apply to the parameter {name}.", "Leave it out.")
