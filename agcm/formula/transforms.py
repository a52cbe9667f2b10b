"""The function on a formula's left side, and how to undo it."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agcm.formula.factors import Factor
from agcm.linalg import Array


class Transform(NamedTuple):
    """``slope`` is the derivative of ``inverse``. ``of`` names what the function is applied to."""

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    is_log: bool = False
    of: str = ""


_KNOWN = {
    "log": Transform("log", np.log, np.exp, np.exp, True),
    "log2": Transform("log", np.log2, np.exp2, lambda y: np.exp2(y) * np.log(2), True),
    "log10": Transform("log", np.log10, lambda y: 10.0**y, lambda y: 10.0**y * np.log(10), True),
    "log1p": Transform("log1p", np.log1p, np.expm1, np.exp),
    "sqrt": Transform(
        "square-root", np.sqrt, lambda y: np.maximum(y, 0) ** 2, lambda y: 2 * abs(y)
    ),
}


def transform_of(response: Factor) -> Transform | None:
    """None unless it is one of those functions, of a column or of the ratio of two."""
    code = re.sub(r"^np\.log\((_0 \+ 1|1 \+ _0)\)$", "np.log1p(_0)", _unwrapped(response.code))
    match = re.fullmatch(r"np\.(\w+)\((_0|_0 / _1)\)", code)
    if not match or match[1] not in _KNOWN:
        return None
    return _KNOWN[match[1]]._replace(of=" / ".join(str(v.name) for v in response.variables))


def _unwrapped(code: str) -> str:
    return code[2:-1] if code.startswith("I(") else code


def inverse_of(response: Factor) -> Callable[[Array], Array] | None:
    """What turns values on the model's scale back into the response's own column, if anything."""
    transform = transform_of(response)
    if transform and re.fullmatch(r"np\.log\w*\(_0\)", response.code):
        return transform.inverse
    return np.asarray if response.code == "_0" else None
