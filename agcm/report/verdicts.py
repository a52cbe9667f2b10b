"""What a summary says in words: what was found, and whether the fit can be trusted."""

import numpy as np

from agcm.design.grid.spans import omitted_dimensions
from agcm.design.mean.notation import PoorCurves
from agcm.errors import AGCMError
from agcm.fitting.checks.lack_of_fit import LackOfFit
from agcm.fitting.checks.misses import Misses
from agcm.fitting.checks.spread import unequal_spread
from agcm.fitting.defaults import simpler_fit
from agcm.fitting.fit import Fit
from agcm.fitting.remedy_words import own_covariances
from agcm.report.conclusion import conclusion
from agcm.support.wording import listing, sentence, show

# A test with fewer denominator degrees of freedom misses all but gross lack of fit.
TELLING_DF = 6


def verdicts(
    fit: Fit, test: LackOfFit | AGCMError, misses: Misses, pvalues: dict[str, float]
) -> tuple[str, list[str]]:
    """The conclusion from the groups' ``pvalues``; and the checks, each with advice."""
    distant = _distant_curves(fit, test, misses)
    unequal = _unequal_covariances(fit, misses)
    fails = isinstance(test, LackOfFit) and test.is_found
    is_robust = not (fit.regresses_on_omitted_terms or fit.distribution.trusts_covariance)
    # Dropout can pull such a curve away, unless it was held against the visit means.
    is_allowed_for = fit.estimate.spec.method == "ols" or (
        is_robust and bool(fit.design.panel.complete or fit.visit_means)
    )
    is_doubted = bool(unequal or ((fails or distant) and not is_allowed_for))
    checks = [_lack_of_fit(fit, test, misses, is_allowed_for), distant, unequal, search_caveat(fit)]
    return conclusion(fit.design, pvalues, is_doubted), [text for text in checks if text]


def search_caveat(fit: Fit) -> str:
    if fit.search is None:
        return ""
    search, chosen = fit.search, f"{fit.design.notation.noun}s"
    first, *others = dict.fromkeys(profile.degree for profile in search.design.group_profiles)
    shared = f"degree {first}" if isinstance(first, int) else first
    candidate = f"the {search.role} ({search.label if others else f'{shared} for every group'})"
    cause = f"The {chosen} were chosen by a search, which these intervals and p-values ignore"
    if search.tests == "chosen":
        return f"{cause}, so they are too small. Test in {candidate}: res.largest."
    if isinstance(search.largest, AGCMError):
        return (
            f"{cause}. There are no F tests, because the {search.role} has no fit. {search.largest}"
        )
    tests = f"The {chosen} were chosen by a search. So the F tests are those of {candidate}"
    return (
        f"{tests}, and estimates, contrasts, bands and predictions have errors that allow for the "
        "search. The table of coefficients describes the chosen model, as if there had been none."
    )


