"""Messages about a formula, and about the keywords of a model."""

import numpy as np
import pandas as pd

import agcm
from tests.advice.following import DATA, Call, Look, Take, case, jittered, study
from tests.advice.of_data import TWICE, WIDE, wide

DOSES = DATA.assign(dose=DATA.subject % 3 + 1, z=DATA.w**2, baseline=DATA.x, region=DATA.sex)
UNEVEN = jittered(DATA)
CROSSED = DATA.assign(arm=DATA.group)
Y, Z = WIDE.iloc[:, 2:].to_numpy(), np.vander([8, 10, 12, 14], 2, True)
IN_A = (WIDE.group == "a").to_numpy()
BLOCKS = {"Y": Y, "Z": Z, "Z1": Z, "Z2": Z, "X1": IN_A, "X2": ~IN_A}
MATRICES = Call(build="AGCM.from_matrices(Y, [X1, X2], [Z, Z])", names=BLOCKS, time=None)
BY_FORMULA = {"build": Call().parts["build"], "time": "age"}
TERM = "y ~ group + $"


def term(text, data=DOSES, **keywords):
    return Call(f"y ~ group + {text}", data, "model", **keywords)


def written(quote):
    return Take(quote, formula=TERM)


def model(formula="y ~ group", data=DATA, **keywords):
    return Call(formula, data, "model", **keywords)


