"""The arguments that build a model and those that fit it, each listed once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

from agcm.data.keys import Replicates
from agcm.design.curves.basis import Degree
from agcm.design.curves.user_curve import Curve
from agcm.design.formula.factors import names_used
from agcm.design.formula.parsing import Formula, has_bar, parse_right_side
from agcm.design.formula.r_words import words_of
from agcm.engine.covariance.correlation import PRESETS, WITH_NUGGET
from agcm.engine.estimation.estimate import CovStruct, CovType, FitSpec, Method
from agcm.engine.vcov.registry import COV_TYPES, types_for
from agcm.errors import ModelError
from agcm.support.arguments import check_flag, check_option, parts_of
from agcm.support.habits import keyword_pointer
from agcm.support.wording import listing, nearest, show

# One block of random effects: a polynomial's degree, "profile", or the right side of a formula.
EffectsBlock = int | str
Effects = EffectsBlock | Sequence[EffectsBlock]
# One degree for all groups, or a dict by group. None is the default.
Degrees = Degree | Mapping[Any, Degree] | None
# One family of curves for all groups, or a dict by group.
Curves = str | Curve | Mapping[Any, str | Curve]


@dataclass(frozen=True)
class Options:
    """The arguments of ``AGCM.from_formula``; None where one was not given."""

    subject: Hashable | list[Hashable] = None
    time: Hashable = None
    degree: Degrees = None
    group: str | bool | None = None
    profile: str | Mapping[Any, str] | None = None
    covariate_degree: int | Mapping[str, int] | None = None
    visit: Hashable = None
    time_origin: object = None
    missing: str | None = None
    random: Effects | None = None
    cluster: Hashable | list[Hashable] = None
    cluster_random: Effects | Mapping[Any, Effects] | None = None
    replicates: Replicates | None = None
    variance: str | None = None
    weights: Hashable = None
    common_baseline: bool | None = None
    curve: Curves | None = None
    acts_on: Mapping[str, str | Sequence[str]] | None = None

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> Options:
        """Pick the options out of ``keywords``. A switch that is False counts as not given."""
        given = {name: value for name, value in keywords.items() if name in OPTIONS}
        for switch in ("common_baseline", "replicates"):
            if given.get(switch) is False:
                del given[switch]
        return cls(**given)

    def joined_with(self, formula: Formula) -> Options:
        """Add the keywords that are written inside the formula."""
        for name in formula.keywords:
            if name not in OPTIONS:
                raise ModelError(
                    f"A formula takes no keyword {show(name)}.",
                    keyword_pointer(name, OPTIONS) or nearest(name, OPTIONS),
                )
            if getattr(self, name) is not None:
                raise ModelError(
                    f"{name} is given both inside the formula and as an argument.", "Keep one."
                )
        return replace(self, **formula.keywords)

    def names_read(self, formula: Formula) -> list[Hashable]:
        """Every name in the formula's right side and in these arguments that may be a column."""
        options = self.joined_with(formula)
        terms = list(formula.terms)
        for text in [*options.effects, options.variance, *(bar.terms for bar in formula.bars)]:
            if isinstance(text, str) and not has_bar(text):
                terms += parse_right_side(text)[0]
        codes = [code for term in terms for code in term]
        levels = parts_of(options.cluster)
        clusters = [*levels, *(part.strip() for level in levels for part in str(level).split(":"))]
        keys = [*parts_of(options.subject), options.time, options.visit, *clusters, options.weights]
        defaults = [key for key in ("subject", "time") if getattr(options, key) is None]
        used = [name for code in codes for name in (*names_used(code), *words_of(code))]
        used += [name for bar in formula.bars for name in bar.levels[-1]]
        return [*codes, *used, *defaults, *(key for key in keys if key is not None)]

    @property
    def effects(self) -> list[object]:
        """Every block of ``random`` and ``cluster_random``."""
        given = self.cluster_random
        forms = [self.random, *(given.values() if isinstance(given, Mapping) else [given])]
        return [block for form in forms for block in parts_of(form)]

    @property
    def checked_replicates(self) -> Replicates:
        if str(self.replicates) not in ("None", "False", "True", "independent"):
            raise ModelError(
                f"replicates must be True, False or 'independent', not {show(self.replicates)}."
            )
        return "independent" if self.replicates == "independent" else str(self.replicates) == "True"

    @property
    def named_groups(self) -> list[Hashable]:
        """The groups that are keys of ``degree``, ``profile`` or ``curve``."""
        forms = (self.degree, self.profile, self.curve)
        dicts = [given for given in forms if isinstance(given, Mapping)]
        return [key for given in dicts for key in given]


OPTIONS = tuple(field.name for field in fields(Options))


def read_spec(
    method: Method = "auto",
    cov_struct: CovStruct = "auto",
    cov_by_group: bool | str = False,
    cov_type: CovType | None = None,
    nugget: bool = False,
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
