"""Hard labels in every output, LaTeX that compiles and fits, and Word files that are safe."""

import io
import os
import re
import shutil
import subprocess

import docx
import matplotlib
import pandas as pd
import pytest

import agcm
from agcm.cli import main
from agcm.report import latex
from tests.helpers import chick_model, dental_model, load, quietly

CONTROLS = "\x1b[2J\x07\x7f\x9b\u202e\ufffe\uffff"
SHOWN = r"\x1b[2J\x07\x7f\x9b\u202e\ufffe\uffff"
RAW = re.compile("[\x1b\x07\x7f\x9b\u202e\ufffe\uffff]")


@pytest.fixture(scope="module")
def marked():
    """Data with control characters in every label and every column's name."""
    data = load("dental_missing").assign(x=lambda d: pd.factorize(d.subject)[0] % 5)
    years = [f"Year {year}{CONTROLS}" for year in (8, 10, 12, 14)]
    data["age"] = pd.Categorical.from_codes(data.age // 2 - 4, years, ordered=True)
    data[["subject", "group"]] += CONTROLS
    return data.add_suffix(CONTROLS)


def fit(data):
    y, group, x = (f"Q({name + CONTROLS!r})" for name in ("distance", "group", "x"))
    keys = {"subject": "subject" + CONTROLS, "time": "age" + CONTROLS}
    with quietly():
        return agcm.AGCM.from_formula(
            f"np.log({y}) ~ {group} + {x}", data, degree="saturated", **keys
        ).fit()


def test_control_characters_are_shown_as_escapes_in_every_format(marked, tmp_path):
    res = fit(marked)
    imputed = res.impute(reference="boys" + CONTROLS)
    for document in (res.summary(), res.table(scale="response"), imputed.summary()):
        document.as_docx(tmp_path / "report.docx")
        tables = docx.Document(tmp_path / "report.docx").tables
        cells = [cell.text for table in tables for row in table.rows for cell in row.cells]
        assert "girls" + SHOWN in cells and "girls" + SHOWN in document.as_text()
        texts = [str(document), document.as_html(), document.as_latex(), document.as_markdown()]
        assert not RAW.search("".join([*texts, *cells, repr(res.model)]))


@pytest.mark.parametrize("scale", ["model", "response"])
def test_control_characters_are_shown_as_escapes_in_every_plot(marked, scale):
    res = fit(marked)
    with quietly():
        figures = [
            res.model.plot(scale=scale), res.plot(scale=scale), res.plot_contrast(scale=scale),
            res.plot_subjects(["G01" + CONTROLS], scale=scale),
            agcm.plot_forest(res.contrast(scale=scale)),
        ]  # fmt: skip
        if scale == "model":
            tipping = res.impute(reference="boys" + CONTROLS).plot_tipping()
            figures += [res.plot_diagnostics(), res.plot_covariance(), tipping]
    for figure in figures:
        texts = "".join(text.get_text() for text in figure.findobj(matplotlib.text.Text))
        assert SHOWN in texts and not RAW.search(texts)


def test_control_characters_reach_no_terminal_through_messages(tmp_path, capsys):
    for kind in (agcm.DataError, agcm.AGCMWarning):
        assert str(kind("In " + CONTROLS, CONTROLS)) == f"In {SHOWN} {SHOWN}"
    load("dental").replace({"girls": "girls\x1b[2J"}).to_csv(tmp_path / "data.csv", index=False)
    for flags in ([], ["--table"], ["--aic-table"]):
        main([str(tmp_path / "data.csv"), "distance ~ group", "--time=age", *flags])
        printed = "".join(capsys.readouterr())
        assert r"girls\x1b[2J" in printed and "\x1b" not in printed


def test_latex_spells_signs_and_greek_with_commands():
    assert latex.escape("≥65, 10 µg TNF-α") == (
        r"\ensuremath{\geq}65, 10 \ensuremath{\mu}g TNF-\ensuremath{\alpha}"
    )
    assert latex.escape("CO₂ m² 1½ cafe\u0301 ---") == (
        r"CO\textsubscript{2} m\textsuperscript{2} 1\ensuremath{\frac{1}{2}} café -{}-{}-"
    )


def test_a_long_table_keeps_every_row_under_its_header():
    rows = [["name", "n"], *([f"row{i}", "1"] for i in range(100))]
    parts = latex.tabulars(rows, ["left", "right"], True)
    assert len(parts) == 3 and all("name & n" in part for part in parts)
    assert re.findall(r"row\d+", "".join(parts)) == [row[0] for row in rows[1:]]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_pdflatex_sets_every_table_within_the_page(points, tmp_path):
    labels = ["≥65 years", "10 μg TNF-α", "MAXIMUM TOLERATED DOSE " * 3, "a_b" * 9 + "W" * 30]
    data = load("chickweight").assign(Diet=lambda d: d.Diet.map(dict(enumerate(labels, 1))))
    data["weight"] *= -1e9
    res = chick_model(data, degree="saturated").fit(cov_struct="ar1")
    signs = latex.escape(" ".join(latex._COMMANDS))
    body = "\n\n".join([res.summary().as_latex(), res.table().as_latex(), signs])
    (tmp_path / "report.tex").write_text(
        f"\\documentclass[{points}pt]{{article}}\\begin{{document}}\\raggedright\n{body}\n"
        "\\end{document}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "report.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout


@pytest.fixture
def report():
    return dental_model().fit().table()


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_report(report, failure, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    path = tmp_path / "report.docx"
    path.write_bytes(b"the old report")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((agcm.DataError, KeyboardInterrupt), match=r"No space left|^$"):
        report.as_docx(path)
    assert path.read_bytes() == b"the old report" and list(tmp_path.iterdir()) == [path]


def test_a_report_is_drafted_beside_its_target_like_any_new_file(report, tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(os, "fsync", lambda _: written.extend(map(os.stat, tmp_path.iterdir())))
    report.as_docx(tmp_path / "report.docx")
    (tmp_path / "plain").touch()
    (draft,) = written
    assert os.path.samestat(draft, (tmp_path / "report.docx").stat())
    assert draft.st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_new_report_keeps_the_old_ones_link_and_mode(report, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    path, link = tmp_path / "report.docx", tmp_path / "link.docx"
    path.touch(mode=0o600)
    link.symlink_to(path)
    report.as_docx("~/link.docx")
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert docx.Document(path).paragraphs[0].text == "distance by group and age"


def test_word_goes_to_a_path_or_a_binary_file_only(report, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for wrong in (None, 3, ["a.docx"], io.StringIO()):
        with pytest.raises(agcm.DataError, match="as_docx needs a path"):
            report.as_docx(wrong)
    for wrong in ("", tmp_path, "absent/a.docx", "a\0.docx"):
        with pytest.raises(agcm.DataError, match="Cannot write"):
            report.as_docx(wrong)
    assert not list(tmp_path.iterdir())
    report.as_docx(file := io.BytesIO())
    assert docx.Document(file).paragraphs[0].text == "distance by group and age"
