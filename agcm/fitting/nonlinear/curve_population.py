"""What questions about nonlinear curves need of a fit, beside its coefficients' distribution.

**The average curve** integrates over the random effects, by Gauss–Hermite quadrature. But subjects
often lie along a bent path among the parameters, as when all hatch at one weight. Normal effects
then give curves that no subject has, and an average far from the data. Where the quadrature clearly
departs from the mean of the subjects' own predicted curves, that mean is taken.

**Equal curves.** A Wald test on parameters that are poorly determined has little power, and depends
on how they are written. So one curve is fitted to all groups by least squares, and its derivatives
are taken as a profile. The groups are tested in that linear model, with every derivative random,
and beside ``shared_bends``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import cast

import numpy as np

from agcm.data.schedule import thinned
from agcm.design.mean.curve_design import CurveDesign
from agcm.engine.estimation.alternation import AlternatedEstimate
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.engine.vcov.registry import COV_TYPES
from agcm.errors import AGCMError, ConvergenceError
from agcm.fitting.fit import Fit
from agcm.fitting.nonlinear.curve_mean import CurveMean
from agcm.fitting.shared_bends import beside_shared_bends
from agcm.support.linalg import Array, block_diagonal

# Of the quadrature: in all, and along one direction.
MOST_NODES, MOST_ALONG = 400, 15
# Of the subjects whose own curves are averaged, and of the times at which they are looked at.
MOST_SUBJECTS, MOST_TIMES = 2000, 12
# A clear departure is over all of these: of the subjects' SD, and of the curve's range.
SHARE_OF_SD, STANDARD_ERRORS, SHARE_OF_RANGE = 0.5, 3, 0.02


@dataclass(frozen=True, eq=False)
class CurvePopulation:
    """The subjects of a fit, as a distribution of the curves' parameters.

    Attributes
    ----------
    roots
        For each stratum an L, such that L L′ is the covariance of the parameters.
    effects
        Each subject's predicted effects on the parameters.
    """

    design: CurveDesign
    y: Array
    spec: FitSpec
    coef: Array
    roots: Array
    effects: Array

    @classmethod
    def of(cls, design: CurveDesign, fit: Fit) -> "CurvePopulation":
        estimate = cast(AlternatedEstimate, fit.estimate)
        # The test of equal curves lets subjects differ in everything, but not clusters.
        needs_robust = design.clusters and not fit.distribution.trusts_covariance
        cov_type = fit.asked.cov_type or ("robust" if needs_robust else None)
        covariance, y = estimate.covariance, estimate.response
        to_parameters = design.effects_on_parameters(estimate.model)[0]
        strata = range(covariance.structure.n_strata)
        roots = [
            block_diagonal([covariance.subject_root(s), covariance.cluster_root]) for s in strata
        ]
        spec = replace(estimate.spec, method="reml", cov_type=cov_type, rough=False)
        return cls(
            design, y, spec, estimate.point.coef, to_parameters.T @ np.array(roots),
            estimate.point.effects @ to_parameters,
        )  # fmt: skip

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Rows of effects on the parameters; and for each group, their weights."""
        normal, own = self._normal_nodes(), self._own_nodes()
        try:
            return own if self._departs(normal, own) else normal
        except ConvergenceError:  # a user's function does not exist at some of the normal nodes
            return own

    def _own_nodes(self) -> tuple[Array, Array]:
        groups = self.design.groups
        order = np.lexsort((self.effects[:, np.abs(self.effects).any(0).argmax()], groups.codes))
        members = np.split(order, np.cumsum(groups.sizes)[:-1])
        kept = np.concatenate([thinned(each, MOST_SUBJECTS) for each in members])
        is_member = groups.codes[kept] == np.arange(len(groups))[:, None]
        return self.effects[kept], is_member / is_member.sum(axis=1, keepdims=True)

    def _departs(self, normal: tuple[Array, Array], own: tuple[Array, Array]) -> bool:
        design = self.design
        for g, (family, first, last) in enumerate(
            zip(design.families, *design.observed_ranges, strict=True)
        ):
            times, typical = (
                np.linspace(first, last, MOST_TIMES),
                design.typical_rows(g) @ self.coef,
            )
            moments = []
            for nodes, weights in (normal, own):
                used = weights[g] > 0
                parameters = typical + nodes[used][:, design.positions(family.terms)]
                with np.errstate(all="ignore"):
                    f = family.evaluate(
                        np.tile(times, used.sum()), parameters.repeat(MOST_TIMES, 0)
                    )
                    curves = f[0].reshape(-1, MOST_TIMES)
                    mean = weights[g, used] @ curves
                    moments.append((mean, weights[g, used] @ (curves - mean) ** 2))
            (assumed, _), (mean, variance) = moments
            limit = max(SHARE_OF_SD, STANDARD_ERRORS / np.sqrt(design.groups.sizes[g]))
            allowed = np.maximum(limit * np.sqrt(variance), SHARE_OF_RANGE * np.ptp(mean))
            if not (np.abs(assumed - mean) <= allowed).all():
                return True
        return False

    def _normal_nodes(self) -> tuple[Array, Array]:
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
            design = design.with_random([design.own_parameters])
        try:
            model = replace(design.working, strata=design.strata(spec.cov_by_group))
            mean = CurveMean(design, model, self.y, spec, pooled=True)
            start = mean.at_zero(next(mean.starts()))
            tangent = mean.tangent(start)
            w = self.y - tangent.fitted + tangent.D @ start.coef
            errors = COV_TYPES[spec.cov_type or "kenward-roger"]
            return beside_shared_bends(design, mean.linear_model(tangent), w, spec, errors)
        except AGCMError:
            return None
