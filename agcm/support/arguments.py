"""Checks of the arguments that public functions take."""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from agcm.errors import KeywordError, ModelError
from agcm.support import limits
from agcm.support.habits import keyword_pointer, option_pointer
from agcm.support.wording import nearest, show

Seed = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None
_Function = TypeVar("_Function", bound=Callable[..., Any])


def check_option(argument: str, value: object, valid: Collection[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        advice = option_pointer(argument, value) or nearest(value, valid)
        raise ModelError(f"{argument}={show(value)} is not an option.", advice)
    return value


def check_flag(argument: str, value: object) -> bool:
    if not isinstance(value, bool) and str(value) not in ("True", "False"):
        raise ModelError(f"{argument} must be True or False, not {show(value)}.")
    return str(value) == "True"


def parts_of(given: Any) -> list[Any]:
    """A list or a tuple as a list, None as an empty one, and anything else as a list of one."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def listed(given: Any) -> list[Any]:
    """Several values, or one, as a list."""
    return list(given) if pd.api.types.is_list_like(given) else [given]


def is_real(value: object) -> bool:
    """Whether it is one real number that can be computed with. True and False are not."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real | Decimal):
        return False
    try:
        return abs(float(value)) <= limits.MAGNITUDE
    except OverflowError:
        return False


def _is_whole(value: object) -> bool:
    return is_real(value) and isinstance(value, numbers.Integral)


def check_count(argument: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if not _is_whole(value) or value < least:
        raise ModelError(
            f"{argument} must be a whole number of {least} or more, not {show(value)}."
        )
    if most is not None and value > most:
        raise ModelError(f"{argument} is {value:,}, and the limit is {most:,}.")
    return int(value)


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if not _is_whole(n_jobs) or not 0 < abs(n_jobs) <= limits.WORKERS:
        raise ModelError(
            f"n_jobs must be a number of workers, up to {limits.WORKERS:,}, or -1, not "
            f"{show(n_jobs)}."
        )
    return int(n_jobs)


def check_alpha(alpha: Any) -> float:
    if not is_real(alpha) or not 0 < float(alpha) < 1:
        raise ModelError(
            f"alpha must lie between 0 and 1, not {show(alpha)}.", "alpha=0.05 gives 95% intervals."
        )
    return float(alpha)


def check_rng(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(
            f"rng must be a seed, such as 1, or a numpy.random.Generator, not {show(rng)}."
        ) from None


def draw_seed(rng: Seed) -> int:
    """A seed from which the same draws can be made more than once."""
    return int(check_rng(rng).integers(2**63))


def check_keywords(function: str, given: Collection[str], valid: Collection[str]) -> None:
    for name in given:
        if name not in valid:
            advice = keyword_pointer(name, valid) or nearest(name, valid)
            raise KeywordError(f"{function}() has no keyword {name!r}.", advice)


def refuse_given(
    given: Mapping[str, Any], defaults: Mapping[str, Any], beside: str, why: str
) -> None:
    """Refuse any of these arguments that has not been left at its default."""
    for name, default in defaults.items():
        if str(given.get(name, default)) != str(default):
            raise ModelError(f"{name}= does not go with {beside}, where {why}.")


def spellchecked(function: _Function) -> _Function:
    """Make a public function answer a misspelt keyword with the nearest valid ones."""
    valid = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        check_keywords(function.__qualname__, keywords, valid)
        return function(*args, **keywords)

    return cast(_Function, checked)
