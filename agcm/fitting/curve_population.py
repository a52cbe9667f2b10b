"""What questions about nonlinear curves need of a fit, beside its coefficients' distribution.

**The average curve** integrates over the random effects, by Gauss–Hermite quadrature.

**Equal curves.** A Wald test on parameters that are poorly determined has little power, and depends
on how they are written. So one curve is fitted to all groups by least squares, and its derivatives
are taken as a profile. The groups are tested in that linear model, with every derivative random.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from agcm.design.mean.curve_design import CurveDesign
from agcm.engine.estimation.estimate import Estimate, FitSpec
from agcm.engine.estimation.problem import Problem
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.engine.vcov.registry import COV_TYPES
from agcm.errors import AGCMError
from agcm.fitting.curve_mean import CurveMean
from agcm.support.linalg import Array, block_diagonal

# Of the quadrature: in all, and along one direction.
MOST_NODES, MOST_ALONG = 400, 15


@dataclass(frozen=True, eq=False)
class CurvePopulation:
    """``roots`` has for each stratum an L, such that L L′ is the covariance of the parameters."""

    design: CurveDesign
    y: Array
    spec: FitSpec
    roots: Array

    @classmethod
    def of(cls, design: CurveDesign, y: Array, estimate: Estimate, asked: FitSpec) -> Any:
        covariance, to_parameters = (
            estimate.covariance,
            design.effects_on_parameters(estimate.model),
        )
        strata = range(covariance.structure.n_strata)
        roots = [
            block_diagonal([covariance.subject_root(s), covariance.cluster_root]) for s in strata
        ]
        spec = replace(estimate.spec, method="reml", cov_type=asked.cov_type, rough=False)
        return cls(design, y, spec, to_parameters[0].T @ np.array(roots))

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Rows of effects on the parameters; and for each group, their weights."""
        design, strata = self.design, self.design.strata(self.spec.cov_by_group)
        shares = np.zeros((len(design.groups), len(self.roots)))
        np.add.at(
            shares, (design.groups.codes, strata.codes if strata else 0 * design.groups.codes), 1
        )
        nodes, weights = [], []
        for L, share in zip(self.roots, shares.T / design.groups.sizes, strict=True):
            # Subjects' and clusters' effects on one parameter make one direction.
            L = np.linalg.qr(L.T[:, varies := L.any(axis=1)], mode="r")
            size = int(np.clip(MOST_NODES ** (1 / max(len(L), 1)), 3, MOST_ALONG))
            z, w = np.polynomial.hermite_e.hermegauss(size)
            every = np.array(list(product(range(size), repeat=len(L))), int)
            nodes.append(np.zeros((len(every), len(varies))))
            nodes[-1][:, varies] = z[every] @ L
            weights.append(np.outer(share, (w / w.sum())[every].prod(axis=1)))
        return np.vstack(nodes), np.hstack(weights)

    @cached_property
    def for_equal_curves(self) -> CoefDistribution | None:
        """That of the linear model, where the same rows test the groups. None if it has no fit."""
        design, spec = self.design, self.spec
        if design.variation.random or design.can_tell_subjects_apart:
            is_serial = spec.cov_struct in ("ar1", "exp", "gau")
            spec = spec if is_serial else replace(spec, cov_struct="ind")
            design = design.with_random([design.parameters])
        try:
            model = replace(design.working, strata=design.strata(spec.cov_by_group))
            mean = CurveMean(design, model, self.y, spec, pooled=True)
            start = mean.at_zero(next(mean.starts()))
            tangent = mean.tangent(start)
            w = self.y - tangent.fitted + tangent.D @ start.coef
            estimate = Problem(mean.linear_model(tangent)).maximise(w, spec)
            kind: Any = COV_TYPES[spec.cov_type or "kenward-roger"]
            return kind(estimate)
        except AGCMError:
            return None
