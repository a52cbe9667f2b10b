"""A nonlinear design as the alternation takes it, and the parameters that data leave open."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from agcm.design.curves.families import Family, Sigmoid
from agcm.design.curves.starts import BEYOND, FAR, RUNAWAY, distances
from agcm.design.curves.user_curve import UserFamily
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.regressors import ParameterEffects
from agcm.engine.covariance.moving import FittedValues
from agcm.engine.estimation.alternation import TOLERANCE, Mean
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.penalised import Point, Tangent
from agcm.engine.working import Regressors, WorkingModel
from agcm.errors import AGCMWarning, ConvergenceError, ModelError, UndeterminedError
from agcm.support.linalg import Array, orthonormaliser, quadratic_forms
from agcm.support.wording import show

# A parameter is undetermined if its standard error is this share of its size or its reach.
VAGUE = 0.5
# An initial value this many doublings away from the data is beyond what the fit can work with.
MOST_DOUBLINGS = 25


class CurveMean(Mean):
    last_move = TOLERANCE  # its rounds are dear, and a user's curve has numerical derivatives

    def __init__(
        self,
        design: CurveDesign,
        model: WorkingModel,
        y: Array,
        spec: FitSpec,
        pooled: bool = False,
    ) -> None:
        """It starts from each group's own curve, or else from the ``pooled`` one."""
        super().__init__(model, y, spec)
        self._design, self._own = design, design.own_rows()
        self._start = _start(design, y, pooled)
        J = design.linearise(self._own, self._start)[2]
        self.model = model.with_effects(lambda block: self._scaled(block, J))
        self._to_parameters = design.effects_on_parameters(self.model)[0]

    def _scaled(self, block: Regressors, J: Array) -> Regressors:
        """With a basis for the block's effects in which their columns are orthonormal."""
        Z = J[:, self._design.positions(block.terms)]
        if not np.isfinite(Z).all() or isinstance(basis := orthonormaliser(Z), int):
            raise self.failure("the curve's parameters cannot be told apart", None)
        return cast(ParameterEffects, block).in_basis(basis, self._design.parameters)

    def starts(self) -> Iterator[Array]:
        yield self._start
        if len(self._design.groups) > 1:
            yield self._design.start(self.y, pooled=True)

    def tangent(self, point: Point) -> Tangent:
        effects = (point.effects @ self._to_parameters).repeat(self.model.panel.lengths, axis=0)
        fitted, D, J = self._design.linearise(self._own, point.coef, effects)
        return Tangent(fitted, D, J @ self._to_parameters.T, J)

    def _with_derivatives(self, tangent: Tangent) -> WorkingModel:
        J, term_of = tangent.J, self._design.to_parameters.argmax(axis=1)
        model = self.model.with_effects(lambda b: cast(ParameterEffects, b).with_derivatives(J))
        return replace(model, rows=replace(model.rows, basis=J, by_visit=False, term_of=term_of))

    @cached_property
    def _yardsticks(self) -> tuple[Array, Array, Array]:
        """For each parameter of each group: its row, the middle of its range, and its reach."""
        design, time = self._design, self._own.time
        rows = np.vstack([design.typical_rows(g) for g in range(len(design.families))])
        ranges = np.hstack([family.ranges(time, self.y) for family in design.families])
        return rows, ranges[0], ranges[1]

    def runaway(self, coef: Array, cov: Array) -> Array:
        rows, middle, reach = self._yardsticks
        distance, se = (
            np.abs(rows @ coef - middle),
            np.sqrt(np.abs(quadratic_forms(cov[None], rows))),
        )
        return rows[(distance > BEYOND * reach) & (se > VAGUE * distance)]

    def check(self, point: Point) -> None:
        design = self._design
        for g, family in enumerate(design.families):
            far = distances(family, design.typical_rows(g) @ point.coef, self._own.time, self.y)
            if not far.max() < RUNAWAY:
                doubt = _undetermined(design, g, int(far.argmax()), "runs off without limit")
                raise UndeterminedError(doubt.cause, doubt.advice)

    def failure(self, cause: str, last: LikelihoodEstimate | None) -> ConvergenceError:
        design = self._design
        advice = f"Look at model.plot(), and try {_simpler(design, 0)}."
        if isinstance(self.model.variance, FittedValues):
            advice = f"Leave out variance='fitted'. Or l{advice[1:]}"
        elif design.is_random_given and design.variation.random:
            advice = f"Leave out random=, so that fit() chooses. Or l{advice[1:]}"
        names = " and ".join(dict.fromkeys(family.name for family in design.families))
        cause = f"The {names} curve did not converge: {cause}."
        if last is not None:
            coef, cov = last.to_design @ last.coef, last.to_design @ last.to_design.T
            for doubt in undetermined_parameters(design, self.y, coef, cov)[:1]:
                return UndeterminedError(f"{cause} {doubt.cause}", doubt.advice)
        for g, family in enumerate(design.families):
            if isinstance(family, Sigmoid):
                asymptote = design.typical_rows(g)[0] @ self._start
                if abs(asymptote) > np.abs(self.y[self._own.group == g]).max():
                    doubt = _undetermined(design, g, 0, "lies beyond every observed value")
                    return UndeterminedError(f"{cause} {doubt.cause}", doubt.advice)
        return ConvergenceError(cause, advice)


