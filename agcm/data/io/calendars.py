"""Dates in SAS, Stata and SPSS: numbers whose display format gives their unit and origin."""

import re

import numpy as np
import pandas as pd

from agcm.errors import DataError, warn
from agcm.support.linalg import Array
from agcm.support.wording import show

_DAY = 86_400
_1960, _GREGORIAN = np.datetime64("1960-01-01"), np.datetime64("1582-10-14")

# SAS starts the names of its international formats with a language.
_LANGUAGE = (
    "(AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|EUR|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
)
# Each format's name without its width; the seconds in one unit; and the origin, if it is a date.
_COUNTS: dict[str, list[tuple[str, float, np.datetime64 | None]]] = {
    "SAS": [
        (
            r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
            rf"|{_LANGUAGE}DFDT|(E|B|IS)8601(D[NTXZ]|LX)",
            1,
            _1960,
        ),
        (
            r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON"
            r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|(WEEK|WORD)DAT[EX]|WEEKDAY"
            rf"|(YY)?WEEK[UVW]|(E|B|IS)8601DA|NLDATE[A-Z]*|{_LANGUAGE}DF[A-Z]+"
            r"|PDJUL[GI]|HE?B?DATE",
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
# The formats of plain numbers. Any other may stand for dates, or for labels kept in another file.
_PLAIN = {
    "SAS": r"|[DEFZ]|BEST[DX]?|(COMMA|DOLLAR|EURO|NUM)X?|PERCENTN?|PVALUE|ODDSR|NEGPAREN|FRACT|YEN"
    r"|NL(BEST|MN|NUM|PCT|PVALUE)[A-Z]*|BINARY|HEX|OCTAL|ROMAN|SSN|WORD[FS]|P?IB|PD|RB|ZD",
    "SPSS": r".*",
    "Stata": r"(?!%-?tb).*",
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
            # SAS's TOD is used for times of day, and also for dates with a time.
            dated = name == "TOD" and (seconds > 366 * _DAY).any()
            return _from_seconds(column, seconds, _1960 if dated else origin, display)
    if not re.fullmatch(_PLAIN[program], name):
        warn(
            f"Column {show(column.name)} is left as its stored numbers, because agcm does not know "
            f"its format, {display}.",
            "If they stand for dates or labels, convert them, or export the column as text.",
        )
    return None


def _period_starts(column: pd.Series, period: str) -> Array:
    """Seconds from 1960 to the start of each of Stata's weeks, months, quarters or years."""
    counts = np.floor(column.to_numpy(float)).clip(-1e7, 1e7) - (1960 if period == "y" else 0)
    each_year = _STATA_PERIODS_A_YEAR[period]
    years, part = np.divmod(np.nan_to_num(counts).astype(np.int64), each_year)
    months = 12 * years + 12 // each_year * part  # weeks add days instead, since 12 // 52 is 0
    days = part * np.timedelta64(7 if period == "w" else 0, "D")
    starts = _1960.astype("M8[M]") + months.astype("m8[M]") + days
    return np.where(np.isnan(counts), np.nan, (starts - _1960).astype(float) * _DAY)


def _from_seconds(
    column: pd.Series, seconds: Array, origin: np.datetime64 | None, display: str
) -> pd.Series:
    beyond = np.abs(seconds) > _MOST_SECONDS
    if beyond.any():
        raise DataError(
            f"Column {show(column.name)} has the format {display}, but "
            f"{show(float(column[beyond].iloc[0]))} is too large for it.",
            "Give that column the format of what it holds, and export the file again.",
        )
    # A double that counts seconds since 1582 has no more than five decimals.
    elapsed = np.round(seconds * 1e5).astype("m8[10us]").astype("m8[us]")
    return pd.Series(elapsed if origin is None else origin + elapsed, column.index)
