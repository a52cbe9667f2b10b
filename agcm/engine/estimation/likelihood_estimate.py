"""The ML or REML estimate, and the uncertainty of its covariance parameters."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.slots import Slots
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.likelihood import Deviance
from agcm.engine.working import WorkingModel
from agcm.support.linalg import Array, quadratic_forms, root_of_pseudoinverse

# The rise in −2ℓ that is assumed at parameters where Σ is not positive definite.
IMPOSSIBLE = 1e3


@dataclass(frozen=True, eq=False)
class LikelihoodEstimate:
    """An Estimate in the working coordinates in which Φ = I.

    Attributes
    ----------
    root
        A square root of w, the inverse observed information of θ: w = root′root.
    lead
        How far ℓ exceeds its value at the next highest local maximum, if another was found.
    """

    y: Array
    spec: FitSpec
    deviance: Deviance
    root: Array
    lead: float | None = None
    needs_whole_blocks = False

    @property
    def model(self) -> WorkingModel:
        return self.deviance.likelihood.model

    @property
    def for_errors(self) -> LikelihoodEstimate:
        return self

    @property
    def structure(self) -> Structure:
        return self.deviance.likelihood.structure

    @cached_property
    def covariance(self) -> Covariance:
        likelihood = self.deviance.likelihood
        return Covariance(likelihood.structure, self.deviance.params, likelihood.scale)

    @cached_property
    def coef(self) -> Array:
        return self.deviance.coef

    @property
    def cov(self) -> Array:
        return np.eye(len(self.coef))

    @cached_property
    def to_design(self) -> Array:
        return self.deviance.likelihood.to_design @ self.deviance.transform[:-1, :-1]

    @cached_property
    def penalty(self) -> Array:
        """The diagonal of S, in design coordinates."""
        penalty, roughness = np.zeros(self.model.size), self.model.roughness
        if roughness:
            penalty[roughness.positions] = np.outer(self.deviance.strengths, roughness.bending)
        return penalty / self.covariance.scale**2

    @property
    def rmss(self) -> Array:
        residuals = self.y - self.model.rows.mean(self.to_design @ self.coef)
        return residuals @ residuals

    @property
    def _log_likelihood(self) -> float:
        likelihood = self.deviance.likelihood
        constant = likelihood.nobs * np.log(2 * np.pi * likelihood.scale**2)
        if self.model.root_weights is not None:
            constant -= 2 * np.log(self.model.root_weights).sum()
        return float(-(self.deviance.value + constant) / 2)

    @property
    def llf_ml(self) -> float | None:
        if self.deviance.likelihood.reml:
            return None
        return self._log_likelihood + float(self.penalty @ (self.to_design @ self.coef) ** 2) / 2

    @property
    def llf_reml(self) -> float:
        """It depends on the coefficients' scale, and is given for the raw ones, as in R."""
        likelihood = self.deviance.likelihood
        if not likelihood.reml:
            return np.nan
        kept = self.model.restrictions.kept if self.model.restrictions else slice(None)
        units = np.broadcast_to(self.model.units, self.model.size)
        pivots = np.abs([likelihood.to_design[kept].diagonal(), units[kept]])
        jacobian = likelihood.k * np.log(2 * np.pi) / 2 + np.log(pivots).sum()
        if roughness := self.model.roughness:  # the constant of the bends' prior
            precisions = roughness.bending / (2 * np.pi * likelihood.scale**2)
            jacobian += len(roughness.positions) * np.log(precisions).sum() / 2
        return self._log_likelihood + float(jacobian)

    @property
    def llf_of_residuals(self) -> float:
        """REML's ℓ, up to a constant that is the same for every parametrisation of one mean."""
        likelihood = self.deviance.likelihood
        return self._log_likelihood + likelihood.k * float(np.log(likelihood.scale))

    @property
    def has_zero_variance(self) -> bool:
        return bool(self.covariance.structure.vanishing(self.covariance.params).any())

    def by_variances(self) -> LikelihoodEstimate:
        """The same fit with variances and covariances as θ, and w from their expected information.

        A standard deviation of zero would drop out of the degrees of freedom, so that a test
        between four litters would count as one between twenty pups. pbkrtest avoids that likewise.
        """
        likelihood = copy.copy(self.deviance.likelihood)
        likelihood.structure = likelihood.structure.by_variances()
        deviance = Deviance(likelihood, self.deviance.params)
        root = root_of_pseudoinverse(deviance.reml_information())
        return replace(self, deviance=deviance, root=root)

    @cached_property
    def sensitivities(self) -> Array:
        """How Φ changes along directions in which θ̂ has unit variance and no correlation."""
        P = self.deviance.expansion.P
        return (self.root @ P.reshape(len(P), -1)).reshape(-1, *P.shape[1:])

    def bias(self, root: Array) -> Array:
        """Σ_ab w_ab (Q_ab − P_a Φ P_b) for w = root′root: what estimating θ adds to Var β̂."""
        P = self.deviance.expansion.P
        stacked = (root @ P.reshape(len(P), -1)).reshape(-1, P.shape[-1])
        return self.deviance.weighted_q(root.T @ root) - stacked.T @ stacked

    def _changes(self, slots: Slots, stratum: int, v: Array) -> Array:
        """How Σv changes along the directions of ``sensitivities``, in units of scale²."""
        structure = self.covariance.structure
        span = structure.span(stratum)
        derivatives = structure.subject.derivatives(self.covariance.params[span], slots)
        changes = self.root[:, span] @ derivatives.apply(v)
        if structure.cluster:
            span = structure.cluster_span
            derivatives = structure.cluster.derivatives(self.covariance.params[span], slots)
            changes += self.root[:, span] @ derivatives.apply(v)
        return changes

    def sigma_bse(self) -> Array:
        structure = self.covariance.structure
        slots = structure.visits.together()
        identity = np.eye(slots.visit.size)
        changes = [self._changes(slots, stratum, identity) for stratum in range(structure.n_strata)]
        return self.covariance.scale**2 * np.linalg.norm(changes, axis=2)

    def quantities_bse(self) -> Array:
        return self.covariance.quantities_bse(self.root)

    def plug_in_error(self, slots: Slots, stratum: int, v: Array, W: Array) -> tuple[Array, Array]:
        """By the delta method, as in Kackar and Harville (1984)."""
        unit = self.covariance.scale**2
        changes = self._changes(slots, stratum, v)
        variance = quadratic_forms(self.covariance.on(slots, stratum), v) / unit
        relative = ((changes @ v[..., None])[..., 0] ** 2).sum(axis=1) / variance**2
        return relative, unit * (changes @ (W * unit) * changes).sum(axis=(1, 2))


