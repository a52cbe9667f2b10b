"""Plots that check a fit's assumptions: residuals, outlying subjects, and the covariance."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from scipy import special
from statsmodels.graphics.gofplots import ProbPlot

from agcm.report import style
from agcm.report.frames import Covariances, Titles
from agcm.report.style import mark_visits
from agcm.support.linalg import Array
from agcm.support.wording import text_of

MOST_POINTS = 5_000
MOST_NAMED = 5
OUTLIER_PVALUE = 0.05


def diagnostics(residuals: pd.DataFrame, distances: pd.DataFrame, titles: Titles) -> Figure:
    figure, axes = style.panels(2, 2, (9.5, 7))
    (by_time, by_fitted), (normal, subjects) = axes
    shown = _thinned(residuals)
    sample = "" if len(shown) == len(residuals) else f" ({len(shown):,} shown)"
    _scatter(by_time, shown["time"], shown["residual"], shown["group"], titles)
    for g, of_group in residuals.groupby("group"):
        means = of_group.groupby("visit")[["time", "residual"]].mean().to_numpy()
        by_time.plot(*means.T, color=style.colour(g, titles))
    style.label(by_time, titles.time, "residual", f"Residuals and their means by time{sample}")
    mark_visits(by_time, titles)
    _scatter(by_fitted, shown["fitted"], shown["normalized"], shown["group"], titles)
    style.label(by_fitted, f"fitted {titles.response}", "normalized residual", "By fitted value")
    for ax in (by_time, by_fitted):
        ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--")
    _quantiles(normal, residuals["normalized"].to_numpy())
    _distances(subjects, distances, titles)
    style.group_legend(figure, range(len(titles.groups)), titles, marker="o", linestyle="none")
    return figure


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if len(frame) <= MOST_POINTS else frame.sample(MOST_POINTS, random_state=0)


def _scatter(ax: Axes, x: pd.Series, y: pd.Series, group: pd.Series, titles: Titles) -> None:
    few = len(x) < 1000
    colours = [style.colour(g, titles) for g in group]
    ax.scatter(x, y, s=16 if few else 5, c=colours, alpha=0.65 if few else 0.35, linewidths=0)


def _quantiles(ax: Axes, z: Array) -> None:
    n = len(z)
    ranks = np.arange(n)
    if n > MOST_POINTS:  # evenly along the axis, which keeps every point in the tails
        shares = special.ndtr(np.linspace(-6, 6, MOST_POINTS))
        ranks = np.unique((shares * n).astype(int).clip(0, n - 1))
    plot = ProbPlot(z, a=0.5)
    ax.plot(plot.theoretical_quantiles[ranks], plot.sample_quantiles[ranks], ".", color=style.GREY)
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8, linestyle="--")
    style.label(ax, "normal quantile", "normalized residual", "Normal Q-Q plot")


def _distances(ax: Axes, distances: pd.DataFrame, titles: Titles) -> None:
    table = distances.sort_values("group", kind="stable").assign(x=np.arange(len(distances)) + 1)
    outliers = table[table["pvalue"] < OUTLIER_PVALUE].nsmallest(MOST_NAMED, "pvalue")
    for shown in [table] if len(table) <= MOST_POINTS else [_thinned(table), outliers]:
        _scatter(ax, shown["x"], shown["mahalanobis"], shown["group"], titles)
    for name, x, y in zip(outliers.index, outliers["x"], outliers["mahalanobis"], strict=True):
        side = 1 if x < 0.8 * len(table) else -1
        ax.annotate(
            text_of(name), (x, y), (4 * side, 0), textcoords="offset points", fontsize="small",
            ha="left" if side > 0 else "right", va="center", parse_math=False,
        )  # fmt: skip
    ax.set_ylim(bottom=0)
    named = f"up to {MOST_NAMED} with p < {OUTLIER_PVALUE:g} named"
    style.label(
        ax, "subject, in order of group", "squared Mahalanobis distance", f"Subjects ({named})"
    )


def covariance(strata: list[Covariances], titles: Titles) -> Figure:
    figure, axes = style.panels(len(strata), 3, (11, 0.3 + 3.2 * len(strata)))
    for (by_time, fitted, empirical), stratum in zip(axes, strata, strict=True):
        colour = style.GREY if stratum.group is None else style.colour(stratum.group, titles)
        suffix = f": {stratum.label}" if stratum.label else ""
        times, variances = stratum.variances.index.to_numpy(), stratum.variances.to_numpy().T
        by_time.plot(times, variances[0], color=colour, label="fitted")
        by_time.plot(times, variances[1], "o", color=colour, label="empirical")
        by_time.set_ylim(0, 1.1 * np.nanmax(variances))
        mark_visits(by_time, titles)
        by_time.legend(frameon=False)
        style.label(by_time, titles.time, f"variance of {titles.response}", f"Variances{suffix}")
        _heat_map(fitted, stratum.fitted, f"Fitted correlations{suffix}", titles)
        image = _heat_map(empirical, stratum.empirical, f"Empirical correlations{suffix}", titles)
        figure.colorbar(image, ax=empirical, label="correlation", shrink=0.9)
    return figure


def _heat_map(ax: Axes, correlations: pd.DataFrame, title: str, titles: Titles) -> AxesImage:
    values, p = correlations.to_numpy(), len(correlations)
    image = ax.imshow(values, cmap="RdBu", vmin=-1, vmax=1, interpolation="nearest")
    ticks = np.arange(0, p, 1 + (p - 1) // 7)
    span = np.ptp(correlations.index.to_numpy()) or 1.0
    decimals = max(0, 2 - int(np.floor(np.log10(span))))
    names = [
        titles.visits.get(t) or f"{round(t, decimals) + 0.0:.10g}"
        for t in correlations.index[ticks]
    ]
    rotation = 90 if sum(map(len, names)) > 24 else 0
    ax.set_xticks(ticks, names, rotation=rotation, parse_math=False)
    ax.set_yticks(ticks, names, parse_math=False)
    ax.spines[:].set_visible(False)
    for i, j in np.argwhere(np.isfinite(values)) if p <= 9 else []:
        ax.text(
            j, i, f"{values[i, j]:.2f}".replace("0.", ".").replace("1.00", "1"), ha="center",
            va="center", fontsize="small" if p <= 6 else "x-small",
            color="white" if abs(values[i, j]) > 0.6 else "black",
        )  # fmt: skip
    style.label(ax, titles.time, titles.time, title)
    return image
