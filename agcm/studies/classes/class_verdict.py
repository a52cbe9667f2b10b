"""Whether classes are real. The rule was derived for this package.

BIC finds classes in one population whenever it is not normal. So they are held against one class
with random lines, on the response's own scale and after its best power transformation. Classes that
beat both are *distinct* only if the fitted density has a valley between two of them.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from agcm.engine.covariance.slots import Slots
from agcm.engine.estimation.estimate import penalised
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.problem import Problem
from agcm.errors import AGCMError, outcome
from agcm.studies.classes.class_fit import ClassFit
from agcm.studies.classes.class_model import ClassModel
from agcm.studies.classes.mixture import Cohort, Mixture, Sample
from agcm.support.linalg import Array

DISTINCT, OVERLAPPING, ONE_POPULATION = "distinct", "overlapping", "one population"
# A valley lies this far below the lower peak, between classes that have at least this share.
DIP, LEAST_SHARE = 0.2, 0.05
POWERS, POINTS = (-2, 3), 101


class Rival(NamedTuple):
    """A model of one population."""

    name: str
    llf: float
    n_parameters: int
    n_subjects: int

    def criterion(self, name: str) -> float:
        return penalised(name, self.llf, self.n_subjects, float(self.n_parameters))


def rivals_of(model: ClassModel) -> list[Rival]:
    """One class, with random lines if it has no random effects; and that after a transformation."""
    working, best, n = model.design.working, model.one_class, model.design.panel.n_subjects
    name, problem = "1", Problem(working)
    if not (best.structure.random or best.structure.unstructured):
        with_lines = Problem(replace(working, random=working.lines))
        if not isinstance(lines := outcome(with_lines.maximise, model.y, model.spec), AGCMError):
            name, problem, best = "1, random lines", with_lines, lines
    size = working.size + best.structure.size
    plain = Rival(name, float(best.llf_ml or 0), size, n)
    llf = max(_best_power(problem, best, x, unit) for x, unit in _origins(model.y))
    return [plain, Rival(f"{name}, transformed", max(llf, plain.llf), size + 1, n)]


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


def verdict(fit: ClassFit, rivals: list[Rival]) -> str:
    if len(fit) == 1 or min(rival.criterion("bic") for rival in rivals) <= fit.criterion("bic"):
        return ONE_POPULATION
    return DISTINCT if valleys(fit) else OVERLAPPING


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
