"""A canvas and a linear axis: what every plot is drawn with."""

import math
import re
from collections.abc import Iterable
from html import escape

INK, MUTED, GRID, ACCENT = "#1f2933", "#52606d", "#e4e7eb", "#0b6285"
#: The widths of a plot for a page, and for a phone, on which text goes above what it names.
WIDE, NARROW = 860, 320


class Axis:
    """Maps a range that covers `values`, and ends on round ticks, to the pixels from `start` to `end`."""

    def __init__(self, values: Iterable[float], start: float, end: float, ticks: int = 4) -> None:
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        if high - low <= 1e-9 * max(abs(low), abs(high), 1e-200):
            low, high = low - (abs(low) or 1) / 2, high + (abs(low) or 1) / 2
        rough = (high - low) / ticks
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * size for size in (1, 2, 5, 10) if unit * size >= rough * 0.999)
        self.ticks = [
            i * step for i in range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)
        ]
        self.start, self.end = start, end

    def __call__(self, value: float) -> float:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return self.start + share * (self.end - self.start)


class Canvas:
    """Collects elements. All text is escaped here."""

    def __init__(self, width: float, height: float, label: str) -> None:
        self.width, self.height, self.label = width, height, label
        self._elements: list[str] = []

    def add(self, tag: str, content: str = "", **attributes: object) -> None:
        """Underscores in the names of attributes become hyphens."""
        values = {name: round(v, 2) if isinstance(v, float) else v for name, v in attributes.items()}
        pairs = (f'{name.replace("_", "-")}="{escape(str(value))}"' for name, value in values.items())
        self._elements.append(f"<{tag} {' '.join(pairs)}>{escape(content)}</{tag}>")

    def line(self, x1: float, y1: float, x2: float, y2: float, stroke: str = GRID, **more: object) -> None:
        self.add("line", "", x1=x1, y1=y1, x2=x2, y2=y2, stroke=stroke, **more)

    def text(
        self, x: float, y: float, text: str, anchor: str = "start", fill: str = INK, **more: object
    ) -> None:
        self.add("text", text, x=x, y=y, text_anchor=anchor, fill=fill, **more)

    def render(self) -> str:
        size = f'viewBox="0 0 {self.width:g} {self.height:g}" width="{self.width:g}" height="{self.height:g}"'
        font = 'font-family="system-ui, sans-serif" font-size="12"'
        label = f'role="img" aria-label="{escape(self.label)}"'
        head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font} {label}>'
        return legible(f'{head}<rect width="100%" height="100%" fill="#fff"/>{"".join(self._elements)}</svg>')


def legible(text: str) -> str:
    """With a mark in place of each character that XML cannot hold."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\N{REPLACEMENT CHARACTER}", text)


def shorten(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def tick_text(value: float) -> str:
    """With every digit, and no exponent unless that takes too much room. A year takes no comma."""
    if value and not 1e-6 <= abs(value) < 1e7:
        return f"{value:.12g}"
    plain = f"{value:,.6f}" if abs(value) >= 1e4 else f"{value:.10f}"
    return plain.rstrip("0").rstrip(".")
