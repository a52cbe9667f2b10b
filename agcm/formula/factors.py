"""One factor of a formula: the columns that it reads, and its value on tidy rows.

A factor's code is rewritten so that each column is a plain identifier. That lets a column be
called ``C`` or ``µg``, and keeps the caller's variables out of reach.
"""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
import types
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from agcm import limits
from agcm.data.columns import Labels, Values, as_covariate, as_labels, objects
from agcm.data.labels import match_levels
from agcm.data.table import Table
from agcm.errors import AGCMError, DataError, ModelError, warn
from agcm.formula.parsing import reason
from agcm.formula.r_calls import with_python_calls, with_r_precedence
from agcm.formula.r_words import (
    FUNCTIONS,
    is_logical,
    joins_conditions,
    poly,
    with_powers,
    with_python_names,
    words_of,
)
from agcm.formula.splines import ns
from agcm.formula.syntax import is_call, names_in_arithmetic, uses_operator
from agcm.linalg import Array
from agcm.wording import count, listing, nearest, show


class Variable(NamedTuple):
    """A column as a formula reads it: ``labelled`` inside C(), ``arithmetic`` as a number."""

    name: Hashable
    labelled: bool = False
    arithmetic: bool = False


class _Categorical(NamedTuple):
    """Stands for patsy's C() while a factor is evaluated, and keeps its arguments."""

    data: object
    contrast: object = None
    levels: Iterable[Hashable] | None = None


class _Reference(NamedTuple):
    """Stands for patsy's Treatment() in a pickle, which would refuse that."""

    reference: Hashable


class _Module(NamedTuple):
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

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def calls(self, function: str) -> bool:
        return any(is_call(node, function) for node in ast.walk(self.tree))

    def as_categorical(self) -> Factor:
        return replace(self, variables=(Variable(self.variables[0].name, True),))


def read_factor(code: str, table: Table, env: Mapping[str, Any]) -> Factor:
    python = with_python_names(code, table.names, env)
    tree = None if code in table.names else _parse(python)
    if tree is None:
        if not table.matches(code):
            raise _unreadable(code)
        return Factor(code, "_0", (Variable(code),), {}, True)
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitXor):
        raise ModelError(
            f"{show(code)} is no power in a formula.", f"Write I({code.replace('^', '**')})."
        )

    def is_column(name: str) -> bool:
        return name in table.names or (name not in env and bool(table.matches(name)))

    if any(uses_operator(tree, kind) for kind in (ast.BitXor, ast.BitAnd, ast.BitOr, ast.Add)):
        logical = _logical_columns(table, python)
        if joins_conditions(tree, ast.Add, logical):
            warn(
                f"In {show(code)}, + between two conditions is a logical or. R would count them.",
                "To count, write 1 * (a > 0) + 1 * (b > 0). For a logical or, write |.",
            )
        if not joins_conditions(tree, ast.BitXor, logical):
            python = with_powers(python)
            tree = _parse(python) or tree
        tree = with_r_precedence(tree, python, logical)
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("as_numeric"), [argument]):
                _refuse_levels_as_numbers(argument, table)
    resolver = _Resolver(code, table, env)
    body = resolver.visit(with_python_calls(tree, env, is_column))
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
    is_factor = any(is_call(argument, name) for name in ("factor", "relevel", "C"))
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
    if "(" in code and (function in (*FUNCTIONS, *patsy.builtins.__all__, *env) or "np." in code):
        raise _unreadable(code)
    return [code]


def _unreadable(code: str) -> ModelError:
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
    "offset": "Subtract it on the left side, as in I(y - z) ~ x.",
    "factor": "It takes a column and levels= here. For other labels, change the column.",
    "ordered": "For R's polynomial contrasts, write C(dose, Poly).",
    "interaction": "Join the factors with a colon, as in factor(a):factor(b).",
    "cut": "Make the classes a column first, with pandas.cut.",
    "relevel": 'Name the level in quotes, as in relevel(factor(dose), ref="2").',
}


