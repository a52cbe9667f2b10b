"""Differences between the estimates of a grid's cells, or between times within each cell."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agcm.design.grid.classifiers import Classifier
from agcm.design.mean.design import Design
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import ModelError
from agcm.questions.estimands.curves import Estimand
from agcm.questions.estimands.trajectory import AT_EACH_TIME
from agcm.questions.inference.alternatives import read_alternative
from agcm.questions.inference.at import Times, read_at
from agcm.questions.inference.estimates import Estimates
from agcm.questions.inference.multiplicity import Families, adjusted, check_adjustment
from agcm.questions.inference.tests import TTest, delta_method, t_quantile
from agcm.support import limits
from agcm.support.arguments import check_option
from agcm.support.linalg import Array
from agcm.support.wording import show

# The arguments of a question that say how its answers are compared.
COMPARING = ("reference", "adjust", "alternative", "margin", "family")


class Contrasts(Estimates):
    """Each of ``cells`` minus its reference cell, which is in ``bases``."""

    is_contrast = True

    def __init__(
        self,
        design: Design,
        what: str = "mean",
        at: Times = None,
        *,
        reference: object = None,
        adjust: str | None = None,
        alternative: str = "two-sided",
        margin: ArrayLike | None = None,
        family: str = "time",
        **keywords: Any,
    ) -> None:
        self._reference, self.adjust = reference, adjust
        self.family = check_option("family", family, ("time", "all"))
        super().__init__(design, what, at, **keywords)
        self.alternative = read_alternative(alternative, margin, self.transform)
        check_adjustment(adjust, self._reference is not None, alternative, family)

    def _choose_pairs(self) -> None:
        of, n = self.grid.of, len(self.grid.of.levels)
        self._reference = of.reference if self._reference is None else self._reference
        pairs = n * (n - 1) // 2 if self._reference is None else n - 1
        limits.check_grid(pairs * len(self.grid) // n * len(self.times), self.grid.design.size)
        pairs_by_set = [self._pairs_among(cells) for cells in self.grid.compared]
        self.cells, self.bases = np.concatenate(pairs_by_set, axis=1)

    def _pairs_among(self, cells: Array) -> Array:
        """Cells, and those to subtract. A nested factor has only some of its levels in a set."""
        grid, levels = self.grid, self.grid.cells[cells, -1]
        pairs = np.array(comparisons(grid.of, self._reference))
        pairs = pairs[:, np.isin(pairs, levels).all(axis=0)]
        if not pairs.size and (len(cells) > 1 or len(grid.compared) == len(grid)):
            lacking = "no two levels" if len(cells) == 1 else f"no {show(self._reference)}"
            raise ModelError(
                f"{show(grid.of.label)} is nested, and has {lacking} to compare with in some of "
                "the cells that by= and covariates= choose.",
                "Leave out by=, or compare all pairs with contrast() and no reference=.",
            )
        return cells[np.searchsorted(levels, pairs)]

    def _layout(self) -> tuple[Array, Array, Array]:
        """For each row: its estimate, the one subtracted, and its family."""
        n_times, sizes = len(self.times), np.array([len(cells) for cells in self.grid.compared])
        pair, time = np.divmod(np.arange(len(self.cells) * n_times), n_times)
        cells, bases = self.cells[pair], self.bases[pair]
        among = np.repeat(np.arange(len(sizes)), sizes)[cells]
        return cells * n_times + time, bases * n_times + time, among * n_times + time

    def test(self, distribution: CoefDistribution, alpha: float) -> tuple[TTest, Array]:
        """The tests, and the intervals' half-widths in standard errors."""
        estimand, (first, second, family_codes) = self.estimand(distribution), self._layout()

        def differences(rows: Array) -> Estimand:
            """The contrasts in these rows of the table."""
            difference = estimand[first[rows]] - estimand[second[rows]]
            # Equal answers differ by the error of numerical derivatives.
            if not self.has_fixed_rows:
                gap, size = (
                    np.linalg.norm(each.gradient @ distribution.to_design, axis=1)
                    for each in (difference, estimand[first[rows]])
                )
                is_zero = gap < 1e-6 * size
                difference.value[is_zero], difference.gradient[is_zero] = 0, 0
            return difference

        chunks = limits.chunks(np.arange(len(first)), len(first) * self.grid.design.size)
        parts = [delta_method(distribution, differences(rows)) for rows in chunks]
        test = TTest(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
        (test, evidence), tail = self.alternative.test(test), self.alternative.tail(alpha)
        if self.adjust is None:
            return test, t_quantile(test.df, 2 * tail)
        # A level that is not estimable is in no comparison, and so is no member of its family.
        known = ~np.isnan(test.estimate).reshape(-1, len(first)).all(axis=0)
        family_of = np.full(len(estimand.gradient), -1)
        family_of[first[known]] = family_of[second[known]] = family_codes[known]
        n = np.bincount(family_of[family_of >= 0], minlength=family_codes.max() + 1)[family_codes]
        pooled, sides = self.family == "all", self.alternative.sides
        families = Families(family_codes, pooled, n, differences, sides)
        return adjusted(distribution, test, evidence, families, self.adjust, alpha)

    @property
    def cells_shown(self) -> dict[str, Array]:
        return {"group": self.cells, "reference": self.bases}

    def columns(self, distribution: CoefDistribution, alpha: float) -> dict[str, Array]:
        test, critical = self.test(distribution, alpha)
        return self.alternative.opened(test.columns(alpha, critical))


class TimeContrasts(Contrasts):
    """Pairs of times within each group, which is a family. ``reference`` is then a time."""

    compares_times = True

    def __init__(self, design: Design, **keywords: Any) -> None:
        if keywords.get("what", "mean") not in AT_EACH_TIME:
            raise ModelError(
                f"Times can be compared in 'mean', 'slope' or 'doubling-time', not in "
                f"{show(keywords['what'])}."
            )
        keywords["of"] = None
        super().__init__(design, **keywords)

    def _compares(self, what: str) -> bool:
        return what != "slope"  # slopes in the response's units are subtracted

    def _choose_pairs(self) -> None:
        design, reference = self.grid.design, self._reference
        if reference is not None:
            (reference,) = read_at(design, "mean", [reference])
            self.at = self.at if reference in self.at else np.append(reference, self.at)
        self.at = np.array(list(dict.fromkeys(self.at.tolist())))
        if len(self.at) < 2:
            raise ModelError("Comparing times needs two or more.", "Give them with at=.")
        limits.check_grid(len(self.grid) * len(self.at) ** 2 // 2, design.size)
        self._later, self._earlier = comparisons(Classifier("time", self.at, None), reference)
        self.times, self.cells = self.at, np.arange(len(self.grid))
        self.question = self.question._replace(at=self.at, size=len(self.at))

    def _layout(self) -> tuple[Array, Array, Array]:
        cell, pair = np.divmod(np.arange(len(self.grid) * len(self._later)), len(self._later))
        start = cell * len(self.at)
        return start + self._later[pair], start + self._earlier[pair], cell

    @property
    def cells_shown(self) -> dict[str, Array]:
        return {"group": self.cells}

    @property
    def times_shown(self) -> dict[str, Array]:
        return {"reference": self.at[self._earlier], "time": self.at[self._later]}


def comparisons(of: Classifier, reference: object) -> tuple[Array, Array]:
    """The levels to compare, and those to subtract from them."""
    n = len(of.levels)
    if n < 2:
        raise ModelError(
            "There is only one group, so nothing to contrast.",
            "Put the grouping column in the formula, as in 'y ~ C(group)', name a factor with of=, "
            "or use estimate().",
        )
    if reference is None:
        earlier, later = np.triu_indices(n, 1)
        return later, earlier
    base = of.position(reference, "reference")
    return np.delete(np.arange(n), base), np.full(n - 1, base)
