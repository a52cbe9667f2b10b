"""What must not change a fit, and what must never escape as another library's exception."""

import contextlib
import inspect
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ROOT, dental_model, load

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")

DATA = {name: load(name) for name in ("dental", "dental_missing")}
FITS = {
    name: dental_model(data, degree={"girls": 1, "boys": 2}).fit() for name, data in DATA.items()
}
JUNK = [
    None, np.nan, pd.NA, pd.NaT, np.inf, 1e308, 1e-300, 10**30, -1, 0, 2.5, True, "", " ", "x", "8",
    "girls", "1,5", "Week 2", "01/02/2020", b"\xff", 1j, (1, 2), [1], {"a": 1}, np.arange(2),
    pd.Timestamp("2020-01-01"), pd.Timedelta(days=1),
]  # fmt: skip
FORMULA_PIECES = [
    "group", "x", "age", "subject", "distance", " + ", " * ", ":", " - ", "/", "~", "0", "1", "(",
    ")", "C(x)", "C(", "I(", "Q('x')", "bs(x, df=3)", "np.log(x)", "I(x > 1)", "**2", ",",
    "degree=", "'", "{}", ".", "[0]",
]  # fmt: skip
CONSTRAINT_PIECES = [
    "group[boys]", "group[girls]:age", "group[", ":age", "^2", " = ", " - ", "+", "*", "/", "0",
    "2", "1e999", ",", "(", ")", "'",
]  # fmt: skip


def texts(pieces):
    return st.lists(st.sampled_from(pieces), max_size=7).map("".join)


def use(res):
    assert np.isfinite(res.params).all() and (res.bse > 0).all()
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    (
        res.anova(),
        res.estimate(),
        res.influence(),
        res.diagnose(),
        res.get_prediction().summary_frame(),
    )


@given(
    name=st.sampled_from(list(DATA)),
    seed=st.integers(0, 1000),
    labels=st.lists(
        st.text("ab<_$0 é", min_size=1, max_size=4).map(str.strip).filter(len),
        min_size=2,
        max_size=2,
        unique=True,
    ),
    dtype=st.sampled_from([object, str, "category", "string"]),
    scale=st.floats(-8, 8).map(lambda power: 10**power),
    unit=st.floats(-4, 4).map(lambda power: 10**power),
    shift=st.floats(-2000, 2000),
)
def test_order_labels_dtypes_and_units_do_not_change_a_fit(
    name, seed, labels, dtype, scale, unit, shift
):
    data, rng = DATA[name].sample(frac=1, random_state=seed), np.random.default_rng(seed)
    data = data.assign(
        subject=rng.permutation(27)[pd.factorize(data.subject)[0]],
        group=np.where(data.group == "girls", *labels),
        age=(data.age + shift) * unit,
        distance=(data.distance + shift) * scale,
    ).astype(dtype)
    res = dental_model(data, degree=dict(zip(labels, [1, 2], strict=True))).fit()
    assert_allclose(res.anova(), FITS[name].anova(), rtol=1e-6)
    assert_allclose(res.resid / scale, FITS[name].resid[data.index], atol=1e-6)


