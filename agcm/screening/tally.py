"""Warnings from many outcomes, given once for each cause, with a count."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from agcm.errors import AGCMWarning, warn
from agcm.linalg import Array
from agcm.wording import listing


def warn_once(names: pd.Index, found: Iterable[tuple[Array, list[AGCMWarning]]]) -> None:
    """``found`` pairs outcomes' positions with their warnings."""
    examples: dict[str, list[AGCMWarning]] = {}
    outcomes: dict[str, dict[int, None]] = {}
    for positions, cautions in found:
        for caution in cautions:
            examples.setdefault(caution._topic, []).append(caution)
            outcomes.setdefault(caution._topic, {}).update(dict.fromkeys(positions.tolist()))
    for topic, (first, *others) in examples.items():
        affected = names[list(outcomes[topic])]
        whose = f"For {len(affected):,} of {len(names):,} outcomes ({listing(affected, 3)})"
        if any(other.cause != first.cause for other in others):
            whose += ", with the first one's figures"
        warn(f"{whose}: {first.cause}", first.advice)
