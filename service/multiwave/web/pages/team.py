"""The team's notes, and the supervisor's pages: pace, assignments and adjudication."""

from collections import Counter

from fastapi import Response

from multiwave import design
from multiwave.design.teamwork import requests
from multiwave.design.teamwork.adjudication import Adjudication, ListDisagreements
from multiwave.errors import NotFound
from multiwave.report.wording import tidy
from multiwave.web import answers
from multiwave.web.listing import Listing
from multiwave.web.routing import Pages
from multiwave.web.visit import Visit
from multiwave.workflow.core.access import Right
from multiwave.workflow.people import members
from multiwave.workflow.team import desks, oversight, single_charts

reviewers, supervisors = Pages(Right.REVIEW), Pages(Right.SUPERVISE)
PAGES = [reviewers, supervisors]


def _state(note: requests.NoteView) -> str:
    return "Answered" if note.answered_by else "Flagged" if note.flagged else "Note"


@reviewers.get("/notes")
def notes(visit: Visit) -> Response:
    found = (
        desks.ask(*visit.on_study, requests.ListNotes(flagged=False)).notes if visit.study.subjects else []
    )
    rows = sorted(found, key=lambda note: (_state(note) != "Flagged", -note.number))
    listing = Listing(
        visit,
        rows,
        [
            ("Chart", lambda n: n.subject_id),
            ("When", lambda n: n.at),
            ("By", lambda n: n.author),
            ("Note", _state),
        ],
        {"By": lambda note: note.author, "State": _state},
    )
    handles = single_charts.handles(*visit.on_study, [note.subject_id for note in listing.rows])
    return visit.render("notes.html", listing=listing, handles=handles)


@supervisors.post("/notes", back=notes)
def answer_flag(visit: Visit) -> Response:
    fields = {"number": visit.whole("number", "the note"), "answer": visit.text("answer")}
    desks.ask(*visit.on_study, design.parse(requests.AnswerFlag, fields))
    return visit.redirect(visit.path("/notes"), "The answer is saved.")


@supervisors.get("/team")
def team(visit: Visit) -> Response:
    if not visit.study.subjects:
        return visit.render("team.html", pace=None)
    spec, pace = design.parse_spec(visit.study.spec), oversight.get_pace(*visit.on_study)
    people = [m.user for m in members.list_members(*visit.on_study) if Right.REVIEW.held_by(m.role)]
    left = single_charts.workload(*visit.on_study).left
    held = Counter(chart.held_by for chart in left if chart.held_by)
    columns = [name for name in spec.show_columns if name != spec.id_column]
    values = {tidy(chart.shown.get(name)) for chart in left for name in columns}
    return visit.render(
        "team.html",
        pace=pace,
        paces={row.reviewer: row for row in pace.reviewers},
        people=people,
        everyone=sorted({*people, *held, *(row.reviewer for row in pace.reviewers)}),
        held=held,
        assigned=Counter(name for chart in left for name in chart.assigned_to),
        assignments=desks.ask(*visit.on_study, requests.ListAssignments()),
        columns=columns,
        values=sorted(values)[:100],
        twice=oversight.get_reliability(*visit.on_study),
        names=visit.names,
    )


@supervisors.post("/team", back=team)
def assign(visit: Visit) -> Response:
    way, names = visit.text("way"), visit.texts("reviewers")
    if not names and not visit.text("undo"):
        raise visit.refusal("tick at least one reviewer", "reviewers")
    fields: dict[str, object] = {"reviewers": [] if visit.text("undo") else names}
    if way == "column":
        fields |= {"column": visit.text("column", strip=False), "value": visit.text("value")}
    elif listed := visit.text("subject_ids"):
        fields["subject_ids"] = [line.strip() for line in listed.splitlines() if line.strip()]
    with visit.about("value" if way == "column" else "subject_ids"):
        desks.ask(*visit.on_study, design.parse(requests.Assign, fields))
    return visit.redirect(visit.path("/team"), "The assignments are saved.")


@supervisors.post("/team/release", back=team)
def release(visit: Visit) -> Response:
    request = design.parse(requests.ReleaseCharts, {"reviewer": visit.text("reviewer") or None})
    return visit.redirect(
        visit.path("/team"), f"Charts released: {len(desks.ask(*visit.on_study, request).charts):,}."
    )


@supervisors.get("/disagreements")
def disagreements(visit: Visit) -> Response:
    if not visit.study.subjects:
        return visit.render("disagreements.html", found=None)
    found = desks.ask(*visit.on_study, ListDisagreements())
    return visit.render(
        "disagreements.html",
        found=found,
        names=visit.names,
        handles=single_charts.handles(*visit.on_study, [row.subject_id for row in found.disagreements]),
    )


@supervisors.post("/disagreements", back=disagreements)
def waive_second_reviews(visit: Visit) -> Response:
    if not visit.text("reason"):
        raise visit.refusal("say why these charts get no second review", "reason")
    waiting = desks.ask(*visit.on_study, ListDisagreements()).awaiting_second
    for subject in waiting:
        fields = {"subject_id": subject, "keep": "first", "reason": visit.text("reason")}
        oversight.adjudicate(*visit.on_study, design.parse(Adjudication, fields))
    return visit.redirect(visit.path("/disagreements"), f"Second reviews done without: {len(waiting):,}.")


@supervisors.get("/disagreements/{handle}")
def disagreement(visit: Visit) -> Response:
    subject = single_charts.subject_of(*visit.on_study, visit.request.path_params["handle"])
    listed = desks.ask(*visit.on_study, ListDisagreements()).disagreements
    found = next((row for row in listed if row.subject_id == subject), None)
    if found is None:
        raise NotFound("this chart does not wait for adjudication; a colleague may just have decided it")
    questions, both = desks.get_form(*visit.on_study).questions, found.second.values | found.first.values
    agreed = answers.stored({name: both[name] for name in both if name not in found.differs_in}, questions)
    return visit.render(
        "disagreement.html",
        found=found,
        chart=single_charts.get_chart(*visit.on_study, subject, unblind=True),
        questions=questions,
        asked=list(both),
        values=answers.sent(visit, questions) if visit.error else agreed,
        faults=answers.faults(visit),
    )


@supervisors.post("/disagreements/{handle}", back=disagreement)
def adjudicate(visit: Visit) -> Response:
    subject = single_charts.subject_of(*visit.on_study, visit.request.path_params["handle"])
    status = visit.text("review_status") or "validated"
    questions = desks.get_form(*visit.on_study).questions
    values = answers.sent(visit, questions) if status == "validated" else {}
    answers.require(values, questions)
    if not visit.text("reason"):
        raise visit.refusal("give a reason for the decision", "reason")
    fields = {
        "subject_id": subject,
        "values": values,
        "review_status": status,
        "reason": visit.text("reason"),
    }
    decision = design.parse(Adjudication, fields | {"version": visit.whole("version", "the version")})
    wave = oversight.adjudicate(*visit.on_study, decision).completed_wave
    return visit.redirect(
        visit.path("/disagreements"), "The decision is saved." + f" Wave {wave} is complete." * bool(wave)
    )