CASES = [
    # Reading a formula
    case("needs one response", model("~ group", DOSES), "'«I(y - baseline) ~ group»'"),
    case(
        "not read as arithmetic", model("y - x ~ group"), Take("Write «I(…)»", formula="$ ~ group")
    ),
    case(
        "Cannot read the formula",
        model("y ~ group +", DATA.assign(**{"my col": DATA.w})),
        "'«y ~ group + x»'",
        written('Q("my col")'),
    ),
    case(
        "in the formula. Join",
        term("x my col", DATA.assign(**{"my col": DATA.w})),
        written('Q("my col")'),
    ),
    case(
        "in every row that the model uses",
        model('y ~ ifelse(group == "a", 0, x)', DATA.assign(x=DATA.x.where(DATA.group != "a"))),
        Take("fillna(0)", data=lambda text, data: eval(f"data.{text}")),
    ),
    case("would be lost", term("x**2"), written("write «I(…)»")),
    case("must be text such as", model(["y", "group"]), "'«y ~ group»'"),
    case(
        "after the formula's comma",
        model("y ~ group, degree=d", DATA.replace({"a": "girls", "b": "boys"})),
        '"«y ~ group, …}»"',
    ),
    case("cannot have %in%", term("site %in% region"), written("region/site")),
    case(
        "cannot have %in%",
        term("I(x %in% c(1, 2))", DOSES.assign(x=DOSES.dose)),
        written("x.isin([1, 2])"),
    ),
    case(
        "is ambiguous: R counts",
        term("I((x > 0) + (w > 0))"),
        Take("count, write «1 * …)». For", formula="y ~ group + I($)"),
        Take("or, write «(… | …)».", formula="y ~ group + I($)"),
    ),
    case(
        "neither true nor false",
        term("ifelse(sex, 1, 0)"),
        Take("as in «sex == '…'»", formula="y ~ group + ifelse($, 1, 0)"),
    ),
    case(
        "Cannot code the categories",
        term("C(sex, [[1], [2], [3]])"),
        Take("arguments of C()", formula="y ~ group + C(sex)"),
    ),
    case("calls offset()", term("I(2 * offset(z))"), "«y ~ x + offset(z)»"),
    case("calls mean()", term("I(x - mean(x))"), written("scale(x, scale=FALSE)")),
    case("calls sd()", term("I(x / sd(x))"), written("scale(x, TRUE, TRUE)")),
    case("calls ordered()", term("ordered(dose)"), written("C(dose, Poly)")),
    case(
        "calls interaction()",
        term("interaction(a, b)", DOSES.assign(a=DOSES.sex, b=DOSES.dose)),
        written("factor(a):factor(b)"),
    ),
    case("calls arctan()", term("arctan(x)"), Take("«np.arctan(»)", formula="y ~ group + $x)")),
    case(
        "calls twice()",
        term("twice(x)"),
        Take("eval_env=«{…}»", eval_env=lambda text, _: eval(text, {"twice": lambda x: 2 * x})),
    ),
    case(
        "as R would",
        term("relevel(factor(dose), ref=2)"),
        written('relevel(factor(dose), ref="2")'),
    ),
    case(
        "as R would",
        term("ns(x, 2, intercept=TRUE)"),
        Take("ns() must be «FALSE»", formula="y ~ group + ns(x, 2, intercept=$)"),
    ),
    case(
        "as R would",
        term("bs(dose, degree=1, Boundary.knots=0)"),
        Take("c(0, 10)", formula="y ~ group + bs(dose, degree=1, Boundary.knots=$)"),
    ),
    case(
        "Cannot read the coding",
        term("C(factor(dose), contr.treatment(3, base=2))"),
        written('relevel(factor(dose), ref="2")'),
        Take("one of «…»,", formula="y ~ group + C(factor(dose), $)"),
    ),
    case("takes one column", term("poly(x, w, degree=2)"), written("write «poly(… + x:w»")),
    case(
        "either df or knots",
        term("ns(x, df=2, knots=0)"),
        Take("ns() either df", formula="y ~ group + ns(x, df=2)"),
    ),
    case(
        "infinite or undefined in",
        term("np.log(x)", DOSES.assign(x=DOSES.dose - 1)),
        written("np.log(x + 1)"),
    ),
    case(
        "depends on all rows",
        term("np.tanh(x - x.mean())").but(ask="predict(data[:4])"),
        Take("«center(»)", formula="y ~ group + np.tanh($x))"),
        Take("«standardize(»)", formula="y ~ group + np.tanh($x))"),
    ),
    # Groups
    case(
        "holds a few whole numbers",
        model("y ~ dose", DOSES),
        Take("C(dose)", formula="y ~ $"),
        Take("I(dose)", formula="y ~ $"),
    ),
    case(
        "The groups are those of",
        model("y ~ (group + sex) * age"),
        "pass «group='sex'»",
        "«group='group'» confirms",
    ),
    case(
        "not a term of the formula",
        model("y ~ a + b", DATA.assign(a=DATA.group, b=DATA.sex), group="a:b"),
        Take("'«y ~ a * b»' and group='a:b'"),
    ),
    case(
        "coding in C() does not apply",
        Call("y ~ C(group, Sum)"),
        Look("contrast()"),
        Look("t_test()", ask="t_test(np.array([1, 0, -1, 0]))"),
    ),
    case(
        "cannot also be used",
        model("y ~ C(dose) * age + dose:x", DOSES),
        Take("«as.numeric(dose == »...):x", formula="y ~ C(dose) * age + $1):x"),
        Take("Write it as «C(dose)»", formula="y ~ C(dose) * age + $:x"),
    ),
    # Aliasing and empty cells
    *(
        case(
            "cannot be estimated",
            Call("y ~ group * sex", DATA.query("group == 'a' or sex == 'f'"), **keywords),
            "pass «group='…'»",
        )
        for keywords in (
            {},
            {"degree": "saturated"},
            {"random": 0},
            {"curve": "exponential", "random": "initial"},
        )
    ),
    case(
        "cannot be estimated",
        Call("y ~ group * sex", UNEVEN.query("group == 'a' or sex == 'f'")),
        "pass «group='…'»",
    ),
    case(
        "cannot be estimated",
        Call(
            "y ~ group * sex",
            DATA.query("group == 'a' or sex == 'f'"),
            "model.params",
            build="agcm.fit_many(formula, data, ['y'])",
        ),
        "pass «group='…'»",
    ),
    case(
        "cannot be estimated",
        wide(
            formula="y ~ group * sex",
            data=WIDE.assign(sex=DATA.sex.to_numpy()[::4]).query("group == 'a' or sex == 'f'"),
        ),
        "pass «group='…'»",
    ),
    *(
        case(
            "in the rows that were observed",
            Call(formula, CROSSED.query("arm == 'a' or sex == 'f' or age < 14"), **keywords),
            "group='arm:sex'",
        )
        for formula, keywords in [
            ("y ~ arm * sex", {"degree": "saturated"}),
            ("y ~ arm * sex * factor(age)", {}),
            ("y ~ arm * sex * factor(age) + (1 | subject)", {}),
        ]
    ),
    case(
        "in the rows that were observed",
        Call("y ~ group + age2", degree=2),
        Take("Lower that degree", degree=1),
        Take("remove that term", formula="y ~ group"),
    ),
    case(
        "No row has",
        Call("y ~ arm * sex * age", CROSSED.query("arm == 'a' or sex == 'f'")),
        Look("estimate(of=…)"),
    ),
    case(
        "Nobody was seen",
        Call(data=DATA.query("group == 'a' or age < 14"), degree="saturated"),
        Look("model.describe()"),
        Look("contrast(at=...)", ask="contrast(at=12)"),
    ),
    case(
        "needs a cell that has no data",
        Call(
            data=DATA.query("group == 'a' or age < 14"),
            degree="saturated",
            ask="f_test('group[b]:age[14] = 0')",
        ),
        Look("model.describe()"),
    ),
    # Curves in time
    *(
        case(
            "which is then the whole mean",
            model("y ~ group * age", **{name: value}),
            Take(f"Remove {name}=", **{name: None}),
            Take("remove 'age' from", formula="y ~ group"),
        )
        for name, value in [("degree", 2), ("profile", "log(age)"), ("curve", "exponential")]
    ),
    case(
        "also gets a line",
        model("y ~ group * visit", UNEVEN, visit="visit"),
        Take("«time='visit'» and no visit=", visit=None),
        "degree=1",
    ),
    case(
        "time_origin= changes nothing",
        model("y ~ group * age", time_origin=8),
        Take("Write «I(…)»", formula="y ~ group * $", time_origin=None),
    ),
    case(
        "too large or too small",
        model(data=study(4, 1e12 + np.arange(16)), degree=15),
        Take("time_origin= to a time", time_origin=1e12),
    ),
    case(
        "as a factor, but times differ",
        Call("y ~ group * factor(age)", UNEVEN),
        Take("visit labels time=", time="visit", formula="y ~ group * visit"),
        Take("«degree='saturated'» with visit=", formula="y ~ group", visit="visit"),
    ),
    case(
        "alone gives a mean for each time",
        Call(data=UNEVEN, profile="C(age)"),
        Take("«degree='saturated'», with visit=", profile=None, visit="visit"),
    ),
    case(
        "A profile must be text",
        model(profile=2),
        Take("degree=", degree=2, profile=None),
        Take("such as '«bs(…)»'", profile="$", data=study(ages=range(6))),
    ),
    case(
        "undefined at time",
        model(data=DATA.assign(age=DATA.age - 8), profile="np.log(age)"),
        Take("as in «np.log(…)»", profile="$"),
    ),
    case(
        "needs 5 visits",
        Call(data=UNEVEN, visit="visit", degree=4),
        Take("degree 3", degree=3),
        Take("leave out visit=", visit=None),
    ),
    case(
        "'saturated', which is a mean for each visit, needs visits",
        Call(data=UNEVEN, degree="saturated"),
        Take("with visit=", visit="visit"),
        Take("a degree", degree=2),
    ),
    case(
        "above the limit of 20",
        model(data=study(4, range(25)).rename(columns={"age": "time"}), time="time", degree=21),
        "degree='smooth'",
        "degree='saturated'",
    ),
    case(
        "needs 4 different times, and age",
        model(data=study(ages=(1, 2, 3)), degree="smooth"),
        "degree='saturated'",
        "degree=2",
    ),
    case("for every bend of a smooth", model(degree="smooth", random="profile"), "random=2"),
    case(
        "Only a model's own degree",
        model().but(ask="model.aic_table([1, 'smooth'])"),
        Take("agcm.compare", ask="$({'one': res})"),
    ),
    case(
        "removes the constant",
        model(profile="0 + age"),
        Take(
            "AGCM.from_matrices",
            build="$(Y, [X1, X2], [Z[:, 1:]] * 2)",
            names=BLOCKS,
            time=None,
            profile=None,
        ),
    ),
    case(
        "intercept cannot be removed",
        model("y ~ 0 + x"),
        Take("Drop the 0", formula="y ~ x"),
        Take(
            "AGCM.from_matrices",
            build="$(Y, [data.x.to_numpy()[::4]], [Z])",
            names=BLOCKS,
            time=None,
        ),
    ),
    # Random effects and variances
    case(
        "so it is the whole model",
        model("y ~ group + (1 | subject)", degree=2),
        Take("Leave out degree=", degree=None),
        Take("or the bars", formula="y ~ group"),
    ),
    case(
        "already means replicates",
        model("y ~ age + (1 | subject) + (1 | subject:age)", TWICE, replicates=True),
        Take("Leave out replicates=", replicates=None),
        Take("that bar", formula="y ~ age + (1 | subject)"),
    ),
    case(
        "joins all subjects",
        model("y ~ age + (1 | id)", DATA.assign(id=DATA.subject // 2), subject=["group", "id"]),
        Take("write «group:id» after", formula="y ~ age + (1 | $)"),
        Take("first in subject=", subject=["id", "group"]),
    ),
    case(
        "no crossed random effects",
        model(
            "y ~ age + (1 | site) + (1 | id)",
            DATA.assign(id=DATA.subject // 3, site=DATA.subject % 3),
        ),
        Take("(1 | site/id)", formula="y ~ age + $"),
    ),
    case(
        "no crossed random effects",
        model("y ~ age + (1 | id) + (1 | id:side) + (1 | id:age)", TWICE.assign(id=TWICE.subject)),
        Take("(side | id)", formula="y ~ age + $ + (1 | id:age)", ask="res"),
    ),
    case(
        "names units after a |",
        model(random="age | subject"),
        "random='age'",
        Take("the bar in the formula", formula="y ~ group * age + (age | subject)", random=None),
    ),
    case(
        "terms, and the limit",
        model(random="C(subject)", limits={"support.limits.REGRESSORS": 9}),
        Take("subject= and cluster=", random=0),
    ),
    case(
        "Two blocks of random",
        Call(random=["1", "age"]),
        Take("['1', '0 + age']", random=lambda text, _: eval(text)),
    ),
    case(
        "Two blocks of random",
        Call(
            "y ~ age + (1 | id) + (0 + sex | id)",
            DATA.assign(id=DATA.subject // 4),
            replicates=True,
        ),
        Take("(sex | id)", formula="y ~ age + $"),
    ),
    *(
        case(
            "cluster_random needs clusters",
            model(**keywords),
            Take("with cluster=", cluster="litter"),
        )
        for keywords in ({"cluster_random": 1}, {"cluster_random": "rate", "curve": "exponential"})
    ),
    case(
        "gives None for",
        model(cluster=["site", "litter"], cluster_random={"site": None}),
        Take("Give 0", cluster_random={"site": 0}),
        Take("out of cluster=", cluster="litter", cluster_random=None),
    ),
    case(
        "cannot be told apart",
        model(cluster=["litter", "site"]),
        Take("first in cluster=", cluster=["site", "litter"]),
        Take("leave one out", cluster="site"),
    ),
    case(
        "'litter' is missing",
        Call(
            data=DATA.assign(
                litter=DATA.litter.where(DATA.sex == "f"), treated=1 * (DATA.sex == "f")
            ),
            cluster="litter",
        ),
        "cluster_random='0 + treated'",
    ),
    case(
        "uses the response",
        Call(variance="y"),
        Take("use '«fitted»'", variance="$"),
        Take("Use time", variance="age"),
    ),
    # Nonlinear curves
    case(
        "acts_on names the parameters",
        model(acts_on={"group": "rate"}),
        Take("with curve=", curve="exponential"),
    ),
    case(
        "does not go with curve=",
        model(curve="exponential", common_baseline=True),
        Take("with acts_on=", common_baseline=None, acts_on={"group": "rate"}),
    ),
    case(
        "is not a curve",
        model(curve=np.exp),
        Take("agcm.Curve", curve=agcm.Curve(lambda t, a, b: a + b * t, {"a": 1, "b": 1})),
    ),
    case(
        "is an empty list",
        model(curve="exponential", cluster="site", cluster_random=[]),
        Take("Leave out cluster= too", cluster=None, cluster_random=None),
    ),
    case(
        "names parameters, as in",
        model(curve="exponential", random=1),
        Take("as in '«…»'", random="$"),
    ),
    case(
        "would let the groups differ",
        model("y ~ group * x", curve="exponential", acts_on={"group": "rate"}),
        Take(
            "Add «'…': '…'» to acts_on",
            acts_on=lambda text, _: eval(f"{{'group': 'rate', {text}}}"),
        ),
        Take("do not cross", formula="y ~ group + x"),
    ),
    # Matrices
    case(
        "a matrix for each block",
        MATRICES.but(build="AGCM.from_matrices(Y, [X1, X2], [Z])"),
        Take("X=[X1, X2], Z=[Z1, Z2]", build="AGCM.from_matrices(Y, $)"),
    ),
    case(
        "depends on the times",
        MATRICES.but(cov_struct="exp"),
        Take(
            "pd.DataFrame(Y, columns=times)",
            build="AGCM.from_matrices($, [X1, X2], [Z, Z])",
            names=BLOCKS | {"times": Z[:, 1]},
        ),
    ),
    case("has no column 'sex'", MATRICES.but(cov_by_group="sex"), "cov_by_group=True"),
    case(
        "has no formula",
        MATRICES.but(ask="predict(data)"),
        Take("AGCM.from_formula", **BY_FORMULA),
        Take("AGCM.from_wide", build="$(formula, data, data.columns[2:])", data=WIDE, time="age"),
    ),
    case(
        "no degrees to choose",
        MATRICES.but(ask="model.aic_table()"),
        Take("from_formula", **BY_FORMULA),
        Take("agcm.compare", ask="$({'line': res})"),
    ),
    case(
        "takes no endog",
        Call(
            data=DATA.rename(columns={"subject": "id"}),
            build="AGCM(Y, X)",
            time=None,
            names=BLOCKS | {"X": pd.get_dummies(WIDE.group)},
        ),
        Take("AGCM.from_formula(…')", build="$"),
        Take("AGCM.from_matrices(Y, X, Z)", build="$"),
    ),
    # The habits of statsmodels
    case(
        "'groups'",
        Call(
            "weight ~ 1",
            DATA.rename(columns={"y": "weight", "subject": "Rat", "group": "Diet"}),
            build="AGCM.from_formula(formula, data, groups='Rat')",
        ),
        Take("subject='Rat'", **BY_FORMULA),
        Take("'«weight ~ C(Diet)»'", subject="Rat", **BY_FORMULA),
    ),
    case(
        "'re_formula'",
        Call(build="AGCM.from_formula(formula, data, re_formula='age')"),
        Take("random=0", **BY_FORMULA),
        Take("random=1", **BY_FORMULA),
    ),
    case(
        "'vc_formula'",
        Call(
            data=DATA.assign(Litter=DATA.litter),
            build="AGCM.from_formula(formula, data, vc_formula={})",
        ),
        Take("cluster='Litter'", **BY_FORMULA),
        Take("random=[…]", **BY_FORMULA),
    ),
    case(
        "'subset'",
        Call(build="AGCM.from_formula(formula, data, subset=[])"),
        Take("data[data['age'] > 8]", build="AGCM.from_formula(formula, $)"),
    ),
    case(
        "'family'",
        Call(build="AGCM.from_formula(formula, data, family=0)"),
        Take("'«np.log(y) ~ group»'", **BY_FORMULA),
    ),
    case(
        "'cov_type'",
        Call(build="AGCM.from_formula(formula, data, cov_type='robust')"),
        Take("to fit()", cov_type="robust", **BY_FORMULA),
    ),
    case(
        "'degree'", Call(ask="model.fit(degree=2)"), Take("AGCM.from_formula", degree=2, ask="res")
    ),
    case(
        "'reml'",
        Call(ask="model.fit(reml=True)"),
        Take("method='reml'", ask="res"),
        Take("method='ml'", ask="res"),
    ),
    case("'cov_kwds'", Call(ask="model.fit(cov_kwds={})"), Take("cov_type='robust'", ask="res")),
    case("'cluster'", Call(cov_type="cluster"), "Use «cov_type='…'»"),
    case("'exchangeable'", Call(cov_struct="exchangeable"), "Use «cov_struct='…'»"),
    case(
        "no 'summary'", Call(ask="model.summary()"), Take("res = «model.fit()»", ask="$.summary()")
    ),
    case(
        "no 'save'",
        Call(
            data=b"",
            ask="res.save(path)",
            build="AGCM.from_formula(formula, agcm.datasets.load_dental())",
            formula="distance ~ group",
        ),
        Take("pandas.«to_pickle(res, path)»", ask="pd.$ or pd.read_pickle(path).params"),
    ),
    case(
        "no 'load'",
        Call(
            data=b"",
            ask="res.load(path)",
            build="AGCM.from_formula(formula, agcm.datasets.load_dental())",
            formula="distance ~ group",
        ),
        Take("pandas.«read_pickle(path)»", ask="pd.to_pickle(res, path) or pd.$.params"),
    ),
    case("no 'wald_test_terms'", Call(ask="res.wald_test_terms"), "anova()", "anova(typ=3)"),
    case("no 't_test_pairwise'", Call(ask="res.t_test_pairwise"), "contrast(adjust='tukey')"),
    case(
        "no 'compare_f_test'",
        Call(ask="res.compare_f_test"),
        Take("«compare_lr_test(»restricted)", ask="$model.fit(cov_struct='cs'))"),
    ),
    case("no 'vcomp'", Call(ask="res.vcomp"), "variance_components()"),
    case("no 'ranef'", Call(ask="res.ranef", random=0), "random_effects()"),
    case(
        "no 'random_effects_cov'",
        Call(ask="res.random_effects_cov", random=0),
        "estimate(level='subject')",
    ),
    case("no 'summary2'", Call(ask="res.summary2"), "summary()", "summary_frame()"),
    case("no 'get_influence'", Call(ask="res.get_influence"), "influence()"),
    case(
        "no 'get_robustcov_results'",
        Call(ask="res.get_robustcov_results"),
        Take("model.fit(cov_type='robust')", ask="$"),
    ),
    case("no 'fvalue'", Call(ask="res.fvalue"), "anova()"),
    case(
        "not a dict",
        Call(ask="res.random_effects[0]", random=0, names={"subject": 0}),
        Take("res.random_effects().loc[subject]", ask="$"),
    ),
]
