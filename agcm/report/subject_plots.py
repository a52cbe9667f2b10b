"""A small panel for each subject, with its data, its predicted curve and its group's curve."""

import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agcm.data.labels import match_levels
from agcm.data.text import parse_number
from agcm.design.mean.design import Design
from agcm.errors import AGCMError, ModelError
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import PredictedEffects
from agcm.fitting.prediction.tangents import has_subject_curves, subject_curve
from agcm.questions.inference.alternatives import read_scale
from agcm.report import frames, style
from agcm.report.style import mark_response, mark_visits
from agcm.support.linalg import Array
from agcm.support.wording import listing, text_of

DEFAULT_PANELS, MOST_PANELS, MOST_CELLS = 12, 60, 384


def subject_panels(
    fit: Fit,
    subjects: Hashable | Iterable[Hashable],
    scale: str,
    effects: Callable[[], PredictedEffects],
) -> Figure:
    design, panel = fit.design, fit.design.panel
    (titles,) = frames.rescaled(design, scale, "mean", False)
    transform = read_scale(design, scale, "mean", False)
    undo = transform.inverse if transform else np.asarray
    chosen, structure = _chosen(design, subjects), fit.covariance.structure
    predicted = bool(structure.levels)
    own = effects().engine_effects() if predicted else np.zeros((panel.n_subjects, 0))
    figure, axes = style.small_multiples(len(chosen), sharex=True, sharey=True)
    for ax, i in zip(axes, chosen, strict=True):
        rows, g = np.arange(*panel.starts[i : i + 2]), design.groups.codes[i]
        colour, time, grid = style.colour(g, titles), panel.time[rows], None
        if design.is_smooth and has_subject_curves(fit):
            time = grid = np.linspace(time.min(), time.max(), 50)
        typical, individual = (subject_curve(fit, i, b, grid)[:, 0] for b in (0 * own[i], own[i]))
        ax.plot(time, undo(typical), "--", color=style.GREY, linewidth=1)
        if predicted:
            ax.plot(time, undo(individual), color=colour)
        ax.plot(panel.time[rows], undo(fit.y[rows]), "o", color=colour, markersize=3.5)
        mark_visits(ax, titles)
        group = f" ({_named(titles.group, titles.groups[g])})" if len(titles.groups) > 1 else ""
        style.label(ax, "", "", _named(panel.names.subject[0], panel.subjects[i]) + group)
    style.label_all(figure, titles.time, mark_response(axes[0], titles))
    lines = {"observed": {"marker": "o", "linestyle": "none"}, "group's curve": {"linestyle": "--"}}
    if predicted:
        lines["own curve"] = {}
    handles = [Line2D([], [], color=style.GREY, **line) for line in lines.values()]
    figure.legend(handles, list(lines), loc="outside upper right", ncols=3, frameon=False)
    return figure


def own_fit_panels(
    design: Design, y: Array, curves: Mapping[int, Callable[[Array], Array] | AGCMError]
) -> Figure:
    """For subjects who were fitted alone. A curve gives its values in its first column.

    The panels are cells of one Axes, since hundreds of Axes would take a minute to draw.
    """
    if not 0 < len(curves) <= MOST_CELLS:
        raise ModelError(
            f"plot draws 1 to {MOST_CELLS} subjects, not {len(curves):,}.", "Pass a list of some."
        )
    panel, titles = design.panel, frames.titles(design)
    columns = min(len(curves), 6 if len(curves) <= 36 else 12 if len(curves) <= 96 else 24)
    n_rows, width = -(-len(curves) // columns), 1.6 if columns <= 6 else 1.0
    figure, ax = style.one_panel(None, (1 + width * columns, 1.2 + 0.8 * width * n_rows))
    low, size = np.array([panel.time.min(), y.min()]), np.array([np.ptp(panel.time), np.ptp(y)])
    for position, (i, curve) in enumerate(curves.items()):
        corner, rows = (
            np.array([position % columns, -(position // columns)]),
            slice(*panel.starts[i : i + 2]),
        )

        def placed(time: Array, values: Array, corner: Array = corner) -> Array:
            within = ((np.column_stack([time, values]) - low) / size).clip(-0.05, 1.05)
            return (corner + 0.08 + within * [0.84, 0.68]).T

        g, name = design.groups.codes[i], text_of(panel.subjects[i])
        ax.plot(*placed(panel.time[rows], y[rows]), ".", color="0.7", markersize=3)
        if isinstance(curve, AGCMError):
            reason = textwrap.fill(curve.cause, int(16 * width))
            ax.text(*(corner + 0.5), reason, ha="center", va="center", fontsize=7, parse_math=False)
        else:
            time = np.linspace(panel.time[rows].min(), panel.time[rows].max(), 60)
            ax.plot(*placed(time, curve(time)[:, 0]), color=style.colour(g, titles), linewidth=1.2)
        name += f" ({titles.groups[g]})" * (len(titles.groups) > 1)
        ax.text(*(corner + np.array([0.05, 0.82])), name, fontsize=7, parse_math=False)
    ax.vlines(range(columns + 1), 1 - n_rows, 1, color="0.85", linewidth=0.6)
    ax.hlines(range(1 - n_rows, 2), 0, columns, color="0.85", linewidth=0.6)
    ax.set(xlim=(0, columns), ylim=(1 - n_rows, 1), xticks=[], yticks=[])
    spans = [f", from {a:.3g} to {a + b:.3g} in each panel" for a, b in zip(low, size, strict=True)]
    response = text_of(design.response_name)
    style.label(ax, titles.time + spans[0], response + spans[1], "Each subject's own fit")
    return figure


def _named(column: Hashable, value: Hashable) -> str:
    """A bare number says nothing without its column: Rat 3."""
    text = text_of(value)
    return text if parse_number(text) is None else f"{text_of(column)} {text}"


def _chosen(design: Design, subjects: Hashable | Iterable[Hashable]) -> Array:
    panel = design.panel
    if subjects is None:
        spaced = np.linspace(0, panel.n_subjects - 1, min(DEFAULT_PANELS, panel.n_subjects)).round()
        return np.argsort(design.groups.codes, kind="stable")[spaced.astype(int)]
    is_one_key = isinstance(subjects, tuple) and len(panel.names.subject) > 1
    named = [subjects]
    if isinstance(subjects, Iterable) and pd.api.types.is_list_like(subjects) and not is_one_key:
        named = list(subjects)
    found = np.array(match_levels(named, panel.subjects.tolist()), int)
    if (found < 0).any():
        raise ModelError(
            f"The fit has no subject {listing([named[i] for i in np.flatnonzero(found < 0)])}.",
            f"Choose from {listing(panel.subjects)}.",
        )
    if not 0 < len(found) <= MOST_PANELS:
        raise ModelError(f"subjects must name 1 to {MOST_PANELS} subjects, not {len(found):,}.")
    return found
