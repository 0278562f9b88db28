"""From the bytes of a text file, in any usual encoding, to pieces of UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Iterator
from typing import BinaryIO

import charset_normalizer
import numpy as np

from multiwave.errors import Fault, InvalidInput, quote
from multiwave.intake.table import Job

PIECE_BYTES = 4 * 2**20

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NOT_CHARACTER_SETS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape", "utf-7"}
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "cp949",
    "gb18030",
    "big5",
]
_ACCENTED = "[À-ÏÑ-ÖØ-Üß-ïñ-öø-üœ]"
#: What Western European text has beyond ASCII: accents within words, and a few signs.
_WESTERN = re.compile(
    rf"(?<=[A-Za-z]){_ACCENTED}{{1,2}}|{_ACCENTED}{{1,2}}(?=[A-Za-z])|(?<= )[àé](?= )"
    r"|(?<=[A-Za-z0-9])[\u2019\u201d²³ºª](?![A-Za-z]{2})|(?<=[A-Za-z])\u2019"
    r"|(?<![^\x00-\x7f])[\xa0°µ€£§±«»\u2013\u2014\u201c…\xd7](?![^\x00-\x7f])"
)
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]+")
#: Text from a byte beyond ASCII to the end of a word.
_SNIPPET = re.compile(rb"[\x80-\xff][^\r\n]{0,200}[A-Za-z\x80-\xff]{0,2000}")
_HIGH = bytes(range(128, 256))
_STRAY_BYTES = "multiwave-stray-bytes"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_western)


def _is_utf8(run: bytes) -> bool:
    return "\ufffd" not in run.decode("utf-8", "replace")


def count_byte(data: bytes, byte: bytes) -> int:
    """As `bytes.count`, several times faster."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == byte[0])) if byte in data else 0


def marked_encoding(start: bytes) -> str | None:
    """The wide encoding that a file's first bytes show, by a mark or by their pattern of zeros."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) > 1 and 10 * letters.count(0) < len(letters):
            return encoding
    return None


class Text:
    """A text file that can be read in pieces, more than once."""

    def __init__(self, file: BinaryIO, job: Job) -> None:
        self._file = file
        self._errors = "strict"
        self._has_utf8 = False
        file.seek(0)
        start = file.read(200)
        stated = marked_encoding(start) or _checked(job.options.encoding)
        #: Upper bounds on the rows of delimited text and of JSON.
        self.lines = self.braces = 0
        sample = self._survey(json=job.reading["format"] == "json")
        if stated and start.startswith(codecs.BOM_UTF8):
            stated = "utf-8"
        self.encoding = stated or ("utf-8" if sample is None else self._guess(sample, job))
        self._is_utf8 = self.encoding == "utf-8" and sample is None
        job.reading["encoding"] = self.encoding

    def _raw(self) -> Iterator[bytes]:
        self._file.seek(0)
        while piece := self._file.read(PIECE_BYTES):
            yield piece

    def _survey(self, json: bool) -> bytes | None:
        """Count the lines. Return a sample of those beyond ASCII, unless the file is valid UTF-8."""
        decoder = codecs.getincrementaldecoder("utf-8")()
        valid, sample, feeds, returns = True, b"", 0, 0
        for piece in self._raw():
            if json:
                self.braces += count_byte(piece, b"{")
            else:
                feeds += count_byte(piece, b"\n")
                returns += count_byte(piece, b"\r")
            if piece.isascii() and not decoder.getstate()[0]:
                continue
            if valid:
                try:
                    self._has_utf8 |= not decoder.decode(piece).isascii()
                except UnicodeDecodeError:
                    valid = False
            if not valid and len(sample) < 2**15:
                for found in _SNIPPET.finditer(piece):
                    sample += (
                        piece[found.start() - 1 : found.start()].translate(None, _HIGH) + found[0] + b"\n"
                    )
                    if len(sample) >= 2**15:
                        break
        self.lines = max(feeds, returns)
        return None if valid and not decoder.getstate()[0] else sample

    def _guess(self, sample: bytes, job: Job) -> str:
        self._errors = "replace"
        # Valid UTF-8 is rare by chance, so a file that has some is UTF-8 with stray bytes pasted in.
        stray = _BEYOND_ASCII.sub(lambda run: b"a" if _is_utf8(run[0]) else run[0], sample)
        if _WESTERN.sub("", stray.decode("cp1252", "replace")).isascii():
            if stray == sample and not self._has_utf8:
                job.warn(
                    "The file is not UTF-8 and was read as cp1252. If accents look wrong, set `encoding`."
                )
                return "cp1252"
            self._errors = _STRAY_BYTES
            job.warn("The file is UTF-8 with stray bytes, which were read as cp1252.")
            return "utf-8"
        best = charset_normalizer.from_bytes(
            sample, cp_isolation=["cp1252", "mac_roman", *_CODE_PAGES]
        ).best()
        encoding = best.encoding if best else "cp1252"
        job.encoding_in_doubt = True
        job.warn(f"The file is not UTF-8, and {encoding} is a guess. If text looks wrong, set `encoding`.")
        return encoding

    def _utf8(self) -> Iterator[bytes]:
        if self._is_utf8:
            yield from self._raw()
            return
        decoder = codecs.getincrementaldecoder(self.encoding)(self._errors)
        line = 1
        try:
            for piece in self._raw():
                text = decoder.decode(piece)
                line += text.count("\n")
                yield text.encode()
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].decode(self.encoding, "replace").count("\n")
            cause = f"the text is not valid {self.encoding}; save the file as UTF-8, or set `encoding`"
            raise InvalidInput.listing([Fault(cause, line)]) from None

    def pieces(self) -> Iterator[bytes]:
        """The text without byte-order mark or NULs, and with line feeds for line ends."""
        first, after_return = True, False
        for piece in self._utf8():
            while first and piece.startswith(codecs.BOM_UTF8):
                piece = piece[3:]
            if after_return:
                piece = piece.removeprefix(b"\n")
            first, after_return = False, piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if b"\0" in piece or b"\x1a" in piece:
                piece = piece.translate(None, b"\0\x1a")
            yield piece


def _checked(encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        name = codecs.lookup(encoding).name
        if name not in _NOT_CHARACTER_SETS and "a".encode(name):
            return "utf-8" if name == "utf-8-sig" else name
    except (LookupError, ValueError):
        pass
    raise InvalidInput(f"`encoding` is {quote(encoding)}, which is not known; try utf-8, cp1252 or gbk")
