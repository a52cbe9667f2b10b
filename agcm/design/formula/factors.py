"""One factor of a formula: the columns that it reads, and its code in Python.

A factor's code is rewritten so that each column is a plain identifier. That lets a column be
called ``C`` or ``µg``, and keeps the caller's variables out of reach.
"""

from __future__ import annotations

import ast
import builtins
import copy
import re
import types
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from agcm.data.columns import Labels, as_covariate
from agcm.data.table import Table
from agcm.design.formula.conditions import (
    has_exclusive_or,
    is_logical,
    with_conditions_counted,
    with_r_precedence,
)
from agcm.design.formula.r_calls import R_NAMES, Translator
from agcm.design.formula.r_functions import R_FUNCTIONS
from agcm.design.formula.r_words import with_powers, with_python_names, words_of
from agcm.design.formula.syntax import is_call, names_in_arithmetic
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.wording import show

# What a formula may use beside patsy's functions and ``eval_env``.
PROVIDED = {"np": np, **R_FUNCTIONS}


class Variable(NamedTuple):
    """A column as a formula reads it: ``labelled`` inside C(), ``arithmetic`` as a number."""

    name: Hashable
    labelled: bool = False
    arithmetic: bool = False


class Module(NamedTuple):
    """Stands for a module in ``eval_env``, which pickle would refuse."""

    name: str


@dataclass(frozen=True, eq=False)
class Factor:
    """``code`` reads ``variables[i]`` as ``_i``. A plain factor is one column, perhaps in C()."""

    label: str
    code: str
    variables: tuple[Variable, ...]
    names: dict[str, Any]
    plain: bool
    is_response: bool = False

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def calls(self, function: str) -> bool:
        return any(is_call(node, function) for node in ast.walk(self.tree))

    def spell(self, node: ast.AST) -> str:
        """A part of the code, with the columns' names."""
        code = ast.unparse(node)
        return re.sub(r"\b_(\d+)\b", lambda i: str(self.variables[int(i[1])].name), code)

    def as_categorical(self) -> Factor:
        return replace(self, variables=(Variable(self.variables[0].name, True),))


def read_factor(code: str, table: Table, env: Mapping[str, Any], as_in_r: bool = False) -> Factor:
    """``as_in_r`` decides for R where it and patsy differ, as a formula with bars does."""
    python = with_python_names(code, table.names, env)
    tree = None if code in table.names else _parse(python)
    if tree is None:
        if not table.matches(code):
            raise _unreadable(code)
        return Factor(code, "_0", (Variable(code),), {}, True)
    logical = _logical_columns(table, python)
    if not has_exclusive_or(tree, logical):
        python = with_powers(python)
        tree = _parse(python) or tree
    tree = with_r_precedence(tree, python, logical)
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("as_numeric"), [argument]) | ast.Call(
                ast.Name("as_numeric"), [], [ast.keyword(value=argument)]
            ):
                _refuse_levels_as_numbers(argument, table)
    if not isinstance(tree, ast.Name):
        tree = Translator(table, env, logical, as_in_r).visit(tree)
    resolver = _Resolver(code, table, env)
    body = resolver.visit(with_conditions_counted(tree, logical, as_in_r))
    if not resolver.variables:
        raise ModelError(f"The term {show(code)} uses no column of the data.", "Remove it.")
    inner = body.args[0] if is_call(body, "C") and body.args else body
    plain = isinstance(inner, ast.Name)
    label = str(resolver.variables[0].name) if plain else resolver.label
    computed = names_in_arithmetic(body)
    read = (v._replace(arithmetic=f"_{i}" in computed) for i, v in enumerate(resolver.variables))
    return Factor(label, ast.unparse(body), tuple(read), resolver.names, plain)


