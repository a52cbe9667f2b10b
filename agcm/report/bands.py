"""The numbers behind a plot of curves, slopes or differences: a band for each series and panel.

A *series* is a level of ``of`` at one setting of the covariates, and a *panel* is a combination of
the levels of ``by``. In a table of bands, ``group`` is the series, and ``time`` the axis.
"""

import operator
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from agcm.data.columns import as_array
from agcm.data.labels import match_levels
from agcm.design.curves.custom import Custom
from agcm.design.formula.transforms import Transform
from agcm.design.grid.reference import FactorNames, ReferenceGrid
from agcm.design.grid.settings import each_setting, find_number
from agcm.design.mean.newdata import require_formula, warn_of_extrapolation
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import ModelError
from agcm.fitting.fit import Fit
from agcm.questions.estimands.curves import Estimand, trajectory
from agcm.questions.estimands.held import refuse_without_time
from agcm.questions.estimands.rivals import beside_rival
from agcm.questions.inference.alternatives import read_scales
from agcm.questions.inference.at import Times, read_at
from agcm.questions.inference.contrasts import comparisons
from agcm.questions.inference.estimates import check_wrt
from agcm.questions.inference.multiplicity import simultaneous_critical_values
from agcm.questions.inference.tests import delta_method, t_quantile
from agcm.report import frames
from agcm.report.frames import Titles
from agcm.support.arguments import check_flag, check_option, is_real, listed
from agcm.support.linalg import Array, independent_rows
from agcm.support.wording import show, text_of

CURVE_POINTS = 101
MOST_SERIES, MOST_PANELS = 24, 36
# Two curves differ visibly by this share of their range.
VISIBLE = 0.01


@dataclass(frozen=True, eq=False)
class View:
    """The arguments of ``plot`` and ``plot_contrast``."""

    what: str = "mean"
    alpha: float = 0.05
    scale: str = "model"
    of: Hashable = None
    by: FactorNames = None
    margins: str = "subjects"
    covariates: Mapping[Any, object] | None = None
    wrt: Hashable = None
    along: Hashable = None
    at: Times = None
    simultaneous: bool = False
    reference: Hashable = None
    is_contrast: bool = False


class Picture(NamedTuple):
    """``means`` are observed ones to draw beside the bands, and ``panels`` has their headings.

    ``base`` is the level that contrasts subtract, ``where`` says in words what is fixed, and
    ``time`` names time even where that is not the axis. It ``is_moderated`` if covariates have
    several values. Along a covariate, the bands' column ``is_end`` marks where one meets zero.
    """

    bands: pd.DataFrame
    means: pd.DataFrame | None
    titles: Titles
    panels: list[str]
    base: str
    where: str
    time: str
    is_moderated: bool


def picture(fit: Fit, view: View) -> Picture:
    check_option("what", view.what, ("mean", "slope"))
    check_flag("simultaneous", view.simultaneous)
    check_wrt(view.what, view.wrt)
    design = fit.for_questions.design
    drawer = (_OverTime if view.along is None else _AlongCovariate)(fit.for_questions, view)
    settings = list(each_setting(drawer.covariates, [view.of, *listed(view.by)], MOST_SERIES))
    bands, means = [], []
    for i, (covariates, _) in enumerate(settings):
        grid = drawer.grid(covariates)
        if len(grid.compared) > MOST_PANELS:
            raise ModelError(f"by= would make over {MOST_PANELS} panels.", "Use estimate(by=...).")
        for panel, cells in _cells(grid, view):
            series = {"panel": panel, "group": grid.cells[cells[0], -1] * len(settings) + i}
            bands.append(drawer.band(covariates, grid, cells).assign(**series))
    if _shows_means(view, grid):
        means = [frames.adjusted_means(fit, ReferenceGrid(fit.design, **_averaging(view)))]
    tables, titles = [pd.concat(bands, ignore_index=True), *means], frames.titles(design)
    if drawer.undo:
        titles = replace(titles, response=text_of(drawer.undo.of))
    else:
        *tables, titles = frames.rescaled(design, view.scale, view.what, view.is_contrast, *tables)
    base = text_of(grid.of.levels[grid.cells[cells[-1], -1]])
    titles = _named(titles, grid, [varied for _, varied in settings])
    time = titles.time
    if view.along is not None:
        titles = replace(titles, time=text_of(view.along), visits={})
    first = (grid.cells[cells[0]] for cells in grid.compared)
    panels = [
        _in_words({f.label: f.levels[i] for f, i in zip(grid.by, cell, strict=False)})
        for cell in first
    ]
    fixed = {
        name: x
        for name, x in grid.fixed.items()
        if match_levels([name], [*settings[0][1], view.along])[0] < 0
    }
    where = _in_words(drawer.fixed | fixed)
    return Picture(
        tables[0],
        tables[1] if means else None,
        titles,
        panels,
        base,
        where,
        time,
        len(settings) > 1,
    )


def _averaging(view: View) -> dict[str, Any]:
    return {"covariates": view.covariates, "of": view.of, "by": view.by, "margins": view.margins}


def _shows_means(view: View, grid: ReferenceGrid) -> bool:
    """Only where each curve is that of some of the data's rows."""
    is_of_means = view.what == "mean" and not view.is_contrast and view.along is None
    has_members = all(factor.has_members(grid.design) for factor in (*grid.by, grid.of))
    return is_of_means and has_members and not grid.fixed


def _cells(grid: ReferenceGrid, view: View) -> Iterator[tuple[int, list[int]]]:
    """Each band's panel, with its cell; for a contrast, followed by the cell to subtract."""
    if not view.is_contrast:
        yield from ((panel, [c]) for panel, cells in enumerate(grid.compared) for c in cells)
        return
    of = grid.of
    reference = next(key for key in (view.reference, of.reference, of.levels[0]) if key is not None)
    level = comparisons(of, reference)[1][0]
    for panel, cells in enumerate(grid.compared):
        is_base = grid.cells[cells, -1] == level
        if is_base.all() or not is_base.any():
            raise ModelError(
                f"{show(of.label)} is nested, and not every panel has {show(reference)} and "
                "another level to compare with it.",
                "Use contrast(), which compares all pairs.",
            )
        yield from ((panel, [cell, cells[is_base][0]]) for cell in cells[~is_base])


def _named(titles: Titles, grid: ReferenceGrid, varied: list[dict[Any, object]]) -> Titles:
    """With the series in place of the groups."""
    levels = list(map(text_of, grid.of.levels))
    heading, held = text_of(grid.of.label), list(map(text_of, grid.held()))
    if not varied[0]:
        return replace(titles, group=heading, groups=levels, held=held)
    if len(levels) == 1:
        return replace(titles, group="", groups=list(map(_in_words, varied)), held=held)
    series = [f"{level}, {_in_words(values)}" for level in levels for values in varied]
    return replace(titles, group=heading, groups=series, held=held)


def _in_words(values: Mapping[Any, object]) -> str:
    pairs = (f"{name} = {f'{x:.4g}' if isinstance(x, float) else x}" for name, x in values.items())
    return text_of(", ".join(pairs))


class _OverTime:
    """Bands over the times at which their groups were observed."""

    def __init__(self, fit: Fit, view: View) -> None:
        self._fit, self._view, self.covariates = fit, view, view.covariates
        self.fixed: dict[Hashable, object] = {}
        self.undo: Transform | None = None
        if view.what == "slope" and not view.is_contrast:
            self.undo = read_scales(fit.design, view.scale, "slope", False)[0]
        if view.along is None:
            refuse_without_time(ReferenceGrid(fit.design))
            if view.at is not None:
                raise ModelError(
                    "at= is the time of a plot along a covariate, and here time is the axis.",
                    "Name the covariate with along=, or leave out at=.",
                )

    def grid(self, covariates: Mapping[Any, object] | None) -> ReferenceGrid:
        view = self._view
        return ReferenceGrid(self._fit.design, covariates, view.of, view.by, view.margins, view.wrt)

    def _estimand(
        self, grid: ReferenceGrid, cells: list[int], times: Array, is_typical: bool = False
    ) -> Estimand:
        def answer(grid: ReferenceGrid, distribution: CoefDistribution) -> Estimand:
            coef, what = distribution.design_coef, self._view.what
            population = None if is_typical or self._view.is_contrast else distribution.population
            curves = (trajectory(grid, cell, coef, population).undone(self.undo) for cell in cells)
            return reduce(operator.sub, (Estimand.of(c.answer(what, times).rows) for c in curves))

        return beside_rival(answer, grid, self._fit.distribution)

    def band(self, covariates: Any, grid: ReferenceGrid, cells: list[int]) -> pd.DataFrame:
        design, view, distribution = self._fit.design, self._view, self._fit.distribution
        groups = np.concatenate([grid.groups_of(cell) for cell in cells])
        low, high = (edge[groups] for edge in design.observed_ranges)
        times = np.sort(design.panel.schedule.times)
        times = times[(times >= low.max()) & (times <= high.min())]
        smooth = bool(grid.continuous_cells[cells].all())
        if smooth and low.max() < high.min():
            times = np.union1d(times, np.linspace(low.max(), high.min(), CURVE_POINTS))
            is_custom = grid.following or any(isinstance(p, Custom) for p in design.blocks)
            if view.what == "slope" and is_custom:
                # It may have no slope at a knot or an end, as a square root has none at zero.
                times = (times[:-1] + times[1:]) / 2
        estimand, critical = self._estimand(grid, cells, times), None
        test = delta_method(distribution, estimand)
        if view.simultaneous:
            critical = simultaneous_critical_values(distribution, estimand, test, view.alpha)
        band = pd.DataFrame({"time": times, "smooth": smooth} | test.columns(view.alpha, critical))
        if distribution.population and not view.is_contrast:
            typical = self._estimand(grid, cells, times, is_typical=True).value
            if np.abs(typical - test.estimate).max() > VISIBLE * np.ptp(test.estimate):
                band["typical"] = typical
        return band


