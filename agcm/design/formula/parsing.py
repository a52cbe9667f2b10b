"""What users write in patsy's languages: a formula with its keywords, and a hypothesis."""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, cast

import numpy as np
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula as parse_tree

from agcm.design.formula.bars import STRING, Bar, split_bars, with_crossing, with_quoted_names
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import nearest, show

_STRING_OR_PUNCTUATION = re.compile(rf"{STRING}|[()\[\]{{}},:]")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4}

# The code of each factor, as written.
Term = tuple[str, ...]
# A hypothesis as a user gives it: text, a matrix (labelled or not), or (matrix, values).
Constraints = Any


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    terms: list[Term]
    has_intercept: bool
    keywords: dict[str, Any]
    bars: tuple[Bar, ...] = ()

    @property
    def fixed(self) -> str:
        """Its text in patsy's language, without the bars."""
        every = split_bars(self.text)[1]
        return split_bars(self.text, [bar for bar in every if bar not in self.bars])[0]


def parse_formula(text: object, logical: Collection[Bar] = ()) -> Formula:
    if not isinstance(text, str):
        raise ModelError(
            f"The formula must be text such as 'y ~ group', not {type(text).__name__}.",
            "It comes first, and the data second.",
        )
    formula, *keywords = split_outside_brackets(with_quoted_names(text), ",")
    fixed, bars = split_bars(formula, logical)
    left, right = _parse_terms(fixed)
    if len(left) != 1 or len(left[0]) != 1:
        raise ModelError(
            f"The formula {show(formula)} needs one response to the left of ~, as in 'y ~ group'.",
            "Wrap arithmetic in I(): 'I(y - baseline) ~ group'.",
        )
    terms = [term for term in right if term]
    has_intercept, given = () in right, _read_keywords(",".join(keywords))
    return Formula(formula.strip(), left[0][0], terms, has_intercept, given, tuple(bars))


def parse_right_side(text: str) -> tuple[list[Term], bool]:
    """A right side's terms other than the constant, and whether it has a constant."""
    left, right = _parse_terms(with_crossing(with_quoted_names(text)))
    if left:
        raise ModelError(f"{show(text)} must be a right side only, with no response.")
    return [term for term in right if term], () in right


def summands(text: str, spell: Callable[[str], str] = str) -> list[str]:
    """The parts of the right side that + joins, with each factor's code as ``spell`` gives it."""
    node, found = parse_tree(with_crossing(with_quoted_names(text))).args[-1], []
    while node.type == "+" and len(node.args) == 2:
        node, last = node.args
        found.append(_text_of(last, spell, _PRECEDENCE["+"] + 1))
    return [_text_of(node, spell), *reversed(found)]


def _text_of(node: ParseNode, spell: Callable[[str], str], least: int = 0) -> str:
    """In brackets if its operator's precedence is below ``least``."""
    if node.type == "PYTHON_EXPR":
        return spell(patsy.EvalFactor(node.token.extra).code)
    if not node.args:
        return str(node.token.extra)
    precedence = _PRECEDENCE[node.type]
    operator = {":": ":", "/": "/", "**": "^"}.get(node.type, f" {node.type} ")
    left = _text_of(node.args[0], spell, precedence) + operator if node.args[1:] else node.type
    text = left + _text_of(node.args[-1], spell, precedence + 1)
    return f"({text})" if precedence < least else text


def has_bar(text: str) -> bool:
    """Whether the text has lme4's bar, as in ``time | site``. One inside a call does not count."""
    try:
        pending = [ast.parse(text.replace("||", "|").strip().lstrip("~").strip(), mode="eval").body]
    except (SyntaxError, ValueError):
        return False
    while pending:
        if isinstance(node := pending.pop(), ast.BinOp):
            if isinstance(node.op, ast.BitOr):
                return True
            pending += [node.left, node.right]
    return False


def _parse_terms(text: str) -> tuple[list[Term], list[Term]]:
    try:
        tree = parse_tree(text)
        parsed = patsy.ModelDesc.from_formula(tree)
    except Exception as error:  # the tokenizer raises several kinds
        raise ModelError(
            f"Cannot read the formula {show(text)}: {reason(error)}.",
            "It should look like 'y ~ group + x', with I() around arithmetic, and Q(\"my col\") "
            "around a name that has spaces or symbols.",
        ) from None
    if len(tree.args) == 2 and tree.args[0].args:
        left_side = text[: tree.token.origin.start].strip()
        raise ModelError(
            f"The formula needs one response to the left of ~, and {show(left_side)} is not read "
            "as arithmetic.",
            f"Write I({left_side}).",
        )
    _refuse_lost_arithmetic(tree.args[-1])
    return _codes(parsed.lhs_termlist), _codes(parsed.rhs_termlist)


def _codes(terms: list[patsy.Term]) -> list[Term]:
    return [tuple(factor.code for factor in term.factors) for term in terms]


