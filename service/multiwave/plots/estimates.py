"""Estimates with their intervals, one row each."""

import math
from dataclasses import dataclass

from multiwave.plots.svg import ACCENT, MUTED, Axis, Canvas, shorten

_WIDTH, _ROW, _TOP = 860, 32, 30
#: Beyond this, a ratio has no number that a float can hold.
_LARGEST_LOG = 700


@dataclass(frozen=True)
class Interval:
    """A row: an estimate with its low and high ends, if it has one, and the same in words."""

    label: str
    figures: tuple[float, float, float] | None
    text: str
    muted: bool = False
    strong: bool = False


def _ratio_ticks(low: float, high: float) -> list[float]:
    """Round ratios within a range of logarithms."""
    low, high = max(low, -_LARGEST_LOG), min(high, _LARGEST_LOG)
    if high - low < 1.3:
        ticks = Axis([math.exp(low), math.exp(high)], 0, 1, ticks=6).ticks
    else:
        first, last = math.floor(low / math.log(10)), math.ceil(high / math.log(10))
        sizes = (1, 1.5, 2, 3, 5, 7) if high - low < 2.6 else (1, 2, 5) if high - low < 6 else (1,)
        ticks = [
            size * 10.0**power for power in range(first, last + 1, (last - first) // 6 + 1) for size in sizes
        ]
    return [tick for tick in ticks if tick > 0 and low <= math.log(tick) <= high]


def intervals_svg(title: str, measure: str, rows: list[Interval], *, ratio: bool) -> str:
    """With `ratio`, the figures are logarithms, and the axis is labelled with the ratios."""
    labels = [shorten(row.label, 40) for row in rows]
    left, right = 36 + 7 * max(map(len, labels), default=0), _WIDTH - 200
    bottom = _TOP + _ROW * len(rows)
    canvas = Canvas(_WIDTH, bottom + 46, title)
    axis = Axis([0.0, *(end for row in rows for end in row.figures or ())], left, right, ticks=6)
    ticks = [(tick, tick) for tick in axis.ticks]
    if ratio:
        ticks = [(math.log(tick), tick) for tick in _ratio_ticks(axis.ticks[0], axis.ticks[-1])]
    for place, value in ticks:
        canvas.line(axis(place), _TOP, axis(place), bottom)
        canvas.text(axis(place), bottom + 16, f"{value:g}", "middle", MUTED)
    canvas.line(axis(0), _TOP, axis(0), bottom, MUTED, stroke_dasharray="3 3")
    canvas.text((left + right) / 2, bottom + 38, measure + (", log scale" if ratio else ""), "middle", MUTED)
    canvas.text(_WIDTH - 4, _TOP - 10, f"{measure} (95% CI)", "end", MUTED)
    for i, (row, label) in enumerate(zip(rows, labels, strict=True)):
        y, colour = _TOP + _ROW * (i + 0.5), MUTED if row.muted else ACCENT
        weight = 600 if row.strong else 400
        canvas.text(4, y + 4, label, font_size=13, font_weight=weight)
        canvas.text(_WIDTH - 4, y + 4, row.text, "end", font_size=13, font_weight=weight)
        if row.figures:
            estimate, low, high = map(axis, row.figures)
            canvas.line(low, y, high, y, colour, stroke_width=2.5, stroke_linecap="round")
            fill = "#fff" if row.muted else colour
            canvas.add("circle", cx=estimate, cy=y, r=5, fill=fill, stroke=colour, stroke_width=2)
    return canvas.render()
