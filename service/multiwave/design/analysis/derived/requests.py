"""What may be asked of a fitted model."""

from datetime import date
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, model_validator

from multiwave import limits
from multiwave.design.spec.study_spec import FormulaText, Name
from multiwave.spelling import parse_date

Cell = bool | int | FiniteFloat | Name


def _days(time: object) -> object:
    days = parse_date(str(time)) if isinstance(time, str | date) else None
    return time if days is None else days


#: If follow-up runs from one date to another, a time is a date, or its days since 1970.
Time = Annotated[FiniteFloat, BeforeValidator(_days)]


class Question(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    model: Name | None = Field(None, description="One of the spec's `models`. Default: its `model`.")

    def __hash__(self) -> int:
        return hash(self.model_dump_json())


class ContrastQuestion(Question):
    """Sums and differences of coefficients."""

    of: list[FormulaText] = Field(
        min_length=1,
        max_length=limits.MAX_QUANTITIES,
        description="Such as `x + x:sex[m]`. A factor's or a spline's name stands for each of its terms.",
    )

    __hash__ = Question.__hash__


class MarginalQuestion(Question):
    """The mean outcome, were everyone to have each value of an exposure."""

    exposure: Name
    values: Annotated[list[Cell], Field(min_length=2, max_length=limits.MAX_CURVES)] | None = Field(
        None, description="The reference first. Default: its levels."
    )

    __hash__ = Question.__hash__


class SurvivalQuestion(Question):
    """Kaplan-Meier curves, of everyone or `by` a variable; or the Cox model's curves for some `profiles`."""

    times: Annotated[list[Time], Field(min_length=1, max_length=limits.MAX_TIMES)] | None = Field(
        None, description="Default: evenly spaced over the follow-up."
    )
    by: Name | None = Field(None, description="A column with a few values, or a condition such as age > 65.")
    start: Time | None = Field(None, description="Count risk from this time, among those who reach it.")
    profiles: list[dict[Name, Cell]] = Field(
        [], max_length=limits.MAX_CURVES, description="Each has a value for every variable right of the ~."
    )

    __hash__ = Question.__hash__

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.by and self.profiles:
            raise ValueError("give `by` or `profiles`, not both")
        return self
