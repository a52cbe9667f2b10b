"""Each subject's score and information, from a fit that is blind to the groups.

That fit has a mean for each visit (a flexible curve unless someone attended them all), the
covariates, and the best by BIC of a few small covariance structures. It never sees the labels, so
no choice in it can spoil the test. Nor can leaving out the clusters, which the relabelling
respects. With r a subject's residuals, W their inverse covariance and Z a constant and every
function of time in any group's curve,

    u = Z′W r        M = Z′W Z

For parallel curves, W1(1′W1)⁻¹1′W is first taken off W, so that no subject's level counts.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from agcm.data.groups import one_group
from agcm.data.panel import Panel
from agcm.design.curves.basis import Profile, powers_of
from agcm.design.formula.coding import base_values
from agcm.design.formula.recipes import Root
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.grid.spans import span_of
from agcm.design.mean.design import Design
from agcm.design.mean.x_columns import base_key
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.estimation.estimate import CovStruct, FitSpec, penalised
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.problem import Problem
from agcm.engine.estimation.whitening import normalize
from agcm.engine.working import DesignRows, WorkingModel
from agcm.errors import AGCMError
from agcm.support import limits
from agcm.support.linalg import Array, add_by

FLEXIBLE_DEGREE = 5


class BlindFit:
    def __init__(self, design: Design, y: Array) -> None:
        self.panel, self._common_baseline = design.panel, design.common_baseline
        self._time_terms, covariates = _pooled_terms(design)
        curves = self._functions(design.group_profiles)
        flexible = _flexible_curve(self.panel) if design.is_smooth else curves
        D = span_of(np.hstack([flexible, curves, *covariates]))
        self.confounded_share = _confounded_share(design, D)
        limits.check_coefficients(D.shape[1])
        model = WorkingModel(
            DesignRows.from_matrix(self.panel, D),
            [f"term {j}" for j in range(D.shape[1])],
            one_group(self.panel.n_subjects),
            root_weights=design.root_weights,
            lines=design.working.lines,
        )
        estimate = _best_by_bic(Problem(model), y, is_flat=span_of(curves).shape[1] == 1)
        self.covariance: Covariance = estimate.covariance
        self.residuals = y - D @ (estimate.to_design @ estimate.coef)

    def _functions(self, profiles: Iterable[Profile]) -> Array:
        """Of time, at each observation: the profiles' terms, and covariates that follow time."""
        values = [profile.observed(self.panel) for profile in dict.fromkeys(profiles)]
        return np.hstack([np.ones((self.panel.nobs, 1)), *values, *self._time_terms])

    def scores(self, profiles: Iterable[Profile]) -> dict[str, Array]:
        """[M | u] for each subject, by hypothesis.

        Parallel curves are left out if the curves are flat, or if no subject was seen twice.
        """
        Z = span_of(self._functions(profiles))
        shapes = _span_without(Z, Z.mean(axis=0))
        if self._common_baseline:
            Z = _span_without(Z, Z[self.panel.visit == 0].mean(axis=0))
        found = {}
        if Z.size:
            found["equal curves"] = self._cross_products(Z)
        if shapes.size and self.panel.attended.max() > 1:
            both = self._cross_products(np.column_stack([np.ones(len(Z)), shapes]))
            level = both[:, 1:, :1] * both[:, :1, 1:] / both[:, :1, :1]
            found["parallel curves"] = both[:, 1:, 1:] - level
        return found

    def _cross_products(self, Z: Array) -> Array:
        whitened = normalize(self.covariance, np.column_stack([Z, self.residuals]))
        first_rows = self.panel.starts[:-1]
        rows = [np.add.reduceat(z[:, None] * whitened, first_rows) for z in whitened.T[:-1]]
        return np.stack(rows, axis=1)


def _span_without(Z: Array, constant: Array) -> Array:
    """The span of an orthonormal Z less a constant in each column, which has a dimension fewer."""
    return np.linalg.svd(Z - constant, full_matrices=False)[0][:, :-1]


def _pooled_terms(design: Design) -> tuple[list[Array], list[Array]]:
    """The covariates' columns of D, as if there were one group: those of time alone, and others."""
    panel, coding = design.panel, design.coding
    if coding is None:
        return [], []
    follow_time = set(ReferenceGrid(design).columns_of_time)
    of_time: dict[object, Array] = {}
    others: dict[object, Array] = {}
    graph, rows = coding.graph, np.arange(panel.nobs)
    blinded = {code for code in coding.covariates if graph.follows(code, [Root.GROUP])}
    # If a covariate would betray the group, everyone is put in each group in turn.
    for group in range(len(design.groups) if blinded else 1):
        values = graph.values(coding.covariates, rows, graph.in_group(group))
        for j, (column, profile) in enumerate(zip(design.columns, design.profiles, strict=True)):
            # A column without such a factor is the same for every group, and is needed once.
            if column.base and (group == 0 or any(part.code in blinded for part in column.base)):
                x = np.asarray(base_values(column.base, values))
                key = (group, base_key(column.base), profile)
                terms = x[:, None] * profile.observed(panel)
                (of_time if j in follow_time else others)[key] = terms
    return list(of_time.values()), list(others.values())


def _flexible_curve(panel: Panel) -> Array:
    """With no more terms than one subject has times, or it could tell groups by their days."""
    most = int(panel.attended.max())
    if panel.schedule.shares_at_most(min(most, limits.UNSTRUCTURED_VISITS)):
        return np.eye(panel.n_visits)[panel.visit]
    return powers_of(panel.time, min(FLEXIBLE_DEGREE + 1, most))


def _confounded_share(design: Design, D: Array) -> float:
    """The adjusted R² of the labels on an orthonormal D.

    By chance, D explains as large a share of a label as it does of any one subject's indicator.
    """

    def explained(codes: Array) -> float:
        sizes = np.bincount(codes)
        sums = np.zeros((len(sizes), D.shape[1]))
        add_by(sums, codes, D)
        return float(((sums**2).sum(axis=1) / sizes).sum() - 1) / (len(sizes) - 1)

    subject = design.panel.subject
    chance = explained(subject)
    return 1 - (1 - explained(design.groups.codes[subject])) / max(1 - chance, 1e-6)


def _best_by_bic(problem: Problem, y: Array, is_flat: bool) -> LikelihoodEstimate:
    panel = problem.model.panel
    # A variance for each visit could absorb the very difference between groups that is sought.
    names: list[CovStruct] = ["cs", "random_slope", panel.schedule.serial]
    # Random lines could explain away the subjects' levels, which are all that is tested.
    if is_flat:
        names.remove("random_slope")
    fits = []
    for name in names:
        with suppress(AGCMError):
            fits.append(problem.maximise(y, FitSpec("reml", name, rough=True)))

    def bic(fit: LikelihoodEstimate) -> float:
        return penalised("bic", fit.llf_reml, panel.n_subjects, fit.covariance.structure.size)

    return min(fits, key=bic) if fits else problem.maximise(y, FitSpec("reml", "ind"))
