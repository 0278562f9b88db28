"""Erasing one subject's data on request, wherever the service keeps them."""

import json
import secrets
from dataclasses import dataclass, replace

import polars as pl
from sqlalchemy import Connection

from multiwave import design, memory
from multiwave.design import Erasure, ErasureReceipt, MentionErasure, Mentions
from multiwave.design.reviews.erasure import spec_without, warnings_without
from multiwave.store import amendments, arrays, cohorts, erasures, ledgers, rosters, studies
from multiwave.store.cohorts import CohortInfo
from multiwave.store.tables import now
from multiwave.workflow.core import audit_log, events, heavy
from multiwave.workflow.core.access import Actor, Right, hold
from multiwave.workflow.core.advancing import advance
from multiwave.workflow.core.changes import Draft, Stale, change, judge, progress
from multiwave.workflow.core.service import OpenStudy, Service
from multiwave.workflow.core.stored_columns import as_typed, as_written, build_cohort, info_of
from multiwave.workflow.upkeep.verification import check_seals


@dataclass(frozen=True)
class _Rest:
    """A cohort less one subject: ready to store, and read as it was before."""

    info: CohortInfo
    chunks: list[cohorts.Chunk]
    cohort: design.Cohort


@memory.claim()
def erase_subject(service: Service, actor: Actor, study_id: str, request: Erasure) -> ErasureReceipt:
    """Remove a subject from the cohort, the lists, the reviews and what people wrote: all or nothing."""
    subject, reason = str(request.subject_id), audit_log.clean_reason(request.reason)

    def decide(draft: Draft) -> tuple[ErasureReceipt, _Rest]:
        heavy.begin()
        cohort = draft.cohort()
        row = design.file_row(cohort, subject)
        if draft.ledger.locked and not draft.ledger.results:
            # The release that locked it stored none.
            design.store_results(draft.ledger, cohort, draft.study.table_for)
        design.withdraw(draft.ledger, cohort, subject)
        ledger = draft.ledger.copy()
        ledger.codebook = ledger.codebook.model_copy(update={"fills": cohort.codebook.fills})
        rest = _without(draft.study, ledger.codebook, row)
        design.erase(ledger, cohort, rest.cohort, subject)
        judge(ledger, lambda: rest.cohort)
        mentions = Mentions(subject, rest.cohort.subjects.ids, ledger.spec.id_column)
        return _commit(
            draft, actor, ledger, mentions, rest, reason and mentions.all_removed_from(reason)
        ), rest

    receipt, rest = change(service, actor, study_id, Right.MANAGE, decide)
    after = service.open(actor, study_id, Right.MANAGE).snapshot
    service.remember(after, rest.cohort if after.cohort == rest.info else None)
    advance(service, actor, after)
    return receipt


@memory.claim()
def erase_mentions(service: Service, actor: Actor, study_id: str, request: MentionErasure) -> ErasureReceipt:
    """Remove an erased subject's chosen mentions, and any plain ones that are there."""

    def decide(draft: Draft) -> ErasureReceipt:
        heavy.begin()
        mentions = design.mentions_of_erased(draft.ledger, draft.cohort(), request)
        return _commit(draft, actor, draft.ledger.copy(), mentions)

    return change(service, actor, study_id, Right.MANAGE, decide)


