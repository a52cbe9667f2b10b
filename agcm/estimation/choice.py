"""Which estimator and which covariance structure run, and why."""

from __future__ import annotations

from agcm.design.design import Design
from agcm.errors import AGCMError, AGCMWarning, ConvergenceError, ModelError, UnsupportedError
from agcm.estimation.estimate import Covariance, Estimate
from agcm.estimation.maximum import Maximum, maximise
from agcm.estimation.nested import nested_deviance
from agcm.estimation.structures import STRUCTURES
from agcm.estimation.support import check_visits_vary
from agcm.estimation.two_stage import Plan, TwoStage, try_plan

METHODS = ("auto", "two-stage", "reml", "ml")
COV_STRUCTS = ("auto", *STRUCTURES)


def estimate(
    design: Design, method: str, cov_struct: str, by_group: bool
) -> tuple[Estimate, list[str], list[AGCMWarning]]:
    """The estimate, notes on the choices made, and what the user must be warned of."""
    cautions = check_visits_vary(design, cov_struct)
    if by_group and len(design.groups) == 1:
        cautions.append(
            AGCMWarning(
                "cov_by_group=True changes nothing, because the model has only one group.",
                "Put the grouping column in the formula, as in 'y ~ C(group)'.",
            )
        )
    fit, notes, more = _estimate(design, method, cov_struct, by_group)
    return fit, notes, [*cautions, *more]


def _estimate(
    design: Design, method: str, cov_struct: str, by_group: bool
) -> tuple[Estimate, list[str], list[AGCMWarning]]:
    notes: list[str] = []
    if method in ("auto", "two-stage"):
        plan = _plan(design, cov_struct, by_group)
        if isinstance(plan, Plan):
            try:
                fit = plan.fit(plan.Y)
            except UnsupportedError as singular:
                if method == "two-stage" or cov_struct == "us":
                    raise
                return _fall_back(design, by_group, True, singular, ["Fitted by REML."])
            if method == "auto":
                notes = ["Two-stage was chosen: the data are complete and the blocks orthogonal."]
            return fit, notes, _imprecision(plan)
        if method == "two-stage":
            raise type(plan)(
                f"The two-stage estimator does not apply: {plan}.",
                "Use method='reml', which takes any design and every observed value.",
            )
        notes = [f"REML was chosen because two-stage does not apply: {plan}."]
    reml = method != "ml"
    try:
        maximum = maximise(design, "us" if cov_struct == "auto" else cov_struct, by_group, reml)
    except (UnsupportedError, ConvergenceError) as failure:
        if cov_struct != "auto":
            raise
        return _fall_back(design, by_group, reml, failure, notes)
    return maximum, notes, [*_doubts(design, maximum), *_overconfidence(design, maximum)]


def _plan(design: Design, cov_struct: str, by_group: bool) -> Plan | AGCMError:
    if by_group:
        return ModelError("it has one covariance for all groups, and cov_by_group=True")
    if cov_struct not in ("auto", "us"):
        return ModelError(f"its covariance is unstructured, and cov_struct={cov_struct!r}")
    return try_plan(design)


def fallback_structure(design: Design, failure: AGCMError) -> tuple[str, AGCMWarning]:
    """What ``cov_struct="auto"`` turns to when ``us`` fails, and the warning that says so."""
    panel = design.panel
    if panel.lengths.max() == 1:
        return "ind", AGCMWarning(
            "Using cov_struct='ind', because each subject was measured only once.",
            "If they were measured again, check that subject= names the right column.",
        )
    few = not panel.schedule.irregular and panel.n_visits < 3
    name = "cs" if few else "random_slope"
    return name, AGCMWarning(f"Using cov_struct={name!r}, because {failure.clause}.")


def _fall_back(
    design: Design, by_group: bool, reml: bool, failure: AGCMError, notes: list[str]
) -> tuple[Estimate, list[str], list[AGCMWarning]]:
    name, message = fallback_structure(design, failure)
    try:
        maximum = maximise(design, name, by_group, reml)
    except (UnsupportedError, ConvergenceError) as second:
        raise type(second)(
            f"{failure.cause} The fallback failed too. {second.cause}", second.advice
        ) from None
    return maximum, notes, [message, *_doubts(design, maximum)]


