"""Plots of the response against time: subjects, curves, and differences between curves."""

import textwrap
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from agcm.errors import AGCMError, ModelError
from agcm.fitting.fit import Fit
from agcm.report import frames, style
from agcm.report.frames import Titles
from agcm.report.style import mark_response, mark_visits
from agcm.support.linalg import Array
from agcm.support.wording import text_of

MOST_PANELS = 36
# More bands than this, one over another, blend into grey.
MOST_OVERLAPPING = 4


def paths(subjects: pd.DataFrame, means: pd.DataFrame, titles: Titles, ax: Axes | None) -> Figure:
    figure, ax = style.one_panel(ax)
    shown, total = subjects["subject"].nunique(), means.groupby("group")["subjects"].first().sum()
    opacity = float(np.clip(2.2 / np.sqrt(shown), 0.06, 0.5))
    by_subject = subjects.groupby("subject")
    lines = np.split(subjects[["time", "y"]].to_numpy(), by_subject.size().cumsum().to_numpy()[:-1])
    colours = [style.colour(g, titles) for g in by_subject["group"].first()]
    order = np.random.default_rng(0).permutation(shown)  # so that no group lies on top
    lines, colours = [lines[i] for i in order], [colours[i] for i in order]
    ax.add_collection(LineCollection(lines, colors=colours, alpha=opacity, linewidths=0.8))
    for g, seen_once in subjects[by_subject["y"].transform("size") == 1].groupby("group"):
        ax.plot(
            seen_once["time"], seen_once["y"], ".", color=style.colour(g, titles), alpha=opacity
        )
    _draw_means(ax, means, titles, joined=True)
    ax.autoscale_view()
    who = f"{shown:,} subjects" if shown == total else f"{shown:,} of {total:,} subjects"
    mark_visits(ax, titles)
    style.label(
        ax,
        titles.time,
        mark_response(ax, titles),
        f"{who}, and the observed means{_size_note(means)}",
    )
    style.group_legend(ax, range(len(titles.groups)), titles)
    return figure


def curves(
    bands: pd.DataFrame, means: pd.DataFrame, titles: Titles, alpha: float, ax: Axes | None
) -> Figure:
    title = (
        f"Fitted curves with {100 * (1 - alpha):g}% bands, and observed means{_size_note(means)}"
    )
    if titles.held:
        held = ", ".join(titles.held if len(titles.held) <= 4 else [*titles.held[:4], "..."])
        title += "\n" + textwrap.fill(f"both adjusted to average covariates: {held}", 70)
    if ax is None and _needs_panels(bands, 2):
        figure, axes = _by_group(bands, titles, title)
        for g, panel in enumerate(axes):
            _draw_means(panel, means[means["group"] == g], titles, largest=means["n"].max())
        style.label_all(figure, titles.time, mark_response(axes[0], titles))
        return figure
    figure, ax = style.one_panel(ax)
    _draw_bands(ax, bands, titles)
    _draw_means(ax, means, titles)
    mark_visits(ax, titles)
    style.label(ax, titles.time, mark_response(ax, titles), title)
    style.group_legend(ax, range(len(titles.groups)), titles)
    return figure


def velocities(bands: pd.DataFrame, titles: Titles, alpha: float, ax: Axes | None) -> Figure:
    title = f"Rates of growth, with {100 * (1 - alpha):g}% bands"
    null = 0 if bands["lower"].min() < 0 < bands["upper"].max() else None
    name = f"{titles.response} per unit of {titles.time}"
    return _bands_alone(bands, titles, name, title, null, "", ax)


