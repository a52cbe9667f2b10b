"""From the paper's matrices Y, X_i and Z_i to a Design."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agcm.data.columns import Labels, as_numbers, objects
from agcm.data.groups import Groups, one_group
from agcm.data.keys import KeyNames, Keys
from agcm.data.panel import Panel, build_panel
from agcm.data.times import TimeScale
from agcm.design.curves.basis import Profile, Tabulated
from agcm.design.curves.maker import ProfileMaker
from agcm.design.mean.design import Design
from agcm.design.mean.notation import FromMatrices
from agcm.design.mean.x_columns import Column
from agcm.design.specify.build import check_names, refuse_aliased
from agcm.design.specify.formula_reading import check_magnitude, check_response
from agcm.errors import DataError, ModelError
from agcm.support import limits
from agcm.support.arguments import parts_of
from agcm.support.linalg import Array, orthonormaliser
from agcm.support.wording import show

# One matrix, or a list with one for each block.
Matrices = ArrayLike | list[ArrayLike] | tuple[ArrayLike, ...]


def design_from_matrices(Y: ArrayLike, X: Matrices, Z: Matrices) -> tuple[Design, Array]:
    Xs, Zs = parts_of(X), parts_of(Z)
    if len(Xs) != len(Zs) or not Xs:
        raise ModelError(
            f"X and Z must be lists with a matrix for each block, but X has {len(Xs)} and Z has "
            f"{len(Zs)}.",
            "Pass X=[X1, X2], Z=[Z1, Z2].",
        )
    frame = _as_frame(Y, "Y")
    panel, y, has_values = _panel(frame, labelled=isinstance(Y, pd.DataFrame))
    names: list[str] = []
    parts, profiles = [], []
    for i, (x, z) in enumerate(zip(Xs, Zs, strict=True), 1):
        x_frame = _as_frame(x, f"X{i}", (len(frame), "subject (row of Y)"))
        z_frame = _as_frame(z, f"Z{i}", (frame.shape[1], "visit (column of Y)"))
        if isinstance(Y, pd.DataFrame) and isinstance(x, pd.DataFrame | pd.Series):
            _check_aligned(x.index, Y.index, f"X{i}", "Y's rows")
        if isinstance(Y, pd.DataFrame) and isinstance(z, pd.DataFrame | pd.Series):
            _check_aligned(z.index, Y.columns, f"Z{i}", "Y's columns")
        x_names = _names(x, x_frame, "x", len(names))
        profiles += [_profile(z_frame, _names(z, z_frame, "z", 0), panel, i)] * len(x_names)
        limits.check_coefficients(sum(profile.size for profile in profiles))
        parts.append(_complete(x_frame, f"X{i}")[has_values])
        refuse_aliased(parts[-1], x_names)
        names += x_names
    matrix = np.hstack(parts)
    group_profiles: tuple[Profile, ...] = ()
    if np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=1) == 1).all():
        groups = Groups("group", objects(names), names, matrix.argmax(axis=1))
        columns = tuple(Column(name, None, g) for g, name in enumerate(names))
        averages, group_profiles = np.eye(len(names)), tuple(profiles)
    else:
        groups, averages = one_group(len(matrix)), matrix.mean(axis=0, keepdims=True)
        columns = tuple(Column(name, name, None) for name in names)
    design = Design(
        panel, groups, columns, tuple(profiles), matrix, np.zeros((panel.nobs, 0)), averages,
        group_profiles, ProfileMaker(panel), FromMatrices(panel),
    )  # fmt: skip
    check_names(design)
    return design, y


def _as_frame(matrix: ArrayLike, name: str, rows: tuple[int, str] | None = None) -> pd.DataFrame:
    try:
        if isinstance(matrix, dict | str) or np.ndim(matrix) not in (1, 2) or np.size(matrix) == 0:
            raise ValueError(name)
        frame = pd.DataFrame(matrix)
    except (ValueError, TypeError):
        raise DataError(
            f"{name} must be a matrix of numbers: a two-dimensional array or a DataFrame."
        ) from None
    if rows is not None and len(frame) != rows[0]:
        raise DataError(
            f"{name} has {len(frame)} rows, but needs {rows[0]}: one for each {rows[1]}.",
            "Check whether it should be transposed.",
        )
    return frame


def _check_aligned(index: pd.Index, expected: pd.Index, name: str, what: str) -> None:
    if not index.equals(expected) and set(index) == set(expected):
        raise DataError(
            f"The rows of {name} have the same labels as {what}, in another order.",
            "Reorder them with .loc, or pass arrays to pair them by position.",
        )


def _numbers(frame: pd.DataFrame) -> Array:
    return np.column_stack([as_numbers(column) for _, column in frame.items()])


def _complete(frame: pd.DataFrame, name: str) -> Array:
    values = _numbers(frame)
    if np.isnan(values).any():
        row = frame.index[np.isnan(values).any(axis=1)][0]
        raise DataError(f"{name} has a missing value in row {show(row)}.", "Only Y may have any.")
    check_magnitude(values, name)
    return values


def _names(given: ArrayLike, frame: pd.DataFrame, letter: str, offset: int) -> list[str]:
    if isinstance(given, pd.DataFrame | pd.Series) and not isinstance(frame.columns, pd.RangeIndex):
        return [str(name) for name in frame.columns]
    return [f"{letter}{offset + j + 1}" for j in range(frame.shape[1])]


def _panel(Y: pd.DataFrame, labelled: bool) -> tuple[Panel, Array, Array]:
    """The panel, its responses, and which rows of Y are in it. Numeric labels are the times."""
    (n, p), columns = Y.shape, Y.columns
    values = _numbers(Y)
    is_time = labelled and columns.dtype.kind in "iuf" and not isinstance(columns, pd.RangeIndex)
    is_time = is_time and columns.is_monotonic_increasing and columns.is_unique
    times = np.asarray(columns, float) if is_time else np.arange(1.0, p + 1)
    row, visit = np.divmod(np.arange(n * p), p)
    subjects = objects(Y.index.tolist()) if Y.index.is_unique else np.arange(n)
    index = pd.MultiIndex.from_product([pd.Index(subjects.tolist(), tupleize_cols=False), times])
    index.names = ["subject", "time"]
    # Visits given by label are never taken for irregular times.
    keys = Keys(
        KeyNames(["subject"], "time", "time"), index, Labels(row, subjects), Labels(visit, times),
        Labels(visit, times), TimeScale(),
    )  # fmt: skip
    empty = np.isnan(values).all(axis=0)
    if empty.any():
        raise DataError(
            f"Column {show(columns[empty][0])} of Y has no values.",
            "Leave it out, along with that row of each Z.",
        )
    panel = build_panel(keys, np.isnan(values).ravel(), "y", {}, "drop", {})
    y = panel.from_input_order(values.ravel())
    check_response(y, "Y")
    panel = replace(panel, schedule=replace(panel.schedule, assumed=not is_time))
    return panel, y, np.flatnonzero(~np.isnan(values).all(axis=1))


def _profile(frame: pd.DataFrame, terms: list[str], panel: Panel, block: int) -> Profile:
    Z = _complete(frame, f"Z{block}")
    if isinstance(to_raw := orthonormaliser(Z), int):
        raise ModelError(
            f"Column {show(terms[to_raw])} of Z{block} is a combination of those before it, as "
            "far as rounding can tell.",
            "Remove it, or centre time before taking powers.",
        )
    terms = ["" if term == "Intercept" else term for term in terms]
    return Tabulated(f"Z{block}", terms, panel.schedule, Z @ to_raw, to_raw)