@given(
    damage=st.lists(
        st.tuples(
            st.integers(0, 107),
            st.sampled_from([1, 4, 108]),
            st.integers(0, 4),
            st.sampled_from(JUNK),
        ),
        max_size=3,
    ),
    rows=st.sampled_from([1, 2, 4, 9, 48, 108, 108, 108]),
    formula=st.sampled_from(["distance ~ group", "np.log(distance) ~ group * x", "distance ~ x"]),
    cov_struct=st.sampled_from(["auto", "auto", "ind", "cs", "ar1h", "toep", "ad", "exp"]),
)
def test_damaged_frames_give_a_fit_or_our_error(damage, rows, formula, cov_struct):
    data = DATA["dental"].assign(x=np.arange(108) // 4 % 7 / 2)
    cells = data.to_numpy(object, copy=True)
    for row, step, column, junk in damage:
        for i in range(row % step, 108, step):
            cells[i, column] = junk
    damaged = pd.DataFrame(cells[:rows], columns=data.columns)
    with contextlib.suppress(agcm.AGCMError):
        use(dental_model(damaged, formula).fit(cov_struct=cov_struct))
    for question in (FITS["dental"].predict, FITS["dental"].forecast):
        with contextlib.suppress(agcm.AGCMError):
            question(damaged)


@given(
    left=st.sampled_from(["distance ~ ", "distance ~ group + ", "np.log(distance) ~ group * ", ""]),
    right=texts(FORMULA_PIECES),
)
def test_damaged_formulas_give_a_fit_or_our_error(left, right):
    data = DATA["dental"].assign(x=np.arange(108) // 4 % 7 / 2)
    with contextlib.suppress(agcm.AGCMError):
        res = dental_model(data, left + right).fit()
        use(res)
        assert_allclose(res.predict(data), res.fittedvalues, atol=1e-7)


@given(texts(CONSTRAINT_PIECES))
def test_damaged_constraints_give_a_test_or_our_error(text):
    for test in (FITS["dental"].t_test, FITS["dental_missing"].f_test, FITS["dental"].wald_test):
        with contextlib.suppress(agcm.AGCMError):
            assert np.all(test(text).pvalue <= 1)


@given(
    st.lists(
        st.tuples(
            st.integers(0, 2000),
            st.integers(0, 30),
            st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b",", b";", b"\0"]),
        ),
        max_size=4,
    )
)
def test_damaged_files_give_a_fit_or_our_error(tmp_path_factory, edits):
    content = bytearray((ROOT / "data/dental.csv").read_bytes())
    for start, length, new in edits:
        content[start : start + length] = new
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content)
    with contextlib.suppress(agcm.AGCMError):
        use(dental_model(agcm.read_table(path)).fit())


MODEL, RES = FITS["dental"].model, FITS["dental"]
PLAN = agcm.Scenario({"a": [1, 2], "b": [1, 2]}, [0, 1, 2], np.eye(3))
CALLS = {
    agcm.AGCM.from_formula: {"formula": "distance ~ group", "data": DATA["dental"], "time": "age"},
    agcm.AGCM.from_wide: {
        "formula": "y ~ group",
        "data": load("dental_wide"),
        "times": ["age8", "age10"],
    },
    agcm.AGCM.from_matrices: {"Y": np.eye(9, 2), "X": [np.ones(9)], "Z": [np.eye(2)]},
    RES.mv_test: {"C": [1], "V": [0, 1], "block": "girls"},
    RES.compare_lr_test: {"restricted": RES},
    RES.forecast: {"data": DATA["dental"].assign(distance=np.nan)},
    PLAN.power: {"hypothesis": "equal curves", "n": 9, "reps": 3},
    PLAN.aic_study: {"models": {"a": 1}, "n": 9, "reps": 3},
    agcm.Scenario: {"curves": {"a": [1]}, "times": [0, 1], "sigma": np.eye(2)},
    agcm.read_table: {"path": ROOT / "data/dental.csv"},
} | {
    call: {}
    for call in (
        MODEL.fit,
        MODEL.aic_table,
        MODEL.select_degree,
        RES.summary,
        RES.conf_int,
        RES.t_test,
        RES.f_test,
        RES.estimate,
        RES.contrast,
        RES.predict,
        RES.simulate,
        RES.table,
        RES.anova,
        agcm.compare,
    )
}


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_junk_arguments_give_a_result_or_our_error(call):
    refused = 0
    for name, junk in itertools.product(inspect.signature(call).parameters, JUNK):
        if name in ("n", "reps") and isinstance(junk, int) and junk > 100:
            continue
        try:
            call(**CALLS[call] | {name: junk})
        except agcm.AGCMError:
            refused += 1
    assert refused > 15
