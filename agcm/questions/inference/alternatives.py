"""What an estimate is tested against, and the scale on which it is shown."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agcm.design.formula.transforms import LOGARITHM, Transform
from agcm.design.mean.design import Design
from agcm.errors import ModelError, warn
from agcm.questions.inference.tests import TTest, sided_pvalue
from agcm.support.arguments import check_alpha, check_option
from agcm.support.linalg import Array
from agcm.support.wording import show

ALTERNATIVES = ("two-sided", "greater", "less", "equivalence")
UNDONE = "It undoes a logarithm or a root, as in np.log(y), np.log(2 * y + 1) or np.log(y / base)."


def read_scale(design: Design, scale: str, what: str, is_contrast: bool) -> Transform | None:
    """The transform to undo, if there is one."""
    if check_option("scale", scale, ("model", "response")) == "model":
        return None
    transform, name = design.transform, design.response_name
    is_mean = what in ("mean", "average") and not is_contrast
    if is_mean and _is_unknown(design):
        raise ModelError(f"scale='response' cannot undo {show(name)}.", UNDONE)
    if not (is_mean or (transform and transform.is_log)):
        raise ModelError(
            "scale='response' gives ratios, which need a logarithm with no shift, and the "
            f"response is {show(name)}.",
            "Use scale='model'; or, if no value is zero, fit np.log of the response.",
        )
    return transform if is_mean or not transform else transform.of_ratios


def read_scales(
    design: Design, scale: str, what: str, is_contrast: bool
) -> tuple[Transform | None, Transform | None]:
    """The transform to undo in the curve, before the question; and that to undo in its answer.

    The second is ``LOGARITHM`` itself where answers are to be compared as ratios.
    """
    transform, is_unknown = design.transform, _is_unknown(design)
    is_log, on_response = bool(transform and transform.is_log), scale == "response"
    check_option("scale", scale, ("model", "response"))
    if what == "doubling-time":
        if is_unknown:
            warn(
                f"This is the doubling time of {design.response_name} as it stands, which agcm "
                "cannot undo.",
                UNDONE,
            )
        return transform, LOGARITHM if on_response and is_contrast else None
    is_factor = what == "slope" and is_contrast and is_log  # a ratio of growth factors
    if what in ("mean", "average", "change") or is_factor or not on_response:
        return None, read_scale(design, scale, what, is_contrast)
    if is_unknown:
        raise ModelError(f"scale='response' cannot undo {show(design.response_name)}.", UNDONE)
    is_ratio = is_contrast and is_log and what in ("auc", "peak-slope")
    return transform, LOGARITHM if is_ratio else None


def _is_unknown(design: Design) -> bool:
    """Whether the response has a transform that agcm cannot undo."""
    return bool(design.coding and design.coding.response.code != "_0" and not design.transform)


def untransformed(columns: dict[str, Array], transform: Transform | None) -> dict[str, Array]:
    if transform is None:
        return columns
    with np.errstate(over="ignore"):
        se = columns["se"] * np.abs(transform.slope(columns["estimate"]))
        ends = {name: transform.inverse(columns[name]) for name in ("estimate", "lower", "upper")}
    falls = ends["lower"] > ends["upper"]  # as it does for -log(y)
    lower, upper = (np.where(falls, ends[b], ends[a]) for a, b in permutations(("lower", "upper")))
    return columns | ends | {"se": se, "lower": lower, "upper": upper}


class Alternative(NamedTuple):
    """``low`` and ``high`` are margins on the model's scale, which differ for equivalence only."""

    name: str = "two-sided"
    low: float = 0.0
    high: float = 0.0

    @property
    def sides(self) -> int:
        return 2 if self.name == "two-sided" else 1

    def test(self, test: TTest) -> tuple[TTest, Array]:
        """The test against the margin, and a statistic that is large when the test rejects."""
        with np.errstate(divide="ignore", invalid="ignore"):
            se = np.where(test.se > 0, test.se, np.nan)
            above, below = (test.estimate - self.low) / se, (self.high - test.estimate) / se
        by_name = {"two-sided": np.abs(above), "greater": above, "less": below}
        evidence = by_name.get(self.name, np.minimum(above, below))
        pvalue = sided_pvalue(evidence, test.df, self.sides)
        t = np.where((self.name == "equivalence") & (below < above), -below, above)
        t = np.where(np.isnan(test.df), np.nan, t)
        return test._replace(tvalue=t, pvalue=pvalue), evidence

    def tail(self, alpha: float) -> float:
        """The probability beyond one end of an interval."""
        if self.sides == 1 and check_alpha(alpha) >= 0.5:
            raise ModelError(f"A one-sided test needs an alpha below 0.5, not {show(alpha)}.")
        return check_alpha(alpha) / self.sides

    def opened(self, columns: dict[str, Array]) -> dict[str, Array]:
        """``columns`` with one end of each interval at infinity, if the test is one-sided."""
        ends = {"greater": ("upper", np.inf), "less": ("lower", -np.inf)}
        if self.name not in ends:
            return columns
        end, value = ends[self.name]
        return columns | {end: np.where(columns["se"] > 0, value, columns[end])}


def read_alternative(
    name: str, margin: ArrayLike | None, transform: Transform | None
) -> Alternative:
    is_pair = check_option("alternative", name, ALTERNATIVES) == "equivalence"
    if margin is None and not is_pair:
        return Alternative(name)
    try:
        is_usable = margin is not None and not np.iscomplexobj(margin)
        values = np.array(margin if is_usable else [], float).reshape(-1)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if not (1 <= len(values) <= (2 if is_pair else 1) and np.isfinite(values).all()):
        expected = "a number or a pair" if is_pair else "a number"
        raise ModelError(f"alternative={name!r} needs {expected} as margin, not {show(margin)}.")
    if transform and (values <= 0).any():
        raise ModelError(f"On this scale margin is a ratio, such as 1.25, not {show(margin)}.")
    values = transform.forward(values) if transform else values
    if not is_pair:
        return Alternative(name, values[0], values[0])
    low, high = values if len(values) == 2 else (-abs(values[0]), abs(values[0]))
    if not low < high:
        raise ModelError(
            f"margin={show(margin)} leaves no range of equivalence.", "Give (low, high)."
        )
    return Alternative(name, low, high)
