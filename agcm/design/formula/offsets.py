"""R's ``offset(z)``: a part of the mean that is known, and so is taken off the response."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agcm.data.table import Table
from agcm.design.formula.bars import STRING, removal
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import Factor
from agcm.design.formula.parsing import Formula, parse_formula
from agcm.design.formula.variables import read_response
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import show

_TOKEN = re.compile(rf"{STRING}|(?<![\w.])offset\s*\(|[()]")


class Offset(NamedTuple):
    """``response`` is the formula's left side as it was written, with nothing taken off."""

    factor: Factor
    transform: Evaluator | None
    response: Factor

    @property
    def label(self) -> str:
        return self.factor.label.removeprefix("I(").removesuffix(")")

    def on(self, table: Table, rows: Array) -> Array:
        """Its values in these rows of the model's data, or of new data."""
        return np.asarray(read_response(self.factor, table, self.transform)[0][rows])


def split_offset(formula: Formula, env: Collection[str]) -> tuple[Formula, str | None]:
    """``y ~ x + offset(z)`` as ``I(y - z) ~ x``, and the code of z."""
    text, codes = formula.text, list[str]()
    for start, inside, end in reversed([] if "offset" in env else _calls(text)):
        if text[:start].rstrip()[-1:] not in "+~" or text[end:].lstrip()[:1] not in "+-":
            raise ModelError(
                f"{show(text[start:end])} must be a term by itself, joined to the rest by +."
            )
        code = re.sub(r"^\s*object\s*=", "", text[inside : end - 1]).strip()
        codes.insert(0, code if re.fullmatch(r"[\w.]+(\([^()]*\))?", code) else f"({code})")
        start, end, replacement = removal(text, start, end)
        text = text[:start] + replacement + text[end:]
    if not codes:
        return formula, None
    right = text[next(m for m in re.finditer(rf"{STRING}|~", text) if m.group() == "~").end() :]
    moved = parse_formula(f"I({' - '.join([formula.response, *codes])}) ~{right}")
    return replace(moved, keywords=formula.keywords), f"I({' + '.join(codes)})"


def _calls(text: str) -> list[tuple[int, int, int]]:
    """For each offset() outside all brackets: where it starts, where its argument does, its end."""
    opened, found = [], []
    for token in _TOKEN.finditer(text):
        if token.group()[-1] == "(":
            opened.append(token)
        elif token.group() == ")" and opened:
            first = opened.pop()
            if not opened and first.group() != "(":
                found.append((first.start(), first.end(), token.end()))
    return found
