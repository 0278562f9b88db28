"""Simulations as jobs: queued in the database, and run by `runner`."""

import secrets
from datetime import datetime
from typing import Literal, NamedTuple

import polars as pl
from pydantic import BaseModel, Field
from sqlalchemy import Connection, func, select

from multiwave import design, simulation
from multiwave.design.spec.formula import parse_formula
from multiwave.errors import Conflict, InvalidInput, NotFound, quote
from multiwave.simulation.recorded import record_of
from multiwave.simulation.runner import work_per_run
from multiwave.simulation.truth import to_assume
from multiwave.spelling import fold
from multiwave.store import studies
from multiwave.store.ledgers import Snapshot
from multiwave.store.tables import AnyRow, now, simulations
from multiwave.workflow.core import audit_log, heavy
from multiwave.workflow.core.access import (
    Actor,
    Forbidden,
    Right,
    authorise,
    is_identifier,
    no_study,
    roles_of,
)
from multiwave.workflow.core.service import Service
from multiwave.workflow.core.stored_columns import info_of

DUTY = "simulate"
MAX_UNFINISHED = 20
#: Runs times designs. Every one's estimates are held until the end.
MAX_STUDIES = 1_000_000
#: Subjects times waves, over all designs: in a whole job, and in one run, which a turn cannot cut short.
MAX_WORK, MAX_WORK_PER_RUN = 50_000_000_000, 500_000_000
UNFINISHED = ("queued", "running")

_JOBS = select(*(column for column in simulations.c if column.name != "result"))


class NewSimulation(simulation.Simulation):
    """Designs to compare, on a built-in `scenario` or on a study's cohort.

    The cohort either holds the truth, in columns named like the validated variables or as `truth` says,
    or is a real phase-1 cohort whose `errors` are assumed.
    """

    study_id: str | None = Field(None, description="Take its cohort and its spec, which `spec` then amends.")


class Job(BaseModel):
    """A simulation and its progress."""

    id: str
    status: Literal["queued", "running", "complete", "failed", "cancelled"]
    study_id: str | None
    request: simulation.Simulation
    done: int = Field(description="Runs finished. Those of a turn that a restart cuts off are run again.")
    total: int
    error: str | None
    created_at: datetime
    finished_at: datetime | None


def _job(row: AnyRow) -> Job:
    return Job.model_validate(
        {**row._asdict(), "request": simulation.Simulation.model_validate_json(row.request)}
    )


class Unknown(NamedTuple):
    """A variable whose errors, or true column, a simulation of a study must be given."""

    variable: design.Variable
    #: The name of its proxy or flag, if it has one.
    record: str | None = None
    is_flag: bool = False
    #: Whether the record is the same for everyone, as in a study of the flagged alone.
    is_constant: bool = False


def _unknowns(_: design.Ledger, cohort: design.Cohort) -> list[Unknown]:
    records = ((variable, record_of(cohort, variable)) for variable in to_assume(cohort))
    return [Unknown(v, r.name, r.is_flag, r.is_constant) if r else Unknown(v) for v, r in records]


def unknowns(service: Service, actor: Actor, study_id: str) -> list[Unknown]:
    return service.open(actor, study_id, Right.MANAGE).result(_unknowns)


def cohort_for(service: Service, study: Snapshot, request: simulation.Simulation) -> pl.DataFrame:
    """Those of a study's columns that a simulation may read."""
    spec = design.parse_spec(request.spec)
    truths = (request.truth.get(variable.name, variable.name) for variable in spec.validated)
    wanted = {fold(name) for name in (spec.id_column, *spec.columns, *spec.show_columns, *truths)}
    return service.columns(study, [name for name in info_of(study).columns if fold(name) in wanted])


