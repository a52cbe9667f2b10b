"""Checks of the arguments that public functions take."""

from __future__ import annotations

import functools
import inspect
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import numpy as np

from agcm.errors import KeywordError, ModelError
from agcm.wording import nearest, show

_Function = TypeVar("_Function", bound=Callable[..., Any])


def check_option(argument: str, value: object, valid: Collection[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise ModelError(f"{argument}={show(value)} is not an option.", f"{nearest(value, valid)}")
    return value


def check_flag(argument: str, value: object) -> bool:
    if not isinstance(value, bool) and str(value) not in ("True", "False"):
        raise ModelError(f"{argument} must be True or False, not {show(value)}.")
    return str(value) == "True"


def check_count(argument: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(
            f"{argument} must be a whole number of {least} or more, not {show(value)}."
        )
    return int(value)


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or not n_jobs
    ):
        raise ModelError(f"n_jobs must be a number of workers, or -1, not {show(n_jobs)}.")
    return None if n_jobs is None else int(n_jobs)


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ModelError(
            f"alpha must lie between 0 and 1, not {show(alpha)}.", "alpha=0.05 gives 95% intervals."
        )
    return float(alpha)


def check_rng(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(
            f"rng must be a seed, such as 1, or a numpy.random.Generator, not {show(rng)}."
        ) from None


def spellchecked(function: _Function) -> _Function:
    """Make a public function answer a misspelt keyword with the nearest valid ones."""
    valid = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in valid:
                raise KeywordError(
                    f"{function.__qualname__}() has no keyword {name!r}.", f"{nearest(name, valid)}"
                )
        return function(*args, **keywords)

    return cast(_Function, checked)
