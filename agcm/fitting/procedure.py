"""The steps of ``AGCM.fit``: a first fit, its checks and their remedies, and then the warnings."""

from collections.abc import Iterator
from dataclasses import replace

from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.vcov.registry import COV_TYPES
from agcm.errors import AGCMWarning, give
from agcm.fitting import defaults
from agcm.fitting.checks.doubts import better_choices, doubts, empty_cells, idle_strata
from agcm.fitting.checks.exact_visits import find_exact_visits
from agcm.fitting.checks.odd_subjects import odd_subjects
from agcm.fitting.defaults import Chosen, first_fit
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.nonlinear.curve_mean import opposite_directions, undetermined_parameters
from agcm.fitting.nonlinear.curve_population import CurvePopulation
from agcm.fitting.remedies import follow_data, follow_data_in_batch
from agcm.questions.estimands.baseline import check_baseline
from agcm.support import limits
from agcm.support.linalg import Array


def fit_model(estimators: Estimators, y: Array, named: FitSpec) -> Fit:
    """Fit as ``AGCM.fit`` does, and give its warnings."""
    design = estimators.design
    cautions = [*check_baseline(design), *empty_cells(design)]
    chosen = follow_data(first_fit(estimators, y, named, find_exact_visits(design, y)))
    fit = chosen.result
    cautions += [*chosen.cautions, *idle_strata(fit), *doubts(fit)]
    if isinstance(fit.design, CurveDesign):
        fit.distribution.population = CurvePopulation.of(fit.design, fit)
        cautions = [*odd_subjects(fit), *cautions, *_of_parameters(fit.design, fit)]
    else:
        cautions += better_choices(fit)
    give(*cautions)
    return replace(fit, choices=tuple(chosen.notes), cautions=tuple(map(str, cautions)))


def _of_parameters(design: CurveDesign, fit: Fit) -> list[AGCMWarning]:
    undetermined = undetermined_parameters(design, fit.y, fit.coef, fit.distribution.design_cov)
    return [*opposite_directions(design, fit.coef), *undetermined[:3]]


def takes_batches(estimators: Estimators, named: FitSpec) -> bool:
    """Whether ``fit_batch`` applies."""
    spec = defaults.choose_method(estimators, defaults.implied(estimators.design, named)).result
    return spec.method in COV_TYPES[named.cov_type or "asymptotic"].batch_methods


def batch_size(design: Design) -> int:
    """How many responses to fit at once. The checks fit a mean for each column of X and visit."""
    k = len(design.columns) * design.panel.n_visits
    return max(1, limits.CHUNK_CELLS // (design.panel.nobs + k**2))


def fit_batch(
    estimators: Estimators, y: Array, named: FitSpec
) -> Iterator[tuple[Array, Chosen[Fit]]]:
    """Fit each row of ``y`` as ``fit_model`` would, where that is by a closed form.

    Yields the positions of rows that were treated alike, with their fit and its warnings.
    """
    design, spec = estimators.design, defaults.choose_method(estimators, named).result
    estimate = estimators.fit(y, spec)
    distribution = defaults.choose_type(design, estimate, named).result
    first = Fit(design, estimate, distribution, named, is_bare=defaults.leaves_all_open(named))
    for rows, chosen in follow_data_in_batch(first):
        yield rows, replace(chosen, cautions=[*chosen.cautions, *doubts(chosen.result)])
