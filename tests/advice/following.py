"""A user who makes a call, reads the message, and types what it says."""

import ast
import re
from contextlib import ExitStack, suppress
from functools import cached_property
from inspect import isfunction
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import agcm
from agcm.design.specify.options import OPTIONS
from agcm.errors import held_warnings
from agcm.report.document import Document

OF_MODEL = {*OPTIONS, "eval_env"}
OF_FIT = {"method", "cov_struct", "cov_by_group", "cov_type", "nugget"}


def study(n=24, ages=(8, 10, 12, 14), mean=lambda age: age / 2, seed=0):
    """Two groups, with a level for each subject, and columns for every role."""
    rng, (subject, visit) = np.random.default_rng(seed), np.divmod(range(n * len(ages)), len(ages))
    age = np.array(ages)[visit]
    columns = {
        "subject": subject,
        "group": np.where(subject % 2, "b", "a"),
        "sex": np.where(subject // 2 % 2, "m", "f"),
        "site": [f"s{s // 4 % 3}" for s in subject],
        "litter": [f"l{s // 2}" for s in subject],
        "age": age,
        "age2": age**2,
        "visit": [f"V{v}" for v in visit],
        "x": rng.normal(size=n)[subject],
        "w": rng.normal(size=len(age)),
        "y": 20 + mean(age) + rng.normal(size=n)[subject] + rng.normal(size=len(age)),
    }
    return pd.DataFrame(columns)


def jittered(data):
    return data.assign(age=data.age + np.random.default_rng(1).uniform(0, 0.3, len(data)))


DATA = study()


class Call:
    """An analysis: ``build`` makes the model, and ``ask`` is the last line that the user types.

    Both are Python. In ``ask``, ``model`` and ``res`` are made when they are needed, and the
    results' methods need no ``res.``. Each keyword goes to the model, to the fit, or else to the
    call in ``ask``, and None leaves it out. ``names`` has any other names that the lines use.
    Data that are bytes become the file ``path``. ``limits`` patches the package, where only
    huge or freak data would draw the message.
    """

    def __init__(self, formula="y ~ group", data=DATA, ask="res", **keywords):
        self.parts = {"formula": formula, "data": data, "ask": ask, "time": "age", "names": {}}
        self.parts |= {"build": "AGCM.from_formula(formula, data)"} | keywords

    def but(self, **changes):
        return Call(**self.parts | changes)

    @cached_property
    def messages(self):
        return self.run()[1]

    def run(self):
        """The answer or the error, and the text of every message."""
        parts = dict(self.parts)
        with held_warnings() as messages, ExitStack() as stack:
            for target, value in parts.pop("limits", {}).items():
                stack.enter_context(patch(f"agcm.{target}", value))
            if isinstance(parts["data"], bytes):
                path = Path(stack.enter_context(TemporaryDirectory())) / "data"
                path.write_bytes(parts["data"])
                parts["names"] = {"path": path}
            try:
                answer = _Names(parts).answer()
            except agcm.AGCMError as error:
                answer = error
        texts = [str(message) for message in messages]
        if isinstance(answer, str | agcm.AGCMError):
            texts.append(str(answer))
        elif isinstance(answer, Document):
            texts += [*answer._lead, *answer._verdicts, *answer._notes]
        return answer, texts


class _Names(dict):
    def __init__(self, parts):
        given = {name: value for name, value in parts.items() if value is not None}
        own = {name: given.pop(name, None) for name in ("formula", "data", "ask", "build")}
        super().__init__(own | given.pop("names"), agcm=agcm, AGCM=agcm.AGCM, np=np, pd=pd)
        self["options"] = {name: given.pop(name) for name in OF_MODEL & set(given)}
        self["named"] = {name: given.pop(name) for name in OF_FIT & set(given)}
        self["asked"] = given
        if "fit_many" in self["build"]:
            self["options"] |= self["named"]

    def __missing__(self, name):
        if name == "model":
            self[name] = self._call(self["build"], "options")
        elif name == "res":
            self[name] = self["model"].fit(**self["named"])
        elif name in dir(agcm.AGCMResults):
            return getattr(self["res"], name)
        else:
            raise KeyError(name)
        return self[name]

    def _call(self, line, keywords):
        if self[keywords]:
            line = f"{line[:-1]}{'' if line.endswith('()') else ','} **{keywords})"
        return eval(line, {}, self)

    def answer(self):
        return self._call(self["ask"], "asked")


class Take:
    """Advice to take: a ``quote`` of the message, in which … stands for any text.

    What the message has there is typed as it stands, if it is keywords, ``fit(...)``, a question
    or a formula. ``changes`` has what the message leaves to the user. In those, $ is the quoted
    text, or its part between « and », and a function of that text and the data gives new data.
    """

    cures = True

    def __init__(self, quote, **changes):
        self.quote, self.changes = quote, changes

    def find(self, message):
        marks = str.maketrans({"…": ".*?", "«": "(", "»": ")"})
        return re.search(re.escape(self.quote).translate(marks), message)

    def on(self, call, message):
        found = self.find(message)
        assert found, f"{self.quote!r} is not in: {message}"
        text = found[found.lastindex or 0]
        changes = {name: _filled(x, text, call.parts["data"]) for name, x in self.changes.items()}
        if not any(map(_uses_text, self.changes.values())):
            changes = _typed(text) | changes
        assert changes, f"{text!r} cannot be typed as it stands."
        return call.but(**changes)


class Look(Take):
    """Advice to look at something, which must answer, but leaves the complaint as it is."""

    cures = False


def _uses_text(value):
    return isfunction(value) or (isinstance(value, str) and "$" in value)


def _filled(value, text, data):
    if isfunction(value):
        return value(text, data)
    return value.replace("$", text) if isinstance(value, str) else value


def _typed(text):
    if " ~ " in text and "(" not in text.split()[0].replace("I(", "").replace("log(", ""):
        return {"formula": text}
    if found := re.fullmatch(r"(?:model\.)?fit\((.*)\)", text):
        return dict.fromkeys(OF_FIT) | _typed(found[1])
    with suppress(SyntaxError, ValueError):
        call = ast.parse(f"f({text.replace(' with ', ', ')})", mode="eval").body
        if not call.args:
            return {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        if isinstance(call.args[0], ast.Call):
            return {"ask": text}
    return {}


def run_on_data(text, data):
    """The data after a statement, or as an expression gives them."""
    names = {"data": data.copy(), "pd": pd}
    exec(text if " = " in text else f"data = {text}", names)
    return names["data"]


class Case(NamedTuple):
    """A ``call`` that draws a message with the ``complaint``, and every way out that it offers."""

    complaint: str
    call: Call
    ways: tuple

    def message(self):
        texts = self.call.messages
        found = [text for text in texts if self.complaint in text]
        assert found, f"No message has {self.complaint!r}: {texts}"
        return found[0]

    def check(self):
        assert self.ways
        for way in self.ways:
            answer, texts = way.on(self.call, self.message()).run()
            assert not isinstance(answer, Exception), f"{way.quote} leads to: {answer}"
            remaining = [text for text in texts if self.complaint in text]
            assert not (way.cures and remaining), f"{way.quote} leaves: {remaining[0]}"


def case(complaint, call, *ways):
    return Case(complaint, call, tuple(Take(way) if isinstance(way, str) else way for way in ways))
