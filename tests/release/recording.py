"""What a release answers to the programs of one module here.

Such a module has a ``VERSION``, ``MODELS`` to fit, ``MEMBERS`` to ask of each fit, and ``OTHERS``.
``python -m tests.release.recording programs_0_2`` writes its record, if that version is imported.
"""

import gzip
import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import agcm
from tests.helpers import quietly

MOST_VALUES = 40
NEED_DATA = ("predict(exog)", "get_prediction", "forecast")


def plain(value):
    """Nested lists of numbers and text, with the type, labels and a sample of a long table."""
    if isinstance(value, pd.DataFrame):
        rows = value.iloc[:: 1 + len(value) // MOST_VALUES]
        columns = [plain(column.tolist()) for _, column in rows.items()]
        return ["DataFrame", len(value), plain(rows.index), plain(value.columns), columns]
    if isinstance(value, pd.Series):
        rows = value.iloc[:: 1 + len(value) // MOST_VALUES]
        return ["Series", len(value), plain(rows.index), plain(rows.tolist())]
    if isinstance(value, pd.Index):
        return [plain(list(value.names)), plain(value.tolist())]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return plain(list(value.items()))
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def answer(program, *arguments):
    with quietly():
        return plain(program(*arguments))


def fitted(programs, name, **changes):
    build, options = programs.MODELS[name]
    with quietly():
        model, data = build()
        return model.fit(**options | changes), data


def record(programs):
    """The answers. A call that a model refuses, such as a saturated curve's slope, has none."""
    answers = {"others": {name: answer(program) for name, program in programs.OTHERS.items()}}
    for name in programs.MODELS:
        res, data = fitted(programs, name)
        answers[name] = {}
        for member, program in programs.MEMBERS.items():
            if data is not None or member not in NEED_DATA:
                try:
                    answers[name][member] = answer(program, res, data)
                except agcm.AGCMError:
                    continue
    return answers


def path_of(programs):
    return Path(__file__).with_name(f"{programs.VERSION}.json.gz")


def read(programs):
    return json.loads(gzip.decompress(path_of(programs).read_bytes()))


if __name__ == "__main__":
    programs = importlib.import_module(f"tests.release.{sys.argv[1]}")
    if agcm.__version__ != programs.VERSION:
        sys.exit(f"These programs record agcm {programs.VERSION}, not {agcm.__version__}.")
    path_of(programs).write_bytes(gzip.compress(json.dumps(record(programs)).encode(), mtime=0))
