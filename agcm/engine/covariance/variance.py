"""Standard deviations s, as the matrix s s′ that multiplies a correlation."""

import numpy as np

from agcm.data.schedule import Schedule
from agcm.engine.covariance.component import Component, Moments, Product, Quantity
from agcm.engine.covariance.derivatives import Derivatives, Paired
from agcm.engine.covariance.slots import Slots
from agcm.engine.working import Regressors
from agcm.support import limits
from agcm.support.linalg import Array, transpose
from agcm.support.wording import show


class CommonVariance(Component):
    """θ is the standard deviation itself, so that a variance of zero is an ordinary maximum."""

    def __init__(self, component: str = "residual", share: float = 1.0, name: str = "") -> None:
        """The search starts from this ``share`` of the residuals' variance."""
        self.names = [name or f"the {component} variance"]
        self._component, self._share = component, share

    def matrix(self, params: Array, slots: Slots) -> Array:
        return np.reshape(params**2, (1, 1, 1))

    def jacobian(self, params: Array, slots: Slots) -> Array:
        return np.reshape(2 * params, (1, 1, 1, 1))

    def curvature(self, params: Array, slots: Slots, M: Array) -> float:
        return 2 * M.sum()

    def start(self, moments: Moments) -> Array:
        return np.sqrt([self._share * moments.variance])

    def boundaries(self, params: Array, unit: float) -> list[str]:
        return [f"{self.names[0]} is zero"] if self.vanishing(params, unit)[0] else []

    def vanishing(self, params: Array, unit: float) -> Array:
        return np.abs(params) < 1e-6

    def restarts(self, moments: Moments) -> list[Array]:
        return [np.sqrt([share * moments.variance]) for share in (0.01, 1) if self._share < 1]

    def quantities(self, params: Array) -> list[Quantity]:
        return [Quantity(self._component, "sd", "sd", abs(params[0]))]


class WhiteNoise(CommonVariance):
    """The variance of independent errors, which can be the parameter even where it is zero.

    That of serially correlated errors cannot: at zero, the data say nothing of their correlation.
    """

    def by_variances(self) -> Component:
        return _ByVariance(self._component, self._share, self.names[0])


class _ByVariance(WhiteNoise):
    def jacobian(self, params: Array, slots: Slots) -> Array:
        return np.ones((1, 1, 1, 1))

    def curvature(self, params: Array, slots: Slots, M: Array) -> float:
        return 0.0


class LogLinear(Component):
    """ln s = F θ, for a design F that a subclass supplies."""

    def design(self, slots: Slots) -> Array:
        """F′, of shape (patterns, parameters, slots)."""
        raise NotImplementedError

    def matrix(self, params: Array, slots: Slots) -> Array:
        sd = np.exp(params @ self.design(slots))
        return sd[:, :, None] * sd[:, None, :]

    def jacobian(self, params: Array, slots: Slots) -> Array:
        F = self.design(slots)
        return self.matrix(params, slots)[:, None] * (F[..., :, None] + F[..., None, :])

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array:
        F, A = self.design(slots), M * self.matrix(params, slots)
        return 2 * ((F * A.sum(axis=-1)[:, None] + F @ A) @ transpose(F)).sum(axis=0)


class VisitVariances(LogLinear):
    """A variance for each visit."""

    uses = "visits"

    def __init__(self, schedule: Schedule) -> None:
        self.names = [f"the variance at visit {label}" for label in schedule.labels]
        self._terms = [f"sd({show(label)})" for label in schedule.labels]

    def design(self, slots: Slots) -> Array:
        return (slots.visit[:, None, :] == np.arange(self.size)[:, None]).astype(float)

    def matrix(self, params: Array, slots: Slots) -> Array:
        sd = np.exp(params)[slots.visit]
        return sd[:, :, None] * sd[:, None, :]

    def start(self, moments: Moments) -> Array:
        return np.log(moments.variances) / 2

    def quantities(self, params: Array) -> list[Quantity]:
        pairs = zip(self._terms, np.exp(params), strict=True)
        return [Quantity("residual", term, "sd", sd) for term, sd in pairs]


class VarianceModel(LogLinear):
    """The argument ``variance``: a factor on the residual's SD, which is 1 on average."""

    def __init__(self, regressors: Regressors) -> None:
        self._regressors = regressors
        self.names = [f"the effect of {term} on the variance" for term in regressors.terms]

    def design(self, slots: Slots) -> Array:
        return transpose(slots.scales)

    def start(self, moments: Moments) -> Array:
        return np.zeros(self.size)

    def at_zero(self, params: Array) -> float:
        """The factor where all terms are zero, which is where standard deviations are reported."""
        return float(np.exp(-self._regressors.centre @ self._regressors.to_raw @ params))

    def quantities(self, params: Array) -> list[Quantity]:
        """As nlme has them: a ratio for a category, and a coefficient for a number."""
        terms, is_label = self._regressors.terms, self._regressors.is_label
        values = self._regressors.to_raw @ params
        return [
            Quantity("variance", f"sd ratio({term})", "positive", np.exp(value))
            if is_category
            else Quantity("variance", f"log sd slope({term})", "free", value)
            for term, is_category, value in zip(terms, is_label, values, strict=True)
        ]


class Heterogeneous(Product):
    """A variance for each visit times a correlation. Those variances' derivatives have rank two."""

    parts: tuple[VisitVariances, Component]

    def derivatives(self, params: Array, slots: Slots) -> Derivatives:
        if slots.visit.shape[1] <= limits.UNSTRUCTURED_VISITS and slots.shared:
            return super().derivatives(params, slots)
        (variances, correlation), (log_sds, rho) = self.parts, (params[s] for s in self.spans)
        x = variances.design(slots) * _first_of_visit(slots)[:, None]
        scale = variances.matrix(log_sds, slots)
        y = x @ (scale * correlation.matrix(rho, slots))
        return Paired(x, y, scale[:, None] * correlation.jacobian(rho, slots))

    def _crossed(self, params: Array, slots: Slots, M: Array) -> Array:
        (variances, correlation), (log_sds, rho) = self.parts, (params[s] for s in self.spans)
        scaled = M * variances.matrix(log_sds, slots)
        rows = np.einsum("gst,gbst->gsb", scaled, correlation.jacobian(rho, slots))
        return 2 * (variances.design(slots) @ rows).sum(axis=0)


def _first_of_visit(slots: Slots) -> Array:
    """False for padding, which repeats the last visit."""
    return np.diff(slots.visit, prepend=-1) != 0
