"""A study's results as plots."""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

from multiwave import design
from multiwave.design.analysis.error_patterns import ErrorDirection, ErrorPattern, GroupErrors
from multiwave.design.analysis.proxy_by_truth import BlandAltman
from multiwave.design.reviews.result_types import Measure, TargetForecast, VariableAgreement
from multiwave.plots.bars import COLOURS, stacked_svg
from multiwave.plots.comparison import Panel, comparison_svg
from multiwave.plots.estimates import Interval, intervals_svg
from multiwave.plots.flow import flow_svg
from multiwave.plots.planes import bland_altman_svg, forecast_svg, scatter_svg
from multiwave.plots.svg import shorten
from multiwave.report import digits, wording
from multiwave.report.agreement import measures
from multiwave.report.blocks import Plot
from multiwave.report.findings import Findings
from multiwave.report.names import Names
from multiwave.simulation import SimulationResult

#: In days.
_YEAR = 365.2425


def _fitted(plot: Callable[..., str], *arguments: Any, **options: Any) -> Plot:
    return Plot(partial(plot, *arguments, **options))


def flow(findings: Findings) -> Plot:
    counts = findings.flow
    before = (
        textwrap.wrap(f"{counts.excluded:,} excluded, {findings.why_excluded}", 50) if counts.excluded else []
    )
    if counts.erased:
        before.append(f"{counts.erased:,} erased on request")
    after = [f"{counts.unobtainable:,} unobtainable", f"{counts.ineligible:,} ineligible"]
    if counts.pending:
        after.append(f"{counts.pending:,} still to review")
    if counts.released:
        after.append(f"{counts.released:,} not reviewed before their wave closed")
    files = "files" if any(made.kind == "subjects" for made in findings.ledger.amendments) else "file"
    steps = [
        (f"{counts.uploaded:,} in the cohort {files}", before),
        (f"{counts.cohort:,} in the study (phase 1)", [f"{counts.cohort - counts.drawn:,} not selected"]),
        (f"{counts.drawn:,} selected for review (phase 2)", after),
        (f"{counts.validated:,} validated", []),
    ]
    told = "; ".join(text for step, leaving in steps for text in (step, *leaving))
    return _fitted(flow_svg, f"Flow of subjects. {told}", steps)


def bland_altman(findings: Findings, measured: BlandAltman, points: bool) -> Plot:
    """Subjects' own values are read only if the `points` are drawn."""
    overall = measured.overall
    lines = {"Upper limit": overall.high, "Mean": overall.mean, "Lower limit": overall.low}
    texts = digits.together(list(lines.values()))
    limits = {f"{name} {text}": lines[name] for name, text in zip(lines, texts, strict=True)}
    title = f"Record minus review for {findings.names.variable(measured.name)}. {'; '.join(limits)}"
    x_name, y_name, year = "Mean of record and review", "Record minus review", 0
    if measured.date:
        year = math.floor(measured.groups[0].average / _YEAR)
        x_name, y_name = f"Mean of the two, years from {1970 + year}", f"{y_name}, days"

    def along(average: float) -> float:
        return average / _YEAR - year if measured.date else average

    def draw(narrow: bool = False) -> str:
        groups, dots = [(along(g.average), g.mean, g.low, g.high) for g in measured.groups], None
        if points:
            averages, differences = findings.points[measured.name]
            dots = [[*map(along, averages)], differences]
        return bland_altman_svg(title, x_name, y_name, limits, dots, groups, narrow=narrow)

    return Plot(draw)


def by_wave(findings: Findings, term: str) -> Plot:
    family = findings.model.family

    def row(label: str, fit: design.Estimate, muted: bool = False) -> Interval:
        text = wording.effect(fit[term], family)
        return Interval(label, wording.figures(fit[term]), text, muted, strong=fit is findings.estimate)

    rows = [row("Naive: records alone", findings.naive, muted=True)] if findings.naive else []
    for number, fit in findings.by_wave.items():
        state = " so far" if fit.provisional else ""
        rows.append(row(f"Wave {number}{state}: {wording.count(fit.reviewed, 'chart')}", fit))
    title = f"The estimate for {findings.names.term(term, family=family)}, by wave. "
    title += "; ".join(f"{row.label}, {row.text}" for row in rows)
    return _fitted(intervals_svg, title, wording.MEASURES[family], rows, ratio=wording.is_ratio(family))


def allocation_rows(findings: Findings) -> list[tuple[str, int, list[int]]]:
    """Each stratum's name, size and charts by wave. One that was later split keeps its own row."""
    rows: dict[str, tuple[str, int, list[int]]] = {}
    for wave in findings.waves:
        for row in wave.allocation:
            counts = rows.setdefault(row.stratum, (row.stratum, row.size, [0] * len(findings.waves)))[2]
            counts[wave.number - 1] = row.n
    names = findings.names
    return [(names.stratum(name), size, counts) for name, size, counts in rows.values()]


