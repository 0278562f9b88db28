"""Reading a stored cohort's columns.

A column that is only shown to reviewers is stored as written, so that a record number keeps its leading
zeros. It is typed when a split or a secondary analysis comes to use it.
"""

from collections.abc import Sequence

import polars as pl
from sqlalchemy import Connection

from multiwave import design, intake, memory
from multiwave.errors import Conflict, InvalidInput, quote
from multiwave.notes import ColumnNotes
from multiwave.spelling import fold
from multiwave.store import arrays, cohorts
from multiwave.store.cohorts import CohortInfo
from multiwave.store.ledgers import Snapshot

NO_COHORT = "the study has no cohort yet: upload one first"


def info_of(snapshot: Snapshot) -> CohortInfo:
    if snapshot.cohort is None:
        raise Conflict(NO_COHORT)
    return snapshot.cohort


def as_written(connection: Connection, snapshot: Snapshot, names: Sequence[str]) -> pl.DataFrame:
    """The ID and these columns, as they were stored."""
    memory.require(info_of(snapshot).subjects * (100 + 24 * len(names)), "loading the cohort")
    return cohorts.load(connection, snapshot.id, info_of(snapshot), [snapshot.spec.id_column, *names])


def typed(connection: Connection, snapshot: Snapshot, names: Sequence[str]) -> pl.DataFrame:
    """The ID and these columns, ready for the design."""
    return as_typed(snapshot.spec, as_written(connection, snapshot, names))


def as_typed(spec: design.StudySpec, frame: pl.DataFrame) -> pl.DataFrame:
    if untyped := [name for name in spec.only_shown if name in frame.columns]:
        part = pl.DataFrame(frame[name] for name in dict.fromkeys([spec.id_column, *untyped]))
        table = intake.table_from(part, id_column=spec.id_column, columns=untyped, text=spec.worded)
        frame = frame.with_columns(table.frame[name] for name in untyped)
    return frame


def build_cohort(snapshot: Snapshot, frame: pl.DataFrame) -> design.Cohort:
    """The cohort of a frame that was checked on upload, and so need not hold the shown columns."""
    info, spec = info_of(snapshot), snapshot.spec.model_copy(update={"show_columns": []})
    assert snapshot.ledger is not None
    notes = dict.fromkeys(info.columns, ColumnNotes()) | info.notes
    answers = (review.values for review in snapshot.ledger.reviews.values())
    return design.reopen(spec, frame, snapshot.ledger.codebook, notes, answers)


def equip(connection: Connection, snapshot: Snapshot, cohort: design.Cohort) -> None:
    """Give a cohort whatever it lacks of the columns and arrays that the snapshot's strata and waves need."""
    ledger, population = snapshot.ledger, cohort.population
    assert ledger is not None
    if absent := [name for name in ledger.strata.columns if name not in population.columns]:
        population.add_columns(typed(connection, snapshot, absent), ledger.codebook)
    population.arrays.update(arrays.load(connection, snapshot.id, ledger.digests - set(population.arrays)))


def stored_name(snapshot: Snapshot, name: str) -> str:
    """The column that `name` means. Headings that the spec did not name keep the file's letter case."""
    spec, columns = snapshot.spec, info_of(snapshot).columns
    matches = [name] if name in columns else [column for column in columns if fold(column) == fold(name)]
    if len(matches) != 1:
        known = ", ".join(map(quote, list(columns)[:30]))
        raise InvalidInput(f"the cohort has no column {quote(name)}; it has {known}")
    if fold(matches[0]) in map(fold, spec.hidden) and matches[0] not in spec.columns:
        raise InvalidInput(f"{quote(name)} is only known after review, so its cohort column is never read")
    return matches[0]