def _refuse_levels_as_numbers(argument: ast.expr, table: Table) -> None:
    """R's as.numeric() gives a factor's positions, where arithmetic here takes its values."""
    is_factor = any(is_call(argument, name) for name in ("factor", "as_factor", "relevel", "C"))
    name = argument.id if isinstance(argument, ast.Name) else _quoted(argument)
    if name is not None and table.matches(name):
        column = table.column(name)
        is_factor = hasattr(column, "cat") or (
            pd.api.types.is_string_dtype(column.dropna())
            and isinstance(as_covariate(column, arithmetic=True), Labels)
        )
    if is_factor:
        raise ModelError(
            f"as.numeric({ast.unparse(argument)}) is ambiguous, because that is a factor: R would "
            "take its levels' positions 1, 2, ..., and not their values.",
            "Put the numbers that you mean in a column of their own.",
        )


def is_condition(code: str, table: Table) -> bool:
    """Whether the code gives True and False: a column of those, a test, or several joined."""
    python = with_python_names(code, table.names, ())
    tree = _parse(python)
    return tree is not None and is_logical(tree, _logical_columns(table, python), masks=True)


def _logical_columns(table: Table, code: str) -> list[str]:
    """The columns that the code uses and that hold True and False."""
    columns = (name for name in names_used(code) if len(table.matches(name)) == 1)
    return [name for name in columns if pd.api.types.infer_dtype(table.column(name)) == "boolean"]


def names_used(code: str) -> list[str]:
    """The names in ``code`` that could be columns of the data."""
    tree = _parse(code)
    if tree is None:
        return [code]
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [n.id for n in nodes if isinstance(n, ast.Name) and n not in functions and n.id != "np"]
    return list(dict.fromkeys(names + [name for name in map(_quoted, nodes) if name is not None]))


def names_in_response(code: str, table: Table, env: Collection[str]) -> list[str]:
    """``names_used``, where one name may be no column yet, and be written as in R: ``dry.wt``."""

    def is_name(word: str) -> bool:
        owner, _, attribute = word.partition(".")
        return owner not in ("np", *env) and not hasattr(pd.Series, attribute.partition(".")[0])

    if code in table.names:
        return [code]
    python = with_python_names(code, [*table.names, *filter(is_name, words_of(code))], env)
    if _parse(python) is not None:
        return [name for name in names_used(python) if name not in env]
    # Any other text is one name, such as "dry weight (g)", unless a transform would then be lost.
    function = code.partition("(")[0].strip()
    if "(" in code and (function in (*R_NAMES, *patsy.builtins.__all__, *env) or "np." in code):
        raise _unreadable(code)
    return [code]


def _unreadable(code: str) -> ModelError:
    if re.search(r"[(,]\s*[\w.]+\s*=(?!=)", code):
        return ModelError(
            f"Cannot read the arguments of {show(code)}.",
            "Put named arguments after the others. Of R's names with a dot, only Boundary.knots is "
            "read. na.rm is not needed, since rows with a missing value are left out.",
        )
    return ModelError(
        f"Cannot read {show(code)} in the formula.",
        "Join terms with +, and put a column whose name has spaces or symbols in Q(), as in "
        'Q("my col").',
    )


def _parse(code: str) -> ast.expr | None:
    try:
        tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return None
    if isinstance(tree, ast.Name):
        tree.id = code  # Python's parser turns the micro sign into a Greek mu
    return tree


