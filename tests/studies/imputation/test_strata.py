"""Which covariance a subject takes when it moves to the reference group."""

import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import fev_model, load

FEV = load("fev").loc[lambda data: data.USUBJID.isin(data.USUBJID.unique()[:80])]


def jump(data, by):
    res = fev_model("FEV1 ~ ARMCD", data, degree="saturated").fit(cov_by_group=by, cov_struct="csh")
    return res.impute("jump-to-reference", reference="PBO").contrast(at=4)[["estimate", "se"]]


def test_a_copy_of_the_arm_is_the_arm():
    data = FEV.assign(copy=FEV.ARMCD.map({"TRT": "a", "PBO": "b"}))
    assert_allclose(jump(data, "copy"), jump(data, "ARMCD"), rtol=1e-5)
    res = fev_model("FEV1 ~ ARMCD", data).fit(cov_by_group="copy", cov_struct="cs")
    assert list(res.diagnose().index) == ["normality"]


def test_strata_within_the_arms_are_refused():
    with pytest.raises(agcm.ModelError, match="unclear which they would take"):
        jump(FEV.assign(cell=FEV.ARMCD + FEV.SEX), "cell")


def test_the_jackknife_is_the_same_far_from_zero():
    keys = {"subject": "USUBJID", "time": "VISITN", "degree": "saturated"}
    errors = [
        agcm.AGCM.from_formula("FEV1 ~ ARMCD", FEV.assign(FEV1=FEV.FEV1 + shift), **keys)
        .fit()
        .impute("jump-to-reference", reference="PBO")
        .contrast()
        .se
        for shift in (0, 1e5, 1e8)
    ]
    assert_allclose(errors[1:], [errors[0]] * 2, rtol=1e-6)
