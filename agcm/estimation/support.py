"""Whether the data can support a fit, checked before it is tried."""

from __future__ import annotations

import numpy as np

from agcm import limits
from agcm.design.design import Design
from agcm.errors import AGCMWarning, DataError, ModelError, UnsupportedError
from agcm.estimation.likelihood import Likelihood, Point
from agcm.estimation.structures import STRUCTURES, Structure, Unstructured
from agcm.linalg import Array, triangle
from agcm.wording import count, listing, show

SIMPLER = "Use a simpler cov_struct, such as 'random_slope', 'ar1' or 'cs'."


def check_visits_vary(design: Design, cov_struct: str) -> list[AGCMWarning]:
    """Find visits at which X reproduces the response, such as the baseline that X holds.

    A variance of their own would be zero, which is an error. A shared one is only suspect.
    """
    panel = design.panel
    found = {} if panel.schedule.irregular else _exact_visits(design)
    if not found:
        return []
    labels = panel.schedule.labels[list(found)]
    covariates = list(dict.fromkeys(term for terms in found.values() for term in terms))
    cause = f"follows exactly from {listing(covariates)}" if covariates else "has no variance"
    cause = f"The response at {panel.visit_name} = {listing(labels, 30)} {cause}"
    column = f"data[{show(panel.visit_name)}]"
    those, advice = "those visits say", f"Leave them out: data[~{column}.isin({labels.tolist()})]."
    if len(labels) == 1:
        those, advice = "that visit says", f"Leave it out: data[{column} != {show(labels[0])}]."
    if cov_struct == "auto" or STRUCTURES[cov_struct].heterogeneous:
        raise DataError(
            f"{cause}, so {those} nothing about the errors.",
            f"{advice} Or name a cov_struct without a variance for each visit, such as 'cs'.",
        )
    return [
        AGCMWarning(
            f"{cause}, but cov_struct={cov_struct!r} shares a variance with the other visits, "
            "whose standard errors are then too small.",
            advice,
        )
    ]


def _exact_visits(design: Design) -> dict[int, list[str]]:
    """The visits that X fits exactly, each with the covariates that it takes."""
    panel, found = design.panel, {}
    for visit in _suspect_visits(design):
        rows = np.flatnonzero(panel.visit == visit)
        y, x = panel.y[rows], design.x_at(panel.subject[rows], rows[:, None])[:, 0]
        x = x / np.where(x.any(axis=0), np.abs(x).max(axis=0), 1)
        weights, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
        # A few subjects can agree by chance, which is no reason to refuse a rarely attended visit.
        if len(y) - rank < (1 if panel.complete else 4):
            continue
        if np.abs(y - x @ weights).max() <= max(1e-6 * np.ptp(y), 1e-14 * np.abs(y).max()):
            needed = np.flatnonzero((np.abs(weights) > 1e-4 * np.ptp(y)) & (np.ptp(y) > 0))
            found[visit] = [term for j in needed if (term := design.columns[j].term)]
    return found


def _suspect_visits(design: Design) -> Array:
    """Visits that X fits exactly in a sample of subjects, as it must if it fits them in all."""
    panel, m = design.panel, len(design.columns)
    n = min(panel.n_subjects, 2 * m + 100)
    rows = np.arange(panel.starts[n])
    subject, visit = np.repeat(np.arange(n), panel.lengths[:n]), panel.visit[rows]
    sample = np.zeros((panel.n_visits, n, m + 1))
    sample[visit, subject, :m] = design.x_at(subject, rows[:, None])[:, 0]
    sample[visit, subject, m] = panel.y[rows]
    size = np.abs(sample[..., m]).max(axis=1)
    return np.flatnonzero(np.abs(triangle(sample)[:, m, m]) <= 1e-5 * np.sqrt(n) * size)


