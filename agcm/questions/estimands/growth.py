"""Questions whose answers are not linear in a curve, put to several curves, with their warnings."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from agcm.design.formula.transforms import Transform
from agcm.errors import warn
from agcm.questions.estimands.trajectory import AT_AN_END, PEAKS, Answer, Trajectory
from agcm.support.linalg import Array
from agcm.support.wording import listing

# With a divisor whose standard error is more than this share of it, the delta method is poor.
FLAT = 0.3
WHERE_TO_LOOK = "To look between two other times, give them with at=."


class Question(NamedTuple):
    """It is put to the curve once ``undo`` has been undone. ``size`` is the number of answers."""

    what: str
    at: Array
    size: int
    undo: Transform | None
    is_compared: bool = False


def answers(
    question: Question, curves: Sequence[Trajectory | int], names: Array, owner: str
) -> tuple[Array, Array | None]:
    """All the curves' rows and divisors. For a curve of visit means, only its width is given."""
    found, missing = [], dict[str, list[object]]()
    for curve, name in zip(curves, names, strict=True):
        if isinstance(curve, int):
            blank = np.full((question.size, curve), np.nan)
            found.append(Answer(blank, blank, "a curve of visit means has no slope"))
        else:
            with np.errstate(all="ignore"):
                found.append(curve.undone(question.undo).answer(question.what, question.at))
        rows, reason = found[-1].rows, found[-1].reason
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
        if np.isnan(rows).any():
            missing.setdefault(reason or "the curve is not known there", []).append(name)
    for reason, affected in missing.items():
        warn(
            f"The {question.what} is NaN for {owner} {listing(affected)}, because {reason}.",
            "Look at the curves with plot()." + f" {WHERE_TO_LOOK}" * (reason == AT_AN_END),
            topic=f"{question.what}: {reason}",
        )
    if not len(question.at):
        _check_ends(question, found, names, owner)
    divisors = [answer.divisors for answer in found if answer.divisors is not None]
    every = np.vstack(divisors) if len(divisors) == len(found) else None
    return np.vstack([answer.rows for answer in found]), every


def _check_ends(question: Question, found: list[Answer], names: Array, owner: str) -> None:
    """Where the steepest part is an end of a curve's own times, follow-up decides the answer.

    Answers that would be compared at different ends become NaN.
    """
    is_at_end = np.array([answer.end is not None for answer in found])
    if not is_at_end.any():
        return
    ends = sorted({answer.end for answer in found if answer.end is not None})
    cause = (
        f"For {owner} {listing(list(dict.fromkeys(names[is_at_end].tolist())))} growth is fastest "
        f"at an end of the observed times ({listing(ends)}), so the {question.what} is taken there"
    )
    if question.is_compared and len(ends) > 1:
        cause += ". It would be compared at different times, and so is NaN"
        for answer in compress(found, is_at_end):
            answer.rows[:] = np.nan
    warn(f"{cause}.", WHERE_TO_LOOK, topic=f"{question.what} at an end")


def too_flat(what: str, relative_errors: Array, names: Array, owner: str) -> Array:
    """Which answers get no interval, from their divisors' errors. It warns of them."""
    warn_of_flat(what, names[relative_errors > FLAT], owner)
    return relative_errors > FLAT


def warn_of_flat(what: str, names: Array, owner: str) -> None:
    if len(names):
        part = "slope is so flat near its peak" if what in PEAKS else "curve is so flat there"
        warn(
            f"For {owner} {listing(list(dict.fromkeys(names.tolist())))} the {part}, beside its "
            f"uncertainty, that the {what} has no interval or test.",
            "Look at plot(what='slope'), and compare slopes instead.",
            topic=f"{what} of a flat curve",
        )
