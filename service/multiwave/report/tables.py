"""A study's tables, apart from those of its models."""

from collections.abc import Iterator, Sequence
from typing import Any

from multiwave import design
from multiwave.design.analysis.characteristics import MOST_LEVELS, Characteristic, Summary
from multiwave.design.analysis.proxy_by_truth import CrossTable
from multiwave.design.teamwork.reliability import Reliability
from multiwave.report import digits, scope, wording
from multiwave.report.agreement import agreement_notes, heading, measures
from multiwave.report.blocks import Row, Span, Table, Text
from multiwave.report.findings import Findings
from multiwave.report.names import Names
from multiwave.report.wording import NO_FIGURE, count, day, listed, number, percent

#: With more levels than this, a cross-table is too wide for a page, and its cells are listed.
_MOST_ACROSS = 6
_WEIGHTED_COUNTS = (
    "The weighted figures allow for each chart's chance of review. They are estimates, and each is rounded "
    "by itself."
)


def characteristics(found: Findings, described: design.Characteristics) -> Table:
    names = found.names
    whom = "subset" if described.subset_is_validated else count(described.subjects, "subject")
    name, title = found.for_model("characteristics", f"Characteristics of the {whom}")
    headings = ["Characteristic", "Naive (on record)"]
    if described.reviewed:
        headings += ["Corrected", "95% CI"]
    # A model of accuracy gives the prevalence itself, and a report has only one.
    outcome = found.model.parsed.responses[-1].variables if found.model.family == "accuracy" else []
    variables = [variable for variable in described.variables if variable.name not in outcome]
    rows = [
        Row(row.cells[: len(headings)], indented=row.indented)
        for variable in variables
        for row in _characteristic(variable, names)
    ]
    notes = [
        "Levels are number (%), or % if corrected. Naive figures are of the subjects who have a value "
        "on record."
    ]
    if described.subsets:
        notes.append(f"The subjects are those with {listed(described.subsets)}.")
    if described.subset_is_validated:
        notes.append("Naive figures are of those whom the records put in that subset.")
        if described.reviewed:
            notes.append(f"The reviews put about {described.subjects:,} in it.")
    if described.reviewed:
        checked = listed([names.variable(v.name) for v in variables if v.validated])
        notes.append(
            f"Corrected figures are estimated from {count(described.reviewed, 'review')}"
            + (f", which established {checked}" if checked else "")
            + ". A confidence interval (CI) is for this cohort's % or mean, so an exact figure has none."
        )
    if described.ineligible and described.whom is None:
        notes.append("They leave out subjects who would be found ineligible.")
    notes += scope.omissions(described.whom, names)
    if outcome:
        notes.append("The share of true cases is in the table of accuracy.")
    if described.omitted:
        notes.append(
            f"Dates, and factors of over {MOST_LEVELS} levels, are not shown: "
            f"{listed([*map(names.variable, described.omitted)])}."
        )
    return Table(
        name, title, headings, rows, range(1, 4), [" ".join(notes)], names.warnings(described.warnings)
    )


def _characteristic(variable: Characteristic, names: Names) -> Iterator[Row]:
    label = names.with_unit(variable.name)
    if variable.type == "levels":
        yield Row([label])
    for row in variable.summaries:
        if row.level is None:
            yield Row([f"{label}, mean (SD)", *_means(row)])
            continue
        naive = NO_FIGURE if row.naive is None else f"{count(row.naive_count)} ({percent(row.naive)})"
        share, low, high = digits.together([row.estimate, row.ci_low, row.ci_high], "percent")
        limits = "" if row.ci_low is None else f"{low} to {high}"
        yield Row([names.level(variable.name, row.level), naive, share, limits], indented=True)
    if variable.missing:
        yield Row(["No value on record", count(variable.missing), "", ""], indented=True)


def _means(row: Summary) -> list[str]:
    """Naive, corrected and the interval, all to the digits that it needs. Without one, the SD sets them."""
    width, limits = row.sd or row.naive_sd or 0, ""
    if row.ci_low is not None and row.ci_high is not None:
        width = row.ci_high - row.ci_low
        limits = f"{number(row.ci_low, width)} to {number(row.ci_high, width)}"
    pairs = (row.naive, row.naive_sd), (row.estimate, row.sd)
    return [*(NO_FIGURE if m is None else f"{number(m, width)} ({number(sd)})" for m, sd in pairs), limits]


def proxy_by_truth(found: Findings, crossed: CrossTable, place: int, warnings: Sequence[str]) -> Table:
    # Its weighted counts would give a second sensitivity, beside the raked one of a model of accuracy.
    names, is_weighted = found.names, len(crossed.levels) > 2 or crossed.name not in found.modelled
    levels = [names.level(crossed.name, level) for level in crossed.levels]
    recorded, rows = [*levels, "No value"], list[Row]()
    if len(levels) > _MOST_ACROSS:
        headings, numeric = (
            ["On record", "On review", "Charts reviewed", "Weighted to the cohort"],
            range(2, 4),
        )
        for record, charts, weighted in zip(recorded, crossed.charts, crossed.weighted, strict=False):
            cells = zip(levels, charts, weighted, strict=True)
            rows += [Row([record, truth, count(n), count(round(w))]) for truth, n, w in cells if n]
    else:
        headings = ["On record", *(f"On review: {level}" for level in levels), "Total"]
        numeric = range(1, len(headings))
        panels: dict[str, Sequence[Sequence[float]]] = {"Charts reviewed": crossed.charts}
        if is_weighted:
            panels["Weighted to the cohort"] = crossed.weighted
        for panel, counts in panels.items():
            totals = [sum(column) for column in zip(*counts, strict=True)]
            rows.append(Row([panel]))
            for record, line in [*zip(recorded, counts, strict=False), ("Total", totals)]:
                rows.append(Row([record, *(count(round(n)) for n in [*line, sum(line)])], indented=True))
    note = "These counts are not weighted. The table of accuracy allows for each chart's chance of review."
    if is_weighted:
        note = " ".join([_WEIGHTED_COUNTS, *scope.omissions(crossed.whom, names)])
        if crossed.whom and crossed.whom.subsets:
            note = f"The subjects are those with {listed(crossed.whom.subsets)}. {note}"
    title = f"{names.variable(crossed.name)} on record, by what the reviews found"
    return Table(f"proxy-by-truth-{place}", title, headings, rows, numeric, [note], names.warnings(warnings))


