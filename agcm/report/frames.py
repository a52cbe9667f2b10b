"""A fit's numbers as plain labelled frames, for the user and for the plots.

In the frames for plots, ``group`` is a position in ``Titles.groups``.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agcm.data.groups import Groups
from agcm.design.formula.transforms import Transform
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate, upper_limit
from agcm.fitting.checks.diagnostics import (
    average_covariance,
    empirical_covariance,
    subject_distances,
)
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import effects_of
from agcm.questions.estimands.curves import trajectory
from agcm.questions.inference.alternatives import read_scale
from agcm.report.r_formula import response_title
from agcm.support import limits
from agcm.support.arguments import check_alpha
from agcm.support.linalg import Array
from agcm.support.wording import text_of

MOST_PATHS = 1_000
MOST_TICKS = 12
# On its transformed scale, a standard error outside these belongs to a parameter on a boundary.
LEAST_ERROR, MOST_ERROR = 1e-6, 100


@dataclass(frozen=True)
class Titles:
    """The names that a plot shows.

    ``held`` names the covariates that are held at their averages. ``visits`` labels the times that
    get ticks, if there are few. ``transform`` leads from the original response to what is drawn.
    """

    response: str
    time: str
    group: str
    groups: list[str]
    held: list[str]
    visits: dict[float, str]
    transform: Transform | None


@dataclass(frozen=True, eq=False)
class Covariances:
    """Fitted and empirical values for one stratum, which may be a ``group``."""

    group: int | None
    label: str
    variances: pd.DataFrame
    fitted: pd.DataFrame
    empirical: pd.DataFrame


def titles(design: Design) -> Titles:
    panel, groups = design.panel, design.groups
    in_days = panel.scale.unit.startswith("days")
    time = f"{panel.names.time} ({panel.scale.unit})" if in_days else str(panel.names.time)
    keys = [text_of(key) for key in groups.keys]
    schedule, held = panel.schedule, ReferenceGrid(design).held()
    has_ticks = schedule.shares_at_most(limits.VISITS if panel.scale.names else MOST_TICKS)
    shown = schedule.times[:: 1 + (panel.n_visits - 1) // MOST_TICKS].tolist() if has_ticks else []
    crowded = len(shown) > 2 and np.diff(shown).min() < np.ptp(shown) / 25
    visits = {t: text_of(panel.label_time(t)) for t in shown if panel.scale.names or not crowded}
    transform = design.transform
    response, group = text_of(response_title(design)), text_of(groups.label)
    return Titles(response, text_of(time), group, keys, list(map(text_of, held)), visits, transform)


def rescaled(
    design: Design, scale: str, what: str, is_contrast: bool, *tables: pd.DataFrame
) -> tuple[Any, ...]:
    """The tables and the titles of a plot, on the chosen scale."""
    transform, labels = read_scale(design, scale, what, is_contrast), titles(design)
    if transform is None:
        return (*tables, labels)
    columns = ["y", "estimate", "lower", "upper", "typical"]
    back_transformed = (
        t.assign(**{c: transform.inverse(t[c]) for c in columns if c in t}) for t in tables
    )
    return (*back_transformed, replace(labels, response=text_of(transform.of), transform=None))


def theta(fit: Fit) -> pd.DataFrame:
    design = fit.design
    terms = pd.Index([term for profile in design.profiles for term in profile.labels])
    position, labels = terms.factorize()
    values = np.full((len(design.columns), len(labels)), np.nan)
    values[design.column_of, position] = fit.coefficients.estimate
    return pd.DataFrame(values, [column.name for column in design.columns], labels)


def by_visit(fit: Fit, matrices: Array) -> pd.DataFrame:
    panel, structure = fit.design.panel, fit.covariance.structure
    visits = pd.Index(panel.schedule.labels.tolist(), name=panel.visit_name)
    table, held = stacked(matrices, visits, structure.strata), held_in_covariance(fit)
    return table.rename_axis(columns=f"{panel.visit_name}, {held}") if held else table


def held_in_covariance(fit: Fit) -> str:
    """Says at which covariates and weight Σ is shown, if it depends on them."""
    covariates = ", ".join(fit.covariance.structure.covariates)
    held = [f"average {covariates}"] if covariates else []
    if fit.design.root_weights is not None:
        held.append("weight 1")
    return f"at {' and '.join(held)}" if held else ""


def stacked(matrices: Array, labels: pd.Index, strata: Groups | None) -> pd.DataFrame:
    """A matrix for each stratum of the covariance."""
    index = labels
    if strata is not None:
        levels = [strata.index(), labels]
        codes = np.divmod(np.arange(len(matrices) * len(labels)), len(labels))
        index = pd.MultiIndex(levels, codes, names=[level.name for level in levels])
    return pd.DataFrame(matrices.reshape(len(index), -1), index, labels, copy=True)


def paths(design: Design, y: Array) -> pd.DataFrame:
    """The observations of all subjects, or of MOST_PATHS spread evenly over each group."""
    panel, groups = design.panel, design.groups
    shown, share = np.zeros(panel.n_subjects, bool), MOST_PATHS / panel.n_subjects
    for g, size in enumerate(groups.sizes):
        picks = np.linspace(0, size - 1, min(size, max(10, round(size * share)))).round()
        shown[np.flatnonzero(groups.codes == g)[picks.astype(int)]] = True
    values = _by_subject_and_visit(design, y)
    return values[shown[values["subject"]]].reset_index(drop=True)


def _by_subject_and_visit(design: Design, y: Array) -> pd.DataFrame:
    """The observations, with a subject's replicates at a visit averaged."""
    panel = design.panel
    columns = {
        "subject": panel.subject,
        "group": design.group_of_rows,
        "row": np.arange(panel.nobs),
    }
    table = pd.DataFrame(columns | {"occasion": panel.pooled_visit, "time": panel.time, "y": y})
    if not panel.schedule.replicates:
        return table
    kept = dict.fromkeys(table, "first") | {"time": "mean", "y": "mean"}
    return table.groupby([panel.subject, panel.visit]).agg(kept).reset_index(drop=True)


