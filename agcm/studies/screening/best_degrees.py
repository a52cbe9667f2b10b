"""Each outcome's best degrees: for a batch in closed form, and otherwise by its own search."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agcm.engine.estimation.estimate import FitSpec
from agcm.errors import AGCMError, AGCMWarning, held_warnings, outcome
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
    keys = list(
        dict.fromkeys(key for prepared, _ in screen.fits for key in prepared.design.groups.keys)
    )
    best, cautions = np.full((len(screen.names), len(keys)), np.nan, object), []
    spec = replace(screen.spec, method="auto", cov_type=None)
    screen.first_answer(lambda design: read_candidates(design, degrees))
    for prepared, parts in screen.fits:
        candidates = outcome(read_candidates, prepared.design, degrees)
        positions = prepared.outcome_set.positions
        if isinstance(candidates, AGCMError):
            cautions.append((positions, [AGCMWarning(f"There is no choice. {candidates.cause}")]))
            continue
        listed = math.prod(map(len, candidates)) <= MOST_LISTED
        listed = listed and has_closed_form(prepared.estimators, candidates, spec)
        columns, left = [keys.index(key) for key in prepared.design.groups.keys], []
        for part in parts:
            if part.batch and listed:
                best[positions[part.rows, None], columns] = _of_batch(
                    prepared, part.rows, candidates, criterion
                )
            else:
                left += part.rows.tolist()
        search = partial(_of_one, degrees, criterion, spec)
        for row, (chosen, given) in zip(
            left,
            prepared.each(search, np.array(left, int), screen.n_jobs, "Searching"),
            strict=True,
        ):
            best[positions[row], [keys.index(key) for key in chosen]] = list(chosen.values())
            cautions.append((positions[[row]], given))
    warn_once(screen.names, cautions)
    labels = pd.Index(keys, name=screen.fits[0][0].design.groups.label, tupleize_cols=False)
    return pd.DataFrame(best, screen.names, labels).infer_objects()


def _of_batch(prepared: Prepared, rows: Array, candidates: Candidates, criterion: str) -> Array:
    choices, winners = every_choice([len(profiles) for profiles in candidates]), []
    for some in np.array_split(
        rows, min(len(rows), 1 + len(rows) * len(choices) * 10 // limits.CHUNK_CELLS)
    ):
        estimate: Any = prepared.estimators.fit(prepared.Y[some], FitSpec("two-stage", "us"))
        winners.append(
            ClosedForm(prepared.design, candidates, estimate)
            .table(choices)[criterion]
            .argmin(axis=-1)
        )
    chosen = choices[np.concatenate(winners)].T
    return np.transpose(
        [
            np.array([p.degree for p in profiles], object)[i]
            for profiles, i in zip(candidates, chosen, strict=True)
        ]
    )


def _of_one(
    degrees: Any, criterion: str, spec: FitSpec, prepared: Prepared, row: int
) -> tuple[dict[Any, Any], list[AGCMWarning]]:
    with held_warnings() as cautions:
        try:
            estimators, y, _ = prepared.alone(row)
            (best,) = Ranking(estimators, y, degrees, criterion, spec).table(1).index
        except AGCMError as failure:
            return {}, [AGCMWarning(f"There is no choice. {failure.cause}")]
    keys = estimators.design.groups.keys
    return dict(zip(keys, best if len(keys) > 1 else [best], strict=True)), cautions
