"""The answers on a chart's form, as text by the name of each variable."""

from collections.abc import Mapping, Sequence

from multiwave import design, limits
from multiwave.design.teamwork.form import Question
from multiwave.errors import Fault, InvalidInput
from multiwave.web.visit import Visit


def sent(visit: Visit, questions: Sequence[Question]) -> dict[str, str]:
    """The form names each question, as an amendment may have moved them since it was shown."""
    found = {}
    for i in range(limits.MAX_VALIDATED):
        if name := visit.text(f"name-{i}", strip=False):
            found[name] = visit.text(f"value-{i}") or design.NOT_DOCUMENTED * bool(visit.text(f"absent-{i}"))
        elif i < len(questions) and f"value-{i}" in visit.form:
            found[questions[i].name] = visit.text(f"value-{i}")
    return {question.name: found[question.name] for question in questions if question.name in found}


def stored(values: Mapping[str, design.Answer], questions: Sequence[Question]) -> dict[str, str]:
    return {q.name: q.spelt(values[q.name]) for q in questions if q.name in values and not q.computed}


def require(answers: Mapping[str, str], questions: Sequence[Question]) -> None:
    """In a file a blank can mean not documented. On a form it is a question that was missed."""
    if blank := [q.name for q in questions if answers.get(q.name) == "" and not q.optional]:
        raise InvalidInput.listing([Fault("this has no answer", column=name) for name in blank])


def faults(visit: Visit) -> dict[str | None, str]:
    """By question, why the form was refused."""
    found = visit.error.faults if isinstance(visit.error, InvalidInput) else []
    return {fault.column: fault.cause for fault in reversed(found)}
