"""Arithmetic on a curve's parameters, such as "inflection - 2 / rate"."""

import ast
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow,
    ast.Div: operator.truediv, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
FUNCTIONS = ("exp", "log", "log2", "log10", "sqrt")
# Of a complex step, which gives a derivative without the rounding error of a difference.
STEP = 1e-100


class Expression:
    """``names`` are the parameters that it uses."""

    def __init__(self, text: str, parameters: Sequence[str]) -> None:
        self._text, self._parameters = text, parameters
        try:
            self._tree = ast.parse(text.replace("^", "**").strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal() from None
        used = {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}
        self.names = [name for name in parameters if name in used]
        self.of(np.ones((1, len(self.names), 1)))  # refuses anything but arithmetic
        if not self.names:
            raise self._refusal()

    def of(self, rows: Array) -> Array:
        """``rows`` has a value and its gradient for each curve and name. This gives the same."""
        values = rows[..., 0, None] + 1j * STEP * np.eye(len(self.names))
        with np.errstate(all="ignore"):
            moved = self._value(self._tree, values) * np.ones(values.shape[::2])
            gradient = np.einsum("cn,cnk->ck", moved.imag / STEP, rows[..., 1:])
            value = self._value(self._tree, rows[..., 0]) * np.ones(len(rows))
        found = np.column_stack([value, gradient])
        return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, np.nan)

    def _value(self, node: ast.expr, values: Array) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                with suppress(OverflowError):
                    return np.float64(number)
            case ast.Name(name) if name in self.names:
                return values[:, self.names.index(name)]
            case ast.Name(name):
                raise ModelError(
                    f"{show(name)} is not a parameter of the curve.",
                    nearest(name, self._parameters),
                )
            case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
                return OPERATORS[type(sign)](self._value(left, values), self._value(right, values))
            case ast.UnaryOp(sign, inside) if type(sign) in OPERATORS:
                return OPERATORS[type(sign)](self._value(inside, values))
            case ast.Call(function, [inside], []):
                if (name := ast.unparse(function).removeprefix("np.")) in FUNCTIONS:
                    return getattr(np, name)(self._value(inside, values))
        raise self._refusal()

    def _refusal(self) -> ModelError:
        return ModelError(
            f"Cannot read {show(self._text)} as arithmetic on the curve's parameters.",
            f"It may have {listing(self._parameters, 9)}, numbers, + - * / **, and the functions "
            f"{', '.join(FUNCTIONS)}.",
        )


def read_expression(
    what: object, parameters: Sequence[str], questions: Sequence[str]
) -> Expression | None:
    """None unless it is text that names a parameter among other things, and is no question."""
    if not isinstance(what, str) or what in (*questions, *parameters) or what.isidentifier():
        return None
    is_arithmetic = any(name in what for name in parameters)
    return Expression(what, parameters) if is_arithmetic else None
