"""Plots of the response against time: subjects, curves, and differences between curves."""

import textwrap
from collections.abc import Callable, Hashable
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from agcm.errors import AGCMError, ModelError
from agcm.fitting.fit import Fit
from agcm.report import style
from agcm.report.bands import MOST_PANELS, Picture, View, picture
from agcm.report.frames import Titles
from agcm.report.style import mark_response, mark_visits
from agcm.support.linalg import Array
from agcm.support.wording import text_of

# More bands than this, one over another, blend into grey.
MOST_OVERLAPPING = 4
# Above the observed means, in multiples of their range.
MOST_ROOM = 3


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


def curves(picture: Picture, view: View, ax: Axes | None) -> Figure:
    titles, means, level = picture.titles, picture.means, _level(view)
    if view.what == "slope":
        lower, upper = picture.bands["lower"].min(), picture.bands["upper"].max()
        variable = text_of(view.wrt) if view.wrt is not None else picture.time
        title = "Rates of growth" if view.wrt is None else f"Slopes in {variable}"
        name = f"{titles.response} per unit of {variable}"
        return _draw(
            picture, name, f"{title}, with {level} bands", 0 if lower < 0 < upper else None, ax
        )
    title = f"Fitted curves with {level} bands"
    if means is not None:
        title += f", and observed means{_size_note(means)}"
    if titles.held:
        held = ", ".join(titles.held if len(titles.held) <= 4 else [*titles.held[:4], "..."])
        both = "" if means is None else "both "
        title += "\n" + textwrap.fill(f"{both}adjusted to average covariates: {held}", 70)
    return _draw(picture, None, title, None, ax)


def differences(picture: Picture, view: View, ax: Axes | None) -> Figure:
    titles, ratios = picture.titles, view.scale == "response"
    quantity = titles.response
    if view.what == "slope":
        quantity = f"{'growth factor' if ratios else 'slope'} of {quantity}"
        quantity += "" if view.wrt is None else f" in {text_of(view.wrt)}"
    kind, name = ("Ratios to", "ratio of") if ratios else ("Differences from", "difference in")
    level = _level(view) + ("" if view.simultaneous else " pointwise")
    title = f"{kind} {titles.group} = {picture.base}, with {level} bands"
    suffix = "" if picture.is_moderated else f" {'/' if ratios else '−'} {picture.base}"
    return _draw(picture, f"{name} {quantity}", title, int(ratios), ax, suffix)


def _level(view: View) -> str:
    return f"{100 * (1 - view.alpha):g}%{' simultaneous' if view.simultaneous else ''}"


def _draw(
    picture: Picture,
    name: str | None,
    title: str,
    null: int | None,
    ax: Axes | None,
    suffix: str = "",
) -> Figure:
    """With a line at ``null``. Without a ``name``, the vertical axis is the response's own.

    ``suffix`` follows each series' name in the legend.
    """
    bands, means, titles, headings = picture[:4]
    title += f"\nat {picture.where}" * bool(picture.where)
    if "typical" in bands:
        title += "\nsolid: the mean of the subjects' curves; dashed: the typical subject's"
    if "is_end" in bands and bands["is_end"].any():
        ends = ", ".join(f"{x:.4g}" for x in bands.loc[bands["is_end"], "time"])
        title += "\n" + textwrap.fill(
            f"dotted: where a band meets {null}, at {titles.time} = {ends}", 70
        )
    key, most = "panel", MOST_OVERLAPPING if means is None else 2
    if len(headings) > 1 and ax is not None:
        raise ModelError(
            "by= draws a panel for each level, and ax= is one panel.", "Leave out ax=."
        )
    if (
        len(headings) == 1
        and ax is None
        and not picture.is_moderated
        and _needs_panels(bands, most)
    ):
        key, headings = "group", [f"{titles.group} = {group}" for group in titles.groups]
    if (n := bands[key].nunique()) > 1:
        figure, axes = style.small_multiples(n, sharex=True, sharey=True)
    else:
        figure, ax = style.one_panel(ax)
        axes = [ax]
    for (position, own), panel in zip(bands.groupby(key), axes, strict=False):
        _draw_bands(panel, own, titles)
        for _, other in bands[bands[key] != position].groupby("group") if key == "group" else ():
            panel.plot(other["time"], other["estimate"], color="0.8", linewidth=0.8, zorder=0)
        if means is not None and (means[key] == position).any():
            _draw_means(panel, means[means[key] == position], titles, largest=means["n"].max())
        if null is not None:
            panel.axhline(null, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
        mark_visits(panel, titles)
        style.label(panel, "", "", headings[position])
    if means is not None:
        _keep_data_in_view(axes[0], means["y"])
    name = name or mark_response(axes[0], titles)
    if n > 1:
        style.label_all(figure, titles.time, name)
        figure.suptitle(title, fontsize="medium", parse_math=False)
    else:
        style.label(axes[0], titles.time, name, title)
    if key == "panel":
        line = {"marker": ""} if means is None else {}
        owner = max(axes, key=lambda each: each.get_position().xmax)
        style.group_legend(owner, np.unique(bands["group"]), titles, suffix, **line)
    return figure


def _keep_data_in_view(ax: Axes, means: pd.Series) -> None:
    """A tumour's curve can run to many times any size that was seen, and flatten all the rest."""
    (bottom, top), room = ax.get_ylim(), MOST_ROOM * (means.max() - means.min())
    if 0 < room < (top - bottom) / 2 and means.abs().max() < room:
        ax.set_ylim(max(bottom, means.min() - room / 4), min(top, means.max() + room))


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


def _draw_bands(ax: Axes, bands: pd.DataFrame, titles: Titles) -> None:
    """A curve that exists only at the visits is dashed between them."""
    opacity = 0.2 if bands["group"].nunique() <= MOST_OVERLAPPING else 0.1
    for g, band in bands.groupby("group"):
        time, colour = band["time"].to_numpy(), style.colour(g, titles)
        lower, upper = band["lower"].to_numpy(), band["upper"].to_numpy()
        dashes = "-" if band["smooth"].all() else "--"
        ax.plot(time, band["estimate"].to_numpy(), dashes, color=colour, label=titles.groups[g])
        ax.fill_between(time, lower, upper, color=colour, alpha=opacity, linewidth=0)
        if "typical" in band:
            ax.plot(time, band["typical"].to_numpy(), "--", color=colour, linewidth=1)
        for end in time[band["is_end"]] if "is_end" in band else ():
            ax.axvline(end, color=colour, linestyle=":")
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
        bands, means, titles, *_ = picture(fit, View())
        _draw_bands(ax, bands, titles)
        _draw_means(ax, cast(pd.DataFrame, means), titles)
        mark_visits(ax, titles)
        response = mark_response(ax, titles)
    if titles:
        style.label_all(figure, titles.time, response)
        style.group_legend(figure, range(len(titles.groups)), titles)
    return figure
