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
        (r"(\S+ to \S+) times as fast as mmrm", "bcva", r"(\S+ to \S+) times as fast as mmrm"),
        (r"(\S+ to \S+) times with Kenward", "bcva", r"(\S+ to \S+) times with Kenward"),
        (r"([\d,]+) times as fast as a loop", "bulk", r"loop\D*? ([\d,]+) "),
    ],
)
def test_figures_are_the_generated_ones(claim, source, figure):
    measured = text_of(f"docs/measured/{source}.inc")
    assert re.search(claim, text_of("README.rst"))[1] == re.search(figure, measured)[1]


def test_the_lead_over_lmertest_is_the_generated_range():
    rows = re.findall(r"× [\d,]+ [\d,.]+ ([\d.]+) ", text_of("docs/measured/lmer.inc"))
    low, high = min(rows, key=float), max(rows, key=float)
    assert f"{low} to {high} times as fast as lmerTest" in text_of("README.rst")


def test_links_lead_to_files():
    links = re.findall(r"<([^>]+)>`_", text_of("README.rst"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []
