"""How people spell yes, no, missing, numbers and dates. The word lists are in lower case."""

import math
import re
import unicodedata
from collections.abc import Collection
from datetime import datetime, timedelta
from string import ascii_lowercase
from zoneinfo import ZoneInfo

YES = frozenset({"yes", "y", "true", "t", "checked"})
NO = frozenset({"no", "n", "false", "f", "unchecked"})
MISSING = frozenset({"", ".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", "\\n"})
# As database clients and pivot tables show a gap, and as SAS and Stata mark its reason.
MISSING |= {"(null)", "<null>", "[null]", "(blank)", *(f".{letter}" for letter in ascii_lowercase + "_")}
#: Missing among numbers, yet a plausible level of a text column.
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", "unknown", "unk", "nil"}

#: What a row of totals has in place of an ID, and the lines that database clients put after a table.
SUMMARY_ROW = r"((grand )?totals?|sum|mean|average|median|all|overall)( \(.*\))?:?"
CLOSING_LINE = (
    r"\(\d[\d,]* (rows?|row\(s\))( affected)?\)"
    r"|\d[\d,]* (rows?|row\(s\)|record\(s\)) (selected|returned|in set|affected).*"
    r"|(completion time|total execution time|elapsed|time taken|time): .*"
)
#: What follows a time: an offset from UTC, perhaps with its name after it; an abbreviation; or a place.
ZONE = (
    r"(?:UTC|GMT)?[+-][0-9]{1,2}(?::?[0-9]{2}){0,2}(?: [A-Z]{3,5}|\[[A-Za-z0-9_/+-]+\])?"
    r"|Z|utc|[A-Z]{3,4}|[A-Z][A-Za-z]+/[A-Za-z0-9_/+-]+"
)
#: Its groups are the day, the time, and the zone of a time or of a bare day.
ISO_DATE = rf"^([0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}})(?:[T ]([0-9]{{2}}:[0-9:.]+) ?({ZONE})?| ({ZONE}))?$"

#: Hours ahead of UTC. IST is left out, as it stands for three zones.
_ZONES = {
    "Z": 0, "UTC": 0, "utc": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2,
    "EEST": 3, "MSK": 3, "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "HKT": 8, "SGT": 8, "AWST": 8, "JST": 9,
    "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "AST": -4, "ADT": -3,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9,
    "AKDT": -8, "HST": -10,
}  # fmt: skip
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([0-9]{1,2}?)(?::?([0-5][0-9]))?(?::?([0-5][0-9]))?(?![0-9:])")
_DAY = timedelta(days=1)
_EPOCH = datetime(1970, 1, 1)
_INVISIBLE = re.compile("[\x00\ufeff\u200b]")
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def parse_number(text: str) -> float | None:
    """The finite number that one cell spells, or None. `1,54` is 1.54; `1,540` is ambiguous, so None."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if len(text) > 100 or not _NUMBER.fullmatch(text) or _THOUSANDS_OR_DECIMAL.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def number_text(number: float) -> str:
    """The shortest spelling of a number: `2`, not `2.0`."""
    return str(int(number)) if float(number).is_integer() and abs(number) < 1e16 else repr(float(number))


def fold(text: str) -> str:
    """What is left of a name or a level when letter case, stray spaces and Unicode form are set aside."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    return " ".join(text.casefold().split())


def utc_offset(zone: str, days: float) -> float | None:
    """How many days a `ZONE` is ahead of UTC when its clocks show this time. None if it is not known."""
    if zone in _ZONES:
        return _ZONES[zone] / 24
    if stated := _OFFSET.match(zone):
        hours, minutes, seconds = (int(part or 0) for part in stated.groups()[1:])
        size = timedelta(hours=hours, minutes=minutes, seconds=seconds) / _DAY
        return None if size >= 1 else -size if stated[1] == "-" else size
    try:
        # Oracle writes AMERICA/NEW_YORK.
        offset = (
            ZoneInfo(zone.title() if zone.isupper() else zone).utcoffset(_EPOCH + days * _DAY)
            if "/" in zone
            else None
        )
    except (LookupError, ValueError, OSError, OverflowError):
        return None
    return None if offset is None else offset / _DAY


def parse_time(text: str) -> tuple[float, float] | None:
    """Days since 1970 of an ISO date as it is written, and its zone's `utc_offset`, NaN if it has none."""
    if not (parts := re.match(ISO_DATE, text)):
        return None
    try:
        days = (datetime.fromisoformat(f"{parts[1]}T{parts[2] or '00:00'}") - _EPOCH) / _DAY
    except ValueError:
        return None
    offset = utc_offset(zone, days) if (zone := parts[3] or parts[4]) else math.nan
    return None if offset is None else (days, offset)


def parse_date(text: str) -> float | None:
    """Days since 1970 of an ISO date as it is written, with any time of day as a fraction; or None."""
    time = parse_time(text)
    return None if time is None else time[0]


def date_text(days: float, offset: float = math.nan) -> str:
    seconds = min(max(round(days * 86_400), -62_135_596_800), 253_402_300_799)  # The years 1 to 9999.
    text = (_EPOCH + timedelta(seconds=seconds)).isoformat()
    if math.isnan(offset):
        return text.removesuffix("T00:00:00")
    hours, minutes = divmod(round(abs(offset) * 1_440), 60)
    return f"{text}{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def spelt_apart(spellings: Collection[str]) -> bool:
    """Whether some of these numerals are equal as numbers, yet may be different codes: 042 and 0042.

    Whole numbers that differ only by a closing .0 are one number, from two programs.
    """
    numbers = [number for text in spellings if (number := parse_number(text)) is not None]
    if all(re.fullmatch(r"-?[0-9]+(\.0)?", text) for text in spellings):
        return len(set(numbers)) < len({text.removesuffix(".0") for text in spellings})
    return len(set(numbers)) < len(numbers)
