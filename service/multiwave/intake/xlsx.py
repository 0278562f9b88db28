"""The cells of an xlsx workbook, streamed from its XML.

Spreadsheet libraries lay a whole sheet out in memory, which one far-away cell can exhaust,
and they give a column one type. Streaming keeps memory bounded and each cell as it was saved.
"""

import datetime as dt
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, BinaryIO
from xml.parsers import expat

from multiwave import limits
from multiwave.errors import InvalidInput, TooLarge
from multiwave.intake.cells import EXACT, Unreadable
from multiwave.intake.table import check_size

#: A row's number, and its cells that are not empty by column, from 0.
SheetRow = tuple[int, dict[int, Any]]
Attributes = dict[str, str]

_DATE_FORMATS = {*range(14, 23), *range(27, 37), 45, 47, *range(50, 59)}
_LITERALS = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].')
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_UNCALCULATED = Unreadable("its formula has no saved result; open the workbook and save it again")
_DATE = -1
#: Hours, minutes or seconds that run on past a day, as in [h]:mm. The number is a duration in days.
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)
_MAX_DEPTH = 50
_MAX_SMALL_PART = 32 * 2**20


class Workbook:
    def __init__(self, file: BinaryIO) -> None:
        self._archive = zipfile.ZipFile(file)
        self._parts = {part.filename.replace("\\", "/").lower(): part for part in self._archive.infolist()}
        _check_packing(list(self._parts.values()))
        roots = [path for kind, path in self._links("").values() if kind == "officeDocument"]
        if not roots or not roots[0].endswith(".xml") or "word/" in roots[0] or "ppt/" in roots[0]:
            raise InvalidInput("the file is a zip archive but not an xlsx workbook; send xlsx or CSV")
        links = self._links(roots[0])
        #: The part that holds each sheet, by the sheet's name.
        self.sheets: dict[str, str] = {}
        self.hidden: set[str] = set()
        #: The last row of each range of cells merged across rows, in the sheet last read.
        self.merged_to = 0
        #: In that sheet, by column, the first row whose formula has a 0 in place of a result.
        self.uncalculated: dict[int, int] = {}
        self._epoch, self._stale = dt.datetime(1899, 12, 30), False
        for tag, attributes in self._tags(roots[0]):
            if tag == "workbookPr" and attributes.get("date1904") in ("1", "true"):
                self._epoch = dt.datetime(1904, 1, 1)
            elif tag == "calcPr":
                self._stale = attributes.get("fullCalcOnLoad") in ("1", "true")
            elif tag == "sheet":
                link = next(value for key, value in attributes.items() if key.endswith(":id"))
                kind, path = links[link] if link else ("macros", "")
                if kind == "worksheet":
                    self.sheets[attributes["name"]] = path
                if attributes.get("state", "visible") != "visible":
                    self.hidden.add(attributes["name"])
                if len(self.sheets) > limits.MAX_SHEETS:
                    raise TooLarge(f"the workbook has more than {limits.MAX_SHEETS} sheets")
        paths = dict(links.values())
        self._styles = self._read_styles(paths["styles"]) if paths.get("styles") in self._parts else {}
        strings = paths.get("sharedStrings", "")
        self._strings = self._read_strings(strings) if strings in self._parts else []

    def _parse(
        self,
        path: str,
        start: Callable[[str, Attributes], None],
        end: Callable[[str], None] | None = None,
        text: Callable[[str], None] | None = None,
    ) -> Iterator[None]:
        """Run the handlers over a part, pausing after each piece."""
        depth = 0

        def opened(tag: str, attributes: Attributes) -> None:
            nonlocal depth
            depth += 1
            if depth > _MAX_DEPTH:
                raise InvalidInput("the workbook is damaged: its XML is nested too deeply")
            start(tag.rpartition(":")[2] if ":" in tag else tag, attributes)

        def closed(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if end:
                end(tag.rpartition(":")[2] if ":" in tag else tag)

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = opened, closed
        parser.CharacterDataHandler = text
        parser.StartDoctypeDeclHandler = _refuse_doctype
        fed = 0
        with self._archive.open(self._parts[path]) as part:
            while piece := part.read(2**17):
                parser.Parse(piece, False)
                fed += len(piece)
                if fed - parser.CurrentByteIndex > limits.MAX_RECORD_BYTES:
                    raise TooLarge(f"the workbook has a tag of over {limits.MAX_RECORD_BYTES // 2**20} MiB")
                yield
            parser.Parse(b"", True)
            yield

    def _tags(self, path: str) -> Iterator[tuple[str, Attributes]]:
        if self._parts[path].file_size > _MAX_SMALL_PART:
            raise TooLarge("the workbook's styles or list of sheets are too large; save the sheet as CSV")
        tags: list[tuple[str, Attributes]] = []
        for _ in self._parse(path, lambda tag, attributes: tags.append((tag, attributes))):
            yield from tags
            tags.clear()

    def _links(self, path: str) -> dict[str, tuple[str, str]]:
        """The kind and path of each part that a part refers to."""
        folder, name = posixpath.split(path)
        listing = posixpath.join(folder, "_rels", name + ".rels")
        return {
            link["Id"]: (
                link["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/").lower(),
            )
            for tag, link in (self._tags(listing) if listing in self._parts else ())
            if tag == "Relationship"
        }

    def _read_styles(self, path: str) -> dict[str, int]:
        """The styles that change what a number means: a date, or a code padded with zeros to a width."""
        formats = dict.fromkeys(map(str, _DATE_FORMATS), _DATE)
        styles: dict[str, int] = {}
        index = None
        for tag, attributes in self._tags(path):
            if tag == "numFmt" and index is None:
                code = attributes.get("formatCode", "")[:300]
                is_date = re.search(
                    "[dmyhs]", _LITERALS.sub("", code), re.IGNORECASE
                ) and not _ELAPSED.search(code)
                padding = len(code) if re.fullmatch("00+", code) else 0
                formats[attributes["numFmtId"]] = _DATE if is_date else padding
            elif tag == "cellXfs":
                index = 0
            elif tag == "xf" and index is not None:
                if meaning := formats.get(attributes.get("numFmtId", "")):
                    styles[str(index)] = meaning
                index += 1
        return styles

    def _read_strings(self, path: str) -> list[str]:
        strings: list[str] = []
        runs: list[str] = []
        reading = phonetic = False
        size = 0

        def start(tag: str, _: Attributes) -> None:
            nonlocal reading, phonetic
            phonetic = phonetic or tag == "rPh"
            reading = tag == "t" and not phonetic

        def end(tag: str) -> None:
            nonlocal reading, phonetic
            reading, phonetic = False, phonetic and tag != "rPh"
            if tag == "si":
                strings.append(_unescape("".join(runs)))
                runs.clear()

        def text(run: str) -> None:
            nonlocal size
            if reading:
                runs.append(run)
                size += len(run)

        for _ in self._parse(path, start, end, text):
            _check_text(size, len(strings) + len(runs))
        return strings

    def rows(self, sheet: str) -> Iterator[SheetRow]:
        """The rows of a sheet that are not empty."""
        done: list[SheetRow] = []
        cells: dict[int, Any] = {}
        cell: Attributes = {}
        runs: list[str] = []
        row = column = size = self.merged_to = 0
        reading = phonetic = formula = False
        self.uncalculated = {}

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal row, column, cell, reading, phonetic, formula
            if tag == "c":
                cell, formula = attributes, False
                column = _column(cell["r"].rstrip("0123456789")) if "r" in cell else column + 1
            elif tag == "v" or tag == "t":
                reading = not phonetic and not (tag == "v" and runs)
            elif tag == "is":
                runs.clear()  # Any value before an inline string only repeats it.
            elif tag == "row":
                row, column = int(attributes.get("r", row + 1)), -1
            elif tag == "f":
                formula = True
            elif tag == "rPh":
                phonetic = True
            elif tag == "mergeCell" and len(ends := set(re.findall(r"\d+", attributes["ref"]))) > 1:
                self.merged_to = max(self.merged_to, *map(int, ends))

        def end(tag: str) -> None:
            nonlocal cells, reading, phonetic, size
            reading = False
            if tag == "c":
                if runs:
                    value = self._value("".join(runs), cell)
                    if formula and self._stale and runs == ["0"]:
                        self.uncalculated.setdefault(column, row)
                    runs.clear()
                    if type(value) is str:
                        size += len(value)
                        if not value or value.isspace():
                            return
                elif formula and cell.get("t") != "str":
                    value = _UNCALCULATED
                else:
                    return
                if column >= limits.MAX_COLUMNS:
                    check_size(0, column + 1)
                cells[column] = value
            elif tag == "row" and cells:
                done.append((row, cells))
                cells = {}
            elif tag == "rPh":
                phonetic = False

        def text(run: str) -> None:
            if reading:
                runs.append(run)

        for _ in self._parse(self.sheets[sheet], start, end, text):
            _check_text(size + sum(map(len, runs)), len(runs) * 100)
            yield from done
            done.clear()

    def _value(self, text: str, cell: Attributes) -> Any:
        kind = cell.get("t", "n")
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text in ("1", "true")
        if kind != "n":
            return text.removesuffix("T00:00:00") if kind == "d" else _unescape(text)
        number = float(text)
        if abs(number) > EXACT and text.isdecimal():
            # Excel keeps 15 digits, and the ID checks know such a number by its closing zeros.
            return text
        meaning = self._styles.get(cell.get("s", "0"))
        if meaning == _DATE and 0 <= number < 2_900_000:
            # Excel counts a 29 February 1900 that never was.
            days = number + (1 <= number < 60 and self._epoch.year < 1900)
            moment = self._epoch + dt.timedelta(seconds=round(days * 86_400))
            return moment.time() if number < 1 else moment
        if meaning and meaning > 0 and number >= 0 and number.is_integer():
            return str(int(number)).zfill(meaning)
        return number


def _check_packing(parts: list[zipfile.ZipInfo]) -> None:
    """Refuse by the declared sizes, which `zipfile` never reads beyond."""
    if sum(part.file_size for part in parts) > limits.MAX_WORKBOOK_BYTES:
        raise TooLarge(
            f"the workbook unpacks to more than {limits.MAX_WORKBOOK_BYTES // 2**30} GiB; save it as CSV"
        )
    large = [part for part in parts if part.file_size > limits.MAX_PACKING_RATIO * part.compress_size]
    if sum(part.file_size for part in large) > 8 * 2**20:
        raise TooLarge(f"the workbook unpacks to more than {limits.MAX_PACKING_RATIO} times its size")
    if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
        raise InvalidInput("the file is a zip archive packed in a way that xlsx does not allow")


def _check_text(characters: int, strings: int) -> None:
    if characters > limits.MAX_WORKBOOK_TEXT or strings > limits.MAX_WORKBOOK_STRINGS:
        raise TooLarge("the workbook holds more text than the limit; save the sheet as CSV")


def _refuse_doctype(*_: object) -> None:
    raise InvalidInput("the workbook is damaged: its XML declares a document type")


def _unescape(text: str) -> str:
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


@lru_cache(maxsize=2048)
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Z]{1,3}", letters):
        raise InvalidInput("the workbook is damaged: a cell has no valid address")
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1
