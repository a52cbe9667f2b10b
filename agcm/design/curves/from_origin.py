"""Families that start from an ``initial`` value at the time origin, with u = t − origin."""

from itertools import product

import numpy as np
from scipy import special

from agcm.design.curves.families import Family, scaled_to, two_heights
from agcm.support.linalg import Array

# Beyond this, e^x is as good as infinite, and a product of several is still a number.
LARGEST_EXPONENT = 100


class FromOrigin(Family):
    origin: float

    def __init__(self, name: str, terms: list[str], origin: float) -> None:
        super().__init__(name, terms)
        self.origin = origin
        self.equation = self.equation.format(u=f"(t - {origin:g})" if origin else "t")


class Exponential(FromOrigin):
    equation, simpler = "initial * exp(rate * {u})", "degree=1 in place of the curve"

    def __init__(self, origin: float) -> None:
        super().__init__("exponential", ["initial", "rate"], origin)

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        initial, rate = parameters.T
        growth = np.exp(rate * (time - self.origin))
        f = initial * growth
        return f, np.stack([growth, f * (time - self.origin)], axis=-1)

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        return np.full(self.size, np.inf)

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        speeds = np.geomspace(0.01, 30, 40)
        rate = np.r_[speeds, -speeds] / np.ptp(time)
        first = scaled_to(np.exp(rate[:, None] * (time - time.min())), y, weights)
        return np.column_stack([first * np.exp(rate * (self.origin - time.min())), rate])


class Plateau(FromOrigin):
    equation = "asymptote + (initial - asymptote) * exp(-rate * {u})"

    def __init__(self, origin: float) -> None:
        super().__init__("plateau", ["asymptote", "initial", "rate"], origin)

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        (asymptote, initial, rate), u = parameters.T, time - self.origin
        left = np.exp(np.minimum(-rate * u, LARGEST_EXPONENT))
        gap = (initial - asymptote) * left
        return asymptote + gap, np.stack([1 - left, left, -gap * u], axis=-1)

    def ranges(self, time: Array, y: Array) -> Array:
        return np.array([np.zeros(3), [np.abs(y).max(), np.inf, 40 / np.ptp(time)]])

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        return np.array([np.abs(y).max(), np.inf, 2 * abs(parameters[2])])

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        rate = np.geomspace(0.1, 40, 40) / np.ptp(time)
        asymptote, first = two_heights(np.exp(-rate[:, None] * (time - time.min())), y, weights)
        initial = asymptote + (first - asymptote) * np.exp(rate * (time.min() - self.origin))
        return np.column_stack([asymptote, initial, rate])


class Laird(FromOrigin):
    """Gompertz's curve as Laird (1964) wrote it. At a decay of zero it is the exponential."""

    equation = "initial * exp(rate * (1 - exp(-decay * {u})) / decay)"
    simpler, special_cases = "curve='exponential'", ("exponential",)

    def __init__(self, origin: float) -> None:
        super().__init__("laird", ["initial", "rate", "decay"], origin)

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        (initial, rate, decay), u = parameters.T, time - self.origin
        x = np.minimum(-decay * u, LARGEST_EXPONENT)
        ratio, is_small = special.exprel(x), np.abs(x) < 1e-4  # (e^x − 1) / x
        change = np.where(is_small, 1 / 2 + x / 3, (np.exp(x) - ratio) / np.where(is_small, 1, x))
        growth = np.exp(np.clip(rate * u * ratio, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        f = initial * growth
        return f, np.stack([growth, f * u * ratio, -f * rate * u**2 * change], axis=-1)

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        return np.full(self.size, np.inf)

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        """A grid of decays, and of the logarithm of the whole growth."""
        u, speeds = time - self.origin, np.geomspace(0.05, 15, 14)
        decays = np.array([-3, -1, 0, 0.5, 1, 2, 3, 5, 8]) / np.ptp(time)
        decay, total = np.array(list(product(decays, np.r_[speeds, -speeds]))).T
        elapsed = u * special.exprel(-decay[:, None] * u)
        rate = total / np.ptp(elapsed, axis=1)
        initial = scaled_to(np.exp(rate[:, None] * elapsed), y, weights)
        return np.column_stack([initial, rate, decay])


class Baranyi(FromOrigin):
    """Baranyi and Roberts's (1994), for the counts themselves. ``rate`` is that of their ln."""

    equation = (
        "initial * (1 + g) / (1 + g * initial / asymptote), with g = (exp(rate * {u}) - 1) * "
        "exp(-rate * lag)"
    )
    simpler = "curve='logistic' or curve='exponential'"

    def __init__(self, origin: float) -> None:
        super().__init__("baranyi", ["asymptote", "initial", "rate", "lag"], origin)

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        (asymptote, initial, rate, lag), u = parameters.T, time - self.origin
        now, before = (np.exp(np.minimum(rate * (x - lag), LARGEST_EXPONENT)) for x in (u, 0))
        g = now - before
        share = 1 / (1 + g * initial / asymptote)
        f, in_g = initial * (1 + g) * share, initial * (1 - initial / asymptote) * share**2
        derivatives = [
            f * (1 - share) / asymptote, (1 + g) * share**2, in_g * (now * u - g * lag),
            -in_g * g * rate,
        ]  # fmt: skip
        return f, np.stack(derivatives, axis=-1)

    def ranges(self, time: Array, y: Array) -> Array:
        height, span = np.abs(y).max(), np.ptp(time)
        return np.array([np.zeros(4), [height, height, 100 / span, time.max() - self.origin]])

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        return np.array([np.abs(y).max(), np.inf, 2 * abs(parameters[2]), np.ptp(time)])

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        span, top = np.ptp(time), y.max()
        rates, lags = np.geomspace(1, 100, 14) / span, span * np.linspace(0, 0.8, 9)
        lags += time.min() - self.origin
        return np.array(list(product([top], [max(y[0], top / 1e12)], rates, lags)))
