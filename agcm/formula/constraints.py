"""A hypothesis as the user writes it: a patsy constraint string, or a matrix."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import patsy

from agcm.errors import ModelError
from agcm.formula.parsing import reason
from agcm.linalg import Array
from agcm.wording import nearest, show


def parse_constraints(names: list[str], constraints: Any) -> tuple[Array, Array]:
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
                f"{nearest(word, names)}",
            ) from None
        raise ModelError(
            f"Cannot read the hypothesis: {reason(error)}.",
            f"Give text such as '{names[-1]} = 0', a matrix with {len(names)} columns, or "
            "(matrix, values).",
        ) from None
    if not (np.abs(np.column_stack([L, values])) < 1e100).all() or not L.any(axis=1).all():
        raise ModelError("Each constraint must involve a coefficient, and only finite numbers.")
    return L, values


def _by_name(constraints: Any, names: list[str]) -> Any:
    """A labelled matrix is matched to the coefficients by name, never by position."""
    if isinstance(constraints, tuple) and len(constraints) == 2:
        return _by_name(constraints[0], names), constraints[1]
    if hasattr(constraints, "to_frame"):
        constraints = constraints.to_frame().T
    if not any(isinstance(name, str) for name in getattr(constraints, "columns", [])):
        return constraints
    for name in constraints.columns:
        if name not in names:
            raise ModelError(f"{show(name)} is not a coefficient.", f"{nearest(name, names)}")
    return constraints.reindex(columns=names, fill_value=0).to_numpy(float)
