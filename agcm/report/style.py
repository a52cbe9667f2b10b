"""What the plots share: figures, axes labelled in the data's units, and each group's colour."""

import math
import textwrap
from collections.abc import Iterable
from functools import partial
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

from agcm.design.formula.transforms import Transform
from agcm.errors import ModelError
from agcm.report.frames import Titles
from agcm.support.linalg import Array
from agcm.support.wording import text_of

# Okabe and Ito's colours for colour-blind readers, less the yellow, then five of Paul Tol's.
COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000",
    "#882255", "#999933", "#332288", "#44AA99", "#888888",
)  # fmt: skip
_MARKERS = "os^DvPhX<>pd"
GREY = "0.35"


def _close_if_inline(figure: Figure) -> None:
    if "inline" in matplotlib.get_backend():
        plt.close(figure)


def _shown_once(figure: Figure) -> Figure:
    """Jupyter would show a pyplot figure twice: as a cell's value, and when the cell ends."""
    if "inline" in matplotlib.get_backend():
        figure._repr_html_ = partial(_close_if_inline, figure)
    return figure


def panels(
    rows: int, columns: int, size: tuple[float, float], **shared: bool
) -> tuple[Figure, Array]:
    figure = _shown_once(plt.figure(figsize=size, layout="constrained"))
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def small_multiples(n: int, **shared: bool) -> tuple[Figure, list[Axes]]:
    columns = 2 if n == 4 else min(n, 3) if n <= 9 else 4 if n <= 20 else 6
    rows = math.ceil(n / columns)
    figure, axes = panels(rows, columns, (2 + 2.4 * columns, 1.1 + 2 * rows), **shared)
    for position in range(n, rows * columns):
        axes.flat[position].remove()
        axes.flat[position - columns].tick_params(labelbottom=True)
    return figure, list(axes.flat[:n])


def label_all(figure: Figure, x: str, y: str) -> None:
    figure.supxlabel(x, fontsize="medium", parse_math=False)
    figure.supylabel(y, fontsize="medium", parse_math=False)


def one_panel(ax: Axes | None, size: tuple[float, float] = (6.8, 4.4)) -> tuple[Figure, Axes]:
    if ax is None:
        figure, axes = panels(1, 1, size)
        return figure, axes[0, 0]
    if not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return _shown_once(ax.figure.figure), ax  # ax.figure may be a subfigure


def colour(group: int, titles: Titles) -> str | tuple[float, ...]:
    n = len(titles.groups)
    return COLOURS[group] if n <= len(COLOURS) else matplotlib.colormaps["viridis"](group / n)


def marker(group: int) -> str:
    return _MARKERS[group % len(_MARKERS)]


def label(ax: Axes, x: str, y: str, title: str) -> None:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    if len(ax.figure.axes) > 1:  # a long title would run into the next panel's
        width = max(int(_inches(ax) * 72 / (0.5 * matplotlib.rcParams["font.size"])), 20)
        title = "\n".join(textwrap.fill(line, width) for line in title.split("\n"))
    ax.set_title(title, loc="left", fontsize="medium", parse_math=False)


def _inches(ax: Axes) -> float:
    return ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi


def group_legend(
    owner: Axes | Figure, groups: Iterable[int], titles: Titles, suffix: str = "", **line: Any
) -> None:
    """A legend beside the plot, where it hides no data; or inside, if the figure makes no room."""
    groups = list(groups)
    if len(titles.groups) == 1 or len(groups) > 60:
        return
    handles = [
        Line2D([], [], color=colour(g, titles), **{"marker": marker(g)} | line) for g in groups
    ]
    where: dict[str, Any] = {"loc": "outside right upper"}
    if isinstance(owner, Axes):
        makes_room = owner.figure.figure.get_layout_engine() is not None
        where = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if makes_room else {"loc": "best"}
    # Labels are set afterwards, because matplotlib drops any that starts with an underscore.
    legend = owner.legend(
        handles, ["group"] * len(groups), title=titles.group, frameon=False,
        ncols=1 + len(groups) // 17, **where,
    )  # fmt: skip
    legend.get_title().set_parse_math(False)
    for text, g in zip(legend.get_texts(), groups, strict=True):
        text.set(text=titles.groups[g] + suffix, parse_math=False)


class _RoundValues(Locator):
    """Ticks on a transformed axis, where the response itself is a round number."""

    def __init__(self, transform: Transform) -> None:
        self._transform = transform

    def __call__(self) -> Array:
        name, ends = self._transform.name, np.sort(self.axis.get_view_interval())
        ends = np.clip(ends, -300, 300) if "log" in name else ends
        low, high = np.sort(self._transform.inverse(ends))
        start = max(low, 1) if name == "log1p" else low
        values = MaxNLocator(6).tick_values(low, high)
        if name != "square-root" and high > 12 * start:
            multiples = (1,) if high > 500 * start else (1, 3)
            values = LogLocator(subs=multiples, numticks=12).tick_values(start, high)
            values = np.append([0], values[values >= 1]) if name == "log1p" else values
        return self._transform.forward(values[(values >= low) & (values <= high)])


def mark_response(ax: Axes, titles: Titles) -> str:
    """Set the vertical axis's ticks, and return its name."""
    transform = titles.transform
    if transform is None:
        return titles.response
    ax.yaxis.set_major_locator(_RoundValues(transform))
    ax.yaxis.set_major_formatter(partial(_untransformed, transform))
    scale = "log" if transform.name == "log1p" else transform.name
    return f"{text_of(transform.of)} ({scale} scale)"


def _untransformed(transform: Transform, y: float, position: int) -> str:
    return f"{transform.inverse(np.array(y)):.6g}"


def mark_visits(ax: Axes, titles: Titles) -> None:
    """Tick the visits, less any whose label would run into the one before."""
    if not titles.visits:
        return
    # Widths are in digits of the labels' font.
    points = FontProperties(size=matplotlib.rcParams["xtick.labelsize"]).get_size_in_points()
    room = _inches(ax) * 72 / (0.64 * points)
    labels = titles.visits.values()
    is_text = any(not label[-1].isdigit() or label[0].isalpha() for label in labels)
    is_slanted = is_text and sum(len(label) + 1 for label in labels) > room
    span, shown = np.ptp(list(titles.visits)), dict[float, str]()
    # Numbers all count as the widest, so that even visits are thinned evenly.
    least = 0 if is_text else max(map(len, labels))
    for time, label in sorted(titles.visits.items()):
        if shown:
            before = max(shown)
            needed = 2 if is_slanted else max((len(shown[before]) + len(label)) / 2, least) + 0.7
            if (time - before) / span * room < needed:
                continue
        shown[time] = label
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_slanted else {}
    ax.set_xticks(list(shown), list(shown.values()), parse_math=False, **slant)
