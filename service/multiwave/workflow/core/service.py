"""What the use cases of one process share, and how they load a study."""

import os
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar
from weakref import WeakValueDictionary

import polars as pl
from sqlalchemy import Connection, select

from multiwave import design, memory
from multiwave.design.reviews.ledger import Ledger
from multiwave.errors import Conflict
from multiwave.settings import Settings
from multiwave.store import ledgers, studies, tables
from multiwave.store.cohorts import CohortInfo
from multiwave.store.database import Database
from multiwave.store.ledgers import Snapshot
from multiwave.store.tables import AnyRow
from multiwave.workflow.core import heavy
from multiwave.workflow.core.access import Actor, Right, Role, authorise, no_study, role_in
from multiwave.workflow.core.background import Background
from multiwave.workflow.core.cache import Results, StudyCache
from multiwave.workflow.core.events import Event, Listener
from multiwave.workflow.core.stored_columns import NO_COHORT, build_cohort, equip, info_of, stored_name, typed

Result = TypeVar("Result")

_CACHED_SELECTIONS = 300_000
_RESULTS_PER_STUDY = 32
#: Threads for light work, in all and for one user.
_LIGHT_THREADS, _LIGHT_THREADS_EACH = 32, 16
# What a small study weighs in a cache, so that their number is bounded too.
_OVERHEAD = 1_000


def _version(info: CohortInfo) -> str:
    return info.digest + info.stamp


class Service:
    """A database, with this process's caches, event listeners and background duties."""

    def __init__(self, settings: Settings, database: Database | None = None) -> None:
        self.settings = settings
        self.database = database or Database(settings.database_url, timeout=settings.database_timeout_seconds)
        jobs = settings.heavy_jobs or min(max(os.cpu_count() or 1, 2), 4)
        self.heavy_turns = heavy.Turns(jobs, max(jobs // 2, 1), heavy.MAX_WAITING)
        self.light_turns = heavy.Turns(_LIGHT_THREADS, _LIGHT_THREADS_EACH)
        self.pace = heavy.Pace(steps=2, seconds=0.1)
        self.listeners: list[Listener] = []
        self.background = Background()
        self._snapshots: StudyCache[tuple[Snapshot, Results]] = StudyCache(_CACHED_SELECTIONS)
        self._cohorts: StudyCache[design.Cohort] = StudyCache(settings.cache_subjects)
        self._locks: WeakValueDictionary[tuple[str, str], threading.RLock] = WeakValueDictionary()
        self._guard = threading.Lock()
        memory.stated_cap = settings.memory_bytes
        memory.when_short(self._cohorts.clear)

    def close(self) -> None:
        self.background.stop()
        self.database.close()

    def turn(self, study_id: str, purpose: str) -> "threading.RLock":
        """A lock within this process. It spares repeated work; correctness never rests on it."""
        with self._guard:
            return self._locks.setdefault((study_id, purpose), threading.RLock())

    def authorise(self, actor: Actor, study_id: str, right: Right) -> AnyRow:
        with self.database.read() as connection:
            return authorise(connection, actor, study_id, right)

    def open(self, actor: Actor, study_id: str, right: Right) -> "OpenStudy":
        """The study as it is now, for an actor who has the right. One statement, if it is cached."""
        row = self.authorise(actor, study_id, right)
        cached = self._snapshots.get(study_id, row.revision)
        if cached is None:
            with self.database.snapshot() as connection:
                row = authorise(connection, actor, study_id, right)
                whole = studies.whole(connection, study_id)
                if whole is None:
                    raise no_study(study_id)
                snapshot = ledgers.load(connection, whole)
            cached = snapshot, self.remember(snapshot)
        return OpenStudy(self, role_in(actor, row), row, *cached)

    def remember(self, snapshot: Snapshot, cohort: design.Cohort | None = None) -> Results:
        """Cache a committed state, with a place for its results. Those of the state before are dropped."""
        results = Results(_RESULTS_PER_STUDY if self.settings.cache_results else 0)
        weight = _OVERHEAD + (len(snapshot.ledger.selections) if snapshot.ledger else 0)
        self._snapshots.put(snapshot.id, snapshot.revision, (snapshot, results), weight)
        if cohort is not None and snapshot.cohort is not None:
            self._cohorts.put(
                snapshot.id, _version(snapshot.cohort), cohort, _OVERHEAD + snapshot.cohort.subjects
            )
        return results

    def announce(self, connection: Connection, events: Sequence[Event]) -> None:
        for event in events:
            for listener in self.listeners:
                listener(connection, event)

    def forget_deleted(self) -> None:
        """Drop from memory the studies that any process has deleted."""
        with self.database.read() as connection:
            living = set(connection.scalars(select(tables.studies.c.id)))
        self._snapshots.keep(living.__contains__)
        self._cohorts.keep(living.__contains__)

    def columns(self, snapshot: Snapshot, names: Sequence[str]) -> pl.DataFrame:
        """The ID and these columns of the stored cohort."""
        with self.database.read() as connection:
            return typed(connection, snapshot, names)

    def cohort(self, snapshot: Snapshot) -> design.Cohort:
        """The cohort, with every column that the snapshot's strata need."""
        spec, info = snapshot.spec, info_of(snapshot)
        with self.turn(snapshot.id, "load"), memory.claim():
            cohort = self._cohorts.get(snapshot.id, _version(info))
            if cohort is None:
                cohort = build_cohort(snapshot, self.columns(snapshot, spec.columns))
            with self.database.read() as connection:
                equip(connection, snapshot, cohort)
            self._cohorts.put(snapshot.id, _version(info), cohort, _OVERHEAD + info.subjects)
        return cohort


@dataclass(frozen=True)
class OpenStudy:
    """A study that an actor may read. Its ledger is shared: change it only through `changes.change`."""

    service: Service
    role: Role
    row: AnyRow
    snapshot: Snapshot
    results: Results

    @property
    def ledger(self) -> Ledger:
        if self.snapshot.ledger is None:
            raise Conflict(NO_COHORT)
        return self.snapshot.ledger

    def cohort(self) -> design.Cohort:
        heavy.begin_if_reading()
        return self.service.cohort(self.snapshot)

    def table_for(self, spec: design.StudySpec) -> pl.DataFrame:
        """The ID, and the columns that a secondary analysis's spec reads, by the names that it gives them."""
        snapshot = self.snapshot
        names = {name: stored_name(snapshot, name) for name in spec.columns}
        stored = self.service.columns(snapshot, list(names.values()))
        return pl.DataFrame(
            [stored.to_series(0), *(stored[column].alias(name) for name, column in names.items())]
        )

    def result(self, work: Callable[..., Result], *arguments: Hashable) -> Result:
        """`work(ledger, cohort, *arguments)`, as heavy work that is kept until the study changes.

        `work` is a named function, and knows no role. Everyone shares what it returns, so whoever hands that
        over must withhold what the role may not see, and change nothing in it.
        """

        def afresh() -> Result:
            ledger = self.ledger
            heavy.begin()
            return design.as_of_now(ledger, work(ledger, self.cohort(), *arguments))

        return self.results.get((work, *arguments), afresh)