class _AlongCovariate(_OverTime):
    """Bands over the range of a number, at one time. ``covariates`` may give it another range.

    Where a band leaves out zero is the Johnson–Neyman region. A simultaneous band is Scheffé's,
    which holds at every value of the number, and gives Potthoff's (1964) region.
    """

    def __init__(self, fit: Fit, view: View) -> None:
        super().__init__(fit, view)
        design, coding = fit.design, require_formula(fit.design, "along=")
        self._name = (column := find_number(coding, view.along, "along")).name
        if match_levels([self._name], [view.of, *listed(view.by)])[0] >= 0:
            raise ModelError(f"{show(self._name)} cannot be in along= and in of= or by= as well.")
        self.covariates, ends = dict(view.covariates or {}), as_array(coding.graph.own[column])
        if (position := match_levels([self._name], list(self.covariates))[0]) >= 0:
            given = listed(self.covariates.pop(list(self.covariates)[position]))
            if not all(map(is_real, given)) or len(set(given)) < 2:
                raise ModelError(
                    f"With along={show(self._name)}, covariates= may give it only the ends of the "
                    f"axis, as in [0, 10], and not {show(given)}."
                )
            ends = np.array(given, float)
        self._values = np.linspace(ends.min(), ends.max(), CURVE_POINTS)
        self._times = read_at(design, "mean", view.at)
        if view.at is not None and len(self._times) == 1:
            self.fixed[design.panel.names.time] = design.panel.label_time(float(self._times[0]))
            groups = np.arange(len(design.groups))
            warn_of_extrapolation(design, self._times.repeat(len(groups)), groups)

    def grid(self, covariates: Any, value: float | None = None) -> ReferenceGrid:
        value = self._values[CURVE_POINTS // 2] if value is None else value
        return super().grid({**covariates, self._name: value})

    def _at(self, covariates: Any, cells: list[int], value: float) -> Estimand:
        """The answer, which must be the same at all of the times."""
        grid = self.grid(covariates, value)
        if self._view.what == "slope" and not grid.nudge:
            refuse_without_time(ReferenceGrid(grid.design))
        estimand = self._estimand(grid, cells, self._times)
        if (np.ptp(estimand.gradient, axis=0) > 1e-6 * np.abs(estimand.gradient).max()).any():
            raise ModelError(
                f"This {self._view.what} changes with time, so a plot along {show(self._name)} "
                "needs one time.",
                f"Give it as in at={self._times[-1]:g}.",
            )
        return estimand[np.zeros(1, int)]

    def band(self, covariates: Any, grid: ReferenceGrid, cells: list[int]) -> pd.DataFrame:
        from scipy.optimize import brentq

        view, distribution = self._view, self._fit.distribution
        at = cache(partial(self._at, covariates, cells))
        gradients = np.nan_to_num([at(value).gradient[0] for value in self._values])
        gradients *= np.abs(gradients) > 1e-7 * np.abs(gradients).max(axis=0) + 1e-12
        rank = max(len(independent_rows(gradients, 1e-5)), 1) if view.simultaneous else 1

        def columns(values: Array) -> dict[str, Array]:
            test = delta_method(distribution, Estimand.joined(list(map(at, values))))
            scheffe = np.sqrt(rank * special.fdtri(rank, test.df.clip(max=1e9), 1 - view.alpha))
            return test.columns(
                view.alpha, scheffe if rank > 1 else t_quantile(test.df, view.alpha)
            )

        def end(name: str, value: float) -> float:
            return float(columns(np.array([value]))[name][0])

        ends, rough = [], columns(self._values)
        for name in ("lower", "upper") if view.is_contrast or view.what == "slope" else ():
            for i in np.flatnonzero(rough[name][:-1] * rough[name][1:] < 0):
                low, high = self._values[i : i + 2]
                ends.append(brentq(partial(end, name), low, high, xtol=1e-8 * (high - low)))
        values = np.union1d(self._values, ends)
        marks = {"time": values, "smooth": True, "is_end": np.isin(values, ends)}
        return pd.DataFrame(marks | columns(values))
