"""What a task finds on each of joblib's backends."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from agcm.support.parallel import run_tasks


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no setting for its threads")
@pytest.mark.parametrize(
    "workers",
    [
        {"backend": "sequential"},
        {"backend": "threading"},
        {"backend": "loky", "inner_max_num_threads": 2},
    ],
    ids=lambda workers: workers["backend"],
)
def test_a_task_has_one_thread_and_the_caller_gets_its_own_back(workers):
    with threadpool_limits(2, "blas"), joblib.parallel_config(**workers):
        assert run_tasks(blas_threads, [()] * 6, [1] * 6, 2, "Counting", "tasks") == [{1}] * 6
        assert blas_threads() == {2}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no setting for its threads")
def test_the_last_of_two_callers_to_end_restores_the_threads():
    both_running, first_ended = threading.Barrier(2), threading.Event()

    def first():
        run_tasks(both_running.wait, [()], [1], 1, "First", "tasks")
        first_ended.set()

    def outlast():
        both_running.wait()
        first_ended.wait()

    def second():
        while not both_running.n_waiting:
            time.sleep(0.01)
        run_tasks(outlast, [()], [1], 1, "Second", "tasks")

    with threadpool_limits(blas_threads().pop(), "blas") as to_restore:
        pass
    with ThreadpoolController().select(user_api=[]).limit():  # so that no thread owns the setting
        threadpool_limits(2, "blas")
    with to_restore, ThreadPoolExecutor(2) as pool:
        for call in [pool.submit(first), pool.submit(second)]:
            call.result()
        assert blas_threads() == {2}
