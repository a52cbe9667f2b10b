"""``read_table`` beside pandas' ``read_csv``, on files of several shapes."""

import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import agcm
from benchmarks.clock import peak_bytes
from benchmarks.scale import study


def files():
    """Each file's description and text, and what ``read_csv`` has to be told about it."""
    long = study(50_000)
    yield "Long: 500,000 × 4, to four decimals", long.round(4).to_csv(index=False), {}
    yield "The same, to every digit", long.to_csv(index=False), {}
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2000))).add_prefix("y")
    yield "Wide: 200 × 2,000, to four decimals", wide.round(4).to_csv(index=False), {}
    yield "The same, to every digit", wide.to_csv(index=False), {}
    notes = np.where(np.arange(len(long)) % 3, "", "late")
    text = long.round(4).assign(note=notes).to_csv(index=False, lineterminator="\n")
    ragged = "Growth study\n" + text.replace(",\n", "\n") + ",,,,\n"
    yield (
        "Ragged: the long one with a title, short lines and a row of commas",
        ragged,
        {"header": 1},
    )


def processor_seconds(call):
    return timeit.timeit(call, timer=time.process_time, number=1)


def against_read_csv(rounds=5):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for shape, text, options in files():
            path.write_text(text, encoding="utf-8", newline="")
            calls = [partial(agcm.read_table, path), partial(pd.read_csv, path, **options)]
            seconds = np.min([list(map(processor_seconds, calls)) for _ in range(rounds)], axis=0)
            yield shape, np.divide(*seconds), np.divide(*map(peak_bytes, calls))
