"""Messages about files and frames."""

import io

import numpy as np
import pandas as pd

from agcm.cli import _by_group
from agcm.data.value_labels import with_labels
from tests.advice.following import DATA, Call, Take, case, jittered, run_on_data

NOISE = np.random.default_rng(2).normal(size=(2, len(DATA)))
TWICE = pd.concat([DATA.assign(side="L"), DATA.assign(side="R", y=DATA.y + NOISE[0])])
TWICE = TWICE.reset_index(drop=True)
RESTARTING = DATA.assign(subject=DATA.subject // 2)
WIDE = DATA.pivot(index=["subject", "group"], columns="age", values="y").add_prefix("age")
WIDE = WIDE.reset_index()
WORDS = {8: "start", 10: "early", 12: "late", 14: "end"}
IN_ORDER = DATA.assign(
    age=pd.Categorical(DATA.age.map(WORDS), WORDS.values(), ordered=True), years=DATA.age
)
NUMERIC_TIME = Take("a numeric column as time=", time="years")


def file(content, **keywords):
    content = content if isinstance(content, bytes) else content.encode()
    return Call(data=content, ask="agcm.read_table(path)", **keywords)


def two_sheets():
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as book:
        for name in ("first", "second"):
            DATA[:4].to_excel(book, sheet_name=name, index=False)
    return content.getvalue()


def wide(times=tuple(WIDE.columns[2:]), formula="y ~ group", data=WIDE, **keywords):
    return Call(formula, data, build=f"AGCM.from_wide(formula, data, {times})", **keywords)


def coded(labels, column):
    """As read from a file of Stata's or SPSS's."""
    return DATA.assign(**{column.name: with_labels(column, labels)})


def duplicates(call, *ways):
    return case("duplicate rows", call, "replicates=True", "replicates='independent'", *ways)


LINES, MEANS = "terms: '«y ~ …)»' for lines", "their times, '«y ~ …)»'."
SIDES = LINES, MEANS
PARTS = Take("cluster_random='profile'", cluster="subject", subject=["group", "subject"])
DATES = "id,day\n1,01/02/2024\n2,03/04/2024\n"
FIRST_RUN = Take("first run «…)».", data=run_on_data)

CASES = [
    # Files
    case(
        "could be day/month",
        file(DATES),
        "agcm.read_table(path, dayfirst=True)",
        "agcm.read_table(path, dayfirst=False)",
    ),
    case(
        "could be day/month",
        file("id,day\n1,01-02-03\n2,03-04-05\n"),
        "agcm.read_table(path, yearfirst=True)",
    ),
    case(
        "could be day/month",
        Call(data=DATA.assign(age=[f"01/{a // 2:02}/2024" for a in DATA.age])),
        Take(
            "pd.to_datetime(..., format=...)",
            data=lambda _, d: d.assign(age=pd.to_datetime(d.age, format="%d/%m/%Y")),
        ),
    ),
    case(
        "dates do not fit",
        file("id,day\n1,21/02/2024\n2,23/04/2024\n", dayfirst=False),
        "fit «dayfirst=True»",
    ),
    case(
        "do not fit decimal",
        file("id;y\n1;1,5\n2;2,5\n", decimal="."),
        Take("decimal= is right", decimal=","),
    ),
    case(
        "is ambiguous",
        file("id;y\n1;1.234\n2;2.345\n"),
        "agcm.read_table(path, decimal='.')",
        "decimal=','",
    ),
    case("It is read as", file("id;x;y\n1;1,5;1.234\n2;2,5;2.345\n"), "with «decimal='…'»"),
    case(
        "not all UTF-8",
        file("id,name\n1,René\n2,Zoë\n".encode("cp1252")),
        "encoding='cp1252'",
        "encoding='mac_roman'",
        "encoding='cp1251'",
    ),
    case(
        "This is not text",
        file("id,name\n1,山田\n2,鈴木\n".encode("shift_jis"), encoding="utf-8"),
        Take("agcm.read_table(path, encoding='shift_jis')", encoding=None),
    ),
    case(
        "name of an encoding",
        file("id,y\n1,2\n2,3\n", encoding="windows"),
        "encoding='utf-8'",
        Take("'«cp1250»'", encoding="$"),
        Take("'«shift_jis»'", encoding="$"),
    ),
    case("Several sheets", file(two_sheets()), "agcm.read_table(path, sheet=…)"),
    case(
        "Cannot read --degree",
        Call(ask="read('degree', 'girls=1,girls=3')", names={"read": _by_group}),
        Take("girls=1,boys=3", ask="read('degree', '$')"),
    ),
    # Columns
    case(
        "must be a DataFrame",
        Call(data=DATA.to_dict("list")),
        Take("pd.DataFrame(...)", data=lambda _, data: pd.DataFrame(data)),
    ),
    case("no column 'time'", Call(time=None), Take("time=...", time="age")),
    case(
        "must hold numbers",
        Call(
            data=DATA.to_csv(sep=";", decimal=",").encode(),
            build="AGCM.from_formula(formula, pd.read_csv(path, sep=';'))",
        ),
        Take("agcm.read_table(path)", build="AGCM.from_formula(formula, $)"),
    ),
    case(
        "must hold numbers",
        Call(
            "y ~ group + x",
            DATA.assign(x=(DATA.subject // 4).astype(str).replace("0", "none of them")),
        ),
        Take("«C(»)", formula="y ~ group + $x)", covariate_degree=0),
    ),
    case(
        "taken for categories",
        Call(
            "y ~ group + subject_code",
            coded({0: "none", 1: "low"}, (DATA.subject % 3).rename("subject_code")),
            group="group",
        ),
        Take("«C(»)", formula="y ~ group + $subject_code)"),
        Take("«center(»)", formula="y ~ group + $subject_code)"),
    ),
    case(
        "holds dates",
        Call("y ~ group + x", DATA.assign(x=pd.to_datetime(DATA.subject % 3, unit="D"))),
        Take("«C(»)", formula="y ~ group + $x)"),
    ),
    case(
        "not as a missing value",
        Call(data=DATA.assign(group=DATA.group.mask(DATA.subject < 4, "NA"))),
        FIRST_RUN,
    ),
    case(
        "differ only in case",
        Call(data=DATA.assign(group=DATA.group.mask(DATA.subject < 4, "A"))),
        FIRST_RUN,
    ),
    case(
        "not spaced like its labels",
        Call(data=coded({4: "Week 0", 5: "Week 1", 6: "Week 4", 7: "Week 12"}, DATA.age // 2)),
        FIRST_RUN,
    ),
    case(
        "far from its other values",
        Call(data=coded({999: "refused"}, DATA.y.mask(DATA.index == 5, 999))),
        FIRST_RUN,
    ),
    case(
        "is missing in",
        Call(data=DATA.assign(y=DATA.y.mask(DATA.index == 5)), missing="raise"),
        "missing='drop'",
    ),
    case(
        "leaves nobody",
        Call(data=DATA[DATA.index % 4 != DATA.subject % 4], missing="drop-subjects"),
        "missing='drop'",
    ),
    case(
        "has 32 observations",
        Call(
            subject="site",
            replicates=True,
            group=False,
            limits={"support.limits.OBSERVATIONS_PER_SUBJECT": 9},
        ),
        Take("subject= names the right column", subject="subject"),
    ),
    # Times
    case(
        "visit labels, and the limit",
        Call(data=jittered(DATA), visit="visit", limits={"support.limits.VISITS": 3}),
        Take("Leave visit= out", visit=None),
    ),
    case(
        "comes first",
        Call(
            data=DATA.assign(
                years=DATA.age,
                age=pd.Categorical(
                    [f"Day {20 - age}" for age in DATA.age],
                    ["Day 12", "Day 10", "Day 8", "Day 6"],
                    True,
                ),
            )
        ),
        NUMERIC_TIME,
    ),
    case(
        "no clear order",
        Call(data=DATA.assign(age=DATA.age.map(WORDS))),
        Take(
            "«data['age'].map(»{...})",
            data=lambda text, data: data.assign(
                age=eval(f"{text}{ {word: age for age, word in WORDS.items()} })")
            ),
        ),
    ),
    case("Degree 1 for", Call(data=IN_ORDER, degree=1), "degree='saturated'", NUMERIC_TIME),
    case(
        "'log(age)' needs times",
        Call("y ~ group * log(age)", IN_ORDER),
        Take("a numeric column as time=", time="years", formula="y ~ group * log(years)"),
    ),
    case("A curve needs times", Call(data=IN_ORDER, curve="exponential"), NUMERIC_TIME),
    case(
        "depends on the times",
        Call(data=IN_ORDER, degree="saturated", cov_struct="exp"),
        NUMERIC_TIME,
    ),
    case(
        "An area needs times",
        Call(data=IN_ORDER, degree="saturated", ask="estimate('auc')"),
        NUMERIC_TIME,
        Take("'average'", ask="estimate($)"),
    ),
    case(
        "counts the visits",
        Call(
            data=IN_ORDER.assign(
                age=IN_ORDER.age.cat.rename_categories(["start", "week 1", "week 2", "end"])
            ),
            degree="saturated",
            ask="estimate()",
            at=1,
        ),
        Take("at= the label", at="week 1"),
    ),
    case(
        "A degree needs times",
        Call(
            data=IN_ORDER,
            degree="saturated",
            ask="agcm.Scenario.from_results(res).sample_size('flat curves', degree=1)",
        ),
        Take(
            "degree='saturated'",
            ask="agcm.Scenario.from_results(res).sample_size('flat curves', $)",
        ),
        Take("a numeric time", time="years"),
    ),
    # Duplicate rows, in every way to write a model
    duplicates(Call(data=TWICE), *SIDES),
    duplicates(Call(data=TWICE, random=1)),
    duplicates(Call(data=TWICE, cluster="litter")),
    duplicates(Call("y ~ group * age", TWICE)),
    duplicates(Call("y ~ group + (1 | subject)", TWICE)),
    duplicates(Call("y ~ group * age + (age | subject)", TWICE), *SIDES),
    duplicates(Call(data=TWICE, curve="exponential", random="initial")),
    duplicates(Call(data=jittered(TWICE), visit="visit"), LINES),
    duplicates(Call(data=TWICE.assign(age=TWICE.age + TWICE.x / 9)), LINES),
    duplicates(Call(data=TWICE.assign(age="Week " + TWICE.age.astype(str))), *SIDES),
    duplicates(Call(data=TWICE.rename(columns={"age": "my age"}), time="my age"), *SIDES),
    duplicates(Call(data=TWICE, ask="model.params", build="agcm.fit_many(formula, data, ['y'])")),
    duplicates(wide(data=pd.concat([WIDE, WIDE.assign(age8=WIDE.age10)]), subject="subject")),
    case("duplicate rows", Call("y ~ 1", RESTARTING), "subject=[…]"),
    case(
        "duplicate rows",
        Call("y ~ age + (1 | subject)", RESTARTING),
        Take("in a bar «group:subject»", formula="y ~ age + (1 | $)"),
    ),
    case(
        "copies of one value",
        Call(data=pd.concat([DATA, DATA]), replicates=True),
        Take("data.drop_duplicates()", data=run_on_data, replicates=None),
    ),
    case("in more than one group", Call(data=RESTARTING), "subject=[…]", PARTS),
    case("in more than one group", Call("y ~ group * age", RESTARTING), "subject=[…]", PARTS),
    case(
        "in more than one group",
        Call(data=RESTARTING, curve="exponential", random="initial"),
        "subject=[…]",
        Take("cluster='subject'", subject=["group", "subject"]),
    ),
    case(
        "in more than one group",
        Call("y ~ drug + group", DATA.assign(drug=np.where(DATA.w > 0, "p", "q"))),
        "group=False",
        Take("with group=", group="group"),
    ),
    case(
        "constant within each subject",
        Call("y ~ 1", DATA.assign(subject=DATA.subject % 2), cluster="litter", replicates=True),
        Take("add that column to subject=", subject=["litter", "subject"]),
    ),
    # Wide data and matrices
    case(
        "do not each hold one number",
        wide(["first", "age10"], data=WIDE.rename(columns={"age8": "first"})),
        Take("«times={'first': 0, »...}", build="AGCM.from_wide(formula, data, $'age10': 2})"),
    ),
    case(
        "needs a different time",
        wide({"age8": 8, "age10": 8, "age12": 12, "age14": 14}),
        "replicates=True",
    ),
    case(
        "cannot name the new time", wide(time="group"), Take("another name with time=", time="age")
    ),
    case("must hold one new name", wide(formula="I(a - b) ~ group"), "'«y ~ group»'"),
    case(
        "stands for each outcome",
        Call("I(a - b) ~ group", ask="model.params", build="agcm.fit_many(formula, data, ['y'])"),
        "'«np.log(y) ~ group»'",
    ),
]
