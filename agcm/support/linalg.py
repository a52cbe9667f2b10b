"""Linear algebra that NumPy lacks. Matrices may carry leading batch axes unless noted."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import blas, lapack, qr

Array = NDArray[Any]


def transpose(A: Array) -> Array:
    return A.swapaxes(-1, -2)


def diagonal(A: Array) -> Array:
    return A.diagonal(axis1=-2, axis2=-1)


def times(A: Array, M: Array) -> Array:
    """A @ M for one matrix M, as a single product, which is far faster than one for each of A."""
    return (A.reshape(-1, A.shape[-1]) @ M).reshape(*A.shape[:-1], -1)


def product(A: Array, B: Array) -> Array:
    """A @ B. Many tiny matrices are multiplied an element at a time across the whole batch."""
    if len(A) < 100 or len(B) < 100 or A.shape[-2] * A.shape[-1] * B.shape[-1] > 40:
        return A @ B
    return np.einsum("...ij,...jk->...ik", np.asfortranarray(A), np.asfortranarray(B))


def inner_products(A: Array, B: Array) -> Array:
    """Σ_g ⟨A_ga, B_gb⟩ for each a and b, without copying what ``product`` laid out by batch."""
    if A.flags.f_contiguous:
        return (A.T @ transpose(B.T)).sum(axis=(0, 1))
    return np.tensordot(A, B, ([0, 2, 3], [0, 2, 3]))


def times_upper(A: Array, U: Array) -> Array:
    """``times`` for an upper-triangular U, in half the operations."""
    return blas.dtrmm(1.0, U.T, A.reshape(-1, len(U)).T, lower=True).T.reshape(A.shape)


def sum_of_squares(A: Array) -> Array:
    """Over the last two axes."""
    return np.einsum("...ij,...ij->...", A, A)


def quadratic_forms(M: Array, v: Array) -> Array:
    """v′Mv for each row of v, with one M or one for each."""
    return ((v @ M[0] if len(M) == 1 else (v[:, None] @ M)[:, 0]) * v).sum(axis=-1)


def one_of_each(codes: Array, size: int) -> Array:
    """For each code below ``size``, a position at which it occurs."""
    positions = np.zeros(size, int)
    positions[codes] = np.arange(len(codes))
    return positions


def add_by(total: Array, codes: Array, values: Array) -> None:
    """Add ``values[i]`` to ``total[codes[i]]``, where codes may repeat."""
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    total[distinct] += np.add.reduceat(values[order], starts)


def sums_by(codes: Array, values: Array, size: int) -> Array:
    """Along the last axis, the sum of the values that have each code below ``size``."""
    batch = values.shape[:-1]
    if batch:
        codes = (size * np.arange(math.prod(batch))[:, None] + codes).ravel()
    return np.bincount(codes, values.ravel(), size * math.prod(batch)).reshape(*batch, size)


def invert_lower(C: Array) -> Array:
    """The inverse of lower-triangular matrices.

    A large batch of small matrices is solved a row at a time across the whole batch, which is
    several times faster than one LAPACK call for each.
    """
    size = C.shape[-1]
    if 0 < C.size == size**2:
        return lapack.dtrtri(C.reshape(size, size), lower=True)[0].reshape(C.shape)
    if C.size < 40 * size**2:
        return transpose(np.linalg.inv(transpose(C)))  # an upper triangle is never pivoted
    inverse = np.zeros_like(C)
    reciprocal = 1 / diagonal(C)
    for i in range(size):
        inverse[..., i, i] = reciprocal[..., i]
        if i:
            row = np.einsum("...j,...jk->...k", C[..., i, :i], inverse[..., :i, :i])
            inverse[..., i, :i] = row * -reciprocal[..., i, None]
    return inverse


def cholesky(V: Array) -> Array:
    """The lower-triangular factor. Raises LinAlgError unless V is positive definite."""
    if V.ndim > 2 or not V.size:
        return np.linalg.cholesky(V)
    C, failed = lapack.dpotrf(V, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return C


def whitener(V: Array) -> Array:
    """The lower-triangular T with T V T′ = I. Raises LinAlgError unless V is positive definite."""
    return invert_lower(cholesky(V))


def root_of_pseudoinverse(M: Array) -> Array:
    """R with R′R a generalised inverse of one positive semidefinite M, whatever its scales."""
    scale = np.sqrt(np.maximum(M.diagonal(), 0))
    scale = np.where(scale > 1e-7 * scale.max(), scale, np.inf)
    scaled = M / np.outer(scale, scale)
    factor, failed = lapack.dpotrf(scaled, lower=True)
    if not failed and factor.diagonal().min() > 1e-5:
        return invert_lower(factor) / scale
    values, vectors = np.linalg.eigh(scaled)
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def qr_factor(A: Array) -> Array:
    """R of the QR factorisation."""
    if A.ndim > 2 or not 0 < A.size < 20_000:
        return np.asarray(np.linalg.qr(A, mode="r"))
    R = lapack.dgeqrf(A)[0][: A.shape[1]]  # NumPy's wrapper costs more than a small matrix does
    return R * _upper(*R.shape)


@lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> Array:
    return ~np.tri(rows, columns, -1, bool)


def triangle(A: Array) -> Array:
    """``qr_factor``, with rows of zeros added if A is wider than it is tall."""
    R = qr_factor(A)
    rows, columns = R.shape[-2:]
    if rows == columns:
        return R
    return np.concatenate([R, np.zeros((*R.shape[:-2], columns - rows, columns))], axis=-2)


def first_dependent(R: Array, tolerance: float = 1e-10) -> int | None:
    """The first column that is a linear combination of the earlier ones, from one ``triangle``."""
    dependent = np.abs(R.diagonal()) <= tolerance * np.abs(R).max(axis=0)
    return int(dependent.argmax()) if dependent.any() else None


def column_sizes(A: Array) -> Array:
    """Each column's largest absolute value, or 1 if it is all zeros."""
    return np.where(A.any(axis=0), np.abs(A).max(axis=0, initial=0), 1)


