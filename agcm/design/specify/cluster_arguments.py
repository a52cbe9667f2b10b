"""From the arguments ``cluster`` and ``cluster_random`` to levels of clusters."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from agcm.data.columns import Labels, combine
from agcm.data.labels import is_function_of, match_levels
from agcm.data.table import Table
from agcm.design.variation import ClusterColumns, subject_column
from agcm.engine.working import Clusters
from agcm.errors import ModelError
from agcm.support.arguments import parts_of
from agcm.support.wording import nearest, show


def read_levels(table: Table, given: object, subject: Labels) -> tuple[ClusterColumns, ...]:
    """Innermost first. A level whose IDs restart in each outer cluster takes its columns too."""
    names = [given] if isinstance(given, tuple) and table.matches(given) else parts_of(given)
    if given is not None and not names:
        raise ModelError("cluster is an empty list.", "Leave it out.")
    levels: list[ClusterColumns] = []
    read: dict[Hashable, Labels] = {}
    for name in names:
        is_joint = isinstance(name, str) and not table.matches(name)
        parts = [part.strip() for part in str(name).split(":")] if is_joint else [name]
        columns = tuple(dict.fromkeys(table.find(part, "cluster") for part in parts))
        read |= {c: subject_column(table, c, "cluster", subject) for c in columns if c not in read}
        if levels and not is_function_of(levels[0].labels, combine([read[c] for c in columns])):
            columns = tuple(dict.fromkeys(levels[0].columns + columns))
        levels.insert(0, ClusterColumns(name, columns, combine([read[c] for c in columns])))
    return tuple(levels)


def effects_by_level(given: object, levels: Sequence[ClusterColumns], default: object) -> list[Any]:
    """``cluster_random`` for each level. A dict may leave some at the ``default``."""
    if not isinstance(given, Mapping):
        return [default if given is None else given] * len(levels)
    names, found = [level.name for level in levels], {}
    for position, (key, form) in zip(match_levels(given, names), given.items(), strict=True):
        if position < 0 or position in found:
            raise ModelError(
                f"cluster_random names {show(key)}, which cluster= lacks or which it has twice.",
                nearest(key, names),
            )
        if form is None:
            raise ModelError(
                f"cluster_random gives None for {show(key)}, and each level needs an effect.",
                "Give 0 for an intercept alone, or leave that level out of cluster= too.",
            )
        found[position] = form
    return [found.get(position, default) for position in range(len(levels))]


def check_levels(levels: Sequence[Clusters]) -> None:
    for inner, outer in pairwise(levels):
        if len(inner) == len(outer):
            raise ModelError(
                f"Each {show(outer.label)} holds only one {show(inner.label)}, so the two levels "
                "cannot be told apart.",
                "Name the outermost level first in cluster=, or leave one out.",
            )