def _imprecision(plan: Plan) -> list[AGCMWarning]:
    if min(plan.nu) >= 5:
        return []
    return [
        AGCMWarning(
            f"The unstructured covariance leaves only {min(plan.nu)} degrees of freedom.",
            "A structured one, such as cov_struct='random_slope' or 'ar1', would be much more "
            "precise.",
        )
    ]


def _overconfidence(design: Design, maximum: Maximum) -> list[AGCMWarning]:
    """An unstructured Σ̂ in effect regresses a curve's terms on the p − q that its profile omits.

    Kenward and Roger allow for that to first order only. Once those are a third of the residual
    degrees of freedom, 5% tests reject over 10% of true hypotheses.
    """
    panel, covariance = design.panel, maximum.covariance
    sizes = [profile.size for profile in design.group_profiles]
    omitted = panel.n_visits - min(sizes, default=max(p.size for p in design.profiles))
    share = design.groups.sizes.min() / panel.n_subjects if covariance.by_group else 1
    residual = share * (len(panel.y) / panel.n_visits - design.rank)
    if covariance.structure.name != "us" or omitted <= max(residual / 3, 0):
        return []
    return [
        AGCMWarning(
            f"With so few subjects for {panel.n_visits} visits, a likelihood fit with "
            "cov_struct='us' tends to give standard errors and p-values that are too small.",
            "Use a structured covariance such as 'random_slope', degree='saturated', or for "
            "complete data method='two-stage'.",
        )
    ]


def _doubts(design: Design, maximum: Maximum) -> list[AGCMWarning]:
    """What makes a likelihood fit less trustworthy than it looks."""
    structure = maximum.covariance.structure
    name = f"cov_struct={structure.name!r}"
    doubts = [
        AGCMWarning(
            f"The fit is on the boundary of {name}: {text}.", "A simpler structure may do as well."
        )
        for text in maximum.boundaries
    ]
    if maximum.lead is not None:
        doubts.append(
            AGCMWarning(
                f"The likelihood has several maxima. This is the highest that was found, by "
                f"{maximum.lead:.3g} in the log-likelihood.",
                f"Other programs may stop at another. A curve that misses the means is the usual "
                f"cause, since {name} then absorbs the miss: see lack_of_fit().",
            )
        )
    if maximum.is_near_singular:
        doubts.append(
            AGCMWarning(
                "The fitted covariance is too near singular: rounding may spoil standard errors "
                "and degrees of freedom.",
                "If subjects differ far more than their own values do, model the change from each "
                "one's first value. For complete data, method='two-stage' stays accurate.",
            )
        )
    if structure.uses == "times" and design.panel.schedule.assumed:
        doubts.append(
            AGCMWarning(
                f"{name} depends on the times, and Y gives none, so 1, 2, ... are assumed.",
                "Give them as the column labels, in rising order: pd.DataFrame(Y, columns=times).",
            )
        )
    return doubts


def refit(design: Design, like: Covariance, reml: bool) -> Maximum:
    """Another model, or another method, with the same kind of covariance."""
    return maximise(design, like.structure.name, like.by_group, reml, like)


def ml_log_likelihood(design: Design, fit: Estimate) -> float:
    """ℓ at the ML fit of the same model. Raises the reason if there is none."""
    if isinstance(fit, Maximum) and fit.method == "ml":
        return fit.log_likelihood(design)
    deviance = nested_deviance(fit) if isinstance(fit, TwoStage) else None
    if deviance is not None:
        return -deviance / 2
    return refit(design, fit.covariance, False).log_likelihood(design)


def residual_squares(design: Design, fit: Estimate) -> float:
    """The paper's RMSS, over the observed values."""
    if isinstance(fit, TwoStage):
        return float(fit.rmss)
    residuals = design.panel.y - design.mean(fit.to_design @ fit.coef)
    return float(residuals @ residuals)
