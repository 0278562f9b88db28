"""A wave's list for its reviewers, as a table to fill in and send back."""

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Connection, select

from multiwave import design, intake
from multiwave.design.reviews.double_review import doubles
from multiwave.design.teamwork.form import review_form
from multiwave.errors import NotFound
from multiwave.spelling import fold
from multiwave.store.ledgers import Snapshot
from multiwave.store.tables import selections
from multiwave.workflow.core import audit_log
from multiwave.workflow.core.access import Actor, Right
from multiwave.workflow.core.service import Service
from multiwave.workflow.core.stored_columns import NO_COHORT

#: Appears once some of a list's charts are done, so that nobody reviews one twice.
DONE_COLUMN = "already reviewed"
#: The most IDs to name in a query. For more, it is as quick to read the whole study's.
_MOST_NAMED = 1_000
_PLAIN = re.compile(r"(?:[A-Za-z0-9_][A-Za-z0-9_ ().:/-]*+,)*+")


@dataclass(frozen=True)
class Sample:
    """`columns` holds the ID and what reviewers may see; `fill` is what they are asked for."""

    title: str
    columns: dict[str, list[Any]]
    fill: list[intake.WorksheetColumn]

    @property
    def charts(self) -> pl.DataFrame:
        return pl.DataFrame(
            pl.Series(name, cells, None if cells else pl.String, strict=False)
            for name, cells in self.columns.items()
        )

    def csv(self) -> bytes:
        """The blank form. Most hold only plain words, and joining those is ten times quicker than a frame."""
        names = [*self.columns, *(column.name for column in self.fill)]
        if any(column.cells for column in self.fill) or not all(
            map(_is_plain, [names, *self.columns.values()])
        ):
            return intake.write_csv(self.blank_form())
        rows = zip(*([cell or "" for cell in cells] for cells in self.columns.values()), strict=True)
        end = "," * len(self.fill) + "\n"
        return (",".join(names) + "\n" + end.join([*map(",".join, rows), ""])).encode()

    def blank_form(self) -> pl.DataFrame:
        charts = self.charts
        empty = [
            pl.Series(column.name, column.cells or [None] * charts.height, pl.String) for column in self.fill
        ]
        return charts.hstack(empty)

    def worksheet(self) -> bytes:
        return intake.write_worksheet(self.charts, self.fill, self.title)


def _is_plain(cells: list[Any]) -> bool:
    """Whether each cell is blank, or ASCII text that needs no quotes and could not pass for a formula."""
    words = [cell for cell in cells if cell is not None]
    if set(map(type, words)) - {str}:
        return False
    text = ",".join([*words, ""])
    return text.count(",") == len(words) and _PLAIN.fullmatch(text) is not None


def headings(spec: design.StudySpec) -> dict[str, str]:
    """The heading of each shown cohort column. A proxy must not pass for the answer that it is named like."""
    asked = {fold(name) for name in (design.STATUS_COLUMN, DONE_COLUMN, *(v.name for v in spec.validated))}
    names = (name for name in spec.show_columns if name != spec.id_column)
    return {name: f"{name} (on record)" if fold(name) in asked else name for name in names}


def _lacking(ledger: design.Ledger) -> dict[str, list[str]]:
    """What to ask of each chart to complete: nothing, while only an adjudicator may change its review."""
    lacking = ledger.to_complete
    disputed = (
        {s for s, double in doubles(ledger).items() if double.awaits_adjudication} if lacking else set()
    )
    return {subject: [] if subject in disputed else names for subject, names in lacking.items()}


def form_columns(
    ledger: design.Ledger, subject_ids: list[str], afresh: Collection[str] = ()
) -> list[intake.WorksheetColumn]:
    """What a reviewer fills in for these charts. A cell says so if it is not asked, or not asked again.

    Everything is asked again of the charts to review `afresh`.
    """
    skips, lacking = ledger.skips, {s: names for s, names in _lacking(ledger).items() if s not in afresh}

    def cells(name: str) -> list[str | None]:
        spared = (name not in lacking[s] if s in lacking else name in skips.get(s, ()) for s in subject_ids)
        found = [design.NOT_ASKED if is_spared else None for is_spared in spared] if skips or lacking else []
        return found if any(found) else []

    columns = [
        intake.WorksheetColumn(
            q.name,
            list(q.choices.values()) or None,
            q.min,
            q.max,
            q.type == "count",
            q.type == "date",
            design.NOT_DOCUMENTED if q.not_documented else None,
            cells(q.name),
            question=q.question if q.question != q.name else None,
            help=q.help,
            unit=q.unit,
        )
        for q in review_form(ledger).questions
        if not q.computed
    ]
    return [
        *columns,
        intake.WorksheetColumn(design.STATUS_COLUMN, ["validated", "unobtainable", "ineligible"]),
    ]


def get_sample(
    service: Service, actor: Actor, study_id: str, number: int, *, pending: bool = False, seconds: bool = True
) -> Sample:
    """A wave's charts, or only those still `pending`. Shows no stratum, no proxy and no answer unasked.

    With `seconds`, a chart that the actor could give its second review is pending to them.
    """
    snapshot = service.open(actor, study_id, Right.REVIEW).snapshot
    sample = sample_of(service, snapshot, number, pending=pending, reviewer=actor.name if seconds else None)
    audit_log.log_read(service, actor, "list.read", study_id, {"waves": [number]})
    return sample


def get_to_complete(service: Service, actor: Actor, study_id: str) -> Sample:
    """The reviewed charts that lack a variable which an amendment has added."""
    study = service.open(actor, study_id, Right.REVIEW)
    subject_ids = list(study.ledger.to_complete)
    audit_log.log_read(service, actor, "list.read", study_id, {"to_complete": len(subject_ids)})
    return listing(service, study.snapshot, "charts to complete", subject_ids, actor.name)


def _seconds(ledger: design.Ledger, reviewer: str | None) -> set[str]:
    chosen = doubles(ledger).items() if reviewer else ()
    return {subject for subject, double in chosen if double.awaits_second and double.is_second(reviewer)}


def sample_of(
    service: Service, snapshot: Snapshot, number: int, *, pending: bool, reviewer: str | None = None
) -> Sample:
    """Whoever hands it over must audit the read."""
    ledger = snapshot.ledger
    if ledger is None:
        raise NotFound(NO_COHORT)
    seconds = _seconds(ledger, reviewer)
    listed = ledger.wave(number).subject_ids
    subject_ids = [s for s in listed if not pending or s not in ledger.reviews or s in seconds]
    sample = listing(service, snapshot, f"wave {number}", subject_ids, reviewer)
    taken = [*sample.columns, *(column.name for column in sample.fill)]
    if DONE_COLUMN not in taken and any(s in ledger.reviews and s not in seconds for s in subject_ids):
        done = ledger.reviews.keys() - {s for s, names in _lacking(ledger).items() if names} - seconds
        sample.columns[DONE_COLUMN] = ["yes" if s in done else None for s in subject_ids]
    return sample


def shown_values(
    connection: Connection, study_id: str, subject_ids: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """These subjects' values of the spec's `show_columns`."""
    query = select(selections.c.subject_id, selections.c.shown).filter_by(study_id=study_id)
    if len(subject_ids) <= _MOST_NAMED:
        query = query.where(selections.c.subject_id.in_(subject_ids))
    rows = connection.execute(query.order_by(selections.c.position))
    return {subject_id: json.loads(values or "{}") for subject_id, values in rows}


def listing(
    service: Service, snapshot: Snapshot, title: str, subject_ids: list[str], reviewer: str | None
) -> Sample:
    spec, ledger = snapshot.spec, snapshot.ledger
    assert ledger is not None
    columns: dict[str, list[Any]] = {spec.id_column: subject_ids}
    if names := headings(spec):
        with service.database.read() as connection:
            shown = shown_values(connection, snapshot.id, subject_ids)
        for name, heading in names.items():
            columns[heading] = [shown.get(s, {}).get(name) for s in subject_ids]
    return Sample(
        f"{spec.name}: {title}", columns, form_columns(ledger, subject_ids, _seconds(ledger, reviewer))
    )
