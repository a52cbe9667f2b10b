"""Tasks through joblib, on whichever backend is active, with a progress bar.

Every task does its linear algebra on one thread. BLAS splits a sum among its threads, so their
number changes the rounding, and joblib gives a worker fewer of them than the calling process has.
The last digits of a result would otherwise depend on ``n_jobs``.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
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


def _one_thread() -> AbstractContextManager[object]:
    return _libraries().limit(limits=1, user_api="blas")