def _require_within_limits(request: simulation.Simulation, per_run: int) -> None:
    elsewhere = "`multiwave simulate` on your own machine has no such limit"
    if per_run > MAX_WORK_PER_RUN:
        raise InvalidInput(
            f"one run's subjects times waves, over all its designs, is {per_run:,}, and this server's limit "
            f"is {MAX_WORK_PER_RUN:,}: compare fewer designs or waves; {elsewhere}"
        )
    designs = len(request.compared())
    most = min(MAX_WORK // per_run, MAX_STUDIES // designs)
    if request.runs > most:
        raise InvalidInput(
            f"runs: this server's limit for {designs} designs on this cohort is {most:,} runs; {elsewhere}"
        )


def submit(service: Service, actor: Actor, new: NewSimulation) -> Job:
    """Check a simulation as far as can be done without running it, and queue it."""
    fields, frame, digest = new.model_dump(exclude={"study_id"}), None, None
    if new.study_id is None:
        if new.scenario is None:
            raise InvalidInput("give a built-in `scenario`, or the `study_id` of a study with a cohort")
        request = design.parse(simulation.Simulation, fields)
        heavy.begin()
    else:
        study = service.open(actor, new.study_id, Right.MANAGE).snapshot
        spec = study.spec.model_dump(mode="json", exclude={"seed"}) | (new.spec or {})
        request = design.parse(simulation.Simulation, {**fields, "spec": spec})
        heavy.begin()
        frame, digest = cohort_for(service, study, request), study.cohort and study.cohort.digest
    _require_within_limits(request, work_per_run(request, simulation.prepare(request, frame)[1]))
    row = {"id": secrets.token_hex(8), "status": "queued", "study_id": new.study_id, "created_at": now()}
    row |= {"done": 0, "total": request.runs, "error": None, "finished_at": None}  # type: ignore[dict-item]
    job = Job.model_validate({**row, "request": request})
    with service.database.write() as connection:
        if new.study_id and not studies.hold(connection, new.study_id):
            raise no_study(new.study_id)
        waiting = select(func.count()).where(
            simulations.c.user_id == actor.user_id, simulations.c.status.in_(UNFINISHED)
        )
        if connection.execute(waiting).scalar_one() >= MAX_UNFINISHED:
            raise Conflict(
                f"you have {MAX_UNFINISHED} unfinished simulations, which is the limit; cancel some"
            )
        more = {
            "user_id": actor.user_id,
            "request": request.model_dump_json(),
            "cohort_digest": digest,
            "crashes": 0,
        }
        connection.execute(simulations.insert(), {**row, **more})
        audit_log.log(connection, actor, "simulation.submit", new.study_id, {"simulation": job.id}, reply=job)
    service.background.wake(DUTY)
    return job


def _find(connection: Connection, actor: Actor, job_id: str) -> AnyRow:
    """A study's jobs belong to its statisticians, and any other to whoever submitted it."""
    row = (
        connection.execute(_JOBS.where(simulations.c.id == job_id)).first() if is_identifier(job_id) else None
    )
    missing = NotFound(f"you have no simulation {quote(job_id)}")
    if row is None or not (row.study_id or actor.admin or row.user_id == actor.user_id):
        raise missing
    if row.study_id:
        try:
            authorise(connection, actor, row.study_id, Right.MANAGE)
        except (NotFound, Forbidden):
            raise missing from None
    return row


def list_jobs(service: Service, actor: Actor, *, study_id: str | None = None) -> list[Job]:
    """The actor's simulations, or those of one study. Newest first."""
    job, query = simulations.c, _JOBS.order_by(simulations.c.created_at.desc())
    if study_id is not None:
        service.authorise(actor, study_id, Right.MANAGE)
        query = query.where(job.study_id == study_id)
    elif not actor.admin:
        managed = roles_of(actor, Right.MANAGE)
        query = query.where(
            job.study_id.in_(managed) | (job.study_id.is_(None) & (job.user_id == actor.user_id))
        )
    with service.database.read() as connection:
        return [_job(row) for row in connection.execute(query)]


def get_job(service: Service, actor: Actor, job_id: str) -> Job:
    with service.database.read() as connection:
        return _job(_find(connection, actor, job_id))


def get_result(service: Service, actor: Actor, job_id: str) -> simulation.SimulationResult:
    with service.database.snapshot() as connection:
        row = _find(connection, actor, job_id)
        query = select(simulations.c.result).where(simulations.c.id == job_id)
        # Until then, the column holds the runs of its earlier turns.
        result = connection.scalar(query) if row.status == "complete" else None
    if result is None:
        raise Conflict(
            f"the simulation has no result: its status is {row.status}"
            + (f" ({row.error})" if row.error else "")
        )
    stored = simulation.SimulationResult.model_validate_json(result)
    if "warnings" not in stored.model_fields_set:
        stored.warnings = _faults_of_earlier_releases(stored.request)
    return stored


def _faults_of_earlier_releases(request: simulation.Simulation) -> list[str]:
    """Those of 0.2.0 and before, whose results have no `warnings`."""
    model = (request.spec or {}).get("model") or {}
    is_accuracy = model.get("family") == "accuracy"
    if is_accuracy and request.errors:
        fault = "did not give the flag the errors that were assumed, so its SEs may be far too small"
    elif is_accuracy or (model and parse_formula(model["formula"]).cluster):
        fault = "took its intervals to be normal, so its coverage is not that of the study's own intervals"
    else:
        return []
    return [f"An earlier release ran this simulation, and {fault}. Run it again."]


def cancel(service: Service, actor: Actor, job_id: str) -> Job:
    """Stop a simulation. Its worker notices within a second. Cancelling again is harmless."""
    with service.database.write() as connection:
        _find(connection, actor, job_id)
        update = simulations.update().where(simulations.c.id == job_id, simulations.c.status.in_(UNFINISHED))
        stopped = connection.execute(
            update.values(status="cancelled", claim=None, result=None, finished_at=now())
        ).rowcount
        job = _job(_find(connection, actor, job_id))
        if stopped:
            audit_log.log(connection, actor, "simulation.cancel", job.study_id, {"simulation": job_id})
        elif job.status != "cancelled":
            raise Conflict(f"the simulation has already ended: its status is {job.status}")
    return job


def delete(service: Service, actor: Actor, job_id: str) -> None:
    """Remove a simulation and its result, stopping it if need be."""
    with service.database.write() as connection:
        row = _find(connection, actor, job_id)
        connection.execute(simulations.delete().where(simulations.c.id == job_id))
        audit_log.log(connection, actor, "simulation.delete", row.study_id, {"simulation": job_id})
