"""Named rows of stacked bars."""

import textwrap
from collections.abc import Sequence

from multiwave.plots.svg import MUTED, Axis, Canvas, shorten

#: Neighbours differ in lightness, so that they can be told apart in grey too.
COLOURS = ("#0b4f6c", "#58a9c9", "#b4690e", "#ecc27c", "#47604f", "#a5c4ae")
_WIDTH, _LINE, _LETTERS = 860, 15, 58


def stacked_svg(
    title: str, unit: str, series: Sequence[str], rows: Sequence[tuple[str, Sequence[int]]]
) -> str:
    """Each row has a value for each of up to six series. Long names are wrapped."""
    names = [textwrap.wrap(shorten(name, 4 * _LETTERS), _LETTERS) or [""] for name, _ in rows]
    heights = [_LINE * len(lines) + 10 for lines in names]
    left, top = 24 + 6.7 * max((len(line) for lines in names for line in lines), default=0), 32
    bottom = top + sum(heights)
    canvas = Canvas(_WIDTH, bottom + 44, title)
    axis = Axis([0, 5, *(sum(values) for _, values in rows)], left, _WIDTH - 44, ticks=5)
    for i, name in enumerate(series):
        canvas.add("rect", x=4 + 120 * i, y=5, width=12, height=12, rx=2, fill=COLOURS[i])
        canvas.text(22 + 120 * i, 15, name)
    for tick in axis.ticks:
        canvas.line(axis(tick), top, axis(tick), bottom)
        canvas.text(axis(tick), bottom + 16, f"{tick:,g}", "middle", MUTED)
    canvas.text((axis.start + axis.end) / 2, bottom + 36, unit, "middle", MUTED)
    for (_, values), lines, height in zip(rows, names, heights, strict=True):
        for i, line in enumerate(lines):
            canvas.text(4, top + 16 + _LINE * i, line)
        total, y = 0, top + height / 2 - 7
        for value, colour in zip(values, COLOURS, strict=False):
            if value:
                width = axis(total + value) - axis(total)
                canvas.add("rect", x=axis(total), y=y, width=width, height=14, fill=colour)
            total += value
        canvas.text(axis(total) + 6, y + 11, f"{total:,}", fill=MUTED)
        top += height
    return canvas.render()
