"""R's calls as Python's. Each argument, by position or by name, acts as in R or is refused."""

import ast
import re
from collections.abc import Collection
from functools import reduce

from agcm.data.table import Table
from agcm.design.formula.conditions import as_number
from agcm.design.formula.r_words import CONTRASTS
from agcm.design.formula.syntax import is_call
from agcm.errors import ModelError
from agcm.support.wording import listing, show

_SAME = "abs log2 log10 log1p exp expm1 sqrt sin cos tan tanh floor sign"
# R's functions of one number, and NumPy's names for them.
ELEMENTWISE = {name: name for name in _SAME.split()} | {"ceiling": "ceil", "atan": "arctan"}
# The arguments that are accepted, in R's order. Those after * have to be named.
SIGNATURES = {
    **dict.fromkeys([*ELEMENTWISE, "as_numeric", "as_factor"], "x"),
    "log": "x base",
    "round": "x digits",
    "ifelse": "test yes no",
    "scale": "x center scale",
    "factor": "x levels",
    "relevel": "x ref",
    "poly": "x degree * raw",
    "ns": "x df knots intercept boundary_knots",
    "bs": "x df knots degree intercept boundary_knots",
}
_WITHOUT_SIGNATURE = {"pmax": "maximum", "pmin": "minimum"}
_PATSYS_KEYWORDS = {
    "scale": {"rescale", "ddof"},
    "bs": {"include_intercept", "lower_bound", "upper_bound"},
}
_TRUE_OR_FALSE = ("raw", "intercept", "center", "scale")
# R's other ways to give C() a coding.
_R_CODING = re.compile(
    r", (contr[.=]|(sum|helmert|poly|treatment|SAS)[,)]|(Sum|Helmert|Poly|Treatment), (\d|base=))"
)
_ADVICE = {
    "factor": "For other labels, change the column.",
    "relevel": 'Name the level in quotes, as in relevel(factor(dose), ref="2").',
    "ns": "The model has its own intercept, so that of ns() must be FALSE.",
    "bs": "Boundary.knots must be two numbers, as in c(0, 10).",
}
R_NAMES = (*SIGNATURES, *_WITHOUT_SIGNATURE)

Arguments = dict[str, ast.expr]


class Translator(ast.NodeTransformer):
    """Leaves alone a name in ``env``, and patsy's plain ``scale(x)`` unless ``as_in_r``."""

    def __init__(
        self, table: Table, env: Collection[str], logical: Collection[object], as_in_r: bool
    ) -> None:
        self._table, self._env, self._logical, self._as_in_r = table, env, logical, as_in_r

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """R's T and F, unless they are columns. A column's name may be in another case."""
        if not self._is_t_or_f(node):
            return node
        columns = self._table.matches(node.id)
        if columns and self._as_in_r:
            raise ModelError(
                f"{node.id} is a constant in R, and could be the column {show(columns[0])} here.",
                f"Write {'TRUE' if node.id == 'T' else 'FALSE'} or {columns[0]}.",
            )
        return node if columns else ast.Constant(node.id == "T")

    def visit_Call(self, call: ast.Call) -> ast.expr:
        name = call.func.id if isinstance(call.func, ast.Name) else None
        if name in SIGNATURES and name not in self._env and not self._is_patsys(name, call):
            return self._with_signature(name, call)
        self.generic_visit(call)
        if name in self._env:
            return call
        match name, call.args, call.keywords:
            case "c", items, []:
                return ast.List(items, ast.Load())
            case "pmax" | "pmin", [_, *_] as items, []:
                pairwise = f"np.{_WITHOUT_SIGNATURE[name]}({{}}, {{}})"
                numbers = (as_number(item, self._logical) for item in items)
                return reduce(lambda one, other: _expression(pairwise, one, other), numbers)
            case "c" | "pmax" | "pmin", _, _:
                raise ModelError(f"{name}() takes values here, and no named arguments.")
            case "C", [x, ast.Name(coding)], [] if coding in CONTRASTS.values() and is_call(x, "C"):
                return _with_contrast(x, call.args[1])
            case "C", _, _ if _R_CODING.search(ast.unparse(call)):
                raise ModelError(
                    f"Cannot read the coding in {show(ast.unparse(call))} as R would.",
                    f"Give one of {', '.join(CONTRASTS)} by position, and nothing after it. For "
                    'another reference, write relevel(factor(dose), ref="2").',
                )
            case "sum", _, _ if self._as_in_r:
                raise ModelError(
                    f"{show(ast.unparse(call))} depends on which rows are counted.",
                    "Write the number itself.",
                )
        return call

    def _is_t_or_f(self, node: ast.expr) -> bool:
        name = getattr(node, "id", None)
        return name in ("T", "F") and name not in self._table.names and name not in self._env

    def _is_patsys(self, name: str, call: ast.Call) -> bool:
        if any(keyword.arg in _PATSYS_KEYWORDS.get(name, ()) for keyword in call.keywords):
            return True
        if name == "scale":
            return len(call.args) == 1 and not call.keywords and not self._as_in_r
        return name == "bs" and len(call.args) > 5 and not is_call(call.args[5], "c")

    def _with_signature(self, name: str, call: ast.Call) -> ast.expr:
        if name == "poly":
            self._check_poly(call)
        given = {
            argument: ast.Constant(ast.unparse(value) == "T")
            if argument in _TRUE_OR_FALSE and self._is_t_or_f(value)
            else self.visit(value)
            for argument, value in _bind(name, call).items()
        }
        first = given.pop(SIGNATURES[name].split()[0])
        if name not in ("as_numeric", "as_factor", "factor", "relevel", "ifelse"):
            first = as_number(first, self._logical)
        translated = _translated(name, first, given)
        if translated is None:
            raise _refusal(name, call)
        return translated

    def _check_poly(self, call: ast.Call) -> None:
        others = (node for argument in call.args[1:] for node in ast.walk(argument))
        names = {node.id for node in others if isinstance(node, ast.Name)} - {"T", "F"}
        if any(
            n in self._table.names or (n not in self._env and self._table.matches(n)) for n in names
        ):
            x, z = map(ast.unparse, call.args[:2])
            raise ModelError(
                f"poly() takes one column here, and {show(ast.unparse(call))} has several.",
                f"For degree 2, write poly({x}, 2) + poly({z}, 2) + {x}:{z}.",
            )


