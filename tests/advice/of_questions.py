"""Messages about a question that is put to a fit, and about imputations and plans."""

import numpy as np
from matplotlib.figure import Figure

import agcm
from tests.advice.following import DATA, Call, Look, Take, case, jittered, study
from tests.advice.of_fits import CURVE, EXPONENTIAL, LINEAR, SPREAD
from tests.advice.of_models import BY_FORMULA, MATRICES
from tests.helpers import ar1, load

THREE = DATA.assign(group=DATA.site)
TREATED = DATA.assign(arm=DATA.group, treated=1 * (DATA.group == "b"), baseline=DATA.x + 3)
NESTED = DATA.assign(region=DATA.group, number=DATA.site, site=DATA.group + DATA.site)
TWO_FAMILIES = CURVE.but(
    formula="y ~ group + sex", group="group", curve={"a": "logistic", "b": "richards"}
)
HAND_MADE = Call("y ~ group + wave", DATA.assign(time=DATA.age, wave=np.sin(DATA.age)), time="time")
IN_PLACE = [
    Take("np.sin(time)", formula="y ~ group * time + $"),
    Take("np.sin(time)", formula="y ~ group", profile="time + $"),
]
SQUARED = Call("y ~ group + x + x2", DATA.assign(x2=DATA.x**2, dose=DATA.subject % 3))
BY_WAVE = DATA.assign(wave=DATA.age, age=DATA.age + DATA.x)
DROPOUT = DATA.query("subject > 5 or age < 14")
PLAN = {"plan": agcm.Scenario({"a": [0, 1], "b": [0, 1.5]}, range(4), ar1(4))}
PILOT = "agcm.Scenario.from_results(res)"
SIMULATE = Take("res.simulate()", ask="res.simulate(0)")


def asking(ask, **keywords):
    return Call(ask=ask, **keywords)


def permuting(formula="y ~ group", data=DATA, **keywords):
    return Call(formula, data, "permutation_test(19, 0)", **keywords)


