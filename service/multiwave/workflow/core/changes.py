"""Load, decide, commit: the one way in which a study changes.

Deciding can take seconds, so it happens outside any transaction, on a copy of the ledger. The commit
goes through only if the study is still at the revision that was loaded; if not, it is decided afresh.
"""

import json
import logging
import random
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import TypeVar

import polars as pl
from pydantic import BaseModel
from sqlalchemy import Connection, bindparam

from multiwave import design, logs
from multiwave.design.reviews.ledger import Ledger
from multiwave.errors import Conflict, MultiwaveError
from multiwave.store import amendments, arrays, cohorts, ledgers, studies, tables
from multiwave.store.cohorts import Chunk, CohortInfo
from multiwave.store.ledgers import Snapshot
from multiwave.store.tables import now
from multiwave.workflow.core import audit_log, events, heavy
from multiwave.workflow.core.access import Actor, Right
from multiwave.workflow.core.service import OpenStudy, Service
from multiwave.workflow.core.stored_columns import NO_COHORT, as_written

log = logging.getLogger(__name__)
Result = TypeVar("Result")

#: The request that makes a wave due draws it. The background loop steps in after this long.
GRACE = timedelta(seconds=2)
_RETRY_SECONDS = 120


class Busy(MultiwaveError):
    """The study kept changing under a request, which changed nothing (HTTP 503)."""


class Stale(Exception):
    """Another process changed the study first."""


@dataclass(frozen=True)
class NewCohort:
    """An upload, checked and ready to store. `shown` is its ID and the spec's `show_columns`."""

    info: CohortInfo
    chunks: Sequence[Chunk]
    cohort: design.Cohort
    shown: pl.DataFrame
    #: If it comes by an amendment: the study until then, and the chunks of its cohort.
    before: tuple[amendments.Before, Sequence[Chunk]] | None = None


