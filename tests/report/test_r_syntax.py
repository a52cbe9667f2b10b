import pytest

from agcm.report.r_syntax import in_r_syntax


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("np.log(y) ~ C(arm)*I(t**2)", "log(y) ~ factor(arm)*I(t^2)"),
        ("y ~ (a:b + C(c)) ** 2 - 1", "y ~ (a:b + factor(c)) ^ 2 - 1"),
        ("größe ~ µ:C(é) +\n np.sqrt((t + 1)**3)", "größe ~ µ:factor(é) +\n sqrt((t + 1)^3)"),
        ("my y ~ arm[low dose] * np.log(t)", "my y ~ arm[low dose] * log(t)"),
        ("y ~ C(arm, Treatment('b'))", "y ~ C(arm, Treatment('b'))"),
        ("y ~ Q('np.x**2') + Q('vitamin C(mg)')", "y ~ Q('np.x**2') + Q('vitamin C(mg)')"),
    ],
)
def test_code_is_translated_and_names_are_not(formula, expected):
    assert in_r_syntax(formula) == expected
