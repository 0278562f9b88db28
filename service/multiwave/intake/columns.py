"""Give each column its type: IDs, text, numbers, yes and no, dates or levels."""

import re
from collections.abc import Callable

import polars as pl

from multiwave import limits
from multiwave.errors import quote
from multiwave.intake.cells import as_text
from multiwave.intake.dates import DATE, DURATION, read_dates, read_durations
from multiwave.intake.numbers import blank_out, narrow, read_numbers, read_plain
from multiwave.intake.table import Job, Rows
from multiwave.spelling import ISO_DATE, MISSING, MISSING_AMONG_NUMBERS, NO, YES, fold, spelt_apart

#: A column of more distinct values than this is free text, not levels.
_MANY = 2_000
_UNTIDY = r"^\s|\s$|^$|[^\x01-\x7f]"
_CODE = r"^0[0-9]+$|^[0-9]{16,}$"
_NUMERAL = re.compile(r"[-+.,\u2212\u2013\uff0d]{0,2}\d[-+.,'\u2019\uff0e\uff0c\d\seE]*")
_TRUTH = dict.fromkeys([*YES, "1", "1.0"], True) | dict.fromkeys([*NO, "0", "0.0"], False)


def interpret(column: pl.Series, name: str, rows: Rows, job: Job) -> pl.Series:
    """The typed form of a plain column."""
    if isinstance(column.dtype, pl.Enum):
        if name != job.id_column and name not in job.text:
            return _categories(column, column.dtype.categories, name, job)
        column = column.cast(pl.String)
    is_text = column.dtype == pl.String
    if is_text and job.encoding_in_doubt and name in job.expected:
        column = _refuse_foreign(column, name, rows, job)
    if name == job.id_column:
        if not is_text:
            return as_text(column)
        if not _is_tidy(column, also=".0"):
            column = _tidy(column).str.replace(r"^([0-9]+)\.0+$", "${1}")
        return _round_ids(column)
    if name in job.text:
        return _tidy(column) if is_text else as_text(column)
    if column.null_count() == len(column):
        return pl.Series(dtype=pl.Float64).extend_constant(None, len(column))
    if column.dtype == pl.Float64:
        numbers = narrow(column)
        return as_text(column) if numbers is None else numbers
    return _from_text(column, name, rows, job) if is_text else column


def _round_ids(ids: pl.Series) -> pl.Series:
    """R writes the ID 100000 as 1e+05, because that is shorter. Unlike Excel's 1.23457E+11, it is exact."""
    short = ids.filter(ids.str.contains("e+", literal=True))
    whole: dict[str, str] = {}
    for text in short.head(_MANY).to_list():
        number = float(text) if re.fullmatch(r"[1-9](\.[0-9]+)?e\+[01][0-9]", text) else 0.5
        # A program that rounds every ID to six digits also writes a small e.
        if number.is_integer() and number < 1e15 and (len(text) <= 8 or 10 * len(short) < len(ids)):
            whole |= {text: f"{number:.0f}"} if len(text) < len(f"{number:.0f}") else {}
    return ids.replace(whole) if whole else ids


def _categories(column: pl.Series, categories: pl.Series, name: str, job: Job) -> pl.Series:
    """Levels in their own order, less those that spell missing."""
    tidy = _without(_tidy(categories), MISSING - {"-", "--"}, name, job)
    levels = pl.Enum(tidy.drop_nulls().unique(maintain_order=True))
    return tidy.gather(column.to_physical()).cast(levels)


def _is_tidy(cells: pl.Series, also: str = "\0") -> bool:
    """Whether every cell is trimmed ASCII, not blank, and without `also`."""
    if len(cells) > _MANY:
        return not cells.str.contains(f"{_UNTIDY}|{pl.escape_regex(also)}").any()
    # For a short column, the call to polars would cost more than the work.
    text = "|".join(["", *(cell for cell in cells.to_list() if cell is not None), ""])
    return text.isascii() and text.isprintable() and not any(s in text for s in ("| ", " |", "||", also))