def upper_limit(estimate: LikelihoodEstimate, position: int, alpha: float) -> float:
    """The upper profile-likelihood limit of one of ``covariance.quantities()``, or NaN on failure.

    That is its largest value at which −2ℓ rises by at most χ²₁. The search is over z, with
    θ = θ̂ + root′z, in which that rise is about z′z.
    """
    from scipy.optimize import minimize

    best, root = estimate.deviance, estimate.root[estimate.root.any(axis=1)]
    allowed = special.chdtri(1, alpha)

    def value(z: Array) -> float:
        moved = replace(estimate.covariance, params=best.params + z @ root)
        return moved.quantities()[position].value

    def slack(z: Array) -> float:
        deviance = best.likelihood.at(best.params + z @ root)
        return allowed - (deviance.value - best.value if deviance else IMPOSSIBLE)

    def slack_gradient(z: Array) -> Array:
        deviance = best.likelihood.at(best.params + z @ root)
        return -root @ deviance.slope.gradient if deviance else -z

    with np.errstate(all="ignore"):
        start = np.sqrt(allowed) * max(np.eye(len(root)), key=value)
        while slack(start) < -allowed:
            start = start / 2
        unit = value(start) / allowed
        result = minimize(
            lambda z: -value(z) / unit,
            start,
            method="SLSQP",
            constraints={"type": "ineq", "fun": slack, "jac": slack_gradient},
            options={"ftol": 1e-8, "maxiter": 300},
        )
    return value(result.x) if result.success else np.nan
