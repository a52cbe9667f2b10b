"""Which names a term computes with. Only a column with value labels can be read either way."""

from __future__ import annotations

import ast
import re

_NUMERIC_FUNCTIONS = frozenset(
    ["abs", "bs", "cc", "center", "cr", "ns", "pow", "round", "scale", "standardize", "te"]
)
_NUMERIC_METHODS = frozenset(
    ["abs", "between", "clip", "isin", "max", "mean", "median", "min", "pow", "round", "std"]
)


def names_in_arithmetic(code: ast.AST) -> set[str]:
    """The names under an operator or a numerical function, unless text is beside them.

    ``dose`` is one in ``np.log(dose)`` and in ``dose > 2``, but not in ``dose == "high"``.
    """
    names: set[str] = set()
    for node in ast.walk(code):
        operands = _operands(node)
        if not any(map(_is_text, operands)):
            names.update(operand.id for operand in operands if isinstance(operand, ast.Name))
    return names


def _operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.BinOp(left=left, right=right):
            return [left, right]
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in _NUMERIC_FUNCTIONS:
            return arguments
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np")), args=arguments):
            return arguments
        case ast.Call(func=ast.Attribute(value=ast.Name() as owner, attr=name), args=arguments):
            if name in _NUMERIC_METHODS:
                return [owner, *arguments]
            if name == "astype" and any(re.search("int|float", ast.unparse(a)) for a in arguments):
                return [owner]
    return []


def _is_text(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return any(map(_is_text, node.elts))
    if isinstance(node, ast.BinOp):
        return _is_text(node.left) or _is_text(node.right)
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