CASES = [
    # Estimates and contrasts
    case("alpha must lie", asking("estimate()", alpha=5), "alpha=0.05"),
    case(
        "only one group",
        asking("contrast()", formula="y ~ sex", group=False),
        Take("'«y ~ C(group)»'", group=None),
        Take("with of=", of="sex"),
        "estimate()",
    ),
    case(
        "needs the values to compare",
        SQUARED.but(ask="estimate()", of="x"),
        "covariates={'x': [-1, 1]}",
        Take("what='slope' with wrt=", what="slope", of=None, wrt="x"),
    ),
    case("variable of a slope", SQUARED.but(ask="estimate()", wrt="x"), "what='slope'"),
    case(
        "as categories",
        asking("estimate('slope')", formula="y ~ group + sex", wrt="sex"),
        Take("«of='sex'»", wrt=None),
    ),
    case(
        "while time is held",
        Call("y ~ group * age2", ask="estimate('slope')", wrt="age2"),
        Take("Leave out wrt=", wrt=None),
    ),
    case(
        "this is not the change",
        Call("y ~ group * age2", ask="estimate('change')", covariates={"age2": 100}),
        Take("Leave it out", covariates=None),
    ),
    case(
        "Nothing in the mean depends",
        Call("y ~ group * age + (1 | subject)", BY_WAVE, "estimate()", time="wave"),
        Take("time='age' and visit='wave'", time="age", visit="wave"),
        Take("with covariates=", covariates={"age": 10}),
    ),
    case(
        "Nothing in the mean depends",
        Call("y ~ group * age + (1 | subject)", BY_WAVE, "summary()", time="wave"),
        "time='age'",
    ),
    case(
        "here time is the axis",
        SQUARED.but(ask="plot()", at=10),
        Take("with along=", along="x"),
        Take("leave out at=", at=None),
    ),
    case("needs one time", SQUARED.but(ask="plot()", along="x"), "at=14"),
    case(
        "the ends of the axis",
        SQUARED.but(ask="plot()", along="x", at=8, covariates={"x": 1}),
        Take("[0, 10]", covariates={"x": [0, 10]}),
    ),
    case(
        "is one panel",
        Call(
            "y ~ group + sex",
            ask="plot(ax=Figure().subplots())",
            by="sex",
            names={"Figure": Figure},
        ),
        Take("Leave out ax=", ask="plot()"),
    ),
    case(
        "panels",
        SQUARED.but(ask="plot()", by="x", covariates={"x": range(40)}),
        Take("estimate(by=", ask="estimate()"),
    ),
    case(
        "not every panel",
        Call("y ~ region/site", NESTED, "plot_contrast()", of="site", by="region"),
        "contrast()",
    ),
    case(
        "is not a factor",
        asking("estimate()", of="age"),
        Take("with at=", of=None, at=10),
        "contrast()",
    ),
    case(
        "be in by= as well",
        asking("contrast(by='group')", formula="y ~ group + sex"),
        Take("with of=", of="sex"),
    ),
    case("needs two or more", asking("contrast(of='age')", at=8), Take("with at=", at=[8, 10])),
    case(
        "needs the values", asking("estimate('time-to')", data=DATA.assign(y=DATA.y + 55)), "at=80"
    ),
    case("two different times", asking("estimate('change')", at=8), "such as «at=(…)»"),
    case(
        "earliest and latest",
        Call(
            data=DATA.assign(age=DATA.age + 9 * (DATA.sex == "m")).query("sex == 'f' or age < 23"),
            visit="visit",
            ask="estimate('change')",
        ),
        Take("with at=", at=(13, 14)),
    ),
    case("Extrapolating to", asking("estimate()", at=20), Look("model.describe()", at=None)),
    case(
        "rows of 4 coefficients",
        asking("contrast()", limits={"support.limits.TABLE_ROWS": 4}),
        Take("with at=", at=8),
    ),
    case(
        "growth factors",
        asking("table(what='slope', scale='response')", formula="np.log(y) ~ group"),
        Take("scale='model'", ask="table(what='slope', $)"),
        Take("what='doubling-time'", ask="table(scale='response', $)"),
    ),
    case(
        "cannot undo",
        asking(
            "estimate(scale='response')",
            formula="np.arctan(y) ~ group",
            data=DATA.assign(base=DATA.x + 9),
        ),
        *(
            Take(left, formula="$ ~ group")
            for left in ("np.log(y)", "np.log(2 * y + 1)", "np.log(y / base)")
        ),
    ),
    case(
        "gives ratios",
        asking("contrast()", scale="response"),
        "scale='model'",
        Take("np.log", formula="$(y) ~ group"),
    ),
    case("needs an adjustment", asking("contrast(family='all')"), "adjust='holm'"),
    case(
        "with a control",
        asking("contrast()", data=THREE, adjust="dunnett"),
        Take("with reference=", reference="s0"),
        "adjust='tukey'",
    ),
    case(
        "not for equivalence",
        asking("contrast(alternative='equivalence', margin=1)", data=THREE, adjust="tukey"),
        "adjust='holm'",
    ),
    case("changes nothing", asking("contrast(adjust='holm')"), "family='all'"),
    case(
        "is limited to",
        asking(
            "contrast(family='all')",
            adjust="tukey",
            limits={"questions.inference.multiplicity.MOST_SIMULATED": 2},
        ),
        "Use «adjust='holm'»",
    ),
    case(
        "needs a table",
        asking("agcm.plot_forest(data)"),
        Take("estimate()", ask="agcm.plot_forest($)"),
        Take("contrast()", ask="agcm.plot_forest($)"),
        Take("summary_frame()", ask="agcm.plot_forest($)"),
    ),
    case(
        "is over other visits",
        Call(
            data=DATA.assign(z=DATA.y.where(DATA.age > 8), v=DATA.y + DATA.w),
            ask="model.contrast('change')",
            build="agcm.fit_many(formula, data, ['y', 'v', 'z'])",
        ),
        Take("with at=", at=(10, 14)),
    ),
    # Slopes, and columns that follow time or the groups
    case(
        "so it has no slope",
        asking("estimate('slope')", degree="saturated"),
        "estimate('change')",
        "degree=2",
    ),
    case(
        "so it has no slope",
        asking("estimate('slope')", formula="y ~ group * factor(age)"),
        "estimate('change')",
        Take("a polynomial", formula="y ~ group * poly(age, 2)"),
    ),
    case(
        "has no slope at",
        asking("estimate('slope')", profile="I(1 * (age > 10))"),
        Take("with at=", at=12),
    ),
    case(
        "has a corner",
        asking("estimate('slope')", profile="age + np.maximum(age - 10, 0)"),
        Take("with at=", at=12),
    ),
    case(
        "follows time and is known",
        HAND_MADE.but(ask="estimate('slope')"),
        "estimate('change')",
        *IN_PLACE,
    ),
    case("is known only at the visits", HAND_MADE.but(ask="estimate(at=9)"), *IN_PLACE),
    case(
        "follows time and is known",
        EXPONENTIAL.but(
            formula="y ~ group + late",
            data=DATA.assign(late=1 * (DATA.age > 10)),
            acts_on={"late": "initial"},
            ask="estimate('slope')",
        ),
        Take("leave the column out", formula="y ~ group", acts_on=None),
    ),
    case(
        "changes over time",
        EXPONENTIAL.but(
            formula="y ~ group + late",
            data=DATA.assign(late=1 * (DATA.age > 10)),
            acts_on={"late": "initial"},
            ask="estimate('initial')",
        ),
        Take("with covariates=", covariates={"late": 0}),
    ),
    case(
        "Time largely explains",
        asking(
            "estimate()",
            formula="y ~ group + late",
            data=DATA.assign(late=1 * (DATA.age > 10) * (DATA.index != 3)),
        ),
        Take("give covariates=", covariates={"late": 0}),
    ),
    case(
        "arm largely explains",
        Call(
            "y ~ arm + product",
            TREATED.assign(product=TREATED.treated * TREATED.baseline),
            "contrast()",
        ),
        Take("arm:baseline", formula="y ~ arm + $"),
        Take("give covariates=", covariates={"product": 0}),
    ),
    case(
        "also to those that never",
        Call(
            "y ~ site + first:age",
            NESTED.assign(first=lambda d: 1 * (d.region == d.region.iloc[0])),
            "estimate(covariates={'first': 1})",
            group=False,
        ),
        Take("write «C(first)»", formula="y ~ site + $:age"),
    ),
    # Nested factors
    case(
        "side by side",
        Call("y ~ region/site", NESTED, "contrast()", of="region", by="site"),
        "use «of='site', by='region'»",
        Take("out of by=", by=None),
    ),
    case(
        "labels recur",
        Call("y ~ region/number", NESTED.query("site != 'bs2'"), "estimate(of='number')"),
        Take("Add '«region»' to by=", by="$"),
    ),
    case(
        "No subject has",
        Call(
            "y ~ region/site",
            NESTED,
            "estimate(of='site')",
            covariates={"site": "as0", "region": "b"},
            group=False,
        ).but(ask="estimate()"),
        Take("covariates= a combination", covariates={"site": "bs0", "region": "b"}),
    ),
    case(
        "to compare with",
        Call("y ~ region/site", NESTED, "table(of='site')", by="region"),
        Take("Leave out by=", by=None),
        Take("contrast()", of="site"),
    ),
    # Nonlinear curves and growth
    case(
        "cannot be averaged",
        TWO_FAMILIES.but(ask="estimate('asymptote', of='sex')"),
        "Add «by='group'»",
    ),
    case(
        "does not mean the same",
        TWO_FAMILIES.but(ask="contrast('rate')"),
        Take("'peak-time'", ask="contrast($)"),
        Take("'peak-slope'", ask="contrast($)"),
        Take("'time-to'", ask="contrast($, 20)"),
    ),
    case(
        "not every group's curve has", TWO_FAMILIES.but(ask="contrast('shape')"), "contrast('mean')"
    ),
    case(
        "seems to be their logarithm",
        Call(
            "np.log(od) ~ 1",
            load("wells").query("od > 0.05"),
            subject="well",
            time="hour",
            curve="baranyi",
            random="lag",
        ),
        "curve='log(baranyi)'",
    ),
    case(
        "each row stands alone",
        Call(ask="forecast(data)", subject=False),
        Take("get_prediction()", ask="get_prediction(data)"),
    ),
    case("is taken there", EXPONENTIAL.but(ask="estimate('peak-slope')"), Take("at=", at=(8, 14))),
    case(
        "compared at different times",
        EXPONENTIAL.but(ask="contrast('peak-slope')", data=DATA.query("group == 'a' or age < 14")),
        Take("at=", at=(8, 12)),
    ),
    case(
        "fewer than two groups",
        Call(ask="model.fit_each().contrast('slope')", data=DATA.query("group == 'a' or age < 12")),
        Take("plot()", ask="model.fit_each().plot()"),
    ),
    case("no type III tests", EXPONENTIAL.but(ask="anova(3)"), "anova()"),
    case("is NaN for", asking("estimate('time-to', 99)"), "plot()"),
    case(
        "so flat",
        Call(
            data=study(8, mean=lambda age: age / 30),
            ask="estimate('time-to', data.y.mean())",
            formula="y ~ 1",
        ),
        "plot(what='slope')",
    ),
    # Tests
    case("typ must be", asking("anova()", typ=2), "typ=3"),
    case(
        "Cannot read the hypothesis",
        asking("f_test([1, 2])"),
        Take("such as «'…'»,", ask="f_test($)"),
    ),
    case(
        "belong to different profiles",
        asking("t_test('group[a] = group[b]')", degree={"a": 1, "b": 2}),
        "contrast()",
        "anova()",
    ),
    case("needs a two-stage fit", asking("mv_test([[1, -1]], [[0, 1]])", method="reml"), "anova()"),
    case(
        "whatever a robust cov_type",
        asking("mv_test([[1, -1]], [[0, 1]])", method="two-stage", cov_type="robust"),
        "anova()",
    ),
    case(
        "less than 2 degrees",
        asking("contrast()", data=study(4), cov_struct="cs", cov_type="robust").but(
            data=study(3), cov_type=None
        ),
        Take("permutation_test()", ask="permutation_test(rng=0)"),
    ),
    case(
        "constraints at once",
        asking("anova()", data=study(6, range(8)), degree=6, cov_struct="cs", cov_type="robust"),
        Take("permutation_test()", ask="permutation_test(rng=0)"),
        "contrast('auc')",
        "contrast('change')",
        Take("a lower degree", degree=1),
    ),
    case("no groups to compare", permuting("y ~ 1", TREATED), "'«y ~ arm»'"),
    case(
        "no permutation test of parallel",
        permuting(data=DATA.assign(subject=DATA.index)),
        "anova()",
    ),
    case(
        "differ in size and in spread",
        permuting(data=SPREAD.query("group == 'b' or subject < 16")),
        Take("anova() of «fit(cov_by_group=True)»", ask="anova()"),
    ),
    case(
        "differ in size and in spread",
        permuting(data=SPREAD.query("group == 'b' or subject < 16"), cov_by_group=True),
        "«anova()», or",
    ),
    case(
        "largely apart",
        permuting("y ~ group + x", DATA.assign(x=DATA.x + 4 * (DATA.group == "b"))),
        "anova()",
    ),
    case(
        "take no part",
        permuting(
            data=DATA.assign(litter=DATA.litter.where(DATA.subject > 7, DATA.group)),
            cluster="litter",
        ),
        "anova()",
    ),
    case(
        "have no cluster",
        permuting(
            data=TREATED.assign(litter=DATA.litter.where(DATA.sex == "f"), f=1 * (DATA.sex == "f")),
            cluster="litter",
            cluster_random="0 + f",
        ),
        "anova()",
    ),
    case(
        "cannot be relabelled",
        permuting(
            data=DATA.assign(group=DATA.group.where(DATA.subject > 7, "c")), cluster="litter"
        ),
        "anova()",
    ),
    case("so few relabellings", permuting(data=study(4)), "contrast()"),
    # Subjects' own curves
    *(
        case(
            "no random effects for subjects",
            call.but(ask="random_effects()"),
            way,
            Take("forecast()", ask="forecast(data.assign(y=data.y.where(data.age < 14)))"),
        )
        for call, way in [
            (Call(), "«random=1»"),
            (Call("y ~ group * age"), "«random=1»"),
            (EXPONENTIAL.but(random=[]), "«random='…'»"),
            (
                Call("y ~ age + (1 | litter)", subject="subject"),
                Take("(1 | subject)", formula="y ~ age + (1 | litter) + $"),
            ),
        ]
    ),
    case("no random effects for clusters", asking("random_effects('cluster')"), "cluster='litter'"),
    case(
        "no random effects for clusters",
        Call("y ~ age + (1 | subject)", ask="random_effects('cluster')"),
        Take("(1 | litter)", formula="y ~ age + (1 | subject) + $"),
    ),
    case("needs random effects", asking("res.icc"), "random=1"),
    case(
        "needs random effects",
        MATRICES.but(ask="res.icc"),
        Take("from_formula and an argument such as «random=1»", **BY_FORMULA),
    ),
    case(
        "effects of one fit",
        Call(
            random=0,
            ask="model.estimate(level='subject')",
            build="agcm.fit_many(formula, data, ['y'])",
            names={"name": "y"},
        ),
        Take("many«[name].estimate(level='subject')»", ask="model$"),
    ),
    case(
        "no curve in time alone",
        Call("y ~ group + w", ask="estimate(level='subject')", random=0, names={"rows": DATA}),
        "predict(rows, level='subject')",
    ),
    case(
        "has not seen the subject",
        asking("predict(data.assign(subject=data.subject + 99), level='subject')", random=0),
        Take(
            "forecast()",
            ask="forecast(data.assign(subject=data.subject + 99, y=data.y.where(data.age < 14)))",
        ),
    ),
    *(
        case(
            "only between the visits",
            asking(
                "forecast({'subject': 99, 'group': 'a', 'age': [8, 9], 'y': [22, None]})",
                cov_struct="ar1",
                **keywords,
            ),
            *(Take(f"'{name}'", cov_struct=name) for name in names),
        )
        for keywords, names in [({}, ["random_slope", "exp"]), ({"random": 0}, ["exp"])]
    ),
    case(
        "only between the visits",
        EXPONENTIAL.but(
            ask="forecast({'subject': 99, 'group': 'a', 'age': [8, 9], 'y': [22, None]})",
            random=[],
            cov_struct="ar1",
        ),
        "fit with «cov_struct='…'»",
    ),
    # Imputation
    case(
        "jointly normal",
        EXPONENTIAL.but(data=DROPOUT, ask="impute()"),
        Take("degree='saturated'", **LINEAR),
    ),
    case(
        "needs all of them",
        asking("impute()", data=DROPOUT, missing="drop-subjects"),
        "missing='drop'",
    ),
    case(
        "a gap has no time",
        asking("impute()", data=jittered(DROPOUT)),
        Take("visits as time=", time="visit"),
    ),
    case(
        "group to refer to",
        asking("impute('jump-to-reference')", data=DROPOUT),
        Take("one of '«a»', 'b' with reference=", reference="$"),
    ),
    case(
        "One delta applies",
        asking("impute()", data=DROPOUT, delta=1),
        Take("with reference=", reference="a"),
        Take("a dict", delta={"b": 1}),
    ),
    case(
        "keep their own",
        Call(
            "y ~ arm + product",
            TREATED.assign(product=TREATED.treated * TREATED.baseline).loc[DROPOUT.index],
            "impute('jump-to-reference', reference='a')",
        ),
        Take("arm:baseline", formula="y ~ arm + $"),
    ),
    case(
        "none of the reference",
        Call(
            data=DROPOUT.assign(kind=DATA.sex.where(DATA.group == "a", "other")),
            cov_struct="cs",
            cov_by_group="kind",
            ask="impute('jump-to-reference', reference='a')",
        ),
        "cov_by_group=True",
    ),
    case(
        "is of a contrast with",
        asking("impute().tipping_point()", data=DROPOUT),
        Take("reference= in impute()", ask="impute(reference='a').tipping_point()"),
    ),
    case(
        "is for one time",
        asking("impute(reference='a').tipping_point()", data=DROPOUT, at=[12, 14]),
        Take("at= one", at=14),
    ),
    case(
        "no tipping point",
        asking("impute(reference='a').tipping_point()", data=DATA.drop(index=7)),
        Look("plot_tipping()", ask="impute(reference='a').$"),
    ),
    # Plans
    case("jointly normal", EXPONENTIAL.but(ask=PILOT), SIMULATE, Take("without that", **LINEAR)),
    case(
        "has independent subjects",
        asking(PILOT, cluster="litter"),
        SIMULATE,
        Take("without that", cluster=None),
    ),
    case(
        "a plan has dropout only",
        asking(PILOT, data=DATA.query("subject > 11 or age != 10")),
        Look("dropout= a larger", dropout=0.3),
    ),
    case(
        "missed its last visit",
        asking(PILOT, data=DATA.query("subject < 7 or age < 14")),
        Take("dropout= the share", dropout=0.2, times=[8, 10, 12]),
    ),
    *(
        case(
            "only at the pilot's visits",
            asking(PILOT, times=[8, 9, 14], **keywords),
            "cov_struct='exp'",
        )
        for keywords in ({}, {"random": 0, "cov_struct": "ar1"})
    ),
    case(
        "That would draw",
        asking("plan.sample(10**8)", names=PLAN),
        Take("«sample_size(»)", ask="plan.$'equal curves')"),
    ),
    case(
        "n is empty",
        asking("plan.power('equal curves', reps=2, rng=0)", n=[], names=PLAN),
        "n=[10, 20, 40]",
    ),
    case(
        "is no row of",
        asking("plan.sample_size('slopes')", names=PLAN),
        Take("such as «'…'»", ask="plan.sample_size($)"),
    ),
    case(
        "A plan cannot have",
        asking("plan.sample_size({'what': 'time-to', 'at': 2})", names=PLAN),
        Take("'mean'", ask="plan.sample_size({'what': $, 'at': 2})"),
        Take("'slope'", ask="plan.sample_size({'what': $, 'at': 2})"),
        Take("«sample(»)", ask="plan.$9, 0)"),
    ),
    case(
        "not by the effect",
        asking(
            "plan.sample_size('equal curves')",
            names={"plan": agcm.Scenario({"a": [0, 1], "b": [9, 9]}, range(4), ar1(4), 0.3)},
        ),
        Take("«power(»)", ask="plan.$'equal curves', 4, 2, rng=0)"),
    ),
]
