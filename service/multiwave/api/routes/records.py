"""Validated records."""

from typing import Annotated

from fastapi import Query

from multiwave.api.routes.parameters import UploadQuery
from multiwave.api.routing import UPLOAD, StudyId, TheActor, TheService, TheUpload, router
from multiwave.workflow import records
from multiwave.workflow.access import Right

reviewers = router("Records", Right.REVIEW)
ROUTERS = [reviewers]

MAX_RECORDS_BYTES = 64 * 2**20


@reviewers.post("/records", openapi_extra={UPLOAD: MAX_RECORDS_BYTES})
def post_records(
    service: TheService, actor: TheActor, study_id: StudyId, upload: TheUpload, query: UploadQuery
) -> records.RecordsReceipt:
    """Post reviews: a JSON list of flat objects, or a file, keyed by the ID column and the validated names.

    A REDCap export can be posted as it comes: only its completed forms count.

    A batch is stored whole or not at all. Sending a record again is harmless; a different value is 409
    unless a `reason` makes it a correction. `review_status` is `validated`, `unobtainable` or `ineligible`.
    """
    return records.post_records(
        service, actor, study_id, upload.source, options=query, reason=query.reason, dry_run=query.dry_run
    )


@reviewers.get("/records")
def list_records(
    service: TheService,
    actor: TheActor,
    study_id: StudyId,
    subject_id: Annotated[str | None, Query(description="Only this subject's.")] = None,
    history: Annotated[bool, Query(description="Include the versions that were corrected.")] = False,
) -> list[records.Record]:
    """The reviews, in the order recorded, with who recorded each and when."""
    return records.list_records(service, actor, study_id, subject_id=subject_id, all_versions=history)
