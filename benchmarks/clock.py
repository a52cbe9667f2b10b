"""Time and memory of a call."""

import time
import tracemalloc
from timeit import timeit

import numpy as np


def seconds(call, prepare=None, budget=1.5):
    """The least time of as many runs as fit in the budget, and at least three.

    What ``prepare`` returns is passed to ``call``, and its own time is not counted.
    """
    times, start = [], time.perf_counter()
    while len(times) < 3 or time.perf_counter() - start < budget:
        arguments = [prepare()] if prepare else []
        before = time.perf_counter()
        call(*arguments)
        times.append(time.perf_counter() - before)
    return min(times)


def by_turns(calls, rounds):
    """Each call's least time. Taking turns shares any change in the machine's speed among them."""
    return np.min([[timeit(call, number=1) for call in calls] for _ in range(rounds)], axis=0)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