class Draft:
    """A private copy of a study to decide on. Nothing is kept without `commit`."""

    def __init__(self, study: OpenStudy, actor: Actor, *, appending: bool = False) -> None:
        self.study = study
        self.spec = study.snapshot.spec
        self._actor = actor
        self._base = study.snapshot
        self._ledger = study.snapshot.draft(appending=appending)
        self._upload: NewCohort | None = None
        self._cohort: design.Cohort | None = None

    @property
    def ledger(self) -> Ledger:
        if self._ledger is None:
            raise Conflict(NO_COHORT)
        return self._ledger

    def cohort(self) -> design.Cohort:
        """The same one each time, as it holds the scores of a wave just drawn."""
        self._cohort = self._cohort or self.study.cohort()
        return self._cohort

    @property
    def new_cohort(self) -> CohortInfo | None:
        return self._upload.info if self._upload else None

    def restart(self, upload: NewCohort) -> None:
        """Begin the study again on a new cohort. Its saved analyses stay."""
        self._upload, self._cohort = upload, upload.cohort
        analyses = self._ledger.analyses if self._ledger else ()
        self._ledger = replace(design.start(self.spec, upload.cohort), analyses=analyses)
        self._base = Snapshot(self._base.id, self._base.revision, self._base.salt, self.spec, upload.info)

    def amend(self, ledger: Ledger, upload: NewCohort) -> None:
        """Go on with an amended ledger and cohort."""
        self._upload, self._cohort, self._ledger, self.spec = upload, upload.cohort, ledger, ledger.spec

    def commit(
        self,
        action: str,
        details: Mapping[str, object] | None = None,
        *,
        reason: str | None = None,
        note: Mapping[str, object] | None = None,
        reply: Callable[[Snapshot], BaseModel] | None = None,
        also: Callable[[Connection], None] | None = None,
    ) -> Snapshot:
        """Store the draft, its events, its audit entry and what `also` writes: all or nothing."""
        service, base, ledger, at = self.study.service, self._base, self._ledger, now()
        after = replace(base, revision=secrets.token_hex(8), spec=ledger.spec if ledger else self.spec)
        upload, details = self._upload, {**(details or {})}
        after = replace(after, cohort=upload.info) if upload else after
        difference, happened = None, []
        if ledger:
            judge(ledger, self.cohort)
            difference = self.difference(after.revision, at, reason)
            after = replace(after, ledger=ledger, waves=difference.waves, versions=difference.versions)
            happened = events.of_waves(base.id, at, base.ledger, ledger)
            happened += events.of_study(base.id, at, base.ledger, ledger)
            if difference.seal:
                details |= {"revision": after.revision, "seal": difference.seal}
            if happened:
                details["events"] = [{"kind": event.kind, "wave": event.wave} for event in happened]
        values = self._row(after) | progress(ledger, at)
        if "analyses" in values:
            details["analyses"] = ledgers.analyses_seal(base.salt, str(values["analyses"]))
        new_arrays = (ledger.digests if ledger else set()) - (base.ledger.digests if base.ledger else set())
        result = reply(after) if reply and self._actor.attempt else None

        with service.database.write() as connection:
            if not studies.swap(connection, base.id, base.revision, values):
                raise Stale
            if upload and not upload.before:
                ledgers.clear(connection, base.id)
            if difference:
                difference.write(connection)
            if new_arrays:
                arrays.save(connection, base.id, self.cohort().population.arrays, new_arrays)
            if ledger and len(ledger.amendments) > len(base.ledger.amendments if base.ledger else ()):
                details["amendments"] = self._store_amendment(connection, at)
            if upload:
                cohorts.save(connection, base.id, upload.info, upload.chunks)
                amendments.prune(connection, base.id, upload.info)
            if also:
                also(connection)
            service.announce(connection, happened)
            audit_log.log(
                connection, self._actor, action, base.id, details, reason=reason, note=note, reply=result
            )
        heavy.note_change()
        service.remember(after, self._upload.cohort if self._upload else None)
        return after

    def difference(self, revision: str, at: datetime, reason: str | None = None) -> ledgers.Difference:
        """The rows that the draft's ledger adds to the stored one."""
        base, by = self._base, self._actor.name
        added = self.ledger.selections[len(base.ledger.selections) if base.ledger else 0 :]
        shown = self._shown([selection.subject_id for selection in added])
        return ledgers.Difference(
            base, self.ledger, revision=revision, at=at, by=by, reason=reason, shown=shown
        )

    def _store_amendment(self, connection: Connection, at: datetime) -> dict[str, str]:
        """Gives its seal, by its number."""
        study, made, upload, before = self._base, self.ledger.amendments[-1], self._upload, None
        if upload and upload.before:
            before, chunks = upload.before
            cohorts.save(connection, study.id, before.cohort, chunks)
            shown = self._shown(list(self.ledger.wave_numbers))
            rows = [{"subject": s, "shown": shown.get(s)} for s in self.ledger.wave_numbers]
            if rows:
                mine = tables.selections.update().filter_by(
                    study_id=study.id, subject_id=bindparam("subject")
                )
                connection.execute(mine, rows)
        amendments.add(connection, study.id, made, before, self._actor.name, at)
        return {str(made.number): amendments.seals(connection, study, self.ledger)[str(made.number)]}

    def _row(self, after: Snapshot) -> dict[str, object]:
        """The columns of `studies` to set. The bulky ones are written only when they change."""
        values: dict[str, object] = {"revision": after.revision}
        old, ledger = self._base.ledger, after.ledger
        if after.spec is not self._base.spec:
            values["spec"] = after.spec.model_dump_json()
        if self._upload:
            values["cohort"] = self._upload.info.model_dump_json()
        if ledger:
            if old is None or ledger.codebook is not old.codebook:
                values["codebook"] = ledgers.to_json(ledger.codebook)
            if ledger.results and not (old and old.results):
                values["results"] = json.dumps(ledger.results)
            if old and ledger.analyses != old.analyses:
                values["analyses"] = ledgers.analyses_text(ledger)
            if old is None or ledger.strata is not old.strata:
                values["strata"] = ledgers.to_json(ledger.strata)
        return values

    def _shown(self, added: list[str]) -> dict[str, str]:
        """As JSON, the values that lists show for these subjects."""
        spec = self.spec
        names = [name for name in dict.fromkeys(spec.show_columns) if name != spec.id_column]
        if not added or not names:
            return {}
        if self._upload:
            frame = self._upload.shown
        else:
            with self.study.service.database.read() as connection:
                frame = as_written(connection, self._base, names)
        rows = frame.filter(frame[spec.id_column].alias("").is_in(added)).iter_rows(named=True)
        return {row.pop(spec.id_column): json.dumps(row, default=str) for row in rows}


def judge(ledger: Ledger, get_cohort: Callable[[], design.Cohort]) -> None:
    """See whether a study that seems finished has an estimate. No failure in that may cost the change."""
    try:
        design.judge_estimable(ledger, get_cohort)
    except logs.FAILURES:
        log.exception("looking for a finished study's estimate failed")


def progress(ledger: Ledger | None, at: datetime) -> dict[str, object]:
    """The columns of `studies` that every change sets."""
    values: dict[str, object] = {"updated_at": at, "plan_at": None, "plan_failures": 0, "plan_error": None}
    if ledger:
        values |= {"status": events.status_of(ledger), "locked": ledger.locked, "waves": len(ledger.waves)}
        values |= {"reviewed": ledger.reviewed, "pending": len(ledger.pending)}
        values["plan_at"] = at + GRACE if design.wave_due(ledger) else None
    return values


def change(
    service: Service,
    actor: Actor,
    study_id: str,
    right: Right,
    decide: Callable[[Draft], Result],
    *,
    appending: bool = False,
) -> Result:
    """Run `decide` on a draft of the study, and again on a fresh one whenever its commit is too late.

    `appending` is as in `Snapshot.draft`.
    """
    with service.turn(study_id, "change"):
        deadline = time.monotonic() + _RETRY_SECONDS
        while time.monotonic() < deadline:
            study = service.open(actor, study_id, right)
            try:
                return decide(Draft(study, actor, appending=appending))
            except Stale:
                time.sleep(random.uniform(0, 0.01))
            except cohorts.Replaced:
                if service.authorise(actor, study_id, right).revision == study.snapshot.revision:
                    raise
    raise Busy("the study is changing too fast for this request, which changed nothing; send it again")
