"""A design, prepared once for any number of responses, subject weights and starts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from agcm import limits
from agcm.covariance.fitted import Covariance
from agcm.covariance.structure import Structure
from agcm.errors import AGCMError, outcome
from agcm.estimation import support
from agcm.estimation.estimate import Estimate
from agcm.estimation.likelihood import Likelihood
from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.estimation.low_rank import compress_low_rank
from agcm.estimation.optimiser import maximise
from agcm.estimation.patterns import Batch, batches
from agcm.estimation.spec import FitSpec
from agcm.estimation.stand_ins import compress
from agcm.estimation.two_stage import TwoStage
from agcm.linalg import Array
from agcm.mean.design import Design


class Problem:
    """All that fits of one design share: the two-stage blocks, and each structure's patterns.

    Its methods take a FitSpec that leaves nothing open.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self._structures: dict[tuple[object, ...], Structure] = {}
        self._batches: dict[Structure, list[Batch]] = {}

    @cached_property
    def two_stage(self) -> TwoStage | AGCMError:
        """The estimator, or an error whose message completes "two-stage does not apply: ..."."""
        return outcome(TwoStage, self.design)

    def observed_in(self, y: Array) -> tuple[Problem, Array]:
        """The problem for the observations at which ``y`` is not NaN, and its values there."""
        keep = ~np.isnan(y)
        return (self, y) if keep.all() else (Problem(self.design.restricted(keep)), y[keep])

    def structure(self, spec: FitSpec) -> Structure:
        """The covariance structure, if the design can support it."""
        key = (spec.cov_struct, spec.cov_by_group, spec.nugget)
        if key not in self._structures:
            strata = self.design.strata(spec.cov_by_group)
            structure = Structure(self.design, spec.cov_struct, strata, spec.nugget)
            support.check_structure(self.design, structure)
            self._structures[key] = structure
        return self._structures[key]

    def _patterns(self, structure: Structure) -> Iterable[Batch]:
        width = self.design.size + 1 + (structure.subject.size if structure.cluster else 0)
        fresh = batches(structure, width, structure.depth)
        if self.design.panel.nobs > limits.CHUNK_CELLS:  # they would be as large as the data
            return fresh
        if structure not in self._batches:
            self._batches[structure] = list(fresh)
        return self._batches[structure]

    def likelihood(
        self, y: Array, spec: FitSpec, weights: Array | None = None, like: Covariance | None = None
    ) -> Likelihood:
        """In the units and parameters of ``like``, if that is given."""
        structure = self.structure(spec)
        if structure.is_low_rank:
            data = compress_low_rank(structure, self._patterns(structure), y, weights)
        else:
            data = [compress(self.design, batch, y, weights) for batch in self._patterns(structure)]
        if like and like.structure.unstructured and like.structure.unstructured.basis is not None:
            structure = structure.in_basis(like.structure.unstructured.basis)
        scale = like.scale if like else None
        return Likelihood(self.design, structure, data, spec.method == "reml", scale)

    def maximise(
        self, y: Array, spec: FitSpec, weights: Array | None = None, start: Covariance | None = None
    ) -> LikelihoodEstimate:
        """Fit by ML or REML.

        ``weights`` says how many times each subject counts, as in a bootstrap sample. ``start`` is
        a similar fit's covariance, of the same structure.
        """
        if start and start.structure.size != self.structure(spec).size:
            start = None
        likelihood = self.likelihood(y, spec, weights, start)
        support.check_attendance(likelihood)
        return maximise(likelihood, y, spec, start.params if start else None)

    def refit(self, whole: LikelihoodEstimate, weights: Array) -> LikelihoodEstimate:
        """``whole`` again, with other weights for the subjects, and to fewer digits."""
        return self.maximise(whole.y, replace(whole.spec, rough=True), weights, whole.covariance)

    def fit(self, y: Array, spec: FitSpec, start: Covariance | None = None) -> Estimate:
        """By either estimator. Two-stage takes a ``y`` with leading batch axes."""
        if spec.method != "two-stage":
            return self.maximise(y, spec, None, start)
        if isinstance(self.two_stage, AGCMError):
            raise type(self.two_stage)(
                f"The two-stage estimator does not apply: {self.two_stage}.",
                "Use method='reml', which takes any design and every observed value.",
            )
        return self.two_stage.fit(y)
