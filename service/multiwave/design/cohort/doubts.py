"""What may be wrong in how a study was set up. It is said at upload, and with every result until settled."""

import re
from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np

from multiwave.design.cohort.codebook import Coding, label_of, level_order
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.event_words import says_event
from multiwave.design.cohort.missing_codes import suspected_codes
from multiwave.design.cohort.model import Accuracy
from multiwave.design.spec.formula import parse_condition
from multiwave.design.spec.functions import column_in
from multiwave.errors import quote
from multiwave.spelling import date_text, parse_number, spelt_apart

#: Names of a column whose 1 says that follow-up ended without the event.
_CENSORING = ("censored", "cnsr", "alive", "living", "survived")
_NUMERAL = re.compile(r"[-($€£¥ ]*\d[\d.,]*( ?[%$€£¥)]| [^\W\d][\w/]{0,7})?")
_SAYS_MISSING = re.compile(
    r"missing|unknown|refus|don.?t know|not (known|asked|stated|recorded|applicable|ascertained)|\bn/a\b",
    re.IGNORECASE,
)


def doubts(cohort: Cohort) -> list[str]:
    """Most serious first."""

    def make() -> list[str]:
        found = [*cohort.notices, *_unused_reviews(cohort), *_reversed(cohort)]
        found += [
            text for name in cohort.spec.coded_columns for text in _codes(cohort, name, cohort.codings[name])
        ]
        return [
            *found,
            *_scored(cohort),
            *_as_in_r(cohort),
            *_unused_settings(cohort),
            *cohort.model.warnings,
        ]

    return cohort.kept("doubts", make)


def _unused_reviews(cohort: Cohort) -> Iterator[str]:
    named = cohort.model.formula.variables
    for variable in cohort.variables:
        if variable.proxy in named and variable.name not in named:
            yield (
                f"The formula names the proxy {quote(variable.proxy)}, so its errors are not corrected. "
                f"Write {quote(variable.name)} in its place to use the reviews."
            )
    for given in cohort.spec.validated:
        asked_if = parse_condition(given.subset).variables if given.subset and given.name in named else []
        if cohort.model.event and not set(asked_if).isdisjoint(cohort.model.outcome.variables):
            yield (
                f"The model keeps to the subjects with {quote(given.subset)}, as {quote(given.name)} is "
                "asked of no others, and so selects them by their outcome. A date that the formula does not "
                "need may be blank without a subset."
            )
    if not cohort.uncertain:
        names = ", ".join(quote(variable.name) for variable in cohort.variables)
        yield (
            f"The model uses no review, as it has no validated variable ({names}). Nothing is corrected, and "
            "the naive estimate, on the whole cohort, is the more precise."
        )


def _reversed(cohort: Cohort) -> Iterator[str]:
    """Two values of which the one that counts seems to say no, or whose words do not say which counts."""
    model = cohort.model
    parts = [model.outcome, *([model.flag] if isinstance(model, Accuracy) else [])]
    outcomes = [column_in(part.atom) for part in parts]
    for name, coding in model.codings.items():
        if len(coding.numbers) != 2 or cohort.spec.declares_levels(name):
            continue
        # A factor's term names its level, so only an event or a bare name can mislead.
        if name not in outcomes and (name not in model.references or coding.factor):
            continue
        first, second = (coding.label(n) for n in (sum(coding.numbers) - coding.event, coding.event))
        wordings = [{first: first, second: second}, *_value_labels(cohort, name, coding)]
        verdicts = [says_event(words.get(first, ""), words.get(second, "")) for words in wordings]
        is_worded = len(wordings) > 1 or (coding.text and coding.labels == level_order(coding.labels or []))
        # Of 0 and 1, it goes without saying.
        unsaid = name in outcomes and model.event and is_worded and (coding.text or coding.numbers != [0, 1])
        censors = (
            model.family == "cox" and name in outcomes and name.casefold() in _CENSORING and not is_worded
        )
        if min(verdicts) < 0 or (unsaid and max(verdicts) == 0) or censors:
            words = min(
                zip(verdicts[1:], wordings[1:], strict=True), key=lambda pair: pair[0], default=(0, {})
            )[1]
            labelled = f", which is labelled {quote(words[second])}" if second in words else ""
            counted = "The event is" if name in outcomes else f"The term {quote(name)} counts"
            yield f"{counted} {quote(second)}{labelled}, against {quote(first)}. {_turning(name)}"


