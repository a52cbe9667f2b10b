"""Which rows form a visit, and in what order the visits come."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import dental_model, load


@pytest.mark.parametrize("order", [np.arange(108)[::-1], np.random.default_rng(0).permutation(108)])
def test_visit_labels_give_the_same_fit_in_any_order_of_rows(order):
    data = load("dental").assign(label=lambda d: "at " + d.age.astype(str))
    res = dental_model(data.iloc[order], visit="label").fit()
    assert res.n_subjects == 27
    assert res.params["group[boys]:age"] == pytest.approx(0.8268, abs=1e-4)
    assert_allclose(res.resid.sort_index(), dental_model().fit().resid)
