"""Studies that an earlier release began, whose rules for reading a cohort were not today's.

The reading is picked once, on loading. Strata, and so waves, were made from that release's reading, and keep
it until an amendment. Results come from today's reading, if that differs and the cohort can be read by it.

Edition 1 is release 0.1.0, which stored no codings. Edition 2 is release 0.2.0, in which a blank made any
condition blank, and times were moved to UTC.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import polars as pl

from multiwave.design.cohort.codebook import EDITION, Answer, Codebook, Coding, Variable, coding_of
from multiwave.design.cohort.codings import Use, resolve
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.expressions.blanks import overlooks_blanks
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.computed import computed_in
from multiwave.design.cohort.expressions.operators import Expression
from multiwave.design.cohort.terms import matrix
from multiwave.design.spec.study_spec import StudySpec
from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote
from multiwave.notes import ColumnNotes
from multiwave.spelling import CLOSING_LINE, SUMMARY_ROW
from multiwave.stats.arrays import BLOCK
from multiwave.stats.cox import merge_near_ties

Coded = TypeVar("Coded", bound=Coding)

_MISREAD = "The release that began this study"
_AMEND = "an amendment of the model or the cohort, if only to put its formula or subset in parentheses,"


class _BlanksSpread(Scope):
    def overlooks_blanks(self, node: Node) -> bool:
        return False

    def condition(self, test: Callable[..., Any], *operands: Expression) -> Expression:
        return super().condition(lambda *sides: test(*sides) + 0 * sum(sides), *operands)


class _AsDrawn(Cohort):
    _scope = _BlanksSpread
    #: The codings by today's rules, if those can read it; and the notices that an amendment does not settle.
    today: Codebook | None = None
    lasting: list[str]


class _FirstRelease(_AsDrawn):
    first_release = True

    def _coding(self, source: Source, name: str, use: Use) -> Coding:
        cells = source.series(name)
        if declared := self.spec.levels.get(name):
            return Coding(**coding_of(declared, name))
        if cells.dtype == pl.Boolean or 2 * cells.cast(pl.Float64, strict=False).count() < cells.count():
            return Coding(**coding_of(source.levels(name), name))
        if any(name in formula.factors for formula in self.spec.formulas):
            return Coding(**coding_of(source.levels(name), name) | {"factor": cells.dtype == pl.String})
        levels = source.distinct(name, 2) or []
        levels = [0, 1] if levels and set(levels) <= {0, 1} else levels
        return Coding(**coding_of(levels, name)) if len(levels) == 2 else Coding()


def reopen(
    spec: StudySpec,
    frame: pl.DataFrame,
    codebook: Codebook,
    notes: Mapping[str, ColumnNotes],
    answers: Iterable[Mapping[str, Answer]] = (),
) -> Cohort:
    """The cohort of a stored study, coded as its waves were drawn. `answers` are those of its reviews."""
    if codebook.edition == EDITION or not _may_be_misread(spec, codebook):
        cohort = Cohort(spec, frame, None, codebook, None, notes)
        for model in cohort.population.models.values() if codebook.edition < EDITION else ():
            model.notices = [*model.notices, *_lost_digits(model)]
        return cohort
    drawn = (_FirstRelease if codebook.columns is None else _AsDrawn)(
        spec, frame, None, codebook, None, notes
    )
    drawn.lasting = [*drawn.notices, *(_beyond_repair(drawn) if drawn.first_release else ())]
    drawn.lasting += [text for model in drawn.population.models.values() for text in _lost_digits(model)]
    try:
        until_amended = _correct(drawn, frame, codebook)
    except InvalidInput as refusal:
        # Not the refusal's own words, which may quote a patient's values.
        columns = ", ".join(map(quote, dict.fromkeys(f.column for f in refusal.faults if f.column)))
        until_amended = [
            f"{_MISREAD} accepted {columns or 'its cohort'}, which would now be refused as misread. These "
            "results rest on that reading, and could not be corrected: a dry run of the cohort in a new "
            "study names the cause."
        ]
    notices = [*until_amended, *_not_computed(drawn.variables, answers), *drawn.lasting]
    for model in drawn.population.models.values():
        model.notices = (model.corrected or model).notices = notices
    return drawn


def todays_reading(cohort: Cohort) -> tuple[Codebook, list[str]]:
    """The codings and notices that a study takes into an amendment. From then on it has one reading."""
    if not isinstance(cohort, _AsDrawn):
        return cohort.codebook, cohort.notices
    return cohort.today or Codebook(variables=cohort.variables), cohort.lasting


def _may_be_misread(spec: StudySpec, codebook: Codebook) -> bool:
    """Most studies cannot have been, and are read once."""
    if codebook.columns is None or any(c.date for c in (*codebook.columns.values(), *codebook.variables)):
        return True
    nodes = [node for formula in spec.formulas for node in formula.expressions]
    # Only a subset was accepted with an infinite side to a comparison, which it could not tell.
    is_computed = any(variable.computed for variable in codebook.variables)
    return bool(spec.conditions) or is_computed or any(overlooks_blanks(node, Scope({})) for node in nodes)


def _correct(drawn: _AsDrawn, frame: pl.DataFrame, stored: Codebook) -> list[str]:
    """Give each model that was misread its corrected cohort. Gives the notices that an amendment settles."""
    spec, population = drawn.spec, drawn.population
    if drawn.first_release:
        frame = pl.DataFrame([as_decimals(column) for column in frame])
    book = _by_todays_rules(drawn, frame, stored)
    whole = Cohort(spec, frame, None, book, None, drawn.notes, drawn.everyone)
    corrected, changes, left_out = {}, list[str](), list[str]()
    for name, own in ({drawn.name: None} | {model.name: model for model in spec.models}).items():
        model, right = population.models[name], whole.population.models[name]
        where = f" in the model {quote(name)}" if spec.models else ""
        # Only those who could be drawn, with the figures of everyone.
        kept = right.codebook.model_copy(update={"variables": book.variables, "columns": book.columns})
        alone = spec.of_model(own) if own else spec.model_copy(update={"models": []})
        today = Cohort(alone, frame, None, kept, population, drawn.notes)
        today.name = name
        if found := list(_changes(model, today)):
            corrected[name] = today
            changes += [change + where for change in found]
        if count := right.size - today.size:
            left_out.append(f"{count:,} subjects who belong{where or ' in the model'}")
    for name in whole.asked.keys() - {v for m in population.models.values() for v in m.formula.variables}:
        if count := int((whole.asked[name] & ~drawn.asked[name]).sum()):
            left_out.append(f"{count:,} subjects of whom {quote(name)} should be asked")
    drawn.today = whole.codebook
    drawn.lasting += _kept_in_utc(whole, frame, book)
    for name, today in corrected.items():
        population.models[name].corrected = today
    if changes:
        drawn.lasting.insert(
            0,
            f"{_MISREAD} {'; and '.join(changes)}. Its waves stand as they were drawn, and its estimates are "
            "corrected, so they differ from earlier ones.",
        )
    if not left_out:
        return []
    return [
        f"{_MISREAD} left out {' and '.join(left_out)}. They had no chance of review, so the results do not "
        f"speak for them: {_AMEND} brings them in, as late subjects."
    ]


def _by_todays_rules(drawn: Cohort, frame: pl.DataFrame, stored: Codebook) -> Codebook:
    """A validated variable changes only if every review that it could have stored keeps its meaning."""
    spec, source = drawn.spec, Source(frame, None)
    if stored.columns is None:
        fresh = (resolve(source, spec, given) for given in spec.validated)
        variables = [
            new if set(new.levels or []) == set(old.levels or []) else old
            for new, old in zip(fresh, stored.variables, strict=True)
        ]
        return Codebook(variables=variables, columns={})
    variables = [
        _as_written(v) if v.date and v.proxy and source.zones(v.proxy) is None else v
        for v in stored.variables
    ]
    columns = {name: _as_written(coding) for name, coding in stored.columns.items()}
    # Knots and centres stay, so that a term that was read rightly is the same term.
    models = {name: model.model_copy(update={"dropped": None}) for name, model in stored.models.items()}
    return stored.model_copy(
        update={"variables": variables, "columns": columns, "dropped": None, "models": models}
    )


def _as_written(coding: Coded) -> Coded:
    return coding.model_copy(update={"as_written": coding.date})


def _kept_in_utc(today: Cohort, frame: pl.DataFrame, book: Codebook) -> Iterator[str]:
    """Reviews were stored without their zones. That matters if it would matter to their proxies."""
    if names := [v.name for v in today.variables if v.date and v.proxy and not v.as_written]:
        written = book.model_copy(update={"variables": list(map(_as_written, book.variables))})
        right = Cohort(today.spec, frame, None, written, None, today.notes, today.everyone).population
        if any(any(_changes(model, right.models[name])) for name, model in today.population.models.items()):
            yield (
                f"{_MISREAD} moved the times of {' and '.join(map(quote, names))} to UTC, so some fall on "
                "another day than was written. Reviews were stored that way, so this could not be corrected."
            )


def _lost_digits(cohort: Cohort) -> Iterator[str]:
    """Terms such as a year and its square were taken for collinear."""
    head = slice(BLOCK)
    data = cohort.model.data(cohort.values_at(head), cohort.count(head))
    if cohort.model.family != "accuracy" and data.basis.is_needed:
        yield (
            f"{_MISREAD} lost digits of the large numbers in {quote(cohort.spec.model.formula)}, and may "
            "have fitted it without a term. These results are corrected."
        )


def _not_computed(variables: list[Variable], answers: Iterable[Mapping[str, Answer]]) -> Iterator[str]:
    answers = list(answers)
    for computed in computed_in(variables):
        name, count = computed.variable.name, 0
        for values in answers:
            if values.get(name, 0) is None and all(other.name in values for other in computed.inputs):
                with suppress(ValueError):
                    count += computed.of(values) is not None
        if count:
            yield (
                f"{_MISREAD} stored {quote(name)} as not documented in {count:,} reviews whose other answers "
                f"settle it. Results leave them out until {_AMEND} works it out again."
            )


def as_decimals(column: pl.Series) -> pl.Series:
    """Stata's 4-byte 5.7 was stored as 5.699999809."""
    if column.dtype == pl.Float64 and (short := column.cast(pl.Float32)).cast(pl.Float64).equals(column):
        return short.cast(pl.String).cast(pl.Float64)
    return column