def _advice_on_function(call: ast.Call) -> str:
    """What to write for an R function. NumPy's namesake is offered only if it is elementwise."""
    function = ast.unparse(call.func)
    if function in _ADVICE:
        return _ADVICE[function]
    if function in FUNCTIONS:
        return f"It takes {count(FUNCTIONS[function][1], 'argument')} here, and no keywords."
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
                self.names[name] = _Module(value.__name__)
            else:
                self.names[name] = value if callable(value) else copy.copy(value)
        return name in self.env or name in ("np", "ns", "poly") or name in patsy.builtins.__all__

    def visit_Name(self, node: ast.Name, labelled: bool = False) -> ast.AST:
        name = node.id
        is_column = name in self.table.names or (name not in self.env and self.table.matches(name))
        if not is_column and (name in ("int", "float", "str", "bool") or self._is_provided(name)):
            return node
        if not is_column and name == "pi":
            return ast.Attribute(ast.Name("np", ast.Load()), name, ast.Load())
        return self._column(name, labelled)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if getattr(node.value, "id", None) == "np" else self.generic_visit(node)

    def visit_Call(self, node: ast.Call, labelled: bool = False) -> ast.AST:
        name = _quoted(node)
        if name is not None:
            for written in (f'Q("{name}")', f"Q('{name}')"):
                self.label = self.label.replace(written, str(name))
            return self._column(name, labelled)
        if isinstance(node.func, ast.Name) and node.func.id not in self.env:
            python, n = FUNCTIONS.get(node.func.id, ("", -1))
            if len(node.args) == n and not node.keywords:
                node.func = ast.parse(python, mode="eval").body
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif not self._is_provided(node.func.id) and not hasattr(builtins, node.func.id):
            raise ModelError(
                f"The formula calls {node.func.id}(), which it does not know.",
                _advice_on_function(node),
            )
        _check_size(node, self.env)
        for i, argument in enumerate(node.args):
            in_c = i == 0 and is_call(node, "C")
            if i == 1 and is_call(node, "C") and _is_coding(argument):
                continue
            if isinstance(argument, ast.Name):
                node.args[i] = self.visit_Name(argument, in_c)  # type: ignore[call-overload]
            elif isinstance(argument, ast.Call):
                node.args[i] = self.visit_Call(argument, in_c)  # type: ignore[call-overload]
            else:
                node.args[i] = self.visit(argument)
        node.keywords = [
            keyword
            if keyword.arg == "contrast" and _is_coding(keyword.value)
            else self.visit(keyword)
            for keyword in node.keywords
        ]
        return node


