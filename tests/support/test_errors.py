"""Errors and warnings carry their cause and their advice."""

import pickle

import pytest

import agcm
from tests.helpers import dental_model, load


def never_seen_at_both_ends(label):
    data = load("dental")
    data["week"] = [label.format(age) for age in data.age]
    odd = data.index // 4 % 2 == 1
    return dental_model(data[data.age != 8 + 6 * odd], visit="week")


@pytest.mark.parametrize("label", ["Wk. {}", "Vis. no. {}. Clinic"])
def test_a_full_stop_in_a_label_does_not_cut_a_warning(label):
    model = never_seen_at_both_ends(label)
    with pytest.raises(agcm.ModelError) as refusal:
        model.fit(cov_struct="us")
    with pytest.warns(agcm.AGCMWarning) as caught:
        model.fit()
    cause = caught[0].message.cause
    assert label.format(8) in cause
    assert label.format(14) in cause
    assert cause.endswith(refusal.value.cause)
    assert refusal.value.advice not in str(caught[0].message)


def test_an_error_is_its_cause_and_advice_even_after_pickling():
    with pytest.raises(agcm.ModelError) as refusal:
        never_seen_at_both_ends("Wk. {}").fit(cov_struct="us")
    for error in (refusal.value, pickle.loads(pickle.dumps(refusal.value))):
        assert "cannot be identified" in error.cause
        assert error.advice.startswith("Use a simpler cov_struct")
        assert str(error) == f"{error.cause} {error.advice}"
