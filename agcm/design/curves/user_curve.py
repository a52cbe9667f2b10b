"""A curve that the user writes as a function. Its derivatives are central differences."""

import inspect
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agcm.design.curves.families import Family
from agcm.errors import ConvergenceError, ModelError
from agcm.pickling import Versioned
from agcm.support.arguments import is_real
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

# A central difference's truncation balances its rounding at a relative step of this to the 1/3.
ROUNDING = 2e-16
# A solver of differential equations gives a value that depends on the other times by up to this.
MOST_SOLVER_ERROR = 1e-3


class Curve(Versioned):
    """A growth curve of your own, for the ``curve`` argument of `AGCM.from_formula`.

    Parameters
    ----------
    function : callable
        ``function(t, a, b, ...)``, as for SciPy's ``curve_fit``, where ``t`` is an array of times.
        A fit is far faster if the parameters can be arrays too, as they can with NumPy's functions.
        To be pickled or sent to workers, it must be defined at the top of a module.
    start : dict
        From each parameter's name to a rough value.

    Examples
    --------
    >>> import agcm
    >>> def saturating(t, top, half):
    ...     return top * t / (half + t)
    >>> agcm.Curve(saturating, start={"top": 300, "half": 1000})
    <Curve: saturating(t, top, half)>
    """

    def __init__(self, function: Callable[..., ArrayLike], start: Mapping[str, float]) -> None:
        if not callable(function):
            raise ModelError(f"A Curve needs a function of time, not {show(function)}.")
        is_named = isinstance(start, Mapping) and all(str.isidentifier(str(key)) for key in start)
        if not (is_named and start and all(map(is_real, start.values()))):
            raise ModelError(
                f"start must give each parameter a number, as in {{'a': 2, 'b': 0.1}}, not "
                f"{show(start)}."
            )
        try:
            inspect.signature(function).bind(0.0, **start)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"The function cannot be called with time and {listing(list(start), 12)}: {error}.",
                "start must name its parameters, which come after time.",
            ) from None
        self._function, self._start = function, {name: float(x) for name, x in start.items()}
        name = getattr(function, "__name__", "")
        self._name = name if name.isidentifier() else "custom"

    def __repr__(self) -> str:
        return f"<Curve: {self._name}(t, {', '.join(self._start)})>"


class UserFamily(Family):
    simpler = "values in start= that are nearer to the data"

    def __init__(self, curve: Curve, times: Array) -> None:
        """``times`` are some at which to try the function."""
        super().__init__(curve._name, list(curve._start))
        self.equation = f"{curve._name}(t, {', '.join(self.terms)})"
        self._curve = curve
        self._function, self._start = curve._function, np.array(list(curve._start.values()))
        self._takes_arrays, times = False, np.unique(times)
        together = self._call(times, self._start)
        later = self._call(times[len(times) // 2 :], self._start)
        alone = self._call(times[1:2], self._start)
        gaps = np.append(later - together[-len(later) :], alone - together[1])
        error = np.abs(gaps).max() / (np.abs(together).max() or 1)
        self._step = max(error, ROUNDING) ** (1 / 3)
        if error > MOST_SOLVER_ERROR:
            raise ModelError(
                f"What the curve {self.name} gives for one time depends on the other times that it "
                "is given, as with t.min() or a cumulative sum.",
                "Write such a value into it as a number. A solver such as odeint must start at a "
                "fixed time, as with odeint(f, y0, np.append(0, t))[1:, 0].",
            )
        self._takes_arrays = self._works_on_arrays(times)

    @property
    def argument(self) -> dict[str, Any]:
        return {"curve": self._curve}

    def _works_on_arrays(self, times: Array) -> bool:
        """Whether one call with a parameter for each time gives what separate calls give."""
        parameters = self._start * (1 + 1e-3 * np.linspace(0, 1, len(times))[:, None])
        try:
            together, apart = self._call(times, parameters.T), self._values(times, parameters)
        except ConvergenceError:
            return False
        return np.allclose(together, apart, 1e-12, 0)

    def _call(self, time: Array, parameters: Array) -> Array:
        """``parameters`` has a number, or a row with a value for each time, for each name."""
        arguments = dict(zip(self.terms, parameters.copy(), strict=True))
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self._function(time.copy(), **arguments))
                values = np.broadcast_to(result.astype(float, casting="same_kind"), time.shape)
        except Exception as error:  # the function is arbitrary Python
            raise self._failure(
                f"raised {type(error).__name__} ({error})", parameters, 0
            ) from error
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise self._failure(f"gave {values[row]} at t = {time[row]:g}", parameters, row)
        return values

    def _failure(self, event: str, parameters: Array, row: int) -> ConvergenceError:
        values = parameters if parameters.ndim == 1 else parameters[:, row]
        given = ", ".join(f"{name}={x:.6g}" for name, x in zip(self.terms, values, strict=True))
        return ConvergenceError(
            f"The curve {self.name} {event} with {given}.",
            "Give it other starting values, or write it so that it exists for all parameters, as "
            "with np.exp(log_a) in place of a positive a.",
        )

    def _values(self, time: Array, parameters: Array) -> Array:
        if self._takes_arrays:
            return self._call(time, parameters.T)
        changes = np.flatnonzero((parameters[1:] != parameters[:-1]).any(axis=1)) + 1
        runs = pairwise([0, *changes, len(time)])
        values = np.empty(len(time))
        for a, b in runs:
            rising, position = np.unique(time[a:b], return_inverse=True)  # as a solver needs them
            values[a:b] = self._call(rising, parameters[a])[position]
        return values

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        parameters = np.broadcast_to(parameters, (len(time), self.size))
        values, derivatives = self._values(time, parameters), np.empty(parameters.shape)
        sizes = np.maximum(np.abs(parameters).mean(axis=0), 1e-3 * np.abs(self._start))
        for j, step in enumerate(self._step * np.diag(np.where(sizes > 0, sizes, 1))):
            above, below = (self._values(time, parameters + sign * step) for sign in (1, -1))
            derivatives[:, j] = (above - below) / (2 * step[j])
        return values, derivatives

    def contains(self, other: Family) -> bool:
        return isinstance(other, UserFamily) and other._function is self._function

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        return self._start[None]
