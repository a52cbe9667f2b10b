"""What a model says about its covariance: random effects, clusters, variances and weights."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agcm.covariance.regressors import CurveRegressors
from agcm.data.columns import Labels, as_labels, as_numbers, is_missing, objects
from agcm.data.groups import Groups
from agcm.data.labels import merge_case, warn_of_labels
from agcm.data.panel import Panel
from agcm.data.table import Table, name_rows
from agcm.errors import DataError, ModelError
from agcm.linalg import Array
from agcm.profiles.basis import Profile
from agcm.wording import show
from agcm.working import Blocks, Regressors


@dataclass(frozen=True, eq=False)
class Variation:
    """``cluster`` and ``weights`` have a value for each row of ``table``, the model's long data.

    ``given`` has the arguments that the other attributes were made from, as the user wrote them.
    """

    table: Table | None = None
    given: dict[str, Any] = field(default_factory=dict)
    random: Blocks = ()
    cluster: Labels | None = None
    cluster_random: Blocks = ()
    variance: Regressors | None = None
    weights: Array | None = None

    def label(self, argument: str) -> str:
        return f"{argument}={show(self.given[argument])}"

    def following(self, group_profiles: Sequence[Profile]) -> Variation:
        """A copy in which the random effects given as ``"profile"`` use the largest of these."""

        def updated(blocks: Blocks) -> Blocks:
            return tuple(
                largest_curve(group_profiles) if getattr(block, "follows", False) else block
                for block in blocks
            )

        return replace(
            self, random=updated(self.random), cluster_random=updated(self.cluster_random)
        )

    def clusters(self, panel: Panel) -> Groups | None:
        if self.cluster is None:
            return None
        return _as_groups(self.cluster[panel.rows[panel.starts[:-1]]], self.given["cluster"])

    def strata(self, column: str, panel: Panel) -> Groups:
        """The subjects of each level of a column."""
        if self.table is None:
            raise ModelError(
                f"A model from matrices has no column {show(column)}.", "Use cov_by_group=True."
            )
        subject = np.full(len(self.table), -1)
        subject[panel.rows] = panel.subject
        labels = subject_column(self.table, column, "cov_by_group", Labels(subject, panel.subjects))
        if is_missing(labels[panel.rows]).any():
            rows = np.sort(panel.rows[is_missing(labels[panel.rows])])
            raise DataError(
                f"cov_by_group={show(column)} is missing in {name_rows(panel.index, rows)}.",
                "Fill it in, or leave those subjects out.",
            )
        return _as_groups(labels[panel.rows[panel.starts[:-1]]], self.table.find(column))


def largest_curve(group_profiles: Sequence[Profile]) -> CurveRegressors:
    return CurveRegressors(max(group_profiles, key=lambda profile: profile.size), follows=True)


def _as_groups(labels: Labels, name: Hashable) -> Groups:
    labels = labels.without_unused()
    return Groups(str(name), objects(labels.levels.tolist()), [], labels.codes)


def subject_column(table: Table, name: Hashable, argument: str, subject: Labels) -> Labels:
    """A column that must be constant within each subject, whose label fills any blank rows."""
    labels = merge_case(as_labels(table.column(name, argument)), subject)
    warn_of_labels(labels, name)
    known = np.flatnonzero(~is_missing(labels) & ~is_missing(subject))
    subject_label = np.full(len(subject.levels) + 1, -1)
    subject_label[subject.codes[known]] = labels.codes[known]
    conflicts = known[subject_label[subject.codes[known]] != labels.codes[known]]
    if len(conflicts):
        rows = known[subject.codes[known] == subject.codes[conflicts[0]]]
        rows = rows[np.sort(np.unique(labels.codes[rows], return_index=True)[1])]
        raise DataError(
            f"{argument}={show(name)} must be constant within each subject, but subject "
            f"{show(subject.levels[subject.codes[conflicts[0]]])} has different values in "
            f"{name_rows(table.frame.index, rows)}.",
            f"If IDs restart in each {name}, add that column to subject=. Otherwise correct those "
            "rows.",
        )
    return Labels(subject_label[subject.codes], labels.levels)


def read_weights(table: Table, name: Hashable, rows: Array) -> Array:
    """The column of weights, which must be positive in ``rows``."""
    weights = as_numbers(table.column(name, "weights"))
    wrong = rows[~(weights[rows] > 0)]
    if len(wrong):
        raise DataError(
            f"weights={show(name)} must be positive, and is not in "
            f"{name_rows(table.frame.index, np.sort(wrong))}.",
            "To leave a row out, drop it or set its response to NaN.",
        )
    return weights
