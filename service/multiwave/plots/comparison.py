"""Named rows compared in side-by-side panels of dots and whiskers."""

import math
from dataclasses import dataclass

from multiwave.plots.svg import ACCENT, MUTED, Axis, Canvas, shorten

_PANEL, _GAP, _ROW, _TOP = 170, 44, 26, 62


@dataclass(frozen=True)
class Panel:
    """A point is a value and the half-width of its interval. The axis always includes `reference`."""

    title: str
    points: list[tuple[float, float] | None]
    reference: float
    #: The quantity's own range, beyond which no whisker is drawn.
    low: float = -math.inf
    high: float = math.inf

    def ends(self, point: tuple[float, float]) -> tuple[float, float]:
        return max(point[0] - point[1], self.low), min(point[0] + point[1], self.high)


def comparison_svg(title: str, names: list[str], panels: list[Panel]) -> str:
    names = [shorten(name, 60) for name in names]
    left, bottom = 36 + 6.6 * max(map(len, names)), _TOP + _ROW * len(names)
    canvas = Canvas(max(left + len(panels) * (_PANEL + _GAP) - 12, 420), bottom + 32, title)
    canvas.text(12, 22, title, font_size=14, font_weight=600)
    middles = [_TOP + _ROW * (i + 0.5) for i in range(len(names))]
    for name, y in zip(names, middles, strict=True):
        canvas.text(12, y + 4, name)
    for i, panel in enumerate(panels):
        start = left + i * (_PANEL + _GAP)
        ends = [end for point in panel.points if point for end in panel.ends(point)]
        axis = Axis([panel.reference, *ends], start, start + _PANEL, ticks=3)
        canvas.text(start + _PANEL / 2, _TOP - 12, panel.title, "middle", font_weight=600)
        for tick in axis.ticks:
            canvas.line(axis(tick), _TOP, axis(tick), bottom)
            canvas.text(axis(tick), bottom + 16, f"{tick:g}", "middle", MUTED, font_size=11)
        canvas.line(axis(panel.reference), _TOP, axis(panel.reference), bottom, MUTED, stroke_dasharray="3 3")
        for point, y in zip(panel.points, middles, strict=True):
            canvas.line(axis.start, y, axis.end, y, stroke_dasharray="1 3")
            if point:
                low, high = panel.ends(point)
                canvas.line(axis(low), y, axis(high), y, ACCENT, stroke_width=2)
                canvas.add("circle", cx=axis(point[0]), cy=y, r=3.5, fill=ACCENT)
    return canvas.render()