def _commit(
    draft: Draft,
    actor: Actor,
    ledger: design.Ledger,
    mentions: Mentions,
    rest: _Rest | None = None,
    reason: str | None = None,
) -> ErasureReceipt:
    """Store a study again as `ledger` has it, in one transaction. The draft holds any chart's replacement."""
    service, study, revision, at = draft.study.service, draft.study.snapshot, secrets.token_hex(8), now()
    info, withdrawal = rest.info if rest else info_of(study), draft.difference(revision, at)
    happened = events.of_waves(study.id, at, study.ledger, draft.ledger)
    happened += events.of_study(study.id, at, study.ledger, ledger)
    design.remove_mentions(ledger, mentions)
    analyses = ledgers.analyses_text(ledger)
    values = progress(ledger, at) | {
        "revision": revision,
        "cohort": info.model_dump_json(),
        "analyses": analyses,
    }
    values |= {"strata": ledgers.to_json(ledger.strata), "codebook": ledgers.to_json(ledger.codebook)}
    values |= {
        "spec": ledger.spec.model_dump_json(),
        "results": json.dumps(ledger.results) if ledger.results else None,
    }
    with service.database.write() as connection:
        hold(connection, actor, study.id, Right.MANAGE)
        row = studies.whole(connection, study.id)
        if row is None or row.revision != study.revision:
            raise Stale
        # The new seal covers every row, and must not hide that an old one was broken.
        intact = not check_seals(connection, ledgers.load(connection, row))
        details: dict[str, object] = {"intact": intact, "digest": info.digest}
        withdrawal.write(connection)
        if rest:
            arrays.clear(connection, study.id)
            arrays.save(connection, study.id, rest.cohort.population.arrays, ledger.digests)
            cohorts.save(connection, study.id, info, rest.chunks)
        _rewrite_amendments(connection, study.id, ledger, mentions)
        amendments.prune(connection, study.id, info)
        details["amendments"] = amendments.seals(connection, study, ledger)
        details["analyses"] = ledgers.analyses_seal(study.salt, analyses)
        if seal := erasures.rewrite_ledger(connection, study, ledger, revision, mentions):
            details |= {"revision": revision, "seal": seal}
        with rosters.changing(connection, study.id) as roster:
            roster.forget(mentions)
        details["notes"] = erasures.redact_notes(connection, study.id, mentions)
        mentions.require_chosen_found()
        erasures.forget_copies(connection, study.id, mentions.subject)
        studies.swap(connection, study.id, study.revision, values)
        service.announce(connection, happened)
        if happened:
            details["events"] = [{"kind": event.kind, "wave": event.wave} for event in happened]
        receipt = ErasureReceipt(
            erased=len(ledger.strata.erased), subjects=info.subjects, doubtful=mentions.doubtful
        )
        action = "subject.erase" if rest else "mentions.erase"
        audit_log.log(connection, actor, action, study.id, details, reason=reason, reply=receipt)
    heavy.note_change()
    service.database.scrub()
    return receipt


def _less_one(
    frame: pl.DataFrame, row: int, old: CohortInfo
) -> tuple[pl.DataFrame, CohortInfo, list[cohorts.Chunk]]:
    frame = pl.DataFrame(frame[name].slice(0, row).append(frame[name].slice(row + 1)) for name in old.columns)
    chunks = cohorts.encode(frame)
    info = cohorts.describe(frame, chunks, old.warnings, old.notes)
    return frame, info.model_copy(update={"stamp": old.stamp}), chunks


def _rewrite_amendments(
    connection: Connection, study_id: str, ledger: design.Ledger, mentions: Mentions
) -> None:
    """Each keeps the spec and the cohort that came before it."""
    earlier = amendments.earlier(connection, study_id)
    for amendment in ledger.amendments:
        if before := earlier.get(amendment.number):
            before.spec = spec_without(before.spec, mentions)
            frame = cohorts.load(connection, study_id, before.cohort, list(before.cohort.columns))
            if (row := frame[ledger.spec.id_column].alias("").index_of(mentions.subject)) is not None:
                _, before.cohort, chunks = _less_one(frame, row, before.cohort)
                cohorts.save(connection, study_id, before.cohort, chunks)
        amendments.rewrite(connection, study_id, amendment, before)


def _without(study: OpenStudy, codebook: design.Codebook, row: int) -> _Rest:
    snapshot, old = study.snapshot, info_of(study.snapshot)
    with study.service.database.read() as connection:
        frame, info, chunks = _less_one(as_written(connection, snapshot, list(old.columns)), row, old)
    pinned = replace(snapshot, ledger=replace(study.ledger, codebook=codebook))

    def typed(names: list[str]) -> pl.DataFrame:
        wanted = dict.fromkeys([snapshot.spec.id_column, *names])
        return as_typed(snapshot.spec, pl.DataFrame(frame[name] for name in wanted))

    rest = build_cohort(pinned, typed(snapshot.spec.columns))
    rest.population.add_columns(typed(study.ledger.strata.columns), codebook)
    warnings = warnings_without(info.warnings, study.cohort(), rest)
    return _Rest(info.model_copy(update={"warnings": warnings}), chunks, rest)
