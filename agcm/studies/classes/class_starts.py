"""Starts for a mixture: many ways to divide the subjects, each improved by a short run of EM.

That EM holds Σ at the one-class fit's, so it needs only each subject's [D | y]′W[D | y], and runs
all starts at once. Classes take up some of the variation, and so each start shrinks Σ by a factor.
"""

import numpy as np

from agcm.engine.covariance.slots import spread
from agcm.studies.classes.mixture import Densities, Layout, Mixture, Parameters, Sample
from agcm.support import limits
from agcm.support.linalg import Array, transpose

EM_STEPS = 8
SHRINKAGE = (0.4, 1.0)
# The range of the share of a class that a split gives to the new one.
SPLIT = (0.02, 0.5)


class Starts:
    """``theta`` is that of the fit with one class."""

    def __init__(self, sample: Sample, theta: Array) -> None:
        self._sample, self._theta = sample, theta
        k, own = sample.width, slice(sample.n_own)
        self._products = np.zeros((sample.n_subjects, k + 1, k + 1))
        for cohort in sample.cohorts:
            W = Densities(sample.structure.subject, theta, cohort, np.zeros((1, k))).W
            weighted = spread(W, cohort.pattern) @ cohort.data
            self._products[cohort.subjects] = transpose(cohort.data) @ weighted
        total = self._products.mean(axis=0)
        residual = np.append(-np.linalg.solve(total[:-1, :-1], total[:-1, -1]), [1])
        scores, root = (self._products @ residual)[:, own], np.linalg.cholesky(total[own, own])
        # Each subject's predicted curve: in standard errors, and in the units of the response.
        standardised = np.linalg.solve(root, scores.T).T
        self._features = [standardised, np.linalg.solve(root.T, standardised.T).T]

    def draw(
        self, layout: Layout, fewer: Mixture, number: int, rng: np.random.Generator
    ) -> list[Array]:
        """Values of ψ. ``fewer`` is the best fit with one class fewer."""
        K, found = len(layout.sizes), []
        for chunk in limits.chunks(np.arange(number), number * K * self._sample.n_subjects):
            posteriors = np.array([self._division(i, K, fewer.posterior, rng) for i in chunk])
            factors = rng.uniform(*SHRINKAGE, len(chunk))
            each = zip(*self._improved(layout, posteriors, factors), factors, strict=True)
            found += [layout.packed(self._parameters(*start)) for start in each]
        return found

    def _division(self, i: int, K: int, fewer: Array, rng: np.random.Generator) -> Array:
        """Posteriors, from a split of one of ``fewer``'s classes or from subjects as centres."""
        features = self._features[i // 2 % 2]
        if i % 2:
            w = np.eye(K)[_nearest_of_centres(features, K, rng)]
        else:
            old = fewer[:, rng.choice(K - 1, p=fewer.mean(axis=0))]
            order = np.argsort(features @ rng.standard_normal(features.shape[1]), kind="stable")
            share = np.exp(rng.uniform(*np.log(SPLIT)))
            is_moved = np.zeros(len(old), bool)
            is_moved[order] = old[order].cumsum() <= max(share * old.sum(), 2)
            w = np.column_stack([fewer * ~is_moved[:, None], is_moved])
        return 0.999 * w[:, rng.permutation(K)] + 0.001 / K

    def _improved(self, layout: Layout, w: Array, factors: Array) -> tuple[Array, Array]:
        """The curves and the shares of each start, whose posteriors are ``w``."""
        maps = layout.maps.curves[..., : layout.positions.curves.max() + 1]
        flat, shape = self._products.reshape(len(self._products), -1), self._products.shape[1:]
        for _ in range(EM_STEPS):
            sums = (transpose(w) @ flat).reshape(len(w), -1, *shape)
            information = (transpose(maps) @ sums[..., :-1, :-1] @ maps).sum(axis=1)
            scores = (transpose(maps) @ sums[..., :-1, -1:]).sum(axis=1)
            solved = np.linalg.solve(information + 1e-6 * np.eye(maps.shape[-1]), scores)
            curves, shares = (maps @ solved[:, None])[..., 0], w.mean(axis=1) + 1e-9
            v = np.concatenate([-curves, np.ones((*shares.shape, 1))], axis=-1)
            squares = flat @ transpose((v[..., None] * v[..., None, :]).reshape(*shares.shape, -1))
            logs = np.log(shares)[:, None] - squares / factors[:, None, None] / 2
            w = np.exp(logs - logs.max(axis=-1, keepdims=True))
            w /= w.sum(axis=-1, keepdims=True)
        return curves, shares

    def _parameters(self, curves: Array, shares: Array, factor: float) -> Parameters:
        structure, theta = self._sample.structure, self._theta.copy()
        if random := structure.random:  # off any boundary, from which a variance could not move
            L = random.root(theta[structure.residual.size :])
            G = factor * L @ L.T + (0.01 * (L**2).sum() + 1e-3) * np.eye(len(L)) / len(L)
            theta[structure.residual.size :] = random.free_part(np.linalg.cholesky(G))
        logits = np.zeros((len(shares), self._sample.covariates.shape[1]))
        logits[:, 0] = np.log(shares)
        return Parameters(
            curves, logits, np.tile(theta, (len(shares), 1)), np.ones((len(shares), 1))
        )


def _nearest_of_centres(features: Array, K: int, rng: np.random.Generator) -> Array:
    """Each centre is a subject, and likelier to be drawn if far from those before (k-means++)."""
    distances = np.zeros((0, len(features)))
    for _ in range(K):
        chances = distances.min(axis=0) + 1e-12 if len(distances) else np.ones(len(features))
        centre = features[rng.choice(len(features), p=chances / chances.sum())]
        distances = np.vstack([distances, ((features - centre) ** 2).sum(axis=1)])
    return np.asarray(distances.argmin(axis=0))
