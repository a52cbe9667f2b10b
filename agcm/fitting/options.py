"""The arguments of ``AGCM.fit``, checked."""

from __future__ import annotations

from typing import Any, get_args

from agcm.arguments import check_flag, check_option
from agcm.covariance.presets import PRESETS, WITH_NUGGET
from agcm.errors import ModelError
from agcm.estimation.spec import FitSpec, Method
from agcm.vcov.registry import COV_TYPES, types_for
from agcm.wording import listing


def read_spec(
    method: Any = "auto",
    cov_struct: Any = "auto",
    cov_by_group: Any = False,
    cov_type: Any = None,
    nugget: Any = False,
) -> FitSpec:
    check_option("method", method, get_args(Method))
    check_option("cov_struct", cov_struct, ("auto", *PRESETS))
    is_column = isinstance(cov_by_group, str) and cov_by_group not in ("True", "False")
    by_group = cov_by_group if is_column else check_flag("cov_by_group", cov_by_group)
    nugget = check_flag("nugget", nugget)
    if nugget and cov_struct not in WITH_NUGGET:
        raise ModelError(
            f"nugget=True adds measurement error to a serial correlation, and "
            f"cov_struct={cov_struct!r}.",
            f"Choose from {listing(WITH_NUGGET)}.",
        )
    if cov_type is not None:
        methods = COV_TYPES[check_option("cov_type", cov_type, COV_TYPES)].methods
        if method not in (*methods, "auto"):
            raise ModelError(
                f"cov_type={cov_type!r} goes with method={methods[0]!r}.",
                f"With method={method!r}, choose from {listing(types_for(method), 9)}.",
            )
    return FitSpec(method, cov_struct, by_group, cov_type, nugget)
