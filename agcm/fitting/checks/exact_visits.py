"""Visits whose response X reproduces exactly, and which so say nothing about the errors."""

from typing import Any, NamedTuple

import numpy as np

from agcm.design.mean.design import Design
from agcm.errors import AGCMWarning, DataError
from agcm.support.linalg import Array, column_sizes, triangle
from agcm.support.wording import listing, show

# A miss below this share of a visit's range is that of a file which keeps six or seven digits.
EXACT = 1e-6
# Values that differ by this share of their size are one value, but for a double's rounding.
ROUNDING = 1e-14
# A column that adds less than this share of the range is not named as a cause.
NEEDED = 1e-4
# Columns of X that are this near to dependent count as such, as they do when X is first checked.
DEPENDENT = 1e-10
# Fewer subjects can agree by chance, which is no reason to refuse a rarely attended visit.
LEAST_DF = 4


class ExactVisits(NamedTuple):
    """A description of such visits, with advice for the user.

    If each visit has its own variance, theirs is zero. If visits share a variance, they make it too
    small for the others. ``constant`` is True if no covariate is needed to reproduce them, as with
    percentages of the first value, and at least two other visits do vary.
    """

    cause: str
    advice: str
    constant: bool

    def refusal(self) -> DataError:
        return DataError(
            f"{self.cause}, and so says nothing about the errors.",
            f"{self.advice} Or name a cov_struct without a variance for each visit, such as 'cs'.",
        )

    def caution(self, cov_struct: str) -> AGCMWarning:
        return AGCMWarning(
            f"{self.cause}, but cov_struct={cov_struct!r} shares a variance with the other visits, "
            "whose standard errors are then too small.",
            self.advice,
        )


def find_exact_visits(design: Design, y: Array) -> ExactVisits | None:
    """None if there are none. The usual case is a baseline that is both covariate and response."""
    panel = design.panel
    found = {} if panel.schedule.irregular else _exact_visits(design, y)
    if not found:
        return None
    labels = panel.schedule.labels[list(found)]
    covariates = list(dict.fromkeys(term for terms in found.values() for term in terms))
    cause = f"follows exactly from {listing(covariates)}" if covariates else "has no variance"
    return ExactVisits(
        f"The response at {panel.visit_name} = {listing(labels, 30)} {cause}",
        _leaving_out(design, labels.tolist()),
        not covariates and len(found) < panel.n_visits - 1,
    )


def _leaving_out(design: Design, labels: list[Any]) -> str:
    """With the code, unless the data hold dates or durations, which are not the model's times."""
    panel, scale = design.panel, design.panel.scale
    advice = f"Leave {'it' if len(labels) == 1 else 'them'} out"
    if panel.names.visit is None:
        if design.coding is None or scale.duration or scale.first_date is not None:
            return f"{advice}."
        labels = [str(scale.names[time]) if time in scale.names else time for time in labels]
    column = f"data[{show(panel.visit_name)}]"
    if len(labels) == 1:
        return f"{advice}: in long data, data[{column} != {show(labels[0])}]."
    return f"{advice}: in long data, data[~{column}.isin({labels})]."


def _exact_visits(design: Design, response: Array) -> dict[int, list[str]]:
    """The visits that X fits exactly, each with the covariates that are needed to fit it."""
    panel, found = design.panel, {}
    for visit in _suspect_visits(design, response):
        rows = np.flatnonzero(panel.visit == visit)
        y, x = response[rows], design.rows.x_at(panel.subject[rows], rows[:, None])[:, 0]
        x = x / column_sizes(x)
        coef, _, rank, _ = np.linalg.lstsq(x, y, rcond=DEPENDENT)
        if len(y) - rank < (1 if panel.complete else LEAST_DF):
            continue
        if np.abs(y - x @ coef).max() <= max(EXACT * np.ptp(y), ROUNDING * np.abs(y).max()):
            needed = np.flatnonzero((np.abs(coef) > NEEDED * np.ptp(y)) & (np.ptp(y) > 0))
            found[visit] = [term for j in needed if (term := design.columns[j].term)]
    return found


def _suspect_visits(design: Design, response: Array) -> Array:
    """A quick screen: the visits that X fits exactly in the first few subjects."""
    panel, m = design.panel, len(design.columns)
    n = min(panel.n_subjects, 2 * m + 100)
    rows = np.arange(panel.starts[n])
    subject, visit = np.repeat(np.arange(n), panel.lengths[:n]), panel.visit[rows]
    sample = np.zeros((panel.n_visits, n, m + 1))
    sample[visit, subject, :m] = design.rows.x_at(subject, rows[:, None])[:, 0]
    sample[visit, subject, m] = response[rows]
    size = np.abs(sample[..., m]).max(axis=1)
    return np.flatnonzero(np.abs(triangle(sample)[:, m, m]) <= 10 * EXACT * np.sqrt(n) * size)
