"""Contrasts, marginal risks and survival, as tables and a plot."""

from functools import partial

from multiwave import design
from multiwave.design.analysis.derived.survival import SurvivalPoint
from multiwave.plots.planes import curves_svg
from multiwave.report import wording
from multiwave.report.blocks import Figure, Plot, Row, Table
from multiwave.report.names import Names
from multiwave.report.wording import NO_FIGURE, count, effect, p_value, percent
from multiwave.spelling import date_text


def contrasts(found: design.Contrasts, family: str, names: Names) -> Table:
    measure = "Difference" if family == "accuracy" else wording.MEASURES[family]
    rows = [Row([row.term, effect(row, family), p_value(row.p_value)]) for row in found.contrasts]
    notes = ["Each is a sum of coefficients, shown as a ratio."] * wording.is_ratio(family)
    if (test := found.joint) is None:
        notes.append("There are too few clusters to test them all together.")
    elif test.df > 1:
        name = (
            f"F({test.df}, {test.df_denominator:.1f})" if test.df_denominator else f"chi-squared({test.df})"
        )
        notes.append(
            f"Wald test of all together: {name} = {test.statistic:.2f}, P value {p_value(test.p_value)}."
        )
    headings = ["Contrast", f"{measure} (95% CI)", "P value"]
    return Table("contrasts", "Contrasts", headings, rows, (1, 2), notes, names.warnings(found.warnings))


def marginal(found: design.Marginal, family: str, names: Names) -> Table:
    exposure = found.question.exposure
    kind, shown = ("Risk", "accuracy") if family == "logistic" else ("Mean", "linear")
    headings = [names.with_unit(exposure), f"{kind} (95% CI)", "Difference (95% CI)", "P value"]
    rows = [[names.level(exposure, mean.term), effect(mean, shown)] for mean in found.means]
    rows[0] += ["Reference", "", *["Reference"] * bool(found.ratios)]
    for row, difference in zip(rows[1:], found.differences, strict=True):
        row += [effect(difference, shown), p_value(difference.p_value)]
    for row, ratio in zip(rows[1:], found.ratios, strict=False):
        row.append(effect(ratio, "linear"))
    note = (
        f"The model's {kind.lower()} for each subject with {names.variable(exposure)} set to that value, "
        f"averaged over the cohort, and corrected with {count(found.reviewed, 'review')}."
    )
    headings += ["Ratio (95% CI)"] * bool(found.ratios)
    return Table(
        "marginal",
        f"Marginal {kind.lower()}s",
        headings,
        list(map(Row, rows)),
        range(1, 5),
        [note],
        names.warnings(found.warnings),
    )


def _time(found: design.Survival, time: float) -> str:
    return date_text(time) if found.times_are_dates else f"{time:,g}"


def _about(found: design.Survival) -> str:
    way = (
        "from the Cox model"
        if found.question.profiles
        else "by Kaplan and Meier's method, with no adjustment"
    )
    text = f"Risk is 1 less survival, {way}, corrected with {count(found.reviewed, 'review')}."
    if (start := found.question.start) is not None:
        origin = _time(found, start) if found.times_are_dates else f"time {_time(found, start)}"
        text += f" It is counted from {origin}, among those who reach it."
    return text


def _risk(point: SurvivalPoint) -> str:
    if point.risk is None:
        return NO_FIGURE
    limits = "" if point.risk_low is None else f" ({percent(point.risk_low)} to {percent(point.risk_high)})"
    return percent(point.risk) + limits


def risks(found: design.Survival, names: Names) -> Table:
    by_time = zip(*(curve.points for curve in found.curves), strict=True)
    rows = [Row([_time(found, points[0].time), *map(_risk, points)]) for points in by_time]
    headings = ["Date" if found.times_are_dates else "Time", *(curve.name for curve in found.curves)]
    title = "Risk of the event by each time (95% CI)"
    return Table(
        "risks",
        title,
        headings,
        rows,
        range(1, len(headings)),
        [_about(found)],
        names.warnings(found.warnings),
    )


def curves(found: design.Survival) -> Figure:
    axis, zero, unit = ("Year", 1970, 365.2425) if found.times_are_dates else ("Time", 0, 1)
    lines = {
        curve.name: [
            (zero + p.time / unit, 100 * p.risk, 100 * (p.risk_low or p.risk), 100 * (p.risk_high or p.risk))
            for p in curve.points
            if p.risk is not None
        ]
        for curve in found.curves
    }
    title = "Risk of the event over time"
    note = f"{_about(found)} Lines join evenly spaced times, and bands are their 95% confidence intervals."
    return Figure("curves", title, Plot(partial(curves_svg, title, axis, "Risk, %", lines)), [note])
