"""The rules for whatever a FitSpec leaves open. They stand here once, for every kind of fit.

With p visits, q terms in a curve and N observations, s = (p − q) / (N / p − rank X) is the share of
the degrees of freedom that an unstructured Σ spends on the dimensions which the curves omit. For
each thing that is left open, the first case that applies is taken.

    Left open                     Case                            Fit
    method, structure and type    complete data, s ≤ 0.5          two-stage
                                  s ≤ 0.1                         us, Kenward–Roger
                                  s ≤ 0.5                         us, conditional
                                  otherwise, or us fails          fall back: to ind if subjects have
                                                                    one visit, or cs if two; or else
    structure and type            fell back; lines only           random_slope, Kenward–Roger
                                  fell back; some curve bends     random_slope, robust

    For a smooth curve
    structure and type            no random effects               random_slope, robust

    For a nonlinear curve
    method                                                        REML
    SITAR's df                                                    from 4 to 8, by BIC
    random                                                        all but shape; then
                                                                    fewer, until it converges
    structure                     beside random effects           ind
                                  without them                    us, or else ar1 or exp
    type                          some parameter is not random    robust

The response matters here only in whether a fit exists. ``fitting.remedies`` then holds that fit
against the data, and may change it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar, cast

import numpy as np

from agcm.data.groups import Groups
from agcm.design.grid.spans import bends, omitted_dimensions
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.design.specify.curve_arguments import SELDOM_RANDOM
from agcm.engine.covariance.correlation import PRESETS
from agcm.engine.estimation.estimate import CovStruct, Estimate, FitSpec
from agcm.engine.estimation.problem import rank_in
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.vcov.conditional import Conditional
from agcm.engine.vcov.registry import COV_TYPES, types_for
from agcm.engine.vcov.robust import PartlyRobust, Robust, has_enough_clusters
from agcm.errors import (
    AGCMError,
    AGCMWarning,
    ConvergenceError,
    ModelError,
    UndeterminedError,
    UnsupportedError,
    outcome,
)
from agcm.fitting.checks.exact_visits import ExactVisits
from agcm.fitting.estimators import Estimators, no_closed_form
from agcm.fitting.fit import Fit
from agcm.fitting.structures import random_lines, simple_structures
from agcm.support.linalg import Array
from agcm.support.wording import count

_Result = TypeVar("_Result")

# The largest s at which 5% tests reject about 5%, by Kenward and Roger's errors and by conditional.
FIRST_ORDER_SHARE = 0.1
MOST_SHARE = 0.5
CURVED = "the mean is curved, but the random effects are only an intercept and a slope"
_FADING = "a subject's values are less alike the further apart they are"
FALLBACKS = {
    "random_slope": "each subject has its own level and slope",
    "cs": "each subject has its own level",
    "ar1": _FADING,
    "exp": _FADING,
}


@dataclass
class Chosen(Generic[_Result]):
    """A result, with the reasons for the choices behind it, and warnings about them."""

    result: _Result
    notes: list[str] = field(default_factory=list)
    cautions: list[AGCMWarning] = field(default_factory=list)


def implied(design: Design, spec: FitSpec) -> FitSpec:
    """With random effects, a residual is independent unless the user says otherwise."""
    has_effects = design.variation.random or design.notation.independent_errors
    return replace(spec, cov_struct="ind") if has_effects and spec.cov_struct == "auto" else spec


def choose_method(estimators: Estimators, spec: FitSpec) -> Chosen[FitSpec]:
    """Two-stage where it applies and has enough subjects, and otherwise REML."""
    if spec.method == "auto" and spec.cov_type:
        spec = replace(spec, method=COV_TYPES[spec.cov_type].methods[0])
        if spec.method != "auto":
            title = "Two-stage" if spec.method == "two-stage" else spec.method.upper()
            note = f"{title} was chosen because cov_type={spec.cov_type!r} needs it."
            return Chosen(choose_method(estimators, spec).result, [note])
    estimators.design.notation.refuse(spec.method)
    if spec.method in ("reml", "ml", "nlme"):
        return Chosen(spec)
    obstacle = estimators.two_stage_obstacle(spec)
    if obstacle is None and spec.is_closed_form:
        return Chosen(spec)
    if obstacle is None and leaves_all_open(spec) and spent_share(estimators.design) > MOST_SHARE:
        note = (
            "REML was chosen, because with so few subjects the paper's estimator has little power, "
            "and its curves can lie far from the data. For it, use method='two-stage'."
        )
        return Chosen(replace(spec, method="reml"), [note])
    if obstacle is None:
        note = (
            "Two-stage was chosen, because no visit is missing and the model allows it. For R's "
            "numbers, use method='reml'."
        )
        return Chosen(replace(spec, method="two-stage"), [note])
    if spec.is_closed_form:
        raise no_closed_form(obstacle, spec)
    note = f"REML was chosen because two-stage does not apply: {obstacle}."
    return Chosen(replace(spec, method="reml"), [note])


def choose_structure(
    design: Design,
    cov_struct: CovStruct,
    attempt: Callable[[CovStruct], _Result],
    exact: ExactVisits | None = None,
) -> Chosen[_Result]:
    """``attempt`` with the structure that was named; or with ``us``, and if that fails, another.

    ``exact`` describes any visits whose response has no error, as when all are 100% at baseline.
    They rule out a variance for each visit. If the curves have about a mean for each visit,
    nothing is lost by leaving them out, so they are an error. Otherwise the fit falls back.
    """
    if cov_struct != "auto":
        if exact and PRESETS[cov_struct].heterogeneous:
            raise exact.refusal()
        return Chosen(attempt(cov_struct), cautions=[exact.caution(cov_struct)] if exact else [])
    if exact and not (exact.constant and spent_share(design) > FIRST_ORDER_SHARE):
        raise exact.refusal()
    try:
        if exact:
            raise UnsupportedError(f"{exact.cause}.")
        return Chosen(attempt("us"))
    except (UnsupportedError, ConvergenceError) as error:
        failure = error
    name, caution = _fallback(design, failure, exact.advice if exact else "")
    try:
        return Chosen(attempt(name), cautions=[caution])
    except (UnsupportedError, ConvergenceError) as second:
        raise type(second)(
            f"{failure.cause} The fallback failed too. {second.cause}", second.advice
        ) from None


def _fallback(design: Design, failure: AGCMError, advice: str) -> tuple[CovStruct, AGCMWarning]:
    panel = design.panel
    if panel.attended.max() == 1:
        return "ind", AGCMWarning(
            "Using cov_struct='ind', because each subject was measured only once.",
            "If they were measured again, check that subject= names the right column.",
        )
    name = simple_structures(design).fallback
    cause = f"Using cov_struct={name!r}, because {failure.clause}."
    advice = advice or (
        f"{name!r} assumes that {FALLBACKS[name]}. The conclusions hold if that "
        "suits the data: check with plot_covariance()."
    )
    return name, AGCMWarning(cause, advice, topic=f"fallback to {name}. {advice}")


def spent_share(design: Design, strata: Groups | None = None) -> float:
    """s, in the stratum where it is largest."""
    panel, omitted = design.panel, omitted_dimensions(design)
    codes = np.zeros(panel.n_subjects, int) if strata is None else strata.codes
    shares = [0.0]
    for stratum, nobs in enumerate(np.bincount(codes, panel.attended)):
        spent = omitted[design.groups.codes[codes == stratum]].max()
        if spent:
            residual = nobs / panel.n_visits - rank_in(design.working, strata, stratum)
            shares.append(spent / residual if residual > 0 else np.inf)
    return max(shares)


def check_enough_subjects(estimators: Estimators, spec: FitSpec) -> None:
    """Refuse an unstructured Σ that would leave too little to test the curves with."""
    design, strata = estimators.design, estimators.problem(spec).structure(spec).strata
    if spent_share(design, strata) > MOST_SHARE:
        raise UnsupportedError(
            f"There are too few subjects for an unstructured covariance ({few_subjects(design)})."
        )


def few_subjects(design: Design) -> str:
    panel = design.panel
    return f"{panel.n_visits} visits, but only {count(panel.n_subjects, 'subject')}"


def simpler_fit(design: Design, robust: bool = False) -> str:
    """The arguments of the fit that the defaults fall back to, or of its ``robust`` form."""
    if design.panel.n_visits < 3:
        return "cov_struct='cs'"
    if (robust or bends(design)) and allows_robust(design):
        return "cov_struct='random_slope', cov_type='robust'"
    return "cov_struct='random_slope'"


def allows_robust(design: Design) -> bool:
    """Whether advice may name robust errors, which need two units for each of a group's means."""
    panel, n = design.panel, design.panel.n_subjects
    unit = design.clusters.codes[panel.subject] if design.clusters else panel.subject
    cell = design.group_of_rows.astype(int)
    if not design.is_smooth:
        cell = cell * panel.n_visits + panel.visit
    units_by_cell = np.bincount(np.unique(cell * n + unit) // n)  # each pair counts once
    return has_enough_clusters(design.working) and 1 not in units_by_cell


def leaves_all_open(spec: FitSpec) -> bool:
    return (spec.method, spec.cov_struct, spec.cov_type) == ("auto", "auto", None)


def first_fit(
    estimators: Estimators, y: Array, named: FitSpec, exact: ExactVisits | None = None
) -> Chosen[Fit]:
    """By the defaults that the design alone decides."""
    design = estimators.design
    if isinstance(design, CurveDesign):
        best = _with_best_alternative(design, y, named)
        chosen = _fit_curves(best, y, named, exact)
        if best is not design:
            chosen.notes.insert(0, f"BIC chose {best.families[0].degree}.")
    else:
        chosen = _fit_linear(estimators, y, implied(design, named), exact)
    return replace(chosen, result=replace(chosen.result, is_bare=leaves_all_open(named)))


def _fit_linear(
    estimators: Estimators, y: Array, asked: FitSpec, exact: ExactVisits | None
) -> Chosen[Fit]:
    design, method = estimators.design, choose_method(estimators, asked)
    spec = method.result

    def attempt(name: CovStruct) -> tuple[Estimate, Chosen[Asymptotic]]:
        # A rough fit stops too early to tell whether a variance is zero.
        tried = replace(spec, cov_struct=name, rough=spec.rough and name == "us")
        if spec.method == "two-stage" and name != "us":  # S was singular, so its note is void
            method.notes[:] = ["Fitted by REML."]
            tried = replace(tried, method="reml")
        if (tried.method, name) == ("reml", "us") and leaves_all_open(asked):
            check_enough_subjects(estimators, tried)
        estimate = estimators.fit(y, tried)
        if exact and asked.cov_struct == "auto" and not asked.cov_type:
            return estimate, robust_if_possible(design, estimate, "a visit has no variance")
        return estimate, choose_type(design, estimate, asked)

    reml_would_do = asked.method == "auto" and asked.cov_type in (None, *types_for("reml"))
    fixed = spec.is_closed_form and not reml_would_do
    name = "us" if fixed else spec.cov_struct
    if design.roughness and name == "auto":
        name, exact = random_lines(design), None
    structure = choose_structure(design, name, attempt, exact)
    estimate, kind = structure.result
    cautions = [*structure.cautions, *kind.cautions]
    return Chosen(Fit(design, estimate, kind.result, asked), [*method.notes, *kind.notes], cautions)


def random_choices(design: CurveDesign, spec: FitSpec) -> Iterator[tuple[CurveDesign, FitSpec]]:
    """With the random parameters that were named, or else with ever fewer; and their ``spec``."""
    if spec.cov_struct == "random_slope":
        raise ModelError(
            "cov_struct='random_slope' gives subjects lines, which do not suit a nonlinear curve.",
            "Name the parameters in which they differ with random=.",
        )
    can_tell = design.can_tell_subjects_apart
    if not can_tell and spec.cov_struct == "auto":
        spec = replace(spec, cov_struct="ind")
    if not design.is_random_given:
        names = design.variation.random[0].terms if can_tell and spec.cov_struct != "us" else []
        for size in filter(None, dict.fromkeys(min(len(names), most) for most in (99, 2, 1))):
            yield (candidate := design.with_random([names[:size]])), implied(candidate, spec)
        design = design.with_random([])
    yield design, implied(design, spec)


def _fit_curves(
    design: CurveDesign, y: Array, asked: FitSpec, exact: ExactVisits | None
) -> Chosen[Fit]:
    def attempt(estimators: Estimators, spec: FitSpec, name: CovStruct) -> Estimate:
        if spec.cov_struct == "auto" and name == "us":
            check_enough_subjects(estimators, replace(spec, cov_struct=name))
        return estimators.fit(y, replace(spec, cov_struct=name))

    failures: list[AGCMError] = []
    for candidate, spec in random_choices(design, choose_method(Estimators(design), asked).result):
        try:
            fit = partial(attempt, Estimators(candidate), spec)
            structure = choose_structure(candidate, spec.cov_struct, fit, exact)
            break
        except (ConvergenceError, UnsupportedError) as failure:
            failures.append(failure)
    else:
        raise next((f for f in failures if isinstance(f, UndeterminedError)), failures[0])
    kind = _choose_curve_type(candidate, structure.result, asked)
    notes, cautions = kind.notes, [*structure.cautions, *kind.cautions]
    if failures:
        cause = (
            f"This has {candidate.variation.label('random')}, because the fit with "
            f"{design.variation.label('random')} failed. {failures[0].cause}"
        )
        if candidate.variation.random:
            notes.insert(0, cause)
        else:
            cautions.insert(0, AGCMWarning(cause, failures[0].advice, "no random parameters"))
    return Chosen(Fit(candidate, structure.result, kind.result, asked), notes, cautions)


def _with_best_alternative(design: CurveDesign, y: Array, asked: FitSpec) -> CurveDesign:
    """By BIC, where the family leaves a choice, as SITAR does of its spline's size."""
    scores, spec = {}, replace(asked, method="ml", cov_type="asymptotic", rough=True)
    for family in design.families[0].alternatives:
        candidate = design.with_group_profiles([family] * len(design.groups))
        chosen = outcome(_fit_curves, replace(candidate, is_random_given=True), y, spec, None)
        if not isinstance(chosen, AGCMError):
            scores[candidate] = chosen.result.criterion("bic", chosen.result.llf)
    return min(scores, key=scores.__getitem__, default=design)


def _choose_curve_type(
    design: CurveDesign, estimate: Estimate, asked: FitSpec
) -> Chosen[Asymptotic]:
    levels = [("subjects", design.variation.random)] if design.panel.attended.max() > 1 else []
    levels += [("clusters", level.random) for level in design.cluster_levels]
    for units, blocks in levels if asked.cov_type is None else []:
        random = {term for block in blocks for term in block.terms}
        if fixed := [
            name for name in design.own_parameters if name not in (*random, *SELDOM_RANDOM)
        ]:
            reason = f"the model does not let {units} differ in {' or '.join(fixed)}"
            return robust_if_possible(design, estimate, reason)
    return Chosen(
        COV_TYPES[asked.cov_type or types_for(estimate.spec.method)[0]](estimate.for_errors)
    )


def choose_type(design: Design, estimate: Estimate, asked: FitSpec) -> Chosen[Asymptotic]:
    """The type that was named, or else the one whose tests keep their size."""
    method = estimate.spec.method
    kind: Any = COV_TYPES[asked.cov_type or types_for(method)[0]]
    if asked.cov_type or estimate.spec.is_closed_form or asked.cov_struct != "auto":
        return Chosen(kind(estimate), cautions=[kind.caution] if kind.caution else [])
    structure = estimate.covariance.structure
    if structure.is_conditionally_independent and bends(design):
        return robust_if_possible(design, estimate)
    if design.roughness:
        return robust_if_possible(design, estimate, "a curve is smooth")
    if not (structure.unstructured and leaves_all_open(asked)):
        return Chosen(kind(estimate))
    if spent_share(design, structure.strata) <= FIRST_ORDER_SHARE:
        note = "Kenward-Roger standard errors were chosen, as in R: there are enough subjects."
        return Chosen(kind(estimate), [note])
    note = (
        f"Conditional standard errors were chosen, because there are {few_subjects(design)}. "
        "Kenward-Roger tests then reject too often. For R's numbers, use method='reml'."
    )
    return Chosen(Conditional(cast(Any, estimate)), [note])


def robust_if_possible(
    design: Design, estimate: Estimate, reason: str = CURVED
) -> Chosen[Asymptotic]:
    estimate = estimate.for_errors
    try:
        distribution = Robust(estimate)
    except ModelError as failure:
        has_comparison = (design.groups.sizes > 1).sum() >= min(len(design.groups), 2)
        if has_comparison and design.clusters is None:
            caution = AGCMWarning(
                f"Standard errors are robust, because {reason}. But some means rest on one "
                "subject, and theirs come from the model and may be too small.",
                "Merge or leave out the groups, visits or categories that have one subject.",
            )
            return Chosen(PartlyRobust(estimate), cautions=[caution])
        unit = "subject" if design.clusters is None else "cluster"
        advice = f"Merge or leave out the groups or visits that have one {unit}"
        if not has_enough_clusters(estimate.model):
            advice = "Make so few clusters a fixed term of the formula instead"
        or_lines = ", or make the mean a straight line" if reason == CURVED else ""
        caution = AGCMWarning(
            f"Standard errors may be much too small, because {reason}. Robust ones would "
            f"allow for that, but {failure.clause}.",
            f"{advice}{or_lines}.",
        )
        usual: Any = COV_TYPES[types_for(estimate.spec.method)[0]]
        return Chosen(usual(estimate), cautions=[caution])
    note = f"Robust standard errors were chosen, because {reason}."
    if estimate.structure.random and not design.roughness:
        note += design.notation.on_lmertest(bool(design.variation.random))
    return Chosen(distribution, [note])
