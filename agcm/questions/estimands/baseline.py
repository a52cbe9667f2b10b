"""A common baseline: whether a model has one, and warnings where it looks like a mistake."""

import numpy as np

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.design.mean.x_columns import base_key
from agcm.errors import AGCMWarning, ModelError
from agcm.questions.estimands.curves import curve_rows
from agcm.support.linalg import Array
from agcm.support.wording import listing

# For smooth curves, a subject first seen within this fraction of the study counts as seen at
# baseline, since moving the constraint that far changes little.
NEAR = 0.1


def shares_baseline(design: Design) -> bool:
    """Whether the groups start equal, by ``common_baseline`` or as in ``week + arm:week``."""
    if design.common_baseline or design.group_columns or len(design.groups) == 1:
        return design.common_baseline
    x = ReferenceGrid(design).x(design.panel.schedule.times[:1])[:, 0]
    return not np.ptp(x[:, design.column_of] * design.visit_basis[0], axis=0).any()


def first_time(design: Design) -> str:
    panel = design.panel
    return f"{panel.names.time} = {panel.label_time(float(panel.schedule.times[0]))}"


def check_baseline(design: Design) -> list[AGCMWarning]:
    if not design.common_baseline:
        return []
    gaps = np.diff(curve_rows(ReferenceGrid(design), "mean", design.panel.schedule.times), axis=0)
    basis = design.restrictions.basis if design.restrictions else np.eye(design.size)
    if np.abs(gaps @ basis).max() <= 1e-10 * np.abs(gaps).max():
        raise ModelError(
            f"With common_baseline=True the groups of {design.groups.label} could never differ, "
            "because their curves are parallel.",
            "Cross them with time, or name the randomised factor with group=.",
        )
    return list(filter(None, [_misplaced(design), _erased_terms(design, basis)]))


def _misplaced(design: Design) -> AGCMWarning | None:
    """A warning if the groups are made equal at a time that may not be the baseline."""
    panel, times = design.panel, design.panel.schedule.times
    if panel.schedule.positions[0] != 0:
        first = panel.label_time(times[0])
        return AGCMWarning(
            f"The first visit has no values, so the common baseline is at {first}. Any real "
            "difference between the groups at that time is erased.",
            "If treatment had begun by then, use common_baseline=False.",
        )
    delays = panel.schedule.occasions[panel.occasion[panel.starts[:-1]]] - times[0]
    allowed_delay = NEAR * np.ptp(times) if design.is_smooth else 0.0
    present = np.count_nonzero(delays <= allowed_delay)
    if present >= panel.n_subjects / 2:
        return None
    return AGCMWarning(
        f"common_baseline=True ties the groups at {first_time(design)}, where only {present:,} of "
        f"{panel.n_subjects:,} subjects were seen. It may not be the start of the study for the "
        "rest.",
        "If that is not the baseline, leave out the earlier rows, or name the visits with visit=.",
    )


def _erased_terms(design: Design, basis: Array) -> AGCMWarning | None:
    """A warning of terms that only shift a group's curve, which a common baseline makes zero."""
    bases, weights = design.bases_and_weights()
    unequal = np.flatnonzero(np.ptp(weights, axis=0) > 0)
    is_zero = np.logical_and.reduceat(~basis.any(axis=1), design.offsets[:-1])
    kept = {base_key(bases[j]) for j in unequal if not is_zero[j]}
    terms = (design.columns[j].term for j in unequal if base_key(bases[j]) not in kept)
    erased = dict.fromkeys(filter(None, terms))
    if not erased:
        return None
    return AGCMWarning(
        f"common_baseline=True makes {listing(erased)} zero at the first time, and so always.",
        "Cross it with time, or leave it out.",
    )
