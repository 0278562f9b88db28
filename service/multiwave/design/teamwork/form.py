"""The review form: each validated variable as a reviewer is asked for it."""

from pydantic import BaseModel, Field

from multiwave.design.cohort.codebook import NOT_DOCUMENTED, Answer, Variable, label_of
from multiwave.design.cohort.expressions.computed import optional_in
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.spec.study_spec import Kind, Validated


class Question(BaseModel):
    name: str
    label: str
    question: str
    help: str | None
    unit: str | None
    type: Kind
    choices: dict[str, str] = Field(description="By level, its words. Either may be sent.")
    min: float | None
    max: float | None
    not_documented: bool
    optional: bool = Field(default=False, description="It may be blank if the other answers do not need it.")
    computed: str | None = Field(description="If set, it is worked out and not asked.")

    @property
    def heading(self) -> str:
        return self.label + (f" ({self.unit})" if self.unit else "")

    def spelt(self, value: Answer) -> str:
        """A stored value as its reviewer would send it."""
        if value is None:
            return "" if self.optional and not self.not_documented else NOT_DOCUMENTED
        return ("no", "yes")[bool(value)] if set(self.choices) == {"no", "yes"} else label_of(value)

    def worded(self, value: Answer) -> str:
        return self.choices.get(self.spelt(value), self.spelt(value))


class ReviewForm(BaseModel):
    questions: list[Question]


def review_form(ledger: Ledger, _cohort: object = None) -> ReviewForm:
    given = {variable.name: variable for variable in ledger.spec.validated}
    optional = optional_in(ledger.spec, variables := ledger.codebook.variables)
    return ReviewForm(questions=[_question(v, given[v.name], v.name in optional) for v in variables])


def _question(variable: Variable, given: Validated, optional: bool) -> Question:
    return Question(
        name=variable.name,
        label=given.label or variable.name,
        question=given.question or given.label or variable.name,
        help=given.help,
        unit=given.unit,
        type=variable.kind,
        choices={level: variable.value_labels.get(level, level) for level in variable.labels or []},
        min=0 if variable.kind == "count" and variable.min is None else variable.min,
        max=variable.max,
        not_documented=variable.not_documented,
        optional=optional,
        computed=variable.computed,
    )
