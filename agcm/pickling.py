"""Pickles that only the version which wrote them will load.

Pickles name this module, ``check_version`` and ``call``, so no later version may move those three.
"""

from collections.abc import Callable

from agcm.errors import AGCMError

Recipe = tuple[Callable[..., object], tuple[object, ...]]


def check_version(written_by: str) -> None:
    from agcm import __version__

    if written_by != __version__:
        raise AGCMError(
            f"This pickle was written by agcm {written_by}, and this is agcm {__version__}.",
            "Load it with the version that wrote it, or fit the model again.",
        )


def call(checked: None, function: Callable[..., object], *arguments: object) -> object:
    return function(*arguments)


class _Version:
    def __reduce__(self) -> Recipe:
        from agcm import __version__

        return check_version, (__version__,)


def versioned(function: Callable[..., object], *arguments: object) -> Recipe:
    """For ``__reduce__``. Arguments load in order, so the check precedes every other import."""
    return call, (_Version(), function, *arguments)


def _restore(kind: type, attributes: dict[str, object]) -> object:
    restored: object = object.__new__(kind)
    vars(restored).update(attributes)
    return restored


class Versioned:
    """A base for every class whose objects users hold."""

    def __reduce__(self) -> Recipe:
        return versioned(_restore, type(self), vars(self))
