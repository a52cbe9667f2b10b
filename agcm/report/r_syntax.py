"""One factor of a formula as R would write it, decided from its syntax tree.

Whatever a function learnt from the data, such as a mean or a spline's knots, is written as numbers
wherever R would learn something else.
"""

import ast
import json
import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, to_number
from agcm.data.table import Table
from agcm.design.formula.conditions import is_logical
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.r_calls import ELEMENTWISE
from agcm.design.formula.r_words import CONTRASTS
from agcm.support.linalg import Array

_RESERVED = """if else repeat while function for in next break not TRUE FALSE NULL Inf NaN NA
    NA_integer_ NA_real_ NA_character_ NA_complex_"""
_FUNCTIONS = {f"np.{python}": name for name, python in ELEMENTWISE.items()} | {
    "np.log": "log", "np.absolute": "abs", "np.maximum": "pmax", "np.minimum": "pmin",
    "np.where": "ifelse",
}  # fmt: skip
_SUMMARIES = ("mean", "median", "min", "max", "std")
# How tightly an expression binds. Sums, powers and the rest are ranked alike in R and in Python.
LOGIC, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(7)
_OPERATORS: dict[type[ast.AST], tuple[str, int]] = {
    ast.Add: ("+", SUM), ast.Sub: ("-", SUM), ast.Mult: ("*", PRODUCT), ast.Div: ("/", PRODUCT),
    ast.Pow: ("^", POWER), ast.BitAnd: ("&", LOGIC),
    ast.Eq: ("==", COMPARISON), ast.NotEq: ("!=", COMPARISON), ast.Lt: ("<", COMPARISON),
    ast.LtE: ("<=", COMPARISON), ast.Gt: (">", COMPARISON), ast.GtE: (">=", COMPARISON),
}  # fmt: skip
# What NumPy makes of arithmetic between conditions, which R would count.
_BETWEEN_CONDITIONS: dict[type[ast.AST], type[ast.AST]] = {
    ast.Mult: ast.BitAnd, ast.BitXor: ast.NotEq,
}  # fmt: skip


class NotInR(Exception):
    """R has no spelling of it that agcm also reads."""


class Expression(NamedTuple):
    text: str
    binding: int = ATOM

    def within(self, least: int) -> str:
        return self.text if self.binding >= least else f"({self.text})"

    @property
    def as_term(self) -> str:
        return self.text if self.binding == ATOM else f"I({self.text})"


def r_name(name: object) -> str:
    if not isinstance(name, str) or {"`", "\\"} & set(name):
        raise NotInR
    is_bare = re.fullmatch(r"[^\W\d_][\w.]*", name) and name not in _RESERVED.split()
    return name if is_bare else f"`{name}`"


def r_literal(value: object) -> Expression:
    if isinstance(value, bool | np.bool_):
        return Expression("TRUE" if value else "FALSE")
    if isinstance(value, str):
        return Expression(json.dumps(value, ensure_ascii=False))
    if isinstance(value, numbers.Real) and np.isfinite(float(value)):
        text = repr(float(value)).removesuffix(".0")
        return Expression(text, SIGN if text.startswith("-") else ATOM)
    if isinstance(value, list | tuple | np.ndarray):
        return r_call("c", map(r_literal, value))
    raise NotInR


def r_call(function: str, arguments: Iterable[Expression], **keywords: Expression) -> Expression:
    named = (f"{name.replace('_', '.')}={value.text}" for name, value in keywords.items())
    return Expression(f"{function}({', '.join([*(a.text for a in arguments), *named])})")


def r_operation(left: Expression, operator: type[ast.AST], right: Expression) -> Expression:
    if operator is ast.BitOr:  # lmer takes every | for a bar, even one inside I()
        return r_operation(r_call("pmax", [left, right]), ast.Gt, r_literal(0))
    if operator not in _OPERATORS:
        raise NotInR
    sign, binding = _OPERATORS[operator]
    if binding == POWER:
        return Expression(f"{left.within(ATOM)}^{right.within(ATOM)}", POWER)
    # R and Python rank & differently against comparisons, so those get brackets.
    first, second = (SUM, SUM) if binding < SUM else (binding, binding + 1)
    return Expression(f"{left.within(first)} {sign} {right.within(second)}", binding)


def r_shift(x: Expression, origin: float) -> Expression:
    operator = ast.Sub if origin > 0 else ast.Add
    return r_operation(x, operator, r_literal(abs(origin))) if origin else x