def _far_from_origin(design: CurveDesign, coef: Array) -> Family | None:
    """A family whose curve would have to change too much between its origin and the data."""
    time = design.panel.schedule.distinct
    for g, family in enumerate(design.families):
        if family.origin is not None:
            gap = np.abs(np.clip(family.origin, time[0], time[-1]) - family.origin)
            rate = design.typical_rows(g)[family.terms.index("rate")] @ coef
            if gap * abs(rate) > MOST_DOUBLINGS * np.log(2):
                return family
    return None


def _origin_error(design: CurveDesign, family: Family) -> ModelError:
    return ModelError(
        f"The {family.name} curve's initial value is that at {design.panel.names.time} = "
        f"{show(family.origin)}, which is far from the data.",
        f"Set time_origin={show(design.panel.schedule.distinct[0])}.",
    )


def _start(design: CurveDesign, y: Array, pooled: bool) -> Array:
    time = design.panel.schedule.distinct
    for family in design.families:
        if family.origin is not None and np.abs(time - family.origin).min() > 10 * np.ptp(time):
            raise _origin_error(design, family)
    start = design.start(y, pooled)
    start = design.start(y, True) if _far_from_origin(design, start) else start
    if far := _far_from_origin(design, start):
        raise _origin_error(design, far)
    return start


def first_undetermined(
    family: Family, values: Array, se: Array, time: Array, y: Array
) -> tuple[int, bool] | None:
    """The first parameter that is very uncertain (True), or else far from the data (False)."""
    is_vague = se > VAGUE * family.tolerances(values, time, y)
    is_open = is_vague | (distances(family, values, time, y) > FAR)
    j = int(is_open.argmax())
    return (j, bool(is_vague[j])) if is_open[j] else None


def undetermined_parameters(
    design: CurveDesign, y: Array, coef: Array, cov: Array
) -> list[AGCMWarning]:
    """For each group, the first parameter that lies far from the data or is very uncertain."""
    found, time = [], design.panel.schedule.representative_times
    for g, family in enumerate(design.families):
        rows = design.typical_rows(g)
        values, se = rows @ coef, np.sqrt(np.abs((rows @ cov * rows).sum(axis=1)))
        if undetermined := first_undetermined(family, values, se, time, y):
            j, is_vague = undetermined
            finding = f"± {se[j]:.3g}" if is_vague else "and so far from the data"
            finding = f"is {values[j]:.4g} {finding}"
            found.append(_undetermined(design, g, j, finding))
    return found


def opposite_directions(design: CurveDesign, coef: Array) -> list[AGCMWarning]:
    """A curve with a floor can fall in two ways, in which its parameters mean different things."""
    if "floor" not in design.parameters:
        return []
    asymptote, floor = (design.parameter_rows(design.averages, ["asymptote", "floor"]) @ coef).T
    if len(set((asymptote > floor)[design.has_parameter("floor")])) == 1:
        return []
    return [
        AGCMWarning(
            "The floor is above the asymptote in some groups and below it in others, so those "
            "parameters and the rate may not mean the same in each.",
            "Compare the curves themselves, with contrast('mean') or permutation_test().",
        )
    ]


def _simpler(design: CurveDesign, group: int) -> str:
    family, has_names = design.families[group], design.is_random_given or design.acts_on
    if has_names and not isinstance(family, UserFamily):
        return f"{family.simpler}. Change or leave out the arguments that name its parameters"
    return family.simpler


def _undetermined(design: CurveDesign, group: int, parameter: int, finding: str) -> AGCMWarning:
    family, groups = design.families[group], design.groups
    name = family.terms[parameter]
    where = f" for {groups.label} {show(groups.keys[group])}" if len(groups) > 1 else ""
    why = " Growth may not have slowed enough to show it." if name == "asymptote" else ""
    return AGCMWarning(
        f"The data cannot determine the {family.name} curve's {name}{where}, which {finding}.{why} "
        "Draw no conclusion from that parameter.",
        f"Try {_simpler(design, group)}.",
        topic=f"undetermined {name}",
    )
