"""One chart: its form, its draft, its notes and its history."""

import json
from contextlib import suppress
from dataclasses import dataclass

from fastapi import Response
from fastapi.responses import JSONResponse

from multiwave import design
from multiwave.design.reviews.senders import FLAG_COLUMN, NOTE_COLUMN, VERSION_COLUMN
from multiwave.design.teamwork import requests
from multiwave.design.teamwork.form import Question
from multiwave.errors import Conflict, InvalidInput, NotFound
from multiwave.web import answers, labels
from multiwave.web.routing import Pages
from multiwave.web.visit import POLICY, Visit
from multiwave.workflow.core.access import Right
from multiwave.workflow.studies import record_batches
from multiwave.workflow.team import desks, single_charts
from multiwave.workflow.team.single_charts import OneChart

reviewers = Pages(Right.REVIEW)
PAGES = [reviewers]

#: The form's fields besides the answers, by their names in a draft.
_REMARKS = {NOTE_COLUMN: "note", FLAG_COLUMN: "flag", "(reason)": "reason"}


@dataclass(frozen=True)
class Saved:
    """What a confirmation says. It comes from what is stored, and not from what was typed."""

    chart: OneChart
    questions: list[Question]


def just_saved(visit: Visit) -> Saved | None:
    if handle := visit.request.query_params.get("saved"):
        with suppress(NotFound):
            found = single_charts.get_chart(
                *visit.on_study, single_charts.subject_of(*visit.on_study, handle)
            )
            if found.review and found.review.by == visit.actor.name:
                return Saved(found, desks.get_form(*visit.on_study).questions)
    return None


def _subject(visit: Visit) -> str:
    return single_charts.subject_of(*visit.on_study, visit.request.path_params["handle"])


def _chart(visit: Visit, subject: str) -> OneChart:
    return single_charts.get_chart(
        *visit.on_study, subject, unblind=bool(visit.request.query_params.get("unblind"))
    )


def _typed(visit: Visit, questions: list[Question]) -> dict[str, str]:
    return {key: visit.text(field) for key, field in _REMARKS.items()} | answers.sent(visit, questions)


def _keep(visit: Visit, subject: str, typed: dict[str, str]) -> requests.SavedDraft:
    fields = {"subject_id": subject, "version": visit.whole("version", "the version") or 0}
    request = design.parse(requests.SaveDraft, fields | {"answers": typed if any(typed.values()) else {}})
    return desks.ask(*visit.on_study, request)


@reviewers.get("/charts/{handle}")
def chart(visit: Visit) -> Response:
    subject, query = _subject(visit), visit.request.query_params
    if not query.get("unblind") and not visit.error:
        desks.ask(*visit.on_study, requests.OpenChart(subject_id=subject))
    found, questions = _chart(visit, subject), desks.get_form(*visit.on_study).questions
    review, version = found.review, found.review.version if found.review else 0
    typed, seen = (json.loads(found.draft.answers), found.draft.version) if found.draft else ({}, version)
    if visit.error and not visit.text("status"):
        typed, seen = (
            _typed(visit, questions),
            int(text) if (text := visit.text("version")[:9]).isdecimal() else 0,
        )
    completing = bool(review and found.needs_work and not query.get("all") and not query.get("undo"))
    return visit.render(
        "chart.html",
        chart=found,
        questions=questions,
        completing=completing,
        asked=[
            q.name
            for q in questions
            if (
                q.name in found.work.asks
                if completing
                else q.name not in found.skips or (review and q.name in review.values)
            )
        ],
        values=answers.stored(review.values if review else {}, questions) | typed,
        typed=typed,
        seen=version,
        stale=bool(review and any(typed.values()) and seen != version),
        faults=answers.faults(visit),
        saved=just_saved(visit),
    )


def _next(visit: Visit, notice: str = "", saved: str = "") -> Response:
    query = f"?saved={saved}" if saved else ""
    try:
        subject = desks.ask(*visit.on_study, requests.NextChart.model_construct()).subject_id
    except NotFound:
        return visit.redirect(visit.path(f"/review{query}"), notice)
    return visit.redirect(
        visit.path(f"/charts/{single_charts.handles(*visit.on_study, [subject])[subject]}{query}"), notice
    )


@reviewers.post("/next")
def next_chart(visit: Visit) -> Response:
    return _next(visit)


