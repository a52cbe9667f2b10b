"""The fits that answer questions after a search, so that their errors allow for it."""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from agcm.design.curves.basis import Interpolated, Profile
from agcm.design.mean.design import Design
from agcm.engine.vcov.after_search import AfterSearch
from agcm.errors import AGCMError
from agcm.fitting.fit import Allowance, Fit
from agcm.questions.estimands.rivals import Rival
from agcm.support.linalg import Array


def with_nan_errors(chosen: Fit, failure: AGCMError) -> Allowance:
    """Where the largest candidate has no fit."""
    unknown = copy.copy(chosen.distribution)
    unknown.cov = unknown.cov * np.nan
    fit = replace(chosen, distribution=unknown)
    return Allowance(fit, fit, failure)


def by_rival(chosen: Fit, largest: Fit) -> Allowance:
    """For curves of any kind."""
    distribution = copy.copy(chosen.distribution)
    distribution.rival = Rival(largest.design, largest.distribution)
    return Allowance(replace(chosen, distribution=distribution), largest)


def by_embedding(chosen: Fit, largest: Fit) -> Allowance:
    """For profiles that lie within the largest candidate's. Both fits are then in its design."""
    design = _as_smooth_as(chosen.design, largest.design)
    coef = _embedding(chosen.design, design) @ chosen.coef
    largest = replace(largest, design=design)
    return Allowance(
        replace(largest, distribution=AfterSearch(largest.distribution, coef)), largest
    )


def _as_smooth_as(chosen: Design, largest: Design) -> Design:
    """The largest design, with visit means interpolated wherever the chosen curve is continuous."""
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
    # The fit's own rows and restrictions still hold, and need not be worked out again.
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
