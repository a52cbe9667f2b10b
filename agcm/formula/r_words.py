"""R's words inside a term, put into Python: its functions, ^ for powers, and its column names."""

import ast
import keyword
import re
from collections.abc import Collection

import numpy as np
import patsy
from numpy.typing import ArrayLike

from agcm import limits
from agcm.formula.bars import STRING
from agcm.linalg import Array

_SAME = "log log2 log10 log1p exp expm1 sqrt sin cos tan tanh floor sign"
# R's name; Python's; and how many arguments it must have to mean the same.
FUNCTIONS = {
    **{name: (f"np.{name}", 1) for name in _SAME.split()},
    "ceiling": ("np.ceil", 1),
    "atan": ("np.arctan", 1),
    "pmax": ("np.maximum", 2),
    "pmin": ("np.minimum", 2),
    "ifelse": ("np.where", 3),
}
CONTRASTS = {"contr.sum": "Sum", "contr.helmert": "Helmert", "contr.poly": "Poly"}
_WORD = re.compile(rf"{STRING}|(?<![\w.])[^\W\d][\w.]*(\s*\()?|\^")
_CONDITIONS = [
    "isin",
    "between",
    "isna",
    "notna",
    "eq",
    "ne",
    "gt",
    "ge",
    "lt",
    "le",
    "contains",
    "startswith",
    "endswith",
]
_NAMES = {"TRUE": "True", "FALSE": "False", "Boundary.knots": "boundary_knots"}
_DOTTED_CALLS = {"as.factor": "factor", "as.numeric": "as_numeric"}


def words_of(code: str) -> list[str]:
    """What could be the names of columns in R, where they may have dots."""
    return [m.group() for m in _WORD.finditer(code) if not m[1] and m.group()[0] not in "'\"^"]


def with_python_names(code: str, columns: Collection[object], env: Collection[str]) -> str:
    """Columns such as ``yield`` and ``dry.weight`` in Q(), and R's other names as Python's."""

    def replacement(match: re.Match[str]) -> str:
        word = match.group()
        if word in columns:
            # The words of Python's conditional expression keep their meaning.
            is_keyword = keyword.iskeyword(word) and word not in ("if", "else", "in", "not")
            return f"Q({word!r})" if is_keyword or "." in word else word
        if match[1] and (name := word.removesuffix(match[1])) in _DOTTED_CALLS:
            return f"{_DOTTED_CALLS[name]}("
        return word if word in env else (_NAMES | CONTRASTS).get(word, word)

    return _WORD.sub(replacement, code)


def with_powers(code: str) -> str:
    return _WORD.sub(lambda match: "**" if match.group() == "^" else match.group(), code)


def is_logical(node: ast.AST, logical_columns: Collection[object], masks: bool = False) -> bool:
    """Whether it could be true or false. With ``masks``, so could the result of ``astype``."""
    match node:
        case ast.BinOp(left, ast.BitXor() | ast.BitAnd() | ast.BitOr(), right):
            return all(is_logical(side, logical_columns, masks) for side in (left, right))
        case ast.UnaryOp(ast.Invert(), operand) | ast.Call(ast.Name("I"), [operand]):
            return is_logical(operand, logical_columns, masks)
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return name in logical_columns
        case ast.Call(ast.Attribute(ast.Name("np"), name)):
            return name.startswith(("is", "logical", "greater", "less", "equal", "not_"))
        case ast.Call(ast.Attribute(attr=method)):
            return method in _CONDITIONS or (method == "astype" and masks)
    return isinstance(node, ast.Compare)


def joins_conditions(
    tree: ast.AST, operator: type[ast.operator], logical_columns: Collection[object]
) -> bool:
    """Whether the operator stands somewhere between two things that could be true or false."""
    masks = operator is ast.BitXor  # a mask turned into whole numbers takes ^, but + counts it
    return any(
        all(is_logical(side, logical_columns, masks) for side in (node.left, node.right))
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, operator)
    )


class _Polynomial:
    """R's ``poly``: orthonormal on the values that it first sees, by the three-term recurrence."""

    def memorize_chunk(self, x: ArrayLike, degree: int = 1, *, raw: bool = False) -> None:
        x = np.asarray(x, float)
        if not (isinstance(degree, int) and 1 <= degree <= min(limits.DEGREE, len(set(x)) - 1)):
            raise ValueError(
                f"its degree must be from 1 to {limits.DEGREE}, and below the number of values"
            )
        self._first, self._steps = 1 / np.sqrt(len(x)), []
        before, current, length = 0 * x, np.full(len(x), self._first), 0.0
        for _ in range(degree):
            centre = x * current @ current
            following = (x - centre) * current - length * before
            length = float(np.linalg.norm(following))
            before, current = current, following / length
            self._steps.append((centre, length))

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: ArrayLike, degree: int = 1, *, raw: bool = False) -> Array:
        x = np.asarray(x, float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns, previous = [0 * x, np.full(len(x), self._first)], 0.0
        for centre, length in self._steps:
            columns.append(((x - centre) * columns[-1] - previous * columns[-2]) / length)
            previous = length
        return np.column_stack(columns[2:])


poly = patsy.stateful_transform(_Polynomial)
