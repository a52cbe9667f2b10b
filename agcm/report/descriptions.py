"""A model in words, for notes and footnotes."""

import numbers

from agcm.data.columns import Labels
from agcm.fitting.fit import Fit
from agcm.formula.coding import Coding, term_label
from agcm.grid.baseline import first_time
from agcm.mean.curve_design import CurveDesign
from agcm.mean.design import Design
from agcm.profiles.basis import SATURATED, Profile
from agcm.report.r_syntax import in_r_syntax
from agcm.wording import show

METHODS = {"two-stage": "the two-stage estimator", "reml": "REML", "ml": "maximum likelihood"}
MOST_TERMS = 20


def mean_in_r(design: Design) -> str:
    """A note that gives the mean as an R formula, with each term's function of time written out."""
    coding, scale = design.coding, design.panel.scale
    if coding is None:
        return ""
    if isinstance(design, CurveDesign):
        return _equations(design)
    formula = coding.formula if design.has_time_in_formula else _full_formula(design, coding)
    note = f"The mean, as R would write it: {in_r_syntax(formula)}"
    has_curve = any(profile.continuous and profile.size > 1 for profile in design.blocks)
    if has_curve and (scale.names or scale.unit.startswith("days")):
        note += f", with {design.panel.names.time} as a number"
    if design.common_baseline:
        note += f". The groups of {design.groups.label} share their mean at {first_time(design)}"
    return f"{note}."


def nesting_in_words(design: Design) -> str:
    coding = design.coding
    if coding is None or coding.nesting is None:
        return ""
    clauses = (
        f"{term_label((code,), coding)} is nested in {term_label(outer, coding)}"
        for code, outer in coding.nesting.outer.items()
        if outer
    )
    return f"In the mean, {', and '.join(clauses)}. Each level is averaged over those inside it."


def _equations(design: CurveDesign) -> str:
    families = dict.fromkeys(design.families)
    note = " ".join(f"The {family.name} curve is {family.equation}." for family in families)
    note += f" Here t is {design.panel.names.time}."
    if len(families) > 1:
        note += " A rate or an inflection means something else in each, and does not compare."
    if any(column.term for column in design.columns):
        note += (
            " The groups' coefficients are for covariates of zero; for their average, use "
            f"estimate({design.parameters[0]!r})."
        )
    if design.variation.random or design.clusters:
        note += (
            " A group's curve is that of its typical subject, whose random effects are zero, and "
            "not quite the average of its subjects' curves."
        )
    return note


def _full_formula(design: Design, coding: Coding) -> str:
    """Each column of X crossed with its profile, for a formula that leaves time out."""
    groups, terms = design.groups, []
    for column, profile in zip(design.columns, design.profiles, strict=True):
        term = column.term or (groups.label if coding.group_term else "")
        if column.group is not None:
            if len(set(design.group_profiles)) > 1:
                term = term.replace(groups.label, groups.names[column.group], 1)
            term = term.replace(f"{groups.label}:", f"{groups.label} * ", 1)
        parts = [_with_factors(part, coding) for part in term.split(" * ")]
        terms.append(" * ".join(filter(None, [*parts, _in_time(design, profile)])) or "1")
    terms = list(dict.fromkeys(terms))
    if len(terms) > MOST_TERMS:
        terms[MOST_TERMS:] = ["..."]
    return f"{design.response_name} ~ {' + '.join(terms)}"


def _with_factors(term: str, coding: Coding) -> str:
    """Wrap categories that are coded as numbers in factor(), or R would take them as numbers."""
    numbered = {
        evaluator.factor.label
        for evaluator in coding.evaluators.values()
        if evaluator.factor.plain
        and isinstance(evaluator.value, Labels)
        and all(isinstance(level, numbers.Real) for level in evaluator.value.levels)
    }
    return ":".join(f"factor({part})" if part in numbered else part for part in term.split(":"))


def _in_time(design: Design, profile: Profile) -> str:
    panel, origin = design.panel, design.family.origin
    name = f"I({panel.names.time} - {show(origin)})" if origin else str(panel.names.time)
    if profile.degree == SATURATED:
        return f"factor({panel.names.time if panel.schedule.common else panel.names.visit})"
    if isinstance(profile.degree, str):
        return f"({profile.degree})"
    if profile.degree < 2:
        return name if profile.degree else ""
    return f"poly({name}, {profile.degree}, raw=TRUE)"


def covariance_in_words(fit: Fit) -> str:
    structure, variation = fit.covariance.structure, fit.design.variation
    parts = [f"{structure.title} with a nugget" if structure.nugget else structure.title]
    if structure.strata:
        parts.append(f"by {structure.strata.label}")
    return ", ".join([*parts, *map(variation.label, variation.given)])


def footnotes(fit: Fit, errors: bool = True) -> list[str]:
    panel = fit.design.panel
    method = (
        f"Fitted by {METHODS[fit.estimate.spec.method]} to {panel.nobs:,} values of "
        f"{panel.n_subjects:,} subjects. Covariance: {covariance_in_words(fit)}."
    )
    if errors:
        method += f" Standard errors: {fit.distribution.title}."
    of_mean = [mean_in_r(fit.design), nesting_in_words(fit.design), fit.design.groups.note]
    return [" ".join(filter(None, of_mean)), method]
