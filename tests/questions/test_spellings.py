"""A model answers every question alike, whether its terms are written out or made as columns."""

import pickle
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import agcm
from tests.helpers import quietly

# Each term, and how the data's columns give it.
OF_TIME = {
    "t": "t",
    "I((t - 4) / 2)": "(t - 4) / 2",
    "I(t**2)": "t**2",
    "I((t - 3.5)**2)": "(t - 3.5)**2",
    "np.log(t)": "log(t)",
    "np.maximum(t - 3, 0)": "(t - 3) * (t > 3)",
}
OF_SUBJECTS = {
    "x": "x",
    "z": "z",
    "male": "male",
    "I(x**2)": "x**2",
    'as.numeric(arm == "b")': '1 * (arm == "b")',
    "sex": '1 * (sex == "m")',
    "w": "w",
}
LINES, BENDS = list(OF_TIME)[:2], list(OF_TIME)[2:]
# Terms of the mean, each with the terms that must come with it. L and B are the line and the bend.
EXTRAS = [
    [("x",), ("I(x**2)",)],
    [("x",), ("z",), ("x", "z")],
    [("x",), ("x", "L")],
    [("male",), ("male", "L")],
    [("sex",), ("sex", "L")],
    [("w",), ("w", "L")],
    [("z",), ('as.numeric(arm == "b")', "z")],
    [("x",), ("z",), ("x", "z"), ("x", "L"), ("z", "L"), ("x", "z", "L")],
    [("B",)],
    [("B",), ("z",), ("z", "B")],
    [('as.numeric(arm == "b")', "B")],
]