def _changes(drawn: Cohort, today: Cohort) -> Iterator[str]:
    """What differs between the two readings' models."""
    if not np.array_equal(today.order, drawn.order):
        moved = len(np.setxor1d(today.order, drawn.order))
        if drawn.first_release:
            yield f"took codes for missing as values in {moved:,} subjects"
        else:
            yield f"put {moved:,} subjects on the wrong side of a condition"
        return
    old, new = ({c.name: c for c in cohort.model.columns} for cohort in (drawn, today))

    def differs(then: Any, now: Any) -> bool:
        # The first release's 4-byte floats are good to fewer digits.
        return not np.allclose(
            then, now, rtol=1e-5 if drawn.first_release else 1e-12, atol=1e-5, equal_nan=True
        )

    terms = [
        term
        for term in old | new
        if term not in old.keys() & new.keys()
        or differs(
            matrix([old[term]], drawn.values, drawn.size), matrix([new[term]], today.values, today.size)
        )
    ]
    if terms:
        yield f"misread the terms {', '.join(map(quote, terms[:12]))}"
    if differs(drawn.model.outcome(drawn.values), today.model.outcome(today.values)):
        yield f"misread the outcome {quote(today.model.outcome.name)}"
    others = ([*m.times, *m.offsets, *m.strata, *m.conditions] for m in (drawn.model, today.model))
    for then, now in zip(*others, strict=False):
        if differs(np.nan_to_num(then(drawn.values)), np.nan_to_num(now(today.values))):
            yield f"misread {quote(now.name)}"


