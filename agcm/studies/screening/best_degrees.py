"""Each outcome's best degrees: for a batch in closed form, and otherwise by its own search."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agcm.design.curves.basis import Degree
from agcm.engine.estimation.estimate import FitSpec
from agcm.errors import AGCMError, outcome
from agcm.fitting.estimators import Estimators
from agcm.fitting.selection.ranking import CRITERIA, Ranking
from agcm.fitting.selection.scores import Candidates, ClosedForm, has_closed_form, read_candidates
from agcm.fitting.selection.search import every_choice
from agcm.studies.screening.parts import Prepared
from agcm.studies.screening.stacking import Screen, warn_once
from agcm.support import limits
from agcm.support.arguments import check_option
from agcm.support.linalg import Array

# With more combinations than this, searching for each outcome's best is cheaper than listing all.
MOST_LISTED = 2_000


def best_degrees(screen: Screen, degrees: Any, criterion: str) -> pd.DataFrame:
    check_option("criterion", criterion, CRITERIA)
    screen.first_answer(lambda design: read_candidates(design, degrees))
    spec, batches = replace(screen.spec, method="auto", cov_type=None), set()
    best: dict[int, dict[Any, Degree]] = {}
    for prepared, parts in screen.fits:
        candidates = outcome(read_candidates, prepared.design, degrees)
        if isinstance(candidates, AGCMError) or math.prod(map(len, candidates)) > MOST_LISTED:
            continue
        for part in parts if has_closed_form(prepared.estimators, candidates, spec) else ():
            if part.batch:
                chosen = _of_batch(prepared, part.rows, candidates, criterion)
                best.update(zip(prepared.positions[part.rows], chosen, strict=True))
                batches.add(part)
    search = partial(_of_one, degrees, criterion, spec)
    answers, cautions = screen.each(search, "Searching", "choice", batches)
    warn_once(screen.names, cautions)
    keys = list(dict.fromkeys(key for each, _ in screen.fits for key in each.design.groups.keys))
    best |= answers
    rows = [[best.get(i, {}).get(key, np.nan) for key in keys] for i in range(len(screen.names))]
    labels = pd.Index(keys, name=screen.design.groups.label, tupleize_cols=False)
    return pd.DataFrame(rows, screen.names, labels, object).infer_objects()


def _of_batch(
    prepared: Prepared, rows: Array, candidates: Candidates, criterion: str
) -> Iterator[dict[Any, Degree]]:
    choices, keys = every_choice(list(map(len, candidates))), prepared.design.groups.keys
    for some in limits.chunks(rows, 10 * len(rows) * len(choices)):
        estimate: Any = prepared.estimators.fit(prepared.Y[some], FitSpec("two-stage", "us"))
        scores = ClosedForm(prepared.design, candidates, estimate).table(choices)[criterion]
        for choice in choices[scores.argmin(axis=-1)]:
            yield {key: of[i].degree for key, of, i in zip(keys, candidates, choice, strict=True)}


def _of_one(
    degrees: Any, criterion: str, spec: FitSpec, estimators: Estimators, y: Array
) -> dict[Any, Degree]:
    (best,) = Ranking(estimators, y, degrees, criterion, spec).table(1).index
    keys = estimators.design.groups.keys
    return dict(zip(keys, best if len(keys) > 1 else [best], strict=True))
