"""The one place that decides what a column means: its type, levels, reference and missing codes.

A reader only parses spellings. The decision is made here, from the cells and from how the study uses them,
and is stored with the study.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from multiwave.design.cohort.codebook import YES_NO, Coding, Value, Variable, coding_of, label_of
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.missing_codes import beside_two_values
from multiwave.design.cohort.usual_range import usual_range
from multiwave.design.spec.study_spec import Kind, StudySpec, Validated
from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_LEVELS
from multiwave.spelling import ISO_DATE, MISSING, parse_number, spelt_apart

_FEW = 12
_DATES = {"date": True, "as_written": True}
_ADVICE = " (a code for missing belongs in `missing_codes`, and levels in factor())"
_UNIT = r"^(\p{Sc} ?[0-9]|[0-9])"
#: A result that a laboratory gives in place of a number.
_OUT_OF_RANGE = re.compile(
    r"[<>\u2264\u2265].*|(less|greater|more) than .*|(below|above) .*|n/?d|b[ld]q|bdl|llo[dq]|trace"
    r"|(un|not |non-?)detect(ed|able)|(tnp|qns)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Use:
    """What a study does with a column."""

    #: It is wrapped in factor(), compared with quoted text, or declared categorical.
    factor: bool = False
    #: It is used in arithmetic, or cut.
    calculated: bool = False
    #: It makes strata.
    stratifies: bool = False
    #: It enters a regression.
    fitted: bool = False


def use_of(spec: StudySpec, name: str) -> Use:
    names = {name, *(given.name for given in spec.validated if given.proxy == name)}
    stratifiers = [item for item in spec.stratifiers if item.column == name]
    cut = any(item.cuts or item.quantiles for item in stratifiers)
    return Use(
        factor=any(names & (formula.factors | formula.matched) for formula in spec.formulas),
        calculated=cut or any(names & formula.calculated for formula in spec.formulas),
        stratifies=bool(stratifiers),
        fitted=len(names) > 1 or name in spec.predictors or any(name in f.variables for f in spec.formulas),
    )


def column_coding(source: Source, spec: StudySpec, name: str, use: Use) -> Coding:
    """The coding of a cohort column."""
    stated = spec.missing_codes_of(name)
    source = source.without(name, stated or [])
    if declared := spec.levels.get(name):
        _require_apart(source, name, Coding(**(fields := coding_of(declared, name, ordered=True))))
    else:
        fields = _inferred(source, name, use, guess_codes=stated is None)
    return Coding.model_validate({"missing": stated or [], **fields})


def _inferred(source: Source, name: str, use: Use, guess_codes: bool) -> dict[str, Any]:
    cells, source_type = source.series(name), source.frame.schema[name]
    if isinstance(source_type, pl.Enum) and len(levels := _categories(source, name)) > 1:
        fields = coding_of(levels, name, ordered=True)
        return fields if set(fields["levels"]) == {0, 1} else fields | {"factor": True}
    if cells.dtype == pl.Boolean:
        return coding_of(["no", "yes"], name)
    return (_of_text if cells.dtype == pl.String else _of_numbers)(source, name, use, guess_codes)


def _of_text(source: Source, name: str, use: Use, guess_codes: bool) -> dict[str, Any]:
    # A column that was stored as written still has its words for missing. A dash may be a test's result.
    source = source.without(name, sorted(MISSING - {"-", "--"}))
    cells, as_levels = source.series(name).drop_nulls(), use.factor or not (use.fitted or use.calculated)
    few = source.distinct(name)
    words = [str(word) for word in few or cells.head(2000)]
    if 2 * sum(bool(re.match(ISO_DATE, word)) for word in words) > len(words):
        # A few dates, such as those of visits, are levels unless something is worked out from them.
        if use.calculated or few is None or (len(few) > _FEW and not as_levels):
            return _DATES
    elif all(parse_number(word) is not None for word in words):
        if not (few and spelt_apart(words) and (use.factor or use.stratifies) and not use.calculated):
            return _of_numbers(source, name, use, guess_codes)
    elif not as_levels and (
        _measured(cells) or (use.calculated and all(word[0].isdigit() for word in words))
    ):
        source.numbers(name, _ADVICE)
    levels = source.levels(name)
    # What is left of Yes, y and No, once a code for missing has gone.
    answers = {YES_NO.position(level) for level in levels}
    return coding_of(["no", "yes"] if answers == {0, 1} and len(levels) > 2 else levels, name)


def _of_numbers(source: Source, name: str, use: Use, guess_codes: bool) -> dict[str, Any]:
    source = source.as_numbers(name)
    if use.factor:
        # Outside factor(), numbers are still numbers.
        return coding_of(source.levels(name), name) | {"factor": False}
    if use.calculated and source.has_packed_dates(name):
        return _DATES
    levels = source.distinct(name, 5) or []
    codes = beside_two_values(np.array(levels)) if guess_codes and use.fitted else []
    levels = [level for level in levels if level not in codes]
    if levels and set(levels) <= {0, 1}:
        levels = [0, 1]
    return (coding_of(levels, name) if len(levels) == 2 else {}) | ({"missing": codes} if codes else {})


def _categories(source: Source, name: str) -> list[Value]:
    """A categorical column's levels in their own order: numbers, if that loses nothing."""
    words = source.frame.schema[name].categories.to_list()  # type: ignore[attr-defined]
    if len(words) > MAX_LEVELS:
        present = set(source.levels(name))
        words = [word for word in words if word in present]
    numbers: list[Value] = [number for word in words if (number := parse_number(word)) is not None]
    return numbers if list(map(label_of, numbers)) == words else words


