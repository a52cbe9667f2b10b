"""The table of a trial's report: for each visit and group, n, the mean and the difference."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.panel import LEAST_ATTENDED, Panel
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.questions.estimands.trajectory import GROWTH_QUESTIONS
from agcm.questions.inference.contrasts import Contrasts
from agcm.questions.inference.estimates import Estimates
from agcm.questions.inference.tests import FTest
from agcm.report.blocks import Block
from agcm.report.document import Document
from agcm.support.linalg import Array
from agcm.support.wording import text_of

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
    level = 1 - 2 * alpha if contrasts.alternative.name == "equivalence" else 1 - alpha
    reference = text_of(grid.of.levels[grid.cells[contrasts.bases[0], -1]])
    compared = f"Ratio to {reference}" if contrasts.transform else f"Difference from {reference}"
    time_name = "Value" if means.column == "value" else design.panel.names.time
    if means.is_parameter:
        time_name = "Parameter"
    labels = [*(factor.label for factor in grid.by), time_name, grid.of.label]
    header = [*labels, "n", f"{_name(means)} (SE)", f"{compared} ({100 * level:g}% CI)", "p-value"]
    rows, (counts, meaning_of_n) = [header], _counts(means, seen)
    for compared_cells in grid.compared:
        cells = sorted(compared_cells.tolist(), key=lambda cell: cell in versus)
        for t, cell in ((t, cell) for t in range(n_times) for cell in cells):
            levels = zip([*grid.by, grid.of], grid.cells[cell], strict=True)
            *by, group = (text_of(factor.levels[i]) for factor, i in levels)
            where = [*by, text_of(means.time_labels[t])]
            if cell != cells[0]:  # label only the first row of each section
                where = [""] * len(where)
            mean = estimates.iloc[cell * n_times + t]
            row = [
                *where,
                group,
                f"{counts[cell, t]:,}",
                _estimate_text(mean, ["se"], digits[0]),
                "",
                "",
            ]
            if cell in versus:
                difference = differences.iloc[versus[cell] * n_times + t]
                row[-2] = _estimate_text(difference, ["lower", "upper"], digits[1])
                row[-1] = _pvalue_text(difference["pvalue"])
            rows.append(row)
    blocks = [Block(rows, len(labels))]
    if tests:
        test_rows = [_test_row(name, test) for name, test in tests.items()]
        blocks.append(Block([["Type III test", "F", "df", "p-value"], *test_rows]))
    response = means.transform.of if means.transform else design.response_name
    title = f"{response} by {grid.of.label}"
    if means.column == "time":
        title += f" and {design.panel.names.time}"
    explanation = " ".join([meaning_of_n, *_explanations(means, contrasts)])
    return Document(title, blocks, [], [note for note in [*notes, explanation] if note])


def _digits(se: pd.Series) -> int:
    """Decimals that show a typical standard error to two digits or more."""
    typical = se[se > 0].median() if (se > 0).any() else 1.0
    return int(np.clip(1 - np.floor(np.log10(typical / 3)), 1, 15))


def _estimate_text(row: pd.Series, others: list[str], digits: int) -> str:
    if np.isnan(row["estimate"]):
        return "NE"
    first, *rest = (
        f"{round(row[name], digits) + 0.0:.{digits}f}" for name in ["estimate", *others]
    )
    return f"{first} ({', '.join(rest)})"


def _pvalue_text(p: float) -> str:
    return "-" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"


def _test_row(name: str, test: FTest) -> list[str]:
    f, df_num, df, p = test.row()
    numbers = ["NE", f"{df_num}"] if np.isnan(f) else [f"{f:.2f}", f"{df_num}, {df:.1f}"]
    return [text_of(name), *numbers, _pvalue_text(p)]


def _name(means: Estimates) -> str:
    if means.what in GROWTH_QUESTIONS:
        return means.what.replace("-", " ").capitalize()
    if means.transform:
        geometric = "Geometric mean" if means.transform.is_log else "Mean"
        return "Fold change" if means.what == "change" else geometric
    plain = "Adjusted mean" if means.grid.held() else "Mean"
    return NAMES.get(means.what, plain if means.grid.margins == "subjects" else "LS mean")


def _counts(means: Estimates, seen: Array | None) -> tuple[Array, str]:
    """n by cell and time, and its footnote."""
    grid, panel = means.grid, means.grid.design.panel
    cells = [grid.members(cell) & (True if seen is None else seen) for cell in range(len(grid))]

    def subjects(rows: Array) -> list[int]:
        return [len(np.unique(panel.subject[members & rows])) for members in cells]

    if means.column != "time":
        counts, meaning = [subjects(panel.subject >= 0)] * len(means.times), "with any value"
    elif means.what == "average":
        counts = [subjects(panel.time >= means.at.min())]
        meaning = "with a value at the first of those times or later"
    else:
        visits = panel.schedule.locate(means.times)
        is_staggered = grid.continuous_cells.any() and _is_staggered(panel, cells)
        attended = np.greater_equal if is_staggered else np.equal
        counts = [
            subjects(attended(panel.visit, visit) if visit >= 0 else panel.time >= time)
            for visit, time in zip(visits, means.times, strict=True)
        ]
        meaning = (
            "with a value" if min(visits) >= 0 else "with a value; between visits, then or later"
        )
        if is_staggered:
            meaning = "still followed, that is, with a value then or later"
    return np.transpose(counts), f"n: subjects {meaning}."


def _is_staggered(panel: Panel, cells: list[Array]) -> bool:
    """Whether subjects or groups were seen on different days, apart from late entry and dropout."""
    if panel.attendance(late_entry=True) <= LEAST_ATTENDED:
        return True
    return any((np.diff(np.unique(panel.visit[members])) > 1).any() for members in cells)


def _explanations(means: Estimates, contrasts: Contrasts) -> list[str]:
    sentences, alternative, transform = [], contrasts.alternative, contrasts.transform
    if means.grid.nudge:
        sentences.append(f"Slopes are in {means.grid.graph.name(means.grid.nudge.column)}.")
    if means.grid.fixed:
        settings = ", ".join(f"{name} = {value}" for name, value in means.grid.fixed.items())
        sentences.append(f"At {settings}.")
    if means.grid.held():
        sentences.append(MARGINS[means.grid.margins])
    low, high = (transform.inverse(np.array(x)) if transform else x for x in alternative[1:])
    against = f", against {low:g}" if alternative.low else ""
    claims = {
        "two-sided": f"Tests are two-sided{against}.",
        "greater": f"Tests are one-sided, for a value above {low:g}.",
        "less": f"Tests are one-sided, for a value below {low:g}.",
        "equivalence": f"Two one-sided tests are for a value between {low:g} and {high:g}.",
    }
    family = "over all rows" if contrasts.family == "all" else "at each time"
    adjusted = "They are not adjusted for multiplicity."
    if contrasts.adjust:
        adjusted = f"P-values and intervals are adjusted {family} ({contrasts.adjust})."
    return [*sentences, claims[alternative.name], adjusted]
