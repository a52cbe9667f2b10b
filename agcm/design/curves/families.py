"""What a family of curves is, and the sigmoids. With z = rate × (t − inflection), a sigmoid is

    floor + (asymptote − floor) × g(z)

where g rises to 1, and the floor is zero unless the family has one. A negative rate mirrors it.
"""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any, cast

import numpy as np
from scipy import special

from agcm.design.curves.basis import Profile
from agcm.design.formula.factors import Factor
from agcm.design.formula.transforms import Transform, transform_of
from agcm.support.linalg import Array

# Beyond this, e^z is as good as infinite, and its square still a number.
LARGEST_EXPONENT = 300


class Parameters(Profile):
    """The parameters on which a column of X acts. Its coefficient is added to each as it is."""

    has_origin = False

    def __init__(self, name: str, terms: list[str]) -> None:
        self.degree, self.terms, self.to_raw = name, terms, np.eye(len(terms))

    def values(self, time: Array, visit: Array | None = None) -> Array:
        return np.ones((*time.shape, self.size))

    def slopes(self, time: Array) -> Array:
        return np.zeros((*time.shape, self.size))


class Family(Parameters):
    """A curve as a function of time and its parameters, which are its ``terms``.

    Attributes
    ----------
    equation
        For the summary.
    simpler
        What to try where the data cannot determine its parameters.
    origin
        The time at which it has its ``initial`` value, if it has one.
    shared
        The parameters in which no groups or subjects differ.
    """

    equation: str
    simpler = "degree=2 in place of the curve"
    special_cases: tuple[str, ...] = ()
    origin: float | None = None
    shared: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return str(self.degree)

    @property
    def argument(self) -> dict[str, Any]:
        return {"curve": self.name}

    @property
    def own_terms(self) -> list[str]:
        """The parameters in which groups and subjects can differ."""
        return [term for term in self.terms if term not in self.shared]

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        """Rows of parameters, of which one or more should give a curve near these means."""
        raise NotImplementedError

    @property
    def alternatives(self) -> "list[Family]":
        """The families among which BIC is to choose, if the user left that open."""
        return []

    def contains(self, other: "Family") -> bool:
        """Whether ``other`` is this family, with any further parameters held at some value."""
        return self.equation == other.equation or other.name in self.special_cases

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        """For each parameter, an error that would make it meaningless.

        Unless the family knows better, that is one which alone moves the curve by its own height.
        """
        with np.errstate(all="ignore"):
            return np.abs(y).max() / np.abs(self.evaluate(time, parameters)[1]).max(axis=0)


class Derivatives(Parameters):
    """A family's derivatives in some of its parameters, at one curve, as a linear profile."""

    def __init__(self, family: Family, parameters: Array, terms: Sequence[str]) -> None:
        super().__init__(family.name, [term for term in family.terms if term in terms])
        self._family, self._parameters = family, parameters

    def values(self, time: Array, visit: Array | None = None) -> Array:
        J = self._family.evaluate(time, self._parameters)[1]
        return J[:, [self._family.terms.index(term) for term in self.terms]]


class Sigmoid(Family):
    simpler = "curve='exponential', or degree=2 in place of the curve"
    shapes: tuple[float, ...] = ()
    is_symmetric = False

    def __init__(self, name: str, has_floor: bool = False) -> None:
        extra = ["floor"] if has_floor else ["shape"] if self.shapes else []
        super().__init__(name, ["asymptote", "inflection", "rate", *extra])
        self.has_floor = has_floor
        self.special_cases = (name.removesuffix("4"),) if has_floor else self.special_cases
        height = "floor + (asymptote - floor)" if has_floor else "asymptote"
        self.equation = f"{height} {self.equation}, with z = rate * (t - inflection)"
        if extra:
            self.simpler = (
                "curve='bertalanffy' or curve='exponential'" if has_floor else "curve='logistic'"
            )

    def standard(self, z: Array, shape: Array) -> tuple[Array, ...]:
        """g and its derivative; and that in the shape, if the family has one."""
        raise NotImplementedError

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        asymptote, inflection, rate = parameters.T[:3]
        floor = parameters.T[3] if self.has_floor else 0.0
        z = np.clip(rate * (time - inflection), -LARGEST_EXPONENT, LARGEST_EXPONENT)
        g, dg, *in_shape = self.standard(z, parameters.T[-1])
        height = asymptote - floor
        extra = [1 - g] if self.has_floor else [height * column for column in in_shape]
        derivatives = [g, -height * dg * rate, height * dg * (time - inflection), *extra]
        return floor + height * g, np.stack(derivatives, axis=-1)

    def ranges(self, time: Array, y: Array) -> Array:
        span, height = np.ptp(time), np.abs(y).max()
        middle, last = (time.min() + time.max()) / 2, height if self.has_floor else 20
        return np.array([[0, middle, 0, 0], [height, span, 40 / span, last]])[:, : self.size]

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        sizes = self.ranges(time, y)[1]
        sizes[2] = 2 * abs(parameters[2])  # a rate is known well enough if its sign is
        if "shape" in self.terms:
            sizes[3] = 3 + abs(parameters[3])
        return sizes

    def falls(self, parameters: Array) -> bool:
        height = parameters[0] - (parameters[3] if self.has_floor else 0)
        return bool(height * parameters[2] < 0)

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        """A grid of inflections and rates, at each of which the heights are a linear fit."""
        span, speeds = np.ptp(time), np.geomspace(0.5, 60, 11)
        inflections, rates = time.min() + span * np.linspace(-0.5, 1.3, 19), np.r_[speeds, -speeds]
        grid = np.array(list(product(inflections, rates / span, self.shapes or [0.0])))
        inflection, rate, shape = grid.T[..., None]
        g = self.standard(rate * (time - inflection), shape)[0]
        if not self.has_floor:
            return np.column_stack([scaled_to(g, y, weights), grid])[:, : self.size]
        floor, top = two_heights(g, y, weights)
        # A symmetric curve could be written in two ways, so its floor is the lower end. Another
        # can also fall from its floor to its asymptote, which is no mirror image of rising.
        is_allowed = (top > floor) | ((grid[:, 1] > 0) & (not self.is_symmetric))
        return np.column_stack([top, grid[:, :2], floor])[is_allowed]


