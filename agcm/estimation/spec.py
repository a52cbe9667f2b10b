"""How a model is to be fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Method = Literal["auto", "two-stage", "reml", "ml"]
CovStruct = Literal[
    "auto", "us", "ind", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "exp",
    "gau", "random_slope",
]  # fmt: skip
CovType = Literal[
    "rao-khatri", "kenward-roger", "satterthwaite", "conditional", "asymptotic", "robust",
    "empirical", "as-printed",
]  # fmt: skip


@dataclass(frozen=True)
class FitSpec:
    """The arguments of ``AGCM.fit``. "auto" and None leave a choice to ``fitting.defaults``.

    A ``rough`` fit spares the last Newton steps, whose digits no simulation or resampling would
    show.
    """

    method: Method = "auto"
    cov_struct: CovStruct = "auto"
    cov_by_group: bool | str = False
    cov_type: CovType | None = None
    nugget: bool = False
    rough: bool = False
