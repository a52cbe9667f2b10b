"""What makes an estimate less trustworthy than it looks."""

from __future__ import annotations

from functools import singledispatch

from agcm.errors import AGCMWarning
from agcm.estimation.estimate import Estimate
from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.estimation.two_stage import TwoStageEstimate


@singledispatch
def doubts(estimate: Estimate) -> list[AGCMWarning]:
    raise NotImplementedError


@doubts.register
def _of_two_stage(estimate: TwoStageEstimate) -> list[AGCMWarning]:
    df = min(estimate.estimator.nu)
    if df >= 5:
        return []
    return [
        AGCMWarning(
            f"The unstructured covariance leaves only {df} degrees of freedom.",
            "A structured one, such as cov_struct='random_slope' or 'ar1', would be much more "
            "precise.",
        )
    ]


@doubts.register
def _of_likelihood(estimate: LikelihoodEstimate) -> list[AGCMWarning]:
    structure = estimate.covariance.structure
    name = structure.label
    found = [
        AGCMWarning(
            f"The fit is on the boundary of {name}: {text}.", "A simpler structure may do as well."
        )
        for text in structure.boundaries(estimate.covariance.params)
    ]
    if estimate.lead is not None:
        found.append(
            AGCMWarning(
                f"The likelihood has several maxima. This is the highest that was found, by "
                f"{estimate.lead:.3g} in the log-likelihood.",
                f"Other programs may stop at another. A curve that misses the means is the usual "
                f"cause, since {name} then absorbs the miss: see lack_of_fit().",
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
    if structure.needs_times and structure.panel.schedule.assumed:
        found.append(
            AGCMWarning(
                f"{name} depends on the times, and Y gives none, so 1, 2, ... are assumed.",
                "Give them as the column labels, in rising order: pd.DataFrame(Y, columns=times).",
            )
        )
    return [*found, *_overconfidence(estimate)]


def _overconfidence(estimate: LikelihoodEstimate) -> list[AGCMWarning]:
    """An unstructured Σ̂ in effect regresses a curve's terms on the p − q that its profile omits.

    Kenward and Roger allow for that to first order only. Once those are a third of the residual
    degrees of freedom, 5% tests reject over 10% of true hypotheses.
    """
    design, structure, panel = estimate.design, estimate.covariance.structure, estimate.design.panel
    sizes = [profile.size for profile in design.group_profiles]
    omitted = panel.n_visits - min(sizes, default=max(p.size for p in design.profiles))
    share = structure.strata.sizes.min() / panel.n_subjects if structure.strata else 1
    residual = share * (panel.nobs / panel.n_visits - design.rank)
    if not structure.unstructured or omitted <= max(residual / 3, 0):
        return []
    return [
        AGCMWarning(
            f"With so few subjects for {panel.n_visits} visits, a likelihood fit with "
            "cov_struct='us' tends to give standard errors and p-values that are too small.",
            "Use a structured covariance such as 'random_slope', degree='saturated', or for "
            "complete data method='two-stage'.",
        )
    ]