class Logistic(Sigmoid):
    equation, is_symmetric = "/ (1 + exp(-z))", True

    def standard(self, z: Array, shape: Array) -> tuple[Array, ...]:
        g = special.expit(z)
        return g, g * (1 - g)


class Gompertz(Sigmoid):
    equation = "* exp(-exp(-z))"

    def standard(self, z: Array, shape: Array) -> tuple[Array, ...]:
        e = np.exp(-z)
        g = np.exp(-e)
        return g, g * e


class Bertalanffy(Sigmoid):
    equation = "* (1 - exp(-z))"

    def standard(self, z: Array, shape: Array) -> tuple[Array, ...]:
        return -np.expm1(-z), np.exp(-z)


class Richards(Sigmoid):
    """With x = shape × e^−z, g = exp(−e^−z ln(1 + x) / x), which passes smoothly through shape 0.

    Where 1 + x ≤ 0, as a negative shape has it early on, growth has not begun and g is zero.
    """

    equation = "* (1 + shape * exp(-z))^(-1 / shape)"
    shapes, special_cases = (0.0, 1.0, 3.0), ("logistic", "gompertz")

    def standard(self, z: Array, shape: Array) -> tuple[Array, ...]:
        e = np.exp(-z)
        has_begun = shape * e > -1
        x = np.where(has_begun, shape * e, 0)
        is_small = np.abs(x) < 1e-4
        small, other = np.where(is_small, x, 0), np.where(is_small, 1, x)
        ratio = np.where(is_small, 1 - small / 2 + small**2 / 3, np.log1p(other) / other)
        series = 1 / 2 - 2 * small / 3 + 3 * small**2 / 4
        change = np.where(is_small, series, (ratio - 1 / (1 + other)) / other)
        g = np.exp(-e * ratio) * has_begun
        return g, g * e / (1 + x), g * e**2 * change


class Logarithm(Family):
    """Another family, put through the logarithm that the formula's ``response`` takes."""

    def __init__(self, family: Family, response: Factor) -> None:
        super().__init__(f"log({family.name})", family.terms)
        self._family, self._response = family, response
        self.origin, self.shared = family.origin, family.shared
        self.equation = f"the logarithm, as on the formula's left side, of {family.equation}"
        self.simpler = re.sub(r"curve='(\w+)'", r"curve='log(\1)'", family.simpler)

    @property
    def _transform(self) -> Transform:
        return cast(Transform, transform_of(self._response))

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        (f, J), transform = self._family.evaluate(time, parameters), self._transform
        logs = transform.forward(f)
        return logs, J / transform.slope(logs)[..., None]

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        transform = self._transform
        relative = weights / transform.slope(y) ** 2
        return self._family.guesses(time, transform.inverse(y), relative / relative.sum())

    @property
    def alternatives(self) -> list[Family]:
        return [Logarithm(family, self._response) for family in self._family.alternatives]

    def contains(self, other: Family) -> bool:
        return isinstance(other, Logarithm) and self._family.contains(other._family)

    def ranges(self, time: Array, y: Array) -> Array:
        return self._family.ranges(time, self._transform.inverse(y))

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        return self._family.tolerances(parameters, time, self._transform.inverse(y))


def scaled_to(curves: Array, y: Array, weights: Array) -> Array:
    """For each row, the least-squares factor."""
    return (curves * y) @ weights / (curves**2 @ weights)


def two_heights(g: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """For each row of g, the least-squares curve a + b g: its heights where g is 0, and is 1."""
    centred = g - (g @ weights)[:, None]
    gain = scaled_to(centred, y, weights)
    low = y @ weights - gain * (g @ weights)
    return low, low + gain