def agreement(found: Findings, measured: design.Agreement) -> Table:
    rows, variables = [], [variable for variable in measured.variables if variable.measures]
    for variable in variables:
        rows.append(Row([heading(found, variable)]))
        rows += [Row([label, wording.measured(m)], indented=True) for label, m in measures(found, variable)]
    title, headings = "Agreement of the records with the reviews", ["Measure", "Estimate (95% CI)"]
    warnings = found.names.warnings(measured.warnings)
    return Table("agreement", title, headings, rows, [1], agreement_notes(found, variables), warnings)


def reliability(twice: Reliability, names: Names) -> Table:
    rows = [
        Row(
            [
                names.variable(row.name),
                f"{count(row.agreed)} of {count(row.pairs)}",
                wording.RELIABILITY[row.measure],
                wording.with_interval(row, "correlation"),
            ]
        )
        for row in twice.variables
    ]
    note = (
        "These are of the two reviews as they were made, before adjudication, and are not weighted to the "
        "cohort."
    )
    if any(row.measure == "icc" for row in twice.variables):
        note += " A correlation's interval cannot allow for slips or extremes that these charts do not show."
    for row in (row for row in twice.variables if row.unavailable):
        note += f" {names.variable(row.name)} has no estimate, as {row.unavailable}."
    headings = ["Variable", "Agreed", "Measure", "Estimate (95% CI)"]
    return Table("reliability", "Agreement between reviewers", headings, rows, [1, 3], [note], twice.warnings)


def amendments(made: Sequence[Any]) -> Table:
    """Those of a stored study say who made them, and when."""
    rows = []
    for amendment in made:
        stage = f"after {count(amendment.reviewed, 'review')}" if amendment.waves else "before wave 1"
        when: Text = stage
        if hasattr(amendment, "made_at"):
            when = [f"{day(amendment.made_at)}, by {amendment.made_by} ", Span(stage, "muted")]
        why = amendment.reason or "No reason was given."
        rows.append(Row([str(amendment.number), when, " ".join(amendment.changes), why]))
    return Table("amendments", "Amendments", ["Number", "When", "What changed", "Why"], rows)


def columns(in_use: Sequence[design.ColumnInUse], names: Names) -> Table:
    rows = []
    for column in in_use:
        label: list[str | Span] = [names.with_unit(column.name)]
        label += [" ", Span(column.name, "code")] if names.variable(column.name) != column.name else []
        missing: list[str | Span] = [count(column.missing) if column.missing else "none"]
        missing += [Span(f" (blank, {', '.join(column.missing_as)})", "muted")] if column.missing_as else []
        values: Text = list(_levels(column, names))[1:] or wording.span(column)
        rows.append(Row([label, wording.roles(column), column.type, values, missing]))
    return Table("columns", "Columns in use", ["Column", "Used as", "Type", "Values", "Missing"], rows)


def _levels(column: design.ColumnInUse, names: Names) -> Iterator[str | Span]:
    """Each after a comma."""
    for row in column.levels:
        words = names.level(column.name, row.level)
        meaning = words if words != row.level else row.label
        yield from (", ", f"{row.level} = {meaning}" if meaning else row.level)
        yield Span(f" ({count(row.count)})", "muted")
        if row.level in (column.event, column.reference):
            yield Span(" event" if row.level == column.event else " reference", "strong")


def strata(found: Findings) -> Table:
    rows = []
    for row in found.strata:
        counts = (row.size, row.reviewed, row.pending, row.unobtainable, row.ineligible)
        rows.append(Row([found.names.stratum(row.name), *map(count, counts)], exact=row.name))
    headings = ["Stratum", "Subjects", "Reviewed", "To review", "Unobtainable", "Ineligible"]
    return Table("strata", "Strata", headings, rows, range(1, 6))


def waves(drawn: Sequence[Any], strategies: bool = True) -> Table:
    """Only the waves of a stored study have days."""

    def finished(wave: Any) -> str:
        if wave.status == "open":
            return f"Open, {count(wave.pending)} to review" if wave.pending else "Open, in double review"
        when = day(wave.completed_at) if wave.completed_at else "Yes"
        return f"{when}, closed early" if wave.closed_early else when

    def charts(wave: Any) -> str:
        drawn = wording.selected(wave)
        return f"{count(wave.size)} of {count(drawn)}" if drawn > wave.size else count(wave.size)

    cells = {"Wave": [f"Wave {wave.number}" for wave in drawn]}
    cells |= {"Strategy": [wording.strategy(wave.strategy) for wave in drawn]} if strategies else {}
    cells["Charts"] = [charts(wave) for wave in drawn]
    cells |= {"Drawn": [day(wave.drawn_at) for wave in drawn]} if all(w.drawn_at for w in drawn) else {}
    cells["Finished"] = [finished(wave) for wave in drawn]
    rows = [Row(row) for row in zip(*cells.values(), strict=True)]
    return Table("waves", "Waves", list(cells), rows, [list(cells).index("Charts")])
