"""The README repeats the generated figures, and its links lead somewhere."""

import re

import pytest

from tests.helpers import ROOT


def text_of(path):
    return " ".join((ROOT / path).read_text(encoding="utf-8").split())


@pytest.mark.parametrize(
    ("claim", "source", "figure"),
    [
        (r"Over (\d+) such settings", "validation-relabelling", r"Over (\d+) cells"),
        (r"default rejects at most (\S+%)", "validation-relabelling", r"rejects at most (\S+%)"),
        (r"Kenward–Roger up to (\S+%)", "validation-relabelling", r"rejects up to (\S+%)"),
        (r"In (\d+) kinds of study", "validation-resampling", r"Over (\d+) cells"),
        (r"(\S+%) for a mean", "validation-resampling", r"(\S+%) for a mean"),
        (r"(\S+%) for a slope", "validation-resampling", r"(\S+%) for a slope"),
    ],
)
def test_figures_are_the_generated_ones(claim, source, figure):
    measured = text_of(f"docs/measured/{source}.inc")
    assert re.search(claim, text_of("README.rst"))[1] == re.search(figure, measured)[1]


@pytest.mark.parametrize(
    ("claim", "source", "figure"),
    [
        (r"(\d+) times as fast as mmrm", "peers", r"bcva \S+ (\d+) "),
        (r"(\d+) times with Kenward", "peers", r"bcva \S+ \S+ (\d+) "),
        (r"(\d+) times as fast as lmerTest", "lmer", r"× [\d,]+ [\d,.]+ ([\d.]+) "),
        (r"(\d+) times as fast as nlme", "cliffs", r"``lme`` over agcm (\d+)"),
        (r"(\d+) times as fast as mgcv", "smooths", r"to the curves (?:over )?([\d,]+) "),
        (r"(\d+) times as fast as a loop", "bulk", r"over ``fit_many`` (\d+)"),
    ],
)
def test_a_stated_speed_leaves_room_for_another_machine(claim, source, figure):
    stated = float(re.search(claim, text_of("README.rst"))[1])
    measured = re.findall(figure, text_of(f"docs/measured/{source}.inc"))
    assert stated <= 0.8 * min(float(each.replace(",", "")) for each in measured)


def test_links_lead_to_files():
    links = re.findall(r"<([^>]+)>`_", text_of("README.rst"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []
