"""Checking what is stored against the audit log, and every draw and estimate against what is stored."""

import json
import zlib
from dataclasses import replace

import polars as pl
from pydantic import BaseModel, Field
from sqlalchemy import Connection, select

from multiwave import design
from multiwave.errors import Conflict
from multiwave.store import amendments, arrays, audit, cohorts, ledgers, tables
from multiwave.store.ledgers import Snapshot
from multiwave.store.tables import AnyRow
from multiwave.workflow.core.access import Actor, no_study, require_admin
from multiwave.workflow.core.service import Service
from multiwave.workflow.core.stored_columns import build_cohort, equip, typed


class Verification(BaseModel):
    """What was checked, and what is wrong. No problem names a subject."""

    entries: int
    head: str = Field(description="The last hash of the chain. Keep it elsewhere, to `expect` it later.")
    studies: int
    waves: int
    refitted: int = Field(description="Estimates that statsmodels fitted again.")
    problems: list[str]


def verify(
    service: Service, actor: Actor, *, study_id: str | None = None, expect: str | None = None
) -> Verification:
    """Check the whole chain, and one study or all, as of one moment and without any cache."""
    require_admin(actor)
    with service.database.snapshot() as connection:
        entries, head, problems = audit.check(connection, expect)
        rows = connection.execute(select(tables.studies).order_by(tables.studies.c.created_at)).all()
        problems += _vanished(connection, {row.id for row in rows})
        rows = [row for row in rows if study_id in (None, row.id)]
        if study_id is not None and not rows:
            raise no_study(study_id)
        waves = sum(row.waves for row in rows)
        found = Verification(
            entries=entries, head=head, studies=len(rows), waves=waves, refitted=0, problems=problems
        )
        for row in rows:
            problems, refitted = _check_study(connection, row)
            found.problems += [f"study {row.id}: {problem}" for problem in problems]
            found.refitted += refitted
    return found


def _vanished(connection: Connection, living: set[str]) -> list[str]:
    def having(action: str) -> set[str]:
        return set(connection.scalars(select(tables.audit.c.study_id).where(tables.audit.c.action == action)))

    gone = having("study.create") - having("study.delete") - living
    return [f"study {study_id} is gone, and the audit log has no deletion of it" for study_id in sorted(gone)]


def _check_study(connection: Connection, row: AnyRow) -> tuple[list[str], bool]:
    """Its problems, and whether it had an estimate to fit again."""
    try:
        study = ledgers.load(connection, row)
        problems, spec, ledger = check_seals(connection, study), study.spec, study.draft()
        if ledger is None:
            return problems, False
        for number, before in amendments.earlier(connection, study.id).items():
            problems += _check_amendment(connection, study, ledger.amendments[number - 1], before)
        cohort = build_cohort(study, typed(connection, study, spec.columns))
        equip(connection, study, cohort)
        problems += _check_lists(ledger) + design.replay(ledger, cohort)
        refits = (
            [] if problems else [design.refit(ledger, model) for model in cohort.population.models.values()]
        )
    except (
        ValueError,
        LookupError,
        TypeError,
        OSError,
        Conflict,
        zlib.error,
        pl.exceptions.PolarsError,
    ) as error:
        return [f"what is stored cannot be read or replayed ({type(error).__name__})"], False
    problems += [f"statsmodels gives another estimate of {term}" for terms in refits for term in terms or []]
    return problems, any(terms is not None for terms in refits)


def _check_amendment(
    connection: Connection, study: Snapshot, amendment: design.Amendment, before: amendments.Before
) -> list[str]:
    """Check the strata in which earlier waves are replayed, against the cohort and spec of their time."""
    assert study.ledger is not None
    ledger = replace(study.ledger, spec=before.spec, codebook=before.codebook)
    then = replace(study, spec=before.spec, cohort=before.cohort, ledger=ledger)
    frame = typed(connection, then, list(before.cohort.columns))
    cohort = build_cohort(then, frame)
    cohort.population.add_columns(frame, before.codebook)
    cohort.population.arrays.update(
        arrays.load(connection, study.id, set(ledger.strata.pinned[: amendment.pinned]))
    )
    return design.check_pins(ledger, amendment, cohort)


def check_seals(connection: Connection, study: Snapshot) -> list[str]:
    """Each change sealed the rows that it added. An upload discards the earlier ones, and an erasure seals
    all that remain.
    """
    upload = audit.latest(connection, study.id, ["cohort.upload", *audit.ERASURES])
    if upload is None or study.cohort is None:
        return (
            [] if upload is None and study.cohort is None else ["its cohort is not the one in the audit log"]
        )
    intact = json.loads(upload.details).get("intact", True)
    problems = (
        [] if intact else ["its cohort, reviews or selections were altered before a subject was erased"]
    )
    entry = tables.audit.c
    query = select(entry.sequence, entry.details).where(
        entry.study_id == study.id, entry.sequence >= upload.sequence
    )
    stored, digest, amended = ledgers.stored_seals(connection, study), None, dict[str, str]()
    for sequence, text in connection.execute(query.order_by(entry.sequence)):
        details = json.loads(text)
        amended |= details.get("amendments", {})
        digest = (
            details["digest"]
            if sequence == upload.sequence or {"digest", "amendments"} <= details.keys()
            else digest
        )
        if "seal" in details and stored.pop(details["revision"], None) != details["seal"]:
            problems.append(
                f"the reviews or selections of audit entry {sequence} have been altered or removed"
            )
    infos = [study.cohort, *(before.cohort for before in amendments.earlier(connection, study.id).values())]
    if digest != study.cohort.digest or any(
        cohorts.stored_digest(connection, study.id, i) != i.digest for i in infos
    ):
        problems.append("its cohort is not the one that was uploaded")
    if study.ledger and amended != amendments.seals(connection, study, study.ledger):
        problems.append("its amendments are not those in the audit log")
    if not _analyses_intact(connection, study):
        problems.append("its saved analyses are not those in the audit log")
    if stored:
        problems.append("it has reviews or selections that no audit entry accounts for")
    return problems


def _analyses_intact(connection: Connection, study: Snapshot) -> bool:
    last = audit.latest(connection, study.id, ["analysis.save", "analysis.remove", *audit.ERASURES])
    text = connection.scalar(select(tables.studies.c.analyses).where(tables.studies.c.id == study.id))
    return ledgers.analyses_seal(study.salt, text) == (last and json.loads(last.details).get("analyses"))


def _check_lists(ledger: design.Ledger) -> list[str]:
    problems = []
    for wave in ledger.waves:
        listed = set(wave.subject_ids)
        ledger.refresh(wave)
        selected = {s.subject_id for s in ledger.selections if s.wave == wave.number}
        # A chart released from this wave and drawn into a later one may still be on either list.
        if not set(wave.subject_ids) <= listed <= selected:
            problems.append(f"wave {wave.number}: its list is not that of its selections")
    return problems
