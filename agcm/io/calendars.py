"""SAS, Stata and SPSS store a date as a count, and only its display format says of what."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from agcm.errors import DataError
from agcm.linalg import Array
from agcm.wording import show

_DAY = 86_400
_1960, _GREGORIAN = np.datetime64("1960-01-01"), np.datetime64("1582-10-14")

# Each format's name without its width; the seconds in one unit; and the origin, if it is a date.
_COUNTS: dict[str, list[tuple[str, float, np.datetime64 | None]]] = {
    "SAS": [
        (
            r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
            r"|(E|B|IS)8601(D[NTXZ]|LX)",
            1,
            _1960,
        ),
        (
            r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON"
            r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY"
            r"|(YY)?WEEK[UVW]|(E|B|IS)8601DA|NLDATE[A-Z]*|EURDF[A-Z]+|PDJUL[GI]|HE?B?DATE",
            _DAY,
            _1960,
        ),
        (r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(E|B|IS)8601(T[MXZ]|LZ)", 1, None),
    ],
    "SPSS": [
        (r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1, _GREGORIAN),
        (r"[DM]?TIME", 1, None),
    ],
    "Stata": [(r"%-?t?d.*", _DAY, _1960), (r"%-?t[cC].*", 0.001, _1960)],
}
_STATA_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}
_MOST_SECONDS = 1e4 * 366 * _DAY


def with_dates(column: pd.Series, program: str, display: str) -> pd.Series | None:
    """The counts as dates or durations, or None if ``display`` is the format of a plain number."""
    name = display if program == "Stata" else display.upper().rstrip("0123456789.")
    if period := re.match(r"%-?t([wmqhy])", name):
        return _from_seconds(column, _period_starts(column, period[1]), _1960, display)
    for pattern, unit, origin in _COUNTS[program]:
        if re.fullmatch(pattern, name):
            seconds = column.to_numpy(float) * unit
            # TOD shows the time of day of a date as readily as a time.
            dated = name == "TOD" and (seconds > 366 * _DAY).any()
            return _from_seconds(column, seconds, _1960 if dated else origin, display)
    return None


def _period_starts(column: pd.Series, period: str) -> Array:
    """Seconds from 1960 to the start of each of Stata's weeks, months, quarters or years."""
    counts = np.floor(column.to_numpy(float)).clip(-1e7, 1e7) - (1960 if period == "y" else 0)
    each_year = _STATA_PERIODS_A_YEAR[period]
    years, part = np.divmod(np.nan_to_num(counts).astype(np.int64), each_year)
    months, days = (
        (12 * years, 7 * part) if period == "w" else (12 * years + 12 // each_year * part, 0)
    )
    starts = (_1960.astype("M8[M]") + months).astype("M8[D]") + days
    return np.where(np.isnan(counts), np.nan, (starts - _1960).astype(float) * _DAY)


def _from_seconds(
    column: pd.Series, seconds: Array, origin: np.datetime64 | None, display: str
) -> pd.Series:
    known = ~np.isnan(seconds)
    beyond = np.abs(seconds) > _MOST_SECONDS
    if beyond.any():
        raise DataError(
            f"Column {show(column.name)} has the format {display}, but "
            f"{show(float(column[beyond].iloc[0]))} is too large for it.",
            "Give that column the format of what it holds, and export the file again.",
        )
    whole, fraction = np.divmod(seconds[known], 1)
    # A double that counts seconds since 1582 has no more than five decimals.
    micro = whole.astype(np.int64) * 10**6 + (np.round(fraction * 1e5) * 10).astype(np.int64)
    elapsed = np.full(len(seconds), np.timedelta64("NaT"), "m8[us]")
    elapsed[known] = micro.astype("m8[us]")
    return pd.Series(elapsed if origin is None else origin + elapsed, column.index)
