"""Whether the data can tell a covariance's parameters apart, judged by their information."""

import numpy as np

from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.likelihood import Deviance
from agcm.errors import UnsupportedError
from agcm.support.linalg import Array
from agcm.support.wording import listing


def simpler_structure(structure: Structure) -> str:
    """Advice that names the simple structures which suit this model, and which it does not have."""
    model, schedule = structure.model, structure.panel.schedule
    suits = {
        # A nonlinear curve always has the argument random, if only as an empty list.
        "random_slope": "random" not in model.labels and structure.panel.n_visits > 2,
        schedule.serial: schedule.replicates != "independent",
        "ind" if model.random else "cs": True,
    }
    names = [name for name in suits if suits[name]]
    if structure.name in names:
        names = names[names.index(structure.name) + 1 :]
    if not names or structure.name in ("cs", "ind"):
        return "Use fewer random effects." if model.effects else "Use a simpler mean."
    advice = f"Use a simpler cov_struct, such as {' or '.join(listing(names).rsplit(', ', 1))}"
    return f"{advice}, or fewer random effects." if model.effects else f"{advice}."


def check_identified(start: Deviance) -> None:
    """Refuse a parameter that the data say nothing of, or that others or the mean confound."""
    structure = start.likelihood.structure
    if structure.is_plain_unstructured:  # check_attendance covers this case
        return
    information = start.expansion.information
    _refuse_singular(structure, information, information.diagonal())
    if structure.model.random or structure.cluster:
        _refuse_singular(
            structure, 2 * start.reml_information(), information.diagonal(), "the mean"
        )


def _refuse_singular(
    structure: Structure, information: Array, sizes: Array, confounder: str = ""
) -> None:
    """If ``information``, scaled by ``sizes``, is singular, name the parameters that make it so."""
    scale = np.sqrt(np.maximum(sizes, 0))
    weights = (scale == 0) * 1.0
    if scale.min() > 0:
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > 1e-10:
            return
        weights = np.abs(vectors[:, 0])
    # Positions in ``structure.arguments``, which lists one stratum's parameters, then the cluster's
    size, cluster_start = structure.subject.size, structure.cluster_span.start
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 1e-4)]
    places = np.where(order < cluster_start, order % size, order - cluster_start + size)
    parts = list(dict.fromkeys(structure.arguments[place] for place in places))
    where = structure.name_stratum(order[0] // size) if order[0] < cluster_start else ""
    if confounder or len(parts) > 1:
        raise UnsupportedError(
            f"The covariance cannot be identified: {parts[0]} and {confounder or parts[1]} "
            f"compete for the same variation{where}.",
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
