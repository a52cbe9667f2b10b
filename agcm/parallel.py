"""Tasks through joblib, on whichever backend is active, with a progress bar."""

from collections.abc import Callable, Sequence
from typing import TypeVar

_Result = TypeVar("_Result")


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
    results = []
    with tqdm(desc=title, total=sum(sizes), unit=f" {unit}", leave=False) as progress:
        for position, result in enumerate(parallel(delayed(function)(*task) for task in tasks)):
            progress.update(sizes[position])
            results.append(result)
    return results
