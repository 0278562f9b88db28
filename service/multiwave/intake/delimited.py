"""CSV and its kin, block by block.

A regular block goes through polars, with its columns of plain numbers parsed on the way.
Any other goes through the `csv` module, which is slower but can say what is wrong on which line.
"""

import csv
import io
import re
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import BinaryIO

import numpy as np
import polars as pl

from multiwave import limits
from multiwave.errors import Fault, InvalidInput, TooLarge
from multiwave.intake.cells import ESCAPED, drop_blank_rows, unescape
from multiwave.intake.decoding import Text, count_byte
from multiwave.intake.dialect import Dialect, find_dialect
from multiwave.intake.headings import name_columns
from multiwave.intake.numbers import has_decimal_comma, plain_type
from multiwave.intake.table import Grid, Job, Rows, check_density, check_size, positions, require_memory
from multiwave.spelling import CLOSING_LINE, MISSING, spelt_apart

#: Lines that database shells and chat windows put round a table.
_DECORATION = re.compile(rf"```\w*|{CLOSING_LINE}", re.IGNORECASE)
_UNCLOSED = "a quotation mark opens a cell here and does not close it"
#: A batch costs something for each column, so that of a wide table needs some rows to share the cost.
_BATCH_CELLS, _FEWEST_ROWS = 200_000, 200

Part = tuple[list[pl.Series], Rows]


def read_delimited(file: BinaryIO, job: Job) -> Grid:
    text = Text(file, job)
    check_size(text.lines - 1, 0)
    start = next(_blocks(text), b"")
    dialect = find_dialect(start[: start.find(b"\n", 2**19) + 1 or None].decode(), job)
    check_size(text.lines - 1, len(dialect.headings))
    require_memory(text.lines, len(dialect.headings), file.seek(0, io.SEEK_END))
    names = name_columns([re.sub(ESCAPED, r"\1", heading) for heading in dialect.headings], job)
    job.commas_seen = any(has_decimal_comma(cell) for cells in dialect.sample for cell in cells)

    parser = _Parser(dialect, names, job)
    parts = list(parser.parts(text, job))
    # Where a column proved not to be plain numbers, the blocks before are read again for its text.
    stale = sum(
        [column.dtype for column in columns] != [parser.types[at] for at in parser.kept]
        for columns, _ in parts
    )
    if stale:
        unheard = Job(job.id_column, job.columns, job.text, job.only, job.options)
        again = list(islice(parser.parts(text, unheard), stale))
        parts[:stale] = again
    for at in parser.missing_seen:
        if column := names[at]:
            job.taken_as_missing(column, [parser.missing[at]])
    grid = Grid({}, np.concatenate([rows for _, rows in parts] or [positions(0)]))
    for columns, _ in parts:
        columns.reverse()
    for name in filter(None, names):
        chunks = [columns.pop() for columns, _ in parts] or [pl.Series(dtype=pl.String)]
        grid.columns[name] = pl.concat(chunks, rechunk=False)
    return grid


def _blocks(text: Text) -> Iterator[bytes]:
    """The text in blocks of whole lines."""
    rest = b""
    for piece in text.pieces():
        cut = piece.rfind(b"\n") + 1
        if len(rest) + (piece.find(b"\n") if cut else len(piece)) > limits.MAX_RECORD_BYTES:
            raise TooLarge(
                f"a line is longer than {limits.MAX_RECORD_BYTES // 2**20} MiB, which is the limit"
            )
        if cut and len(piece) < 2**20 and cut < len(piece) and not rest:
            # A small file without a last line end is still one block.
            rest = piece
        elif cut:
            yield b"".join((rest, memoryview(piece)[:cut]))
            rest = piece[cut:]
        else:
            rest += piece
    if rest:
        yield rest + b"\n"


