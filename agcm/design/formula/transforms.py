"""The transforms of a response that agcm can undo: a logarithm or a root of a linear function."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agcm.design.formula.factors import Factor
from agcm.design.formula.syntax import is_call
from agcm.support.linalg import Array


class Transform(NamedTuple):
    """``slope`` is the derivative of ``inverse``. ``of`` names what the function is applied to.

    It ``is_log`` if a difference on its scale is a ratio on the response's.
    """

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    is_log: bool = False
    of: str = ""

    @property
    def of_ratios(self) -> Transform:
        """For differences of a logarithm, in which the response's unit cancels."""
        at_one = float(self.forward(np.array(1.0)))
        return _between(_Line(), self, _Line(1.0, -at_one))


LOGARITHM = Transform("log", np.log, np.exp, np.exp, True)
_KNOWN = {
    "log": LOGARITHM,
    "log2": Transform("log", np.log2, np.exp2, lambda y: np.exp2(y) * np.log(2), True),
    "log10": Transform("log", np.log10, lambda y: 10.0**y, lambda y: 10.0**y * np.log(10), True),
    "log1p": Transform("log1p", np.log1p, np.expm1, np.exp),
    "sqrt": Transform(
        "square-root", np.sqrt, lambda y: np.maximum(y, 0) ** 2, lambda y: 2 * abs(y)
    ),
}


class _Line(NamedTuple):
    factor: float = 1.0
    shift: float = 0.0


def transform_of(response: Factor) -> Transform | None:
    """The response's transform, if it is a·f(b·y + c) + d for a logarithm or a root f.

    y is a column or a ratio of two, which may also be written as a difference of logarithms.
    """
    core, outer = _as_line(response.tree, response)
    match core:
        case ast.BinOp(left, ast.Sub(), right):
            (name, first), (other, second) = _numpy_call(left), _numpy_call(right)
            if name != other or not _KNOWN.get(name, _KNOWN["sqrt"]).is_log:
                return None
            argument: ast.expr = ast.BinOp(first, ast.Div(), second)
        case _:
            name, argument = _numpy_call(core)
    y, inner = _as_line(argument, response)
    if isinstance(y, ast.BinOp) and isinstance(y.op, ast.Div):  # as in 100 * y / base
        top, line = _as_line(y.left, response)
        if line.shift == 0:
            y = ast.BinOp(top, y.op, y.right)
            inner = inner._replace(factor=inner.factor * line.factor)
    if name not in _KNOWN or ast.unparse(y) not in ("_0", "_0 / _1"):
        return None
    return _between(inner, _KNOWN[name], outer)._replace(of=response.spell(y))


def _between(inner: _Line, f: Transform, outer: _Line) -> Transform:
    """The transform a·f(b·y + c) + d."""
    (b, c), (a, d) = inner, outer
    return Transform(
        "log1p" if f.is_log and c else f.name,
        lambda y: a * f.forward(b * y + c) + d,
        lambda z: (f.inverse((z - d) / a) - c) / b,
        lambda z: f.slope((z - d) / a) / (a * b),
        f.is_log and c == 0 and a > 0 and b > 0,
        f.of,
    )


def _as_line(node: ast.expr, response: Factor) -> tuple[ast.expr, _Line]:
    """The innermost part of which the code is a linear function, and that function."""
    match node:
        case ast.Call(args=[inside]) if is_call(node, "I"):
            return _as_line(inside, response)
        case ast.UnaryOp(ast.USub(), inside):
            core, (factor, shift) = _as_line(inside, response)
            return core, _Line(-factor, -shift)
        case ast.BinOp(left, operator, right):
            first, second = _number(left, response), _number(right, response)
            k = second if first is None else first
            if k is None or (k == 0 and isinstance(operator, ast.Mult)):
                return node, _Line()
            core, (factor, shift) = _as_line(left if first is None else right, response)
            match operator, first is None:
                case ast.Add(), _:
                    return core, _Line(factor, shift + k)
                case ast.Sub(), True:
                    return core, _Line(factor, shift - k)
                case ast.Sub(), False:
                    return core, _Line(-factor, k - shift)
                case ast.Mult(), _:
                    return core, _Line(factor * k, shift * k)
                case ast.Div(), True if k:
                    return core, _Line(factor / k, shift / k)
    return node, _Line()


def _number(node: ast.expr, response: Factor) -> float | None:
    """Its value, if it is made of numbers alone, as ``1e3`` and ``np.log(3)`` are."""
    numbers = {name: x for name, x in response.names.items() if isinstance(x, int | float)}
    if any(isinstance(n, ast.Name) and n.id not in ("np", *numbers) for n in ast.walk(node)):
        return None
    value = eval(ast.unparse(node), {"np": np}, numbers)
    return float(value) if np.ndim(value) == 0 else None


def _numpy_call(node: ast.expr) -> tuple[str, ast.expr]:
    """The function's name and its argument, if this is a call such as ``np.log(x)``."""
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name), args=[argument]):
            return name, argument
    return "", node


def inverse_of(response: Factor) -> Callable[[Array], Array] | None:
    """The function from the model's scale back to the response's column; None if unknown."""
    match response.tree, transform_of(response):
        case ast.Name(), _:
            return np.asarray
        case ast.Call(args=[ast.Name()]), Transform(name="log" | "log1p", inverse=inverse):
            return inverse
    return None
