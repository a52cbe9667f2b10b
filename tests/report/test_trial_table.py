"""The report's table in every format, and the forest plot."""

import docx
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose

import agcm
from agcm.cli import main
from tests.helpers import dental_model, fev_model, load, quietly, words


def test_the_table_holds_the_counts_means_and_differences():
    fev, options = load("fev"), {"margins": "equal", "by": "SEX"}
    res = agcm.AGCM.from_formula(
        "FEV1 ~ ARMCD * AVISIT * SEX", fev, subject="USUBJID", time="AVISIT", group="ARMCD"
    ).fit()
    rows, tests = res.table(**options).tables
    assert list(rows.n.astype(int)) == list(fev.groupby(["SEX", "AVISIT", "ARMCD"]).FEV1.count())
    mean, gap = res.estimate(**options).iloc[-1], res.contrast(**options).iloc[-1]
    assert rows.iloc[-2, :3].tolist() == ["Male", "VIS4", "PBO"]
    assert rows.iloc[-1, 4:].tolist() == [
        f"{mean.estimate:.2f} ({mean.se:.2f})",
        f"{gap.estimate:.2f} ({gap.lower:.2f}, {gap.upper:.2f})",
        f"{gap.pvalue:.4f}",
    ]
    assert tests.loc["ARMCD:AVISIT", "F"] == f"{res.anova(3).fvalue['ARMCD:AVISIT']:.2f}"


def test_footnotes_say_what_was_tested():
    res = fev_model("np.log(FEV1) ~ ARMCD", degree=2).fit()
    text = words(
        res.table(scale="response", alternative="equivalence", margin=1.25, reference="TRT")
    )
    assert "Ratio to TRT (90% CI)" in text and "between 0.8 and 1.25" in text
    assert "Geometric mean" in text and "Kenward-Roger" in text


@pytest.mark.parametrize("label", ["<b>x</b>", "a_b & 50%", "a|b", "007", "$x$"])
def test_labels_stay_text(label, tmp_path):
    res = dental_model(load("dental").replace({"girls": label})).fit()
    for document in (res.table(reference="boys"), res.summary()):
        document.as_docx(tmp_path / "table.docx")
        tables = docx.Document(tmp_path / "table.docx").tables
        assert label in [cell.text for table in tables for row in table.rows for cell in row.cells]
        rendered = MarkdownIt().enable("table").render(document.as_markdown())
        escaped = label.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        assert f">{escaped}" in rendered and f">{escaped}" in document.as_html()
        assert "& 50%" not in document.as_latex() and "<b>" not in document.as_latex()


def test_the_command_line_prints_the_table(capsys):
    assert (
        main(["data/dental.csv", "distance ~ group", "--time=age", "--table", "--reference=girls"])
        == 0
    )
    assert (
        capsys.readouterr().out.strip()
        == str(dental_model().fit().table(reference="girls")).strip()
    )


def test_a_forest_has_a_point_and_an_interval_for_each_row():
    res = dental_model(formula="np.log(distance) ~ group").fit()
    table = res.contrast(scale="response", alternative="greater")
    (ax,) = agcm.plot_forest(table).axes
    assert ax.get_xscale() == "log" and ax.get_yticklabels()[0].get_text() == "girls / boys, time 8"
    assert_allclose(ax.lines[1].get_xdata(), table.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, 0, 0], table.lower)
    assert (
        agcm.plot_forest(res.summary_frame()).axes[0].get_yticklabels()[0].get_text()
        == "group[boys]"
    )


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("scale", ["model", "response"])
@pytest.mark.parametrize("decimals", [3, 16])
def test_a_forest_knows_ratios_in_a_table_that_has_lost_its_attrs(scale, alternative, decimals):
    res = dental_model(formula="np.log(distance) ~ group").fit()
    table = res.contrast(scale=scale, alternative=alternative, reference="girls").round(decimals)
    table.attrs.clear()
    (ax,) = agcm.plot_forest(table).axes
    assert ax.lines[0].get_xdata()[0] == (scale == "response")


def test_a_forest_refuses_ratios_among_differences():
    res = dental_model(formula="np.log(distance) ~ group").fit()
    with pytest.raises(agcm.ModelError, match="both ratios and differences"):
        agcm.plot_forest(pd.concat([res.contrast(), res.contrast(scale="response")]))


def test_each_row_of_joined_tables_names_its_subgroup():
    data = load("dental").assign(dose=lambda d: d.index // 4 % 2, smoker=lambda d: d.index // 8 % 2)
    res = dental_model(data, "distance ~ group * (C(dose) + C(smoker))").fit()
    tables = [res.contrast(at=8, by=by) for by in (None, "dose", "smoker")]
    (ax,) = agcm.plot_forest(pd.concat([*tables, res.estimate(at=8).head(1)])).axes
    subgroups = ["", ", dose = 0", ", dose = 1", ", smoker = 0", ", smoker = 1"]
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        *(f"girls − boys, time 8{subgroup}" for subgroup in subgroups),
        "boys, time 8",
    ]


@pytest.mark.parametrize("shifted", ["group == 'girls'", "subject.str[-1] < '5'"])
def test_subjects_measured_on_other_days_count_while_they_are_followed(shifted):
    data = load("dental").query("not (subject == 'G01' and age > 10)")
    data["age"] += data.eval(shifted) & (data.age > 8)
    if "subject" in shifted:
        data["age"] += 0.5 * (data.subject.str[-1].astype(int) % 2) * (data.age > 8)
    table = dental_model(data, random=0).fit().table(at=[10, 12])
    assert table.tables[0].n.tolist() == ["16", "11", "16", "10"]
    assert "n: subjects still followed" in words(table)


def test_a_missed_visit_of_a_common_schedule_does_not_count():
    data = load("dental").query("not (subject == 'G01' and age == 10)")
    table = dental_model(data).fit().table(at=[10, 12])
    assert table.tables[0].n.tolist() == ["16", "10", "16", "11"]
    assert "n: subjects with a value." in words(table)


def test_subjects_who_enter_late_do_not_count_before_they_do():
    data = load("dental").query("age > 10 or (group == 'boys' and subject < 'B04')")
    res = dental_model(data, random=0).fit()
    with pytest.warns(agcm.AGCMWarning, match="xtrapolat"):
        assert res.table(at=[8, 12]).tables[0].n.tolist() == ["3", "0", "16", "11"]


def test_replicates_do_not_change_who_is_counted():
    data = load("dental")
    data = data.assign(age=data.age + 0.5 * (data.index // 4 % 2))
    twice = pd.concat([data, data.assign(distance=data.distance + np.sin(data.index))])
    with quietly():
        once, replicated = (
            agcm.AGCM.from_formula(
                "distance ~ group", each, time="age", random=0, replicates=each is twice
            )
            .fit()
            .table()
            for each in (data, twice)
        )
    assert once.tables[0]["n"].equals(replicated.tables[0]["n"])


def test_a_visits_number_is_not_shown_as_a_time():
    data = load("dental").assign(wave=lambda d: d.age // 2 - 3)
    res = agcm.AGCM.from_formula("distance ~ group", data, time="age", visit="wave").fit()
    assert res.table(at=[9, 14]).tables[0]["age"].tolist() == ["9", "", "wave 4", ""]
