"""The names that ``cov_struct`` takes. Each is a choice of components."""

from __future__ import annotations

from typing import NamedTuple

from agcm.covariance import correlation as patterns
from agcm.covariance.correlation import Correlation


class Preset(NamedTuple):
    """A residual's ``correlation`` (None for unstructured), and what goes with it.

    Attributes
    ----------
    heterogeneous
        Whether each visit has a variance of its own.
    random_degree
        The degree of each subject's own curve, if it has one.
    """

    title: str
    correlation: type[Correlation] | None
    heterogeneous: bool = False
    random_degree: int | None = None


PRESETS = {
    "us": Preset("unstructured", None, heterogeneous=True),
    "ind": Preset("independent", patterns.Independent),
    "cs": Preset("compound symmetry", patterns.CompoundSymmetry),
    "csh": Preset("heterogeneous compound symmetry", patterns.CompoundSymmetry, True),
    "ar1": Preset("autoregressive", patterns.Autoregressive),
    "ar1h": Preset("heterogeneous autoregressive", patterns.Autoregressive, True),
    "toep": Preset("Toeplitz", patterns.Toeplitz),
    "toeph": Preset("heterogeneous Toeplitz", patterns.Toeplitz, True),
    "ad": Preset("antedependence", patterns.Antedependence),
    "adh": Preset("heterogeneous antedependence", patterns.Antedependence, True),
    "exp": Preset("exponential in time", patterns.Exponential),
    "gau": Preset("Gaussian in time", patterns.Gaussian),
    "random_slope": Preset("random intercept and slope", patterns.Independent, random_degree=1),
}


WITH_NUGGET = ("ar1", "exp", "gau")
