"""Axes that read as the data do: visits by their labels, and the response in its own units."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

from agcm.formula.transforms import Transform
from agcm.report.frames import Titles
from agcm.wording import text_of


class _RoundValues(Locator):
    """Ticks on a transformed axis, where the response itself is a round number."""

    def __init__(self, transform: Transform) -> None:
        self._transform = transform

    def __call__(self) -> Any:
        name, ends = self._transform.name, self.axis.get_view_interval()
        low, high = self._transform.inverse(
            np.clip(np.sort(ends), -300, 300) if "log" in name else np.sort(ends)
        )
        start = max(low, 1) if name == "log1p" else low
        values = MaxNLocator(6).tick_values(low, high)
        if name != "square-root" and high > 12 * start:
            values = LogLocator(
                subs=(1,) if high > 500 * start else (1, 3), numticks=12
            ).tick_values(start, high)
            values = np.append(0, values[values >= 1]) if name == "log1p" else values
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


def mark_visits(ax: Axes, titles: Titles, small: bool = False) -> None:
    visits = list(titles.visits.items())
    if not visits:
        return
    room, needed = 24 if small else 60, sum(len(label) + 1 for _, label in visits)
    is_text = any(not label[-1].isdigit() or label[0].isalpha() for _, label in visits)
    times, labels = zip(*(visits if is_text else visits[:: 1 + needed // (room + 1)]), strict=True)
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_text and needed > room else {}
    ax.set_xticks(times, labels, parse_math=False, **slant)