def _bands_alone(
    bands: pd.DataFrame,
    titles: Titles,
    name: str,
    title: str,
    null: int | None,
    suffix: str,
    ax: Axes | None,
) -> Figure:
    """Bands without observed means, and a line at ``null``. ``suffix`` follows a group's name."""
    if ax is None and _needs_panels(bands, MOST_OVERLAPPING):
        figure, axes = _by_group(bands, titles, title)
        style.label_all(figure, titles.time, name)
    else:
        figure, ax = style.one_panel(ax)
        axes = [ax]
        _draw_bands(ax, bands, titles)
        mark_visits(ax, titles)
        style.label(ax, titles.time, name, title)
        style.group_legend(ax, bands["group"].unique(), titles, suffix, marker="")
    for panel in axes if null is not None else []:
        panel.axhline(null, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
    return figure


def _needs_panels(bands: pd.DataFrame, most: int) -> bool:
    """Whether more than ``most`` bands overlap for over a quarter of the time."""
    if not most < bands["group"].nunique() <= MOST_PANELS:
        return False
    times = np.linspace(bands["time"].min(), bands["time"].max(), 40)
    by_group = [band for _, band in bands.groupby("group")]
    lower, upper = (
        np.array([np.interp(times, band["time"], band[end], np.nan, np.nan) for band in by_group])
        for end in ("lower", "upper")
    )
    depth = ((lower <= lower[:, None]) & (lower[:, None] <= upper)).sum(axis=1).max(axis=0)
    return bool(np.mean(depth > most) > 0.25)


def _by_group(bands: pd.DataFrame, titles: Titles, title: str) -> tuple[Figure, list[Axes]]:
    """A panel for each group, over the others' curves in grey."""
    groups = bands["group"].unique()
    figure, axes = style.small_multiples(len(groups), sharex=True, sharey=True)
    for g, ax in zip(groups, axes, strict=True):
        _draw_bands(ax, bands[bands["group"] == g], titles)
        for _, other in bands[bands["group"] != g].groupby("group"):
            ax.plot(other["time"], other["estimate"], color="0.8", linewidth=0.8, zorder=0)
        mark_visits(ax, titles)
        style.label(ax, "", "", f"{titles.group} = {titles.groups[g]}")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure, axes


def differences(
    bands: pd.DataFrame,
    titles: Titles,
    what: str,
    reference: int,
    ratios: bool,
    level: str,
    ax: Axes | None,
) -> Figure:
    base = titles.groups[reference]
    quantity = titles.response if what == "mean" else f"slope of {titles.response}"
    kind, name, sign = "Differences from", f"difference in {quantity}", "−"
    if ratios:
        if what == "slope":
            quantity = f"growth factor of {titles.response}"
        kind, name, sign = "Ratios to", f"ratio of {quantity}", "/"
    title = f"{kind} {titles.group} = {base}, with {level} bands"
    return _bands_alone(bands, titles, name, title, int(ratios), f" {sign} {base}", ax)


def _draw_bands(ax: Axes, bands: pd.DataFrame, titles: Titles) -> None:
    """A curve that exists only at the visits is dashed between them."""
    opacity = 0.2 if bands["group"].nunique() <= MOST_OVERLAPPING else 0.1
    for g, band in bands.groupby("group"):
        time, colour = band["time"].to_numpy(), style.colour(g, titles)
        lower, upper = band["lower"].to_numpy(), band["upper"].to_numpy()
        dashes = "-" if band["smooth"].all() else "--"
        ax.plot(time, band["estimate"].to_numpy(), dashes, color=colour, label=titles.groups[g])
        ax.fill_between(time, lower, upper, color=colour, alpha=opacity, linewidth=0)
        if len(time) == 1:
            ax.vlines(time, lower, upper, color=colour)


def _draw_means(
    ax: Axes, means: pd.DataFrame, titles: Titles, joined: bool = False, largest: int = 0
) -> None:
    """A marker's area is proportional to its number of subjects, but never too small to see."""
    area = (60 if means.groupby("group").size().max() <= 20 else 22) / (largest or means["n"].max())
    for g, of_group in means.groupby("group"):
        time, y, colour = (
            of_group["time"].to_numpy(),
            of_group["y"].to_numpy(),
            style.colour(g, titles),
        )
        if joined:
            ax.plot(time, y, color=colour, linewidth=2.2, zorder=3)
        ax.scatter(
            time, y, np.maximum(area * of_group["n"], 4), color=colour, marker=style.marker(g),
            edgecolors="white", linewidths=0.4, zorder=4,
        )  # fmt: skip


def _size_note(means: pd.DataFrame) -> str:
    least, most = means["n"].min(), means["n"].max()
    return f" (sized by n, {least:,} to {most:,})" if least < most else ""


def tipping(
    bands: pd.DataFrame,
    points: Array,
    reference: int,
    when: str,
    titles: Titles,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    figure, ax = style.one_panel(ax)
    _draw_bands(ax, bands, titles)
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
    groups = bands["group"].unique()
    for g, point in zip(groups, points, strict=True):
        if np.isfinite(point):
            ax.axvline(point, color=style.colour(g, titles), linestyle=":")
    tips = ", ".join(f"{point:.3g}" if np.isfinite(point) else "none" for point in points)
    level = f"{100 * (1 - alpha):g}%"
    found = f"tips at {tips}" if np.isfinite(points).any() else "no tipping point"
    title = f"At {titles.time} = {text_of(when)}, with {level} intervals; {found}"
    style.label(
        ax, "delta added to the group's imputed values", f"difference in {titles.response}", title
    )
    style.group_legend(ax, groups, titles, f" − {titles.groups[reference]}", marker="")
    return figure


def outcome_panels(names: list[Hashable], fit_of: Callable[[Hashable], Fit | AGCMError]) -> Figure:
    if not 0 < len(names) <= MOST_PANELS:
        raise ModelError(f"plot draws 1 to {MOST_PANELS} outcomes, not {len(names):,}.")
    fits = list(map(fit_of, names))
    figure, axes = style.small_multiples(len(names))
    titles = None
    for ax, name, fit in zip(axes, names, fits, strict=True):
        style.label(ax, "", "", text_of(name))
        if isinstance(fit, AGCMError):
            reason = textwrap.fill(f"No fit. {fit.cause}", 32, max_lines=10, placeholder=" ...")
            ax.text(0, 0.95, reason, va="top", fontsize="small", parse_math=False, in_layout=False)
            ax.set_axis_off()
            continue
        titles = frames.titles(fit.design)
        _draw_bands(ax, frames.curves(fit, 0.05), titles)
        _draw_means(ax, frames.adjusted_means(fit), titles)
        mark_visits(ax, titles)
        response = mark_response(ax, titles)
    if titles:
        style.label_all(figure, titles.time, response)
        style.group_legend(figure, range(len(titles.groups)), titles)
    return figure