def make_structure(design: Design, name: str, by_group: bool) -> Structure:
    """The structure, if it applies to these times and is within the limits."""
    panel = design.panel
    structure = STRUCTURES[name](panel.schedule)
    if panel.schedule.irregular and structure.uses == "visits":
        usable = [other for other, kind in STRUCTURES.items() if kind.uses != "visits"]
        raise UnsupportedError(
            f"cov_struct={name!r} needs visits, but the times in {panel.names.time} are irregular.",
            f"Name a column of visit labels with visit=, or use one of {listing(usable)}.",
        )
    if isinstance(structure, Unstructured) and structure.p > limits.UNSTRUCTURED_VISITS:
        raise UnsupportedError(
            f"cov_struct='us' is limited to {limits.UNSTRUCTURED_VISITS} visits in a likelihood "
            f"fit, and the data have {structure.p:,}.",
            SIMPLER,
        )
    size = structure.size * (len(design.groups) if by_group else 1)
    for what, number in [("coefficient", design.size), ("visit", structure.p)]:
        if size * number**2 > limits.LIKELIHOOD_CELLS and (what == "coefficient" or name != "us"):
            raise UnsupportedError(
                f"cov_struct={name!r} is too large here: {size:,} covariance parameters times the "
                f"square of {count(number, what)} is above the limit of "
                f"{limits.LIKELIHOOD_CELLS:,}.",
                f"Use fewer {what}s, or a cov_struct with fewer parameters, such as 'ar1'.",
            )
    if size > limits.COEFFICIENTS:
        raise UnsupportedError(
            f"cov_by_group=True would give {size:,} covariance parameters, and the limit is "
            f"{limits.COEFFICIENTS:,}.",
            SIMPLER,
        )
    return structure


def check_attendance(design: Design, likelihood: Likelihood, by_group: bool) -> None:
    """An unstructured Σ needs every pair of visits seen together, and enough subjects at each."""
    panel = design.panel
    for stratum, guess in enumerate(likelihood.guesses):
        where, rank = "", design.rank
        if by_group:
            where = f" in group {show(design.groups.keys[stratum])}"
            X = design.X[design.groups.codes == stratum]
            X = X[:, X.any(axis=0)]
            rank = int(np.linalg.matrix_rank(X / np.abs(X).max(axis=0)) + design.is_varying.sum())
        attenders = guess.counts.diagonal()
        if attenders.all() and not guess.counts.all():
            first, second = np.argwhere(guess.counts == 0)[0]
            raise UnsupportedError(
                f"cov_struct='us' cannot be identified: no subject{where} was seen at both "
                f"{panel.name_visit(first)} and {panel.name_visit(second)} (if those are one "
                "visit, name a column of visit labels with visit=).",
                SIMPLER,
            )
        order = np.argsort(-attenders, kind="stable")
        needed = np.arange(1, len(order) + 1) + rank
        short = np.flatnonzero(attenders[order] < needed)
        if len(short):
            j = short[-1]
            raise UnsupportedError(
                f"cov_struct='us' has too few subjects{where}: it needs {needed[j]} at "
                f"{panel.name_visit(order[j])}, and there are {attenders[order[j]]:.0f}.",
                SIMPLER,
            )


def check_identified(design: Design, start: Point) -> None:
    """Refuse a structure with a parameter that no observed pair of visits depends on."""
    structure, information = start.likelihood.structure, start.slopes.information
    scale = np.sqrt(information.diagonal())
    lost = int(scale.argmin())
    if scale[lost] > 0:
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > 1e-10:
            return
        lost = int(np.abs(vectors[:, 0]).argmax())
    stratum, parameter = divmod(lost, structure.size)
    where = f" in group {show(design.groups.keys[stratum])}" if len(start.theta) > 1 else ""
    raise UnsupportedError(
        f"cov_struct={structure.name!r} cannot be identified: the visits that were "
        f"observed{where} do not determine {structure.describe(parameter)}.",
        f"Use a simpler cov_struct, such as {'ind' if structure.name == 'cs' else 'cs'!r}.",
    )


def check_replication(design: Design, structure: Structure, by_group: bool) -> None:
    """Variation between subjects cannot be told from the curves if each subject has its own."""
    if structure.name in ("ind", "ar1", "exp"):
        return
    fixed = int((~design.is_varying).sum()) if design.coding else design.rank
    if design.panel.n_subjects <= fixed or (by_group and design.groups.sizes.min() < 2):
        lone = design.groups.keys[design.groups.sizes < 2]
        who = f"group {listing(lone)} has one subject" if len(lone) else "X has a column for each"
        raise ModelError(
            f"There are too few subjects to estimate a covariance: {who}.",
            "Leave out cov_by_group." if by_group else "Use fewer groups or covariates.",
        )
