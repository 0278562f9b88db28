"""The report from top to bottom. The pages show some of the same sections."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from multiwave._version import __version__
from multiwave.design.teamwork.reliability import Reliability
from multiwave.report import coefficients, figures, scope, tables, wording
from multiwave.report.agreement import agreement_notes, heading
from multiwave.report.blocks import Block, Cautions, Document, Figure, Heading, Paragraph, Span, Table
from multiwave.report.findings import Findings
from multiwave.report.methods.paragraph import methods
from multiwave.report.names import Names
from multiwave.report.wording import count, listed, number, sentence


def document(found: Findings, blocks: list[Block]) -> Document:
    if found.is_locked:
        state = "The data are locked."
    elif found.is_complete:
        state = "The review is complete. The data are not locked."
    else:
        reviewed = count(found.ledger.reviewed)
        state = f"Interim: {reviewed} of {count(found.spec.budget, 'chart')} reviewed."
    footer: list[str | Span] = [f"Multiwave {__version__}."]
    if found.cohort.digest:
        footer += [" SHA-256 of the stored cohort: ", Span(found.cohort.digest, "code")]
    return Document(found.spec.name, f"{wording.minute(found.at)} · {state}", blocks, footer)


def whole(found: Findings) -> Iterator[Block]:
    """Each block is worked out as it is reached. The supplement's tables and figures are S1, S2 and so on."""
    for prefix, blocks in (("", _manuscript(found)), ("S", _supplement(found))):
        seen = Counter[str]()
        for block in blocks:
            if isinstance(block, Table | Figure):
                seen[block.kind] += 1
                block = replace(block, label=f"{block.kind.capitalize()} {prefix}{seen[block.kind]}")
            yield block


def _manuscript(found: Findings) -> Iterator[Block]:
    models, names = [found, *found.further], found.names
    for model in models:
        yield from _summary(model)
    text, references = methods(found)
    yield from (Heading("Methods"), Paragraph(text, anchor="methods"))
    said = found.estimate.warnings if found.estimate else []
    yield Cautions(names.warnings([text for text in found.cohort.warnings if text not in said]))
    yield from [Heading("References", 2)] * bool(references)
    yield from (Paragraph(reference, "hint") for reference in references)
    yield from (Heading("Subjects"), _flow(found))
    for model in models:
        if described := model.characteristics:
            yield tables.characteristics(model, described)
    if found.agreement and any(variable.measures for variable in found.agreement.variables):
        yield Heading("The records against the reviews")
        yield from proxy_by_truth(found)
        yield tables.agreement(found, found.agreement)
    if fitted := [model for model in models if model.estimate or model.naive]:
        yield Heading("Models" if found.further else "Model")
        yield from map(coefficients.designed, fitted)
    yield from [Heading("Secondary analyses")] * bool(found.secondary)
    for place in range(1, len(found.secondary) + 1):
        yield from secondary(found, place)


def _flow(found: Findings) -> Figure:
    flow, notes = found.flow, []
    if gone := flow.excluded_reviews + flow.erased_reviews:
        notes.append(f"Those excluded or erased include {count(gone)} whose charts had been reviewed.")
    if found.estimate and found.estimate.left_out:
        late = count(found.estimate.left_out)
        notes.append(f"Those in the study include {late} who joined late, and whom the estimates leave out.")
    return Figure("flow", "Flow of subjects", figures.flow(found), notes)


def _summary(found: Findings) -> Iterator[Block]:
    yield Heading(f"Results: {found.model_name}" if found.model_name else "Results")
    if (fit := found.estimate) is None:
        yield Cautions([sentence(found.absent["estimate"])])
        return
    for term in found.targets:
        lead = f"{wording.headline(found.term(term), fit.family)}: "
        yield Paragraph([lead, Span(wording.effect(fit[term], fit.family), "strong")], "headline")
    yield Cautions(found.names.warnings(fit.warnings))


def _supplement(found: Findings) -> Iterator[Block]:
    names = found.names
    yield Heading("Supplement")
    yield from (coefficients.standard_errors(m, m.estimate) for m in [found, *found.further] if m.estimate)
    if found.estimate:
        yield from (Heading("The estimate, wave by wave", 2), *by_wave(found))
    if found.amendments:
        yield from (Heading("Changes to the study", 2), tables.amendments(found.amendments))
    yield from (Heading("How the cohort was read", 2), tables.columns(found.columns, names))
    if found.estimate and found.agreement:
        yield from (Heading("Agreement with the records", 2), *agreement(found))
    if found.reliability:
        yield from (Heading("Double review", 2), *reliability(found.reliability, names))
    if found.estimate and found.error_patterns:
        yield from (Heading("Where the errors are", 2), *error_patterns(found))
    if found.waves:
        yield from (Heading("Sampling", 2), tables.waves(found.waves))
        yield Figure("allocation", "Charts drawn, by stratum and wave", figures.allocation(found))
        yield tables.strata(found)
    if found.estimate and (forecast := found.forecast):
        yield Heading("What further charts would buy", 2)
        unknown = {row.term for row in found.estimate.coefficients if row.unavailable}
        for place, target in enumerate((t for t in forecast.targets if t.term not in unknown), 1):
            errors = (
                f": SE {number(target.se_now)} now, and {number(target.se_floor)} with every chart reviewed"
            )
            title: list[str | Span] = [found.term(target.term), Span(errors, "muted")]
            yield Figure(f"forecast-{place}", title, figures.forecast(target, forecast.charts))