def _beyond_repair(drawn: Cohort) -> Iterator[str]:
    """Signs of the faults that shared code now avoids, or that left nothing to correct from."""
    model = drawn.model
    if model.formula.subtracted:
        yield f"{_MISREAD} left out an offset that follows a minus. These results have it."
    if model.time and merge_near_ties(time := model.time(drawn.values)) is not time:
        yield f"{_MISREAD} lost ties of {quote(model.time.name)} to rounding. These results keep them."
    if drawn.subjects.ids.str.contains(f"(?i)^({CLOSING_LINE}|{SUMMARY_ROW})$").any():
        yield f"{_MISREAD} took a closing line of the file for a subject. Mark it ineligible if it is drawn."
    for name, values in drawn.columns.items():
        known = values[~np.isnan(values)]
        small, whole = known[known % 1 != 0], known[known % 1 == 0]
        thousands = (
            len(small) and (small >= 1).all() and small.max() < 100 and (np.round(small, 3) == small).all()
        )
        if thousands and (np.round(small, 2) != small).any() and (whole >= 100).any() and whole.max() < 1000:
            yield (
                f"{_MISREAD} may have taken the thousands marks of {quote(name)} for decimal points. If so, "
                "these results are wrong, and the cohort must go into a new study with `decimal` set."
            )
