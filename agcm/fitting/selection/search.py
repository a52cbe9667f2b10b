"""The best few combinations of degrees, found without listing them all.

A *choice* gives each group the position of one of its candidates. Searches see only numbers.
"""

from collections.abc import Callable, Iterable

import numpy as np

from agcm.support.linalg import Array

Choice = tuple[int, ...]


def every_choice(counts: list[int]) -> Array:
    radix = np.cumprod([1, *counts[::-1]])[::-1]
    return np.arange(radix[0])[:, None] % radix[:-1] // radix[1:]


def best_additive(
    losses: list[Array], sizes: list[Array], score: Callable[[Array, Array], Array], top: int
) -> Array:
    """The best choices by ``score(total loss, total size)``, which must rise with the loss.

    Dynamic programming: group by group, keep the ``top`` least losses for each total size.
    """
    best, trail = np.zeros((1, 1)), []
    for loss, size in zip(losses, sizes, strict=True):
        grown = np.full((len(best) + size.max(), len(loss), best.shape[1]), np.inf)
        for candidate, added in enumerate(size):
            grown[added : added + len(best), candidate] = best + loss[candidate]
        flat = grown.reshape(len(grown), -1)
        order = np.argsort(flat, axis=1, kind="stable")[:, :top]
        trail.append((order, best.shape[1]))
        best = np.take_along_axis(flat, order, axis=1)
    scores = score(best, np.arange(len(best))[:, None]).ravel()
    winners = np.argsort(scores, kind="stable")[: min(top, int(np.isfinite(scores).sum()))]
    total, rank = np.divmod(winners, best.shape[1])
    choices = []
    for (order, width), size in zip(reversed(trail), reversed(sizes), strict=True):
        chosen, rank = np.divmod(order[total, rank], width)
        total = total - size[chosen]
        choices.append(chosen)
    return np.column_stack(choices[::-1])


def best_chain(levels: list[Array], cost: Callable[[Array, int], Array], top: int) -> Array:
    """The best choices when the score is a sum, over levels, of a cost of who has stopped.

    ``levels[g]`` holds the level of each of group g's candidates. ``cost(stopped, level)`` takes a
    row of flags for each set of groups whose choice is at that level or lower. Those sets form a
    chain, and the ``top`` cheapest chains into each set are carried from level to level.
    """
    n = len(levels)
    sets = np.arange(2**n)
    stopped = (sets[:, None] >> np.arange(n) & 1).astype(bool)
    radix = np.cumprod([1, *(len(of_group) for of_group in levels)])
    best, codes = np.where(sets == 0, 0.0, np.inf)[:, None], np.zeros((len(sets), 1), np.int64)
    for level in range(max(of_group.max() for of_group in levels) + 1):
        for g, of_group in enumerate(levels):
            for candidate in np.flatnonzero(of_group == level):
                before = sets ^ (1 << g)
                both = np.hstack([best, np.where(stopped[:, [g]], best[before], np.inf)])
                order = np.argsort(both, axis=1, kind="stable")
                order = order[:, : min(top, np.isfinite(both).sum(axis=1).max())]
                best = np.take_along_axis(both, order, axis=1)
                joined = np.hstack([codes, codes[before] + candidate * radix[g]])
                codes = np.take_along_axis(joined, order, axis=1)
        best = best + cost(stopped, level)[:, None]
    winners = codes[-1][np.isfinite(best[-1])]
    return winners[:, None] % radix[1:] // radix[:-1]


def stepwise(
    counts: list[int], starts: Iterable[Choice], score: Callable[[Choice], float]
) -> dict[Choice, float]:
    """From the best start, change one group at a time while that helps. Returns all it scored."""
    seen: dict[Choice, float] = {}

    def value(choice: Choice) -> float:
        if choice not in seen:
            seen[choice] = score(choice)
        return np.inf if np.isnan(seen[choice]) else seen[choice]

    current, previous = min(starts, key=value), None
    while current != previous:
        previous = current
        for g, n in enumerate(counts):
            others = [(*current[:g], candidate, *current[g + 1 :]) for candidate in range(n)]
            current = min([current, *others], key=value)
    return seen