class Evaluator:
    """A factor, with whatever it learnt from the rows that it was built on: means, knots, levels.

    patsy's record of those cannot be pickled, so it is rebuilt from the rows after unpickling.

    Attributes
    ----------
    value : Labels or array of shape (rows, columns)
        The factor on those rows.
    contrast
        The coding given to C(). A pickle keeps only its reference.
    lengths
        How many observations each row stands for, if the factor is to learn from those.
    """

    def __init__(self, factor: Factor, inputs: list[Values], lengths: Array | None = None) -> None:
        self.factor, self.inputs, self.lengths = factor, inputs, lengths
        self.contrast: object = None
        self._memory: dict[str, Any] | None = None
        value = self._evaluate(inputs)
        self.value = value.without_unused() if isinstance(value, Labels) else value

    def __getstate__(self) -> dict[str, Any]:
        contrast = self.contrast
        if self.has_other_coding:
            contrast = types.SimpleNamespace(reference=getattr(contrast, "reference", None))
        elif contrast is not None:
            contrast = _Reference(getattr(contrast, "reference", None))
        return self.__dict__ | {"_memory": None, "contrast": contrast}

    def __call__(self, inputs: list[Values]) -> Values:
        """The factor on new rows. Labels are coded by the levels of ``value``."""
        new = self._evaluate(inputs) if self.factor.plain else self._evaluate_with_original(inputs)
        if isinstance(self.value, Labels):
            new = new if isinstance(new, Labels) else as_labels(pd.Series(new[:, 0]))
            return conform(new, self.value.levels, self.factor.label)
        return new

    def given(self, others: Mapping[Variable | None, Values]) -> Values:
        """The factor on its rows, with other values for some variables; under None, for it all."""
        if None in others:
            return others[None]
        return self(
            [others.get(v, x) for v, x in zip(self.factor.variables, self.inputs, strict=True)]
        )

    @property
    def learnt_on(self) -> list[Values]:
        if self.lengths is None:
            return self.inputs
        return [x[np.arange(len(x)).repeat(self.lengths)] for x in self.inputs]

    def reference_level(self) -> Hashable:
        """The level that C(x, Treatment(...)) names, or None."""
        wanted = getattr(self.contrast, "reference", None)
        if wanted is None or not isinstance(self.value, Labels):
            return None
        levels = self.value.levels.tolist()
        (position,) = match_levels([wanted], levels)
        if position >= 0:
            return levels[position]
        if isinstance(wanted, int) and -len(levels) <= wanted < len(levels):
            return levels[wanted]  # a position, as patsy allows
        raise ModelError(
            f"The reference {show(wanted)} is not a level of {show(self.factor.label)}.",
            nearest(wanted, levels),
        )

    @property
    def has_other_coding(self) -> bool:
        """Whether C() was given a coding other than the usual one."""
        usual = patsy.builtins.Treatment
        return self.contrast is not usual and type(self.contrast) not in (
            types.NoneType,
            usual,
            _Reference,
        )

    def _evaluate_with_original(self, inputs: list[Values]) -> Values:
        """Evaluate new rows together with the original ones, whose values must not change.

        Code such as ``x - x.mean()`` would otherwise silently take a new mean from the new rows.
        """
        n = len(self.value)
        both = self._evaluate([_join(*pair) for pair in zip(self.inputs, inputs, strict=True)])
        if isinstance(both, Labels) and isinstance(self.value, Labels):
            before, after = self.value.levels[self.value.codes], both.levels[both.codes[:n]]
            unchanged = np.array_equal(before, after)
        elif isinstance(both, Labels) or isinstance(self.value, Labels):
            return both[n:]
        else:
            noise = 1e-10 * np.abs(self.value).max()
            unchanged = np.allclose(both[:n], self.value, rtol=0, atol=noise)
        if not unchanged:
            raise ModelError(
                f"The term {show(self.factor.label)} depends on all rows at once, so it has no "
                "value for new ones.",
                "Use center() or standardize(), or make it a column first.",
            )
        return both[n:]

    def _evaluate(self, inputs: list[Values]) -> Values:
        if self.factor.code in ("_0", "C(_0)"):
            return inputs[0] if isinstance(inputs[0], Labels) else inputs[0][:, None]
        try:
            with np.errstate(all="ignore"):
                code = patsy.EvalFactor(self.factor.code)
                if self._memory is None:
                    self._memory = self._learn(code, _as_data(self.learnt_on))
                return self._tidy(code.eval(self._memory, _as_data(inputs)), inputs[0])
        except AGCMError:
            raise
        except Exception as error:  # a formula is arbitrary Python
            label = self.factor.label
            advice = "Check the term, and that its columns hold values that it accepts."
            if uses_operator(self.factor.tree, ast.BitXor):
                advice = f"A power is written with **, as in {label.replace('^', '**')}."
            raise ModelError(f"Cannot compute {show(label)}: {reason(error)}.", advice) from None

    def _learn(self, code: patsy.EvalFactor, data: dict[str, pd.Series]) -> dict[str, Any]:
        names = {
            name: importlib.import_module(value.name) if isinstance(value, _Module) else value
            for name, value in self.factor.names.items()
        }
        memory: dict[str, Any] = {}
        namespace = patsy.EvalEnvironment(
            [names, {"np": np, "ns": ns, "poly": poly, "C": _Categorical}]
        )
        for step in range(code.memorize_passes_needed(memory, namespace)):
            code.memorize_chunk(memory, step, data)
            code.memorize_finish(memory, step)
        return memory

    def _tidy(self, result: Any, given: Values) -> Values:
        categorical = result if isinstance(result, _Categorical) else None
        result = categorical.data if categorical else result
        if np.ndim(result) not in (1, 2) or len(result) != len(given):
            raise ValueError("it does not give one value for each row")
        is_number = np.asarray(result).dtype.kind in "iuf" and not hasattr(result, "cat")
        if categorical is None and is_number and not isinstance(result, pd.Categorical):
            return np.asarray(result, float).reshape(len(given), -1)
        if np.asarray(result).dtype.kind == "c":
            raise ValueError("its values are complex")
        if self.factor.plain and isinstance(given, Labels):
            labels = given  # which keeps the order of the levels
        else:
            labels = as_labels(pd.Series(result))
        if categorical and categorical.levels is not None:
            labels = conform(labels, objects(list(categorical.levels)), self.factor.label)
        self.contrast = categorical.contrast if categorical else None
        return labels


def conform(labels: Labels, levels: Array, name: object) -> Labels:
    """``labels`` coded by a model's ``levels``, among which they must all be."""
    labels = labels.without_unused()
    positions = np.array(match_levels(labels.levels.tolist(), levels.tolist()), int)
    if (positions < 0).any():
        raise DataError(
            f"{show(name)} has {listing(labels.levels[positions < 0])}, which the model has not "
            "seen.",
            f"Its levels are {listing(levels, 12)}.",
        )
    return labels.recode(positions, levels)


def _as_data(inputs: list[Values]) -> dict[str, pd.Series]:
    return {f"_{i}": _as_series(values) for i, values in enumerate(inputs)}


def _as_series(values: Values) -> pd.Series:
    if isinstance(values, Labels):
        return pd.Series(values.levels.tolist()).take(values.codes).reset_index(drop=True)
    return pd.Series(values, copy=True)


def _join(first: Values, second: Values) -> Values:
    if isinstance(first, Labels):
        return Labels(np.concatenate([first.codes, cast(Labels, second).codes]), first.levels)
    return np.concatenate([first, cast(Array, second)])
