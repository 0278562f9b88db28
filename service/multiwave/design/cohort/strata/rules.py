"""Rules on phase-1 columns, and the subjects that each rule selects."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pydantic import BaseModel, ConfigDict

from multiwave.design.cohort.codebook import Coding
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.population import Population
from multiwave.design.cohort.terms import matrix
from multiwave.design.spec.study_spec import MAIN, Stratifier
from multiwave.errors import InvalidInput, quote
from multiwave.lazy import cached_property
from multiwave.limits import MAX_LEVELS, MAX_STRATA
from multiwave.spelling import date_text, number_text
from multiwave.stats.arrays import Flags, Floats, Ints, Rows, blocks

#: Choices that affect precision alone are made on about this many subjects, however large the cohort.
WORKING_SIZE = 10_000


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Condition(Frozen):
    """A column is at a `level` (or, if `negated`, at another), or in the range (`above`, `at_most`].

    `missing` says whether gaps belong too. With neither level nor range, a condition selects just the gaps
    or just the rest.
    """

    column: str
    level: str | None = None
    negated: bool = False
    above: float | None = None
    at_most: float | None = None
    missing: bool = False
    #: The range is of days since 1970.
    dates: bool = False

    def __str__(self) -> str:
        spelt = date_text if self.dates else number_text
        low, high = (None if cut is None else spelt(cut) for cut in (self.above, self.at_most))
        if self.level is not None:
            text = f"{self.column}{'!=' if self.negated else '='}{self.level}"
        elif low is not None:
            text = f"{self.column}>{low}" if high is None else f"{low}<{self.column}<={high}"
        elif high is not None:
            text = f"{self.column}<={high}"
        else:
            return f"{self.column} {'missing' if self.missing else 'known'}"
        return f"{text} or missing" if self.missing else text

    def holds(self, cohort: Population, values: Floats) -> Flags:
        if self.level is not None:
            coding = cohort.codings.get(self.column) or Coding()
            numbers = dict(zip(coding.labels or [], coding.numbers, strict=True))
            # A level may have gone with an erased subject.
            number = numbers.get(self.level, np.nan) if numbers else float(self.level)
            inside = (values != number) & ~np.isnan(values) if self.negated else values == number
        elif self.above is None and self.at_most is None:
            return np.isnan(values) == self.missing
        else:
            low, high = -np.inf if self.above is None else self.above, self.at_most
            inside = values > low if high is None else (values > low) & (values <= high)
        return inside | np.isnan(values) if self.missing else inside


Rule = tuple[Condition, ...]


def rule_name(conditions: Rule) -> str:
    return ", ".join(map(str, conditions)) or "everyone"


class Score(Frozen):
    """A column worked out from phase 1: a weighted sum of a naive model's terms, and perhaps outcome.

    It is missing outside that model's subset. With no weights it is 1 inside the subset, and 0 outside.
    """

    name: str
    weights: dict[str, float]
    outcome: float = 0.0
    model: str = MAIN

    def values(self, population: Population, rows: Rows) -> Floats:
        cohort = population.models[self.model]
        if cohort.subjects is population.subjects and self.weights:
            return self._of(cohort, rows)
        own = rows_in(population, cohort)[rows]
        if not self.weights:
            return (own >= 0) * 1.0
        found = np.full(len(own), np.nan)
        found[own >= 0] = self._of(cohort, own[own >= 0])
        return found

    def _of(self, cohort: Cohort, rows: Rows) -> Floats:
        model, values = cohort.model, cohort.values_at(rows)
        # The indicator of a gap is gone if its only subject has been erased.
        weights = {term: weight for term, weight in self.weights.items() if term in cohort.scored}
        columns = [cohort.scored[term] for term in weights]
        outcome = model.outcome(values)
        total = np.array(list(weights.values())) @ matrix(columns, values, len(outcome))
        # Rounding keeps a subject that lies on a cut on the same side of it on every platform.
        return np.round(total + self.outcome * outcome, 7)


def rows_in(population: Population, cohort: Cohort) -> Ints:
    """Each subject's row in one of the population's models, or -1."""
    return population.kept(
        ("rows in", cohort.name), lambda: population.taken_from(cohort, np.arange(cohort.size), -1)
    )


@dataclass(frozen=True)
class Members:
    """Each subject's stratum, and each stratum's rows in key order. One who is in none has -1."""

    labels: Ints
    queues: list[Ints]

    @classmethod
    def of(cls, labels: Ints, count: int) -> "Members":
        order = np.argsort(labels.astype(np.int16), kind="stable")
        return cls(labels, np.split(order, np.bincount(labels + 1, minlength=count + 1).cumsum()[:-1])[1:])

    @cached_property
    def sizes(self) -> Ints:
        return np.array([len(queue) for queue in self.queues])

    def count(self, rows: Ints) -> Ints:
        """How many of these rows each stratum has."""
        return np.bincount(self.labels[rows] + 1, minlength=len(self.queues) + 1)[1:]

    @cached_property
    def working(self) -> tuple[Rows, Floats | None]:
        """A stratified random sample for design-stage work, and its weights: all of a small cohort."""
        if len(self.labels) <= WORKING_SIZE:
            return slice(None), None
        share = np.maximum(self.sizes / len(self.labels), 1 / len(self.sizes))
        counts = np.minimum(self.sizes, np.ceil(WORKING_SIZE * share).astype(np.intp))
        rows = np.concatenate([queue[:count] for queue, count in zip(self.queues, counts, strict=True)])
        return rows, np.repeat(self.sizes / np.maximum(counts, 1), counts)


def selector(
    cohort: Population, scores: tuple[Score, ...], rows: Rows, wanted: set[Condition]
) -> dict[Condition, Flags]:
    """Which of `rows` meet each condition."""
    names = {condition.column for condition in wanted}
    values = {score.name: score.values(cohort, rows) for score in scores if score.name in names}
    values |= {name: cohort.columns[name][rows] for name in names - set(values)}
    return {condition: condition.holds(cohort, values[condition.column]) for condition in wanted}


def labels_for(cohort: Population, rules: Sequence[Rule], scores: tuple[Score, ...] = ()) -> Ints:
    """Each subject's position in `rules`, which divide the cohort without overlap."""
    labels = np.zeros(cohort.size, dtype=np.intp)
    wanted = {condition for rule in rules for condition in rule}
    for rows in blocks(cohort.size, 65536):
        meets = selector(cohort, scores, rows, wanted)
        for label, rule in enumerate(rules[1:], 1):
            labels[rows][np.logical_and.reduce([meets[condition] for condition in rule])] = label
    return labels


