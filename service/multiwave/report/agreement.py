"""What the report says of each proxy's agreement with the reviews, in its table and in its figure alike."""

from collections.abc import Iterator, Sequence

from multiwave.design.reviews.result_types import Measure, VariableAgreement
from multiwave.report import scope
from multiwave.report.blocks import Span
from multiwave.report.findings import Findings
from multiwave.report.wording import AGREEMENT, count, is_share, listed


def heading(found: Findings, variable: VariableAgreement) -> list[str | Span]:
    text = f" against the records, in {count(variable.reviews, 'review')}"
    level = next((measure.level for _, measure in measures(found, variable) if measure.level), None)
    if variable.type == "date":
        text += ", with errors in days"
    elif variable.type == "binary" and level:
        text += f", with {found.names.level(variable.name, level)} as positive"
    return [found.names.with_unit(variable.name), Span(text, "muted")]


def measures(found: Findings, variable: VariableAgreement) -> Iterator[tuple[str, Measure]]:
    """Those worth showing, each with its label. What a model of accuracy estimates is left to its table."""
    names, elsewhere = found.names, found.modelled.get(variable.name, ())
    has_flag = any(model.family == "accuracy" for model in found.spec.named_models.values())

    def labelled(measure: Measure) -> str:
        label = AGREEMENT[measure.name]
        if measure.level is not None and variable.type != "binary":
            label = measure.name.upper() if measure.name in ("ppv", "npv") else label
            label += f": {names.level(variable.name, measure.level)}"
        # It must not be taken for the flag's.
        return f"{label}, of {variable.proxy}" if has_flag and measure.level is not None else label

    for measure in (measure for measure in variable.measures if measure.level not in elsewhere):
        if measure.name != "agreement" or all(map(is_share, variable.measures)):
            yield labelled(measure), measure
        # Two measurements are seldom equal to the last digit, however well they agree.
        elif variable.type != "continuous":
            yield "Exactly equal", measure
    yield from ((f"{labelled(measure)}, among all true cases", measure) for measure in variable.among_all)


def agreement_notes(found: Findings, variables: Sequence[VariableAgreement]) -> list[str]:
    """Each is said once, after the names of the variables that it is about, unless that is all of them."""
    about: dict[str, list[str]] = {}
    for variable in variables:
        for text in _notes(found, variable):
            about.setdefault(text, []).append(found.names.variable(variable.name))
    return [text if len(of) == len(variables) else f"{listed(of)}: {text}" for text, of in about.items()]


def _notes(found: Findings, variable: VariableAgreement) -> Iterator[str]:
    yield scope.weighted(variable.whom, found.names)
    if variable.among_all:
        yield "Among all true cases, one with no value on record counts as missed."
    if variable.name in found.modelled:
        yield "The flag's other measures are in the table of its accuracy."
    if not all(map(is_share, variable.measures)):
        yield (
            "An error is the record minus the review. An interval cannot allow for gross errors that no "
            "review met."
        )
    absent: dict[str, list[str]] = {}
    for label, measure in measures(found, variable):
        if measure.unavailable:
            absent.setdefault(measure.unavailable, []).append(label)
    yield from (f"No estimate, as {cause}: {'; '.join(labels)}." for cause, labels in absent.items())
