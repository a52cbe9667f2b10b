"""The arguments that build a model and those that fit it, each listed once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

from agcm.arguments import check_flag, check_option
from agcm.covariance.correlation import PRESETS, WITH_NUGGET
from agcm.errors import ModelError
from agcm.estimation.estimate import FitSpec, Method
from agcm.formula.factors import names_used
from agcm.formula.parsing import Formula, has_bar, parse_right_side
from agcm.vcov.registry import COV_TYPES, types_for
from agcm.wording import listing, nearest, show


@dataclass(frozen=True)
class Options:
    """The arguments of ``AGCM.from_formula``; None where one was not given."""

    subject: Any = None
    time: Any = None
    degree: Any = None
    group: Any = None
    profile: Any = None
    covariate_degree: Any = None
    visit: Any = None
    time_origin: Any = None
    missing: Any = None
    random: Any = None
    cluster: Any = None
    cluster_random: Any = None
    variance: Any = None
    weights: Any = None
    common_baseline: Any = None

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> Options:
        """From those of some keywords that are options. False is no common baseline."""
        given = {name: value for name, value in keywords.items() if name in OPTIONS}
        if given.get("common_baseline") is False:
            del given["common_baseline"]
        return cls(**given)

    def joined_with(self, formula: Formula) -> Options:
        for name in formula.keywords:
            if name not in OPTIONS:
                raise ModelError(
                    f"A formula takes no keyword {show(name)}.", nearest(name, OPTIONS)
                )
            if getattr(self, name) is not None:
                raise ModelError(
                    f"{name} is given both inside the formula and as an argument.", "Keep one."
                )
        return replace(self, **formula.keywords)

    def names_read(self, formula: Formula) -> list[Any]:
        """Whatever could be a column in the formula's right side and in these arguments."""
        options = self.joined_with(formula)
        terms = list(formula.terms)
        for text in [*options.effects, options.variance]:
            if isinstance(text, str) and not has_bar(text):
                terms += parse_right_side(text)[0]
        codes = [code for term in terms for code in term]
        subjects = (
            options.subject if isinstance(options.subject, list | tuple) else [options.subject]
        )
        keys = [*subjects, options.time, options.visit, options.cluster, options.weights]
        defaults = [key for key in ("subject", "time") if getattr(options, key) is None]
        used = [name for code in codes for name in names_used(code)]
        return [*codes, *used, *defaults, *(key for key in keys if key is not None)]

    @property
    def effects(self) -> list[Any]:
        """Every block of ``random`` and ``cluster_random``."""
        forms = [self.random, self.cluster_random]
        return [block for f in forms for block in (f if isinstance(f, list | tuple) else [f])]

    @property
    def named_groups(self) -> list[Any]:
        dicts = [given for given in (self.degree, self.profile) if isinstance(given, Mapping)]
        return [key for given in dicts for key in given]


OPTIONS = tuple(field.name for field in fields(Options))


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
