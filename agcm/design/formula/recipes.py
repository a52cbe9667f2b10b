"""How a column that the user made by hand follows from other variables: its *recipe*.

Every recipe has one form, of which any part may be absent:

    column = Π (multiplier − its centre) × f(argument)

f is a ``Piece``, and there is one for each level of the factors in ``by``. So ``male_t`` has two
multipliers, ``age65`` has time as its argument, and ``treated`` has a constant for each group.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from agcm.data.columns import Labels, Values, as_array
from agcm.data.schedule import Schedule
from agcm.design.formula.factors import Variable
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

ADVICE_TO_WRITE_TERM = (
    "For a curve that exists at all times, write the term in the formula or in profile=, as in "
    "np.sin(time) or I(time > 6), in place of the column."
)
SHAPES: dict[str, Callable[[Array], Array]] = {
    "{}": np.positive,
    "log({})": np.log,
    "sqrt({})": np.sqrt,
    "1 / ({})": np.reciprocal,
    "max({}, 0)": lambda u: np.maximum(u, 0),
    "min({}, 0)": lambda u: np.minimum(u, 0),
}


class Root(Enum):
    """What every model has, and nothing else determines. ``VISIT`` is the time of a row's visit."""

    TIME = "time"
    VISIT = "visit"
    GROUP = "group"


# A root, a column of the data, or the code of one of the formula's factors.
Node = Root | Variable | str


class Piece(NamedTuple):
    """A polynomial in one of the ``SHAPES`` of (argument − shift)."""

    polynomial: Polynomial
    shape: str = "{}"
    shift: float = 0.0

    @property
    def size(self) -> int:
        return len(self.polynomial)

    def __call__(self, argument: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.polynomial(SHAPES[self.shape](argument - self.shift)))

    def text(self, argument: str) -> str:
        inside = self.shape.format(_shifted(argument, self.shift))
        raw = self.polynomial.convert().coef
        sizes = np.abs(raw) * np.abs(self.polynomial.domain).max() ** np.arange(len(raw))
        summands = [
            _product(raw[k], [inside + ("", "", "²", "³", "⁴")[k]] if k else [])
            for k in reversed(np.flatnonzero(sizes > 1e-9 * sizes.max()))
        ]
        return " + ".join(summands).replace("+ −", "− ") or "0"


class LookUp(NamedTuple):
    """The ``values`` that a column has at rising ``times``, where no piece describes them.

    With a ``schedule``, it is known at the visits only. Without one, it was seen at so many times
    that it is interpolated, or takes the nearest label.
    """

    name: str
    times: Array
    values: Array
    schedule: Schedule | None

    @property
    def size(self) -> int:
        """How many free values it has: one for each visit, or else for each change of direction."""
        steps = np.diff(self.values)
        turns = len(np.flatnonzero(np.diff(np.sign(steps[steps != 0]))))
        return len(self.times) if self.schedule else turns + 2

    def __call__(self, time: Array) -> Array:
        if self.schedule and len(between := np.unique(time[self.schedule.locate(time) < 0])):
            raise ModelError(
                f"The covariate {show(self.name)} follows time, and is known only at the visits "
                f"({listing(self.schedule.times, 12)}), not at {listing(between)}.",
                f"Use one of those. {ADVICE_TO_WRITE_TERM}",
            )
        if self.schedule or self.values.dtype.kind != "f":
            return self.values[np.searchsorted((self.times[1:] + self.times[:-1]) / 2, time)]
        return np.interp(time, self.times, self.values)


@dataclass(frozen=True, eq=False)
class Recipe:
    """``levels`` are those of a column of labels, whose recipe gives their positions."""

    pieces: Sequence[Piece | LookUp]
    by: tuple[Node, ...] = ()
    multipliers: tuple[Node, ...] = ()
    argument: Node | None = None
    centres: tuple[float, ...] = (0, 0, 0)
    levels: Array | None = None

    @property
    def numbers(self) -> tuple[Node, ...]:
        return self.multipliers if self.argument is None else (*self.multipliers, self.argument)

    @property
    def parents(self) -> tuple[Node, ...]:
        return (*self.by, *self.numbers)

    @property
    def is_look_up(self) -> bool:
        """Whether it is a function of time that is known only where it was observed."""
        return isinstance(self.pieces[0], LookUp)

    def is_interpolated_at(self, times: Array | None) -> bool:
        """For a look-up, and None for all times. One that names the visits has nothing between."""
        pieces = [piece for piece in self.pieces if isinstance(piece, LookUp)]
        if times is None:
            return self.levels is None or len(self.levels) != len(pieces[0].times)
        return not all(piece.schedule or np.isin(times, piece.times).all() for piece in pieces)

    def __call__(self, parents: list[Values]) -> Values:
        cell = cells_of(parents[: len(self.by)], len(parents[0]))
        numbers = list(map(as_array, parents[len(self.by) :]))
        argument = np.zeros(len(cell)) if self.argument is None else numbers.pop()
        value = np.empty(len(cell))
        for level in np.flatnonzero(np.bincount(cell)).tolist():
            value[cell == level] = self.pieces[level](argument[cell == level])
        if self.levels is not None:
            return Labels(value.round().astype(int), self.levels)
        for number, centre in zip(numbers, self.centres, strict=False):
            value *= number - centre
        # 0.1 × 70 − 6.5 must be 0.5 exactly, for a term such as I(age65 > 0.5).
        short = value.round(6)
        return np.where(np.abs(value - short) < 1e-13 * np.abs(short).clip(1), short, value)

    def text(self, name: Callable[[Node], str], cells: Sequence[str]) -> str:
        """``cells`` has the labels of the levels of ``by``."""
        pairs = zip(self.multipliers, self.centres, strict=False)
        factors = [f"({_shifted(name(m), c)})" if c else name(m) for m, c in pairs]
        pieces = [piece for piece in self.pieces if isinstance(piece, Piece)]
        if len(pieces) < len(self.pieces) or len(pieces) > 4 or self.levels is not None:
            keys = [*self.by, *([Root.TIME] if self.is_look_up else [])]
            curve = [] if self.is_look_up or self.argument is None else [name(self.argument)]
            each = f"a curve in {curve[0]}" if curve else "a value"
            return " × ".join([*factors, f"{each} for each {' and '.join(map(name, keys))}"])

        def spelt(piece: Piece) -> str:
            if not piece.polynomial.degree():
                return _product(piece.polynomial.coef[0], factors)
            curve = piece.text(name(self.argument or Root.TIME))
            return " × ".join([*factors, f"({curve})"]) if factors else curve

        if not self.by:
            return spelt(pieces[0])
        each_level = (
            f"{spelt(piece)} for {cell}" for piece, cell in zip(pieces, cells, strict=True)
        )
        return f"{', '.join(each_level)} (by {' and '.join(map(name, self.by))})"


def cells_of(factors: Sequence[Values], n: int) -> Array:
    """Each row's combination of levels, with the last factor running fastest."""
    cell = np.zeros(n, int)
    for factor in factors:
        assert isinstance(factor, Labels)
        cell = cell * len(factor.levels) + factor.codes
    return cell


def _product(coefficient: float, factors: list[str]) -> str:
    number = "−" * bool(coefficient < 0) + f"{abs(coefficient):.6g}"
    if number == "0" or not factors:
        return number
    return " × ".join(factors if number == "1" else [number, *factors])


def _shifted(name: str, shift: float) -> str:
    return f"{name} {'−' if shift > 0 else '+'} {abs(shift):.6g}" if shift else name
