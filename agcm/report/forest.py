"""A forest plot of any table of estimates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from agcm.errors import ModelError
from agcm.questions.inference.tests import ESTIMATE_COLUMNS
from agcm.report import style
from agcm.support.wording import show, text_of

MOST_ROWS = 200


def forest(table: pd.DataFrame, ax: Axes | None) -> Figure:
    if not isinstance(table, pd.DataFrame) or not {"estimate", "lower", "upper"} <= set(table):
        raise ModelError(
            "plot_forest needs a table with the columns estimate, lower and upper.",
            "Pass what estimate(), contrast() or summary_frame() returns.",
        )
    if not 0 < len(table) <= MOST_ROWS:
        raise ModelError(f"plot_forest draws 1 to {MOST_ROWS} rows, not {len(table):,}.")
    figure, ax = style.one_panel(ax, (6.8, 1.2 + 0.3 * len(table)))
    ratios, y = _holds_ratios(table), np.arange(len(table))
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(float).T
    open_left, open_right = np.isneginf(lower) | (ratios & (lower == 0)), np.isposinf(upper)
    if ratios:
        ax.set_xscale("log")
    if ratios or "reference" in table:
        ax.axvline(int(ratios), color=style.GREY, linewidth=0.8, linestyle="--")
    colour = style.COLOURS[0]
    ax.plot(estimate, y, "s", color=colour, zorder=3)
    ax.update_datalim([(x, 0) for x in [*lower[~open_left], *upper[~open_right]] if np.isfinite(x)])
    ax.autoscale_view()
    left, right = ax.set_xlim(ax.get_xlim())
    ax.hlines(y, np.where(open_left, left, lower), np.where(open_right, right, upper), colour)
    for edge, marker, rows in [(left, "<", open_left), (right, ">", open_right)]:
        if rows.any():
            ax.plot(np.full(rows.sum(), edge), y[rows], marker, color=colour, clip_on=False)
    if ratios:
        locator = LogLocator(subs=(1, 2, 5)) if right > 8 * left else MaxNLocator(6)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.set_yticks(y, _labels(table, ratios), parse_math=False)
    ax.set_ylim(len(table) - 0.5, -0.5)
    quantity = "ratio" if ratios else "difference" if "reference" in table else "estimate"
    style.label(ax, f"{quantity}, with its confidence interval", "", "")
    return figure


def _holds_ratios(table: pd.DataFrame) -> bool:
    """From ``attrs``, or from the numbers if joining or saving has lost ``attrs``."""
    if {"ratios", "times"} & set(table.attrs) or "reference" not in table:
        return bool(table.attrs.get("ratios"))
    columns = table.reindex(columns=["estimate", "lower", "upper", "se", "tvalue"]).to_numpy(float)
    x, lower, upper, se, t = columns[columns[:, 1] < columns[:, 2]].T
    with np.errstate(all="ignore"):
        # Intervals of ratios are symmetric on the log scale, and their t is log x / (se / x).
        asymmetry = np.abs(lower + upper - 2 * x)
        log_symmetric = np.abs(lower * upper / x - x) < 1e-6 * (asymmetry - 1e-9 * x)
        has_log_t = np.abs(t * se - x * np.log(x)) < np.abs(t * se - x) / 20
    ratios = (x > 0) & (lower >= 0) & (log_symmetric | has_log_t)
    differences = (lower < 0) | ((asymmetry < 1e-12 * x) & ~has_log_t)
    if (ratios & log_symmetric).any() and differences.any():
        raise ModelError("The table holds both ratios and differences.", "Draw them apart.")
    return bool(ratios.sum() > len(x) / 2 and not differences.any())


def _labels(table: pd.DataFrame, ratios: bool) -> list[str]:
    """Each row's label, which also names the factors if joined tables differ in ``by``."""
    keys = table.drop(columns=[*ESTIMATE_COLUMNS, "qvalue"], errors="ignore")
    factors = keys.columns.difference(["outcome", "group", "reference", "time"], sort=False)
    named = factors if keys[factors].isna().any(axis=None) else []
    times, labels = table.attrs.get("times", {}), []
    for index, *values in keys.itertuples(name=None):
        row = pd.Series(values, keys.columns, object).dropna().to_dict()
        texts = {key: text_of(value) for key, value in row.items()}
        for key in row.keys() & set(named):
            # Missing values have turned whole numbers into floats.
            level = show(row[key]) if isinstance(row[key], float) else texts[key]
            texts[key] = f"{text_of(key)} = {level}"
        if "time" in row:
            time = text_of(times.get(row["time"]) or show(row["time"]))
            texts["time"] = time if time[0].isalpha() else f"time {time}"
        sign = " / " if ratios else " − "
        if table.attrs.get("compares times") and {"time", "reference"} <= row.keys():
            del texts["reference"]
            texts["time"] += sign + text_of(times.get(row["reference"]) or show(row["reference"]))
        elif {"group", "reference"} <= row.keys():
            texts["group"] += sign + texts.pop("reference")
        labels.append(", ".join(texts.values()) or text_of(index))
    return labels
