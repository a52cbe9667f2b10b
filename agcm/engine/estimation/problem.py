"""A working model, checked and prepared once for any number of responses, weights and starts."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from agcm.data.groups import Groups
from agcm.engine.covariance.correlation import PRESETS
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.identification import simpler_structure
from agcm.engine.estimation.likelihood import Likelihood
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.low_rank import compress_low_rank
from agcm.engine.estimation.optimiser import maximise
from agcm.engine.estimation.patterns import Batch, batches
from agcm.engine.estimation.serial import as_series
from agcm.engine.estimation.stand_ins import compress
from agcm.engine.working import WorkingModel
from agcm.errors import ModelError, UnsupportedError
from agcm.support import limits
from agcm.support.linalg import Array
from agcm.support.wording import count, listing


class Problem:
    """All that likelihood fits of one model share: each structure, and its patterns of visits.

    Its methods take a FitSpec in which every "auto" has been settled.
    """

    def __init__(self, model: WorkingModel) -> None:
        self.model = model
        self._structures: dict[tuple[str, bool], Structure] = {}
        self._batches: dict[Structure, list[Batch]] = {}

    def structure(self, spec: FitSpec) -> Structure:
        """The covariance structure, if the data can support it."""
        key = (spec.cov_struct, spec.nugget)
        if key not in self._structures:
            structure = Structure(self.model, *key)
            check_structure(structure)
            self._structures[key] = structure
        return self._structures[key]

    def patterns(self, structure: Structure) -> Iterable[Batch]:
        width = self.model.size + 1 + (structure.subject.size if structure.cluster else 0)
        if structure.is_serial:  # each column is held once more for each parameter
            width = (self.model.size + 1) * (2 + structure.residual.size)
        fresh = batches(structure, width, structure.depth)
        if self.model.panel.nobs > limits.CHUNK_CELLS:  # a cache would be as large as the data
            return fresh
        if structure not in self._batches:
            self._batches[structure] = list(fresh)
        return self._batches[structure]

    def likelihood(
        self, y: Array, spec: FitSpec, weights: Array | None = None, like: Covariance | None = None
    ) -> Likelihood:
        """With the scale and parametrisation of the covariance ``like``, if that is given."""
        structure = self.structure(spec)
        if structure.is_low_rank:
            data = compress_low_rank(structure, self.patterns(structure), y, weights)
        elif structure.is_serial:
            data = [as_series(structure, batch, y, weights) for batch in self.patterns(structure)]
        else:
            data = [compress(self.model, batch, y, weights) for batch in self.patterns(structure)]
        if like:
            structure = structure.parametrised_as(like.structure)
        scale = like.scale if like else None
        return Likelihood(structure, data, spec.method == "reml", scale, weights)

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
        check_attendance(likelihood)
        if likelihood.penalty and not likelihood.reml:  # REML chooses how smooth the curves are
            by_reml = self.maximise(y, replace(spec, method="reml"), weights, start)
            likelihood.penalty = replace(likelihood.penalty, held=by_reml.deviance.strengths)
        return maximise(likelihood, y, spec, start.params if start else None)

    def refit(self, estimate: LikelihoodEstimate, weights: Array) -> LikelihoodEstimate:
        """A rough fit of the same response, with other weights for the subjects."""
        spec = replace(estimate.spec, rough=True)
        return self.maximise(estimate.y, spec, weights, estimate.covariance)


def check_structure(structure: Structure) -> None:
    """Refuse a structure that does not apply to these data, or exceeds a limit on size."""
    model, panel, label = structure.model, structure.panel, structure.label
    if model.random and (structure.unstructured or structure.name == "random_slope"):
        raise ModelError(
            f"The covariance cannot be identified: {model.labels.get('random', 'random')} and "
            f"cov_struct={structure.name!r} compete for the same variation.",
            "Keep one, or give the residual a pattern such as "
            f"cov_struct={panel.schedule.serial!r}.",
        )
    if structure.needs_visits:
        panel.require_visits(label, f"one of {listing(_without_visits())}")
    correlation = structure.correlation
    if panel.schedule.replicates == "independent" and (
        not correlation or correlation.uses != "nothing"
    ):
        raise UnsupportedError(
            f"cov_struct={structure.name!r} gives rows at one time the same residual, and with "
            "replicates='independent' they share none.",
            "Use replicates=True, or random effects with cov_struct='ind'.",
        )
    if structure.unstructured and panel.n_visits > limits.UNSTRUCTURED_VISITS:
        raise UnsupportedError(
            f"{label} is limited to {limits.UNSTRUCTURED_VISITS} visits in a likelihood fit, and "
            f"the data have {panel.n_visits:,}.",
            simpler_structure(structure),
        )
    cheap = structure.subject is structure.unstructured or structure.depth == 0
    size, visits = structure.size, 0 if cheap else max(panel.n_visits, int(panel.lengths.max()))
    if structure.cluster:
        cells = len(model.cluster_levels[0]) * size * model.size * len(structure.cluster.terms)
        if cells > limits.LIKELIHOOD_CELLS:
            raise UnsupportedError(
                f"{label} is too large here: clusters times their effects, covariance parameters "
                f"and coefficients is {cells:,}, and the limit is {limits.LIKELIHOOD_CELLS:,}.",
                simpler_structure(structure),
            )
    for what, number in [("coefficient", model.size), ("visit", visits)]:
        if size * number**2 > limits.LIKELIHOOD_CELLS:
            raise UnsupportedError(
                f"{label} is too large here: {size:,} covariance parameters times the square of "
                f"{count(number, what)} is above the limit of {limits.LIKELIHOOD_CELLS:,}.",
                f"{simpler_structure(structure)} Or use fewer {what}s.",
            )
    if size > limits.COEFFICIENTS:
        raise UnsupportedError(
            f"cov_by_group=True would give {size:,} covariance parameters, and the limit is "
            f"{limits.COEFFICIENTS:,}.",
            simpler_structure(structure),
        )
    _check_replication(structure)


def _without_visits() -> list[str]:
    """The structures that need none."""
    return [
        name
        for name, preset in PRESETS.items()
        if preset.correlation and preset.correlation.uses != "visits" and not preset.heterogeneous
    ]


def check_attendance(likelihood: Likelihood, spare: int = 0) -> None:
    """An unstructured Σ needs every pair of visits seen together, and enough subjects at each.

    That must still be so without any ``spare`` subjects.
    """
    model, structure, panel = likelihood.model, likelihood.structure, likelihood.model.panel
    if not structure.unstructured:
        return
    for stratum, moments in enumerate(likelihood.moments):
        where, rank = structure.name_stratum(stratum), rank_in(model, structure.strata, stratum)
        counts = np.maximum(moments.counts.round(6) - spare, 0)
        attenders = counts.diagonal()
        if attenders.all() and not counts.all():
            first, second = np.argwhere(counts == 0)[0]
            raise UnsupportedError(
                f"cov_struct='us' cannot be identified: no subject{where} was seen at both "
                f"{panel.name_visit(first)} and {panel.name_visit(second)} (if those are one "
                "visit, name a column of visit labels with visit=).",
                simpler_structure(structure),
            )
        order = np.argsort(-attenders, kind="stable")
        needed = np.arange(1, len(order) + 1) + rank
        short = np.flatnonzero(attenders[order] < needed)
        if len(short):
            j = short[-1]
            raise UnsupportedError(
                f"cov_struct='us' has too few subjects{where}: it needs {needed[j]} at "
                f"{panel.name_visit(order[j])}, and there are {attenders[order[j]]:.0f}.",
                simpler_structure(structure),
            )


def rank_in(model: WorkingModel, strata: Groups | None, stratum: int) -> int:
    """The rank of X among one stratum's subjects."""
    if strata is None:
        return model.rank
    return model.rank_among(strata.codes == stratum)


def _check_replication(structure: Structure) -> None:
    """Variation between subjects cannot be estimated if the mean has a curve for each subject."""
    if not structure.needs_several_subjects:
        return
    model, strata = structure.model, structure.strata
    between_rank = model.rank - model.varying_rank
    if model.panel.n_subjects <= between_rank or (strata and strata.sizes.min() < 2):
        groups = strata or model.groups
        lone = groups.keys[groups.sizes < 2]
        who = "X has a column for each subject"
        if len(lone):
            who = f"group {listing(lone)} has one subject"
        raise ModelError(
            f"There are too few subjects to estimate a covariance: {who}.",
            "Leave out cov_by_group." if strata else "Use fewer groups or covariates.",
        )
