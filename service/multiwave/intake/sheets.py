"""Find the table in a workbook: the sheet, the row of headings and the cells below."""

from itertools import islice, takewhile
from typing import BinaryIO

import numpy as np
import polars as pl

from multiwave import limits
from multiwave.errors import InvalidInput, TooLarge, quote
from multiwave.intake.cells import Unreadable, from_values, join, spell
from multiwave.intake.headings import Line, count_filled, count_matches, find_header, name_columns, no_header
from multiwave.intake.table import Grid, Job, require_memory
from multiwave.intake.xlsx import SheetRow, Workbook
from multiwave.spelling import fold

_BATCH_ROWS, _BATCH_CELLS = 2_000, 2_000_000


def read_workbook(file: BinaryIO, job: Job) -> Grid:
    book = Workbook(file)
    sheet, (header_row, headings) = _choose(book, job)
    job.reading.update(sheet=sheet, header_row=header_row)
    names = dict(enumerate(name_columns(headings, job)))
    chunks: dict[int, list[pl.Series]] = {at: [] for at, name in names.items() if name}
    numbers: list[int] = []
    taken = {*names.values(), *job.expected}
    below = (line for line in book.rows(sheet) if line[0] > header_row)
    while batch := list(islice(below, min(_BATCH_ROWS, _BATCH_CELLS // len(names)))):
        for at in sorted(set().union(*(cells for _, cells in batch)) - names.keys()):
            name = f"column {at + 1}"
            while name in taken:
                name += "'"
            names[at] = name
            if not job.only:
                chunks[at] = [pl.Series(dtype=pl.String).extend_constant(None, len(numbers))]
        rows = [row for row, _ in batch]
        numbers += rows
        if len(numbers) * len(names) > limits.MAX_SHEET_CELLS:
            raise TooLarge(f"the sheet has more than {limits.MAX_SHEET_CELLS:,} cells; save it as CSV")
        require_memory(len(numbers), len(names))
        for at, parts in chunks.items():
            parts.append(from_values([cells.get(at) for _, cells in batch], names[at] or "", rows, job))
    job.skipped(max(numbers, default=header_row) - len(numbers) - 1)
    if book.merged_to > header_row:
        job.warn("The sheet has cells merged across rows. Only the first row of each gets the value.")
    for at, row in book.uncalculated.items():
        if (heading := names.get(at)) and (heading in job.expected or not job.expected):
            job.warn(
                f"Column {quote(heading)} has formulas that seem never to have been calculated, first in row "
                f"{row}, and they are read as 0. Open the workbook, save it, and send it again."
            )
    columns = {names[at] or "": join(parts) for at, parts in chunks.items()}
    return Grid(columns, np.array(numbers, dtype=np.int64))


def _choose(book: Workbook, job: Job) -> tuple[str, Line]:
    """The sheet that has the study's columns, with its headings."""
    if job.options.sheet is None:
        sheets = [sheet for sheet in book.sheets if sheet not in book.hidden]
    else:
        sheets = [_named(book, job.options.sheet)]
    headers = {}
    for sheet in sheets:
        top = takewhile(lambda line: line[0] <= limits.MAX_HEADER_ROW, book.rows(sheet))
        if header := find_header([_spelt(line) for line in islice(top, limits.MAX_HEADER_ROW)], job):
            headers[sheet] = header
    if not headers:
        raise no_header(job)
    matches = {sheet: count_matches(header[1], job) for sheet, header in headers.items()}
    best = [sheet for sheet in headers if matches[sheet] == max(matches.values())]
    if len(best) > 1 and matches[best[0]]:
        listed = " and ".join(map(quote, best[:5]))
        raise InvalidInput(f"the sheets {listed} each have the study's columns; set `sheet` to one of them")
    chosen = max(best, key=lambda sheet: count_filled(headers[sheet][1]))
    if any(count_filled(header[1]) > 1 for sheet, header in headers.items() if sheet != chosen):
        job.warn(f"Of the workbook's sheets, only {quote(chosen)} was read. Set `sheet` for another.")
    return chosen, headers[chosen]


def _named(book: Workbook, wanted: str) -> str:
    by_number = {str(number): sheet for number, sheet in enumerate(book.sheets, 1)}
    sheet = (by_number | {fold(sheet): sheet for sheet in book.sheets}).get(fold(wanted))
    if sheet is None:
        raise InvalidInput(
            f"`sheet` is {quote(wanted)}, but the sheets are {', '.join(map(quote, book.sheets))}"
        )
    return sheet


def _spelt(line: SheetRow) -> Line:
    row, cells = line
    values = (cells.get(at) for at in range(max(cells) + 1))
    return row, ["" if isinstance(value, Unreadable) else spell(value) or "" for value in values]