def in_r(evaluator: Evaluator, table: Table) -> str:
    """``table`` has the data that R would be given."""
    writer, value = _Writer(evaluator, table), evaluator.value
    expression = writer.write(evaluator.factor.tree)
    is_bare_category = evaluator.factor.code == "_0" and isinstance(value, Labels)
    if is_bare_category and all(type(x) is not bool and _is_numeral(x) for x in _levels(value)):
        return f"factor({expression.text})"  # or R would take them for numbers
    return expression.as_term


def _levels(value: object) -> list[object]:
    return list(value.levels.tolist()) if isinstance(value, Labels) else []


def _is_numeral(level: object) -> bool:
    return to_number(level) is not None


def _rounded(value: float) -> float:
    return float(f"{value:.10g}")


class _Writer:
    def __init__(self, evaluator: Evaluator, table: Table) -> None:
        self._evaluator, self._table, factor = evaluator, table, evaluator.factor
        self._columns = {f"_{i}": table.find(v.name) for i, v in enumerate(factor.variables)}
        self._logical = [
            name
            for name, column in self._columns.items()
            if pd.api.types.infer_dtype(table.column(column)) == "boolean"
        ]

    def write(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(name) if name in self._columns:
                return Expression(r_name(self._columns[name]))
            case ast.Name(name):
                return r_literal(self._evaluator.factor.names.get(name))
            case ast.Constant(value):
                return r_literal(value)
            case ast.List(items) | ast.Tuple(items):
                return r_call("c", map(self.write, items))
            case ast.Attribute(ast.Name("np"), "pi"):
                return Expression("pi")
            case ast.UnaryOp(ast.USub(), operand):
                return Expression(f"-{self.write(operand).within(POWER)}", SIGN)
            case ast.UnaryOp(ast.Invert(), operand) if self._is_logical(operand):
                return r_operation(self.write(operand), ast.Eq, r_literal(False))
            case ast.BinOp(ast.Constant(float(1.0)), ast.Mult(), x) if self._is_logical(x):
                return r_call("as.numeric", [self.write(x)])
            case ast.BinOp(left, operator, right):
                kind: type[ast.AST] = type(operator)
                if self._is_logical(left) and self._is_logical(right):
                    kind = _BETWEEN_CONDITIONS.get(kind, kind)
                elif kind in (ast.BitAnd, ast.BitOr):
                    raise NotInR
                return r_operation(self.write(left), kind, self.write(right))
            case ast.Compare(left, [comparison], [right]):
                sides = self.write(left), self.write(right)
                is_text = any(side.text.startswith('"') for side in sides)
                if is_text and not isinstance(comparison, ast.Eq | ast.NotEq):
                    raise NotInR  # R orders text by the locale
                return r_operation(sides[0], type(comparison), sides[1])
            case ast.Call(ast.Attribute(owner, name)) if ast.unparse(owner) != "np":
                return self._method(owner, name, node)
            case ast.Call(function) if ast.unparse(function) not in self._evaluator.factor.names:
                return self._call(ast.unparse(function), node)
        raise NotInR

    def _is_logical(self, node: ast.expr) -> bool:
        return is_logical(node, self._logical)

    def _values(self, node: ast.expr) -> Array:
        """A part of the code, on the rows that the factor learnt from."""
        values = self._evaluator.part(node)
        if values.dtype.kind not in "biuf" or values.ndim > 1:
            raise NotInR
        return values.astype(float)

    def _number(self, node: ast.expr) -> Expression:
        return r_literal(_rounded(self._values(node).item()))

    def _method(self, owner: ast.expr, name: str, call: ast.Call) -> Expression:
        if name in _SUMMARIES:
            return self._number(call)
        x, keywords = self.write(owner), {k.arg: k.value for k in call.keywords}
        match name, call.args, list(keywords):
            case "astype", [ast.Name("float" | "int")], [] if self._is_logical(owner):
                return r_call("as.numeric", [x])
            case "isin", [ast.List([first, *rest]) | ast.Tuple([first, *rest])], []:
                found = r_operation(x, ast.Eq, self.write(first))
                for item in rest:
                    found = r_operation(found, ast.BitOr, r_operation(x, ast.Eq, self.write(item)))
                return found
            case "between", [low, high], []:
                above = r_operation(x, ast.GtE, self.write(low))
                return r_operation(above, ast.BitAnd, r_operation(x, ast.LtE, self.write(high)))
            case "clip", _, _:
                bounds = dict(zip(("lower", "upper"), call.args, strict=False)) | keywords
                return self._clipped(x, bounds.get("lower"), bounds.get("upper"))
        raise NotInR

    def _clipped(self, x: Expression, low: ast.expr | None, high: ast.expr | None) -> Expression:
        for function, bound in (("pmax", low), ("pmin", high)):
            if bound is not None and ast.unparse(bound) != "None":
                x = r_call(function, [x, self.write(bound)])
        return x

    def _call(self, name: str, call: ast.Call) -> Expression:
        if name.removeprefix("np.") in _SUMMARIES and len(call.args) == 1:
            return self._number(call)
        keywords = {str(k.arg): k.value for k in call.keywords}
        match name, call.args, keywords:
            case "C", [x, *_], _:
                return self._category(
                    x, keywords | dict(zip(["contrast", "levels"], call.args[1:], strict=False))
                )
            case "ns" | "bs", [x, *rest], _ if len(rest) < 2:
                return self._spline(name, x, keywords | dict(zip(["df"], rest, strict=False)))
            case "poly", [x], _:
                written = {key: self.write(value) for key, value in keywords.items()}
                degree = [written.pop("degree")] if "degree" in written else []
                return r_call(name, [self.write(x), *degree], **written)
            case "r_round" | "np.round", [x], _ if name == "r_round" or not keywords:
                return r_call("round", map(self.write, [x, *keywords.values()]))
            case "center" | "standardize" | "scale" | "r_scale", [x, *_], _:
                return self._standardized(x, call)
            case _ if keywords:
                raise NotInR
            case "I", [x], _:
                return self.write(x)
            case "np.power" | "pow", [x, power], _:
                return r_operation(self.write(x), ast.Pow, self.write(power))
            case "np.square", [x], _:
                return r_operation(self.write(x), ast.Pow, r_literal(2))
            case "np.clip", [x, low, high], _:
                return self._clipped(self.write(x), low, high)
            case "np.maximum" | "np.minimum", sides, _ if all(map(self._is_logical, sides)):
                raise NotInR  # R's would be a number
            case _ if name in _FUNCTIONS:
                return r_call(_FUNCTIONS[name], map(self.write, call.args))
        raise NotInR

    def _standardized(self, x: ast.expr, call: ast.Call) -> Expression:
        """With the centre and the unit that the call used."""
        before, after = self._values(x), self._values(call)
        unit = before.std() / after.std()
        centre = before.mean() - unit * after.mean()
        centred = r_shift(self.write(x), _rounded(centre) if abs(centre) > 1e-12 * unit else 0)
        is_one = _rounded(unit) == 1
        return centred if is_one else r_operation(centred, ast.Div, r_literal(_rounded(unit)))

    def _category(self, x: ast.expr, given: dict[str, ast.expr]) -> Expression:
        levels = {"levels": self.write(given["levels"])} if "levels" in given else {}
        category = r_call("factor", [self.write(x)], **levels)
        if self._evaluator.has_other_coding:
            codings = {python: name for name, python in CONTRASTS.items()}
            coding = codings.get(ast.unparse(given["contrast"]).removesuffix("()"))
            if coding is None:
                raise NotInR
            return r_call("C", [category, Expression(coding)])
        reference = self._evaluator.reference_level()
        if reference is None:
            return category
        text = reference if isinstance(reference, str) else r_literal(reference).text
        return r_call("relevel", [category], ref=r_literal(text))

    def _spline(self, name: str, x: ast.expr, given: dict[str, ast.expr]) -> Expression:
        """R learns knots from every row of its data, even those that the fit leaves out."""
        values = self._values(x)
        settings = {key: self._setting(node) for key, node in given.items()}
        low, high = settings.pop("boundary_knots", [values.min(), values.max()])
        bounds = [settings.pop("lower_bound", low), settings.pop("upper_bound", high)]
        has_bounds = any("bound" in key for key in given)
        if has_bounds or len(values) != len(self._table):
            if "knots" not in settings and "df" in settings:
                least = settings.get("degree", 3) if name == "bs" else 1
                n = settings.pop("df") - least - settings.get("include_intercept", 0)
                inside = values[(values >= bounds[0]) & (values <= bounds[1])]
                knots = np.quantile(inside, np.linspace(0, 1, n + 2)[1:-1])
                settings |= {"knots": list(map(_rounded, knots))} if n else {}
            settings["Boundary_knots"] = bounds
        written = {key.removeprefix("include_"): r_literal(v) for key, v in settings.items()}
        return r_call(f"splines::{name}", [self.write(x)], **written)

    def _setting(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._evaluator.factor.names.get(node.id)
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise NotInR from None
