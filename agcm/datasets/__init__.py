"""Example data."""

from importlib import resources

import pandas as pd

__all__ = ["load_dental"]


def load_dental() -> pd.DataFrame:
    """The dental measurements of Potthoff and Roy (1964), Biometrika 51, 313–326.

    Eleven girls and sixteen boys were measured at ages 8, 10, 12 and 14. The response is the
    distance in millimetres from the pituitary to the pterygomaxillary fissure.

    Returns
    -------
    DataFrame
        Columns ``subject``, ``group`` (girls, then boys), ``age`` and ``distance``.

    Examples
    --------
    >>> import agcm
    >>> agcm.datasets.load_dental().shape
    (108, 4)
    """
    with resources.files(__name__).joinpath("dental.csv").open("rb") as file:
        return pd.read_csv(file, dtype={"group": pd.CategoricalDtype(["girls", "boys"])})
