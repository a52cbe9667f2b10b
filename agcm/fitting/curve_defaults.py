"""What a fit of a nonlinear curve chooses where the user named nothing.

Left open     Choice
method        REML
random        every parameter but shape and floor; then fewer, or none, until it converges
cov_struct    ind beside random effects; without them us, or else ar1 or exp
cov_type      the method's usual one if those are all random at every level, and otherwise robust
"""

from collections.abc import Iterator
from dataclasses import replace

from agcm.design.mean.curve_design import CurveDesign
from agcm.design.specify.curve_arguments import SELDOM_RANDOM
from agcm.engine.estimation.estimate import CovStruct, Estimate, FitSpec
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.vcov.registry import COV_TYPES, types_for
from agcm.errors import (
    AGCMWarning,
    ConvergenceError,
    ModelError,
    UndeterminedError,
    UnsupportedError,
)
from agcm.fitting import defaults
from agcm.fitting.defaults import Chosen
from agcm.fitting.estimators import Estimators
from agcm.fitting.exact_visits import ExactVisits
from agcm.support.linalg import Array


def random_choices(design: CurveDesign, spec: FitSpec) -> Iterator[CurveDesign]:
    """The design with the random parameters that were named, or else with ever fewer."""
    if design.is_random_given:
        yield design
    elif not _can_tell_subjects(design) or spec.cov_struct == "us":
        yield design.with_random([])
    else:
        names = design.variation.random[0].terms
        for size in range(len(names), 0, -1):
            yield design.with_random([names[:size]])
        if len(names) > 1:
            yield design.with_random([names[-1:]])
        yield design.with_random([])


def _can_tell_subjects(design: CurveDesign) -> bool:
    """Whether subjects' curves can be told from their errors, and from their groups' curves."""
    panel = design.panel
    return panel.attended.max() > 1 and panel.n_subjects > design.working.rank


def settled(design: CurveDesign, spec: FitSpec) -> FitSpec:
    if spec.cov_struct == "random_slope":
        raise ModelError(
            "cov_struct='random_slope' gives subjects lines, which do not suit a nonlinear curve.",
            "Name the parameters in which they differ with random=.",
        )
    is_independent = design.variation.random or not _can_tell_subjects(design)
    return replace(spec, cov_struct="ind") if is_independent and spec.cov_struct == "auto" else spec


def choose_curve_fit(
    design: CurveDesign, y: Array, asked: FitSpec, exact: ExactVisits | None
) -> Chosen[tuple[CurveDesign, Estimate, Asymptotic]]:
    method = defaults.choose_method(Estimators(design), asked).result
    failures: list[ConvergenceError | UnsupportedError] = []
    for candidate in random_choices(design, asked):
        try:
            structure = _fit(candidate, y, settled(candidate, method), exact)
            break
        except (ConvergenceError, UnsupportedError) as failure:
            failures.append(failure)
    else:
        raise next((f for f in failures if isinstance(f, UndeterminedError)), failures[0])
    estimate, notes = structure.result, []
    kind = choose_curve_type(candidate, estimate, asked)
    cautions = [*structure.cautions, *kind.cautions]
    if failures:
        cause = (
            f"This has {candidate.variation.label('random')}, because the fit with "
            f"{design.variation.label('random')} failed. {failures[0].cause}"
        )
        if candidate.variation.random:
            notes.append(cause)
        else:
            cautions.insert(0, AGCMWarning(cause, failures[0].advice, "no random parameters"))
    return Chosen((candidate, estimate, kind.result), [*notes, *kind.notes], cautions)


def _fit(
    design: CurveDesign, y: Array, spec: FitSpec, exact: ExactVisits | None
) -> Chosen[Estimate]:
    estimators = Estimators(design)

    def attempt(name: CovStruct) -> Estimate:
        if spec.cov_struct == "auto" and name == "us":
            defaults.check_enough_subjects(estimators, replace(spec, cov_struct=name))
        return estimators.fit(y, replace(spec, cov_struct=name))

    return defaults.choose_structure(design, spec.cov_struct, attempt, exact)


def choose_curve_type(
    design: CurveDesign, estimate: Estimate, asked: FitSpec
) -> Chosen[Asymptotic]:
    levels = [("subjects", design.variation.random)] if design.panel.attended.max() > 1 else []
    levels += [("clusters", level.random) for level in design.cluster_levels]
    for units, blocks in levels if asked.cov_type is None else []:
        random = {term for block in blocks for term in block.terms}
        if fixed := [name for name in design.parameters if name not in (*random, *SELDOM_RANDOM)]:
            reason = f"the model does not let {units} differ in {' or '.join(fixed)}"
            return defaults.robust_if_possible(design, estimate, reason)
    return Chosen(COV_TYPES[asked.cov_type or types_for(estimate.spec.method)[0]](estimate))
