"""What a covariance needs to know of new rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agcm.covariance.slots import Occasions
from agcm.covariance.structure import Structure
from agcm.data.columns import as_labels, is_missing
from agcm.data.table import name_rows
from agcm.errors import DataError
from agcm.formula.factors import conform
from agcm.linalg import Array
from agcm.mean.newdata import NewRows
from agcm.mean.regressors import Regressors
from agcm.mean.variation import read_weights
from agcm.wording import show


class NewOccasions(NamedTuple):
    """With each row's stratum, and the root of its weight."""

    occasions: Occasions
    strata: Array
    roots: Array


def new_occasions(structure: Structure, rows: NewRows, effects_only: bool = False) -> NewOccasions:
    """Means need ``effects_only``, and so no weights or variance terms."""
    design, table, roots = structure.design, rows.table, np.ones(len(rows.time))
    if table is design.variation.table:  # the model's own
        strata = (
            structure.strata.codes[design.panel.subject] if structure.strata else 0 * rows.group
        )
        own = replace(structure.observations, visit=rows.visit)
        return NewOccasions(
            own, strata, roots if design.root_weights is None else design.root_weights
        )
    assert table is not None
    if design.root_weights is not None and not effects_only:
        weights = read_weights(table, design.variation.given["weights"], rows.positions)
        roots = np.sqrt(weights[rows.positions])

    def read(own: Regressors) -> Array:
        spared = effects_only and own is design.variation.variance
        return np.zeros((len(roots), 0)) if spared else own.new(table, rows.positions, rows.time)

    occasions = structure.occasions(rows.visit, rows.time, read, roots)
    return NewOccasions(occasions, strata_of(structure, rows), roots)


def strata_of(structure: Structure, rows: NewRows) -> Array:
    strata = structure.strata
    if strata is None or strata is structure.design.groups:
        return rows.group * (strata is not None)
    assert rows.table is not None
    labels = as_labels(rows.table.column(strata.label))[rows.positions]
    if is_missing(labels).any():
        where = name_rows(rows.index, rows.positions[is_missing(labels)])
        raise DataError(f"{show(strata.label)} is missing in {where}.", "Fill it in.")
    return conform(labels, strata.keys, strata.label).codes