def _lack_of_fit(
    fit: Fit, test: LackOfFit | AGCMError, misses: Misses, is_allowed_for: bool
) -> str:
    """``is_allowed_for`` if the fit's intervals and tests hold for a curve that does not fit."""
    if isinstance(test, AGCMError):
        return f"Lack of fit: not tested. {test}"
    if not test.groups and fit.design.roughness:
        return "Lack of fit: nothing to test, because a smooth curve bends as its means ask."
    if not test.groups:
        return "Lack of fit: nothing to test, because every curve has a mean for each visit."
    design = fit.design
    keys, untested = design.groups.keys[test.groups], test.untested()
    against = "a mean for each visit"
    if test.fallback:
        against = "the next power of time"
    gap = f" Too few subjects to test {listing(keys[untested])}." if len(untested) else ""
    why = f" The visits were not tested singly, because {test.fallback}." if test.fallback else ""
    failing = test.failing()
    meaning = "Estimates and standard errors from a curve that does not fit can mislead."
    if is_allowed_for:
        meaning = "The intervals are for the nearest curve of this kind, and not for each mean."
    freer = _freer_curves(fit, not test.fallback)
    advice = f"{meaning} If plot() shows a miss that matters, try {freer}."
    if not failing and test.together and test.is_found:
        return (
            f"Lack of fit: FOUND for the groups together (p = {test.together.pvalue:.2g}), against "
            f"{against}. {advice}{why}"
        )
    if len(untested) == len(keys):
        return f"Lack of fit: not tested.{gap} Check the curves with plot()."
    if not failing:
        most_df = np.nanmax(
            [row[2] for row in [*test.rows, *([test.together.row()] if test.together else [])]]
        )
        if most_df < TELLING_DF:
            return (
                f"Lack of fit: cannot tell. Against {against}, the tests have at most "
                f"{most_df:.1f} degrees of freedom, and could miss a poor curve.{gap} Check the "
                f"curves with plot().{why}"
            )
        tested = np.delete(keys, untested)
        level = f"5% over {len(tested)} groups" if len(tested) > 1 else "5%"
        if test.together and len(tested) > 1:
            level += ", alone and together"
        only = f" for {listing(tested)} alone" if untested else ""
        return f"Lack of fit: none found{only} (at {level}) against {against}.{gap}{why}"
    worst = max(failing, key=lambda i: abs(misses.largest(test.groups[i])[0]))
    size, time = misses.largest(test.groups[worst])
    few = "so few clusters" if design.clusters else "a group of one subject"
    doubt = f" With {few}, this test rejects too often." if test.cautions else ""
    return (
        f"Lack of fit: FOUND for {design.groups.label} {listing(keys[failing], 12)}, against "
        f"{against}. For {design.groups.label} {show(keys[worst])} the curve misses by "
        f"{abs(size):.3g} at {design.panel.names.time} = {time:g}. {advice}{gap}{doubt}{why}"
    )


def _freer_curves(fit: Fit, by_visit: bool = True) -> str:
    size = max(profile.size for profile in fit.design.group_profiles or fit.design.profiles)
    return fit.design.notation.freer_curves(PoorCurves(size, by_visit, bool(fit.search)))


def _distant_curves(fit: Fit, test: LackOfFit | AGCMError, misses: Misses) -> str:
    """For curves that the F test passed, or could not test."""
    design, schedule, z = fit.design, fit.design.panel.schedule, misses.distant(test)
    if isinstance(test, LackOfFit):
        if test.is_found and not fit.regresses_on_omitted_terms:
            return ""  # the verdict on lack of fit has said all
        z[np.array(test.groups, int)[test.failing()]] = 0
    if not z.any():
        return ""
    g, visit = np.unravel_index(np.abs(z).argmax(), z.shape)
    is_saturated = isinstance(test, LackOfFit) and g not in test.groups
    has_visits = isinstance(test, LackOfFit) and not test.fallback
    return (
        f"Distant curve: FOUND for {design.groups.label} "
        f"{listing(design.groups.keys[z.any(axis=1)], 12)}, although no F test shows it. That of "
        f"{show(design.groups.keys[g])} lies {abs(misses.mean[g, visit]):.3g} "
        f"{'below' if z[g, visit] > 0 else 'above'} its mean at {design.panel.names.time} = "
        f"{schedule.times[visit]:g}, which is {abs(z[g, visit]):.1f} standard errors. "
        f"Look at plot(), and use {_nearer_curves(fit, is_saturated, has_visits)}."
    )


def _nearer_curves(fit: Fit, is_saturated: bool, has_visits: bool) -> str:
    """The arguments that bring a distant curve nearer to its means.

    The fit ``has_visits`` if a mean can be fitted to each.
    """
    design, advice = fit.design, _freer_curves(fit, has_visits)
    if is_saturated:
        advice = "a mean in which each group has more terms to itself"
    elif fit.regresses_on_omitted_terms:
        simpler = f"fit({simpler_fit(design, robust=True)})"
        advice = f"{advice}; or {simpler}" if has_visits else simpler
    if not design.common_baseline:
        return advice
    if omitted_dimensions(design).any():
        return f"common_baseline=False if the groups start apart, or else {advice}"
    return "common_baseline=False"


def _unequal_covariances(fit: Fit, misses: Misses) -> str:
    if not (fit.distribution.trusts_covariance and (spread := unequal_spread(fit, misses)).ratio):
        return ""
    return (
        f"Unequal covariances: FOUND. Over all visits, {spread.in_words(fit.design)}, so one "
        "covariance for all gives them intervals that are too short. "
        f"{sentence(own_covariances(fit.design))}"
    )
