import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.special
from numpy.testing import assert_allclose

import agcm
from tests.helpers import dental_model, fev_model, load


def test_models_and_results_cannot_be_changed():
    res = dental_model().fit()
    before = str(res.summary())
    for owner, name in [(res, "params"), (res, "model"), (res.model, "degree"), (res.model, "new")]:
        with pytest.raises(AttributeError):
            setattr(owner, name, None)
    for table in (
        res.params,
        res.bse,
        res.sigma,
        res.theta,
        res.fittedvalues,
        res.lack_of_fit(),
        res.summary_frame(),
        res.model.blocks[0].X,
    ):
        table.iloc[:] = 0
    res.model.times[:] = 0
    res.model.exog_names.clear()
    assert str(res.summary()) == before
    assert_allclose(res.resid, dental_model().fit().resid)


def test_results_work_in_summary_col():
    from statsmodels.iolib.summary2 import summary_col

    text = str(summary_col([dental_model().fit(), dental_model(degree=2).fit("reml")], stars=True))
    assert "0.8268***" in text and "(0.0905)" in text and "group[boys]:age^2" in text


def test_a_pickle_predicts_in_another_process(tmp_path):
    formula = "np.log(FEV1) ~ ARMCD + center(FEV1_BL) + bs(WEIGHT, df=4) + C(RACE, Sum)"
    formula += " + sp.expit(WEIGHT * 9)"
    res = fev_model(formula, profile="cr(VISITN, df=3)", eval_env={"sp": scipy.special}).fit()
    new = load("fev")[8:16]
    res.summary()
    (tmp_path / "fit").write_bytes(pickle.dumps((res, new)))
    script = (
        "import pickle, sys; res, new = pickle.load(open(sys.argv[1], 'rb'));"
        "answers = res.predict(new), res.forecast(new), res.model.fit().params, str(res.summary());"
        "pickle.dump(answers, open(sys.argv[1], 'wb'))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], check=True)
    predicted, forecast, params, summary = pickle.loads((tmp_path / "fit").read_bytes())
    pd.testing.assert_series_equal(predicted, res.predict(new))
    pd.testing.assert_frame_equal(forecast, res.forecast(new))
    pd.testing.assert_series_equal(params, res.params)
    assert summary == str(res.summary())


def test_what_was_fitted():
    res = dental_model(degree={"girls": 1, "boys": 3}).fit()
    assert (res.nobs, res.n_subjects, res.df_model, res.df_resid) == (108, 27, 6, 25)
    assert (res.method, res.cov_struct, res.cov_type) == ("two-stage", "us", "rao-khatri")
    assert np.isnan(res.llf_reml) and list(res.conf_int()) == [0, 1]
    assert np.isinf(res.model.fit(cov_type="asymptotic").df_denom).all()


def test_the_constructor_points_to_from_formula():
    with pytest.raises(agcm.ModelError, match="from_formula"):
        agcm.AGCM("distance ~ group", load("dental"))
