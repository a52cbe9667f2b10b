import numpy as np
import pytest
from scipy import stats

import agcm
from tests.helpers import dental_model, load


def fit(degree=1, data=None, formula="distance ~ group", **options):
    return dental_model(data, formula, degree=degree).fit(**options)


def test_compare_ranks_fits_of_any_method_by_ml():
    fits = {"cubic": fit(3), "linear": fit(method="reml"), "cs": fit(cov_struct="cs")}
    table = agcm.compare(fits)
    assert list(table.columns) == ["n_params", "llf", "aic", "bic", "delta"]
    assert list(table.index) == ["cs", "linear", "cubic"]
    assert table.loc["linear", "aic"] == pytest.approx(fit(method="ml").aic)


def test_the_likelihood_ratio_test_ignores_row_order_and_ids():
    renamed = load("dental").iloc[::-1].assign(subject=lambda d: d.subject.str[::-1])
    statistic = 2 * (fit(3, method="ml").llf - fit(method="ml", cov_struct="cs").llf)
    result = fit(3).compare_lr_test(fit(data=renamed, cov_struct="cs"))
    assert result == pytest.approx((statistic, stats.chi2.sf(statistic, 12), 12))
    assert fit().compare_lr_test(fit(formula="distance ~ 1"))[2] == 2
    assert fit(cov_by_group=True).compare_lr_test(fit())[2] == 10


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fit(data=load("dental_missing")), "different rows"),
        (lambda: fit(formula="np.log(distance) ~ group"), "responses"),
        (dental_model, r"model\.fit\(\)"),
    ],
)
def test_other_rows_or_responses_are_refused(other, message):
    with pytest.raises(agcm.ModelError, match=message):
        agcm.compare({"a": fit(2), "b": other()})
    with pytest.raises(agcm.ModelError, match=message):
        fit(2).compare_lr_test(other())


@pytest.mark.parametrize(
    ("full", "restricted"),
    [
        ({"degree": 1}, {"degree": 2}),
        ({"degree": {"girls": 1, "boys": 3}}, {"degree": {"girls": 2, "boys": 1}}),
        ({"degree": 2, "cov_struct": "ar1"}, {"cov_struct": "cs"}),
        ({"degree": 3}, {"cov_struct": "cs", "cov_by_group": True}),
    ],
)
def test_models_that_are_not_nested_are_refused(full, restricted):
    with pytest.raises(agcm.ModelError, match="nested"):
        fit(**full).compare_lr_test(fit(**restricted))


def test_a_test_on_the_boundary_warns():
    with pytest.warns(agcm.AGCMWarning, match="boundary"):
        assert np.isfinite(fit(cov_struct="random_slope").compare_lr_test(fit(cov_struct="cs"))[1])
