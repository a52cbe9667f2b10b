"""The ways of writing a model. They set its names, a few defaults, and the words of advice.

Advice must be in the user's own notation: ``random=1`` is no help to someone who wrote bars. So a
message asks the design's notation for its words, and need not know which notation that is.
"""

from typing import ClassVar, NamedTuple

from agcm.data.panel import Panel
from agcm.design.curves.splines import FEWEST_TIMES
from agcm.design.formula.coding import Coding
from agcm.design.formula.recipes import ADVICE_TO_WRITE_TERM
from agcm.errors import ModelError
from agcm.support.wording import in_formula


class PoorCurves(NamedTuple):
    """Curves that do not follow their means. None has more than ``size`` terms."""

    size: int
    can_fit_visit_means: bool
    came_from_search: bool


class Notation:
    """A formula without time, whose curves come from ``degree`` or ``profile``.

    Attributes
    ----------
    noun
        The word for a group's shape, "degree" or "curve". ``aic_table`` ranks those by default.
    refusals
        The cause and the advice, for what cannot be had: a choice of "degree", say.
    obstacle
        Why the paper's estimator never applies; empty if it may.
    implies_time
        Whether the terms in time are left out of the formula.
    independent_errors
        Whether ``cov_struct`` is "ind" by default, even without random effects for subjects.
    on_time, on_no_cluster
        Advice on a column that is a function of time, and on subjects that are in no cluster.
    """

    noun, obstacle, implies_time, independent_errors = "degree", "", True, False
    refusals: ClassVar[dict[str, tuple[str, str]]] = {
        "curve": (
            "A search among curves needs a model that has one.",
            "Build it with curve='logistic' in place of any degree, terms in time or bars. To set "
            "a curve against a degree, use agcm.compare.",
        ),
        "nlme": (
            "method='nlme' is for nonlinear curves, and this mean is linear.",
            "For the numbers of nlme's lme or gls, use method='reml' or method='ml'.",
        ),
    }
    _random: object = 1
    _builder = ""
    on_time = ADVICE_TO_WRITE_TERM
    on_no_cluster = (
        "If those subjects are in no cluster, give the others' clusters an effect on a column "
        "of numbers, 1 for them and 0 for these, as in cluster_random='0 + treated'. True and "
        "False count as two categories, so convert them with astype(int)."
    )

    def __init__(self, panel: Panel, coding: Coding | None = None) -> None:
        self._schedule, self._is_ordinal = panel.schedule, panel.scale.ordinal
        self._time, self._subject = in_formula(panel.names.time), panel.names.subject
        # The columns that the user made from time.
        self._in_time = [coding.label(code) for code in coding.following_time] if coding else []

    def coefficient_name(self, column: str, term: str) -> str:
        if not term:
            return column
        return term if column == "Intercept" else f"{column}:{term}"

    def refuse(self, wanted: str) -> None:
        """Raise an error if ``wanted`` is among the ``refusals``."""
        if wanted in self.refusals:
            raise ModelError(*self.refusals[wanted])

    def on_adding_effects(self, level: str = "subject") -> str:
        """The sentence that says how to give subjects, or clusters, random effects."""
        argument = f"random={self._random!r}" if level == "subject" else "cluster='litter'"
        return f"Build it with {self._builder}an argument such as {argument}."

    def on_adding_a_bend(self) -> str:
        """The arguments that let subjects' own curves bend."""
        return "random=2, and no cov_struct"

    def on_lmertest(self, names_random: bool) -> str:
        """The sentence that leads from robust errors to lmerTest's, with or without ``random``."""
        structure = "" if names_random else "cov_struct='random_slope' and "
        return f" For lmerTest's numbers, name {structure}cov_type='satterthwaite'."

    def freer_curves(self, curves: PoorCurves) -> str:
        """The one change that is likeliest to let the curves follow the means."""
        advice = "degree='saturated', which is a mean for each visit"
        if self._can_smooth:
            advice = f"degree='smooth', or {advice}"
            advice = advice if curves.can_fit_visit_means else "degree='smooth'"
        in_the_way = f", and leave out the terms in {', '.join(self._in_time)}"
        return (
            f"{advice}, in place of any other degree= or profile={in_the_way * bool(self._in_time)}"
        )

    @property
    def _can_smooth(self) -> bool:
        return len(self._schedule.distinct) >= FEWEST_TIMES and not self._is_ordinal


class WithTime(Notation):
    """A formula that has time in it, and so is the whole mean."""

    obstacle, implies_time = "time is in the formula", False
    refusals: ClassVar = Notation.refusals | {
        "degree": (
            "With time in the formula there are no degrees to choose.",
            "Leave time out of it, and any bars; or fit each formula and use agcm.compare. Beside "
            "a column that is made from time, give degree=1.",
        )
    }

    def coefficient_name(self, column: str, term: str) -> str:
        return column

    def freer_curves(self, curves: PoorCurves) -> str:
        spline = f"ns({self._time}, df={max(curves.size + 2, 5)})"
        term = f"factor({self._time})" if self._schedule.common else spline
        return f"{term} in place of any terms in time, crossed with any groups"


class WithBars(WithTime):
    """A formula that has lme4's bars, and so is the whole model."""

    obstacle, independent_errors = "the model has random effects", True

    def on_adding_effects(self, level: str = "subject") -> str:
        unit = ":".join(map(in_formula, self._subject)) if level == "subject" else "litter"
        return f"Add a bar such as (1 | {unit}) to the formula."

    def on_adding_a_bend(self) -> str:
        return f"poly({self._time}, 2) in their bar"


class WithCurve(Notation):
    """A formula with ``curve``. ``names_parameters`` if another argument names some of them."""

    noun, obstacle = "curve", "the curve is not linear in its parameters"
    refusals: ClassVar = {
        "degree": (
            "A model with curve= has no degrees to choose.",
            "Rank its families with aic_table(curves=[...]) or select_curve().",
        ),
        "type III": (
            "A model with curve= is not linear, so it has no type III tests.",
            "anova() tests each parameter and each covariate.",
        ),
        "blocks": (
            "A model with curve= is not linear, so it has no blocks X and Z.",
            "Use a degree or a profile.",
        ),
    }
    on_time = (
        "For a curve that exists at all times, leave the column out, and let the curve give "
        "the change with time. agcm.Curve takes a function of any shape."
    )
    on_no_cluster = "If those subjects are in no cluster, give each one a label of its own."

    def __init__(self, panel: Panel, first_parameter: str, names_parameters: bool) -> None:
        super().__init__(panel)
        self._random, self._names_parameters = first_parameter, names_parameters

    def on_lmertest(self, names_random: bool) -> str:
        return ""

    def freer_curves(self, curves: PoorCurves) -> str:
        linear = "degree='smooth'" if self._can_smooth else "degree='saturated'"
        if self._names_parameters or curves.came_from_search:
            return f"another curve, or {linear}, in place of curve= and what names its parameters"
        return f"model.select_curve(), or {linear} in place of curve="


class FromMatrices(Notation):
    refusals: ClassVar = Notation.refusals | {
        "degree": (
            "A model from matrices has no degrees to choose.",
            "Build it with from_formula, or fit each Z and use agcm.compare.",
        )
    }
    _builder = "from_formula and "

    def freer_curves(self, curves: PoorCurves) -> str:
        return "a Z with more columns"
