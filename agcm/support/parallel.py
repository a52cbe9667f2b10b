"""Tasks through joblib, on whichever backend is active, with a progress bar.

Every task does its linear algebra on one thread. BLAS splits a sum among its threads, so their
number changes the rounding, and joblib gives a worker fewer of them than the calling process has.
The last digits of a result would otherwise depend on ``n_jobs``.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")
# Finding the loaded libraries takes as long as a small fit, so each process does it once.
_libraries = cache(ThreadpoolController)


def run_tasks(
    function: Callable[..., _Result],
    tasks: Sequence[tuple[object, ...]],
    sizes: Sequence[int],
    n_jobs: int | None,
    title: str,
    unit: str,
) -> list[_Result]:
    """``function(*task)`` for each task, in order. Each advances the bar by its size."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend returns only when all is done
        parallel = Parallel(n_jobs)
    calls, results = (delayed(_run)(function, task) for task in tasks), []
    progress = tqdm(desc=title, total=sum(sizes), unit=f" {unit}", leave=False)
    # Workers that are threads share this process's limit, so it is held until the last has ended.
    with progress, _one_thread():
        for position, result in enumerate(parallel(calls)):
            progress.update(sizes[position])
            results.append(result)
    return results


def _run(function: Callable[..., _Result], task: tuple[object, ...]) -> _Result:
    with _one_thread():
        return function(*task)


class _Limits:
    """Each caller limits BLAS and undoes that. The last to end restores what the first one found.

    BLAS has one setting for the process, so a later caller may have found an earlier one's limit.
    """

    def __init__(self) -> None:
        self._lock, self._callers = Lock(), 0

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        with self._lock:
            limit = _libraries().limit(limits=1, user_api="blas")
            if not self._callers:
                self._first = limit
            self._callers += 1
        try:
            with limit:
                yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    with self._first:  # leaving a limit restores what it found
                        pass


_one_thread = _Limits().one_thread
