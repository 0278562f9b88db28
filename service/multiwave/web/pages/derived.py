"""Marginal risks, survival and contrasts. The question is in the page's address, so that it can be kept."""

from fastapi import Response
from starlette.datastructures import FormData

from multiwave import design
from multiwave.errors import Conflict, InvalidInput, NotFound
from multiwave.report import derived
from multiwave.report.blocks import Figure, Table
from multiwave.report.findings import Findings
from multiwave.transport.downloads import download
from multiwave.web.routing import Pages
from multiwave.web.visit import Visit
from multiwave.workflow.core.access import Right
from multiwave.workflow.studies import estimates, report_contents

readers = Pages(Right.RESULTS)
PAGES = [readers]

#: Columns of the form.
_PROFILES = 3


def _items(visit: Visit, name: str) -> list[str]:
    return [item.strip() for item in visit.text(name).split(";") if item.strip()]


def _variables(found: Findings) -> list[str]:
    """Those right of the ~."""
    formula = found.model.parsed
    nodes = (*formula.atoms, *formula.offsets, *formula.strata)
    return list(dict.fromkeys(name for node in nodes for name in node.variables))


def _question(visit: Visit, found: Findings) -> design.Question | None:
    asked, model = visit.text("ask"), {"model": found.model_name}
    if asked == "contrasts":
        if not (of := _items(visit, "of")):
            raise visit.refusal("write a contrast, or the name of a factor", "of")
        return design.parse(design.ContrastQuestion, {"of": of, **model})
    if asked == "marginal":
        fields = {"exposure": visit.text("exposure", strip=False), "values": _items(visit, "values") or None}
        return design.parse(design.MarginalQuestion, fields | model)
    if asked not in ("groups", "profiles"):
        return None
    profiles = [
        {name: text for j, name in enumerate(_variables(found)) if (text := visit.text(f"profile-{k}-{j}"))}
        for k in range(_PROFILES * (asked == "profiles"))
    ]
    if profiles and not any(profiles):
        raise visit.refusal("fill in at least one profile", "profile-0-0")
    curves = {
        "times": visit.numbers(f"{asked}-times", "each time") or None,
        "start": next(iter(visit.numbers(f"{asked}-start", "the start")), None),
        "by": visit.text("condition") or visit.text("by", strip=False) or None,
        "profiles": [*filter(None, profiles)],
    }
    return design.parse(design.SurvivalQuestion, curves | model)


def _answer(visit: Visit, found: Findings, question: design.Question) -> list[Table | Figure]:
    family, names = found.model.family, found.names
    if isinstance(question, design.ContrastQuestion):
        return [
            derived.contrasts(estimates.answer(*visit.on_study, design.contrasts, question), family, names)
        ]
    if isinstance(question, design.MarginalQuestion):
        return [derived.marginal(estimates.answer(*visit.on_study, design.marginal, question), family, names)]
    stated, whole = (
        estimates.answer(*visit.on_study, design.survival, asked)
        for asked in (question, question.model_copy(update={"times": None}))
    )
    return [derived.curves(whole), derived.risks(stated, names)]


def _findings(visit: Visit) -> Findings:
    return report_contents.gather(*visit.on_study, visit.text("model", strip=False) or None)


@readers.get("/derived")
def derived_page(visit: Visit) -> Response:
    found, question, answer = _findings(visit) if visit.study.subjects else None, None, []
    try:
        if found and (question := _question(visit, found)):
            answer = _answer(visit, found, question)
    except (Conflict, InvalidInput) as error:
        visit.error = error
    if found and answer and (format := visit.text("download")):
        return _download(visit, question, answer, format)
    # The forms show what was asked, also when it is refused.
    visit.form = FormData(dict(visit.request.query_params))
    variables = _variables(found) if found else []
    status = 422 if visit.error else 200
    return visit.render(
        "derived.html", status, found=found, answer=answer, variables=variables, profiles=_PROFILES
    )


def _download(
    visit: Visit, question: design.Question | None, answer: list[Table | Figure], format: str
) -> Response:
    if format == "r" and isinstance(question, design.MarginalQuestion | design.SurvivalQuestion):
        archive = estimates.archive(estimates.export(*visit.on_study, question=question))
        return download(archive, "application/zip", "analysis.zip")
    for part in answer:
        if part.name == visit.text("part"):
            return download(*report_contents.write(*visit.on_study, format, part, visit.zone))
    raise NotFound("this answer has no such table or figure")
