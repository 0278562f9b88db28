"""How many digits a figure gets.

It has those usual for its scale, and as many more as make its last digit at most a fifth of the width of
its interval. It is never rounded onto an end of its scale, such as 100%, that it does not reach.
"""

import math
from collections.abc import Sequence
from typing import Literal

Scale = Literal["number", "ratio", "percent", "correlation"]
NO_FIGURE = "\N{EN DASH}"
#: A relative difference below this is the noise of floating point.
_NOISE = 1e-12


def number(value: float | None, width: float = 0, scale: Scale = "number") -> str:
    """`width` is that of the value's interval, or of any other difference that a reader must see."""
    if value is None or math.isnan(value):
        return NO_FIGURE
    sign, size = "\N{MINUS SIGN}" if value < 0 else "", abs(value)
    if math.isinf(size):
        return f"{sign}\N{INFINITY}"
    needed = -math.floor(math.log10(width / 5)) if _NOISE * size < width < math.inf else -math.inf
    if scale == "percent":
        text = _between_ends(100 * size, int(max(1, needed - 2)), 100)
        return f"{sign if float(text) else ''}{text}%"
    if scale == "correlation":
        text = _between_ends(size, int(max(2, needed)), 1)
        return sign + text if float(text) else text
    power = math.floor(math.log10(size or 1))
    usual = 2 if scale == "ratio" and 0.1 <= size < 100 else 2 - power
    places = int(max(usual, needed))
    if size and not 1e-4 <= size < 1e7:
        return f"{sign}{size:.{places + power}e}"
    return sign + _grouped(size, max(places, 0))


def _between_ends(size: float, places: int, end: float) -> str:
    gap = min(size, abs(end - size))
    if gap > _NOISE * end and round(size, places) in (0, end):
        places = -math.floor(math.log10(gap))
    return f"{size:.{places}f}"


def _grouped(size: float, places: int) -> str:
    """Four digits take no comma, as they may be a year."""
    return f"{size:,.{places}f}" if size >= 1e4 else f"{size:.{places}f}"


def percent(share: float | None) -> str:
    return number(share, scale="percent")


def together(values: Sequence[float | None], scale: Scale = "number") -> list[str]:
    """Figures that are read against each other, such as an estimate and its limits."""
    known = [value for value in values if value is not None]
    width = max(known, default=0) - min(known, default=0)
    return [number(value, width, scale) for value in values]


def interval(estimate: float | None, low: float | None, high: float | None, scale: Scale = "number") -> str:
    """Such as "7.401 (7.398 to 7.404)"; or the estimate alone, if it has no limits."""
    if estimate is None or low is None or high is None:
        return number(estimate, scale=scale)
    return "{} ({} to {})".format(*together([estimate, low, high], scale))


def stated(value: float, width: float = 0) -> str:
    """A value that is no estimate, such as a cut or a time: whole if it is, and with no trailing zero."""
    if float(value).is_integer() and abs(value) < 1e15:
        return ("\N{MINUS SIGN}" if value < 0 else "") + _grouped(abs(value), 0)
    text = number(value, width or abs(value) * 5e-5)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text
