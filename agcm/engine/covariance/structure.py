"""A subject's covariance, Z G Z′ + S R S, and its cluster's, put together for one model.

A *stratum* is a set of subjects who share the parameters: everyone, or one group. The parameters
run stratum by stratum, and end with the cluster's, which all strata share.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import product

import numpy as np

from agcm.engine.covariance.component import Component, Moments, Product, Sum
from agcm.engine.covariance.correlation import PRESETS, Independent
from agcm.engine.covariance.random_effects import ClusterEffects, Level, RandomEffects
from agcm.engine.covariance.shared_visits import Semidefinite, with_measurement_error
from agcm.engine.covariance.slots import Occasions
from agcm.engine.covariance.unstructured import Unstructured
from agcm.engine.covariance.variance import (
    CommonVariance,
    Heterogeneous,
    VarianceModel,
    VisitVariances,
    WhiteNoise,
)
from agcm.engine.working import EVERY, Among, Blocks, Regressors, WorkingModel
from agcm.support import limits
from agcm.support.linalg import Array, diagonal
from agcm.support.wording import show

# A subject with more observations than this has a long series.
LONG = 20


class Structure:
    """A family of covariances for a working model's subjects.

    Attributes
    ----------
    unstructured, correlation
        One of the two is the residual's pattern, and the other is None.
    residual, random, cluster
        The components S R S and Z G Z′, and the effects that a cluster's subjects share.
    subject
        The sum of the first two.
    shares_visits
        Whether replicates share their visit's residual, and each add a measurement error.
    """

    def __init__(self, model: WorkingModel, name: str, nugget: bool = False) -> None:
        preset, schedule = PRESETS[name], model.panel.schedule
        self.name, self.title, self.heterogeneous = name, preset.title, preset.heterogeneous
        self.model, self.panel, self.strata, self.nugget = model, model.panel, model.strata, nugget
        self.correlation = preset.correlation(schedule) if preset.correlation else None
        self.shares_visits = schedule.replicates is True
        family = Semidefinite if self.shares_visits else Unstructured
        self.unstructured = None if self.correlation else family(schedule)
        self.variance = VarianceModel(model.variance) if model.variance else None
        random, levels = model.lines if preset.has_lines else model.random, model.cluster_levels
        self.blocks = random + model.effects[len(model.random) :]
        self._unit = unit = model.effects_unit
        self.random = RandomEffects("subject", random, 0, unit) if random else None
        q = len(self.random.terms) if self.random else 0
        self.cluster = ClusterEffects(levels, q, unit) if levels else None
        self._compose()

    def _compose(self) -> None:
        schedule = self.panel.schedule
        name = "the variance that a visit's replicates share" if self.shares_visits else ""
        residual: Component
        if self.correlation is None:
            assert self.unstructured
            residual = self.unstructured
        elif self.heterogeneous:
            combined = Product if schedule.replicates else Heterogeneous
            residual = combined(VisitVariances(schedule), self.correlation)
        elif isinstance(self.correlation, Independent):
            residual = Product(WhiteNoise(name=name), self.correlation)
        else:
            residual = Product(CommonVariance(name=name), self.correlation)
        if self.nugget:
            residual = Sum(residual, Product(WhiteNoise("nugget", 0.1), Independent(schedule)))
        self.of_visits = residual
        if self.shares_visits:
            residual = with_measurement_error(residual, schedule, self._unit)
        self.residual: Component = Product(residual, self.variance) if self.variance else residual
        self.subject: Component = Sum(self.residual, self.random) if self.random else self.residual

    def in_basis(self, basis: Array | None) -> Structure:
        """The same unstructured family, parametrised in this ``basis``."""
        other = copy.copy(self)
        other.unstructured = Unstructured(self.panel.schedule, basis)
        other._compose()
        return other

    def parametrised_as(self, other: Structure) -> Structure:
        """So that the parameters of the ``other``, which is of the same family, mean the same."""
        basis = other.unstructured.basis if other.unstructured else None
        return self if basis is None else self.in_basis(basis)

    def by_variances(self) -> Structure:
        """The same family, with derivatives that do not vanish where a variance is zero."""
        other = copy.copy(self)
        for name in ("residual", "random", "subject", "cluster"):
            if part := getattr(self, name):
                setattr(other, name, part.by_variances())
        return other

    def submodels(self) -> Iterator[tuple[Structure, Array]]:
        """The structures that lack one part of this, each with a mask of the parameters kept."""
        names = self.parameter_parts
        part_of = np.array(names[: self.subject.size] * self.n_strata + names[self.subject.size :])
        for part in dict.fromkeys(
            name for name in names if name not in ("cov_struct", "replicates")
        ):
            simpler = copy.copy(self)
            setattr(simpler, part, False if part == "nugget" else None)
            simpler._compose()
            yield simpler, part_of != part

    def unstructured_matrices(self, params: Array) -> Array:
        """Each stratum's unstructured part, by visit."""
        assert self.unstructured
        thetas = (params[self.span(s)][: self.unstructured.size] for s in range(self.n_strata))
        return np.array([self.unstructured.by_visit(theta) for theta in thetas])

    def with_unstructured(self, params: Array, sigmas: Array) -> Array:
        """``params``, changed so that the unstructured parts are ``sigmas``."""
        assert self.unstructured
        params = params.copy()
        for stratum, sigma in enumerate(sigmas):
            theta = self.unstructured.parameters(sigma)
            params[self.span(stratum)][: len(theta)] = theta
        return params

    @property
    def parameter_parts(self) -> list[str]:
        """For each parameter of a stratum, and then of the cluster, the part that it belongs to."""
        parts = {"variance": self.variance, "random": self.random, "cluster": self.cluster}
        sizes = {name: part.size for name, part in parts.items() if part}
        added = {"nugget": int(self.nugget), "replicates": int(self.shares_visits)}
        sizes = {"cov_struct": self.of_visits.size - self.nugget} | added | sizes
        return [name for name, size in sizes.items() for _ in range(size)]

    @property
    def arguments(self) -> list[str]:
        """For each of those parameters, the argument that made it."""
        labels = {"nugget": "nugget=True", "replicates": "replicates=True", **self.model.labels}
        if "cluster_random" in labels:
            labels["cluster"] += f", {labels['cluster_random']}"
        return [labels.get(part, f"cov_struct={self.name!r}") for part in self.parameter_parts]

    @property
    def label(self) -> str:
        """The arguments that made it, as an error message names them."""
        named = list(dict.fromkeys(self.arguments))
        if self.name == "ind" and len(named) > 1:  # independent errors then go without saying
            named = named[1:]
        return " with ".join(named)

    @property
    def n_strata(self) -> int:
        return 1 if self.strata is None else len(self.strata)

    @property
    def subject_strata(self) -> Array:
        return self.strata.codes if self.strata else np.zeros(self.panel.n_subjects, int)

    @property
    def observation_strata(self) -> Array:
        return self.subject_strata.repeat(self.panel.lengths)

    @property
    def separates_groups(self) -> bool:
        """Whether no two groups share a stratum, whichever column defines the strata."""
        if not self.strata:
            return False
        pairs = np.unique([self.strata.codes, self.model.groups.codes], axis=1)
        return pairs.shape[1] == len(self.strata)

    @property
    def size(self) -> int:
        """The number of parameters in all."""
        return self.n_strata * self.subject.size + (self.cluster.size if self.cluster else 0)

    def span(self, stratum: int) -> slice:
        """Where a stratum's parameters are."""
        start = int(stratum) * self.subject.size
        return slice(start, start + self.subject.size)

    @property
    def cluster_span(self) -> slice:
        return slice(self.n_strata * self.subject.size, None)

    @property
    def subject_level(self) -> Level | None:
        if self.random is None:
            return None
        every = np.arange(self.panel.n_subjects)
        spans = map(self.span, range(self.n_strata))
        after_residual = [slice(span.start + self.residual.size, span.stop) for span in spans]
        return Level(self.random, every, self.subject_strata, after_residual)

    @property
    def cluster_levels(self) -> list[Level]:
        """From the innermost out."""
        if self.cluster is None:
            return []
        first, levels = self.cluster_span.start, self.model.cluster_levels
        spans = [slice(first + span.start, first + span.stop) for span in self.cluster.spans]
        return [
            Level(effects, clusters.codes, np.zeros(len(clusters), int), [span])
            for effects, clusters, span in zip(self.cluster.parts, levels, spans, strict=True)
        ]

    @property
    def levels(self) -> list[Level]:
        """All that have random effects, in the order of their columns in ``Slots.effects``."""
        subjects = self.subject_level
        return [subjects, *self.cluster_levels] if subjects else self.cluster_levels

    def name_stratum(self, stratum: int) -> str:
        """A phrase for messages, such as " in group 'A'"; empty if there are no strata."""
        return "" if self.strata is None else f" in group {show(self.strata.keys[stratum])}"

    @property
    def needs_visits(self) -> bool:
        return self.subject.uses == "visits"

    @property
    def needs_times(self) -> bool:
        return bool(self._regressors) or (self.correlation or self.subject).uses == "times"

    @property
    def depends_on_spacing(self) -> bool:
        in_time = self.correlation is not None and self.correlation.uses == "times"
        return in_time or self.name == "random_slope"

    @property
    def needs_several_subjects(self) -> bool:
        """Whether part of it cannot be estimated if the mean has a curve for each subject."""
        fades = self.correlation is not None and self.correlation.fades
        return self.heterogeneous or bool(self.random) or not fades

    @property
    def is_conditionally_independent(self) -> bool:
        """Whether there are random effects, given which a subject's errors are independent."""
        return self.random is not None and isinstance(self.correlation, Independent)

    @property
    def is_plain_unstructured(self) -> bool:
        """Whether it is ``cov_struct="us"`` with no variance model or clusters."""
        return self.subject is self.unstructured and not self.cluster

    @property
    def _regressors(self) -> Blocks:
        variance = self.model.variance
        return (*self.blocks, variance) if variance else self.blocks

    @property
    def covariates(self) -> list[str]:
        """What it depends on besides time."""
        return list(dict.fromkeys(name for block in self._regressors for name in block.covariates))

    def is_constant(self, among: Array) -> bool:
        """Whether its covariates are the same in these observations."""
        return all(block.is_constant(among) for block in self._regressors)

    @property
    def is_smooth(self) -> bool:
        """Whether the random effects act on functions of time alone, which exist at any time."""
        return all(block.is_smooth for block in self.blocks)

    @property
    def is_individual(self) -> bool:
        """Whether subjects who attended the same visits can still differ in their covariance."""
        weighted = bool(self.blocks or self.shares_visits) and self.model.root_weights is not None
        differs_in_times = self.needs_times and not self.panel.schedule.common
        return weighted or bool(self.covariates) or differs_in_times

    @property
    def has_independent_errors(self) -> bool:
        return isinstance(self.correlation, Independent) and not self.shares_visits

    @cached_property
    def is_low_rank(self) -> bool:
        """Whether to use ``low_rank``: it is σ²I plus random effects, and patterns save little."""
        panel = self.panel
        if not (self.blocks and self.has_independent_errors):
            return False
        if self.variance and not panel.is_constant_within_subjects(self.observations.scales):
            return False
        long = max(panel.n_visits, panel.lengths.max()) > limits.UNSTRUCTURED_VISITS
        return self.is_individual or bool(long)

    @cached_property
    def is_serial(self) -> bool:
        """Whether to use ``serial``: errors are long Markov chains, and patterns save little."""
        panel, longest = self.panel, int(self.panel.lengths.max())
        is_chain = self.correlation is not None and self.correlation.is_markov
        has_other_parts = self.heterogeneous or self.nugget or self.shares_visits
        if not is_chain or has_other_parts or longest <= LONG:
            return False
        # Subjects who attended different visits all but never have the same sum.
        patterns = len(np.unique(np.add.reduceat(np.sqrt(panel.visit + 1.0), panel.starts[:-1])))
        return self.is_individual or patterns * longest**2 > 100 * panel.n_subjects

    @property
    def depth(self) -> int:
        """About how many matrices a pattern's derivatives hold at once."""
        if self.is_low_rank or self.is_serial:
            return 0
        is_chained = self.panel.has_few_visits and not self.is_individual and self.size > 3
        if self.subject is self.unstructured or is_chained:
            return 1
        if isinstance(self.subject, Heterogeneous) and self.correlation:
            return 5 * (2 + self.correlation.size)
        return 5 * self.subject.size

    def occasions(
        self, visit: Array, time: Array, read: Callable[[Regressors], Array], roots: Array | None
    ) -> Occasions:
        """``read`` evaluates regressors on these occasions. ``roots`` has each one's √weight."""
        nothing, variance = np.zeros((len(time), 0)), self.model.variance
        effects = np.hstack([nothing, *map(read, self.blocks)])
        scales = read(variance) if variance else nothing
        if self.model.root_weights is None:
            return Occasions(visit, time, effects, scales)
        roots = self._unit * (np.ones(len(time)) if roots is None else roots)
        return Occasions(visit, time, effects * roots[:, None], scales, roots)

    def typical(self, visit: Array, time: Array, among: Among = EVERY) -> Occasions:
        """At weight 1, with covariates averaged ``among`` some observations."""
        return self.occasions(visit, time, lambda block: block.at(time, visit, among), None)

    @cached_property
    def visits(self) -> Occasions:
        """The model's ``times``, with typical covariates."""
        times = self.panel.schedule.times
        return self.typical(np.arange(len(times)), times)

    @cached_property
    def observations(self) -> Occasions:
        panel, roots = self.panel, self.model.root_weights
        return self.occasions(panel.visit, panel.time, lambda block: block.observed(panel), roots)

    def start(self, moments: list[Moments]) -> Array:
        """Starting values, from each stratum's moments."""
        cluster = [self.cluster.start(moments[0])] if self.cluster else []
        return np.concatenate([*map(self.subject.start, moments), *cluster])

    def restarts(self, moments: list[Moments]) -> list[Array]:
        """Weak and strong correlations; flat, rising and falling SDs; each component's restarts."""
        ratios = [1, 30, 1 / 30] if self.heterogeneous else [1]
        shapes = product(ratios, (0.1, 0.98) if self.residual.size - self.shares_visits > 1 else ())
        starts = [self.start([m.autoregressive(*shape) for m in moments]) for shape in shapes]
        subject, cluster = np.split(self.start(moments), [self.cluster_span.start])
        for by_stratum in zip(*map(self.subject.restarts, moments), strict=True):
            starts.append(np.concatenate([*by_stratum, cluster]))
        if self.cluster:
            for theta in self.cluster.restarts(moments[0]):
                starts.append(np.append(subject, theta))
        return starts

    def _pieces(self, params: Array) -> Iterator[tuple[Component, Array, float]]:
        """Each stratum's component, then the cluster's, with its parameters and a residual SD."""
        first_visit = self.visits.slots(np.zeros((1, 1), int), np.ones((1, 1), bool))
        for stratum in range(self.n_strata):
            theta = params[self.span(stratum)]
            residual = self.residual.matrix(theta[: self.residual.size], first_visit)
            unit = float(np.sqrt(diagonal(residual).mean()))
            yield self.subject, theta, unit
        if self.cluster:
            yield self.cluster, params[self.cluster_span], unit

    def boundaries(self, params: Array) -> list[str]:
        """A phrase for each boundary of the family that θ is on, in any stratum."""
        found = (part.boundaries(theta, unit) for part, theta, unit in self._pieces(params))
        return list(dict.fromkeys(text for texts in found for text in texts))

    def vanishing(self, params: Array) -> Array:
        """A mask of the parameters that are zero because a variance is."""
        masks = [part.vanishing(theta, unit) for part, theta, unit in self._pieces(params)]
        return np.concatenate(masks)
