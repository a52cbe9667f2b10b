"""A comparison of groups in curves that are only roughly right, beside a smooth that all share.

Where the curves miss the truth, each group's fit depends on when its subjects were seen. Equal
groups then seem to differ, if one ends earlier. Penalised bends that all groups share take up the
miss. Where there is none they shrink to nothing, and cost no power.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from agcm.design.curves.splines import FEWEST_TIMES, Smooth
from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import Estimate, FitSpec
from agcm.engine.estimation.problem import Problem
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.working import Restrictions, Roughness, WorkingModel
from agcm.support.linalg import Array


def beside_shared_bends(
    design: Design,
    model: WorkingModel,
    y: Array,
    spec: FitSpec,
    errors: Callable[[Estimate], Asymptotic],
) -> Asymptotic:
    """The distribution of the ``model``'s own coefficients, with these ``errors``."""
    needs_none = design.panel.is_balanced or len(design.panel.schedule.distinct) < FEWEST_TIMES
    larger = model if needs_none else _extended(design, model)
    distribution, own = errors(Problem(larger).maximise(y, spec)), slice(model.size)
    distribution.to_design = distribution.to_design[own]
    if model.restrictions:
        distribution.free, distribution.lost = model.restrictions.basis, model.restrictions.lost
    return distribution


def _extended(design: Design, model: WorkingModel) -> WorkingModel:
    """The bends are orthogonal to the functions of time that the model has."""
    smooth, rows, panel = design.maker.of_group("smooth", ""), model.rows, design.panel
    assert isinstance(smooth, Smooth)
    n = len(smooth.bending)
    bends = smooth.values(panel.schedule.times if rows.by_visit else panel.time)[:, -n:]
    observed = panel.visit if rows.by_visit else slice(None)
    basis = rows.basis / np.maximum(np.abs(rows.basis).max(axis=0), 1e-300)
    bends = bends - basis @ np.linalg.lstsq(basis[observed], bends[observed], 1e-9)[0]
    if np.abs(bends).max() < 1e-6:  # the model has a term for every time
        return model
    extended = replace(
        rows,
        X=np.column_stack([rows.X, np.ones(len(rows.X))]),
        is_varying=np.append(rows.is_varying, False),
        basis=np.hstack([rows.basis, bends]),
        column_of=np.append(rows.column_of, np.full(n, rows.X.shape[1])),
        term_of=np.append(rows.term_of, rows.basis.shape[1] + np.arange(n)),
    )
    added, tied = model.size + np.arange(n), model.restrictions
    if tied:
        free, lost = block_diag(tied.basis, np.eye(n)), np.pad(tied.lost, [(0, n), (0, 0)])
        tied = Restrictions(free, np.append(tied.kept, added), lost)
    return replace(
        model, rows=extended, names=[*model.names, *smooth.terms[-n:]], restrictions=tied,
        units=1.0, roughness=Roughness(added[None], smooth.bending),
    )  # fmt: skip
