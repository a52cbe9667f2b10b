"""Row order, labels, units, term order and pickling change nothing, whatever the model."""

import inspect
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import find, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import agcm
from tests.whole_models import GROUPS, models

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
often = settings(max_examples=max(60, settings().max_examples // 5))


def attempt(function):
    try:
        return function()
    except agcm.AGCMError as error:
        return type(error)


def answers(res, scale=1.0, shift=0.0, groups=None):
    """What a fit says, in the original units and labels, or the type of each refusal."""

    def by_group(table):
        keys = table.index.map(lambda key: (groups or {}).get(key, key))
        return table.set_axis(keys).sort_index(kind="stable")

    def means():
        table = by_group(res.estimate().set_index("group"))
        return np.column_stack([(table.estimate - shift) / scale, table.se / scale, table.df])

    def normalized():
        """Each is given the earlier ones, and replicates have no order but that of their rows."""
        z = res.resid_normalized.sort_index()
        return (z**2).sum() if res._design.panel.schedule.replicates else z

    def joint(table):
        """Fai and Cornelius's degrees of freedom depend on how a hypothesis is written."""
        return table[["fvalue", "df_num"]] if res.cov_type == "satterthwaite" else table

    questions = {
        "what ran": lambda: f"{res.method} {res.cov_struct} {res.cov_type} {res.nobs}",
        "residuals": lambda: res.resid.sort_index() / scale,
        "normalized": normalized,
        "means": means,
        "contrasts": lambda: np.sort(res.contrast("change").pvalue),
        "anova": lambda: joint(res.anova().sort_index()),
        "lack of fit": lambda: joint(by_group(res.lack_of_fit())),
        "permutation": lambda: res.permutation_test(reps=1, rng=0)["statistic"],
        "sigma": lambda: np.sort(res.sigma.to_numpy().ravel()) / scale**2,
        "llf": lambda: res.llf + res.nobs * np.log(scale),
        "influence": lambda: np.sort(res.influence().to_numpy(), axis=0),
    }
    return {name: attempt(question) for name, question in questions.items()}


def assert_same(model, changed, **undo):
    one, two = attempt(model.fit), attempt(changed)
    if isinstance(one, type) or isinstance(two, type):
        assert one is two
        return
    expected, actual = answers(one), answers(two, **undo)
    for name, value in expected.items():
        if isinstance(value, type | str) or isinstance(actual[name], type):
            assert actual[name] == value, name
        else:
            own, value = np.asarray(actual[name], float), np.asarray(value, float)
            assert_allclose(own, value, rtol=1e-5, atol=1e-7, err_msg=name)


@often
@given(models(), st.integers(0, 100))
@pytest.mark.slow
def test_row_order_and_term_order_change_nothing(model, seed):
    terms = list(map(str, np.random.default_rng(seed).permutation(model.terms)))
    assert_same(model, model.changed(model.data.sample(frac=1, random_state=seed), terms).fit)


@often
@given(models(), st.permutations(["a", "b_1", "c d"]), st.sampled_from([object, str, "category"]))
@pytest.mark.slow
def test_labels_change_nothing(model, labels, dtype):
    names, data = dict(zip(GROUPS, labels, strict=True)), model.data
    relabelled = {
        "group": data.group.map(names),
        "subject": [f"s{997 * subject % 1009}" for subject in data.subject],
        "visit": data.visit.map({f"v{j}": label for j, label in enumerate("xaqbm")}),
        "sex": data.sex.map({"f": "woman", "m": "man"}),
    }
    data = data.assign(**{k: pd.Series(v, data.index, dtype) for k, v in relabelled.items()})
    degree = model.options["degree"]
    degree = {names[key]: own for key, own in degree.items()} if type(degree) is dict else degree
    back = {new: old for old, new in names.items()}
    assert_same(model, model.changed(data, degree=degree).fit, groups=back)


@often
@given(models(), *[st.sampled_from([1e-5, 0.3, 7.0, 1e6])] * 3, st.sampled_from([0, 2000]))
@pytest.mark.slow
def test_units_change_nothing(model, scale, unit, size, later):
    data, later = model.data, 0 if model.options["profile"] or "time" in str(model.terms) else later
    shift = 0 if model.options["variance"] == "fitted" else 50
    data = data.assign(
        y=(data.y + shift) * scale,
        time=(data.time + later) * unit,
        x=data.x * size,
        w=data.w / size,
        x_time=data.x_time * size * unit**2,
    )
    assert_same(model, model.changed(data).fit, scale=scale, shift=shift * scale)


@often
@given(models())
@pytest.mark.slow
def test_pickling_changes_nothing_and_new_rows_are_read_as_the_models_own(model):
    assert_same(model, lambda: pickle.loads(pickle.dumps(model.fit())))
    res = attempt(model.fit)
    if not isinstance(res, type):
        used = res.fittedvalues.dropna()
        copy = pickle.loads(pickle.dumps(res))
        assert_allclose(copy.predict(model.data.loc[used.index]), used, rtol=1e-7, atol=1e-9)


@often
@given(models(), st.sampled_from(["exp", "gau", "ar1"]), st.booleans())
@pytest.mark.slow
def test_no_error_of_a_library_reaches_the_user(model, cov_struct, nugget):
    """``attempt`` lets through any error but agcm's, and a RuntimeWarning is an error here."""
    options = model.fit_options | {"cov_struct": cov_struct, "nugget": nugget}
    res = attempt(replace(model, fit_options=options).fit)
    if not isinstance(res, type):
        assert np.isfinite(res.params).any()
        for question in (res.summary, res.diagnose, res.table, res.variance_components):
            attempt(question)
        attempt(lambda: res.get_prediction(level="subject").summary_frame())


def test_the_strategy_draws_every_keyword_and_most_models_fit():
    model = find(models(), lambda _: True)
    formula, fit = (
        inspect.signature(f).parameters for f in (agcm.AGCM.from_formula, agcm.AGCM.fit)
    )
    assert set(model.options) == set(formula) - {"formula", "data"}
    assert set(model.fit_options) == set(fit) - {"self"}
    fitted = []
    often(given(models())(lambda model: fitted.append(not isinstance(attempt(model.fit), type))))()
    assert np.mean(fitted) > 0.7
