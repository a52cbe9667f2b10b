"""Whether classes are real. The rule was derived for this package.

BIC finds classes in one population whenever it is not normal. So they are held against one class
with enough random effects, on the response's scale and after its best power. Classes that
beat both are *distinct* only if the fitted density has a valley between two of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from agcm.design.regressors import CurveRegressors
from agcm.engine.covariance.slots import Slots
from agcm.engine.estimation.estimate import FitSpec, penalised
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.problem import Problem
from agcm.errors import AGCMError, outcome
from agcm.studies.classes.class_fit import ClassFit
from agcm.studies.classes.class_model import SELECTED_DEGREES, ClassModel
from agcm.studies.classes.mixture import Cohort, Mixture, Sample
from agcm.support.linalg import Array

DISTINCT, OVERLAPPING, ONE_POPULATION = "distinct", "overlapping", "one population"
# A valley lies this far below the lower peak, between classes that have at least this share.
DIP, LEAST_SHARE = 0.2, 0.05
# With this share of the values at each end of the scale, those ends alone can make a valley.
PILED = 0.05
POWERS, POINTS, MOST_RANDOM = (-2, 3), 101, 4


class OnePopulation(NamedTuple):
    """A model of one population."""

    name: str
    llf: float
    n_parameters: int
    n_subjects: int

    def criterion(self, name: str) -> float:
        return penalised(name, self.llf, self.n_subjects, float(self.n_parameters))


def rivals_of(model: ClassModel) -> list[OnePopulation]:
    """The best model of one population by BIC, and that after a transformation."""
    found, n = [], model.design.panel.n_subjects
    for name, problem, spec in _populations(model):
        if not isinstance(fit := outcome(problem.maximise, model.y, spec), AGCMError):
            size = problem.model.size + fit.structure.size
            found.append((OnePopulation(name, float(fit.llf_ml or 0), size, n), problem, fit))
    plain, problem, best = min(found, key=lambda each: each[0].criterion("bic"))
    llf = max(plain.llf, *(_best_power(problem, best, x, unit) for x, unit in _origins(model.y)))
    return [plain, OnePopulation(f"{plain.name}, transformed", llf, plain.n_parameters + 1, n)]


def _populations(model: ClassModel) -> Iterator[tuple[str, Problem, FitSpec]]:
    """One class as it is, and with any random effects that the classes could stand in for."""
    design, structure = model.design, model.one_class.structure
    degrees = (
        SELECTED_DEGREES[: max(model.degrees)] if model.selects and model.degrees else model.degrees
    )
    curves = [design.maker.of_degree(d, "a class") for d in sorted(set(degrees or ()))]
    for curve in curves or design.group_profiles:
        working = (design.with_group_profiles([curve]) if curves else design).working
        yield "1", Problem(working), model.spec
        if structure.unstructured:
            continue
        effects = {"random lines": design.maker.line}
        if 2 < curve.size <= MOST_RANDOM and curve.continuous:
            effects["random curves"] = design.maker.of_degree(curve.size - 1, "a class")
        is_serial = structure.correlation and structure.correlation.fades
        spec = model.spec if is_serial else replace(model.spec, cov_struct="ind")
        for name, profile in effects.items():
            if profile.size > len(structure.random.terms if structure.random else ()):
                with_effects = replace(working, random=(CurveRegressors(profile),))
                yield f"1, {name}", Problem(with_effects), spec


def _origins(y: Array) -> list[tuple[Array, float]]:
    """The values to transform, each with its unit.

    Yeo and Johnson's powers are taken about the median and from the least value. Those of y − 1 are
    Box and Cox's of y. None depends on the response's unit.
    """
    sd = float(y.std())
    found = [((y - np.median(y)) / sd, sd), ((y - y.min()) / sd, sd)]
    return [*found, (y / y.min() - 1, float(y.min()))] if y.min() > 0 else found


def _best_power(problem: Problem, start: LikelihoodEstimate, x: Array, unit: float) -> float:
    """The highest ℓ of the response, over the Yeo–Johnson powers of x."""
    from scipy.optimize import minimize_scalar

    spec, logs = replace(start.spec, rough=True, restarts=False), np.log1p(np.abs(x))

    def loss(power: float) -> float:
        z = np.sign(x) * logs * special.exprel(np.where(x < 0, 2 - power, power) * logs)
        stretch = start.y.std() / z.std()  # so that the fit of y is a good start
        fit = outcome(problem.maximise, z * stretch, spec, None, start.covariance)
        jacobian = (power - 1) * (np.sign(x) @ logs) + len(x) * np.log(stretch / unit)
        llf = None if isinstance(fit, AGCMError) else fit.llf_ml
        return 1e100 if llf is None else -(llf + jacobian)

    return -float(minimize_scalar(loss, bounds=POWERS, options={"xatol": 0.01}).fun)


def verdict(fit: ClassFit, rivals: list[OnePopulation]) -> str:
    if len(fit) == 1 or min(rival.criterion("bic") for rival in rivals) <= fit.criterion("bic"):
        return ONE_POPULATION
    return DISTINCT if valleys(fit) and not is_piled(fit.model.y) else OVERLAPPING


def is_piled(y: Array) -> bool:
    """Whether values pile up at both ends of their scale, as ratings often do."""
    counts = [np.count_nonzero(y == end) for end in (y.min(), y.max())]
    return bool(min(counts) >= max(PILED * len(y), 2))


def valleys(fit: ClassFit) -> list[tuple[int, int]]:
    """The pairs of classes, by their numbers, between whose curves the fitted density dips."""
    mixture, found = fit.mixture, []
    slots, D = _typical_subject(fit.model)
    curves, steps = mixture.parameters.curves[fit.order] @ D.T, np.linspace(0, 1, POINTS)[:, None]
    # Without covariates, so that every point has the classes' shares for its prior.
    plain = replace(mixture.sample, covariates=np.eye(1, mixture.sample.covariates.shape[1]))
    logits = np.zeros(mixture.parameters.logits.shape)
    logits[fit.order, 0] = np.log(fit.shares)
    psi = mixture.layout.packed(mixture.parameters._replace(logits=logits))
    for a, b in combinations(np.flatnonzero(fit.shares >= LEAST_SHARE).tolist(), 2):
        line = curves[a] + steps * (curves[b] - curves[a])
        density = Mixture(_at_points(plain, slots, D, line), mixture.layout, psi).by_subject
        peaks = np.minimum(
            np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        )
        if (density - peaks).min() <= np.log(1 - DIP):
            found.append((a + 1, b + 1))
    return found


def _at_points(sample: Sample, slots: Slots, D: Array, responses: Array) -> Sample:
    n = len(responses)
    data = np.concatenate([np.broadcast_to(D, (n, *D.shape)), responses[..., None]], axis=-1)
    cohort = Cohort(np.arange(n), np.zeros(n, int), slots, data)
    return replace(sample, cohorts=[cohort], covariates=sample.covariates.repeat(n, axis=0))


def _typical_subject(model: ClassModel) -> tuple[Slots, Array]:
    """The slots and the sample's D for a subject of median length, and among those median span."""
    design, panel = model.design, model.design.panel
    alike = np.flatnonzero(panel.lengths == np.quantile(panel.lengths, 0.5, method="higher"))
    first, last = panel.time[panel.starts[alike]], panel.time[panel.starts[alike + 1] - 1]
    subject = alike[np.lexsort((first, last - first))[len(alike) // 2]]
    rows = np.arange(*panel.starts[subject : subject + 2])
    D = design.rows.take(rows) @ model.transform[:-1, :-1]
    D = D if design.root_weights is None else D * design.root_weights[rows, None]
    return model.sample.structure.observations.slots(rows[None], rows[None] >= 0), D