def _is_coding(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id in ("Treatment", "Sum", "Poly", "Helmert", "Diff")


def _quoted(node: ast.AST) -> Any:
    """The name in Q("name"), which may be any literal; None for other code."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return name
    return None


def _check_size(call: ast.Call, env: Mapping[str, Any]) -> None:
    """Refuse a spline with too many columns, before they are made."""
    if any(is_call(call, name) for name in ("bs", "cr", "cc", "ns")):
        keywords = [k.value for k in call.keywords if k.arg in ("df", "degree")]
        for node in [*call.args[1:2], *keywords]:
            size = env.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", None)
            if isinstance(size, int):
                limits.check_coefficients(size, f" for {ast.unparse(call.func)}()")


_ADVICE = {
    "offset": "It must be a term of the mean by itself, outside all brackets: y ~ x + offset(z).",
    "cbind": "agcm takes one response, as normal. For a binomial, use GEE in statsmodels.",
    "mean": "To centre x, write scale(x, scale=FALSE). Otherwise write the number itself.",
    "sd": "To standardize x, write scale(x, TRUE, TRUE). Otherwise write the number itself.",
    "ordered": "For R's polynomial contrasts, write C(dose, Poly).",
    "interaction": "Join the factors with a colon, as in factor(a):factor(b).",
    "cut": "Make the classes a column first, with pandas.cut.",
}


def _advice_on_function(call: ast.Call) -> str:
    """What to write for an R function. NumPy's namesake is offered only if it is elementwise."""
    function = ast.unparse(call.func)
    if function in _ADVICE:
        return _ADVICE[function]
    if isinstance(getattr(np, function, None), np.ufunc):
        return f"Write np.{function}() instead."
    return f"Check its spelling, or pass eval_env={{{function!r}: {function}}}."


class _Resolver(ast.NodeTransformer):
    """Replaces columns by ``_0``, ``_1``, ... and collects the other names that the code needs."""

    def __init__(self, code: str, table: Table, env: Mapping[str, Any]) -> None:
        self.label, self.table, self.env = code, table, env
        self.variables: list[Variable] = []
        self.names: dict[str, Any] = {}

    def _column(self, name: Hashable, labelled: bool = False) -> ast.Name:
        self.table.find(name)
        variable = Variable(name, labelled)
        if variable not in self.variables:
            self.variables.append(variable)
        return ast.Name(f"_{self.variables.index(variable)}", ast.Load())

    def _is_provided(self, name: str) -> bool:
        """Whether ``eval_env``, patsy or agcm defines the name. Keeps a value from ``eval_env``."""
        if name in self.env:
            value = self.env[name]
            if isinstance(value, types.ModuleType):
                self.names[name] = Module(value.__name__)
            else:
                self.names[name] = value if callable(value) else copy.copy(value)
        return name in self.env or name in PROVIDED or name in patsy.builtins.__all__

    def visit_Name(self, node: ast.Name, labelled: bool = False) -> ast.expr:
        name = node.id
        is_column = name in self.table.names or (name not in self.env and self.table.matches(name))
        if not is_column and (name in ("int", "float", "str", "bool") or self._is_provided(name)):
            return node
        if not is_column and name == "pi":
            return ast.Attribute(ast.Name("np", ast.Load()), name, ast.Load())
        return self._column(name, labelled)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if getattr(node.value, "id", None) == "np" else self.generic_visit(node)

    def visit_Call(self, node: ast.Call, labelled: bool = False) -> ast.expr:
        name = _quoted(node)
        if name is not None:
            for written in (f'Q("{name}")', f"Q('{name}')"):
                self.label = self.label.replace(written, str(name))
            return self._column(name, labelled)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif not self._is_provided(node.func.id) and not hasattr(builtins, node.func.id):
            raise ModelError(
                f"The formula calls {node.func.id}(), which it does not know.",
                _advice_on_function(node),
            )
        _check_size(node, self.env)
        for i, argument in enumerate(node.args):
            is_category = i == 0 and is_call(node, "C")
            is_coding = i == 1 and is_call(node, "C") and _is_coding(argument)
            if is_category and isinstance(argument, ast.Name):
                node.args[i] = self.visit_Name(argument, labelled=True)
            elif is_category and isinstance(argument, ast.Call):
                node.args[i] = self.visit_Call(argument, labelled=True)
            elif not is_coding:
                node.args[i] = self.visit(argument)
        node.keywords = [
            keyword
            if keyword.arg == "contrast" and _is_coding(keyword.value)
            else self.visit(keyword)
            for keyword in node.keywords
        ]
        return node