def _refuse_lost_arithmetic(node: ParseNode) -> None:
    """Refuse an operator that does nothing to the terms, and so was meant as arithmetic."""
    for argument in node.args:
        _refuse_lost_arithmetic(argument)
    if len(node.args) != 2 or node.type == "+":
        return
    left = _terms_of(node.args[0])
    if node.type == "**":
        if len(left) == 1 and float(node.args[1].token.extra) > 1:
            base = _as_product(left[0])
            base = base if len(left[0]) == 1 else f"({base})"
            _refuse(f"{base}**{node.args[1].token.extra}", "** crosses terms, and is no power")
        return
    right = _terms_of(node.args[1])
    if node.type == "-":
        absent = [term for term in right if set(term) not in map(set, left)]
        if absent:
            before = f"{_as_product(left[-1])} " if left else ""
            _refuse(
                f"{before}- {_as_product(absent[0])}", "- removes a term, and does not subtract"
            )
    elif min(len(left), len(right)) == 1:
        for code in {code for term in left for code in term}:
            if any(code in term for term in right):
                _refuse(f"{code}*{code}", "a term crossed with itself is that term")


def _terms_of(node: ParseNode) -> list[Term]:
    return _codes(patsy.desc.Evaluator().eval(node).terms)


def _as_product(term: Term) -> str:
    return "*".join(term)


def _refuse(piece: str, why: str) -> None:
    raise ModelError(
        f"{show(piece)} would be lost, because in a formula {why}.",
        f"For arithmetic, write I({piece}).",
    )


def reason(error: BaseException) -> str:
    """The first line of what went wrong inside patsy, or inside the code that it ran."""
    error = error.__cause__ or error
    text = str(getattr(error, "message", error)) or type(error).__name__
    return text.splitlines()[0].rstrip(".")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """At each comma, or each colon, that is outside all brackets and strings."""
    depth, edges = 0, [-1]
    for match in _STRING_OR_PUNCTUATION.finditer(text):
        depth += (match.group() in "([{") - (match.group() in ")]}")
        if match.group() == separator and depth == 0:
            edges.append(match.start())
    return [text[start + 1 : end] for start, end in pairwise([*edges, len(text)])]


def _read_keywords(text: str) -> dict[str, Any]:
    if not text.strip():
        return {}
    try:
        call = ast.parse(f"f({text})", mode="eval").body
        if not isinstance(call, ast.Call) or call.args or not isinstance(call.func, ast.Name):
            raise ValueError(text)
        pairs = [(cast(str, k.arg), ast.literal_eval(k.value)) for k in call.keywords]
    except (SyntaxError, ValueError, TypeError, RecursionError):
        raise ModelError(
            f"Cannot read {show(text.strip())} after the formula's comma.",
            "Only keywords with literal values may follow, as in \"y ~ group, degree={'girls': "
            "1, 'boys': 3}\".",
        ) from None
    keywords: dict[str, Any] = {}
    for name, value in pairs:
        if name in keywords:
            raise ModelError(f"The formula gives {name} twice.", "Keep one.")
        keywords[name] = value
    return keywords


def parse_constraints(names: list[str], constraints: Constraints) -> tuple[Array, Array]:
    """A constraint string, a matrix, or (matrix, values), as a matrix and values."""
    is_text = isinstance(constraints, str)
    try:
        with np.errstate(all="ignore"):
            parsed = patsy.DesignInfo(names).linear_constraint(_by_name(constraints, names))
        L, values = np.array(parsed.coefs, float), np.array(parsed.constants, float)[:, 0]
    except ModelError:
        raise
    except Exception as error:  # patsy passes on whatever NumPy or its tokenizer raises
        origin = getattr(error, "origin", None)
        if is_text and origin is not None and "unrecognized" in reason(error):
            start = len(re.split(r"[ ,=(*/+-]", constraints[: origin.start + 1][::-1])[0])
            word = re.split(r"[ ,=]", constraints[origin.start + 1 - max(start, 1) :])[0]
            raise ModelError(
                f"The hypothesis has {show(word)}, which is not a coefficient.",
                nearest(word, names),
            ) from None
        raise ModelError(
            f"Cannot read the hypothesis: {reason(error)}.",
            f"Give text such as '{names[-1]} = 0', a matrix with {len(names)} columns, or "
            "(matrix, values).",
        ) from None
    if not (np.abs(np.column_stack([L, values])) < 1e100).all() or not L.any(axis=1).all():
        raise ModelError("Each constraint must involve a coefficient, and only finite numbers.")
    return L, values


def _by_name(constraints: Constraints, names: list[str]) -> Constraints:
    """A labelled matrix is matched to the coefficients by name, never by position."""
    if isinstance(constraints, tuple) and len(constraints) == 2:
        return _by_name(constraints[0], names), constraints[1]
    if hasattr(constraints, "to_frame"):
        constraints = constraints.to_frame().T
    if not any(isinstance(name, str) for name in getattr(constraints, "columns", [])):
        return constraints
    for name in constraints.columns:
        if name not in names:
            raise ModelError(f"{show(name)} is not a coefficient.", nearest(name, names))
    return constraints.reindex(columns=names, fill_value=0).to_numpy(float)
