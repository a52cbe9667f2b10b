"""Additive growth curve models: repeated measures, with a curve of its own for each group.

>>> import agcm
>>> dental = agcm.datasets.load_dental()
>>> model = agcm.AGCM.from_formula("distance ~ group", dental, time="age",
...                                degree={"girls": 1, "boys": 3})
>>> round(model.fit().aic_rmss, 4)
94.1817
"""

from agcm import datasets
from agcm.answers import plot_forest
from agcm.data.io.files import read_table
from agcm.design.curves.user_curve import Curve
from agcm.errors import AGCMError, AGCMWarning, ConvergenceError, DataError, ModelError
from agcm.imputed import ImputedResults
from agcm.latent import ClassResults
from agcm.many import ManyResults
from agcm.model import AGCM
from agcm.results import AGCMResults, compare
from agcm.scenario import Scenario
from agcm.screens import fit_many

__version__ = "0.4.0"

__all__ = [
    "AGCM",
    "AGCMError",
    "AGCMResults",
    "AGCMWarning",
    "ClassResults",
    "ConvergenceError",
    "Curve",
    "DataError",
    "ImputedResults",
    "ManyResults",
    "ModelError",
    "Scenario",
    "compare",
    "datasets",
    "fit_many",
    "plot_forest",
    "read_table",
]
