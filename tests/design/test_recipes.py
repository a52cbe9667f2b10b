"""Which columns are taken as derived, which are not, and what follows for new data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import dental_model, load, quietly, words
from tests.questions.test_spellings import study

COMMON, IRREGULAR = study(0, False, True), study(0, True, True)


def model_of(right, data, **options):
    with quietly():
        return agcm.AGCM.from_formula(f"y ~ {right} + (1 | id)", data, time="t", **options)


def recipes(model):
    graph = model._design.coding.graph
    return {graph.name(node): graph.text(node) for node in graph.recipes}


@pytest.mark.parametrize("data", [COMMON, IRREGULAR], ids=["common", "irregular"])
@pytest.mark.parametrize(
    ("made", "shown"),
    [
        ("(t - 3)**2 / 10", "0.1 × t² − 0.6 × t + 0.9"),
        ("2 * log(t + 1)", "2 × log(t + 1)"),
        ("(t - 2.5) * (t > 2.5)", "max(t − 2.5, 0)"),
        ("x * t", "x × t"),
        ("x * z * t", "z × x × t"),
        ("x * log(t)", "x × (log(t))"),
        ("(x - 3) * (z + 1)", "(z + 1) × (x − 3)"),
        ("log(x)", "log(x)"),
        ("x * (arm == 'b')", "0 for a, x for b (by arm)"),
        ("(t - 2) * (t > 2) * (sex == 'm')", "0 for f, max(t − 2, 0) for m (by sex)"),
        ("1 * (arm == 'b') * (sex == 'm')", "1 for b and m (by arm and sex)"),
        ("male * t", "male × t"),
        ("1 * (t > 3.5)", "a value for each t"),
    ],
)
def test_the_summary_gives_each_recipe(made, shown, data):
    data = data.assign(made=data.eval(made, engine="python"))
    with quietly():
        text = words(model_of("arm * t + sex + x + z + made", data).fit().summary())
    assert shown in text.partition("recomputes from others: made = ")[2]


SAVED = {
    "3 decimals": lambda x: x.round(3),
    "6 digits": lambda x: x.map(lambda value: float(f"{value:.6g}")),
    "single precision": lambda x: x.astype("float32"),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("data", [COMMON, IRREGULAR], ids=["common", "irregular"])
def test_a_column_that_was_rounded_when_it_was_saved_has_its_recipe(saved, data):
    made = {"ot1": (data.t - 3.5) / 4.183, "ot2": ((data.t - 3.5) ** 2 - 35 / 12) / 6.11}
    made |= {"x": data.x, "x2": data.x**2, "gain": (data.arm == "b") * np.log(data.t / 0.5)}
    data = data.assign(**{name: SAVED[saved](x) for name, x in made.items()})
    written = "t + I(t**2) + x + I(x**2) + arm + as.numeric(arm == 'b'):np.log(t)"
    with quietly():
        one, other = (model_of(r, data).fit() for r in ("ot1 + ot2 + x + x2 + arm + gain", written))
    for ask in (lambda r: r.estimate("slope", at=3), lambda r: r.estimate(covariates={"x": 1})):
        assert_allclose(ask(one).estimate, ask(other).estimate, atol=0.02)
    assert one.lack_of_fit().df_num.tolist() == other.lack_of_fit().df_num.tolist()


@pytest.mark.parametrize("right", ["x + square", "square + x", "x + sqrt_x", "sqrt_x + x"])
def test_the_plain_variable_is_the_free_one(right):
    data = COMMON.assign(square=COMMON.x**2, sqrt_x=np.sqrt(COMMON.x))
    assert list(recipes(model_of(right, data))) == [c for c in right.split(" + ") if c != "x"]


@pytest.mark.parametrize("seed", range(40))
def test_measured_covariates_are_never_derived(seed):
    """However closely they go with time or each other, and however few their values."""
    rng, data = np.random.default_rng(seed), study(seed, seed % 2, True, n=12 + seed % 4 * 6)
    n, subject = len(data), data.id.to_numpy()

    def drawn(*values):
        return rng.permutation(np.resize(values, subject.max() + 1))[subject]

    columns = {
        "height": (80 + 6 * data.t + rng.normal(0, 0.3, n)).round(1),
        "wave": (10 * data.t + rng.uniform(-1, 1, n)).round(),
        "like_x": data.x + rng.normal(0, 0.05, subject.max() + 1)[subject],
        "score": drawn(1, 2, 3),
        "stage": drawn(0, 1, 4),
        "smoker": drawn(0, 0, 1),
        "event": 1 * (np.arange(n) == rng.integers(n)),
    }
    right = " + ".join(["t", "x", *(f"{name}:w" for name in columns)])
    assert recipes(model_of(right, data.assign(**columns), group=False)) == {}


def test_a_column_that_only_a_saturated_polynomial_fits_is_known_at_the_visits():
    data = load("dental").assign(heat=lambda d: d.age.map({8: 12.3, 10: 19.1, 12: 17.2, 14: 21.9}))
    res = dental_model(data, "distance ~ group + heat").fit()
    assert "group[boys]:age" in res.params
    with pytest.raises(agcm.ModelError, match="known only at the visits"):
        res.estimate(at=9)


def test_a_function_of_time_makes_the_formula_the_whole_mean_unless_a_degree_is_named():
    data = load("dental").assign(age2=lambda d: d.age**2)
    assert dental_model(data, "distance ~ group * age2").exog_names[0] == "Intercept"
    named = dental_model(data, "distance ~ group + age2", degree=1).fit("reml")
    written = dental_model(data, "distance ~ group * age + I(age**2)").fit("reml")
    assert_allclose(named.estimate("slope").estimate, written.estimate("slope").estimate, 1e-6)


def test_a_product_with_time_chooses_the_groups_as_the_written_term_does():
    data = COMMON.assign(gain=(COMMON.arm == "b") * COMMON.t)
    model = agcm.AGCM.from_formula("y ~ sex + arm + t + gain + (1 | id)", data, time="t")
    assert model.groups == ["a", "b"]


@pytest.fixture(scope="module")
def squared():
    data = COMMON.assign(x2=COMMON.x**2, centred=(COMMON.t - 2) / 10, xt=COMMON.x * COMMON.t)
    return model_of("centred + I(centred > 0.3) + x + x2 + xt", data).fit(), data


def test_new_data_need_no_derived_column(squared):
    res, data = squared
    assert_allclose(res.predict(data[["t", "x"]]), res.fittedvalues)
    assert_allclose(res.predict(data.assign(x2=data.x2.where(data.t > 3))), res.fittedvalues)


def test_new_data_whose_square_was_left_behind_are_used_as_given_with_a_warning(squared):
    res, data = squared
    with pytest.warns(agcm.AGCMWarning, match="x2 = x × x, but not in rows"):
        moved = res.predict(data.drop(columns="xt").assign(x=0))
    assert_allclose(moved - res.predict(data[["t"]].assign(x=0)), res.params["x2"] * data.x2)


def test_a_square_cannot_be_set_without_its_variable(squared):
    res, _ = squared
    for keywords in ({"covariates": {"x2": 4}}, {"wrt": "x2"}):
        with pytest.raises(agcm.ModelError, match="Name 'x' instead"):
            res.estimate("slope", at=2, **keywords)
    both, alone = (res.estimate(covariates=c) for c in ({"x": 2, "x2": 4}, {"x": 2}))
    assert_allclose(both.estimate, alone.estimate)


def test_a_square_with_a_slip_is_held_with_a_warning_when_its_variable_is_set():
    res = model_of("t + x + x2", COMMON.assign(x2=COMMON.x**2 + (COMMON.id == 7))).fit()
    res.estimate()
    with pytest.warns(agcm.AGCMWarning, match="x largely explains 'x2'"):
        res.estimate(covariates={"x": 1})


@pytest.mark.parametrize("dtype", [int, bool])
def test_dummies_that_exclude_each_other_answer_as_their_factor_does(dtype):
    data = COMMON.assign(race=np.array(list("abc"))[COMMON.id % 3])
    data = data.join(pd.get_dummies(data.race, dtype=dtype))
    made, written = (model_of(r, data, group=False).fit() for r in ("t * (b + c)", "t * race"))
    expected = written.estimate(covariates={"race": "b"}).estimate
    assert_allclose(made.estimate(covariates={"b": dtype(1)}).estimate, expected, 1e-6)
    expected = written.contrast(of="race", reference="a").query("group == 'c'").estimate
    assert_allclose(made.contrast(of="c").estimate, expected, 1e-6)


def test_fixing_one_covariate_does_not_change_how_another_is_weighted():
    res = model_of("t + x * w", COMMON).fit()
    rows = COMMON.query("t == 1").assign(w=2)
    assert_allclose(res.estimate(at=1, covariates={"w": 2}).estimate, res.predict(rows).mean())


def test_where_time_is_only_the_wave_nothing_is_said_about_curves():
    data = COMMON.assign(age=60 + 3 * COMMON.x + 2 * COMMON.t)
    res = model_of("arm * age", data).fit()
    assert "Conclusion" not in str(res.summary()) and "time='age'" in words(res.summary())
    assert res.anova().index.tolist() == ["arm", "age", "arm:age"]
    for ask in (res.estimate, res.plot, res.plot_contrast, lambda: res.contrast("slope")):
        with pytest.raises(agcm.ModelError, match="time='age'"):
            ask()
    slopes = res.estimate("slope", at=1, wrt="age").estimate
    assert_allclose(slopes, res.params[["age", "arm[T.b]:age"]].cumsum())


def test_bars_without_time_give_lme4s_coefficients():
    assert model_of("arm + x", COMMON).exog_names == ["Intercept", "arm[T.b]", "x"]


def test_bars_and_random_give_a_spline_the_same_knots():
    data = COMMON[(COMMON.t < 3) | (COMMON.x > 3)]
    keywords = agcm.AGCM.from_formula("y ~ t + ns(x, 3)", data, subject="id", time="t", random=0)
    assert_allclose(model_of("t + ns(x, 3)", data).fit().params, keywords.fit().params, 1e-6)


def test_lack_of_fit_tests_a_shared_column_of_time():
    data = load("dental").assign(label=lambda d: "Year " + d.age.astype(str))
    made = dental_model(data, "distance ~ group + label", degree=0)
    written = dental_model(data, "distance ~ group + C(age)")
    with quietly():
        assert_allclose(made.fit("reml").lack_of_fit(), written.fit("reml").lack_of_fit(), 1e-5)


def test_a_degree_that_a_column_leaves_no_room_for_is_a_candidate_without_a_fit():
    data = load("dental").assign(late=lambda d: 1 * (d.group == "boys") * (d.age > 10))
    with pytest.warns(agcm.AGCMWarning, match="3 of 9 candidates have no fit"):
        table = dental_model(data, "distance ~ group + late").aic_table()
    assert table.aic.isna().groupby("boys").all().tolist() == [False, False, True]


def test_a_copy_of_the_groups_may_act_on_another_parameter_than_they_do():
    data = load("soybean").assign(P=lambda d: 1 * (d.Variety == "P"))

    def means(formula, acts_on):
        keys = {"subject": "Plot", "time": "Time", "curve": "logistic", "random": "asymptote"}
        return agcm.AGCM.from_formula(formula, data, acts_on=acts_on, **keys).fit().estimate(at=60)

    copied = means("weight ~ Variety + P", {"Variety": "asymptote", "P": "rate"})
    assert_allclose(copied.se, means("weight ~ Variety", {"Variety": "asymptote + rate"}).se, 1e-4)


def test_the_ancova_keeps_a_baseline_that_is_written_with_time():
    with quietly():
        imputed = model_of("arm * t + I(x + t)", COMMON).fit().impute()
    first = COMMON.query("t == 1")
    expected = np.linalg.lstsq(pd.get_dummies(first[["x", "arm"]]) * 1.0, first.y, rcond=None)[0][0]
    assert_allclose(imputed.estimate("slope", at=1, wrt="x").estimate, expected)


def test_imputed_data_have_the_derived_columns_at_the_missed_visits():
    data = COMMON.assign(xt=COMMON.x * COMMON.t, gain=1 * (COMMON.arm == "b") * (COMMON.t > 3))
    with quietly():
        filled = model_of("arm + t + x + xt + gain", data).fit().impute().data
    assert filled.imputed.any()
    assert_allclose(filled.xt, filled.x * filled.t)
    assert_allclose(filled.gain, (filled.arm == "b") * (filled.t > 3))


def test_a_pickle_holds_a_multiplier_that_the_formula_does_not_name_and_no_other_column():
    data = COMMON.assign(made=COMMON.male * COMMON.t)
    copied = pickle.loads(pickle.dumps(model_of("t + made", data).fit()))
    assert set(copied.model._source.table.frame) == {"id", "t", "y", "male", "made"}
    expected = copied.params["t"] + copied.params["made"] / 2
    assert_allclose(copied.estimate("slope", at=2).estimate, expected)


CODES = {
    "linear": [-3, -1, 1, 3], "quad": [1, -1, -1, 1], "cubic": [-1, 3, -3, 1],
    "early": [8, 10, 11, 11], "late": [0, 0, 1, 3], "centred": [25, 9, 1, 1],
}  # fmt: skip


@pytest.mark.parametrize(
    ("made", "written"),
    [
        ("linear + quad + cubic", "poly(age, 3)"),
        ("early + late", "age + np.maximum(age - 11, 0)"),
        ("age + centred", "poly(age, 2)"),
    ],
)
def test_at_four_visits_codes_mean_what_the_textbooks_do(made, written):
    data = load("dental")
    data = data.assign(**{name: np.take(z, data.age // 2 - 4) for name, z in CODES.items()})
    with quietly():
        one, other = (
            dental_model(data, f"distance ~ group * ({r})").fit() for r in (made, written)
        )
        slopes = [res.estimate("slope", at=[8.5, 13]).estimate for res in (one, other)]
    assert_allclose(*slopes, 1e-6)


@pytest.mark.parametrize("term", ["1 / score", "np.log(score) * t"])
def test_a_curve_in_a_covariate_needs_no_telling_name(term):
    data = COMMON.assign(score=(10 * COMMON.x).round() + 20)
    data["c"] = data.eval(term.removeprefix("np."), engine="python")
    one, other = (model_of(f"t + score + {r}", data).fit() for r in ("c", f"I({term})"))
    assert_allclose(*(r.estimate(covariates={"score": 45}).estimate for r in (one, other)), 1e-6)


def test_a_number_that_another_column_cuts_into_ranges_is_set_with_a_warning():
    res = model_of("t + x + high", COMMON.assign(high=1 * (COMMON.x > 3))).fit()
    with pytest.warns(agcm.AGCMWarning, match="x largely explains 'high'"):
        res.estimate(covariates={"x": 1})
