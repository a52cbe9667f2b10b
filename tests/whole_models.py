"""A Hypothesis strategy for whole models: any data, any keywords, any structure and type.

A new keyword of ``from_formula`` or ``fit`` joins ``models`` below. A test fails until it has.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import agcm
from tests.helpers import random_study

GROUPS = ["g00", "g01", "g02"]
STRUCTURES = [
    "us", "ind", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "exp", "gau",
    "random_slope",
]  # fmt: skip
TYPES = {
    "auto": [None, "robust", "asymptotic", "kenward-roger", "satterthwaite", "conditional"],
    "two-stage": [None, "rao-khatri", "robust", "asymptotic"],
    "ols": [None, "rao-khatri", "robust", "empirical", "asymptotic"],
    "reml": [
        None,
        "empirical",
        "kenward-roger",
        "satterthwaite",
        "conditional",
        "robust",
        "asymptotic",
    ],
    "ml": [None, "satterthwaite", "robust", "asymptotic"],
    "nlme": [None, "satterthwaite", "robust"],
}
# x and sex belong to subjects, w changes between visits, and late is a function of the visit.
# xw and x_time are products that were made by hand.
TERMS = ["x", "w", "sex", "late", "group:x", "squash(x2)", "xw", "x_time"]
# The span of each is the same in any unit of time.
PROFILES = ["np.log(time)", "time + np.sqrt(time)", "bs(time, df=3)", "ns(time, df=2)"]


@dataclass(frozen=True)
class Model:
    data: pd.DataFrame
    terms: list
    options: dict
    fit_options: dict

    def fit(self):
        formula = f"y ~ {' + '.join(self.terms)}"
        return agcm.AGCM.from_formula(formula, self.data, **self.options).fit(**self.fit_options)

    def changed(self, data=None, terms=None, **options):
        data = self.data if data is None else data
        return replace(self, data=data, terms=terms or self.terms, options=self.options | options)

    def __repr__(self):
        return f"Model({len(self.data)} rows, {self.terms}, {self.options}, {self.fit_options})"


def sometimes(*values, usually=None):
    return st.sampled_from([usually] * (len(values) + 1) + list(values))


def study(seed, n, p, groups, gaps, dropout, jitter, blanks):
    rng = np.random.default_rng(seed)
    data = random_study(rng, n * groups, p, groups, gaps, dropout, jitter)
    data = data.assign(
        sex=np.where(data.subject // groups % 2, "f", "m"),
        x2=rng.normal(size=n * groups)[data.subject],
        litter=data.subject // 4,
        farm=data.subject // 8,
        size=rng.uniform(0.5, 2, len(data)),
        late=1.0 * (data.visit == p - 1),
        xw=data.x * data.w,
        x_time=data.x * data.time**2,
        visit=[f"v{visit}" for visit in data.visit],
    )
    litters = rng.normal(size=n * groups)[data.litter]
    return data.assign(y=(data.y + litters).mask(rng.random(len(data)) < blanks))


@st.composite
def nonlinear(draw, data, options):
    """The same study on top of a curve that has two free levels, so that it may be shifted."""
    progress = (data.time - data.time.min()) / np.ptp(data.time)
    height = 60 + 8 * np.sin(data.subject) + 3 * np.cos(data.litter)
    curve = draw(st.sampled_from(["logistic4", "gompertz4", "plateau"]))
    rise = 1 - np.exp(-3 * progress) if curve == "plateau" else 1 / (1 + np.exp(3 - 6 * progress))
    data = data.assign(y=data.y + height * rise)
    terms = draw(st.lists(st.sampled_from(["x", "sex"]), max_size=2, unique=True))
    acts_on = dict.fromkeys(terms, "asymptote") | draw(
        sometimes({"group": "asymptote"}, usually={})
    )
    options = options | dict.fromkeys(["degree", "profile", "covariate_degree", "cluster_random"])
    options |= {"time_origin": 0, "common_baseline": False, "acts_on": acts_on}
    levels = ["asymptote", "initial" if curve == "plateau" else "floor"]
    return (
        terms,
        data,
        options | {"curve": curve, "random": draw(st.sampled_from([levels[0], levels]))},
    )


@st.composite
def models(draw):
    method = draw(sometimes("two-stage", "ols", "reml", "ml", usually="auto"))
    is_closed_form = method in ("two-stage", "ols")
    tidy = is_closed_form or draw(st.integers(0, 3)) == 0
    groups, p = GROUPS[: draw(st.integers(2, 3))], draw(st.integers(4, 5))
    gaps, dropout, jitter, blanks = (
        0 if tidy else draw(st.sampled_from([0, size])) for size in (0.08, 0.25, 0.15, 0.05)
    )
    seed, n = draw(st.integers(0, 10_000)), draw(st.sampled_from([14, 24]))
    data = study(seed, n, p, len(groups), gaps, dropout, jitter, blanks)

    visit = draw(st.sampled_from([None, "visit", "visit"]))
    irregular = bool(jitter) and visit is None
    degrees = st.sampled_from(
        [0, 1, 2, 2, 3] + ["saturated"] * (not irregular) + ["smooth"] * (not is_closed_form)
    )
    curves = st.one_of(
        st.fixed_dictionaries({"degree": degrees}),
        st.fixed_dictionaries({"degree": st.fixed_dictionaries(dict.fromkeys(groups, degrees))}),
        st.fixed_dictionaries({"profile": st.sampled_from(PROFILES)}),
    )
    usable = ["group:x"] if is_closed_form else TERMS
    terms = draw(st.lists(st.sampled_from(usable), max_size=3, unique=True))
    own = [
        term
        for term in terms
        if term not in ("late", "x_time") and not (term == "x" and "group:x" in terms)
    ]
    options = {
        "subject": draw(sometimes(["group", "subject"], usually="subject")),
        "time": "time",
        "group": "group",
        "visit": visit,
        "time_origin": draw(sometimes(2.0, usually=0)),
        "missing": draw(sometimes("drop-subjects", usually="drop")),
        "covariate_degree": draw(sometimes(*({term: 0} for term in own[:1]))),
        "eval_env": {"squash": np.tanh},
        "degree": 1,
        "profile": None,
        "curve": None,
        "acts_on": None,
    } | draw(curves)
    if not is_closed_form and draw(sometimes(True, usually=False)):  # time in the formula
        terms = [*terms, draw(st.sampled_from(["group:time + time", "time * x2"]))]
        options |= {"degree": None, "profile": None, "covariate_degree": None, "time_origin": 0}
    extras = {
        "random": st.sampled_from([0, 1, "w", ["1", "0 + w"]]),
        "cluster": st.sampled_from(["litter", ["farm", "litter"]]),
        "variance": st.sampled_from(["sex", "w", "fitted"]),
        "weights": st.just("size"),
    }
    wanted = not is_closed_form and draw(st.booleans())
    options |= {n: draw(st.none() | own) if wanted else None for n, own in extras.items()}
    options["common_baseline"] = not is_closed_form and draw(sometimes(True, usually=False))
    options["cluster_random"] = 0
    if options["cluster"]:
        options["cluster_random"] = draw(sometimes("w", {"litter": "w"}, usually=0))
    options["replicates"] = wanted and draw(sometimes(True, "independent", usually=False))
    if options["replicates"]:
        again = data.sample(frac=0.6, random_state=seed)
        again = again.assign(y=again.y + 0.4 * np.sin(np.arange(len(again))))
        data = pd.concat([data, again], ignore_index=True)
    if options["variance"] == "fitted":
        data = data.assign(y=data.y + 10)
    if not is_closed_form and p == 5 and draw(st.integers(0, 3)) == 0:
        terms, data, options = draw(nonlinear(data, options))
        method = draw(sometimes("nlme", usually=method))
    structures = ["ind", "cs", "exp", "gau", "random_slope"] if irregular else STRUCTURES
    if options["random"] is not None:
        structures = ["ind", "exp", "gau"] + ([] if irregular else ["ar1", "ar1h"])
    if options["replicates"] == "independent":
        structures = ["ind"]
    fit_options = {
        "method": method,
        "cov_struct": draw(
            st.just("auto") | st.sampled_from(["us"] if is_closed_form else structures)
        ),
        "cov_by_group": not is_closed_form and draw(sometimes(True, "sex", usually=False)),
        "cov_type": draw(st.sampled_from(TYPES[method])),
    }
    fit_options["nugget"] = fit_options["cov_struct"] in ("ar1", "exp", "gau") and draw(
        st.booleans()
    )
    return Model(data, ["group", *terms], options, fit_options)
