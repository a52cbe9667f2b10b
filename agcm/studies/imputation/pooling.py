"""The variance of the completed data's ANCOVA, by the jackknife or by Rubin's rules.

Estimates are linear in the deltas, so either gives the distribution for any delta with no refit.
``shifted`` is 1 for the values that take their group's delta.
"""

import numpy as np

from agcm.engine.estimation.stand_ins import reduce_rows
from agcm.engine.estimation.whitening import FULL_LEVERAGE
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import AGCMError, ModelError, held_warnings
from agcm.studies.imputation.ancova import Ancova
from agcm.studies.imputation.imputer import Imputer, Subjects
from agcm.support.linalg import Array
from agcm.support.parallel import run_tasks
from agcm.support.wording import show

REFITS_PER_TASK = 50
MOST_ATTEMPTS = 50


class Jackknife:
    def __init__(
        self, imputer: Imputer, ancova: Ancova, shifted: Array, subjects: Array, n_jobs: int | None
    ) -> None:
        n, self._ancova, self._shifted, self._group = len(subjects), ancova, shifted, imputer.group
        self._completed, self.redrawn = imputer.complete(np.ones(n)), 0
        chunks = np.array_split(np.arange(n), -(-n // REFITS_PER_TASK))
        tasks = [(chunk, subjects[chunk]) for chunk in chunks]
        leave_out = _LeaveOut(imputer, ancova, shifted)
        parts = run_tasks(leave_out, tasks, list(map(len, chunks)), n_jobs, "Jackknife", "fits")
        columns = zip(*(replicate for part in parts for replicate in part), strict=True)
        self._replicates, self._adjustments, self._shift_slopes = map(np.array, columns)

    def completed(self, deltas: Array) -> Array:
        return (self._completed + self._shifted * deltas[self._group, None])[None]

    def distribution(self, deltas: Array) -> CoefDistribution:
        n, shift = len(self._group), self._shifted * deltas[self._group, None]
        adjusted = self._adjustments[..., None] * (deltas @ self._shift_slopes)[:, None]
        moves = self._ancova.without_each(shift) - adjusted
        replicates = (self._replicates + moves).reshape(n, -1)
        spread = replicates - replicates.mean(axis=0)
        coef = self._ancova.coefficients(self.completed(deltas)[0]).ravel()
        return CoefDistribution(coef, (n - 1) / n * spread.T @ spread, np.eye(len(coef)))


class _LeaveOut:
    """A replicate needs only cross-products, so a few stand-ins take the place of each kind."""

    def __init__(self, imputer: Imputer, ancova: Ancova, shifted: Array) -> None:
        self._imputer, self._ancova, self._refit = imputer, ancova, imputer.refits_without()
        kind, D, Y = imputer.subjects
        by_group = np.eye(imputer.group.max() + 1)[imputer.group, :, None] * shifted[:, None]
        # The kind, then the columns D, Y, X and each group's ``shifted``.
        self._subjects = [kind, D, Y, ancova.X, by_group]
        flat = [array.reshape(len(kind), -1) for array in self._subjects[1:]]
        order = np.argsort(kind, kind="stable")
        rows, kinds = reduce_rows(np.hstack(flat)[order], kind[order], None)
        pieces = np.split(rows, np.cumsum([array.shape[1] for array in flat[:-1]]), axis=1)
        shapes = (array.shape[1:] for array in self._subjects[1:])
        self._stand_ins = [kinds, *(p.reshape(-1, *s) for p, s in zip(pieces, shapes, strict=True))]

    def __call__(self, positions: Array, names: Array) -> list[tuple[Array, Array, Array]]:
        return list(map(self._replicate, positions, names))

    def _replicate(self, i: int, name: object) -> tuple[Array, Array, Array]:
        """Without one subject: the coefficients, their d, and w′ times each group's ``shifted``."""
        try:
            if self._ancova.leverage[i] > FULL_LEVERAGE:
                raise ModelError("A coefficient of the ANCOVA rests on that subject alone.")
            estimate = self._refit(i)
        except AGCMError as failure:
            raise type(failure)(
                f"The jackknife stops, because there is no fit without subject {show(name)}. "
                f"{failure.cause}",
                "Use a simpler cov_struct, or merge rare categories.",
            ) from None
        pairs = zip(self._stand_ins, self._subjects, strict=True)
        kind, D, Y, X, shifted = (np.concatenate([rows, own[i : i + 1]]) for rows, own in pairs)
        Y = self._imputer.fill(Subjects(kind, D, Y), estimate)
        d, w = self._ancova.adjustment(Y, X)
        return self._ancova.without_last(X, Y) - np.outer(d, w @ Y), d, (shifted.T @ w).T


class Rubin:
    def __init__(
        self,
        imputer: Imputer,
        ancova: Ancova,
        shifted: Array,
        seeds: list[np.random.SeedSequence],
        n_jobs: int | None,
    ) -> None:
        self._ancova, self._shifted, self._group = ancova, shifted, imputer.group
        chunks = [seeds[i : i + REFITS_PER_TASK] for i in range(0, len(seeds), REFITS_PER_TASK)]
        tasks = [(imputer, chunk) for chunk in chunks]
        parts = run_tasks(_draw, tasks, list(map(len, chunks)), n_jobs, "Imputing", "fits")
        self._completed = np.concatenate([Y for Y, _ in parts])
        self.redrawn = sum(failures for _, failures in parts)

    def completed(self, deltas: Array) -> Array:
        return self._completed + self._shifted * deltas[self._group, None]

    def distribution(self, deltas: Array) -> CoefDistribution:
        Y, ancova = self.completed(deltas), self._ancova
        coefs = np.array([ancova.coefficients(table).ravel() for table in Y])
        return Pooled(coefs, ancova.covariance(Y), ancova.test_df)


def _draw(imputer: Imputer, seeds: list[np.random.SeedSequence]) -> tuple[Array, int]:
    """Completed tables, and how many bootstrap samples had no fit."""
    groups = [np.flatnonzero(imputer.group == g) for g in set(imputer.group)]
    tables, failures = [], 0
    for rng in map(np.random.default_rng, seeds):
        for attempt in range(1, MOST_ATTEMPTS + 1):
            sample = np.concatenate([rng.choice(members, len(members)) for members in groups])
            weights = np.bincount(sample, minlength=len(imputer.Y)).astype(float)
            try:
                with held_warnings():
                    tables.append(imputer.complete(weights, rng))
                break
            except AGCMError as failure:
                failures += 1
                if attempt == MOST_ATTEMPTS:
                    cause = f"{attempt} bootstrap samples in a row had no fit. {failure.cause}"
                    raise type(failure)(cause, failure.advice) from None
    return np.array(tables), failures


class Pooled(CoefDistribution):
    """Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

    is_known = False

    def __init__(self, coefs: Array, within: Array, df: int) -> None:
        self._m, self._df, spread = len(coefs), df, coefs - coefs.mean(axis=0)
        self._between = (1 + 1 / self._m) * spread.T @ spread / (self._m - 1)
        super().__init__(coefs.mean(axis=0), within + self._between, np.eye(len(within)))

    def row_variances(self, L: Array) -> Array:
        missing, df = (L @ self._between * L).sum(axis=-1), self._df
        observed = (df + 1) / (df + 3) * df * (1 - missing)
        return np.where(missing > 1e-12, 2 * (missing**2 / (self._m - 1) + 1 / observed), 2 / df)