def divide(cohort: Population, by: Stratifier, rows: Rows = slice(None)) -> list[Condition]:
    """The conditions into which a stratifier divides some subjects. Gaps are a level of their own."""
    name, coding = by.column, cohort.codings[by.column]
    values = cohort.columns[name][rows]
    known = values[~np.isnan(values)]
    gaps = [Condition(column=name, missing=True)] if len(known) < len(values) else []
    if not len(known):
        return gaps
    if by.cuts or by.quantiles:
        if coding.text:
            raise InvalidInput(f"{quote(name)} holds text, so it cannot be cut; stratify on its levels")
        cuts = by.cuts or sorted({_quantile(known, share) for share in by.quantiles or []})
        edges = pairwise([None, *cuts, None])
        return [
            Condition(column=name, above=low, at_most=high, dates=coding.date) for low, high in edges
        ] + gaps
    labels = coding.labels or [number_text(number) for number in np.unique(known)[: MAX_LEVELS + 1]]
    if len(labels) > MAX_LEVELS:
        raise InvalidInput(f"{quote(name)} has more than {MAX_LEVELS} values; stratify on quantiles or cuts")
    return [Condition(column=name, level=label) for label in labels] + gaps


def _quantile(values: Floats, share: float) -> float:
    """R's default quantile, rounded as far as it can be without moving any subject across it."""
    index = int((len(values) - 1) * share + 1e-9)
    low = float(np.partition(values, index)[index])
    return round_between(low, float(values.min(initial=np.inf, where=values > low)))


def round_between(low: float, high: float) -> float:
    """A short number in [low, high)."""
    if low.is_integer() or high == np.inf:
        return low
    shortest = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 17))
    return next((cut for cut in shortest if low <= cut < high), low)


def cross(
    cohort: Population, divisions: Sequence[Sequence[Condition | Rule]], scores: tuple[Score, ...] = ()
) -> tuple[list[Rule], Ints]:
    """The combinations, of one part of each division, that hold for someone; and each subject's."""
    rules: list[Rule] = [()]
    labels = np.zeros(cohort.size, dtype=np.intp)
    for division in divisions:
        parts = [part if isinstance(part, tuple) else (part,) for part in division]
        labels = labels * len(parts) + labels_for(cohort, parts, scores)
        present = np.bincount(labels, minlength=len(rules) * len(parts)) > 0
        if present.sum() > MAX_STRATA:
            raise InvalidInput(f"the stratifiers make more than the limit of {MAX_STRATA} strata")
        rules = [(*rules[i // len(parts)], *parts[i % len(parts)]) for i in np.flatnonzero(present)]
        labels = (present.cumsum() - 1)[labels]
    return rules, labels
