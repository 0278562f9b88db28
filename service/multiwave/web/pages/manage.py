"""A study's settings and its audit log."""

from typing import Any

from fastapi import Response

from multiwave import design, limits
from multiwave.web.routing import Pages
from multiwave.web.visit import Visit
from multiwave.workflow.core import audit_log
from multiwave.workflow.core.access import Right
from multiwave.workflow.studies import amendments, cohorts, studies
from multiwave.workflow.upkeep import erasure

managers = Pages(Right.MANAGE)
PAGES = [managers]

_PAGE_ROWS = 50


@managers.get("/audit")
def audit(visit: Visit) -> Response:
    before = visit.whole("before", "the entry's number")
    only: dict[str, Any] = {"by": visit.text("by").lower(), "action": visit.text("action")}
    entries = audit_log.read_audit(*visit.on_study, before=before or 2**53, limit=_PAGE_ROWS + 1, **only)[
        ::-1
    ]
    older = entries[_PAGE_ROWS - 1].sequence if len(entries) > _PAGE_ROWS else None
    return visit.render("audit.html", entries=entries[:_PAGE_ROWS], older=older, before=before)


@managers.get("/settings")
def settings(visit: Visit) -> Response:
    return visit.render("settings.html")


@managers.post("/settings", back=settings)
def change_settings(visit: Visit) -> Response:
    fields = {"name": visit.text("name"), "strategy": visit.text("strategy")}
    change = design.parse(design.StudyChange, {**fields, "auto_advance": bool(visit.text("auto_advance"))})
    amendments.change_study(*visit.on_study, change, reason=visit.text("reason"))
    return visit.redirect(visit.path("/settings"), "The settings are saved.")


@managers.post("/settings/cohort", back=settings, max_bytes=limits.MAX_UPLOAD_BYTES)
def upload_cohort(visit: Visit) -> Response:
    receipt = cohorts.upload_cohort(
        *visit.on_study, visit.file(), options=visit.read_options(), reason=visit.text("cohort_reason")
    )
    return visit.redirect(visit.path(), f"The cohort is stored, with {receipt.subjects:,} subjects.")


@managers.post("/settings/lock", back=settings)
def lock_study(visit: Visit) -> Response:
    if not visit.text("understood"):
        raise visit.refusal("tick the box to confirm that locking is for good", "understood")
    with visit.about("force"):
        studies.lock_study(*visit.on_study, force=bool(visit.text("force")))
    return visit.redirect(visit.path(), "The study is locked.")


@managers.post("/settings/erase", back=settings)
def erase_subject(visit: Visit) -> Response:
    if not visit.text("erase_understood"):
        raise visit.refusal("tick the box to confirm that erasing is for good", "erase_understood")
    fields = {"subject_id": visit.text("subject"), "reason": visit.text("erase_reason")}
    with visit.about("subject"):
        receipt = erasure.erase_subject(*visit.on_study, design.parse(design.Erasure, fields))
    if receipt.doubtful:
        return visit.render("mentions.html", doubtful=receipt.doubtful, just_erased=True)
    return visit.redirect(visit.path("/settings"), "The subject's data are erased.")


@managers.get("/settings/mentions")
def mentions(visit: Visit) -> Response:
    return visit.render("mentions.html", doubtful=[], just_erased=False)


@managers.post("/settings/mentions", back=mentions)
def erase_mentions(visit: Visit) -> Response:
    keys = visit.texts("key")
    request = design.parse(design.MentionErasure, {"subject_id": visit.text("subject"), "keys": keys})
    with visit.about("subject"):
        doubtful = erasure.erase_mentions(*visit.on_study, request).doubtful
    if doubtful and not visit.text("decided"):
        return visit.render("mentions.html", doubtful=doubtful, just_erased=False)
    notice = f"Mentions removed: {len(keys)}. Left as they were: {len(doubtful)}."
    return visit.redirect(
        visit.path("/settings"), notice if visit.text("decided") else "No mention of that ID is left."
    )


@managers.post("/settings/delete", back=settings)
def delete_study(visit: Visit) -> Response:
    if visit.text("confirm") != visit.study.name.strip():
        raise visit.refusal("to delete the study, type its name exactly", "confirm")
    studies.delete_study(*visit.on_study, confirm=visit.study_id)
    return visit.redirect("/", "The study is deleted.")