def _tidy(cells: pl.Series) -> pl.Series:
    """Trimmed text in one Unicode form, with null for blank."""
    if _is_tidy(cells):
        return cells
    if cells.str.contains(r"[^\x01-\x7f]").any():
        cells = cells.str.replace_many(["\0", "\ufeff", "\u200b", "\xa0"], ["", "", "", " "])
        cells = cells.str.normalize("NFC")
    cells = cells.str.strip_chars()
    return blank_out(cells, cells.eq_missing(""))


def _from_text(cells: pl.Series, name: str, rows: Rows, job: Job) -> pl.Series:
    if job.id_column is None and cells.str.strip_chars().str.contains(_CODE).any():
        return _tidy(cells)
    if (numbers := read_plain(cells, job)) is not None:
        return _unless_codes(numbers, cells)
    cells = _tidy(cells)
    spellings = _spellings(cells)
    if spellings is None or any(spelling.lower() in MISSING for spelling in spellings):
        # Beside a plus, a minus is a test's result.
        cells = _without(cells, MISSING - {"-", "--"} if "+" in (spellings or ()) else MISSING, name, job)
        if (numbers := read_plain(cells, job)) is not None:
            return _unless_codes(numbers, cells) if numbers.count() else numbers.cast(pl.Float64)
        spellings = _spellings(cells)
    if spellings is not None and (truth := _truth(spellings)):
        return cells.replace_strict(truth, default=None, return_dtype=pl.Boolean)
    sample = spellings or cells.drop_nulls().gather_every(max(len(cells) // _MANY, 1)).to_list()
    if sample and all(map(DURATION.fullmatch, sample)):
        return read_durations(cells)
    if sample and all(map(DATE.fullmatch, sample)) and not all(re.match(ISO_DATE, cell) for cell in sample):
        return _dates(cells, name, rows, job)
    if any(map(_NUMERAL.fullmatch, sample)) and (numbers := _numbers(cells, name, rows, job)) is not None:
        return numbers
    return cells if spellings is None else _merge_levels(cells, spellings, name, job)


def _unless_codes(numbers: pl.Series, cells: pl.Series) -> pl.Series:
    """Text that numbers would merge, such as 042 and 0042, stays text until its use is known."""
    if cells.head(2 * _MANY).n_unique() > 2 * limits.MAX_LEVELS:
        return numbers
    return cells if spelt_apart(_spellings(cells) or []) else numbers


def _spellings(cells: pl.Series) -> list[str] | None:
    """The distinct values of a column, unless they are many."""
    if len(cells) <= _MANY:
        return sorted(set(cells.to_list()) - {None})
    if cells.head(2 * _MANY).n_unique() > _MANY:
        return None
    distinct = cells.unique().drop_nulls()
    return sorted(distinct.to_list()) if len(distinct) <= _MANY else None


def _without(cells: pl.Series, words: frozenset[str], name: str | None, job: Job) -> pl.Series:
    """With gaps for these words, which are noted under the column's `name`."""
    pattern = "(?i)^(" + "|".join(map(pl.escape_regex, sorted(words))) + ")$"
    gaps = cells.str.contains(pattern).fill_null(False)
    if name is not None:
        job.taken_as_missing(name, cells.filter(gaps).unique())
    return blank_out(cells, gaps)


def _truth(spellings: list[str]) -> dict[str, bool] | None:
    words = {spelling.lower() for spelling in spellings}
    if not words <= _TRUTH.keys() or not words & (YES | NO):
        return None
    # Without its opposite, F may be female, N north and T a tumour stage.
    letters = {word for word in words if word.isalpha()}
    if all(len(word) == 1 for word in letters) and letters not in ({"y"}, {"y", "n"}, {"t", "f"}):
        return None
    return {spelling: _TRUTH[spelling.lower()] for spelling in spellings}


def _numbers(cells: pl.Series, name: str, rows: Rows, job: Job) -> pl.Series | None:
    """The column as numbers; or as text with its numbers respelt, if most cells are numbers."""
    stated = _without(cells, MISSING_AMONG_NUMBERS, None, job)
    read = read_numbers(stated, job)
    good = read.values.count() + int(read.in_doubt.sum())
    if not good or 2 * good < stated.count():
        return None
    if read.in_doubt.any():
        if name not in job.columns:
            return cells
        _blame(stated, read.in_doubt, _two_numbers, name, rows, job)
    if read.decimal_comma:
        job.note("decimal_marks", name, ",")
    if words := cells.count() - stated.count():
        job.warn(f"In column {quote(name)}, {words} cells with words such as 'unknown' are read as missing.")
        job.taken_as_missing(name, cells.filter(stated.is_null()).drop_nulls().unique())
    if good == stated.count():
        plain = stated.cast(pl.Float64, strict=False).equals(read.values)
        numbers = narrow(read.values)
        return _unless_codes(numbers, stated) if plain and numbers is not None else numbers
    # Cells that are plain already keep their spelling: they may be codes, such as 008 or 250.00.
    respelt = read.values.is_not_null() & stated.cast(pl.Float64, strict=False).ne_missing(read.values)
    text = blank_out(as_text(read.values).zip_with(respelt, stated), read.in_doubt)
    spellings = _spellings(text)
    return text if spellings is None else _merge_levels(text, spellings, name, job)


def _two_numbers(cell: str) -> str:
    return (
        f"{quote(cell)} may be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}; "
        "set `decimal` to point or comma, whichever is the file's decimal mark"
    )


def _dates(cells: pl.Series, name: str, rows: Rows, job: Job) -> pl.Series:
    """Dates as ISO text, if one order of day and month fits them all."""
    readings = read_dates(cells, job.options.date_order)
    if not readings:
        return cells
    differ = readings[0].ne_missing(readings[-1])
    if not differ.any():
        return readings[0]
    if name not in job.columns:
        return cells
    advice = "may have the day or the month first; set `date_order` to dmy or mdy"
    _blame(cells, differ, lambda cell: f"{quote(cell)} {advice}", name, rows, job)
    return blank_out(readings[0], differ)


def _merge_levels(cells: pl.Series, spellings: list[str], name: str, job: Job) -> pl.Series:
    """Respell each level in its commonest way."""
    levels: dict[str, list[str]] = {}
    for spelling in spellings:
        key = " ".join(spelling.split()) if job.options.keep_case else fold(spelling)
        if key.endswith(".") and key[-2:-1].isalpha():
            key = key[:-1]
        levels.setdefault(key, []).append(spelling)
    few = len(levels) <= limits.MAX_LEVELS
    if len(levels) == len(spellings):
        return cells
    counts = dict(cells.alias("level").value_counts().iter_rows())
    merged: dict[str, str] = {}
    for level in levels.values():
        commonest = max(level, key=lambda one: (counts[one], one.isascii(), -len(one), one))
        merged |= {spelling: commonest for spelling in level if spelling != commonest}
    # Only a study's own columns are quoted: any other may hold patients' names.
    job.note("levels_merged", name, merged if few and name in job.expected else len(merged))
    job.warn(f"In column {quote(name)}, spellings that differ in case or punctuation are read as one level.")
    return cells.replace(merged)


def _refuse_foreign(cells: pl.Series, name: str, rows: Rows, job: Job) -> pl.Series:
    foreign = cells.str.contains(r"[^\x00-\x7f]").fill_null(False)
    advice = f"is how {job.reading['encoding']} reads this cell, but the file does not state its code page"
    advice += "; set `encoding`, or save it as UTF-8"
    _blame(cells, foreign, lambda cell: f"{quote(cell)} {advice}", name, rows, job)
    return blank_out(cells, foreign)


def _blame(
    cells: pl.Series, where: pl.Series, cause: Callable[[str], str], name: str, rows: Rows, job: Job
) -> None:
    places = where.arg_true()
    for at in places.head(limits.MAX_FAULTS):
        job.fault(cause(cells[at]), int(rows[at]), name)
    job.fault_count += max(len(places) - limits.MAX_FAULTS, 0)
