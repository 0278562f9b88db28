"""A study, its cohort and its strata."""

from typing import Annotated

from fastapi import Body, Query

from multiwave import design, limits
from multiwave.api import examples
from multiwave.api.routes.parameters import UploadQuery
from multiwave.api.routing import UPLOAD, Reason, StudyId, TheActor, TheService, TheUpload, router
from multiwave.workflow.core import heavy
from multiwave.workflow.core.access import Right
from multiwave.workflow.studies import cohorts, studies
from multiwave.workflow.upkeep import erasure

anyone, members, managers = (
    router("Studies"),
    router("Studies", Right.PROGRESS),
    router("Studies", Right.MANAGE),
)
ROUTERS = [anyone, managers, members]


@anyone.post("/studies", status_code=201)
def create_study(
    service: TheService,
    actor: TheActor,
    spec: Annotated[design.StudySpec, Body(openapi_examples=examples.named(examples.SPEC))],
) -> studies.StudyDetail:
    """Create a study from a spec. You become its statistician."""
    return studies.create_study(service, actor, spec)


@anyone.get("/studies")
def list_studies(service: TheService, actor: TheActor) -> list[studies.StudySummary]:
    """Your studies, newest first."""
    return studies.list_studies(service, actor)


@members.get("")
def get_study(service: TheService, actor: TheActor, study_id: StudyId) -> studies.StudyDetail:
    """The study's progress and its spec."""
    return studies.get_study(service, actor, study_id)


@managers.put("/cohort", openapi_extra={UPLOAD: limits.MAX_UPLOAD_BYTES})
def upload_cohort(
    service: TheService, actor: TheActor, study_id: StudyId, upload: TheUpload, query: UploadQuery
) -> cohorts.CohortReceipt:
    """Upload the phase-1 cohort: a file of any supported format, or JSON rows.

    It can be replaced until the first review; once a list has been read, only with a `reason`.
    """
    return cohorts.upload_cohort(
        service, actor, study_id, upload.source, options=query, reason=query.reason, dry_run=query.dry_run
    )


@managers.get("/cohort")
def describe_cohort(service: TheService, actor: TheActor, study_id: StudyId) -> cohorts.CohortView:
    """The cohort's size, columns and strata."""
    return cohorts.describe_cohort(service, actor, study_id)


@members.get("/strata")
def list_strata(service: TheService, actor: TheActor, study_id: StudyId) -> list[design.StratumSummary]:
    """How far the review of each stratum has come."""
    return cohorts.list_strata(service, actor, study_id)


@managers.post("/strata/split")
def split_stratum(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    split: Annotated[design.Split, Body(openapi_examples=examples.named(examples.SPLIT))],
    reason: Reason = None,
) -> cohorts.SplitReceipt:
    """Divide a stratum by a cohort column. The next wave brings each part up to two reviews."""
    heavy.begin()
    return cohorts.split_stratum(service, actor, study_id, split, reason=reason)


@managers.post("/strata/merge")
def merge_strata(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    merge: Annotated[design.Merge, Body(openapi_examples=examples.named(examples.MERGE))],
    reason: Reason = None,
) -> cohorts.SplitReceipt:
    """Make one stratum of several. What has been drawn from each keeps its chance."""
    return cohorts.merge_strata(service, actor, study_id, merge, reason=reason)


@managers.post("/lock")
def lock_study(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    reason: Reason = None,
    force: Annotated[
        bool, Query(description="Lock it even with charts to complete, or no estimate.")
    ] = False,
) -> studies.StudyDetail:
    """Freeze the data for publication, and store the results. This cannot be undone."""
    return studies.lock_study(service, actor, study_id, reason=reason, force=force)


@managers.delete("", status_code=204)
def delete_study(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    confirm: Annotated[
        str | None, Query(description="The study's name or ID. Nothing is deleted without it.")
    ] = None,
    reason: Reason = None,
) -> None:
    """Destroy the study and all its patient data. Its audit entries remain."""
    studies.delete_study(service, actor, study_id, confirm=confirm, reason=reason)


@managers.post("/erasures")
def erase_subject(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    request: Annotated[design.Erasure, Body(openapi_examples=examples.named({"subject_id": "P001"}))],
) -> design.ErasureReceipt:
    """Remove one subject's data for good, also from a locked study. Nobody else's weight changes.

    Their ID goes from notes and reasons too, but for the `doubtful` mentions, which may be something else.
    """
    return erasure.erase_subject(service, actor, study_id, request)


@managers.post("/erasures/mentions")
def erase_mentions(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    request: Annotated[design.MentionErasure, Body(openapi_examples=examples.named({"subject_id": "P001"}))],
) -> design.ErasureReceipt:
    """Remove the doubtful mentions of an erased subject that have these `keys`, and list the rest."""
    return erasure.erase_mentions(service, actor, study_id, request)
