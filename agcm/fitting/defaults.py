"""The rules for whatever a FitSpec leaves open. They stand here once, for every kind of fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from agcm.errors import AGCMError, AGCMWarning, ConvergenceError, ModelError, UnsupportedError
from agcm.estimation.estimate import Estimate
from agcm.estimation.problem import Problem
from agcm.estimation.spec import CovStruct, FitSpec
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.vcov.asymptotic import Asymptotic
from agcm.vcov.registry import COV_TYPES, types_for

_Result = TypeVar("_Result")


@dataclass
class Chosen(Generic[_Result]):
    """A result, with the reasons for the choices behind it, and warnings about them."""

    result: _Result
    notes: list[str] = field(default_factory=list)
    cautions: list[AGCMWarning] = field(default_factory=list)


def choose_method(problem: Problem, spec: FitSpec) -> Chosen[FitSpec]:
    """Two-stage where it applies, and otherwise REML."""
    if spec.method == "auto" and spec.cov_type:
        spec = replace(spec, method=COV_TYPES[spec.cov_type].methods[0])
        if spec.method != "auto":
            title = "Two-stage" if spec.method == "two-stage" else spec.method.upper()
            note = f"{title} was chosen because cov_type={spec.cov_type!r} needs it."
            return Chosen(choose_method(problem, spec).result, [note])
    if spec.method in ("reml", "ml"):
        return Chosen(spec)
    obstacle = two_stage_obstacle(problem, spec)
    if obstacle is None:
        note = "Two-stage was chosen: the data are complete and the blocks orthogonal."
        return Chosen(replace(spec, method="two-stage"), [note] * (spec.method == "auto"))
    if spec.method == "two-stage":
        raise type(obstacle)(
            f"The two-stage estimator does not apply: {obstacle}.",
            "Use method='reml', which takes any design and every observed value.",
        )
    note = f"REML was chosen because two-stage does not apply: {obstacle}."
    return Chosen(replace(spec, method="reml"), [note])


def two_stage_obstacle(problem: Problem, spec: FitSpec) -> AGCMError | None:
    if spec.cov_by_group:
        return ModelError("it has one covariance for all groups, and cov_by_group=True")
    if spec.cov_struct not in ("auto", "us"):
        return ModelError(f"its covariance is unstructured, and cov_struct={spec.cov_struct!r}")
    return problem.two_stage if isinstance(problem.two_stage, AGCMError) else None


def choose_structure(
    design: Design, cov_struct: CovStruct, attempt: Callable[[CovStruct], _Result]
) -> Chosen[_Result]:
    """``attempt`` with the structure that was named; or with ``us``, and if that fails, another."""
    if cov_struct != "auto":
        return Chosen(attempt(cov_struct))
    try:
        return Chosen(attempt("us"))
    except (UnsupportedError, ConvergenceError) as error:
        failure = error
    name, caution = _fallback(design, failure)
    try:
        return Chosen(attempt(name), cautions=[caution])
    except (UnsupportedError, ConvergenceError) as second:
        raise type(second)(
            f"{failure.cause} The fallback failed too. {second.cause}", second.advice
        ) from None


def _fallback(design: Design, failure: AGCMError) -> tuple[CovStruct, AGCMWarning]:
    panel = design.panel
    if panel.lengths.max() == 1:
        return "ind", AGCMWarning(
            "Using cov_struct='ind', because each subject was measured only once.",
            "If they were measured again, check that subject= names the right column.",
        )
    few = not panel.schedule.irregular and panel.n_visits < 3
    name: CovStruct = "cs" if few else "random_slope"
    return name, AGCMWarning(f"Using cov_struct={name!r}, because {failure.clause}.")


def choose_estimate(problem: Problem, y: Array, asked: FitSpec) -> Chosen[Estimate]:
    method = choose_method(problem, asked)
    spec = method.result
    reml_would_do = asked.method == "auto" and asked.cov_type in (None, *types_for("reml"))
    if spec.method == "two-stage" and not reml_would_do:
        return Chosen(problem.fit(y, spec), method.notes)

    def attempt(name: CovStruct) -> Estimate:
        if spec.method == "two-stage" and name != "us":  # S was singular
            method.notes[:] = ["Fitted by REML."]
            return problem.fit(y, replace(spec, method="reml", cov_struct=name))
        return problem.fit(y, replace(spec, cov_struct=name))

    chosen = choose_structure(problem.design, spec.cov_struct, attempt)
    return replace(chosen, notes=method.notes)


def choose_type(estimate: Estimate, asked: FitSpec) -> Chosen[Asymptotic]:
    kind: Any = COV_TYPES[asked.cov_type or types_for(estimate.spec.method)[0]]
    return Chosen(kind(estimate), cautions=[kind.caution] if kind.caution else [])
