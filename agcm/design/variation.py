"""What a model says about its covariance: random effects, clusters, variances and weights."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agcm.data.columns import Labels, as_labels, as_numbers, is_missing, objects
from agcm.data.groups import Groups
from agcm.data.labels import (
    filled_in,
    first_of_each_label,
    is_function_of,
    keys_with_several,
    merge_case,
    warn_of_labels,
)
from agcm.data.panel import Panel
from agcm.data.table import Table, name_rows
from agcm.design.curves.basis import Profile
from agcm.design.curves.splines import Smooth
from agcm.design.regressors import CurveRegressors
from agcm.engine.working import Blocks, Clusters, Regressors
from agcm.errors import DataError, ModelError
from agcm.support.linalg import Array
from agcm.support.wording import show


@dataclass(frozen=True, eq=False)
class ClusterColumns:
    """One level of clusters, which the user called ``name``, and which ``columns`` identify.

    ``labels`` has a value for each row of the data.
    """

    name: Hashable
    columns: tuple[Hashable, ...]
    labels: Labels
    random: Blocks = ()


@dataclass(frozen=True, eq=False)
class Variation:
    """``weights`` has a value for each row of ``table``, the model's long data.

    ``given`` has the arguments that the other attributes were made from, as the user wrote them.
    ``cluster_levels`` runs from the innermost out.
    """

    table: Table | None = None
    given: dict[str, Any] = field(default_factory=dict)
    random: Blocks = ()
    cluster_levels: tuple[ClusterColumns, ...] = ()
    variance: Regressors | None = None
    weights: Array | None = None

    @property
    def cluster_random(self) -> Blocks:
        return tuple(block for level in self.cluster_levels for block in level.random)

    def label(self, argument: str) -> str:
        return f"{argument}={show(self.given[argument])}"

    def following(self, group_profiles: Sequence[Profile]) -> Variation:
        """A copy in which the random effects given as ``"profile"`` use the largest of these."""

        def updated(blocks: Blocks) -> Blocks:
            return tuple(
                largest_curve(group_profiles) if getattr(block, "follows", False) else block
                for block in blocks
            )

        levels = tuple(replace(c, random=updated(c.random)) for c in self.cluster_levels)
        return replace(self, random=updated(self.random), cluster_levels=levels)

    def clusters(self, panel: Panel) -> tuple[Clusters, ...]:
        """A subject, or an inner cluster, that has no cluster at some level is one by itself."""
        found, inner = [], Labels(np.arange(panel.n_subjects), panel.subjects)
        for level in self.cluster_levels:
            label = ":".join(map(str, level.columns))
            named = level.labels[panel.first_rows].without_unused()
            alone = Labels(
                np.where(named.codes < 0, inner.codes, -1), inner.levels
            ).without_unused()
            codes = np.where(named.codes < 0, len(named.levels) + alone.codes, named.codes)
            units = Labels(codes, objects([*named.levels.tolist(), *alone.levels.tolist()]))
            if not is_function_of(units, inner):
                raise DataError(
                    f"{show(label)} is blank for only some subjects of one inner cluster.",
                    "Fill it in.",
                )
            found.append(
                Clusters(
                    label, units.levels, [], codes, random=level.random, columns=level.columns,
                    n_named=len(named.levels),
                )
            )  # fmt: skip
            inner = units
        return tuple(found)

    def strata(self, column: str, panel: Panel) -> Groups:
        """The subjects of each level of a column."""
        if self.table is None:
            raise ModelError(
                f"A model from matrices has no column {show(column)}.", "Use cov_by_group=True."
            )
        labels = subject_column(self.table, column, "cov_by_group", panel.subject_of_input)
        if is_missing(labels[panel.rows]).any():
            rows = panel.name_observations(is_missing(labels[panel.rows]))
            raise DataError(
                f"cov_by_group={show(column)} is missing in {rows}.",
                "Fill it in, or leave those subjects out.",
            )
        labels = labels[panel.first_rows].without_unused()
        name = str(self.table.find(column))
        return Groups(name, objects(labels.levels.tolist()), [], labels.codes)


def largest_curve(group_profiles: Sequence[Profile]) -> CurveRegressors:
    if any(isinstance(profile, Smooth) for profile in group_profiles):
        raise ModelError(
            "'profile' would give each subject an effect for every bend of a smooth curve.",
            "Give a degree instead, as in random=2.",
        )
    return CurveRegressors(max(group_profiles, key=lambda profile: profile.size), follows=True)


def subject_column(table: Table, name: Hashable, argument: str, subject: Labels) -> Labels:
    """A column that must be constant within each subject, whose label fills any blank rows."""
    labels = merge_case(as_labels(table.column(name, argument)), subject)
    warn_of_labels(labels, name)
    if len(conflicts := keys_with_several(labels.codes, subject.codes)):
        rows = first_of_each_label(labels.codes, subject.codes == conflicts[0])
        raise DataError(
            f"{argument}={show(name)} must be constant within each subject, but subject "
            f"{show(subject.levels[conflicts[0]])} has different values in "
            f"{name_rows(table.frame.index, rows)}.",
            f"If IDs restart in each {name}, add that column to subject=. Otherwise correct those "
            "rows.",
        )
    return filled_in(labels, subject, name, [])


def read_weights(table: Table, name: Hashable, rows: Array) -> Array:
    """The column of weights, which must be positive in ``rows``."""
    weights = as_numbers(table.column(name, "weights"))
    wrong = rows[~(weights[rows] > 0)]
    if len(wrong):
        raise DataError(
            f"weights={show(name)} must be positive, and is not in "
            f"{name_rows(table.frame.index, np.sort(wrong))}.",
            "Give such a row a positive weight, or drop it.",
        )
    return weights
