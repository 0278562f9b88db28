"""A fitted model as a table, corrected beside naive."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace

from multiwave import design
from multiwave.design.reviews.result_types import coding_sentences
from multiwave.report import digits, scope, wording
from multiwave.report.blocks import Row, Span, Table, Text
from multiwave.report.findings import Findings
from multiwave.report.names import Names, are_adjacent
from multiwave.report.wording import count, number, sentence
from multiwave.spelling import parse_number


def designed(found: Findings, *, errors: bool = False) -> Table:
    """A model that the study was designed for, which has an estimate or a naive one."""
    name, title = found.for_model("coefficients", wording.model_name(found.model.family))
    table = _table(name, title, found, found.estimate, found.naive, found.targets, errors)
    notes = ["The study was designed for the terms in bold."]
    if found.respecified:
        notes = ["The terms in bold are the targets of the study as it was last amended."]
    notes += [] if found.naive or found.model.family == "accuracy" else [sentence(found.absent["naive"])]
    return replace(table, notes=[*table.notes, *notes])


def secondary(found: Findings, result: design.SecondaryResult, place: int) -> Table:
    """A saved analysis that has an estimate or a naive one."""
    title = f"Secondary analysis: {result.name}"
    table = _table(f"secondary-{place}", title, found, result.estimate, result.naive, (), False)
    # It may be what the model was before an amendment.
    role = (
        "A secondary analysis steers no wave."
        if found.respecified
        else "The sampling was not designed for this analysis."
    )
    return replace(
        table,
        notes=[*table.notes, f"{role} {saved_when(result)}"],
        warnings=[*map(sentence, filter(None, [result.unavailable])), *table.warnings],
    )


def saved_when(result: design.SecondaryResult) -> str:
    if result.after_locking:
        return "It was specified after the data were locked."
    if result.reviewed:
        return f"It was specified after {count(result.reviewed, 'review')}."
    return "It was specified before any chart was reviewed."


def standard_errors(found: Findings, fit: design.Estimate) -> Table:
    name, title = found.for_model("standard-errors", "Corrected coefficients and their standard errors")
    rows = [
        Row(
            [
                found.names.term(c.term, fit.references, fit.family),
                number(c.estimate, c.se or 0),
                number(c.se),
                number(c.se_phase2),
            ]
        )
        for c in fit.coefficients
    ]
    headings = ["Term", "Coefficient", "SE", "Phase-2 SE"]
    return Table(name, title, headings, rows, range(1, 4), [_about_errors(fit)])


def _table(
    name: str,
    title: str,
    found: Findings,
    fit: design.Estimate | None,
    naive: design.Estimate | None,
    targets: Container[str],
    errors: bool,
) -> Table:
    first, names = fit or naive, found.names
    assert first is not None
    columns = [*_columns("Corrected", fit, errors), *_columns("Naive", naive, False)]
    terms, rows = [coefficient.term for coefficient in first.coefficients], list[Row]()
    references, headed = first.references, set[str]()
    for term in terms:
        label: Text = names.term(term, references, first.family)
        if contrast := _contrast(names, term, references, found.levels):
            variable, level = contrast
            label, reference = names.level(variable, level), references[variable]
            if variable not in headed:
                headed.add(variable)
                rows.append(Row([names.with_unit(variable)]))
                # Without an intercept, the first factor has a coefficient for every level.
                if f"{variable}[{reference}]" not in terms:
                    cells = [at_reference for _, at_reference, _ in columns]
                    rows.append(Row([names.level(variable, reference), *cells], indented=True))
        elif term == "(Intercept)" and wording.is_ratio(first.family):
            label = [
                "Intercept",
                Span(f" (baseline {'odds' if first.family == 'logistic' else 'rate'})", "muted"),
            ]
        cells = [texts.get(term, wording.NO_FIGURE) for _, _, texts in columns]
        rows.append(Row([label, *cells], term in targets, contrast is not None, term))
    notes = [_about_model(first, fit), *_about_terms(names, first, headed)]
    if omissions := scope.omissions(first.whom, names):
        notes.append(" ".join(omissions))
    notes += [_about_errors(fit)] if fit and errors else []
    if fit and naive:
        own = [text for text in naive.warnings if text not in fit.warnings]
        if naive.subjects != fit.subjects:
            own.append(f"It includes the {count(naive.subjects - fit.subjects, 'subject')} who joined late.")
        notes.append(" ".join(["Of the naive fit:", *own]))
    headings = ["Term", *(heading for heading, _, _ in columns)]
    return Table(name, title, headings, rows, range(1, len(headings)), notes, names.warnings(first.warnings))


def _columns(
    kind: str, fit: design.Estimate | None, errors: bool
) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each column's heading, its cell in a reference row, and its cells by term."""
    if fit is None:
        return
    rows, family = fit.coefficients, fit.family
    yield (
        "Estimate (95% CI)"
        if family == "accuracy"
        else f"{kind} {wording.MEASURES[family].lower()} (95% CI)",
        f"{int(wording.is_ratio(family))} (reference)",
        {row.term: wording.effect(row, family) for row in rows},
    )
    if any(row.p_value is not None for row in rows):
        yield "P value", "", {row.term: wording.p_value(row.p_value) for row in rows}
    if errors:
        yield "SE", "", {row.term: number(row.se) for row in rows}
        yield "Phase-2 SE", "", {row.term: number(row.se_phase2) for row in rows}


