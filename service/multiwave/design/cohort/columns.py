"""A table's columns -> arrays of numbers, with NaN for missing, or a refusal that names the rows."""

from collections.abc import Callable, Sequence
from difflib import get_close_matches

import numpy as np
import polars as pl

from multiwave.design.cohort.codebook import Coding, Value, label_of, level_order
from multiwave.errors import Fault, InvalidInput, MultiwaveError, quote
from multiwave.limits import MAX_FAULTS, MAX_LEVELS, MAX_MAGNITUDE
from multiwave.spelling import ISO_DATE, MISSING, parse_date, parse_number, utc_offset
from multiwave.stats.arrays import Flags, Floats, Ints

_MILLISECONDS = 86_400_000


class Source:
    """A table as it arrived, able to blame a cell by the row number that its sender sees."""

    def __init__(self, frame: pl.DataFrame, rows: Ints | None) -> None:
        self.frame = frame
        self.rows = rows

    def row(self, index: int) -> int:
        return int(index + 1 if self.rows is None else self.rows[index])

    def require(self, names: list[str], table: str = "the cohort") -> None:
        faults, headings = [], dict.fromkeys(self.frame.columns)
        for name in names:
            if name not in headings:
                near = get_close_matches(name, headings, n=1)
                hint = f"; did you mean {quote(near[0])}?" if near else ""
                faults.append(Fault(f"{table} has no such column{hint}", column=name))
        if faults:
            raise InvalidInput.listing(faults)

    def refusal(self, name: str, wrong: Flags, cause: Callable[[int], str]) -> MultiwaveError:
        indices = np.flatnonzero(wrong)
        faults = [Fault(cause(i), self.row(i), name) for i in indices[:MAX_FAULTS].tolist()]
        return InvalidInput.listing(faults, len(indices))

    def refusal_at(self, name: str, places: Ints, cause: str) -> MultiwaveError:
        """Of the cells at these places in the table, for one cause."""
        return self.refusal(name, np.bincount(places, minlength=self.frame.height) > 0, lambda _: cause)

    def series(self, name: str) -> pl.Series:
        series = self.frame.get_column(name).alias("")
        return series if series.dtype.is_numeric() or series.dtype == pl.Boolean else series.cast(pl.String)

    def _alone(self, name: str, cells: pl.Series) -> "Source":
        return Source(pl.DataFrame([cells.alias(name)]), self.rows)

    def without(self, name: str, codes: Sequence[Value]) -> "Source":
        """One column, with gaps in place of these codes for missing."""
        cells = self.series(name)
        if not codes or cells.dtype == pl.Boolean:
            return self
        numbers = [n for code in codes if (n := parse_number(label_of(code))) is not None]
        gaps = cells.cast(pl.Float64, strict=False).is_in(numbers) if numbers else cells.is_null()
        words = [label_of(code).lower() for code in codes]
        if cells.dtype == pl.String:
            spellings = cells.unique()
            gaps = gaps.fill_null(False) | cells.is_in(
                spellings.filter(spellings.str.to_lowercase().is_in(words)).implode()
            )
        cells = cells.set(gaps.fill_null(False), None) if gaps.any() else cells
        if isinstance(kind := self.frame.schema[name], pl.Enum):
            cells = cells.cast(
                pl.Enum([level for level in kind.categories if level.lower() not in words]), strict=False
            )
        return self._alone(name, cells)

    def as_numbers(self, name: str) -> "Source":
        return self._alone(name, pl.Series(self.numbers(name), nan_to_null=True))

    def _parsed(
        self, name: str, first_try: pl.Series, parse: Callable[[str], float | None], cause: str
    ) -> Floats:
        """A column's numbers. A cell that the `first_try` left out goes to `parse`, or is refused."""
        series = self.series(name)
        if first_try.null_count() == series.null_count():
            return first_try.to_numpy()
        unread = series.filter(first_try.is_null()).drop_nulls().unique(maintain_order=True)
        found = {cell: parse(cell) for cell in unread.head(100_000).to_list()}
        found = {cell: np.nan if cell.casefold() in MISSING else n for cell, n in found.items()}
        numbers = first_try.fill_null(series.replace_strict(found, default=None, return_dtype=pl.Float64))
        if (wrong := (numbers.is_null() & series.is_not_null()).to_numpy()).any():
            raise self.refusal(name, wrong, lambda i: f"{quote(series[i])} is not {cause}")
        return numbers.to_numpy()

    def numbers(self, name: str, advice: str = "") -> Floats:
        first_try = self.series(name).cast(pl.Float64, strict=False)
        values = self._parsed(name, first_try, parse_number, f"a number{advice}")
        if (wrong := np.abs(values) > MAX_MAGNITUDE).any():
            raise self.refusal(name, wrong, lambda i: f"{values[i]:g} is too large a number")
        return values

    def dates(self, name: str, as_written: bool = True) -> Floats:
        """Days since 1970, on the clock that each time was written by or else in UTC."""
        cells = self.series(name)
        cells = cells.str.strip_suffix(".0") if cells.dtype == pl.String else _unpacked(cells)
        days = cells.str.to_date("%Y-%m-%d", strict=False).cast(pl.Float64)
        if days.null_count() > cells.null_count():
            clocks, offsets = _times(cells)
            if as_written:
                # Polars multiplies by the reciprocal, which would set a time apart from itself in a formula.
                days = days.fill_null(pl.Series(clocks.to_numpy() / _MILLISECONDS, nan_to_null=True))
            else:
                days = days.fill_null(
                    (clocks - (offsets.fill_null(0) * _MILLISECONDS).round()) / _MILLISECONDS
                )
        return self._alone(name, cells)._parsed(name, days, parse_date, "a date such as 2024-01-31")

    def zones(self, name: str) -> Floats | None:
        """The offsets from UTC of a column of dates, in days, if any of them states its zone."""
        cells = self.series(name)
        if cells.dtype != pl.String or not cells.str.contains(r"^.{10}.*[-+A-SU-Zu]").any():
            return None
        offsets = _times(cells)[1]
        return offsets.to_numpy() if offsets.count() else None

    def has_packed_dates(self, name: str) -> bool:
        """Whether a column of numbers is all dates such as 20240131, whose differences are not days."""
        numbers = self.series(name).drop_nulls()
        if not len(numbers) or not _unpacked(numbers.head(20)).str.contains("^(19..|20..|2100)-").all():
            return False
        return not _times(_unpacked(numbers))[0].has_nulls()

    def distinct(self, name: str, most: int = MAX_LEVELS) -> list[Value] | None:
        """A column's values in sorted order, or None if there are more than `most`."""
        series = self.series(name)
        if series.dtype == pl.Boolean:
            return ["no", "yes"]
        if series.dtype == pl.String:
            words = series.drop_nulls().unique()
            return list(level_order(words)) if len(words) <= most else None
        numbers = self.numbers(name)
        for part in (numbers[: 2 * most + 20], numbers):
            found = np.unique(part)
            found = found[~np.isnan(found)]
            if len(found) > most:
                return None
        return found.tolist()

    def levels(self, name: str) -> list[Value]:
        levels = self.distinct(name)
        if levels is None:
            raise InvalidInput.listing([Fault(f"a factor may have at most {MAX_LEVELS} levels", column=name)])
        if not levels:
            raise InvalidInput.listing([Fault("it is empty", column=name)])
        return levels

    def coded(self, name: str, coding: Coding) -> Floats:
        if coding.missing:
            return self.without(name, coding.missing).coded(name, coding.model_copy(update={"missing": []}))
        if coding.levels is None:
            return self.dates(name, coding.as_written) if coding.date else self.numbers(name)
        series = self.series(name)
        if series.dtype != pl.String and not coding.text:
            values = self.numbers(name)
            wrong = ~(np.isin(values, coding.numbers) | np.isnan(values))
        else:
            cells = series.drop_nulls().unique().head(10 * MAX_LEVELS).to_list()
            numbers = [_number(coding, cell) for cell in cells]
            mapped = series.replace_strict(
                pl.Series(cells, dtype=series.dtype), numbers, default=np.inf, return_dtype=pl.Float64
            )
            values = np.where(series.is_null().to_numpy(), np.nan, mapped.to_numpy())
            wrong = np.isinf(values)
        if wrong.any():
            raise self.refusal(name, wrong, lambda i: coding.not_a_level(series[i]))
        return values