def _row(visit: Visit, found: OneChart, typed: dict[str, str], questions: list[Question]) -> dict[str, str]:
    """The form as a record."""
    status, reason = visit.text("status") or "validated", visit.text("reason")
    row = {visit.study.spec["id_column"]: found.work.subject_id, design.STATUS_COLUMN: status}
    row |= {VERSION_COLUMN: visit.text("version") or "0"}
    if status != "validated":
        if not reason:
            raise InvalidInput(f"say why the chart is {status}")
        return row | {NOTE_COLUMN: f"{status.capitalize()}: {reason}"}
    given = answers.sent(visit, questions)
    if not any(given.values()):
        raise InvalidInput("enter what the chart says, or mark it unobtainable or ineligible")
    # A correction need not wait for the answers to questions that were added since.
    had = found.review.values if found.review and found.review.values and reason else None
    answers.require(given, [q for q in questions if had is None or q.name in had])
    blank = {question.name: "" for question in questions}
    return row | {key: typed[key] for key in (NOTE_COLUMN, FLAG_COLUMN) if typed[key]} | blank | given


@reviewers.post("/charts/{handle}", back=chart)
def save_chart(visit: Visit) -> Response:
    subject, questions = _subject(visit), desks.get_form(*visit.on_study).questions
    found, typed = _chart(visit, subject), _typed(visit, questions)
    try:
        row = _row(visit, found, typed, questions)
        receipt = record_batches.post_records(*visit.on_study, [row], reason=visit.text("reason"))
    except (Conflict, InvalidInput):
        with suppress(Conflict, InvalidInput):
            if not visit.text("status"):
                _keep(visit, subject, typed)
        raise
    _keep(visit, subject, {})
    unblind = "unblind=yes" * bool(visit.request.query_params.get("unblind"))
    here = visit.path(f"/charts/{found.handle}?{unblind}".removesuffix("?"))
    if receipt.queries:
        return visit.redirect(here, "Saved, with a query.")
    if receipt.completed_wave:
        return visit.redirect(
            visit.path(f"/review?saved={found.handle}"), f"Wave {receipt.completed_wave} is complete."
        )
    if not receipt.accepted and row[VERSION_COLUMN] == "0":
        return _next(visit, "That chart had been entered already, with the same answers as yours.")
    if found.review and not found.needs_work and not visit.text("undo"):
        return visit.redirect(
            here, "The correction is saved." if receipt.accepted else "The answers are as they were."
        )
    if row[design.STATUS_COLUMN] == "unobtainable" and not receipt.second_reviews:
        return _next(
            visit, f"{'Another' if receipt.replacements else 'No other'} chart takes its place.", found.handle
        )
    return _next(visit, saved=found.handle)


@reviewers.post("/charts/{handle}/draft")
def save_draft(visit: Visit) -> Response:
    """The form's script sends this at every change."""
    questions = desks.get_form(*visit.on_study).questions
    state = _keep(visit, _subject(visit), _typed(visit, questions))
    warning = ""
    if state.version > (visit.whole("version", "the version") or 0):
        warning = "Someone has saved this chart since you opened it. Saving will show you both versions."
    elif state.held_by not in (None, visit.actor.name):
        warning = f"{state.held_by} has this chart now. Speak to them before you spend longer on it."
    computed = {q.name: labels.answer(q, state.computed) for q in questions if q.computed}
    return JSONResponse(
        {"warning": warning, "computed": computed}, headers={"Content-Security-Policy": POLICY}
    )


@reviewers.post("/charts/{handle}/discard", back=chart)
def discard_draft(visit: Visit) -> Response:
    _keep(visit, _subject(visit), {})
    return visit.redirect(
        visit.path(f"/charts/{visit.request.path_params['handle']}"), "Your draft is discarded."
    )


@reviewers.post("/charts/{handle}/skip", back=chart)
def skip_chart(visit: Visit) -> Response:
    subject = _subject(visit)
    _keep(visit, subject, _typed(visit, desks.get_form(*visit.on_study).questions))
    desks.ask(*visit.on_study, requests.SkipChart.model_construct(subject_id=subject))
    return _next(visit, "Skipped. It comes back after the others, unless a colleague takes it.")


@reviewers.post("/charts/{handle}/note", back=chart)
def add_note(visit: Visit) -> Response:
    subject, questions = _subject(visit), desks.get_form(*visit.on_study).questions
    if not visit.text("note"):
        raise visit.refusal("write the note first", "note")
    fields = {"subject_id": subject, "text": visit.text("note"), "flag": bool(visit.text("flag"))}
    desks.ask(*visit.on_study, design.parse(requests.AddNote, fields))
    found, given = _chart(visit, subject), answers.sent(visit, questions)
    untouched = found.review and given.items() <= answers.stored(found.review.values, questions).items()
    _keep(visit, subject, {} if untouched else given)
    query = visit.request.url.query
    return visit.redirect(
        visit.path(f"/charts/{found.handle}" + f"?{query}" * bool(query)), "The note is saved."
    )
