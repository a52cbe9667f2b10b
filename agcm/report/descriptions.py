"""A model in words, for notes and footnotes."""

import numbers
import re

from agcm.data.columns import Labels
from agcm.fitting.fit import Fit
from agcm.formula.coding import Coding
from agcm.grid.baseline import first_time
from agcm.mean.design import Design
from agcm.profiles.basis import SATURATED, Profile
from agcm.wording import show

METHODS = {"two-stage": "the two-stage estimator", "reml": "REML", "ml": "maximum likelihood"}


def mean_in_r(design: Design) -> str:
    """With each term's course in time spelt out."""
    coding, groups = design.coding, design.groups
    if coding is None:
        return ""
    text = coding.formula
    tie = f" The groups of {groups.label} share their mean at {first_time(design)}."
    if not design.has_time_in_formula:
        terms: dict[str, None] = {}
        for column, profile in zip(design.columns, design.profiles, strict=True):
            own = column.term or (groups.label if coding.group_term else "")
            if column.group is not None and len(set(design.group_profiles)) > 1:
                own = own.replace(groups.label, groups.names[column.group], 1)
            own = (
                own
                if column.group is None
                else own.replace(f"{groups.label}:", f"{groups.label} * ", 1)
            )
            own = _with_factors(own, coding)
            terms[" * ".join(filter(None, [own, _in_time(design, profile)])) or "1"] = None
        listed = [*terms] if len(terms) <= 20 else [*[*terms][:20], "..."]
        text = f"{design.response_name} ~ {' + '.join(listed)}"
    scale = design.panel.scale
    is_numeric = (scale.names or scale.unit.startswith("days")) and any(
        profile.continuous and profile.size > 1 for profile in design.blocks
    )
    number = f", with {design.panel.names.time} as a number" * bool(is_numeric)
    text = re.sub(r"\bC\(([^(),]+)\)", r"factor(\1)", text).replace("**", "^")
    text = re.sub(r"\bnp\.", "", text)
    return f"The mean, as R would write it: {text}{number}.{tie * design.common_baseline}"


def _with_factors(term: str, coding: Coding) -> str:
    """R takes a column of numbers as a factor only when told to."""
    numbered = {
        own.factor.label
        for own in coding.evaluators.values()
        if own.factor.plain
        and isinstance(own.value, Labels)
        and all(isinstance(level, numbers.Real) for level in own.value.levels)
    }
    parts = re.split(r"(:| \* )", term)
    return "".join(f"factor({part})" if part in numbered else part for part in parts)


def _in_time(design: Design, profile: Profile) -> str:
    panel, origin = design.panel, design.family.origin
    name = f"I({panel.names.time} - {show(origin)})" if origin else str(panel.names.time)
    if profile.degree == SATURATED:
        return f"factor({panel.names.time if panel.schedule.common else panel.names.visit})"
    if isinstance(profile.degree, str):
        return f"({profile.degree})"
    if profile.degree < 2:
        return ["", name][profile.degree]
    return f"poly({name}, {profile.degree}, raw=TRUE)"


def covariance_in_words(fit: Fit) -> str:
    structure, variation = fit.covariance.structure, fit.design.variation
    parts = [structure.title + " with a nugget" * structure.nugget]
    parts += [f"by {structure.strata.label}"] if structure.strata else []
    return ", ".join([*parts, *map(variation.label, variation.given)])


def footnotes(fit: Fit, errors: bool = True) -> list[str]:
    panel = fit.design.panel
    return [
        f"{mean_in_r(fit.design)} {fit.design.groups.note}".strip(),
        f"Fitted by {METHODS[fit.estimate.spec.method]} to {panel.nobs:,} values of "
        f"{panel.n_subjects:,} subjects. Covariance: {covariance_in_words(fit)}."
        + f" Standard errors: {fit.distribution.title}."
        * errors,
    ]
