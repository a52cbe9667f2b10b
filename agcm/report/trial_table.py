"""The table of a trial's report: for each visit and group, n, the mean and the difference."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.inference.estimands import Contrasts, Estimates
from agcm.inference.tests import FTest
from agcm.linalg import Array
from agcm.report.document import Block, Document
from agcm.report.frames import text_of
from agcm.vcov.distribution import CoefDistribution

MARGINS = {
    "subjects": "Means are averaged over the covariates of all subjects.",
    "equal": "LS means weight the levels of factors equally, and hold numbers at their means.",
    "observed": "LS means weight factors' levels as observed, and hold numbers at their means.",
}
NAMES = {"slope": "Slope", "change": "Change", "auc": "Area"}


class Context(NamedTuple):
    """Footnotes, type III tests, and which of the design's observations count towards n."""

    notes: list[str]
    tests: dict[str, FTest]
    seen: Array | None = None


def trial_table(
    means: Estimates,
    contrasts: Contrasts,
    distribution: CoefDistribution,
    alpha: float,
    context: Context,
) -> Document:
    notes, tests, seen = context
    grid, design, n_times = means.grid, means.grid.design, len(means.times)
    estimates, differences = means.table(distribution, alpha), contrasts.table(distribution, alpha)
    digits = _digits(estimates["se"]), _digits(differences["se"])
    versus = {cell: i for i, cell in enumerate(contrasts.cells.tolist())}
    level = 1 - alpha * (1 + (contrasts.alternative.name == "equivalence"))
    reference = text_of(grid.of.levels[grid.cells[contrasts.bases[0], -1]])
    compared = f"Ratio to {reference}" if contrasts.transform else f"Difference from {reference}"
    labels = [*(own.label for own in grid.by), design.panel.names.time, grid.of.label]
    header = [*labels, "n", f"{_name(means)} (SE)", f"{compared} ({100 * level:g}% CI)", "p-value"]
    rows, counts = [list(map(text_of, header))], _counts(means, seen)
    for first in range(0, len(grid), len(grid.of.levels)):
        cells = sorted(range(first, first + len(grid.of.levels)), key=lambda cell: cell in versus)
        for t, cell in ((t, cell) for t in range(n_times) for cell in cells):
            *by, own = (
                text_of(f.levels[i])
                for f, i in zip([*grid.by, grid.of], grid.cells[cell], strict=True)
            )
            where = [
                text if cell == cells[0] else "" for text in [*by, text_of(means.time_labels[t])]
            ]
            mean = estimates.iloc[cell * n_times + t]
            row = [*where, own, f"{counts[cell, t]:,}", _with(mean, ["se"], digits[0]), "", ""]
            if cell in versus:
                difference = differences.iloc[versus[cell] * n_times + t]
                row[-2:] = (
                    _with(difference, ["lower", "upper"], digits[1]),
                    pvalue_text(difference["pvalue"]),
                )
            rows.append(row)
    blocks = [Block(rows, len(labels))]
    if tests:
        blocks.append(
            Block([["Type III test", "F", "df", "p-value"], *map(_test_row, tests.items())])
        )
    response = means.transform.of if means.transform else design.response_name
    title = f"{response} by {grid.of.label} and {design.panel.names.time}"
    own_notes = [" ".join(_explanations(means, contrasts))]
    return Document(text_of(title), blocks, [], [text_of(n) for n in [*notes, *own_notes] if n])


def _digits(se: pd.Series) -> int:
    """Decimals that show a typical standard error to two digits or more."""
    typical = se[se > 0].median() if (se > 0).any() else 1.0
    return int(np.clip(1 - np.floor(np.log10(typical / 3)), 1, 15))


def _with(row: pd.Series, others: list[str], digits: int) -> str:
    if np.isnan(row["estimate"]):
        return "NE"
    first, *rest = (
        f"{round(row[name], digits) + 0.0:.{digits}f}" for name in ["estimate", *others]
    )
    return f"{first} ({', '.join(rest)})"


def pvalue_text(p: float) -> str:
    return "-" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"


def _test_row(item: tuple[str, FTest]) -> list[str]:
    f, df_num, df, p = item[1].row()
    numbers = ["NE", f"{df_num}"] if np.isnan(f) else [f"{f:.2f}", f"{df_num}, {df:.1f}"]
    return [text_of(item[0]), *numbers, pvalue_text(p)]


def _name(means: Estimates) -> str:
    if means.transform:
        geometric = "Geometric mean" if means.transform.is_log else "Mean"
        return "Fold change" if means.what == "change" else geometric
    plain = "Adjusted mean" if means.grid.held() else "Mean"
    return NAMES.get(means.what, plain if means.grid.margins == "subjects" else "LS mean")


def _counts(means: Estimates, seen: Array | None) -> Array:
    """Subjects with a value at each visit, or else at that time or later."""
    panel = means.grid.design.panel
    visits = panel.schedule.locate(means.times) if means.what != "average" else [-1]
    starts = means.times if means.what != "average" else [means.at.min()]
    counts = np.zeros((len(means.grid), len(visits)), int)
    for cell in range(len(means.grid)):
        members = means.grid.members(cell) & (True if seen is None else seen)
        for t, visit in enumerate(visits):
            there = panel.visit == visit if visit >= 0 else panel.time >= starts[t]
            counts[cell, t] = len(np.unique(panel.subject[members & there]))
    return counts


def _explanations(means: Estimates, contrasts: Contrasts) -> list[str]:
    found, alternative, transform = (
        [_meaning_of_n(means)],
        contrasts.alternative,
        contrasts.transform,
    )
    if means.grid.fixed:
        found.append(
            f"At {', '.join(f'{name} = {value}' for name, value in means.grid.fixed.items())}."
        )
    if means.grid.held():
        found.append(MARGINS[means.grid.margins])
    low, high = (transform.inverse(np.array(x)) if transform else x for x in alternative[1:])
    claims = {
        "two-sided": f"Tests are two-sided, against {low:g}."
        if alternative.low
        else "Tests are two-sided.",
        "greater": f"Tests are one-sided, for a value above {low:g}.",
        "less": f"Tests are one-sided, for a value below {low:g}.",
        "equivalence": f"Two one-sided tests are for a value between {low:g} and {high:g}.",
    }
    family = "over all rows" if contrasts.family == "all" else "at each time"
    adjusted = f"P-values and intervals are adjusted {family} ({contrasts.adjust})."
    found += [
        claims[alternative.name],
        adjusted if contrasts.adjust else "They are not adjusted for multiplicity.",
    ]
    return found


def _meaning_of_n(means: Estimates) -> str:
    if means.what == "average":
        return "n: subjects with a value at the first of those times or later."
    at_visits = (means.grid.design.panel.schedule.locate(means.times) >= 0).all()
    return "n: subjects with a value" + ("." if at_visits else "; between visits, then or later.")
