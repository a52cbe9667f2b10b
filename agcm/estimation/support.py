"""Whether the data can support a fit, checked before it is tried."""

from __future__ import annotations

import numpy as np

from agcm import limits
from agcm.covariance.presets import PRESETS
from agcm.covariance.structure import Structure
from agcm.errors import ModelError, UnsupportedError
from agcm.estimation.likelihood import Deviance, Likelihood
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.mean.groups import Groups
from agcm.wording import count, listing

SIMPLER = "Use a simpler cov_struct, such as 'random_slope', 'ar1' or 'cs'."


def check_structure(design: Design, structure: Structure) -> None:
    """Refuse one that does not apply to these times, or is past a limit."""
    panel, label, variation = design.panel, structure.label, design.variation
    if variation.random and (structure.unstructured or structure.name == "random_slope"):
        raise ModelError(
            f"The covariance cannot be identified: {variation.label('random')} and "
            f"cov_struct={structure.name!r} compete for the same variation.",
            "Keep one, or give the residual a pattern such as cov_struct='ar1'.",
        )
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
    cheap = structure.subject is structure.unstructured or structure.is_low_rank
    size, visits = structure.size, 0 if cheap else panel.n_visits
    if structure.cluster and design.clusters:
        cells = len(design.clusters) * size * design.size * len(structure.cluster.terms)
        if cells > limits.LIKELIHOOD_CELLS:
            raise UnsupportedError(
                f"{label} is too large here: clusters times their effects, covariance parameters "
                f"and coefficients is {cells:,}, and the limit is {limits.LIKELIHOOD_CELLS:,}.",
                SIMPLER,
            )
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
    return design.rank_among(strata.codes == stratum)


def check_identified(start: Deviance) -> None:
    """Refuse a parameter that no data bear on, or that others or the mean can stand in for."""
    structure = start.likelihood.structure
    if structure.is_plain_unstructured:  # check_attendance has seen to it
        return
    information, variation = start.expansion.information, structure.design.variation
    _refuse_flat(structure, information, information.diagonal())
    if variation.random or structure.cluster:
        _refuse_flat(structure, 2 * start.reml_information(), information.diagonal(), "the mean")


def _refuse_flat(structure: Structure, information: Array, sizes: Array, rival: str = "") -> None:
    scale = np.sqrt(np.maximum(sizes, 0))
    weights = (scale == 0) * 1.0
    if scale.min() > 0:
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > 1e-10:
            return
        weights = np.abs(vectors[:, 0])
    # Each parameter's place among a stratum's, which the cluster's follow.
    size, shared = structure.subject.size, structure.cluster_span.start
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 1e-4)]
    places = np.where(order < shared, order % size, order - shared + size)
    parts = list(dict.fromkeys(structure.arguments[place] for place in places))
    where = structure.name_stratum(order[0] // size) if order[0] < shared else ""
    if rival or len(parts) > 1:
        raise UnsupportedError(
            f"The covariance cannot be identified: {parts[0]} and {rival or parts[1]} compete for "
            f"the same variation{where}.",
            "Leave one of them out, or make it simpler.",
        )
    names = structure.subject.names + (structure.cluster.names if structure.cluster else [])
    what, advice = names[places[0]], "Make it simpler."
    if structure.name == "random_slope":
        what = "its four parameters, which takes subjects seen at three or more times"
    if parts[0].startswith("cov_struct"):
        advice = f"Use a simpler cov_struct, such as {'ind' if structure.name == 'cs' else 'cs'!r}."
    raise UnsupportedError(
        f"{parts[0]} cannot be identified: the visits that were observed{where} do not determine "
        f"{what}.",
        advice,
    )


def _check_replication(design: Design, structure: Structure) -> None:
    """Variation between subjects cannot be told from the curves if each subject has its own."""
    if not structure.needs_replicates:
        return
    fixed = design.rank - design.varying_rank
    strata = structure.strata
    if design.panel.n_subjects <= fixed or (strata and strata.sizes.min() < 2):
        groups = strata or design.groups
        lone = groups.keys[groups.sizes < 2]
        who = f"group {listing(lone)} has one subject" if len(lone) else "X has a column for each"
        raise ModelError(
            f"There are too few subjects to estimate a covariance: {who}.",
            "Leave out cov_by_group." if strata else "Use fewer groups or covariates.",
        )
