"""The package's errors and warnings. Each has a cause, and most have advice."""

import copy
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import TypeVar

from agcm.support.wording import printable

_Result = TypeVar("_Result")


class _Explained(Exception):
    def __init__(self, cause: str = "", advice: str = "") -> None:
        self.cause, self.advice = printable(str(cause)), printable(str(advice))
        super().__init__(f"{self.cause} {self.advice}" if advice else self.cause)

    @property
    def clause(self) -> str:
        """The cause without its capital and full stop, to stand inside another sentence."""
        first, space, rest = self.cause.removesuffix(".").partition(" ")
        return (first.lower() if first.isalpha() and first.istitle() else first) + space + rest


class AGCMError(_Explained):
    """Base class of every error that agcm raises.

    Attributes
    ----------
    cause, advice : str
        What went wrong, and what to do about it. The message is the two together.
    """


class DataError(AGCMError, ValueError):
    """The data are ambiguous or unusable as they stand."""


class ModelError(AGCMError, ValueError):
    """The model, or the question put to it, is ill-formed or more than the data can answer."""


class ConvergenceError(AGCMError):
    """The likelihood has no maximum, or the search did not reach it."""


class AGCMWarning(_Explained, UserWarning):
    """Base class of every warning that agcm gives. It has a ``cause`` and ``advice`` too."""

    def __init__(self, cause: str = "", advice: str = "", topic: str = "") -> None:
        """Warnings that differ only in their figures share a ``topic``."""
        super().__init__(cause, advice)
        self._topic = topic or cause


class UnsupportedError(ModelError):
    """The data cannot support a covariance or a curve, though they may support a simpler one."""


class AliasedError(ModelError):
    """A coefficient follows from the others, though it may not among smaller curves."""


class UndeterminedError(ConvergenceError):
    """A nonlinear curve did not converge, and one of its parameters is to blame."""


class AbsentError(ModelError, AttributeError):
    """An attribute that this model lacks, so that ``hasattr`` is False."""


class KeywordError(ModelError, TypeError):
    """A misspelt keyword argument, which Python itself would report as a TypeError."""


_held: ContextVar[list[AGCMWarning] | None] = ContextVar("held", default=None)
_given: ContextVar[set[str] | None] = ContextVar("given", default=None)


def warn(cause: str, advice: str = "", topic: str = "") -> None:
    give(AGCMWarning(cause, advice, topic))


def give(*cautions: AGCMWarning) -> None:
    for caution in cautions:
        _give(copy.copy(caution))


def _give(warning: AGCMWarning) -> None:
    """Give a warning that points at the first line outside this package."""
    held = _held.get()
    if held is not None:
        held.append(warning)
        return
    given = _given.get()
    if given is not None:
        if str(warning) in given:
            return
        given.add(str(warning))
    frame, level = sys._getframe(), 1
    while frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").split(".")[0] in ("agcm", "functools", "contextlib")


@contextmanager
def held_warnings() -> Iterator[list[AGCMWarning]]:
    """Collect this thread's warnings instead of giving them.

    ``warnings.catch_warnings`` changes the whole process's filters, so threads would race.
    """
    held: list[AGCMWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For a call that asks the same of several groups, tests or outcomes."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)


def outcome(function: Callable[..., _Result], *args: object) -> _Result | AGCMError:
    """The result or the error, to keep: an error comes without the frames that hold arrays."""
    try:
        return function(*args)
    except AGCMError as failure:
        return type(failure)(failure.cause, failure.advice)
