"""Errors that allow for a search, where the chosen curves cannot be written in a larger model.

The question is put to a *rival* as well: a fit with curves that the search passed over, and that
are at least as free. With d the difference of the two answers, ``delta_method`` then takes

    se² = se_rival² + d²

on the chosen fit's degrees of freedom. An answer that the rival lacks keeps its own error. This
follows ``engine.vcov.after_search``, but the data help to choose a rival, so its coverage is known
from simulation only.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import held_warnings
from agcm.questions.estimands.curves import Estimand


class Rival(NamedTuple):
    design: Design
    distribution: CoefDistribution


def beside_rival(
    answer: Callable[[ReferenceGrid, CoefDistribution], Estimand],
    grid: ReferenceGrid,
    distribution: CoefDistribution,
) -> Estimand:
    """The ``answer``, together with that of the distribution's rival, if it has one."""
    own, rival = answer(grid, distribution), distribution.rival
    if not isinstance(rival, Rival):
        return own
    with held_warnings():  # the chosen curves have given those that matter
        other = answer(grid.of_design(rival.design), rival.distribution)
    # In coordinates of unit variance, the length of a gradient is its standard error.
    values, vectors = np.linalg.eigh(rival.distribution.cov)
    root = rival.distribution.to_design @ vectors * np.sqrt(np.maximum(values, 0))
    return replace(own, rival=Estimand(other.value, other.gradient @ root))