def _contrast(
    names: Names, term: str, references: Mapping[str, str], levels: Mapping[str, Sequence[str]]
) -> tuple[str, str] | None:
    """The variable and the level, if a term compares one level with the reference."""
    if (reference := references.get(term)) is not None:
        known = levels.get(term) or {"FALSE": ["FALSE", "TRUE"], "no": ["no", "yes"]}.get(reference, [])
        if len(known) != 2 or reference not in known:
            return None
        other = known[1 - known.index(reference)]
        return (term, other) if are_adjacent(reference, other) else None
    variable, level = names.split(term) or ("", "")
    # The indicator of gaps is compared with the value that fills them, which need not be the reference.
    is_gap = level == "missing" and level not in levels.get(variable, ())
    return (variable, level) if variable in references and not is_gap else None


def subjects(fit: design.Estimate) -> str:
    """How many subjects a fit is about."""
    if fit.in_subset is None:
        return count(fit.subjects, "subject")
    return f"about {round(fit.in_subset):,} of {count(fit.subjects, 'subject')}"


def _about_model(first: design.Estimate, fit: design.Estimate | None) -> Text:
    text: list[str | Span] = [f"{wording.model_name(first.family)}, ", Span(first.formula, "code")]
    text.append(f", in {subjects(first)}")
    text += [" with ", Span(wording.listed(first.subsets), "code")] if first.subsets else []
    text += [f", in {first.clusters:,} clusters"] if first.clusters else []
    if fit:
        way = "generalized raking" if fit.estimator == "raking" else "inverse-probability weighting"
        text.append(f", corrected by {way} with {count(fit.reviewed, 'review')}")
    return [*text, ". CI, confidence interval."]


def _about_terms(names: Names, fit: design.Estimate, headed: Container[str]) -> Iterator[Text]:
    unshown = {name: level for name, level in fit.references.items() if name not in headed}
    sentences = coding_sentences(*names.coding(fit, unshown))
    if any(parse_number(level) is not None for level in unshown.values()):
        sentences.append("For two numbers that are not declared as levels, a coefficient is for a step of 1.")
    if fit.family != "accuracy" and any(names.is_interaction(row.term) for row in fit.coefficients):
        sentences.append(
            "A variable in an interaction has its own rows at the other's reference level, or 0."
        )
    if sentences:
        yield " ".join(sentences)
    for call, figures in fit.fixed.items():
        taken = (f"{name} {', '.join(digits.together(values)) or 'none'}" for name, values in figures.items())
        yield ["From the cohort, ", Span(call, "code"), f" has {'; '.join(taken)}."]


def _about_errors(fit: design.Estimate) -> str:
    text = "Standard errors (SE) are of the logarithm of the ratio. " if wording.is_ratio(fit.family) else ""
    text += "The phase-2 SE is the part that more charts can remove."
    if fit.effective_sample_size is not None:
        text += f" The weights' effective sample size is {count(round(fit.effective_sample_size))}."
    return text
