"""R's calls and conditions as Python's, where a new name is not enough."""

import ast
import io
import tokenize
from collections.abc import Callable, Collection

from agcm.errors import ModelError, warn
from agcm.formula.r_words import CONTRASTS, is_logical
from agcm.formula.syntax import is_call
from agcm.wording import show

IsColumn = Callable[[str], bool]


def with_python_calls(tree: ast.expr, env: Collection[str], is_column: IsColumn) -> ast.expr:
    """A function in ``env`` is left alone."""

    class Translator(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.expr:
            self.generic_visit(call)
            if not isinstance(call.func, ast.Name) or call.func.id in env:
                return call
            if call.func.id == "poly":
                _check_poly(call, is_column)
            return _translated(call.func.id, call) or call

    translated: ast.expr = Translator().visit(tree)
    return translated


def _expression(template: str, *parts: ast.expr) -> ast.expr:
    return ast.parse(template.format(*(f"({ast.unparse(p)})" for p in parts)), mode="eval").body


def _translated(name: str, call: ast.Call) -> ast.expr | None:
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    match name, [*call.args, *keywords.values()], list(keywords):
        case "c", items, []:
            return ast.List(items, ast.Load())
        case "as_numeric", [x], []:
            return _expression("1.0 * {}", x)
        case "log", [x, ast.Constant(2 | 10 as base)], [] | ["base"]:
            return _expression("np.log2({})" if base == 2 else "np.log10({})", x)
        case "log", [x, base], [] | ["base"]:
            return _expression("np.log({}) / np.log({})", x, base)
        case "scale", [x, ast.Constant(False)], ["scale"]:
            return _expression("center({})", x)
        case "factor", [x], []:
            return _expression("C({})", x)
        case "factor", [x, levels], [] | ["levels"]:
            return _expression("C({}, levels={})", x, levels)
        case "relevel", [x, ast.Constant(str()) as level], [] | ["ref"]:
            return _with_contrast(x, _expression("Treatment({})", level))
        case "C", [x, ast.Name(coding)], [] if coding in CONTRASTS.values() and is_call(x, "C"):
            return _with_contrast(x, call.args[1])
        case "ns" | "bs", _, _:
            call.keywords = [new for old in call.keywords for new in _spline_keywords(name, old)]
    return None


def _with_contrast(x: ast.expr, contrast: ast.expr) -> ast.Call:
    data, keywords = x, []
    if isinstance(x, ast.Call) and is_call(x, "C") and x.args:
        data, keywords = x.args[0], x.keywords
    return ast.Call(ast.Name("C", ast.Load()), [data, contrast], keywords)


def _spline_keywords(name: str, keyword: ast.keyword) -> list[ast.keyword]:
    match name, keyword.arg, keyword.value:
        case "bs", "boundary_knots", ast.List([low, high]):
            return [ast.keyword("lower_bound", low), ast.keyword("upper_bound", high)]
        case "bs", "intercept", value:
            return [ast.keyword("include_intercept", value)]
        case "bs", "knots", ast.Constant(int() | float()) as knot:
            return [ast.keyword("knots", ast.List([knot], ast.Load()))]
    return [keyword]


def _check_poly(call: ast.Call, is_column: IsColumn) -> None:
    others = (node for argument in call.args[1:] for node in ast.walk(argument))
    if any(isinstance(node, ast.Name) and is_column(node.id) for node in others):
        x, z = map(ast.unparse, call.args[:2])
        raise ModelError(
            f"poly() takes one column here, and {show(ast.unparse(call))} has several.",
            f"For degree 2, write poly({x}, 2) + poly({z}, 2) + {x}:{z}.",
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
        joined, *rest = node.values
        for value in rest:
            joined = ast.BinOp(
                joined, ast.BitAnd() if type(node.op) is ast.And else ast.BitOr(), value
            )
        return joined