def spans(wide: Array, narrow: Array, tolerance: float = 1e-8) -> bool:
    """Whether each column of ``narrow`` is a combination of those of ``wide``."""
    wide, narrow = wide / column_sizes(wide), narrow / column_sizes(narrow)
    rest = narrow - wide @ np.linalg.lstsq(wide, narrow, rcond=1e-10)[0]
    return bool(np.abs(rest).max(initial=0) <= tolerance)


def orthonormaliser(Z: Array) -> Array | int:
    """T such that Z T has orthogonal columns of mean square 1; or the first dependent column."""
    R = triangle(Z) / np.sqrt(len(Z))
    dependent = first_dependent(R)
    return invert_lower(R.T).T if dependent is None else dependent


def independent_rows(L: Array, tolerance: float) -> Array:
    """Positions of rows that span one matrix's row space, whatever its columns' scales."""
    if not L.any():
        return np.zeros(0, int)
    for axis in (0, 1):
        largest = np.abs(L).max(axis=axis, keepdims=True)
        L = L / np.where(largest > 0, largest, 1)
    R, order = qr(L.T, mode="r", pivoting=True)
    pivots = np.abs(R.diagonal())
    return np.sort(order[: np.count_nonzero(pivots > tolerance * pivots[0])])


def block_diagonal(blocks: list[Array]) -> Array:
    sizes = [block.shape[-1] for block in blocks]
    out = np.zeros((*blocks[0].shape[:-2], sum(sizes), sum(sizes)))
    start = 0
    for block, size in zip(blocks, sizes, strict=True):
        out[..., start : start + size, start : start + size] = block
        start += size
    return out


def kron(A: Array, B: Array) -> Array:
    product = A[..., :, None, :, None] * B[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], A.shape[-2] * B.shape[-2], -1)


def row_reduce(A: Array, order: Iterable[int], tolerance: float = 0) -> tuple[Array, list[int]]:
    """Reduced row echelon form, of floats or of exact fractions, and its pivots' columns.

    Columns are tried in this ``order``, and one with nothing above ``tolerance`` is skipped.
    """
    A, pivots = A.copy(), list[int]()
    for j in order:
        done = len(pivots)
        if np.abs(A[done:, j]).max(initial=0) > tolerance:
            best = done + int(np.abs(A[done:, j]).argmax())
            A[[done, best]] = A[[best, done]]
            pivot = A[done] / A[done, j]
            others = np.flatnonzero(A[:, j])
            A[others] -= np.outer(A[others, j], pivot)
            A[done] = pivot
            pivots.append(j)
    return A[: len(pivots)], pivots


def sweep(augmented: Array, negligible: Array | float) -> tuple[Array, Array]:
    """Each term's information and score given the terms before it, from [Z′WZ | Z′Wr].

    Batch axes come last, which is far faster for many small matrices. A term whose information is
    ``negligible`` follows from the earlier ones, and gets zeros. ``augmented`` is overwritten.
    """
    information, score = np.zeros((2, len(augmented), *augmented.shape[2:]))
    for j, row in enumerate(augmented):
        is_new = row[j] > negligible
        information[j], score[j] = row[j] * is_new, row[-1] * is_new
        factor = row[j + 1 : -1] / np.where(is_new, row[j], np.inf)
        augmented[j + 1 :, j + 1 :] -= factor[:, None] * row[j + 1 :]
    return information, score


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The position of one of each distinct row, and each row's code. Hashing avoids a sort."""
    grouped = pd.DataFrame(rows).groupby(list(range(rows.shape[1])), sort=False, dropna=False)
    same = grouped.ngroup().to_numpy()
    return one_of_each(same, same.max() + 1), same
