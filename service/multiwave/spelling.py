"""How people spell yes, no, missing and numbers. The word lists are in lower case."""

import math
import re
import unicodedata

YES = frozenset({"yes", "y", "true", "t", "checked"})
NO = frozenset({"no", "n", "false", "f", "unchecked"})
MISSING = frozenset({"", ".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", "\\n"})
#: Missing among numbers, yet a plausible level of a text column.
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", "unknown", "unk", "nil"}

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
