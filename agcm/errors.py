"""The package's errors and warnings, and the wording that their messages share."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")


class AGCMError(Exception):
    """Base class of every error that agcm raises."""


class DataError(AGCMError, ValueError):
    """The data are ambiguous or unusable as they stand."""


class ModelError(AGCMError, ValueError):
    """The model, or the question put to it, is ill-formed or more than the data can answer."""


class ConvergenceError(AGCMError):
    """The likelihood has no maximum, or the search did not reach it."""


class AGCMWarning(UserWarning):
    """Base class of every warning that agcm gives."""


class UnsupportedError(ModelError):
    """The data cannot support a covariance structure, though they may support a simpler one."""


class KeywordError(ModelError, TypeError):
    """A misspelt keyword argument, which Python itself would report as a TypeError."""


def warn(message: str) -> None:
    """Give an AGCMWarning that points at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AGCMWarning, stacklevel=level)


def _is_ours(frame: Any) -> bool:
    return frame.f_globals.get("__name__", "").split(".")[0] in ("agcm", "functools")


def first_sentence(error: AGCMError) -> str:
    """An error's cause, without its advice."""
    return str(error).split(". ")[0]


def outcome(function: Callable[..., _Result], *args: Any) -> _Result | AGCMError:
    """The result or the error, to keep: an error comes without the frames that hold arrays."""
    try:
        return function(*args)
    except AGCMError as failure:
        return type(failure)(str(failure))


def show(value: object) -> str:
    """A value as the user would type it."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    text = repr(str(value)) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(values: Collection[Any], most: int = 5) -> str:
    """The first few values, and how many more there are."""
    text = ", ".join(show(value) for value in islice(values, most))
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: object, valid: Iterable[Any]) -> str:
    """Sentences that offer the valid names closest to a wrong one, then list the choices."""
    choices = list(valid)
    by_text = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=3)
    guess = f"Did you mean {' or '.join(show(by_text[text]) for text in close)}? " if close else ""
    return f"{guess}Choose from {listing(choices, 14)}." if choices else "There are none."


def check_option(argument: str, value: object, valid: Collection[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise ModelError(f"{argument}={show(value)} is not an option. {nearest(value, valid)}")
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


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ModelError(
            f"alpha must lie between 0 and 1, not {show(alpha)}. alpha=0.05 gives 95% intervals."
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
                    f"{function.__qualname__}() has no keyword {name!r}. {nearest(name, valid)}"
                )
        return function(*args, **keywords)

    return cast(_Function, checked)
