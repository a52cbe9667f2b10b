"""The function on a formula's left side, and how to undo it."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agcm.formula.factors import Factor
from agcm.formula.syntax import is_call
from agcm.linalg import Array


class Transform(NamedTuple):
    """``slope`` is the derivative of ``inverse``. ``of`` names what the function is applied to."""

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    is_log: bool = False
    of: str = ""


_KNOWN = {
    "log": Transform("log", np.log, np.exp, np.exp, True),
    "log2": Transform("log", np.log2, np.exp2, lambda y: np.exp2(y) * np.log(2), True),
    "log10": Transform("log", np.log10, lambda y: 10.0**y, lambda y: 10.0**y * np.log(10), True),
    "log1p": Transform("log1p", np.log1p, np.expm1, np.exp),
    "sqrt": Transform(
        "square-root", np.sqrt, lambda y: np.maximum(y, 0) ** 2, lambda y: 2 * abs(y)
    ),
}


def transform_of(response: Factor) -> Transform | None:
    """None unless it is one of those functions, of a column or of the ratio of two."""
    match _without_wrappers(response.tree):
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name), args=[argument]):
            argument = _without_wrappers(argument)
        case _:
            return None
    match argument:
        case ast.BinOp(ast.Name(), ast.Add(), ast.Constant(1)) if name == "log":
            name = "log1p"
        case ast.BinOp(ast.Constant(1), ast.Add(), ast.Name()) if name == "log":
            name = "log1p"
        case ast.Name() | ast.BinOp(ast.Name(), ast.Div(), ast.Name()):
            pass
        case _:
            return None
    columns = " / ".join(str(variable.name) for variable in response.variables)
    return _KNOWN[name]._replace(of=columns) if name in _KNOWN else None


def _without_wrappers(node: ast.expr) -> ast.expr:
    """What is inside any I()."""
    while isinstance(node, ast.Call) and is_call(node, "I") and len(node.args) == 1:
        node = node.args[0]
    return node


def inverse_of(response: Factor) -> Callable[[Array], Array] | None:
    """What turns values on the model's scale back into the response's own column, if anything."""
    match response.tree, transform_of(response):
        case ast.Name(), _:
            return np.asarray
        case ast.Call(args=[ast.Name()]), Transform(name="log" | "log1p", inverse=inverse):
            return inverse
    return None
