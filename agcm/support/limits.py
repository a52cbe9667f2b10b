"""Sizes that are refused before anything large is allocated. docs/limits.rst lists them."""

import numpy as np

from agcm.errors import ModelError
from agcm.support.linalg import Array

OBSERVATIONS_PER_SUBJECT = 1_000
VISITS = 3_000
UNSTRUCTURED_VISITS = 50
# Beyond these, the summary of a likelihood fit tests lack of fit against the next power alone.
SUMMARY_VISITS, SUMMARY_ROBUST_VISITS = 100, 30
DEGREE = 20
COEFFICIENTS = 5_000
NONLINEAR_COEFFICIENTS = 2_000
# Terms of random, cluster_random or variance.
REGRESSORS = 50
# Covariance parameters × coefficients², or × visits²: the largest arrays of a likelihood fit.
LIKELIHOOD_CELLS = 50_000_000
AIC_TABLE_ROWS = 100_000
# Rows of estimates or contrasts, and those times the coefficients.
TABLE_ROWS = 1_000_000
GRID_CELLS = 200_000_000
# Of one simulated study, or of all imputations.
DRAWN_VALUES = 20_000_000
# Simulated studies of one size. This many give a power to within 0.0003.
REPLICATES = 10_000_000
WORKERS = 1_000
CLASSES, SUBJECTS_PER_CLASS, CLASS_STARTS = 20, 5, 10_000
# A planned group's size over the smallest one's.
ALLOCATION_RATIO = 10_000
# Squares of anything larger, or of its reciprocal, leave the range of a double.
MAGNITUDE = 1e140

# Not a limit: the number of cells that a working array holds when work is cut into chunks.
CHUNK_CELLS = 1_000_000


def chunks(items: Array, cells: int) -> list[Array]:
    """``items``, which take so many ``cells`` to work on, in pieces of about CHUNK_CELLS."""
    return np.array_split(items, max(1, min(len(items), 1 + cells // CHUNK_CELLS)))


def check_coefficients(size: int, cause: str = "", most: int | None = None) -> None:
    most = most or COEFFICIENTS
    if size > most:
        raise ModelError(
            f"The model would have {size:,} coefficients or more{cause}, and the limit is "
            f"{most:,}.",
            "Use fewer groups or categories, or a lower degree, and check that no ID column is "
            "in the formula.",
        )


def check_grid(rows: int, coefficients: int) -> None:
    if rows > TABLE_ROWS or rows * coefficients > GRID_CELLS:
        raise ModelError(
            f"The answer would have {rows:,} rows of {coefficients:,} coefficients each, and the "
            f"limits are {TABLE_ROWS:,} rows and {GRID_CELLS:,} numbers.",
            "Ask for fewer times with at=, name a reference=, or use fewer factors in by=.",
        )


def check_class_cells(lengths: Array, parameters: int) -> None:
    if (cells := int((lengths.astype(float) ** 2).sum()) * parameters) > 4 * LIKELIHOOD_CELLS:
        raise ModelError(
            "For latent classes, the squares of the subjects' numbers of rows, summed, times the "
            f"covariance parameters is {cells:,}, and the limit is {4 * LIKELIHOOD_CELLS:,}.",
            "Average each subject's values over longer periods, or use a simpler covariance.",
        )


def check_values(values: int, advice: str) -> None:
    if values > DRAWN_VALUES:
        raise ModelError(
            f"That would draw {values:,} values, and the limit is {DRAWN_VALUES:,}.", advice
        )
