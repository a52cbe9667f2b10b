"""New rows and new subjects, where the mean is nonlinear or the variance follows it.

Near given effects such a model is a linear one, mean = offset + Dβ + Zb, to which the formulas for
predictions and forecasts apply as they are. Effects are in the engine's scale throughout.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from agcm.data.table import name_rows
from agcm.design.mean.design import MeanRows
from agcm.design.mean.newdata import NewRows, own_rows
from agcm.engine.covariance.moving import FittedValues, log_size
from agcm.engine.estimation.alternation import AlternatedEstimate
from agcm.engine.estimation.penalised import residual_covariance
from agcm.engine.estimation.whitening import draw_responses
from agcm.errors import ConvergenceError
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import Units, new_occasions
from agcm.support.linalg import Array, transpose

MAX_STEPS = 300


def linearised(fit: Fit, rows: NewRows, effects: Array | None = None) -> NewRows:
    """``rows`` at these effects of their subjects and clusters, which by default are zero."""
    design, shift = fit.design, np.zeros(1)
    if not design.needs_alternation:
        return rows

    def Z() -> Array:
        occasions, _, roots = new_occasions(fit, rows, effects_only=True)
        return occasions.effects / roots[:, None]

    if effects is not None:
        shift = (effects[:, None] @ design.effects_on_parameters(fit.estimate.model, Z))[:, 0]
    fitted, D, J = design.linearise(MeanRows(rows.D, rows.group, rows.time), fit.coef, shift)
    offset = fitted - D @ fit.coef - (J * shift).sum(axis=1)
    return replace(rows, D=D, offset=offset, fitted=fitted, jacobian=J)


def averaged(fit: Fit, rows: NewRows) -> NewRows:
    """``rows`` with the mean of all subjects' curves."""
    typical, population = linearised(fit, rows), fit.distribution.population
    if population is None:
        return typical
    plain = MeanRows(rows.D, rows.group, rows.time)
    fitted, D = fit.design.averaged(plain, fit.coef, population.quadrature)
    return replace(typical, D=D, offset=fitted - D @ fit.coef)


def has_subject_curves(fit: Fit) -> bool:
    """Whether the mean and the random effects depend on nothing that varies but time."""
    coding = fit.design.coding
    if coding and (coding.has_varying_covariate or coding.graph.look_ups(coding.covariates)):
        return False
    return fit.covariance.structure.is_smooth


def subject_curve(fit: Fit, subject: int, effects: Array, times: Array | None = None) -> Array:
    """At these times, or else its own, a subject's mean and its derivatives in β and effects."""
    design, structure = fit.design, fit.covariance.structure
    if times is None:
        own = np.arange(*design.panel.starts[subject : subject + 2])
        A, Z = design.rows.take(own), structure.observations.effects[own]
        times = design.panel.time[own]
        Z = Z if design.root_weights is None else Z / design.root_weights[own, None]
    else:
        x = design.X[[subject]]
        if design.varying.size:
            first = design.panel.starts[subject].repeat(len(times))
            x = design.x_if(first, design.groups.codes[subject], times)
        A = design.basis(times) * x[:, design.column_of]
        Z = structure.typical(np.zeros(len(times), int), times).effects
    on_parameters = design.effects_on_parameters(fit.estimate.model, lambda: Z)
    rows = MeanRows(A, np.full(len(times), design.groups.codes[subject]), times)
    fitted, D, J = design.linearise(rows, fit.coef, effects @ on_parameters)
    return np.column_stack([fitted, D, (on_parameters @ J[..., None])[..., 0]])


def predicted_effects(fit: Fit, units: Units) -> Array | None:
    """For a fit by alternation, each row's effects; zero for a level left out or an unseen unit."""
    if not isinstance(fit.estimate, AlternatedEstimate):
        return None
    n_rows, by_subject = len(cast(Array, units[-1])), fit.estimate.point.effects
    effects = np.zeros((n_rows, by_subject.shape[1]))
    for level, unit in zip(fit.covariance.structure.levels, units, strict=True):
        if unit is not None:
            own = level.effects.columns
            effects[unit >= 0, own] = by_subject[level.examples[unit[unit >= 0]], own]
    return effects


def at_their_effects(fit: Fit, rows: NewRows, y: Array, subject: Array, past: Array) -> NewRows:
    """``rows`` at the effects that each subject's ``past`` rows, which are in order, predict."""
    covariance = fit.covariance
    if not fit.design.needs_alternation or not len(past):
        return linearised(fit, rows)
    roots = [
        block_diag(covariance.subject_root(stratum), covariance.cluster_root)
        for stratum in range(covariance.structure.n_strata)
    ]
    subject = np.unique(subject, return_inverse=True)[1]
    _, first, lengths = np.unique(subject[past], return_index=True, return_counts=True)
    effects = np.zeros((subject.max() + 1, fit.covariance.structure.visits.effects.shape[1]))
    share, previous = np.full(len(effects), 0.5), np.full(len(effects), np.inf)
    for _ in range(MAX_STEPS):
        new, step = linearised(fit, rows, effects[subject]), np.zeros(effects.shape)
        occasions, strata, weights = new_occasions(fit, new)
        residuals = (y - new.offset - new.D @ fit.coef) * weights
        for length, stratum in np.unique(np.column_stack([lengths, strata[past[first]]]), axis=0):
            starts = first[(lengths == length) & (strata[past[first]] == stratum)]
            each, L = past[starts[:, None] + np.arange(length)], roots[stratum]
            slots = occasions.slots(each, each >= 0)
            solved = np.linalg.solve(covariance.on(slots, stratum), residuals[each, None])
            target = (transpose(slots.effects) @ solved)[..., 0] @ L @ L.T
            step[subject[each[:, 0]]] = target - effects[subject[each[:, 0]]]
        size = np.linalg.norm(step, axis=1) / covariance.scale
        if (size < 1e-8).all():
            return new
        # Each subject takes shorter steps while they fail to shrink.
        share, previous = np.where(size < previous, np.minimum(1.2 * share, 1), share / 2), size
        effects += share[:, None] * np.nan_to_num(step)
    unsettled = name_rows(rows.index, rows.positions[~(size < 1e-8)[subject]])
    raise ConvergenceError(
        f"No curve of the model could be fitted to the subjects of {unsettled}.",
        "Check their values, or leave them out.",
    )


def simulated_response(fit: Fit, rng: np.random.Generator) -> Array:
    """With new effects at every level."""
    covariance, estimate, panel = fit.covariance, fit.estimate, fit.design.panel
    if not isinstance(estimate, AlternatedEstimate):
        return draw_responses(covariance, fit.fitted, rng)
    structure = covariance.structure
    effects = np.zeros(estimate.point.effects.shape)
    for level in structure.levels:
        drawn = covariance.roots(level) @ rng.standard_normal((len(level), level.width, 1))
        effects[:, level.effects.columns] = drawn[level.codes, :, 0]
    fitted = linearised(fit, own_rows(fit.design), effects[panel.subject]).fitted
    assert fitted is not None
    errors = draw_responses(residual_covariance(covariance), 0 * fitted, rng)
    if isinstance(estimate.model.variance, FittedValues):
        last = structure.residual.size - 1  # the power is the residual's last parameter
        powers = np.array(
            [covariance.params[structure.span(s)][last] for s in structure.subject_strata]
        )
        change = log_size(fitted) - log_size(estimate.individual)
        errors *= np.exp(powers[panel.subject] * change[:, 0])
    return fitted + errors
