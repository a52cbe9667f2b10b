"""The fits that answer questions after a search for degrees, so that their errors allow for it."""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from agcm.design.curves.basis import Interpolated, Profile
from agcm.design.mean.design import Design
from agcm.engine.vcov.after_search import AfterSearch
from agcm.errors import AGCMError
from agcm.fitting.fit import Allowance, Fit
from agcm.support.linalg import Array


def allowance(chosen: Fit, largest: Fit | AGCMError) -> Allowance:
    """Where the largest candidate has no fit, the errors are withheld."""
    if isinstance(largest, AGCMError):
        unknown = copy.copy(chosen.distribution)
        unknown.cov = unknown.cov * np.nan
        withheld = replace(chosen, distribution=unknown)
        return Allowance(withheld, withheld)
    design = _as_smooth_as(chosen.design, largest.design)
    coef = _embedding(chosen.design, design) @ chosen.coef
    largest = replace(largest, design=design)
    return Allowance(
        replace(largest, distribution=AfterSearch(largest.distribution, coef)), largest
    )


def _as_smooth_as(chosen: Design, largest: Design) -> Design:
    """The largest design in the same coordinates, but with a slope wherever the chosen has one."""
    made: dict[tuple[Profile, Profile], Profile] = {}

    def smoothed(own: Profile, larger: Profile) -> Profile:
        if larger.continuous or not own.continuous:
            return larger
        return made.setdefault((own, larger), Interpolated(larger, own, chosen.panel.schedule))

    design = replace(
        largest,
        profiles=tuple(map(smoothed, chosen.profiles, largest.profiles)),
        group_profiles=tuple(map(smoothed, chosen.group_profiles, largest.group_profiles)),
    )
    vars(design).update(restrictions=largest.restrictions, rows=largest.rows)
    return design


def _embedding(chosen: Design, largest: Design) -> Array:
    """Maps the chosen model's coefficients to those that give its curves in the largest."""
    schedule, blocks = chosen.panel.schedule, []
    for own, larger in zip(chosen.profiles, largest.profiles, strict=True):
        times = schedule.representative_times if own.continuous else schedule.times
        block = np.linalg.lstsq(larger.values(times), own.values(times), rcond=None)[0]
        # Without this, rounding would give a chosen line a bend, and so a peak.
        blocks.append(block * (np.abs(block) > 1e-10))
    return block_diag(*blocks)
