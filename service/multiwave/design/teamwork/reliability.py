"""How well two reviewers agreed, before any adjudication."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.expressions.computed import Computed
from multiwave.design.reviews.double_review import differences, doubles
from multiwave.design.reviews.ledger import Ledger, Review
from multiwave.design.reviews.result_types import Unavailable
from multiwave.design.spec.study_spec import STATUS_COLUMN
from multiwave.stats.reliability import Interval, intraclass_correlation, kappa

_FEW_PAIRS = 30


class VariableReliability(BaseModel):
    """Its figures are null while no answer varies, and a correlation's limits while no pair differs."""

    name: str
    measure: Literal["kappa", "icc"]
    pairs: int = Field(description="Charts that the figure rests on.")
    agreed: int = Field(description="Those of them on which the two agreed, within any `tolerance`.")
    estimate: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    unavailable: Unavailable = None


class Reliability(BaseModel):
    """Of the charts that were reviewed twice, unweighted."""

    charts: int
    disagreements: int
    awaiting_second: int
    awaiting_adjudication: int
    waived: int = Field(description="Charts that were settled without their second review.")
    variables: list[VariableReliability]
    warnings: list[str]


def reliability(ledger: Ledger, _cohort: object = None) -> Reliability:
    chosen = doubles(ledger).values()
    pairs = [(double.first, double.second) for double in chosen if double.second]
    variables = [_of_variable(ledger, variable, pairs) for variable in ledger.codebook.variables if pairs]
    statuses = [(a.status, b.status) for a, b in pairs]
    if any(pair != ("validated", "validated") for pair in statuses):
        agreed = sum(a == b for a, b in statuses)
        variables.append(
            _row(STATUS_COLUMN, "kappa", len(pairs), agreed, kappa(*zip(*statuses, strict=True)))
        )
    few = f"With fewer than {_FEW_PAIRS} charts reviewed twice, the intervals are only rough."
    return Reliability(
        charts=len(pairs),
        disagreements=sum(double.disputed for double in chosen),
        awaiting_second=sum(double.awaits_second for double in chosen),
        awaiting_adjudication=sum(double.awaits_adjudication for double in chosen),
        waived=sum(double.settled and not double.second for double in chosen),
        variables=variables,
        warnings=[few] if 0 < len(pairs) < _FEW_PAIRS else [],
    )


def _of_variable(
    ledger: Ledger, variable: Variable, pairs: list[tuple[Review, Review]]
) -> VariableReliability:
    """Not documented is one more level for kappa, and leaves its chart out of a correlation."""
    name = variable.name
    if variable.levels:
        answers = [
            (a.values[name], b.values[name]) for a, b in pairs if name in a.values and name in b.values
        ]
        figure = kappa([a for a, _ in answers], [b for _, b in answers])
        return _row(name, "kappa", len(answers), sum(a == b for a, b in answers), figure)
    both = [(a, b) for a, b in pairs if a.has([name]) and b.has([name])]
    numbers = np.array([variable.encode([a.values[name], b.values[name]]) for a, b in both])
    behind = (
        {other.name for other in Computed(variable, ledger.codebook.variables).inputs}
        if variable.computed
        else {name}
    )
    agreed = sum(behind.isdisjoint(differences(ledger, a, b)) for a, b in both)
    return _row(name, "icc", len(both), agreed, intraclass_correlation(numbers))


def _row(
    name: str, measure: Literal["kappa", "icc"], pairs: int, agreed: int, figure: Interval | None
) -> VariableReliability:
    row = VariableReliability(name=name, measure=measure, pairs=pairs, agreed=agreed)
    if figure is None:
        row.unavailable = "every answer is the same" if pairs > 1 else "too few charts have two answers"
    elif figure.low == figure.high:
        row.estimate = figure.estimate
    else:
        row.estimate, row.ci_low, row.ci_high = figure
    return row
