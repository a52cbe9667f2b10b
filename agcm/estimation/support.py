"""Whether the data can support a fit, checked before it is tried."""

from __future__ import annotations

import numpy as np

from agcm import limits
from agcm.covariance.presets import PRESETS
from agcm.covariance.structure import Structure
from agcm.errors import ModelError, UnsupportedError
from agcm.estimation.likelihood import Deviance, Likelihood
from agcm.mean.design import Design
from agcm.mean.groups import Groups
from agcm.wording import count, listing

SIMPLER = "Use a simpler cov_struct, such as 'random_slope', 'ar1' or 'cs'."


def check_structure(design: Design, structure: Structure) -> None:
    """Refuse one that does not apply to these times, or is past a limit."""
    panel, label = design.panel, structure.label
    if panel.schedule.irregular and structure.needs_visits:
        usable = [
            name
            for name, preset in PRESETS.items()
            if preset.correlation
            and preset.correlation.uses != "visits"
            and not preset.heterogeneous
        ]
        raise UnsupportedError(
            f"{label} needs visits, but the times in {panel.names.time} are irregular.",
            f"Name a column of visit labels with visit=, or use one of {listing(usable)}.",
        )
    if structure.unstructured and panel.n_visits > limits.UNSTRUCTURED_VISITS:
        raise UnsupportedError(
            f"{label} is limited to {limits.UNSTRUCTURED_VISITS} visits in a likelihood fit, and "
            f"the data have {panel.n_visits:,}.",
            SIMPLER,
        )
    size, visits = structure.size, 0 if structure.unstructured else panel.n_visits
    for what, number in [("coefficient", design.size), ("visit", visits)]:
        if size * number**2 > limits.LIKELIHOOD_CELLS:
            raise UnsupportedError(
                f"{label} is too large here: {size:,} covariance parameters times the square of "
                f"{count(number, what)} is above the limit of {limits.LIKELIHOOD_CELLS:,}.",
                f"Use fewer {what}s, or a cov_struct with fewer parameters, such as 'ar1'.",
            )
    if size > limits.COEFFICIENTS:
        raise UnsupportedError(
            f"cov_by_group=True would give {size:,} covariance parameters, and the limit is "
            f"{limits.COEFFICIENTS:,}.",
            SIMPLER,
        )
    _check_replication(design, structure)


def check_attendance(likelihood: Likelihood) -> None:
    """An unstructured Σ needs every pair of visits seen together, and enough subjects at each."""
    design, structure, panel = likelihood.design, likelihood.structure, likelihood.design.panel
    for stratum, moments in enumerate(likelihood.moments if structure.unstructured else []):
        where, rank = structure.name_stratum(stratum), rank_in(design, structure.strata, stratum)
        attenders = moments.counts.diagonal()
        if attenders.all() and not moments.counts.all():
            first, second = np.argwhere(moments.counts == 0)[0]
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


def rank_in(design: Design, strata: Groups | None, stratum: int) -> int:
    """The rank of X among one stratum's subjects."""
    if strata is None:
        return design.rank
    X = design.X[strata.codes == stratum]
    X = X[:, X.any(axis=0)]
    return int(np.linalg.matrix_rank(X / np.abs(X).max(axis=0)) + design.is_varying.sum())


def check_identified(start: Deviance) -> None:
    """Refuse a structure with a parameter that no observed pair of visits depends on."""
    structure = start.likelihood.structure
    if structure.subject is structure.unstructured:  # check_attendance has seen to it
        return
    information = start.expansion.information
    scale = np.sqrt(np.maximum(information.diagonal(), 0))
    lost = int(scale.argmin())
    if scale[lost] > 0:
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > 1e-10:
            return
        lost = int(np.abs(vectors[:, 0]).argmax())
    stratum, parameter = divmod(lost, structure.subject.size)
    what = structure.subject.names[parameter]
    if structure.random:
        what = "its four parameters, which takes subjects seen at three or more times"
    raise UnsupportedError(
        f"{structure.label} cannot be identified: the visits that were "
        f"observed{structure.name_stratum(stratum)} do not determine {what}.",
        f"Use a simpler cov_struct, such as {'ind' if structure.name == 'cs' else 'cs'!r}.",
    )


def _check_replication(design: Design, structure: Structure) -> None:
    """Variation between subjects cannot be told from the curves if each subject has its own."""
    if not structure.needs_replicates:
        return
    fixed = int((~design.is_varying).sum()) if design.coding else design.rank
    strata = structure.strata
    if design.panel.n_subjects <= fixed or (strata and strata.sizes.min() < 2):
        groups = strata or design.groups
        lone = groups.keys[groups.sizes < 2]
        who = f"group {listing(lone)} has one subject" if len(lone) else "X has a column for each"
        raise ModelError(
            f"There are too few subjects to estimate a covariance: {who}.",
            "Leave out cov_by_group." if strata else "Use fewer groups or covariates.",
        )
