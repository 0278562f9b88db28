"""Dates and durations as they are written."""

import re

import polars as pl

from multiwave.spelling import ZONE

_DAY = (
    r"\d{1,2}[./-]\d{1,2}[./-]\d{4}|\d{4}[./]\d{1,2}[./]\d{1,2}|\d{4}-\d\d-\d\d"
    r"|\d{1,2}[ -]?[A-Za-z]{3,9}[ -]?\d{4}|[A-Za-z]{3,9}\.?  ?\d{1,2},? \d{4}"
)
#: Oracle and Db2 put points between hours, minutes and seconds.
_CLOCK = r"\d{1,2}(?::\d\d|(?::\d\d:|\.\d\d\.)\d\d(?:\.\d+)?)(?: ?[AaPp][Mm])?"
DATE = re.compile(rf"({_DAY})(?:(?:,?  ?|[:T-])?({_CLOCK})(?: ?({ZONE}))?)?")
#: As pandas writes one.
DURATION = re.compile(r"(-?\d+) days?(?: \+?(\d\d):(\d\d):(\d\d(?:\.\d+)?))?")

_ORDERS = {"dmy": "%d-%m-%Y", "mdy": "%m-%d-%Y"}
_WITH_NAMES = ("%d-%B-%Y", "%d%B%Y", "%B-%d-%Y")
_CLOCKS = ("%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f%p", "%I:%M%p")


def read_dates(cells: pl.Series, order: str | None) -> list[pl.Series]:
    """Each reading, as ISO text, that fits every cell. Two may differ in which of day and month is first."""
    day, clock, zone = (cells.str.extract(f"^{DATE.pattern}$", group) for group in (1, 2, 3))
    dashed = day.str.replace_all("[./ ,]+", "-")
    clock = clock.str.replace(" ", "").str.replace(r"^(\d+)\.(\d\d)\.", "${1}:${2}:")
    times = pl.select(pl.coalesce(clock.str.to_time(form, strict=False) for form in _CLOCKS)).to_series()
    if times.count() < clock.count():
        return []
    suffix = times.dt.to_string("T%H:%M:%S%.f").replace("T00:00:00", "").fill_null("")
    suffix += (" " + zone).fill_null("")
    forms = [_ORDERS[order]] if order else list(_ORDERS.values())
    forms = ["%Y-%m-%d"] if dashed.str.contains(r"^\d{4}").any() else [*forms, *_WITH_NAMES]
    readings = (dashed.str.to_date(form, strict=False) for form in forms)
    return [dates.cast(pl.String) + suffix for dates in readings if dates.count() == cells.count()]


def read_durations(cells: pl.Series) -> pl.Series:
    """In days. The cells as they are, if one is no duration."""
    days, *clock = (
        cells.str.extract(f"^{DURATION.pattern}$", group).cast(pl.Float64) for group in range(1, 5)
    )
    if days.count() < cells.count():
        return cells
    hours, minutes, seconds = (part.fill_null(0) for part in clock)
    return days + (hours + (minutes + seconds / 60) / 60) / 24
