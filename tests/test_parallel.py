"""What a task finds on each of joblib's backends."""

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from agcm.parallel import run_tasks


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
