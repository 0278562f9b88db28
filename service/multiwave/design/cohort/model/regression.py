"""The regression model: builds its arrays from values, fits them, and gives influence functions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from multiwave.design.cohort.codebook import Coding, indicator_name
from multiwave.design.cohort.expressions.blanks import needed, overlooks_blanks, unfilled
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.operators import Expression, Values
from multiwave.design.cohort.model.data import Data
from multiwave.design.cohort.terms import (
    Column,
    Mixtures,
    Part,
    Terms,
    level_part,
    make_part,
    matrix,
    numeric_part,
)
from multiwave.design.spec.formula import Formula
from multiwave.design.spec.study_spec import Family
from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote
from multiwave.stats import glm
from multiwave.stats.arrays import Flags, Floats
from multiwave.stats.cox import Baseline, FollowUp, while_at_risk

#: The keys, among a cohort's `values`, of each subject's Cox stratum and cluster, which count from 0.
STRATUM, CLUSTER = "strata()", "cluster()"
#: Whoever seems outside a subset keeps a trace of weight, so that design-stage fits always exist.
_TRACE = 1e-6
_TWO_VALUED = ("logistic", "cox", "accuracy")

#: Some subjects' values, and the chances of their levels if imputed -> influence (terms by subjects).
Supposing = Callable[[Values, Mixtures | None], Floats]


class Model:
    """`uncertain` are the validated variables; `gaps` the columns that get a missing indicator."""

    def __init__(
        self, family: Family, formula: Formula, terms: Terms, uncertain: set[str], gaps: list[str]
    ) -> None:
        self.family, self.formula, scope = family, formula, terms.scope
        self._uncertain = uncertain
        self.columns = self._columns(terms, gaps)
        self.terms = [column.name for column in self.columns]
        for term in {term for term in self.terms if self.terms.count(term) > 1}:
            raise InvalidInput(f"the formula gives the term {quote(term)} twice")
        if not self.terms:
            raise InvalidInput("the formula has no terms")
        assert self.formula.outcome is not None
        self.outcome, self.event_level = outcome_part(self.family, self.formula.outcome, scope)
        times = time_parts(formula.responses[:-1], scope)
        self.time, self.entry = times[-1] if times else None, times[0] if formula.entry else None
        #: Whether follow-up runs on the calendar, so that its times are days since 1970.
        self.times_are_dates = bool(times) and scope.compile(times[0].atom).kind == "date"
        self.strata = [make_part(str(n), n, scope.compile(n).function, scope) for n in formula.strata]
        self.conditions = [
            make_part(str(n), n, condition(n, scope).function, scope) for n in formula.conditions
        ]
        self.offsets = [numeric_part(node, scope) for node in self.formula.offsets]
        self.varying = [j for j, column in enumerate(self.columns) if column.variables & uncertain]
        self.fixed = [j for j in range(len(self.columns)) if j not in self.varying]
        self.codings = {name: scope.codings[name] for name in self.formula.variables}
        self.references, self.warnings = terms.references, terms.warnings

    def _columns(self, terms: Terms, gaps: list[str]) -> list[Column]:
        cox = self.family == "cox"
        columns = [Column(())] if self.formula.intercept and not cox else []
        columns += terms.expand(self.formula, self.formula.intercept or cox)
        return columns + [Column((self._indicator(name, terms.scope),)) for name in gaps]

    def _indicator(self, name: str, scope: Scope) -> Part:
        """1 where a term needs the column and it is blank."""
        flag = indicator_name(name)
        users = [node for node in (*self.formula.atoms, *self.formula.offsets) if name in node.variables]
        if not any(overlooks_blanks(node, scope) for node in users):
            return Part(flag, Node("name", flag), lambda values: values[flag], None)

        def lacks(values: Values) -> Any:
            certain = {key: values[key] for key in values if key not in self._uncertain}
            found = needed(users, scope, unfilled(certain, self.formula.variables), in_doubt=True)
            return found.get(name, False) * values[flag]

        return Part(flag, Node("name", flag), lacks, None)

    @property
    def event(self) -> str | None:
        """What the model counts, in words: `died is yes`."""
        return None if self.event_level is None else f"{self.outcome.name} is {self.event_level}"

    def data(
        self, values: Values, size: int, weights: Floats | None = None, mixtures: Mixtures | None = None
    ) -> Data:
        if (inside := self.inside(values, mixtures)) is None:
            return self._data(values, size, weights, mixtures, None)
        inside = np.maximum(inside, _TRACE)
        data = self._data(values, size, inside if weights is None else weights * inside, mixtures, inside)
        # Whoever is outside need not have a value of every term.
        for array in data.arrays:
            if not np.isfinite(array.sum()):
                array[~np.isfinite(array)] = 0
        return data

    def _data(
        self,
        values: Values,
        size: int,
        weights: Floats | None,
        mixtures: Mixtures | None,
        inside: Floats | None,
    ) -> Data:
        follow_up = self.follow_up(values, size, mixtures)
        # Only arithmetic can have broken a tie, and imputed times have none.
        if follow_up and mixtures is None and any(part.atom.children for part in self.times):
            follow_up = follow_up.tied()
        return Data(
            self.family,
            matrix(self.columns, values, size, mixtures),
            self.outcome(values, mixtures),
            follow_up,
            self.offset(values, mixtures) + np.zeros(size) if self.offsets else None,
            weights,
            inside,
        )

    @property
    def times(self) -> list[Part]:
        return [part for part in (self.entry, self.time) if part]

    def follow_up(self, values: Values, size: int, mixtures: Mixtures | None = None) -> FollowUp | None:
        if self.time is None:
            return None
        *entries, exit = (part(values, mixtures) + np.zeros(size) for part in self.times)
        if self.conditions:
            *entries, exit = map(np.nan_to_num, (*entries, exit))
        if not entries:
            return FollowUp(exit, None, values.get(STRATUM))
        (entry,) = entries
        # An imputed exit may fall before the entry. A real one is an objection.
        return FollowUp(
            np.where(exit > entry, exit, entry + 1e-6 * (1 + abs(entry))), entry, values.get(STRATUM)
        )

    def inside(self, values: Values, mixtures: Mixtures | None = None) -> Any:
        """With a validated subset, 1 for each subject in it; or the chance of that, if values are imputed."""
        if not self.conditions:
            return None
        likeliest = {
            name: np.array(self.codings[name].numbers)[chances.argmax(axis=0)]
            for name, chances in (mixtures or {}).items()
        }
        return prod(np.nan_to_num(part({**values, **likeliest}, mixtures) * 1.0) for part in self.conditions)

    def offset(self, values: Values, mixtures: Mixtures | None = None) -> Any:
        return sum(part(values, mixtures) for part in self.offsets)

    def objections(self, values: Values) -> Iterator[tuple[Part, Flags, str]]:
        """What it cannot use, of subjects who are in its subset."""
        parts = [part for column in self.columns for part in column.parts] + self.offsets
        inside = self.inside(values)
        for part, wrong, cause in objections(self.family, self.outcome, self.times, parts, values):
            if (wrong := wrong if inside is None else wrong & (inside > 0)).any():
                blank = (n for n in part.variables if np.any(values.get(indicator_name(n), 0) * wrong))
                if np.isnan(part(values) * wrong).any() and (lacking := next(blank, None)):
                    cause += f" without {quote(lacking)}, which is missing"
                yield part, wrong, cause

    def influence_given(self, at: "Influence", values: Values, size: int) -> Supposing:
        baseline, forms = at.baseline, np.concatenate([at.beta[None], at.directions])
        fixed = forms[:, self.fixed] @ matrix([self.columns[j] for j in self.fixed], values, size)
        varying, slopes = [self.columns[j] for j in self.varying], forms[:, self.varying]
        if baseline is not None:
            fixed -= forms @ baseline.origin(values.get(STRATUM))
            mean, drift = at.directions @ baseline.mean, at.directions @ baseline.drift
            timing = [name for part in self.times for name in part.variables]
            searched: dict[tuple[int, ...], Any] = {}

        def influence(supposed: Values, mixtures: Mixtures | None) -> Floats:
            linear = fixed
            if varying:
                x = matrix(varying, supposed, size, mixtures)
                linear = fixed + (slopes * x if len(x) == 1 else slopes @ x)
            eta = linear[0] + self.offset(supposed, mixtures) if self.offsets else linear[0]
            y = self.outcome(supposed, mixtures)
            if baseline is None:
                return linear[1:] * (y - glm.FAMILIES[self.family].mean(eta))
            if (key := tuple(id(supposed[name]) for name in timing)) not in searched:
                follow_up = self.follow_up(supposed, size, mixtures)
                assert follow_up is not None
                # Keeping the values keeps their IDs from being used again.
                searched[key] = baseline.steps(follow_up), supposed
            steps, risk = searched[key][0], glm.capped_exp(eta)
            martingale = y - risk * while_at_risk(baseline.hazard, steps)
            return (
                linear[1:] * martingale - y * mean.take(steps[1], axis=1) + risk * while_at_risk(drift, steps)
            )

        return influence


def condition(node: Node, scope: Scope) -> Expression:
    """A part of a subset."""
    found = scope.compile(node)
    if found.kind != "logical" and (found.coding.text or set(found.coding.numbers) != {0, 1}):
        raise InvalidInput(f"the subset {quote(node)} is not a condition, such as age < 18")
    return found


def time_parts(times: list[Node], scope: Scope) -> list[Part]:
    """The exit, or the entry and the exit. Those two may be dates."""
    found = [scope.number(node, dates=len(times) == 2) for node in times]
    if len({time.kind == "date" for time in found}) > 1:
        raise InvalidInput(
            f"of {' and '.join(map(quote, times))}, one is a date and the other a number; a validated date "
            "with no proxy needs the type date"
        )
    return [make_part(str(node), node, time.function, scope) for node, time in zip(times, found, strict=True)]


def outcome_part(family: Family, node: Node, scope: Scope) -> tuple[Part, str | None]:
    """The outcome as a number and, if it has two values, the one that is the event."""
    outcome = scope.compile(node)
    coding, is_factor = outcome.coding, outcome.kind == "factor"
    if len(coding.numbers) == 2 and (family in _TWO_VALUED or is_factor or coding.indicator):
        return level_part(str(node), node, outcome, coding.event, scope), _event_label(node, coding)
    if is_factor:
        raise InvalidInput(f"the outcome {quote(node)} has {len(coding.numbers)} levels; it needs two")
    event = _event_label(node, coding) if coding.numbers == [0, 1] else "1" if family in _TWO_VALUED else None
    return numeric_part(node, scope), event


def _event_label(node: Node, coding: Coding) -> str:
    return "TRUE" if coding.yes_no and node.kind == "operator" else coding.label(coding.event)


def objections(
    family: Family, outcome: Part | None, times: list[Part], others: list[Part], values: Values
) -> Iterator[tuple[Part, Flags, str]]:
    """Each part that the model cannot use for some subjects, with those subjects and the cause.

    `times` are the exit, or the entry and the exit. With an entry, a time may be negative.
    """
    for part in dict.fromkeys(part for part in (outcome, *times, *others) if part):
        with np.errstate(all="ignore"):
            numbers = part(values)
        wrong, cause = ~(np.abs(numbers) < 1e100), "cannot be calculated"
        if not wrong.any() and part is outcome and family in _TWO_VALUED:
            wrong, cause = (
                (numbers != 0) & (numbers != 1),
                "must have just two values, such as 0 and 1; list any that means missing in `missing_codes`",
            )
        elif not wrong.any() and ([part] == times or (part is outcome and family == "poisson")):
            wrong, cause = numbers < 0, "cannot be negative"
        elif not wrong.any() and [part] == times[1:]:
            # Either may be the one at fault, so the objection names the variables of both.
            both = Node("operator", "-", (part.atom, times[0].atom))
            wrong, cause = numbers <= times[0](values), f"must be later than {times[0].name}"
            part = replace(part, atom=both)
        if wrong.any():
            yield part, wrong, f"{part.name} {cause}"


@dataclass(frozen=True)
class Influence:
    """Influence on some coefficients as a function of one subject's own values, real or supposed.

    `directions` are those coefficients' rows of the inverse information.
    """

    model: Model
    beta: Floats
    directions: Floats
    baseline: Baseline | None

    def given(self, values: Values, size: int) -> Callable[..., Floats]:
        """For these subjects, a function from other values of the validated variables to influence."""
        influence = self.of_values(values, size)

        def finite_influence(changes: Values, mixtures: Mixtures | None = None) -> Floats:
            # A supposed value may lie outside the domain of a transform.
            with np.errstate(all="ignore"):
                result = influence(supposed := {**values, **changes}, mixtures)
                if self.model.conditions:
                    result = result * self.model.inside(supposed, mixtures)
                return result if abs(result.sum()) < 1e100 else np.where(np.abs(result) < 1e100, result, 0)

        return finite_influence

    def of_values(self, values: Values, size: int) -> Supposing:
        return self.model.influence_given(self, values, size)
