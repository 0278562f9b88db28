"""Deciding between two reviews of a chart."""

from collections.abc import Callable
from typing import Annotated, Literal, Self

import polars as pl
from pydantic import BaseModel, ConfigDict, Field, model_validator

from multiwave import limits
from multiwave.design.cohort.codebook import NOT_DOCUMENTED, Answer
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.reviews.double_review import differences, doubles
from multiwave.design.reviews.ledger import Ledger, Review, ReviewStatus
from multiwave.design.reviews.recording import Recorded, record
from multiwave.design.reviews.senders import Sender
from multiwave.design.spec.study_spec import STATUS_COLUMN, Name
from multiwave.design.teamwork.desk import Desk
from multiwave.design.teamwork.requests import Request, SubjectId, Text
from multiwave.errors import Conflict, InvalidInput, quote


class Side(BaseModel):
    by: str | None
    review_status: ReviewStatus
    values: dict[str, Answer]


class Disagreement(BaseModel):
    subject_id: str
    wave: int
    version: int = Field(description="To send back with the decision.")
    differs_in: list[str]
    first: Side
    second: Side


class Disagreements(BaseModel):
    disagreements: list[Disagreement]
    awaiting_second: list[str] = Field(description="The charts whose second review has yet to come.")


class ListDisagreements(Request[Disagreements]):
    route, reply = "GET /disagreements", Disagreements

    def at(self, desk: Desk) -> Disagreements:
        def side(review: Review) -> Side:
            return Side(by=review.by, review_status=review.status, values=review.values)

        found = [
            Disagreement(
                subject_id=subject,
                wave=desk.numbers[subject],
                version=desk.ledger.reviews[subject].version,
                differs_in=differences(desk.ledger, double.first, double.second),
                first=side(double.first),
                second=side(double.second),
            )
            for subject, double in desk.doubles.items()
            if double.second and double.awaits_adjudication
        ]
        waiting = [subject for subject, double in desk.doubles.items() if double.awaits_second]
        return Disagreements(disagreements=found, awaiting_second=waiting)


class Adjudication(BaseModel):
    """A chart's final review. Keeping the first before there is a second does without the second."""

    model_config = ConfigDict(extra="forbid")
    subject_id: SubjectId
    reason: Annotated[Text, Field(min_length=1)]
    keep: Literal["first", "second"] | None = Field(None, description="The review to start from.")
    values: dict[Name, bool | int | float | Text | None] = Field(
        {},
        max_length=limits.MAX_VALIDATED,
        description="Answers in place of its own. Null is not documented.",
    )
    review_status: ReviewStatus | None = None
    version: int | None = Field(None, description="If the review has changed since this one, 409.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.keep or self.values or self.review_status):
            raise ValueError("say which review to keep, or give values or a review_status")
        return self


def adjudicate(
    ledger: Ledger, decision: Adjudication, get_cohort: Callable[[], Cohort], sender: Sender
) -> Recorded:
    subject, double = decision.subject_id, doubles(ledger).get(decision.subject_id)
    if double is None or not double.is_open:
        raise Conflict(f"subject {quote(subject)} does not wait for a second review or for adjudication")
    stored = ledger.reviews[subject]
    if decision.version not in (None, stored.version):
        raise Conflict(
            f"the first review of subject {quote(subject)} has changed since you saw it; look again"
        )
    base, other = (double.second, stored) if decision.keep == "second" else (stored, double.second)
    if base is None:
        raise Conflict(f"subject {quote(subject)} has no second review yet")
    status = decision.review_status or ("validated" if decision.values else base.status)
    asked = [variable.name for variable in ledger.codebook.variables if not variable.computed]
    for name in decision.values.keys() - set(asked):
        raise InvalidInput(f"values: {quote(name)} is not one of the questions")
    disputed = differences(ledger, base, other) if other and other.status == base.status else []
    if status == "validated" and not decision.keep:
        for name in set(disputed) - decision.values.keys():
            raise InvalidInput(
                f"values: the reviewers also differ in {quote(name)}; give it, or say which to keep"
            )
    values = {**(other.values if other else {}), **base.values, **decision.values}
    row = {ledger.spec.id_column: subject, STATUS_COLUMN: status}
    if status == "validated":
        # A date that is blank for the living is sent as a blank.
        undocumented = {v.name for v in ledger.codebook.variables if v.not_documented}
        given = {name: value for name, value in values.items() if value is not None or name in undocumented}
        row |= {name: _cell(given[name]) if name in given else "" for name in asked}
    return record(ledger, pl.DataFrame([row]), get_cohort, decision.reason, sender=sender, settling=True)


def _cell(value: Answer) -> str:
    return NOT_DOCUMENTED if value is None else str(int(value) if isinstance(value, bool) else value)
