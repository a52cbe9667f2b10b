"""R's words inside a term, put into Python: its column names, its constants, and ^ for powers."""

import keyword
import re
from collections.abc import Collection

from agcm.design.formula.bars import STRING

CONTRASTS = {
    "contr.treatment": "Treatment",
    "contr.sum": "Sum",
    "contr.helmert": "Helmert",
    "contr.poly": "Poly",
}
_WORD = re.compile(rf"{STRING}|(?<![\w.])[^\W\d][\w.]*(\s*\()?|\^")
_NAMES = {"TRUE": "True", "FALSE": "False", "NULL": "None", "Boundary.knots": "boundary_knots"}
_DOTTED_CALLS = {"as.factor": "as_factor", "as.numeric": "as_numeric"}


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