def _unpacked(numbers: pl.Series) -> pl.Series:
    """20240131 as 2024-01-31, and HL7's 202401310930 or 20240131093000 with its time too."""
    digits = numbers.cast(pl.String).str.strip_suffix(".0")
    for pattern, spelling in (
        (r"^(\d{4})(\d\d)(\d\d)$", "${1}-${2}-${3}"),
        (r"^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)$", "${1}-${2}-${3}T${4}:${5}"),
        (r"^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)$", "${1}-${2}-${3}T${4}:${5}:${6}"),
    ):
        digits = digits.str.replace(pattern, spelling)
    return digits


def _times(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Milliseconds since 1970 as written, null where they cannot be read; and each zone's `utc_offset`."""
    day, clock, zone, zone_of_day = cells.str.extract_groups(ISO_DATE).struct.unnest()
    text, zone = day + "T" + clock.fill_null("00:00"), zone.fill_null(zone_of_day)
    readings = (text.str.to_datetime(f"%Y-%m-%dT{form}", strict=False) for form in ("%H:%M:%S%.f", "%H:%M"))
    clocks = pl.select(pl.coalesce(reading.dt.epoch("ms") for reading in readings)).to_series()
    # Only a place's offset depends on the time, and clocks change on the hour.
    hours = (clocks // 3_600_000).zip_with(zone.str.contains("^[A-Za-z]+/").fill_null(False), clocks * 0)
    stated = pl.DataFrame({"zone": zone, "hour": hours})
    known = stated.drop_nulls().unique()
    offsets = pl.Series("offset", [utc_offset(z, hour / 24) for z, hour in known.iter_rows()], pl.Float64)
    offsets = stated.join(known.with_columns(offsets), stated.columns, "left", maintain_order="left")[
        "offset"
    ]
    return clocks.set(zone.is_not_null() & offsets.is_null(), None), offsets


def _number(coding: Coding, cell: object) -> float:
    position = coding.position(cell)
    return coding.numbers[position] if position is not None else np.nan if coding.is_blank(cell) else np.inf
