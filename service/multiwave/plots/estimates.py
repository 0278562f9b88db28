"""Estimates with their intervals, one row each."""

import math
from dataclasses import dataclass

from multiwave.plots.svg import ACCENT, INK, MUTED, NARROW, WIDE, Axis, Canvas, shorten, tick_text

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


def intervals_svg(
    title: str, measure: str, rows: list[Interval], *, ratio: bool, narrow: bool = False
) -> str:
    """With `ratio`, the figures are logarithms, and the axis is labelled with the ratios."""
    width, height = (NARROW, 62) if narrow else (WIDE, 32)
    labels = [shorten(row.label, 44) for row in rows]
    left, right = 18.0, width - 18.0
    if not narrow:
        left = 36 + 7.6 * max(map(len, labels), default=0)
        right = width - max([200, *(30 + 7.6 * len(row.text) for row in rows)])
    top = 22 if narrow else 30
    bottom = top + height * len(rows)
    canvas = Canvas(width, bottom + 46, title)
    ends = (end for row in rows for end in row.figures or ())
    axis = Axis([0.0, *ends], left, right, ticks=4 if narrow else 6)
    ticks = [(tick, tick) for tick in axis.ticks]
    if ratio:
        ticks = [(math.log(tick), tick) for tick in _ratio_ticks(axis.ticks[0], axis.ticks[-1])]
    middles = [top + height * (i + 1) - 13 if narrow else top + height * (i + 0.5) for i in range(len(rows))]
    # On a phone the grid keeps clear of the text between the rows.
    spans = [(y - 9, y + 9) for y in middles] if narrow else [(top, bottom)]
    free = -math.inf
    for place, value in ticks:
        for start, end in spans:
            canvas.line(axis(place), start, axis(place), end)
        if axis(place) - 3.5 * len(text := tick_text(value)) > free:
            canvas.text(axis(place), bottom + 16, text, "middle", MUTED)
            free = axis(place) + 3.5 * len(text) + 6
    for start, end in spans:
        canvas.line(axis(0), start, axis(0), end, MUTED, stroke_dasharray="3 3")
    canvas.text((left + right) / 2, bottom + 38, measure + (", log scale" if ratio else ""), "middle", MUTED)
    canvas.text(
        4 if narrow else width - 4, top - 8, f"{measure} (95% CI)", "start" if narrow else "end", MUTED
    )
    for row, label, y in zip(rows, labels, middles, strict=True):
        colour = MUTED if row.muted else ACCENT
        font = {"font_size": 13, "font_weight": 600 if row.strong else 400}
        canvas.text(4, y - 29 if narrow else y + 4, label, "start", INK, **font)
        if narrow:
            canvas.text(4, y - 13, row.text, "start", colour, **font)
        else:
            canvas.text(width - 4, y + 4, row.text, "end", INK, **font)
        if row.figures:
            estimate, low, high = map(axis, row.figures)
            canvas.line(low, y, high, y, colour, stroke_width=2.5, stroke_linecap="round")
            fill = "#fff" if row.muted else colour
            canvas.add("circle", cx=estimate, cy=y, r=5, fill=fill, stroke=colour, stroke_width=2)
    return canvas.render()
