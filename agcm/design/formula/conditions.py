"""Conditions inside a term: which code is one, how R joins and counts them, and faulty ones."""

import ast
import io
import tokenize
from collections.abc import Callable, Collection, Iterator
from functools import reduce

import numpy as np
import pandas as pd

from agcm.design.formula.syntax import compares_with_text
from agcm.errors import ModelError, warn
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

_METHODS = "isin between isna notna eq ne gt ge lt le contains startswith endswith"
_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Pow


def is_logical(node: ast.AST, logical_columns: Collection[object], masks: bool = False) -> bool:
    """Whether it could be true or false. With ``masks``, so could the result of ``astype``."""
    match node:
        case ast.BinOp(left, ast.BitXor() | ast.BitAnd() | ast.BitOr() | ast.Mult(), right) | (
            ast.Call(ast.Attribute(ast.Name("np"), "where"), [_, left, right])
        ):
            return all(is_logical(side, logical_columns, masks) for side in (left, right))
        case ast.UnaryOp(ast.Invert(), operand) | ast.Call(ast.Name("I"), [operand]):
            return is_logical(operand, logical_columns, masks)
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return name in logical_columns
        case ast.Call(ast.Attribute(ast.Name("np"), name)):
            return name.startswith(("is", "logical", "greater", "less", "equal", "not_"))
        case ast.Call(ast.Attribute(attr=method)):
            return method in _METHODS.split() or (method == "astype" and masks)
        case ast.Constant(value):
            return isinstance(value, bool)
    return isinstance(node, ast.Compare)


def has_exclusive_or(tree: ast.AST, logical_columns: Collection[object]) -> bool:
    """Whether ^ stands somewhere between two conditions or masks, and so is no power."""
    return any(
        all(is_logical(side, logical_columns, masks=True) for side in (node.left, node.right))
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    )


def as_number(node: ast.expr, logical_columns: Collection[object]) -> ast.expr:
    """A condition as ones and zeros. Other code is left alone."""
    is_condition = is_logical(node, logical_columns)
    return ast.BinOp(ast.Constant(1.0), ast.Mult(), node) if is_condition else node


def with_conditions_counted(
    tree: ast.expr, logical_columns: Collection[object], as_in_r: bool
) -> ast.expr:
    """Arithmetic on conditions as arithmetic on ones and zeros.

    NumPy's sum of two conditions is their logical or, and its product their logical and. Those two
    are changed only ``as_in_r``.
    """

    class Counter(ast.NodeTransformer):
        def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
            self.generic_visit(node)
            is_numpys = isinstance(node.op, ast.Add | ast.Mult) and not as_in_r
            counts = isinstance(node.op, _ARITHMETIC) and not is_numpys
            if counts and is_logical(node.right, logical_columns):
                node.left = as_number(node.left, logical_columns)
            return node

        def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
            self.generic_visit(node)
            if isinstance(node.op, ast.USub | ast.UAdd):
                node.operand = as_number(node.operand, logical_columns)
            return node

    counted: ast.expr = Counter().visit(tree)
    return counted


def check_conditions(
    tree: ast.expr,
    compute: Callable[[ast.AST], Array],
    spell: Callable[[ast.AST], str],
    may_be_constant: bool,
) -> None:
    """Refuse conditions that Python would take quietly for something else than was meant.

    ``compute`` gives a part of the code on the data's rows, and ``spell`` its text.
    """
    for node in _used_as_conditions(tree):
        if pd.api.types.infer_dtype(np.ravel(compute(node))) in ("string", "mixed"):
            first = show(np.ravel(compute(node))[0])
            raise ModelError(
                f"{show(spell(node))} holds text, such as {first}, which is neither true nor "
                "false.",
                f"Compare it with a value, as in {spell(node)} == {first}.",
            )
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(left, ast.Add(), right) if all(
                compute(side).dtype == bool for side in (left, right)
            ):
                a, b = f"({spell(left)})", f"({spell(right)})"
                raise ModelError(
                    f"{show(spell(node))} is ambiguous: R counts the conditions that hold, and "
                    "Python asks whether any does.",
                    f"To count, write 1 * {a} + 1 * {b}. For a logical or, write {a} | {b}.",
                )
    for node in reversed(list(ast.walk(tree))):  # from the inside out
        if is_logical(node, ()):
            _refuse_constant(node, compute, spell, may_be_constant)


def _used_as_conditions(tree: ast.expr) -> Iterator[ast.AST]:
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Attribute(attr="where" | "mask"), [condition, *_]):
                yield condition
            case ast.Call(ast.Attribute(ast.Name("np"), "select"), [ast.List(conditions), *_]):
                yield from conditions
            case ast.Call(ast.Attribute(attr=name), conditions) if name.startswith("logical_"):
                yield from conditions
            case ast.Call(
                ast.Attribute(owner, "astype"), [ast.Name("bool") | ast.Constant("bool")]
            ):
                yield owner
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
                yield from (left, right)


def _refuse_constant(
    condition: ast.AST,
    compute: Callable[[ast.AST], Array],
    spell: Callable[[ast.AST], str],
    may_be_constant: bool,
) -> None:
    columns = [node for node in ast.walk(condition) if getattr(node, "id", "").startswith("_")]
    if not columns or (may_be_constant and not compares_with_text(condition)):
        return
    values = compute(condition)
    if values.dtype != bool or values.any() != values.all():
        return
    held = pd.unique(compute(columns[0])).tolist()
    raise ModelError(
        f"{show(spell(condition))} is {'true' if values.all() else 'false'} in every row that the "
        f"model uses. {show(spell(columns[0]))} has {listing(held)}.",
        "Correct the condition, with quotes around text and none around numbers, or remove it. A "
        "row is not used if any column of the formula is missing in it, so fill in one that is "
        "blank by design, as with fillna(0).",
    )


def with_r_precedence(tree: ast.expr, code: str, logical_columns: Collection[object]) -> ast.expr:
    """``a > 2 & b > 2`` as R reads it.

    Python takes ``2 & b`` first, and then fails on the chain of comparisons. With one comparison,
    Python's reading has a value, and stands.
    """
    doubtful = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        for operand in (node.left, *node.comparators)
        if _is_bare_join(operand, node)
        and (len(node.ops) > 1 or not is_logical(operand, logical_columns))
    ]
    if all(len(node.ops) == 1 for node in doubtful):
        if doubtful:
            warn(
                f"In {show(code)}, & and | are taken before the comparison. R takes them after it.",
                "Put each comparison in brackets.",
            )
        return tree
    words = {"&": "and", "|": "or"}
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    loose = ast.parse(" ".join(words.get(t.string, t.string) for t in tokens).strip(), mode="eval")
    result: ast.expr = _Elementwise().visit(loose.body)
    return result


def _is_bare_join(operand: ast.expr, comparison: ast.Compare) -> bool:
    """Whether it is ``a & b`` or ``a | b``, with no brackets at the comparison's end."""
    if not (isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr)):
        return False
    if operand is comparison.left:
        return operand.col_offset == comparison.col_offset
    is_last = operand is comparison.comparators[-1]
    return not is_last or operand.end_col_offset == comparison.end_col_offset


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)