class _Parser:
    def __init__(self, dialect: Dialect, names: list[str | None], job: Job) -> None:
        self.dialect = dialect
        self.width = len(names)
        self.kept = [at for at, name in enumerate(names) if name]
        self.separator = dialect.separator.encode()
        self.header = self.separator.join(b"%d" % at for at in range(self.width)) + b"\n"
        #: The lines of a record that runs on into the next block.
        self.open_lines: list[str] = []
        self.short_rows: list[int] = []
        self.cells = self.present = 0
        self.types: list[type[pl.DataType]] = []
        #: For each column of numbers, how it spells missing.
        self.missing: dict[int, str] = {}
        #: For each column of few numbers, which might be codes, its spellings so far.
        self.spellings: dict[int, set[str]] = {}
        self.missing_seen: set[int] = set()
        for at, name in enumerate(names):
            cells = [row[at] for row in dialect.sample if at < len(row) and row[at]]
            numbers = [cell for cell in cells if cell.lower() not in MISSING]
            # With no ID column named, any column may be one, and is judged as text.
            is_text = job.id_column in (None, name) or name in job.text
            dtype = None if is_text else plain_type(numbers)
            if dtype is None:
                self.types.append(pl.String)
            else:
                self.types.append(dtype)
                self.missing[at] = next((cell for cell in cells if cell.lower() in MISSING), "NA")
                if len(set(numbers)) <= limits.MAX_LEVELS:
                    self.spellings[at] = set()

    def parts(self, text: Text, job: Job) -> Iterator[Part]:
        line, open_record = 1, b""
        for block in _blocks(text):
            if line < self.dialect.first_line:
                *above, block = block.split(b"\n", self.dialect.first_line - line)
                line += len(above)
            block = open_record + block
            lines = count_byte(block, b"\n")
            columns = self._regular(block, lines)
            self.open_lines = []
            if columns is None:
                parts = self._irregular(block, line, job)
            else:
                parts = iter([(columns, positions(lines, line))])
            escapes = b"'" in block or b"=" in block
            for columns, rows in parts:
                columns, filled = drop_blank_rows(columns, rows)
                job.skipped(len(rows) - len(filled))
                kept = [columns[at] for at in self.kept]
                yield [unescape(column) if escapes else column for column in kept], filled
            open_record = "".join(self.open_lines).encode()
            line += lines - len(self.open_lines)
            if len(open_record) > limits.MAX_RECORD_BYTES:
                break
        if open_record:
            raise InvalidInput.listing([*job.faults, Fault(_UNCLOSED, line)], job.fault_count + 1)
        if self.short_rows:
            job.warn(
                f"Some rows have fewer cells than there are headings, first row {self.short_rows[0]}. "
                "Their last columns are read as blank."
            )

    def _regular(self, block: bytes, lines: int) -> list[pl.Series] | None:
        """The columns of a block with one whole record on each line, or None for any other block."""
        quotes = count_byte(block, b'"')
        if quotes % 2 or (quotes and self._has_loose_quote(block)):
            return None
        if not lines or lines * self.width > len(block) or self.separator == b" " or self.width == 1:
            return None
        types = [pl.String if at in self.spellings else dtype for at, dtype in enumerate(self.types)]
        columns = self._parse(block, types) or self._parse(block, [pl.String] * self.width)
        if columns is None or len(columns[0]) != lines:
            return None
        if columns[-1].has_nulls():
            # Polars fills out a short line in silence.
            separators = count_byte(block, self.separator)
            if quotes:
                for column in columns:
                    if column.dtype == pl.String:
                        separators -= int(
                            column.str.count_matches(self.dialect.separator, literal=True).sum()
                        )
            if separators != lines * (self.width - 1):
                return None
        occurs = cache(lambda word: word.encode() in block)
        for at, word in self.missing.items():
            if columns[at].dtype != pl.String and columns[at].has_nulls() and occurs(word):
                self.missing_seen.add(at)
        return self._typed(columns)

    def _has_loose_quote(self, block: bytes) -> bool:
        """Whether a quotation mark opens anywhere but at the start of a cell, or closes before its end."""
        codes = np.frombuffer(block, np.uint8)
        marks = np.flatnonzero(codes == ord('"'))
        # The block ends in a line feed, which thereby also stands before its first byte.
        beside = np.concatenate((codes[marks[0::2] - 1], codes[marks[1::2] + 1]))
        return bool(((beside != self.separator[0]) & (beside != ord("\n")) & (beside != ord('"'))).any())

    def _parse(self, block: bytes, types: list[type[pl.DataType]]) -> list[pl.Series] | None:
        try:
            frame = pl.read_csv(
                self.header + block,
                separator=self.dialect.separator,
                schema={str(at): dtype for at, dtype in enumerate(types)},
                null_values={str(at): word for at, word in self.missing.items() if types[at] != pl.String},
            )
        except pl.exceptions.PolarsError:
            return None
        return [column.alias("") for column in frame.get_columns()]

    def _typed(self, columns: list[pl.Series]) -> list[pl.Series]:
        """Cast columns of text to their types. One that does not fit is text from here on."""
        for at, dtype in enumerate(self.types):
            if dtype is not pl.String and columns[at].dtype == pl.String:
                numbers = columns[at].cast(dtype, strict=False)
                unread = set(columns[at].filter(numbers.is_null()).drop_nulls().unique().head(3))
                self.missing_seen |= {at} if self.missing[at] in unread else set()
                if unread <= {"", self.missing[at]} and not self._has_codes(at, columns[at]):
                    columns[at] = numbers
                else:
                    self.types[at] = pl.String
        return columns

    def _has_codes(self, at: int, cells: pl.Series) -> bool:
        """Whether reading a column as numbers would merge some of its spellings."""
        if at not in self.spellings:
            return False
        seen = self.spellings[at]
        seen.update(cells.unique().drop_nulls().head(3 * limits.MAX_LEVELS))
        if len(seen) > 2 * limits.MAX_LEVELS:
            del self.spellings[at]
            return False
        return spelt_apart(seen - {"", self.missing[at]})

    def _irregular(self, block: bytes, line: int, job: Job) -> Iterator[Part]:
        records = self._records(block, line, job)
        while batch := list(islice(records, max(_BATCH_CELLS // self.width, _FEWEST_ROWS))):
            cells = zip(*(record for _, record in batch), strict=True)
            columns = [pl.Series(column, dtype=pl.String) for column in cells]
            yield self._typed(columns), np.array([row for row, _ in batch], dtype=np.int64)

    def _records(self, block: bytes, first: int, job: Job) -> Iterator[tuple[int, list[str]]]:
        """Each record with its first line, at the width of the headings."""
        source: list[str] = []

        def lines() -> Iterator[str]:
            for line in io.StringIO(block.decode()):
                source.append(line)
                yield line
            exhausted.append(True)

        exhausted: list[bool] = []
        separator = self.dialect.separator
        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
        while True:
            row = first + reader.line_num
            source.clear()
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error:
                if exhausted:
                    self.open_lines = source
                    return
                cells = _loosely(source, separator, row)
            if not "".join(cells).strip() or _DECORATION.fullmatch(source[0].strip()):
                job.skipped(1)
            elif len(cells) > self.width and "".join(cells[self.width :]).strip():
                cause = (
                    f"it has {len(cells)} cells for {self.width} headings; "
                    f"a cell that holds {separator!r} needs quotation marks round it, "
                    "and row names need `row_names`"
                )
                job.fault(cause, row)
            else:
                self.cells += self.width
                self.present += len(cells)
                if len(cells) < self.width:
                    check_density(self.cells, self.present)
                    if not self.short_rows and any(self.dialect.headings[len(cells) :]):
                        self.short_rows.append(row)
                yield row, cells[: self.width] + [""] * (self.width - len(cells))


def _loosely(source: list[str], separator: str, row: int) -> list[str]:
    """The cells of a record with text after a closing quotation mark, if it keeps to its line."""
    try:
        cells = next(csv.reader(source, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cause = f"{_UNCLOSED} within {csv.field_size_limit():,} characters"
        raise InvalidInput.listing([Fault(cause, row)]) from None
    if any("\n" in cell for cell in cells):
        raise InvalidInput.listing([Fault(_UNCLOSED, row)])
    return cells