def _value_labels(cohort: Cohort, name: str, coding: Coding) -> Iterator[dict[str, str]]:
    """Each set of words, by level, that the spec or the file gives to a variable or its proxy."""
    spec, column = cohort.spec, _column_of(cohort, name)
    sources = [given.value_labels for given in spec.validated if name in (given.name, given.proxy)]
    sources += [spec.labels[own].value_labels for own in (name, column) if own in spec.labels]
    sources += [cohort.notes[column].labels] if column in cohort.notes else []
    for labels in sources:
        places = {coding.position(level): words for level, words in labels.items()}
        if found := {label: places[k] for k, label in enumerate(coding.labels or []) if k in places}:
            yield found


def _turning(name: str) -> str:
    return (
        f"To turn that round, or to confirm it, declare the `levels` of {quote(name)}, the reference first."
    )


def _codes(cohort: Cohort, name: str, coding: Coding) -> Iterator[str]:
    if cohort.spec.missing_codes_of(name) is not None:
        return
    settle = "in `missing_codes`, or give the column an empty list there if"
    if coding.missing:
        codes = ", ".join(map(label_of, coding.missing))
        yield (
            f"Column {quote(name)} has two values besides {codes}, taken to mean missing. "
            f"List it {settle} it is a real value."
        )
    values, use = cohort.columns[name], cohort.use_of(name)
    as_numbers = not coding.levels and (use.fitted or use.calculated)
    found = suspected_codes(values, coding.date) if as_numbers else {}
    for code, label in cohort.notes[name].labels.items() if name in cohort.notes else ():
        if not coding.text and _SAYS_MISSING.search(label) and (count := np.sum(values == float(code))):
            found[float(code)] = int(count)
    if found:
        spelt = date_text if coding.date else label_of
        listed = ", ".join(f"{spelt(code)} in {count:,} rows" for code, count in found.items())
        yield (
            f"Column {quote(name)} has {listed}. That looks like a code for missing, but is read as a value. "
            f"List it {settle} it is real."
        )


def _scored(cohort: Cohort) -> Iterator[str]:
    """Codes for levels that the model takes for a measurement."""
    for name, coding in cohort.model.codings.items():
        proxy = _column_of(cohort, name)
        if coding.levels or proxy not in cohort.notes or name not in cohort.model.terms:
            continue
        codes = [float(code) for code in cohort.notes[proxy].labels]
        if codes and (np.isin(cohort.columns[proxy], codes) | np.isnan(cohort.columns[proxy])).all():
            yield (
                f"Every value of {quote(proxy)} has a label, but the model takes its codes as numbers. For a "
                f"term for each level write factor({name}), and for one slope as.numeric({name})."
            )


def _as_in_r(cohort: Cohort) -> Iterator[str]:
    for offset in cohort.model.formula.subtracted:
        yield (
            f"As in R, {offset} is added to the model although it follows a minus. To subtract it, put the "
            "minus inside its brackets; to have none, delete it."
        )
    for node in cohort.model.formula.nestings:
        if not any(cohort.model.codings.get(name, Coding()).levels for name in node.variables):
            yield f"As in R, {node} nests one side in the other. For their ratio, write I({node})."


def _column_of(cohort: Cohort, name: str) -> str:
    """The cohort column that stands for a model variable, if there is one."""
    return next((variable.proxy or "" for variable in cohort.uncertain if variable.name == name), name)


def _unused_settings(cohort: Cohort) -> Iterator[str]:
    spec = cohort.spec
    known = [*cohort.headings, *(variable.name for variable in spec.validated)]
    settings = {"levels": spec.levels, "missing": spec.missing, "missing_codes": spec.missing_codes}
    for setting, names in settings.items():
        for name in (name for name in names if name not in known) if isinstance(names, dict) else ():
            near = get_close_matches(name, known, n=1) or [
                k for k in known if k.casefold() == name.casefold()
            ]
            hint = f"; did you mean {quote(near[0])}?" if near else "."
            yield f"`{setting}` names {quote(name)}, which is not a column, so that has no effect{hint}"


def upload_warnings(cohort: Cohort) -> list[str]:
    """The doubts, and what is said only once."""
    warnings = list(doubts(cohort))
    for name, coding in cohort.codings.items():
        labels = coding.labels if coding.text and not coding.ordered and coding.labels else []
        numbers = [label for label in labels if parse_number(label) is not None]
        if spelt_apart(numbers):
            warnings.append(f"Column {quote(name)} has codes that are equal as numbers. They are kept apart.")
        elif not cohort.use_of(name).factor and 2 * sum(map(bool, map(_NUMERAL.fullmatch, labels))) > len(
            labels
        ):
            warnings.append(
                f"Column {quote(name)} is read as levels, as its numbers have units or words among them."
            )
    for other in list(cohort.population.models.values())[1:]:
        warnings += [f"Model {quote(other.name)}: {text}" for text in doubts(other) if text not in warnings]
    return warnings + cohort.warnings
