"""The order of labelled visits: that in which subjects had them.

Mean times do not give it. Where some subjects are seen more often than others, a late visit can
have an earlier mean time than the one before it.
"""

from __future__ import annotations

import heapq

import numpy as np

from agcm.data.columns import Labels, is_missing
from agcm.data.keys import Keys
from agcm.linalg import Array


def order_visits(keys: Keys, visit: Labels, used: Array) -> tuple[Labels, Array]:
    """The labels recoded in order, and their mean times.

    Rows without a response place only the visits that nobody attended.
    """
    size = len(visit.levels)
    attended = np.append(np.bincount(visit.codes[used], minlength=size) > 0, True)
    counted = used | (~attended[visit.codes] & ~is_missing(keys.time))
    codes, moments = visit.codes[counted].astype(int), keys.time.codes[counted]
    rows = np.bincount(codes, minlength=size)
    means = np.bincount(codes, keys.time.levels[moments], size) / np.where(rows > 0, rows, np.nan)
    order = np.argsort(means, kind="stable")
    who = keys.subject.codes[counted]
    by_time = np.lexsort((moments, who))
    who, ranks = who[by_time], np.argsort(order)[codes[by_time]]
    steps = (who[1:] == who[:-1]) & (who[1:] >= 0)
    earlier, later = ranks[:-1][steps], ranks[1:][steps]
    if (earlier > later).any():
        order = order[_topological_order(earlier, later, size)]
    return visit.recode(np.argsort(order), visit.levels[order]), means[order]


def _topological_order(earlier: Array, later: Array, size: int) -> list[int]:
    """0 to size − 1 in the order that most steps between them take, and otherwise rising."""
    pairs, counts = np.unique(np.column_stack([earlier, later]), axis=0, return_counts=True)
    votes = dict(zip(map(tuple, pairs.tolist()), counts.tolist(), strict=True))
    following: list[list[int]] = [[] for _ in range(size)]
    waiting = [0] * size
    for (a, b), number in votes.items():
        if number > votes.get((b, a), 0):
            following[a].append(b)
            waiting[b] += 1
    ready, left = [a for a in range(size) if not waiting[a]], dict.fromkeys(range(size))
    order = []
    while left:
        a = heapq.heappop(ready) if ready else next(iter(left))  # a cycle yields to mean times
        order.append(a)
        del left[a]
        for b in following[a]:
            waiting[b] -= 1
            if not waiting[b] and b in left:
                heapq.heappush(ready, b)
    return order
