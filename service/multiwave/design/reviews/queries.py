"""Queries to the reviewer: values that are kept, but are worth a second look at the chart.

A query never rests on the subject's own proxy, which would unblind the reviewer.
"""

from collections.abc import Callable, Iterator

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.cohort.codebook import Answer, Value, Variable, label_of
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.usual_range import usual_range
from multiwave.design.reviews.ledger import Ledger, Review
from multiwave.errors import quote
from multiwave.limits import MAX_FAULTS


class Query(BaseModel):
    """A stored value to check against the chart."""

    subject_id: str
    variable: str
    value: Value
    cause: str
    blocks: bool = Field(default=False, description="Whether there is no estimate until it is settled.")

    def __str__(self) -> str:
        return (
            f"Please check subject {quote(self.subject_id)}: {self.variable} is {label_of(self.value)}, "
            f"{self.cause}. It is saved; if it is a slip, correct it."
        )


def queries(ledger: Ledger, reviews: dict[str, Review], get_cohort: Callable[[], Cohort]) -> list[Query]:
    """The queries about some reviews that the ledger now holds."""
    answers = {subject: review.values for subject, review in reviews.items() if review.values}
    if not answers:
        return []
    found = [query for variable in ledger.codebook.variables for query in _unusual(ledger, variable, answers)]
    return [*found, *_unusable(ledger, reviews, get_cohort)][:MAX_FAULTS]


def _unusual(ledger: Ledger, variable: Variable, answers: dict[str, dict[str, Answer]]) -> Iterator[Query]:
    if variable.levels:
        return
    name, usual = variable.name, variable.usual
    if usual is None:
        others = [review.values[name] for review in ledger.reviews.values() if review.has([name])]
        usual = usual_range(np.array(variable.encode(others), dtype=float), variable.date)
    low, high = usual or (-np.inf, np.inf)
    given = {subject: value for subject, row in answers.items() if (value := row.get(name)) is not None}
    for (subject, value), number in zip(given.items(), variable.encode([*given.values()]), strict=True):
        if not low <= number <= high:
            sides = ("earlier", "later") if variable.date else ("lower", "higher")
            cause = f"far {sides[number > high]} than is usual in this study"
            yield Query(subject_id=subject, variable=name, value=value, cause=cause)


def _unusable(
    ledger: Ledger, reviews: dict[str, Review], get_cohort: Callable[[], Cohort]
) -> Iterator[Query]:
    """Values that a model cannot use beside the cohort's own, such as an exit before the entry."""
    validated = {variable.name for variable in ledger.codebook.variables}
    for name, model in ledger.spec.named_models.items():
        named = [set(node.variables) for node in model.parsed.expressions]
        named.append({name for node in model.parsed.responses[:-1] for name in node.variables})
        gives_na = any(part.is_na for node in model.parsed.expressions for part in node.walk())
        if any(names & validated and (model.subset or gives_na or names - validated) for names in named):
            yield from _objections(get_cohort().of_model(name), reviews)


def _objections(cohort: Cohort, reviews: dict[str, Review]) -> Iterator[Query]:
    names = [variable.name for variable in cohort.uncertain]
    answered = [subject for subject, review in reviews.items() if review.has(names)]
    rows = cohort.rows_of(answered)
    subjects, values = cohort.ids_at(rows[rows >= 0]), cohort.values_at(rows[rows >= 0])
    for variable in cohort.uncertain:
        values |= variable.arrays([reviews[s].values[variable.name] for s in subjects])
    for part, wrong, cause in cohort.model.objections(values):
        name = next(name for name in part.variables if name in names)
        for subject in (subjects[i] for i in np.flatnonzero(wrong)):
            why = f"but {cause}, and there is no estimate until that is settled"
            yield Query(
                subject_id=subject, variable=name, value=reviews[subject].values[name], cause=why, blocks=True
            )