def _measured(cells: pl.Series) -> bool:
    """Whether text is numbers with something else among them, as opposed to levels."""
    head = cells.head(1000).unique()
    # Many values that differ only in their digits, such as "70 kg", are numbers with a unit.
    shapes = head.str.replace(r"[0-9][0-9.,]*", "").n_unique()
    if len(head) > _FEW and shapes == 1 and head.str.contains(_UNIT).all():
        return True
    if 2 * cells.cast(pl.Float64, strict=False).count() >= cells.count():
        return True
    distinct = cells.unique(maintain_order=True).head(2000).to_list()
    words = [word for word in distinct if parse_number(word) is None]
    numbers = len(distinct) - len(words)
    return numbers > max(4, 3 * len(words)) or (numbers > 0 and all(map(_OUT_OF_RANGE.fullmatch, words)))


def _require_apart(source: Source, name: str, coding: Coding) -> None:
    """Refuse codes such as 042 and 0042 if the declared levels would make them one."""
    if coding.text and source.series(name).dtype == pl.String:
        words = list(map(str, source.distinct(name) or []))
        for position in range(len(coding.numbers)):
            if spelt_apart(same := [word for word in words if coding.position(word) == position]):
                raise InvalidInput(
                    f"{quote(name)} has {' and '.join(map(quote, same[:2]))}, which its declared levels "
                    "do not tell apart: list each"
                )


def implied_kind(spec: StudySpec, name: str) -> Kind | None:
    """The type that a variable must have, to be a model's outcome."""
    for model in spec.named_models.values():
        outcome = model.parsed.outcome
        if outcome and (outcome.kind, outcome.value) == ("name", name) and model.family != "linear":
            return "count" if model.family == "poisson" else "binary"
    return None


def resolve(source: Source, spec: StudySpec, given: Validated) -> Variable:
    """A validated variable's type and levels: as declared, else from its place in the model or its proxy."""
    name, proxy, kind = given.name, given.proxy, given.type or implied_kind(spec, given.name)
    fields: dict[str, Any] = {"missing": spec.missing_codes_of(name) or []}
    if declared := given.levels or spec.levels.get(name) or spec.levels.get(proxy or name):
        fields |= coding_of(declared, name, ordered=True)
        if proxy:
            _require_apart(source, proxy, Coding(**fields))
            fields["missing"] += _codes_beside(source, spec, proxy, Coding(**fields))
    elif kind not in ("count", "continuous", "date"):
        fields |= _implied(source, spec, given, kind)
    if levels := fields.get("levels"):
        if (kind == "categorical" or len(levels) > 2) and set(levels) != {0, 1}:
            fields["factor"] = True
        kind = "binary" if len(levels) == 2 else "categorical"
    kind = "date" if fields.get("date") else kind or "continuous"
    fields |= {"not_documented": given.not_documented} | (_DATES if kind == "date" else {})
    variable = Variable(**fields, name=name, proxy=proxy, kind=kind, min=given.min, max=given.max)
    variable = variable.model_copy(
        update={"value_labels": _value_labels(variable, given), "computed": given.computed}
    )
    if proxy and not levels:
        usual = usual_range(source.coded(proxy, variable), variable.date)
        return variable.model_copy(update={"usual": usual})
    return variable


def _value_labels(variable: Variable, given: Validated) -> dict[str, str]:
    """Each must belong to a level, and must not be a way to write another."""
    found: dict[str, str] = {}
    for level, words in given.value_labels.items():
        position, where = variable.position(level), f"in the value_labels of {quote(given.name)}"
        if position is None:
            cause = variable.not_a_level(level) if variable.levels else "there are no levels to label"
            raise InvalidInput(f"{where}, {cause}")
        taken = variable.model_copy(update={"value_labels": found}).position_named(words)
        if taken not in (None, position) or (variable.not_documented and variable.says_not_documented(words)):
            raise InvalidInput(f"{where}, {quote(words)} for {quote(level)} could mean another answer")
        found[(variable.labels or [])[position]] = words
    return found


def _codes_beside(source: Source, spec: StudySpec, proxy: str, declared: Coding) -> list[float]:
    """A 9 or its like in the proxy of a variable whose two levels are declared."""
    if spec.missing_codes_of(proxy) is not None or not source.series(proxy).dtype.is_numeric():
        return []
    codes = beside_two_values(np.array(source.distinct(proxy, 5) or []))
    return [code for code in codes if declared.position(code) is None]


def _implied(source: Source, spec: StudySpec, given: Validated, kind: Kind | None) -> dict[str, Any]:
    factor = kind == "categorical" or any(
        given.name in model.parsed.factors for model in spec.named_models.values()
    )
    if given.proxy is None:
        if factor and kind != "binary":
            raise InvalidInput(f"{quote(given.name)} has no proxy to show its levels: declare its levels")
        return {"levels": [0, 1]} if kind == "binary" else {}
    use = replace(use_of(spec, given.proxy), factor=factor, fitted=True)
    coding = column_coding(source, spec, given.proxy, use)
    if kind == "binary" and len(coding.numbers) != 2:
        found = ", ".join(quote(label_of(v)) for v in (source.distinct(given.proxy) or [])[:6])
        raise InvalidInput(
            f"{quote(given.name)} is binary, but its proxy {quote(given.proxy)} does not have two values"
            f"{f' (it has {found})' if found else ''}: list any that means missing in `missing_codes`, "
            "declare its levels, or list a score under predictors"
        )
    if len(coding.numbers) == 1:
        raise InvalidInput(f"the proxy of {quote(given.name)} has only one level: declare its levels")
    return coding.model_dump()
