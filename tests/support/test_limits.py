"""Input past each limit is refused before anything large is allocated."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import agcm


def model(n, p, groups=1, gap=False, formula="y ~ C(group)", **options):
    subject, time = np.divmod(np.arange(n * p), p)
    y = np.random.default_rng(0).normal(size=n * p)
    data = pd.DataFrame({"subject": subject, "time": time, "group": subject % groups, "y": y})
    return agcm.AGCM.from_formula(formula, data[1:] if gap else data, **options)


PAST_A_LIMIT = {
    "1,000 visits in a two-stage fit": lambda: model(20, 1001).fit("two-stage"),
    "limited to 50 visits": lambda: model(200, 51, gap=True).fit(cov_struct="us"),
    "limit is 1,000 for one subject": lambda: model(2, 100_000).fit(cov_struct="exp"),
    "limit of 20": lambda: model(30, 40, degree=21),
    "limit is 5,000": lambda: model(50_000, 3, groups=2501),
    "nonlinear curves, and the limit is 2,000": lambda: model(1800, 6, 900, curve="logistic"),
    "1,200,000 rows": lambda: (
        model(2000, 4, random=1).fit().estimate(at=np.linspace(0, 3, 600), level="subject")
    ),
    "no ID column": lambda: model(50_000, 3, groups=2, formula="y ~ C(group) + C(subject)"),
    "limit of 50,000,000": lambda: model(500, 50, 5, True, degree="saturated").fit(cov_struct="us"),
    "limit is 100,000. Pass top=": lambda: model(200, 5, groups=11).aic_table(),
}


@pytest.mark.parametrize("message", PAST_A_LIMIT)
def test_refused_in_little_memory(message):
    tracemalloc.start()
    try:
        with pytest.raises(agcm.AGCMError, match=message):
            PAST_A_LIMIT[message]()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_past_50_visits_the_default_falls_back():
    with pytest.warns(agcm.AGCMWarning) as cautions:
        assert model(60, 51, gap=True).fit().cov_struct == "random_slope"
    assert "50 visits" in str(cautions[0].message)