def secondary(found: Findings, place: int) -> Iterator[Block]:
    """A saved analysis, by its place from 1."""
    result = found.secondary[place - 1]
    if result.estimate or result.naive:
        yield coefficients.secondary(found, result, place)
    else:
        lead = Span(f"Secondary analysis: {result.name}. ", "strong")
        yield Paragraph([lead, Span(result.analysis.formula, "code"), f". {coefficients.saved_when(result)}"])
        yield Cautions([sentence(result.unavailable)])


def proxy_by_truth(found: Findings) -> Iterator[Block]:
    if compared := found.proxy_by_truth:
        for place, crossed in enumerate(compared.tables, 1):
            yield tables.proxy_by_truth(found, crossed, place, compared.warnings)
        yield from bland_altman(found, points=False)


def bland_altman(found: Findings, *, points: bool) -> Iterator[Figure]:
    """With `points`, each shows subjects' own values, so no report has it."""
    compared, names = found.proxy_by_truth, found.names
    if compared is None or (points and not found.shows_points):
        return
    for place, measured in enumerate(compared.measurements, 1):
        title = f"Bland-Altman plot of {names.with_unit(measured.name)}"
        if points:
            title += ", with a point for each chart"
            note = "The points are not weighted. The dashed lines are"
        else:
            note = "The squares and bars, for equal groups of charts, and the dashed lines, for all, are"
        note += (
            " the mean difference and the 95% limits of agreement, from "
            f"{count(measured.overall.reviews, 'review')}."
        )
        name, plot = (
            f"bland-altman-{'points-' if points else ''}{place}",
            figures.bland_altman(found, measured, points),
        )
        yield Figure(
            name, title, plot, [note, scope.weighted(measured.whom, names)], names.warnings(compared.warnings)
        )


def by_wave(found: Findings, most: int | None = None) -> Iterator[Block]:
    for place, term in enumerate(found.targets[:most], 1):
        yield Figure(
            f"by-wave-{place}", [found.term(term), Span(", by wave", "muted")], figures.by_wave(found, term)
        )


def agreement(found: Findings) -> Iterator[Block]:
    for place, variable in enumerate(found.agreement.variables if found.agreement else [], 1):
        name = found.names.variable(variable.name)
        if variable.measures:
            plot, notes = figures.agreement(found, variable), agreement_notes(found, [variable])
            yield Figure(f"agreement-{place}", heading(found, variable), plot, notes)
        elif variable.proxy:
            yield Paragraph(f"No chart has {name} both on record and from a review.", "muted")
        else:
            yield Paragraph(f"{name} has nothing on record to compare with.", "muted")


def reliability(twice: Reliability, names: Names) -> Iterator[Block]:
    text = (
        f"{count(twice.charts, 'chart')} reviewed twice, with {count(twice.disagreements, 'disagreement')}."
    )
    further = {
        "Still to get a second review": twice.awaiting_second,
        "Still to adjudicate": twice.awaiting_adjudication,
        "Settled without a second review": twice.waived,
    }
    yield Paragraph(text + "".join(f" {what}: {count(n)}." for what, n in further.items() if n))
    if twice.variables:
        yield tables.reliability(twice, names)


def error_patterns(found: Findings) -> Iterator[Block]:
    learnt, names = found.error_patterns, found.names
    if learnt is None:
        return
    for saving in learnt.savings:
        text = (
            f"To be as precise about {found.term(saving.term)}, a simple random sample would need about "
            f"{count(saving.random_charts, 'chart')}, against the {count(saving.charts)} reviewed"
        )
        saved = saving.random_charts - saving.charts
        yield Paragraph(
            [f"{text}: a saving of ", Span(count(saved), "strong"), "."] if saved > 0 else f"{text}."
        )
    for place, pattern in enumerate((pattern for pattern in learnt.patterns if pattern.matters), 1):
        by = Span(f" by {names.variable(pattern.predictor)}", "muted")
        title: list[str | Span] = [f"Errors in {names.variable(pattern.variable)}", by]
        notes = [scope.weighted(pattern.whom, names)]
        if any(direction.recorded for direction in pattern.directions):
            notes.insert(0, "Each rate is among the subjects who have that level on record.")
        yield Figure(f"errors-{place}", title, figures.error_pattern(pattern, names), notes)
    unlinked = sorted((p.variable, p.predictor) for p in learnt.patterns if not p.matters)
    for variable, pairs in groupby(unlinked, lambda pair: pair[0]):
        others = listed([names.variable(predictor) for _, predictor in pairs])
        yield Paragraph(
            f"So far, errors in {names.variable(variable)} show no clear link with {others}.", "muted"
        )
    yield Paragraph(
        "Each direction of error is tested. Each predictor is taken on its own, so one may stand in for "
        "another."
        if learnt.patterns
        else "A study that has predictors, such as the clinic or the year, also shows its errors by "
        "each of them.",
        "hint",
    )