def study(seed, is_irregular, has_dropout, n=48):
    rng = np.random.default_rng(seed)
    subject, visit = np.divmod(np.arange(n * 6), 6)
    x, z, level, slope = rng.normal([[3], [0], [0], [0]], [[1], [1], [2], [0.4]], (4, n))[
        :, subject
    ]
    male, sex = rng.permuted([np.arange(n) % 2, np.arange(n) % 3 // 2], axis=1)[:, subject]
    t = 1 + visit + is_irregular * rng.uniform(-0.4, 0.4, len(visit))
    arm, w = np.where(subject % 2, "b", "a"), rng.normal(size=len(t))
    y = level + (1 + slope + 0.3 * x) * t + (arm == "b") * t / 2 + z + rng.normal(size=len(t))
    columns = {"id": subject, "arm": arm, "t": t, "x": x, "z": z, "w": w, "male": male}
    data = pd.DataFrame(columns | {"sex": np.where(sex, "m", "f"), "y": y})
    return data[(visit < 4) | (subject % 5 > 0) | (not has_dropout)]


@dataclass
class Respelt:
    """One model: as ``terms``, and with those that are ``by_hand`` as columns."""

    data: pd.DataFrame
    terms: list
    by_hand: list
    line: str
    effects: str
    options: dict

    def column(self, term):
        if term in self.by_hand:
            return f"c{self.by_hand.index(term)}"
        return ":".join(self.column((part,)) for part in term) if len(term) > 1 else term[0]

    def written(self):
        right = " + ".join(["arm", f"arm:{self.line}", *map(":".join, self.terms)])
        random = {"random": self.effects.format(self.line)} if self.effects else {}
        return self.fit(f"y ~ {right}", self.data, subject="id", **random)

    def made(self, with_bars):
        parts = OF_TIME | OF_SUBJECTS
        products = {self.column(t): " * ".join(f"({parts[p]})" for p in t) for t in self.by_hand}
        data = self.data.assign(
            **{c: self.data.eval(p, engine="python") for c, p in products.items()}
        )
        line = self.column((self.line,))
        right = " + ".join(["arm", f"arm:{line}", *map(self.column, self.terms)])
        if self.effects and with_bars:
            return self.fit(f"y ~ {right} + ({self.effects.format(line)} | id)", data)
        random = {"random": self.effects.format(line)} if self.effects else {}
        return self.fit(f"y ~ {right}", data, subject="id", **random)

    def fit(self, formula, data, **options):
        model = agcm.AGCM.from_formula(formula, data, time="t", **options | self.options)
        return pickle.loads(pickle.dumps(model.fit()))


@st.composite
def respelt_models(draw):
    data = study(draw(st.integers(0, 999)), draw(st.booleans()), draw(st.booleans()))
    line, bend = draw(st.sampled_from(LINES)), draw(st.sampled_from(BENDS))
    extras = draw(st.lists(st.sampled_from(EXTRAS), min_size=1, max_size=3))
    own = {"L": line, "B": bend}
    terms = [(line,), *(tuple(own.get(p, p) for p in term) for each in extras for term in each)]
    terms = list(dict.fromkeys(terms))
    composite = [term for term in terms if len(term) > 1 or "(" in term[0]]
    by_hand = [term for term in composite if draw(st.integers(0, 3))]
    options = {"common_baseline": draw(st.integers(0, 4)) == 0}
    return Respelt(data, terms, by_hand, line, draw(st.sampled_from(["", "1", "{}"])), options)


def drawn(figure):
    lines = [line.get_xydata().ravel() for ax in figure.axes for line in ax.lines]
    shapes = [each for ax in figure.axes for each in ax.collections]
    points = [each.get_offsets().ravel() for each in shapes]
    outlines = [path.vertices.ravel() for each in shapes for path in each.get_paths()]
    plt.close(figure)
    return np.concatenate([*lines, *points, *outlines])


def histories(data):
    rows = data[data.id < 4]
    return rows.assign(y=rows.y.where(rows.t < 3.5))


def imputed(res, *arguments, **keywords):
    return res.impute(*arguments, **keywords, inference="rubin", reps=2, rng=0).contrast()


def planned(res):
    plan = agcm.Scenario.from_results(res)
    return [*plan.sample_size("parallel curves"), *np.ravel(plan.sigma)]


QUESTIONS = {
    "means": lambda res, _: res.estimate(at=[1, 2.5, 8]),
    "LS means": lambda res, _: res.estimate(margins="equal"),
    "observed margins": lambda res, _: res.contrast("change", margins="observed"),
    "slopes": lambda res, _: res.estimate("slope", at=[1.5, 4.5]),
    "areas": lambda res, _: res.contrast("auc"),
    "time to": lambda res, _: res.estimate("time-to", at=8),
    "peaks": lambda res, _: res.estimate("peak-slope"),
    "covariates": lambda res, _: res.estimate("slope", at=4, covariates={"x": [1, 4]}),
    "by": lambda res, _: res.contrast("change", by="sex"),
    "dummies": lambda res, _: res.contrast("slope", at=2, of="male"),
    "wrt": lambda res, _: res.estimate("slope", at=[2, 5], wrt="x"),
    "subjects": lambda res, _: res.estimate("slope", at=2, level="subject"),
    "anova": lambda res, _: res.anova().sort_values("fvalue"),
    "type III": lambda res, _: res.anova(3).sort_values("fvalue"),
    "lack of fit": lambda res, _: res.lack_of_fit(),
    "permutation": lambda res, _: res.permutation_test(19, 0),
    "sigma": lambda res, _: res.sigma,
    "plot": lambda res, _: drawn(res.plot()),
    "velocities": lambda res, _: drawn(res.plot_contrast("slope")),
    "prediction": lambda res, d: res.get_prediction(d.head().assign(t=2.2, x=0)).summary_frame(),
    "forecast": lambda res, data: res.forecast(histories(data)),
    "mar": lambda res, _: imputed(res),
    "jump": lambda res, _: imputed(res, "jump-to-reference", reference="a"),
    "plan": lambda res, _: planned(res),
}


def answer(question, res, data):
    try:
        found = QUESTIONS[question](res, data)
    except agcm.AGCMError:
        return np.array([np.inf])
    return np.asarray(found.select_dtypes("number") if hasattr(found, "columns") else found, float)


@settings(max_examples=max(25, settings().max_examples // 10))
@given(respelt_models(), st.booleans())
def test_respelling_a_model_changes_no_answer(model, with_bars):
    with quietly():
        written, made = model.written(), model.made(with_bars)
        assert (made.cov_struct, made.cov_type) == (written.cov_struct, written.cov_type)
        for question in QUESTIONS:
            actual, expected = (answer(question, res, model.data) for res in (made, written))
            assert actual.shape == expected.shape, question
            assert_allclose(actual, expected, 1e-4, 1e-5, err_msg=question)


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_has_an_answer_for_some_model(question):
    terms = [("t",), ("x",), ("x", "t"), ("male",), ("sex",), ("np.log(t)",)]
    model = Respelt(study(0, False, True), terms, terms[2::3], "t", "{}", {})
    with quietly():
        assert not np.isinf(answer(question, model.made(True), model.data)).any()
