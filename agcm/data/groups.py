"""Sets of subjects: the groups that are compared, clusters, and strata of the covariance."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from agcm.data.columns import Label, Labels, combine, objects
from agcm.data.labels import match_levels
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show

ONE_GROUP = "all"

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups that a term of the formula, ``label``, divides the subjects into.

    Subject i is in the group ``keys[codes[i]]``, and ``names`` are the prefixes of the groups'
    coefficients. ``reference`` is the group that the formula compares the others with, if any.
    ``note`` says why this term was chosen, if there were others and the user named none.
    """

    label: str
    keys: Array
    names: list[str]
    codes: Array
    reference: Label = None
    note: str = ""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=len(self))

    def index(self) -> pd.Index:
        return pd.Index(self.keys.tolist(), name=self.label, tupleize_cols=False)

    def position(self, key: object, argument: str) -> int:
        return group_position(key, self.keys, self.label, argument)

    def by_position(self, mapping: Mapping[_Key, _Value], argument: str) -> dict[int, _Value]:
        """A user's dict by group, keyed by the groups' positions."""
        found: dict[int, _Value] = {}
        positions = match_levels(list(mapping), self.keys.tolist())
        for position, (key, value) in zip(positions, mapping.items(), strict=True):
            if position in found:
                raise ModelError(f"{argument} names the group {show(key)} twice.", "Keep one.")
            found[position if position >= 0 else self.position(key, argument)] = value
        return found

    def each(self, given: object, argument: str, settled: Collection[int] = ()) -> dict[int, Any]:
        """By position, from one value or a dict. Groups that are ``settled`` need not be named."""
        if not isinstance(given, Mapping):
            return {g: given for g in range(len(self)) if g not in settled}
        named = self.by_position(given, argument)
        omitted = [key for g, key in enumerate(self.keys) if g not in named and g not in settled]
        if omitted:
            raise ModelError(
                f"{argument} must name every group of {show(self.label)}, but leaves out "
                f"{listing(omitted)}.",
                f"Add {show(omitted[0])}: ... to it.",
            )
        return dict(sorted(named.items()))


def group_position(key: object, keys: Array, label: str, argument: str) -> int:
    """Where the group that an argument names is among the ``keys`` of the factor ``label``."""
    (position,) = match_levels([key], keys.tolist())
    if position < 0:
        raise ModelError(
            f"{argument} names {show(key)}, which is not a group of {show(label)}.",
            nearest(key, keys),
        )
    return position


def one_group(n: int) -> Groups:
    return Groups("group", objects([ONE_GROUP]), ["Intercept"], np.zeros(n, np.int16))


def form_groups(labels: list[str], parts: list[Labels]) -> Groups:
    """A group for each combination of the factors' levels that some subject has."""
    cells = combine(parts)
    keys = objects(cells.levels.tolist())
    levels = [key if len(parts) > 1 else (key,) for key in keys]
    names = [":".join(map("{}[{}]".format, labels, cell)) for cell in levels]
    return Groups(":".join(labels), keys, names, cells.codes)
