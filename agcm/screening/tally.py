"""Warnings from many outcomes, given once for each kind, with a count."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from agcm.errors import AGCMWarning, warn
from agcm.linalg import Array
from agcm.wording import listing


def warn_once(names: pd.Index, found: Iterable[tuple[Array, list[AGCMWarning]]]) -> None:
    """``found`` pairs outcomes' positions with their warnings. Those that open alike are a kind."""
    kinds: dict[str, tuple[AGCMWarning, dict[int, None]]] = {}
    for positions, cautions in found:
        for caution in cautions:
            opening = re.sub(r"[-\d][\d.,e+-]*", "0", caution.cause).split()[:4]
            kinds.setdefault(" ".join(opening), (caution, {}))[1].update(
                dict.fromkeys(positions.tolist())
            )
    for caution, own in kinds.values():
        whose = f"For {len(own):,} of {len(names):,} outcomes ({listing(names[list(own)], 3)})"
        warn(f"{whose}: {caution.cause}", caution.advice)
