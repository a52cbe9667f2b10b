"""What makes an estimate less trustworthy than it looks."""

from typing import cast

import numpy as np

from agcm.covariance.structure import Structure
from agcm.errors import AGCMWarning
from agcm.estimation.estimate import Estimate, FitSpec
from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.estimation.two_stage import TwoStageEstimate
from agcm.fitting.omitted_terms import omitted_random_terms
from agcm.grid.spans import bends, is_straight, shares_a_bend
from agcm.mean.design import Design
from agcm.specify import defaults
from agcm.vcov.asymptotic import Asymptotic
from agcm.vcov.conditional import Conditional
from agcm.vcov.robust import has_enough_clusters
from agcm.wording import show


def doubts(design: Design, estimate: Estimate, asked: FitSpec) -> list[AGCMWarning]:
    if isinstance(estimate, TwoStageEstimate):
        return _of_two_stage(design, estimate, asked)
    return _of_likelihood(cast(LikelihoodEstimate, estimate))


def _of_two_stage(design: Design, estimate: TwoStageEstimate, asked: FitSpec) -> list[AGCMWarning]:
    df, better = min(estimate.estimator.nu), defaults.simpler_fit
    if df < 5:
        return [
            AGCMWarning(
                f"The unstructured covariance leaves only {df} degrees of freedom, so intervals "
                "are wide and a real difference is easily missed.",
                f"A structured one would be much more precise: fit({better(design)}).",
            )
        ]
    if defaults.leaves_all_open(asked) and defaults.spent_share(design) > defaults.COSTLY_SHARE:
        return [
            AGCMWarning(
                f"With {defaults.few_subjects(design)}, the paper's two-stage estimator has exact "
                "tests but little power: it can miss a real difference, and its curves can lie far "
                "from the data.",
                f"fit({better(design)}) does better. To keep this fit, name method='two-stage'.",
                topic="two-stage has little power",
            )
        ]
    return []


def _of_likelihood(estimate: LikelihoodEstimate) -> list[AGCMWarning]:
    structure = estimate.covariance.structure
    name = structure.label
    found = []
    if boundaries := structure.boundaries(estimate.covariance.params):
        found.append(
            AGCMWarning(
                "The fit is on the boundary of what its covariance allows: "
                f"{'; and '.join(boundaries)}. That is common where the data say little about a "
                "variance or a correlation. The curves and their tests can still be used, but that "
                "part of variance_components() is poorly determined.",
                "For standard errors that do not rely on it, use fit(cov_type='robust')."
                if has_enough_clusters(estimate.model)
                else "The clusters are too few for robust errors. Consider a fixed term for them.",
            )
        )
    if estimate.lead is not None:
        found.append(
            AGCMWarning(
                f"The likelihood has several maxima. This is the highest that was found, by "
                f"{estimate.lead:.3g} in the log-likelihood. Other programs may stop at another, "
                "with other estimates and p-values.",
                "The usual cause is a curve that misses the means: see lack_of_fit().",
                topic="several maxima",
            )
        )
    # Below these, rounding can reach the third digit of a standard error.
    delicate = structure.subject.size > 4 and not structure.unstructured
    if estimate.deviance.smallest_variance < (2e-7 if delicate else 3e-10):
        found.append(
            AGCMWarning(
                "The fitted covariance is too near singular: rounding may spoil standard errors "
                "and degrees of freedom.",
                "If subjects differ far more than their own values do, model the change from each "
                "one's first value. For complete data, method='two-stage' stays accurate.",
            )
        )
    if structure.depends_on_spacing and structure.panel.schedule.assumed:
        found.append(
            AGCMWarning(
                f"{name} depends on the times, and the data give none, so 1, 2, ... are assumed. "
                "If the visits were not evenly spaced, the standard errors are wrong.",
                "Give a numeric column as time=."
                if structure.panel.scale.ordinal
                else "Give them as Y's column labels, rising: pd.DataFrame(Y, columns=times).",
            )
        )
    return found


def better_choices(
    design: Design, estimate: Estimate, kind: Asymptotic, asked: FitSpec
) -> list[AGCMWarning]:
    """Where the user named what the defaults would have avoided, the choice that they make."""
    if estimate.spec.method == "two-stage":
        return []
    structure = estimate.covariance.structure
    named = asked.cov_type or asked.cov_struct != "auto"
    if (
        named
        and design.is_linear
        and kind.trusts_covariance
        and structure.is_conditionally_independent
        and bends(design)
        and _has_straight_subjects(design, structure)
    ):
        return [
            AGCMWarning(
                "The mean is curved, but the random effects are at most an intercept and a slope, "
                "so standard errors and p-values may be much too small.",
                "Use fit(cov_type='robust')."
                if has_enough_clusters(estimate.model)
                else "The clusters are too few for robust errors, so give the subjects a bend too, "
                "as with random=2.",
            )
        ]
    omitted = omitted_random_terms(design, estimate) if kind.trusts_covariance else []
    if not (design.is_linear and structure.unstructured):
        return omitted
    share = defaults.spent_share(design, structure.strata)
    if share > defaults.MOST_SHARE:
        advice = defaults.simpler_fit(design)
    elif share > defaults.FIRST_ORDER_SHARE and not isinstance(kind, Conditional):
        advice = "method='reml', cov_type='conditional'"
    else:
        return omitted
    too_few = AGCMWarning(
        "Standard errors and p-values tend to be too small, because there are too few subjects for "
        f"an unstructured covariance ({defaults.few_subjects(design)}).",
        f"Use fit({advice}), or leave the choice to fit().",
        topic=f"too few subjects, so {advice}",
    )
    return [*omitted, too_few]


def _has_straight_subjects(design: Design, structure: Structure) -> bool:
    assert structure.random
    times = structure.panel.schedule.times
    in_time = structure.visits.effects[:, structure.random.columns]
    return is_straight(times, in_time) and not shares_a_bend(design, structure.random.blocks)


def empty_cells(design: Design) -> list[AGCMWarning]:
    if design.lost is None or not design.lost.size:
        return []
    keys, panel = design.groups.keys, design.panel
    cells = [
        f"{show(keys[g])} at {panel.name_visit(v)}" for g, v in np.argwhere(~design.attendance)
    ]
    more = f" and {len(cells) - 3} more" if len(cells) > 3 else ""
    return [
        AGCMWarning(
            f"Nobody was seen in group {', '.join(cells[:3])}{more}, so means that need those "
            "cells are NaN.",
            "model.describe() counts the values in each. To compare the groups, ask for a visit "
            "that all attended, with contrast(at=...).",
        )
    ]
