"""The terms that an argument names, in any of the ways that a formula could spell them."""

import re
from collections.abc import Iterable

from agcm.data.labels import match_levels
from agcm.design.formula.parsing import split_outside_brackets

_QUOTED = re.compile(r"""Q\((["'])(.*?)\1\)|`(.*?)`""")
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor|relevel)\((.*)\)")


def match_terms(names: Iterable[object], labels: Iterable[str]) -> list[int]:
    """The position of each name among the labels of terms, or -1.

    Spaces, the order of an interaction's factors, and C() or factor() around a column do not count.
    """
    names, labels = list(names), list(labels)
    known = list(map(_factors, labels))
    positions = []
    for name, position in zip(names, match_levels(names, labels), strict=True):
        if position < 0 and isinstance(name, str) and _factors(name) in known:
            position = known.index(_factors(name))
        positions.append(position)
    return positions


def _factors(term: str) -> set[str]:
    return {_plain(code) for code in split_outside_brackets(term, ":")}


def _plain(code: str) -> str:
    if as_factor := _AS_FACTOR.fullmatch(code.strip()):
        return _plain(split_outside_brackets(as_factor[1], ",")[0])
    code = _QUOTED.sub(lambda name: name[2] or name[3] or "", code)
    return re.sub(r"\s|\bnp\.", "", code).replace("^", "**").replace('"', "'")
