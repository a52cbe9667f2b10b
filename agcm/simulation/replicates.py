"""Draw many studies and measure each, in chunks whose seeds do not depend on who runs them.

Complete studies go through the two-stage kernel a chunk at a time. Others are fitted one by one,
exactly as ``model.fit()`` would fit them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from agcm import limits
from agcm.design.constraints import Hypothesis, joint_hypothesis, read_constraints
from agcm.design.design import Design
from agcm.errors import AGCMError, ModelError, held_warnings, warn
from agcm.estimation import criteria
from agcm.estimation.two_stage import Plan, TwoStage, try_plan
from agcm.inference.curves import CURVE_HYPOTHESES, anova_hypotheses
from agcm.inference.fit import Fit, fit_design
from agcm.inference.hypotheses import f_test
from agcm.inference.uncertainty import RaoKhatri
from agcm.linalg import Array
from agcm.parallel import run_tasks
from agcm.simulation.population import Population
from agcm.wording import nearest, show

FITS_PER_TASK = 25


class Measure(Protocol):
    """One number from each study."""

    def of_fit(self, fit: Fit) -> float: ...

    def of_batch(self, estimate: TwoStage) -> Array: ...


@dataclass(frozen=True)
class PValue:
    hypothesis: Any

    def read(self, design: Design) -> Hypothesis:
        if not isinstance(self.hypothesis, str) or "[" in self.hypothesis:
            return joint_hypothesis(design, *read_constraints(design, self.hypothesis))
        named = anova_hypotheses(design)
        if self.hypothesis not in named:
            cause = (
                "has nothing to test here"
                if self.hypothesis in CURVE_HYPOTHESES
                else "is no row of anova()"
            )
            raise ModelError(
                f"The hypothesis {show(self.hypothesis)} {cause}.",
                f"{nearest(self.hypothesis, named)} Or give a constraint such as "
                f"'{design.names[-1]} = 0'.",
            )
        return named[self.hypothesis]

    def of_fit(self, fit: Fit) -> float:
        return float(f_test(fit.uncertainty, self.read(fit.design)).pvalue)

    def of_batch(self, estimate: TwoStage) -> Array:
        design = estimate.plan.design
        return f_test(RaoKhatri(design, estimate), self.read(design)).pvalue


class PaperAIC:
    def of_fit(self, fit: Fit) -> float:
        return fit.aic_rmss

    def of_batch(self, estimate: TwoStage) -> Array:
        design = estimate.plan.design
        return criteria.aic_rmss(estimate.rmss, design.panel.n_subjects, design.size)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A row for each study and a column for each model, NaN where it failed, and the reasons."""

    values: Array
    errors: list[str] = field(default_factory=list)
    fallbacks: int = 0


def replicate(
    population: Population,
    degrees: list[Any],
    measure: Measure,
    n: int,
    reps: int,
    seed: np.random.SeedSequence,
    n_jobs: int | None,
) -> Array:
    """The measure for each study that every model could be fitted to. Warns of the others."""
    designs = [population.complete_design(n, degree) for degree in degrees]
    plans = [plan for plan in map(try_plan, designs) if isinstance(plan, Plan)]
    batched = len(plans) == len(designs) and not population.dropout
    size = FITS_PER_TASK
    if batched:
        k, (subjects, m), p = max(d.size for d in designs), plans[0].Q.shape, len(population.times)
        size = max(1, limits.CHUNK_CELLS // (4 * (subjects * p + k * max(k, m * p))))
    counts = np.diff([*range(0, reps, size), reps]).tolist()
    tasks = list(zip(counts, seed.spawn(len(counts)), strict=True))
    arguments = (population, degrees, plans if batched else [], measure, n)
    if batched:
        parts = [_chunk(*arguments, *task) for task in tasks]
    else:
        calls = [(*arguments, *task) for task in tasks]
        parts = run_tasks(_chunk, calls, counts, n_jobs, f"n = {n}", "studies")
    values = np.concatenate([part.values for part in parts])
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < reps:
        errors = [error for part in parts for error in part.errors] or ["Their F test is NaN."]
        warn(
            f"At n = {n}, {reps - len(values):,} of {reps:,} replicates failed, and the figures "
            "are from the others.",
            f"{errors[0]}",
        )
    fallbacks = sum(part.fallbacks for part in parts)
    if fallbacks:
        warn(
            f"At n = {n}, {fallbacks:,} of {reps * len(degrees):,} fits fell back from an "
            "unstructured covariance to a simpler one, as the real study's default fit would."
        )
    return values


def _chunk(
    population: Population,
    degrees: list[Any],
    plans: list[Plan],
    measure: Measure,
    n: int,
    count: int,
    seed: np.random.SeedSequence,
) -> Outcomes:
    rng = np.random.default_rng(seed)
    if not plans:
        studies = (population.draw(n, 1, rng)[0] for _ in range(count))
        return _one_by_one(population, degrees, measure, studies)
    Y = population.draw(n, count, rng)
    try:
        return Outcomes(np.column_stack([measure.of_batch(plan.fit(Y)) for plan in plans]))
    except AGCMError:  # one singular S stops the whole batch
        return _one_by_one(population, degrees, measure, iter(Y))


def _one_by_one(
    population: Population, degrees: list[Any], measure: Measure, studies: Iterator[Array]
) -> Outcomes:
    values, errors, fallbacks = [], [], 0
    with held_warnings():
        for Y in studies:
            try:
                fits = [fit_design(population.design(Y, degree)) for degree in degrees]
                values.append([measure.of_fit(fit) for fit in fits])
                fallbacks += sum(fit.estimate.covariance.structure.name != "us" for fit in fits)
            except AGCMError as error:
                values.append([np.nan] * len(degrees))
                errors.append(str(error))
    return Outcomes(np.array(values), errors[:1], fallbacks)
