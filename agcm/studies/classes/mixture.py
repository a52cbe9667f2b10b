"""The likelihood of a mixture of growth curves, and its first two derivatives.

Subject i is in class k with the prior probability π_ik, a multinomial logit in its covariates x_i:

    ℓ = Σ_i ln Σ_k π_ik N(y_i; D_i β_k, Σ_ik)

Let w_ik be the posterior probabilities. Let s_ik and I_ik be the score and the observed information
that subject i would have if it were known to be in class k. Then, with s_i = Σ_k w_ik s_ik,

    gradient = Σ_i s_i        information = Σ_ik w_ik (I_ik − s_ik s_ik′) + Σ_i s_i s_i′

which is Louis's (1982) formula. Each Σ is a component of the engine.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agcm.engine.covariance.component import Component
from agcm.engine.covariance.slots import Slots, spread
from agcm.engine.covariance.structure import Structure
from agcm.support.linalg import Array, diagonal, kron, transpose, whitener


class Cohort(NamedTuple):
    """Some subjects, sorted by ``pattern``. ``data`` is each one's [D | y], a row for each slot."""

    subjects: Array
    pattern: Array
    slots: Slots
    data: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """All that the likelihood sees. ``covariates`` has x_i in rows, with a constant first.

    The first ``n_own`` columns of D are a class's own curve, and the rest are shared.
    """

    cohorts: list[Cohort]
    covariates: Array
    structure: Structure
    n_own: int

    @property
    def n_subjects(self) -> int:
        return len(self.covariates)

    @property
    def width(self) -> int:
        """Of D."""
        return int(self.cohorts[0].data.shape[-1] - 1)


class Parameters(NamedTuple):
    """A row for each class. Its θ is its row of ``thetas``, with its L times its ``factors``."""

    curves: Array
    logits: Array
    thetas: Array
    factors: Array


