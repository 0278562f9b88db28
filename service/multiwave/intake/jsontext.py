"""JSON and JSON Lines, one record at a time."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO

from multiwave import limits
from multiwave.errors import InvalidInput, TooLarge
from multiwave.intake.cells import NESTED, Unreadable, spell
from multiwave.intake.decoding import Text
from multiwave.intake.headings import count_matches
from multiwave.intake.objects import from_columns, from_mapping, from_records
from multiwave.intake.table import Grid, Job, check_size

#: White space, with the comments and code fences that come along when JSON is pasted.
FILLER = r"(?:[\s\ufeff]++|//.*\n|```[a-z]*+)*+"
_SPACE = re.compile(FILLER)
_TWICE = Unreadable("the key is given twice, with different values")


def read_json(file: BinaryIO, job: Job) -> Grid:
    text = Text(file, job)
    check_size(text.braces, 0)
    stream = _Stream(text)
    if stream.peek() == "[":
        return _from_items(stream.items(), job)
    first = stream.value(flat=False)
    if stream.peek():
        job.reading["format"] = "jsonl"
        return from_records(chain([first], stream.lines()), job)
    if not isinstance(first, dict):
        raise InvalidInput("the JSON is not a list of objects")
    return _from_object(first, job)


def _from_items(items: Iterator[Any], job: Job) -> Grid:
    """A grid from objects, or from lists of which the first has the headings."""
    for first in items:
        if isinstance(first, list) and first and all(isinstance(cell, str) for cell in first):
            check_size(0, len(first))
            return from_records((_record(first, cells) for cells in items), job)
        return from_records(chain([first], items), job)
    return from_records([], job)


def _record(headings: list[str], cells: Any) -> Any:
    if not isinstance(cells, list) or len(cells) != len(headings):
        raise InvalidInput(f"each row must be a list of {len(headings)} values, one for each heading")
    return _object(list(zip(headings, cells, strict=True)))


def _from_object(data: dict[str, Any], job: Job) -> Grid:
    """A grid from a lone object: a wrapper round the records, columns by name, or one record."""
    check_size(0, len(data))
    if not count_matches([spell(key) or "" for key in data], job):
        if isinstance(data.get("columns"), list) and isinstance(data.get("data"), list):
            return _from_items(iter([data["columns"], *data["data"]]), job)
        lists = [v for v in data.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
        if len(lists) == 1:
            return from_records(lists[0], job)
    columns = list(data.values())
    if columns and all(isinstance(c, dict) and c.keys() == columns[0].keys() for c in columns):
        return from_columns(data, [[column[label] for label in columns[0]] for column in columns], job)
    return from_mapping(data, job)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        for key, value in pairs:
            if record[key] is not value and record[key] != value:
                record[key] = _TWICE
    return record


def _flatten(record: Any) -> Any:
    """A long record without what is nested in it, which could fill memory while its batch is gathered."""
    if isinstance(record, dict):
        return dict(zip(record, _flatten(list(record.values())), strict=True))
    if isinstance(record, list):
        return [NESTED if isinstance(value, dict | list) else value for value in record]
    return record


class _Stream:
    """JSON values from a window that slides over the text."""

    def __init__(self, text: Text) -> None:
        self._pieces = codecs.iterdecode(text.pieces(), "utf-8")
        self._decode = json.JSONDecoder(object_pairs_hook=_object, strict=False).raw_decode
        self._window = ""
        self._at = 0
        self._lines_before = 0

    def _slide(self) -> bool:
        piece = next(self._pieces, None)
        if piece is None:
            return False
        self._lines_before += self._window.count("\n", 0, self._at)
        self._window, self._at = self._window[self._at :] + piece, 0
        return True

    def _invalid(self, cause: str, at: int) -> InvalidInput:
        line = self._lines_before + self._window.count("\n", 0, at) + 1
        return InvalidInput(f"the JSON is not valid on line {line}: {cause}")

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            if space := _SPACE.match(self._window, self._at):
                self._at = space.end()
            if self._at < len(self._window) or not self._slide():
                return self._window[self._at : self._at + 1]

    def value(self, flat: bool = True) -> Any:
        self.peek()
        while True:
            try:
                start = self._at
                value, self._at = self._decode(self._window, start)
                return _flatten(value) if flat and self._at - start > 1_000 else value
            except json.JSONDecodeError as error:
                # Only a value that runs to the end of the window can be mended by more text.
                cut_off = error.pos > len(self._window) - 20 or error.msg.startswith("Unterminated")
                if cut_off and len(self._window) - self._at >= limits.MAX_RECORD_BYTES:
                    raise TooLarge(
                        f"one JSON object is longer than {limits.MAX_RECORD_BYTES // 2**20} MiB; "
                        "send a large table as a list of objects, or as JSON Lines"
                    ) from None
                if not cut_off or not self._slide():
                    raise self._invalid(error.msg.removesuffix(" at").lower(), error.pos) from None
            except RecursionError:
                raise self._invalid("it is nested too deeply", self._at) from None
            except ValueError:
                raise self._invalid("a number has too many digits", self._at) from None

    def items(self) -> Iterator[Any]:
        """The items of the list that is the whole text."""
        self._at += 1
        while self.peek() != "]":
            yield self.value()
            if (sign := self.peek()) == ",":
                self._at += 1
            elif sign != "]":
                raise self._invalid("expecting ',' or ']'", self._at)
        self._at += 1
        if self.peek():
            raise self._invalid("there is more text after the list", self._at)

    def lines(self) -> Iterator[Any]:
        while self.peek():
            yield self.value()
