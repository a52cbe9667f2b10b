"""Plots of the response against time: subjects, curves, and differences between curves."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from agcm.report import style
from agcm.report.frames import Titles


def paths(subjects: pd.DataFrame, means: pd.DataFrame, titles: Titles, ax: Any) -> Figure:
    figure, ax = style.one_panel(ax)
    shown, total = subjects["subject"].nunique(), means.groupby("group")["subjects"].first().sum()
    opacity = float(np.clip(2.2 / np.sqrt(shown), 0.06, 0.5))
    by_subject = subjects.groupby("subject")
    lines = np.split(subjects[["time", "y"]].to_numpy(), by_subject.size().cumsum().to_numpy()[:-1])
    colours = [style.colour(g, titles) for g in by_subject["group"].first()]
    order = np.random.default_rng(0).permutation(shown)  # so that no group lies on top
    lines, colours = [lines[i] for i in order], [colours[i] for i in order]
    ax.add_collection(LineCollection(lines, colors=colours, alpha=opacity, linewidths=0.8))
    for g, own in subjects[by_subject["y"].transform("size") == 1].groupby("group"):
        ax.plot(own["time"], own["y"], ".", color=style.colour(g, titles), alpha=opacity)
    _draw_means(ax, means, titles, linewidth=2.2)
    ax.autoscale_view()
    who = f"{shown:,} subjects" if shown == total else f"{shown:,} of {total:,} subjects"
    style.label(ax, titles.time, titles.response, f"{who}, and the observed means")
    style.group_legend(ax, range(len(titles.groups)), titles)
    return figure


def curves(
    bands: pd.DataFrame, means: pd.DataFrame, titles: Titles, alpha: float, ax: Any
) -> Figure:
    figure, ax = style.one_panel(ax)
    _draw_bands(ax, bands, titles)
    _draw_means(ax, means, titles, linestyle="none")
    title = f"Fitted curves with {100 * (1 - alpha):g}% bands, and observed means"
    if titles.held:
        held = ", ".join(titles.held[:4]) + ", ..." * (len(titles.held) > 4)
        title += "\n" + textwrap.fill(f"both adjusted to average covariates: {held}", 70)
    style.label(ax, titles.time, titles.response, title)
    style.group_legend(ax, range(len(titles.groups)), titles)
    return figure


def differences(
    bands: pd.DataFrame, what: str, reference: int, titles: Titles, alpha: float, ax: Any
) -> Figure:
    figure, ax = style.one_panel(ax)
    _draw_bands(ax, bands, titles)
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
    base = titles.groups[reference]
    quantity = titles.response if what == "mean" else f"slope of {titles.response}"
    title = f"Differences from {titles.group} = {base}, with {100 * (1 - alpha):g}% pointwise bands"
    style.label(ax, titles.time, f"difference in {quantity}", title)
    style.group_legend(ax, bands["group"].unique(), titles, f" − {base}", marker="")
    return figure


def _draw_bands(ax: Axes, bands: pd.DataFrame, titles: Titles) -> None:
    """A curve that exists only at the visits is dashed between them."""
    opacity = 0.2 if len(titles.groups) <= 4 else 0.1
    for g, own in bands.groupby("group"):
        time, colour = own["time"].to_numpy(), style.colour(g, titles)
        lower, upper = own["lower"].to_numpy(), own["upper"].to_numpy()
        dashes = "-" if own["smooth"].all() else "--"
        ax.plot(time, own["estimate"].to_numpy(), dashes, color=colour, label=titles.groups[g])
        ax.fill_between(time, lower, upper, color=colour, alpha=opacity, linewidth=0)
        if len(time) == 1:
            ax.vlines(time, lower, upper, color=colour)


def _draw_means(ax: Axes, means: pd.DataFrame, titles: Titles, **line: Any) -> None:
    size = 6.5 if means.groupby("group").size().max() <= 20 else 4
    for g, own in means.groupby("group"):
        ax.plot(
            own["time"].to_numpy(), own["y"].to_numpy(), color=style.colour(g, titles),
            marker=style.marker(g), markersize=size, markeredgecolor="white", markeredgewidth=0.5,
            zorder=3, **line,
        )  # fmt: skip
