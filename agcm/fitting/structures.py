"""The simple covariances that suit a design, for when an unstructured one does not."""

from typing import NamedTuple

from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import CovStruct


class Simple(NamedTuple):
    """The structure to use where ``us`` fails, and the one where ``us`` has misplaced the curves.

    The latter must not weight the visits much, so that its curves are about those of least squares.
    """

    fallback: CovStruct
    remedy: CovStruct


def simple_structures(design: Design) -> Simple:
    schedule = design.panel.schedule
    if not design.is_linear:
        return Simple("cs" if schedule.replicates == "independent" else schedule.serial, "ind")
    # Random lines need three times in all. For a remedy, some subject must have that many.
    return Simple(
        "cs" if len(schedule.occasions) < 3 else "random_slope",
        "cs" if design.panel.n_visits < 3 else "random_slope",
    )


def random_lines(design: Design) -> CovStruct:
    """Those, unless the model has its own or the visits are too few. It is never ``us``.

    Under ``us``, intervals for a smooth curve cover as little as 77%.
    """
    if design.variation.random or design.panel.attended.max() == 1:
        return "ind"
    return simple_structures(design).remedy