def allocation(findings: Findings) -> Plot:
    total = len(findings.waves)
    step = -(-total // len(COLOURS))
    spans = [(start, min(start + step, total)) for start in range(0, total, step)]
    series = [f"Wave {end}" if end - start == 1 else f"Waves {start + 1} to {end}" for start, end in spans]
    rows = [(name, [sum(counts[a:b]) for a, b in spans]) for name, _, counts in allocation_rows(findings)]
    return _fitted(stacked_svg, "Charts drawn, by stratum and wave", "Charts drawn", series, rows)


def strategies(preview: design.Preview, term: str, shown_as: str) -> Plot | str:
    usable = [option for option in preview.strategies if term in option.se]
    panels = [
        Panel("Standard error", [(option.se[term], 0) for option in usable], 0),
        Panel("Part that charts can remove", [(option.se_phase2[term], 0) for option in usable], 0),
    ]
    names = [wording.strategy(option.strategy) for option in usable]
    return _fitted(comparison_svg, f"Predicted for {shorten(shown_as, 80)}", names, panels) if usable else ""


def forecast(target: TargetForecast, charts: int) -> Plot:
    curve = [(point.charts, point.se) for point in target.curve]
    title = f"The standard error of {target.term} against further charts"
    return _fitted(forecast_svg, title, curve, target.se_floor, (charts, target.se))


def influence(plot: design.InfluencePlot) -> Plot:
    title = f"Influence on {plot.term} against its auxiliary"
    x_name, y_name = "Auxiliary, from the records", "Influence, from the review"
    return _fitted(scatter_svg, title, x_name, plot.auxiliary, y_name, plot.influence)


def agreement(findings: Findings, variable: VariableAgreement) -> Plot:
    rows = []
    shares = all(map(wording.is_share, variable.measures))
    for label, measure in measures(findings, variable):
        # Shares and errors have no axis in common, so a mixed list draws the errors alone.
        points = _points(measure, shares) if wording.is_share(measure) == shares else None
        rows.append(Interval(label, points, wording.measured(measure)))
    title = f"Agreement of the records with the reviews on {findings.names.variable(variable.name)}. "
    title += "; ".join(f"{row.label}, {row.text}" for row in rows)
    return _fitted(intervals_svg, title, "Per cent" if shares else "Record minus review", rows, ratio=False)


def error_pattern(pattern: ErrorPattern, names: Names) -> Plot:
    """Of all errors together or, if those hide the link, of each direction under a heading."""
    is_rate, rows = pattern.measure == "error_rate", []
    panels = [(_direction(pattern.variable, way, names), way.groups) for way in pattern.directions]
    for heading, groups in panels or [("", pattern.groups)]:
        if heading:
            rows.append(Interval(heading, None, "", strong=True))
        for group in groups:
            name = names.level(pattern.predictor, group.group)
            label = f"{shorten(name, 28)} ({wording.count(group.reviews, 'review')})"
            text = wording.with_interval(group, "percent" if is_rate else "number")
            rows.append(Interval(label, _points(group, is_rate), text))
    title = f"Errors in {names.variable(pattern.variable)} by {names.variable(pattern.predictor)}. "
    title += "; ".join(f"{row.label}, {row.text}" if row.text else row.label for row in rows)
    measure = "Per cent wrong" if is_rate else "Record minus review" if panels else "Mean size of error"
    return _fitted(intervals_svg, title, measure, rows, ratio=False)


def _direction(variable: str, direction: ErrorDirection, names: Names) -> str:
    if direction.recorded is None:
        return {"too_high": "Record too high", "too_low": "Record too low", "mean_error": "Mean error"}[
            direction.way
        ]
    found = "another" if direction.found is None else names.level(variable, direction.found)
    return f"{names.level(variable, direction.recorded)} on record, {found} on review"


def _points(figure: Measure | GroupErrors, is_share: bool) -> tuple[float, float, float] | None:
    if (middle := figure.estimate) is None:
        return None
    unit = 100 if is_share else 1
    low, high = (middle if end is None else end for end in (figure.ci_low, figure.ci_high))
    return unit * middle, unit * low, unit * high


def design_names(result: SimulationResult) -> list[str]:
    """Each row's name, with its strategy in words."""
    pairs = zip(result.rows, result.names(), strict=True)
    return [wording.strategy(row.strategy) + name.removeprefix(row.strategy) for row, name in pairs]


def simulation(result: SimulationResult) -> Plot:
    panels = [result.panel("mse_phase2"), result.panel("srs_charts")]
    title = f"{result.request.runs:,} simulated studies of {result.subjects:,} subjects"
    return _fitted(comparison_svg, title, design_names(result), panels)