def _bind(name: str, call: ast.Call) -> Arguments:
    """As R does it: named arguments first, and then the others fill the gaps in order."""
    accepted = SIGNATURES[name]
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    gaps = [argument for argument in accepted.partition("*")[0].split() if argument not in named]
    given = named | dict(zip(gaps, call.args, strict=False))
    is_known = set(named) <= set(accepted.split()) and len(call.args) <= len(gaps)
    if not is_known or accepted.split()[0] not in given:
        raise _refusal(name, call)
    return given


def _refusal(name: str, call: ast.Call) -> ModelError:
    def in_r(text: str) -> str:
        return text.replace("boundary_", "Boundary.").replace("as_", "as.")

    accepted = in_r(SIGNATURES[name]).replace("* raw", "raw=").split()
    return ModelError(
        f"Cannot read {show(in_r(ast.unparse(call)))} as R would.",
        f"{in_r(name)}() takes only {listing(accepted, 6)} here, by position or by the whole name. "
        f"{_ADVICE.get(name, '')}".strip(),
    )


def _translated(name: str, x: ast.expr, given: Arguments) -> ast.expr | None:
    """None if an argument has a value that is not accepted."""
    match name, given:
        case "as_numeric", _:
            return _expression("1.0 * {}", x)
        case "log", {"base": ast.Constant(2 | 10 as base)}:
            return _expression("np.log2({})" if base == 2 else "np.log10({})", x)
        case "log", {"base": base}:
            return _expression("np.log({}) / np.log({})", x, base)
        case "ifelse", {"yes": yes, "no": no}:
            return _expression("np.where({}, {}, {})", x, yes, no)
        case "factor" | "as_factor", _:
            return _call("C", x, given)
        case "relevel", {"ref": ast.Constant(str()) as level}:
            return _with_contrast(x, _expression("Treatment({})", level))
        case "scale", _:
            return _call("r_scale", x, given)
        case "round", _:
            return _call("r_round", x, given)
        case "poly", _:
            return _call(name, x, given)
        case "ns" | "bs", _:
            return _spline(name, x, given)
        case _ if name in ("log", *ELEMENTWISE):
            return _call(f"np.{ELEMENTWISE.get(name, name)}", x, {})
    return None


def _spline(name: str, x: ast.expr, given: Arguments) -> ast.expr | None:
    given = {key: value for key, value in given.items() if ast.unparse(value) != "None"}
    intercept = given.pop("intercept", None)
    if name == "ns":
        has_intercept = intercept is not None and ast.unparse(intercept) != "False"
        return None if has_intercept else _call(name, x, given)
    if intercept is not None:
        given["include_intercept"] = intercept
    match given.pop("boundary_knots", None):
        case ast.List([low, high]):
            given |= {"lower_bound": low, "upper_bound": high}
        case ast.expr():
            return None
    if "knots" in given and _is_literal(given["knots"]):
        given["knots"] = ast.List([given["knots"]], ast.Load())
    elif "knots" not in given and "df" not in given:
        given["knots"] = ast.List([], ast.Load())
    return _call(name, x, given)


def _is_literal(node: ast.expr) -> bool:
    """Whether it is one number, True or False."""
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant)


def _expression(template: str, *parts: ast.expr) -> ast.expr:
    return ast.parse(template.format(*(f"({ast.unparse(p)})" for p in parts)), mode="eval").body


def _call(function: str, x: ast.expr, given: Arguments) -> ast.Call:
    return ast.Call(_expression(function), [x], [ast.keyword(*pair) for pair in given.items()])


def _with_contrast(x: ast.expr, contrast: ast.expr) -> ast.Call:
    data, keywords = x, []
    if isinstance(x, ast.Call) and is_call(x, "C") and x.args:
        data, keywords = x.args[0], x.keywords
    return ast.Call(ast.Name("C", ast.Load()), [data, contrast], keywords)
