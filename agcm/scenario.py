"""Scenario, a planned study."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agcm.design.specify.options import Degrees
from agcm.errors import ModelError, held_warnings, outcome
from agcm.pickling import Versioned
from agcm.results import AGCMResults, fit_of
from agcm.studies.simulation.expected import Ratio, sample_size
from agcm.studies.simulation.pilot import read_pilot
from agcm.studies.simulation.population import Curve, Population, read_population
from agcm.studies.simulation.replicates import Measure, PaperAIC, PValue, replicate
from agcm.support import limits
from agcm.support.arguments import (
    Seed,
    check_alpha,
    check_count,
    check_jobs,
    check_rng,
    spellchecked,
)
from agcm.support.linalg import Array

Size = int | Mapping[Any, int]
# One value for all groups, or a dict with one for each.
ByGroup = ArrayLike | Mapping[Any, ArrayLike]
# A row of anova(), constraints as text or as a matrix, or the arguments of one contrast.
PlannedTest = str | ArrayLike | tuple[ArrayLike, ArrayLike] | Mapping[str, object]


@dataclass(frozen=True, eq=False, init=False)
class Scenario(Versioned):
    """True curves and a covariance, from which studies with normal errors are drawn.

    Parameters
    ----------
    curves : dict
        From each group to its coefficients on the powers of time, constant first, or to a dict
        from time to mean.
    times : list of float
        The visits, in increasing order.
    sigma : matrix, or dict of matrices by group
        The covariance of a subject's responses.
    dropout : float or list, or a dict of them by group
        The share of subjects lost by the last visit, at a constant hazard, or the cumulative share
        lost by each visit. Leaving does not depend on the responses.
    common_baseline : bool
        Whether the planned analysis gives the groups one mean at the first time.

    Examples
    --------
    >>> import numpy as np, agcm
    >>> plan = agcm.Scenario(curves={"placebo": [4, 2], "drug": [4, 2.5]}, times=[0, 1, 2],
    ...                      sigma=0.5 + 0.5 * np.eye(3))
    >>> plan.power("parallel curves", n=[10, 20], reps=10_000, rng=1).round(1)
        n  power   se  failed
    0  10    0.5  0.0       0
    1  20    0.9  0.0       0
    """

    curves: Mapping[Any, Curve]
    times: ArrayLike
    sigma: ByGroup
    dropout: ByGroup
    common_baseline: bool
    _population: Population = field(repr=False)

    @spellchecked
    def __init__(
        self,
        curves: Mapping[Any, Curve],
        times: ArrayLike,
        sigma: ByGroup,
        dropout: ByGroup = 0.0,
        *,
        common_baseline: bool = False,
    ) -> None:
        population = read_population(curves, times, sigma, dropout, common_baseline)
        given = {"curves": dict(curves), "times": times, "sigma": sigma, "dropout": dropout}
        vars(self).update(
            copy.deepcopy(given), common_baseline=common_baseline, _population=population
        )

    @classmethod
    @spellchecked
    def from_results(
        cls, res: AGCMResults, dropout: ByGroup | None = None, *, times: ArrayLike | None = None
    ) -> Scenario:
        """Plan the next study from a pilot's fitted curves and covariance.

        Curves are averaged over the pilot's covariates, and ``sigma`` is what those leave, so the
        plan is for an analysis that adjusts for them too. A curve that is no polynomial is given
        by its visit means. The analysis keeps a common baseline, the time's origin and any labels
        in the time column, and otherwise gives each group a separate curve. If the pilot's subjects
        were seen at different times, the plan has as many visits as a typical one had, at their
        mean times.

        Parameters
        ----------
        res : AGCMResults
            The pilot's fit.
        dropout : optional
            As in `Scenario`. By default, the share of all the pilot's subjects that it had lost by
            each visit.
        times : list of times, optional
            The plan's visits, by default the pilot's. Other times need curves and a covariance that
            exist between its visits.

        Returns
        -------
        Scenario
        """
        fit = fit_of(res, "from_results")
        plan = cls(**read_pilot(fit, times, dropout))
        degrees = plan._population.degrees
        if fit.visit_means:  # the planned study's curves will miss the means too
            with held_warnings():
                truth = outcome(read_pilot, fit.visit_means, times, dropout)
            if isinstance(truth, dict) and truth["common_baseline"] == plan.common_baseline:
                plan = cls(**truth)
        origin, scale = fit.design.maker.origin, fit.design.panel.scale
        population = replace(plan._population, degrees=degrees, origin=origin, scale=scale)
        vars(plan)["_population"] = population
        return plan

    @spellchecked
    def sample(self, n: Size, rng: Seed = None) -> pd.DataFrame:
        """One study with ``n`` subjects a group: ``subject``, ``group``, ``time`` and ``y``.

        Missed visits have no row.

        Parameters
        ----------
        n : int or dict
            Subjects in each group.
        rng : int or numpy.random.Generator, optional
            The seed, or the source of the draws.

        Returns
        -------
        DataFrame
        """
        population, sizes = self._population, self._population.sizes(_as_size(n))
        return population.frame(population.draw(sizes, 1, check_rng(rng))[0], sizes)

    @spellchecked
    def power(
        self,
        hypothesis: PlannedTest,
        n: Size | Sequence[Size],
        reps: int = 2000,
        *,
        degree: Degrees = None,
        alpha: float = 0.05,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """The share of studies in which the default fit rejects a hypothesis.

        Parameters
        ----------
        hypothesis : str or dict
            A row of `AGCMResults.anova`, constraints such as ``"group[drug]:time^2 = 0"``, or the
            arguments of one contrast, such as ``{"at": 4, "alternative": "greater"}``. With
            several groups, ``"group"`` picks its row.
        n : int or dict, or a list of them
            Subjects in each group.
        reps : int
            Studies for each ``n``.
        degree : int, "saturated" or dict, optional
            The model to fit; by default the true one.
        alpha : float
            The test's level.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same answer for any ``n_jobs``.
        n_jobs : int, optional
            joblib's workers, for studies that are fitted one by one; -1 is every core.

        Returns
        -------
        DataFrame
            ``n``, ``power`` among the studies that could be fitted, its Monte Carlo ``se``, and
            the number that ``failed``.
        """
        measure = PValue(hypothesis, check_alpha(alpha))
        degree = self._population.degrees if degree is None else degree
        measure.read(self._population.design(self._population.sizes(1), degree))
        rows = []
        for size, pvalues in self._run([degree], measure, n, reps, rng, n_jobs):
            power = _mean(pvalues[:, 0] < alpha)
            se = np.sqrt(power * (1 - power) / max(len(pvalues), 1))
            rows.append((size, power, se, int(reps) - len(pvalues)))
        return pd.DataFrame(rows, columns=["n", "power", "se", "failed"])

    @spellchecked
    def sample_size(
        self,
        hypothesis: PlannedTest,
        power: float = 0.8,
        alpha: float = 0.05,
        ratio: Ratio = None,
        *,
        degree: Degrees = None,
    ) -> pd.Series:
        """The fewest subjects that give a test this power, from the expected information.

        Parameters
        ----------
        hypothesis, alpha, degree : optional
            As in `power`.
        power : float
            The chance of rejecting.
        ratio : dict or list, optional
            The groups' relative sizes; by default equal. One number is the second's over the
            first's.

        Returns
        -------
        Series
            The subjects to enrol in each group, which `power` and `sample` take as ``n``.
        """
        measure, degrees = PValue(hypothesis, check_alpha(alpha)), self._population.degrees
        return sample_size(
            self._population, measure, power, ratio, degrees if degree is None else degree
        )

    @spellchecked
    def aic_study(
        self,
        models: Mapping[Any, Degrees],
        n: Size | Sequence[Size],
        reps: int = 2000,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """How models compare by the paper's AIC, as in its Section 5.

        Parameters
        ----------
        models : dict
            From a name to a ``degree``. All are fitted to the same studies.
        n, reps, rng, n_jobs : optional
            As in `power`.

        Returns
        -------
        DataFrame
            ``n``, ``model``, the mean ``aic_rmss``, its Monte Carlo ``se``, and the share of
            studies in which the model was ``chosen``. A warning counts studies that failed.
        """
        if not isinstance(models, Mapping) or not models:
            raise ModelError(
                "models must be a dict from names to degrees, such as {'linear': 1, 'cubic': 3}."
            )
        rows = []
        for size, aic in self._run(list(models.values()), PaperAIC(), n, reps, rng, n_jobs):
            for j, name in enumerate(models):
                se = aic[:, j].std(ddof=1) / np.sqrt(len(aic)) if len(aic) > 1 else np.nan
                rows.append((size, name, _mean(aic[:, j]), se, _mean(aic.argmin(axis=1) == j)))
        return pd.DataFrame(rows, columns=["n", "model", "aic_rmss", "se", "chosen"])

    def _run(
        self,
        degrees: list[Degrees],
        measure: Measure,
        n: Any,
        reps: int,
        rng: Seed,
        n_jobs: int | None,
    ) -> Iterator[tuple[Any, Array]]:
        n = _as_size(n)
        several = pd.api.types.is_list_like(n) and not isinstance(n, Mapping)
        studies = [
            (size, self._population.sizes(size)) for size in map(_as_size, n if several else [n])
        ]
        if not studies:
            raise ModelError("n is empty.", "Give subjects per group, such as n=[10, 20, 40].")
        reps, n_jobs = check_count("reps", reps, most=limits.REPLICATES), check_jobs(n_jobs)
        entropy = check_rng(rng).integers(2**62, size=2).tolist()
        for size, sizes in studies:
            seed = np.random.SeedSequence(
                [*entropy, *(sizes if np.ptp(sizes) else sizes[:1]).tolist()]
            )
            yield size, replicate(self._population, degrees, measure, size, reps, seed, n_jobs)


def _mean(values: Array) -> float:
    return float(values.mean()) if len(values) else np.nan


def _as_size(n: Any) -> Any:
    """A Series indexed by group, as from `sample_size`, is one study. Any other lists sizes."""
    return n.to_dict() if isinstance(n, pd.Series) and n.index.name == "group" else n
