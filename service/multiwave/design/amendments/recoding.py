"""Carrying a study's codings, and its reviews, across an amendment."""

from collections.abc import Iterator
from typing import TypeVar

from multiwave.design.cohort.codebook import Answer, Codebook, Coding, Variable, level_order
from multiwave.design.cohort.codings import column_coding, resolve, use_of
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.expressions.computed import computed_in, optional_in
from multiwave.design.reviews.ledger import Ledger, Review
from multiwave.design.spec.study_spec import StudySpec
from multiwave.errors import Fault, InvalidInput, quote
from multiwave.limits import MAX_LEVELS

Coded = TypeVar("Coded", bound=Coding)


def for_spec(ledger: Ledger, old: Codebook, spec: StudySpec, source: Source) -> Codebook:
    """Each column is read as in a new study. Levels that nobody has declared keep their order."""
    source.require(spec.columns)
    known, subsets = {v.name: v for v in old.variables}, {v.name: v.subset for v in ledger.spec.validated}
    variables = []
    for given in spec.validated:
        was = known.get(given.name)
        since = was.added_after if was and subsets[given.name] == given.subset else len(ledger.waves)
        variables.append(
            _in_order(resolve(source, spec, given), was).model_copy(update={"added_after": since})
        )
    proxies = {given.proxy for given in spec.validated}
    columns = {
        name: _in_order(column_coding(source, spec, name, use_of(spec, name)), coding)
        for name, coding in (old.columns or {}).items()
        if name in spec.columns and name not in proxies
    }
    return Codebook(variables=variables, columns=columns)


def _in_order(new: Coded, old: Coding | None) -> Coded:
    if not (old and old.levels and new.levels) or old.ordered or new.ordered or old.missing != new.missing:
        return new
    same = set(new.levels) <= set(old.levels) and old.factor == new.factor and len(new.levels) > 1
    return new.model_copy(update={"levels": old.levels}) if same else new


def for_data(old: Codebook, spec: StudySpec, source: Source) -> tuple[Codebook, list[str]]:
    """New values must fit the codings, but a factor gains levels unless it is an outcome or declares them."""
    outcomes = {name for model in spec.named_models.values() for name in model.parsed.response_variables}
    columns, gained = {}, []
    for name, coding in (item for item in (old.columns or {}).items() if item[0] in spec.columns):
        columns[name] = coding
        if not coding.levels or coding.ordered or name in outcomes or set(coding.levels) == {0, 1}:
            continue
        if not (coding.text or use_of(spec, name).factor):
            columns[name] = column_coding(source, spec, name, use_of(spec, name))
            continue
        found = (source if coding.text else source.without(name, coding.missing).as_numbers(name)).distinct(
            name
        )
        new = [
            level for level in found or [] if coding.position(level) is None and not coding.is_blank(level)
        ]
        if new and len(levels := [*coding.levels, *new]) <= MAX_LEVELS:
            rest = level_order(map(str, levels[1:])) if coding.text else sorted(levels[1:], key=float)
            columns[name] = Coding.model_validate(coding.model_dump() | {"levels": [levels[0], *rest]})
            gained.append(f"The column {name} gained the levels {', '.join(map(quote, new))}.")
    return Codebook(variables=old.variables, columns=columns), gained


def recoded(ledger: Ledger, spec: StudySpec, variables: list[Variable]) -> dict[str, Review]:
    """The reviews whose values must be stored another way. Refuses if any no longer fits.

    A value of a variable that is no longer validated is kept, for it may be wanted again.
    """
    changed, faults, computed = {}, [], computed_in(variables)
    optional = optional_in(spec, variables)
    for subject, review in ledger.reviews.items():
        values = dict(review.values)
        for variable in (v for v in variables if v.name in values):
            try:
                values |= _read_again(variable, values.pop(variable.name), variable.name in optional)
            except ValueError as error:
                faults += [] if variable.computed else [(subject, variable.name, error)]
        for formula in computed:
            values.pop(name := formula.variable.name, None)
            try:
                if all(variable.name in values for variable in formula.inputs):
                    values[name] = formula.of(values)
            except ValueError as error:
                faults.append((subject, name, error))
        if values != review.values:
            changed[subject] = Review(review.status, values, None, review.version + 1)
    if faults:
        advice = "correct that review first, or allow its value"
        raise InvalidInput.listing(
            [Fault(f"for subject {quote(s)}, {error}; {advice}", column=name) for s, name, error in faults]
        )
    return changed


def _read_again(variable: Variable, value: Answer, is_optional: bool) -> Iterator[tuple[str, Answer]]:
    """What now means missing is not documented if that is allowed, and otherwise is asked for again."""
    if value is not None and not variable.is_blank(value):
        yield variable.name, variable.read(value)
    elif variable.not_documented or is_optional:
        yield variable.name, None