def means(design: Design, y: Array) -> pd.DataFrame:
    """Each group's mean response, mean time and size at each visit that it attended."""
    by_cell = _by_subject_and_visit(design, y).groupby(["group", "occasion"], as_index=False)
    table = by_cell.agg(time=("time", "mean"), y=("y", "mean"), n=("subject", "nunique"))
    return table.assign(subjects=design.groups.sizes[table["group"]])


def adjusted_means(fit: Fit, grid: ReferenceGrid) -> pd.DataFrame:
    """``means`` for the cells of a grid, moved to the covariates of their curves."""
    design, panel = fit.design, fit.design.panel
    if grid.of.label == design.groups.label and not (grid.by or grid.held()):
        return means(design, fit.y).assign(panel=0)
    values, tables = _by_subject_and_visit(design, fit.y - fit.average_fitted), []
    for position, cells in enumerate(grid.compared):
        for cell in cells:
            own = values[grid.members(cell)[values["row"]]].groupby("occasion", as_index=False)
            table = own.agg(time=("time", "mean"), y=("y", "mean"), n=("subject", "nunique"))
            if not grid.continuous_cells[cell]:
                table["time"] = panel.schedule.times[table["occasion"]]
            if len(table):
                curve = trajectory(grid, cell, fit.coef, fit.distribution.population)
                table["y"] += curve.means(table["time"].to_numpy())[:, 0]
                tables.append(table.assign(group=grid.cells[cell, -1], panel=position))
    return pd.concat(tables, ignore_index=True)


def residuals(fit: Fit) -> pd.DataFrame:
    """Each observation's raw and normalized residuals."""
    design, panel = fit.design, fit.design.panel
    columns = {
        "group": design.group_of_rows,
        "time": panel.time,
        "visit": panel.pooled_visit,
        "fitted": fit.fitted,
        "residual": fit.residuals,
        "normalized": fit.normalized_residuals,
    }
    return pd.DataFrame(columns)


def distances(fit: Fit) -> pd.DataFrame:
    return subject_distances(fit, fit.normalized_residuals).assign(group=fit.design.groups.codes)


def covariances(fit: Fit) -> list[Covariances]:
    shown, slot = np.unique(fit.design.panel.pooled_visit, return_inverse=True)
    covariance, times = fit.covariance, fit.design.panel.schedule.times[shown]
    fitted, held = covariance.by_visit()[:, shown[:, None], shown], ""
    if held_in_covariance(fit):  # average it over subjects, as the empirical values are
        fitted, held = average_covariance(fit, slot), "over all subjects"
    strata = covariance.structure.strata
    by_stratum = zip(fitted, *empirical_covariance(fit, slot), strict=True)
    return [
        Covariances(
            g if strata is fit.design.groups else None,
            ", ".join(filter(None, [text_of(strata.keys[g]) if strata else "", held])),
            pd.DataFrame({"fitted": sigma.diagonal(), "empirical": variances}, times),
            pd.DataFrame(_correlations(sigma), times, times),
            pd.DataFrame(correlations, times, times),
        )
        for g, (sigma, variances, correlations) in enumerate(by_stratum)
    ]


def _correlations(sigma: Array) -> Array:
    sd = np.sqrt(sigma.diagonal())
    return sigma / np.outer(sd, sd)


def variance_components(fit: Fit, alpha: float) -> pd.DataFrame:
    """Wald intervals, on the scale of logarithms or of Fisher's z.

    A standard deviation of zero has no Wald interval, and gets a profile likelihood interval.
    """
    quantities = fit.covariance.with_exact_zeros().quantities()
    table = pd.DataFrame(quantities).rename(columns={"value": "estimate"})
    kind, value, se = table.pop("kind"), table["estimate"].to_numpy(), fit.estimate.quantities_bse()
    is_correlation, is_free = (kind == "correlation").to_numpy(), (kind == "free").to_numpy()
    z = special.ndtri(check_alpha(alpha) / 2) * np.array([[1], [-1]])
    with np.errstate(all="ignore"):
        spread = se / np.where(is_correlation, 1 - value**2, value)
        on_edge = is_correlation & (np.abs(value) > 1 - 1e-7)
        has_interval = (spread > LEAST_ERROR) & (spread < MOST_ERROR) & ~on_edge
        se, spread = np.where(is_free | has_interval, [se, spread], np.nan)
        ends = np.where(
            is_correlation, np.tanh(np.arctanh(value) + z * spread), value * np.exp(z * spread)
        )
    lower, upper = np.where(is_free, value + z * se, ends)
    for position in np.flatnonzero((kind == "sd") & (value == 0)):
        if isinstance(fit.estimate, LikelihoodEstimate):  # latent classes have no profile
            lower[position], upper[position] = 0, upper_limit(fit.estimate, int(position), alpha)
    return table.assign(se=se, lower=lower, upper=upper)


def effects_covariance(fit: Fit) -> pd.DataFrame:
    component, structure = effects_of(fit, "subject"), fit.covariance.structure
    covariance = fit.covariance.with_exact_zeros()
    roots = [component.to_raw @ covariance.subject_root(s) for s in range(structure.n_strata)]
    return stacked(np.array([L @ L.T for L in roots]), pd.Index(component.terms), structure.strata)
