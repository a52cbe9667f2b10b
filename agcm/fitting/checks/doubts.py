"""What makes an estimate less trustworthy than it looks."""

from typing import cast

import numpy as np

from agcm.design.grid.spans import bends, is_straight, shares_a_bend
from agcm.design.mean.design import Design
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.two_stage import TwoStageEstimate
from agcm.engine.vcov.conditional import Conditional
from agcm.errors import AGCMError, AGCMWarning
from agcm.fitting import defaults
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.support.wording import show


def doubts(fit: Fit) -> list[AGCMWarning]:
    if not isinstance(fit.estimate, TwoStageEstimate):
        return _of_likelihood(fit)
    if (df := min(fit.estimate.nu)) >= 5:
        return []
    simpler = defaults.simpler_fit(fit.design)
    return [
        AGCMWarning(
            f"The unstructured covariance leaves only {df} degrees of freedom, so intervals are "
            "wide and a real difference is easily missed.",
            f"A structured one would be much more precise: fit({simpler}).",
        )
    ]


def boundary_notes(fit: Fit) -> list[str]:
    if isinstance(fit.estimate, TwoStageEstimate):
        return []
    boundaries = fit.covariance.structure.boundaries(fit.covariance.params)
    note = (
        f"The fit is on the boundary of what its covariance allows: {'; and '.join(boundaries)}. "
        "That is common where the data say little about a variance or a correlation. The curves "
        "and their tests can still be used, but that part of variance_components() is poorly "
        "determined."
    )
    return [note] if boundaries else []


def idle_strata(fit: Fit) -> list[AGCMWarning]:
    by = fit.asked.cov_by_group
    if not by or fit.estimate.structure.n_strata > 1:
        return []
    if by is True:
        cause = "cov_by_group=True changes nothing, because the model has only one group."
        return [AGCMWarning(cause, "Put the grouping column in the formula, as in 'y ~ C(group)'.")]
    cause = f"cov_by_group={by!r} has only one value, so it changes nothing."
    return [AGCMWarning(cause, "Leave it out.")]


def _of_likelihood(fit: Fit) -> list[AGCMWarning]:
    estimate, kind = cast(LikelihoodEstimate, fit.estimate), fit.distribution
    structure = estimate.covariance.structure
    name = structure.label
    found = []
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
        has_closed_form = not isinstance(Estimators(fit.design).two_stage, AGCMError)
        accurate = " Or use fit(method='two-stage'), which stays accurate." * has_closed_form
        found.append(
            AGCMWarning(
                "The fitted covariance is too near singular: rounding may spoil standard errors "
                "and degrees of freedom.",
                "If subjects differ far more than their own values do, model the change from each "
                f"one's first value.{accurate}",
            )
        )
    if structure.depends_on_spacing and structure.panel.schedule.assumed and kind.trusts_covariance:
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


def better_choices(fit: Fit) -> list[AGCMWarning]:
    """Where the user named what the defaults would have avoided, the choice that they make."""
    design, estimate, kind = fit.design, fit.estimate, fit.distribution
    if fit.is_bare or estimate.spec.is_closed_form:
        return []
    structure = estimate.structure
    if (
        (fit.asked.cov_type or fit.asked.cov_struct != "auto")
        and kind.trusts_covariance
        and structure.is_conditionally_independent
        and bends(design)
        and _has_straight_subjects(design, structure)
    ):
        return [
            AGCMWarning(
                "The mean is curved, but the random effects are at most an intercept and a slope, "
                "so standard errors and p-values may be much too small.",
                _allowing_for_a_bend(design),
            )
        ]
    if not structure.unstructured:
        return []
    share = defaults.spent_share(design, structure.strata)
    if share > defaults.MOST_SHARE:
        advice = defaults.simpler_fit(design)
    elif share > defaults.FIRST_ORDER_SHARE and not isinstance(kind, Conditional):
        advice = "method='reml', cov_type='conditional'"
    else:
        return []
    too_few = AGCMWarning(
        "Standard errors and p-values tend to be too small, because there are too few subjects for "
        f"an unstructured covariance ({defaults.few_subjects(design)}).",
        f"Use fit({advice}), or leave the choice to fit().",
        topic=f"too few subjects, so {advice}",
    )
    return [too_few]


def _allowing_for_a_bend(design: Design) -> str:
    if defaults.allows_robust(design):
        return "Use fit(cov_type='robust')."
    if not design.clusters:
        return "Use fit() with no arguments."
    bend = design.notation.on_adding_a_bend()
    return f"The clusters are too few for robust errors, so give the subjects a bend too: {bend}."


def _has_straight_subjects(design: Design, structure: Structure) -> bool:
    assert structure.random
    times = structure.panel.schedule.times
    in_time = structure.visits.effects[:, structure.random.columns]
    return is_straight(times, in_time) and not shares_a_bend(design, structure.random.blocks)


def empty_cells(design: Design) -> list[AGCMWarning]:
    if not design.has_empty_cells:
        return []
    if design.empty_combinations:
        cause = f"No row has {next(iter(design.empty_combinations.values()))}"
        return [
            AGCMWarning(
                f"{cause}, so coefficients and means that need it are NaN.",
                "Ask about the combinations that exist, as in estimate(of='arm', by='sex').",
            )
        ]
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
