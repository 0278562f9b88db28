"""Waves and their lists."""

from typing import Annotated, Literal

from fastapi import Body, Path, Query, Response
from fastapi.responses import JSONResponse

from multiwave.api.routing import Reason, StudyId, TheActor, TheService, files, router
from multiwave.connectors import fhir
from multiwave.connectors.redcap import downloads
from multiwave.transport.downloads import XLSX, download
from multiwave.workflow.core.access import Right
from multiwave.workflow.studies import sample_lists, waves

members, reviewers, managers = (
    router("Waves", right) for right in (Right.PROGRESS, Right.REVIEW, Right.MANAGE)
)
ROUTERS = [members, reviewers, managers]

Number = Annotated[int, Path(description="The wave's number, from 1.", examples=[1])]
_WAYS = {
    "planned": {"summary": "As planned", "value": {}},
    "chosen": {"summary": "Of a chosen size and strategy", "value": {"size": 12, "strategy": "if-ipw"}},
    "counts": {"summary": "Of stated counts", "value": {"counts": 3}},
    "elsewhere": {"summary": "Drawn elsewhere", "value": {"subject_ids": ["P001", "P002"], "random": False}},
}


@members.get("/waves/next")
def next_wave(service: TheService, actor: TheActor, study_id: StudyId) -> waves.WaveView:
    """The wave to review now. Changes nothing. 404, with the reason, when there is none."""
    return waves.next_wave(service, actor, study_id)


@members.get("/waves")
def list_waves(service: TheService, actor: TheActor, study_id: StudyId) -> list[waves.WaveView]:
    """Every wave so far."""
    return waves.list_waves(service, actor, study_id)


@members.get("/waves/{number}")
def get_wave(service: TheService, actor: TheActor, study_id: StudyId, number: Number) -> waves.WaveView:
    """One wave, with what explains its allocation."""
    return waves.get_wave(service, actor, study_id, number)


@reviewers.get("/waves/{number}/sample", responses=files("text/csv", XLSX, fhir.MEDIA_TYPE))
def get_sample(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    number: Number,
    format: Literal["csv", "xlsx", "json", "fhir", "redcap"] = "csv",
    pending: Annotated[bool, Query(description="Leave out the charts already reviewed.")] = False,
    seconds: Annotated[
        bool, Query(description="Ask again for the charts that you could give their second review.")
    ] = True,
    system: Annotated[fhir.Uri | None, Query(description="For `fhir`: another identifier system.")] = None,
) -> Response:
    """The reviewers' list, to fill in and post back as records. It shows no stratum and no proxy.

    `fhir` gives it as a FHIR R4 Group, and `redcap` as a file to import into REDCap.
    """
    if format == "fhir":
        group = fhir.get_group(service, actor, study_id, number, pending=pending, system=system)
        return JSONResponse(group, media_type=fhir.MEDIA_TYPE)
    if format == "redcap":
        content = downloads.get_import_file(service, actor, study_id, number, pending=pending)
        return download(content, "text/csv", f"redcap-wave-{number}.csv")
    sample = sample_lists.get_sample(service, actor, study_id, number, pending=pending, seconds=seconds)
    return as_file(sample, format, f"wave-{number}")


@reviewers.get("/to-complete", responses=files("text/csv", XLSX))
def get_to_complete(
    service: TheService, actor: TheActor, study_id: StudyId, format: Literal["csv", "xlsx", "json"] = "csv"
) -> Response:
    """The reviewed charts that lack a variable added since. Fill in the blanks, and post it as records."""
    return as_file(sample_lists.get_to_complete(service, actor, study_id), format, "to-complete")


def as_file(sample: sample_lists.Sample, format: str, name: str) -> Response:
    if format == "xlsx":
        return download(sample.worksheet(), XLSX, f"{name}.xlsx")
    if format == "csv":
        return download(sample.csv(), "text/csv", f"{name}.csv")
    return Response(sample.blank_form().write_json(), media_type="application/json")


@managers.post("/waves", status_code=201)
def add_wave(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    wave: Annotated[waves.NewWave | None, Body(openapi_examples=_WAYS)] = None,
    reason: Reason = None,
) -> waves.WaveView:
    """Draw a wave now, or register one that was drawn elsewhere. No wave may be open."""
    return waves.add_wave(service, actor, study_id, wave or waves.NewWave(), reason=reason)


@managers.post("/waves/{number}/close")
def close_wave(
    service: TheService, actor: TheActor, study_id: StudyId, number: Number, reason: Reason = None
) -> waves.WaveView:
    """Close the open wave early. Its unreviewed charts go back to the head of their queues."""
    return waves.close_wave(service, actor, study_id, number, reason=reason)