class Layout:
    """Where each of the ``Parameters`` is in the vector ψ; at −1 if it is fixed at zero.

    ``sizes`` has the number of terms in each class's curve. Under ``by_class="random"`` every class
    has a factor, although only their ratios count, so that any class's variance can reach zero.
    """

    def __init__(self, sample: Sample, sizes: tuple[int, ...], by_class: bool | str) -> None:
        self.sizes, self.by_class, self.size = sizes, by_class, 0
        K, structure = len(sizes), sample.structure
        own = self._next(np.arange(sample.n_own) < np.array(sizes)[:, None])
        shared = self._next(np.ones((1, sample.width - sample.n_own), bool)).repeat(K, axis=0)
        logits = self._next(np.outer(np.arange(K) > 0, np.ones(sample.covariates.shape[1], bool)))
        thetas = self._next(np.ones((K if by_class is True else 1, structure.subject.size), bool))
        factors = self._next(np.full((K, 1), by_class == "random"))
        self.positions = Parameters(
            np.hstack([own, shared]), logits, thetas.repeat(K // len(thetas), axis=0), factors
        )
        self.is_scaled = np.arange(thetas.shape[1]) >= structure.residual.size
        self.is_scaled &= by_class == "random"
        # The classes that share a covariance.
        self.alike = [[k] for k in range(K)] if by_class else [list(range(K))]

    def _next(self, is_free: Array) -> Array:
        positions = np.where(is_free, self.size + is_free.cumsum().reshape(is_free.shape) - 1, -1)
        self.size += int(is_free.sum())
        return positions

    @property
    def n_parameters(self) -> int:
        return self.size - (self.by_class == "random")

    @cached_property
    def maps(self) -> Parameters:
        """The derivatives of the ``Parameters`` in ψ."""
        return Parameters(*(np.eye(self.size + 1, self.size)[each] for each in self.positions))

    def unpacked(self, psi: Array) -> Parameters:
        return Parameters(*(np.append(psi, [0])[each] for each in self.positions))

    def packed(self, parameters: Parameters) -> Array:
        psi = np.zeros(self.size + 1)
        parameters = parameters._replace(logits=parameters.logits - parameters.logits[0])
        for positions, values in zip(self.positions, parameters, strict=True):
            psi[positions] = values
        return psi[:-1]

    def theta(self, parameters: Parameters, k: int) -> tuple[Array, Array]:
        """A class's θ, and its derivatives in ψ."""
        base, factors = parameters.thetas[k], np.where(self.is_scaled, parameters.factors[k], 1)
        by_factor = np.outer(base * self.is_scaled, self.maps.factors[k])
        return base * factors, factors[:, None] * self.maps.thetas[k] + by_factor


class Densities:
    """One cohort under one Σ, about the curves of the classes that share it.

    ``values`` has −2 ln of each subject's density in each, less its constant. ``u`` is W r.
    """

    def __init__(self, component: Component, theta: Array, cohort: Cohort, curves: Array) -> None:
        self._component, self._theta, self._cohort = component, theta, cohort
        slots, pattern = cohort.slots, cohort.pattern
        T = whitener(slots.restrict(component.matrix(theta, slots)))
        self.W = transpose(T) @ T * slots.pairs
        self.least_variance = float(diagonal(T)[slots.observed].max() ** -2)
        r = cohort.data[..., -1:] - cohort.data[..., :-1] @ curves.T
        self.u = spread(self.W, pattern) @ r
        log_det = -2 * np.log(diagonal(T)).sum(axis=1)
        self.values = np.einsum("npk,npk->nk", r, self.u) + log_det[pattern, None]

    def derivatives(self, w: Array) -> tuple[Array, Array]:
        """In a class's β and then its θ: each s_ik; and for each class, Σ_i w_ik I_ik.

        The part of I in θ alone is summed over the classes, and is given to the first.
        """
        (_, pattern, slots, data), u, W = self._cohort, self.u, self.W
        D, (n, p, K) = data[..., :-1], u.shape
        first = self._component.jacobian(self._theta, slots)
        a, k, own_W = first.shape[1], D.shape[-1], spread(W, pattern)
        v = (spread(first.reshape(len(first), -1, p), pattern) @ u).reshape(n, a, p, K)  # Σ_a u
        W_first = W[:, None] @ first
        in_theta = np.einsum("napk,npk->nka", v, u) - diagonal(W_first).sum(axis=-1)[pattern, None]
        scores = np.concatenate([transpose(u) @ D, in_theta / 2], axis=-1)

        information = np.zeros((K, k + a, k + a))
        for j, weights in enumerate(w.T):
            columns = np.concatenate([D, transpose(v[..., j])], axis=-1)
            weighted = own_W @ columns * weights[:, None, None]
            information[j] = columns.reshape(n * p, -1).T @ weighted.reshape(n * p, -1)
        counts = np.bincount(pattern, w.sum(axis=1))[:, None, None]
        products = u * w[:, None] @ transpose(u)
        excess = np.add.reduceat(products, np.searchsorted(pattern, np.arange(len(W)))) - counts * W
        pairs = np.tensordot(W_first * counts[..., None], W_first, ([0, 2, 3], [0, 3, 2]))
        curvature = self._component.curvature(self._theta, slots, slots.pooled(excess))
        information[0, k:, k:] -= (pairs + curvature) / 2
        return scores, information


class Mixture:
    """All that is known at one ψ. ``value`` is ℓ, less its constant.

    Attributes
    ----------
    prior, posterior
        By subject and class.
    """

    def __init__(self, sample: Sample, layout: Layout, psi: Array) -> None:
        self.sample, self.layout, self.psi = sample, layout, psi
        self.parameters = parameters = layout.unpacked(psi)
        logits = sample.covariates @ parameters.logits.T
        log_prior = logits - _log_sum(logits)
        joint, self._densities = log_prior.copy(), []
        for classes in layout.alike:
            theta, curves = layout.theta(parameters, classes[0])[0], parameters.curves[classes]
            for cohort in sample.cohorts:
                densities = Densities(sample.structure.subject, theta, cohort, curves)
                joint[cohort.subjects[:, None], classes] -= densities.values / 2
                self._densities.append((classes, cohort.subjects, densities))
        self.by_subject = _log_sum(joint)[:, 0]
        self.value = float(self.by_subject.sum())
        self.prior, self.posterior = np.exp(log_prior), np.exp(joint - self.by_subject[:, None])

    @property
    def least_variances(self) -> Array:
        """For each class, the least variance of an observation given its subject's earlier ones."""
        least = np.full(len(self.layout.sizes), np.inf)
        for classes, _, densities in self._densities:
            least[classes] = np.minimum(least[classes], densities.least_variance)
        return least

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the observed information."""
        layout, w, x, maps = self.layout, self.posterior, self.sample.covariates, self.layout.maps
        (n, K), k = w.shape, self.sample.width
        size = k + len(layout.is_scaled)
        own_scores, own_information = np.zeros((n, K, size)), np.zeros((K, size, size))
        for classes, subjects, densities in self._densities:
            found = densities.derivatives(w[subjects[:, None], classes])
            own_scores[subjects[:, None], classes] = found[0]
            own_information[classes] += found[1]

        to_logits = maps.logits.reshape(-1, layout.size)
        mean_of_prior = kron(self.prior[:, None], x[:, None])[:, 0] @ to_logits
        information, total = np.zeros((layout.size, layout.size)), np.zeros((n, layout.size))
        for j in range(K):
            J = np.vstack([maps.curves[j], layout.theta(self.parameters, j)[1]])
            of_prior = x @ maps.logits[j] - mean_of_prior
            scores = own_scores[:, j] @ J + of_prior
            total += w[:, [j]] * scores
            information += J.T @ own_information[j] @ J - scores.T * w[:, j] @ scores
            information += of_prior.T * self.prior[:, j] @ of_prior
            # θ is a product of two parts of ψ, and so has a second derivative.
            in_root = w[:, j] @ own_scores[:, j, k:] * layout.is_scaled @ maps.thetas[j]
            crossed = np.outer(in_root, maps.factors[j])
            information -= crossed + crossed.T
        return total.sum(axis=0), information + total.T @ total


def _log_sum(logs: Array) -> Array:
    top = logs.max(axis=1, keepdims=True)
    return top + np.log(np.exp(logs - top).sum(axis=1, keepdims=True))
