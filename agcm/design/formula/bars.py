"""What R writes otherwise than patsy at the top of a formula: lme4's bars, ^ and backticks."""

import ast
import re
from collections.abc import Collection
from typing import NamedTuple

from agcm.errors import ModelError
from agcm.support.wording import show

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(rf"{STRING}|[\w.]\s*\(|\|\||[()\[\]{{}}|^]")
_NAME = rf"(?:Q\((?:{STRING})\)|[^\W\d][\w.]*)"
_COLUMN = rf"\s*(?:(?:(?:as\.)?factor|C)\(\s*{_NAME}\s*\)|{_NAME})\s*"
_UNITS = re.compile(rf"{_COLUMN}(?:[:/]{_COLUMN})*")


class Bar(NamedTuple):
    """``(terms | units)``. With ``||`` the terms are ``independent`` of each other."""

    terms: str
    units: str
    independent: bool

    @property
    def levels(self) -> list[tuple[str, ...]]:
        """The columns that identify the units of each level: ``a/b`` is ``a`` and ``a:b``."""
        levels, names = [], []
        for column, after in re.findall(rf"({_COLUMN})([:/]|$)", self.units):
            name = re.findall(rf"({_NAME})[\s)]*$", column)[0]
            names.append(ast.literal_eval(name[1:]) if name.startswith("Q(") else name)
            if after != ":":
                levels.append(tuple(names))
        return levels

    def __str__(self) -> str:
        return f"({self.terms} {'||' if self.independent else '|'} {self.units})"


def split_bars(formula: str, logical: Collection[Bar] = ()) -> tuple[str, list[Bar]]:
    """The formula in patsy's language without its bars; and those, unless they are ``logical``."""
    # For each bracket that is open: where, whether it holds Python code, and the bar inside it.
    opened: list[tuple[int, bool, re.Match[str] | None]] = []
    edits, bars = [], []
    for token in _TOKEN.finditer(formula):
        text, in_code = token.group(), any(is_code for _, is_code, _ in opened)
        if text[0] in "'\"":
            continue
        if text[-1] in "([{":
            opened.append((token.start(), text != "(", None))
        elif text[0] == "|" and opened and not in_code:
            opened[-1] = (opened[-1][0], False, token)
        elif text in ")]}" and opened:
            start, _, divider = opened.pop()
            if divider and _UNITS.fullmatch(units := formula[divider.end() : token.start()]):
                terms = formula[start + 1 : divider.start()].strip()
                bar = Bar(terms, units.strip(), divider.group() == "||")
                if bar not in logical and _is_term(formula, start, token.end(), bar):
                    bars.append(bar)
                    edits.append(removal(formula, start, token.end()))
    for start, end, replacement in reversed(edits):
        formula = formula[:start] + replacement + formula[end:]
    return with_crossing(formula), bars


def with_quoted_names(text: str) -> str:
    """With Q() for R's backticks, and without the name of R's package of splines."""

    def replacement(match: re.Match[str]) -> str:
        if match.group() == "%in%":
            raise ModelError(
                "A formula cannot have %in% here.",
                "For site %in% region, write region/site. For x %in% c(1, 2), write "
                "x.isin([1, 2]).",
            )
        if match.group() == "splines::":
            return ""
        return match.group() if match[1] is None else f"Q({match[1]!r})"

    return re.sub(rf"{STRING}|`([^`]+)`|\bsplines::|%in%", replacement, text)


def with_crossing(text: str) -> str:
    """With ** for each ^ that crosses terms. One inside a call is left alone."""
    in_code, pieces, end = [False], [], 0
    for token in _TOKEN.finditer(text):
        if token.group()[-1] in "([{":
            in_code.append(in_code[-1] or token.group() != "(")
        elif token.group() in ")]}" and in_code[1:]:
            in_code.pop()
        elif token.group() == "^" and not in_code[-1]:
            pieces.append(text[end : token.start()])
            end = token.end()
    return "**".join([*pieces, text[end:]])


def _is_term(formula: str, start: int, end: int, bar: Bar) -> bool:
    """Whether it is joined to the rest by +. If not, it can only be a logical or."""
    if formula[:start].rstrip()[-1:] in "+~" and formula[end:].lstrip()[:1] in "+-":
        return True
    if bar.independent or bar.terms[:1] in "01":
        raise ModelError(f"{show(str(bar))} must be a term by itself, joined to the rest by +.")
    return False


def removal(formula: str, start: int, end: int) -> tuple[int, int, str]:
    """A term goes with the + before it. One that comes first leaves the intercept in its place."""
    before = formula[:start].rstrip()
    return (len(before) - 1, end, "") if before.endswith("+") else (start, end, "1")
