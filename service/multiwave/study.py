"""A whole study in memory, with no server."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import polars as pl

from multiwave import design, report
from multiwave.design import Auxiliary, Wave
from multiwave.design.reviews.erasure import warnings_without
from multiwave.design.teamwork.adjudication import Adjudication, adjudicate
from multiwave.design.teamwork.desk import Desk
from multiwave.design.teamwork.pace import Pace, pace, readers
from multiwave.design.teamwork.requests import Request
from multiwave.design.teamwork.roster import Roster
from multiwave.extracts import Stored
from multiwave.intake import ReadOptions, table_from
from multiwave.report import ReportFormat, ReportPart
from multiwave.report.findings import Findings, Held, Part
from multiwave.spelling import fold
from multiwave.verbs import Receipt, Result, Verbs


class Study(Verbs):
    """The same spec, seed and records give the same waves and estimates here as over HTTP.

    `cohort` and every batch of records may be a pandas or polars frame, a list of dicts or a file's path.
    A refusal raises `MultiwaveError` and changes nothing.
    """

    def __init__(
        self, spec: Mapping[str, Any] | design.StudySpec, cohort: Any, options: ReadOptions | None = None
    ) -> None:
        spec = design.parse_spec(spec)
        table = table_from(
            cohort,
            id_column=spec.id_column,
            columns=[*spec.columns, *spec.show_columns],
            text=design.text_columns(spec),
            options=options,
        )
        self._frame = table.frame
        self._cohort = design.Cohort(spec, table.frame, table.rows, notes=table.notes)
        self._ledger = design.start(spec, self._cohort)
        self._roster = Roster()
        self._read: dict[tuple[str, str], tuple[str, datetime]] = {}
        self._corrected: set[str] = set()
        self.warnings = table.warnings + design.upload_warnings(self._cohort)
        self._advance()

    @property
    def spec(self) -> design.StudySpec:
        return self._ledger.spec

    @property
    def columns_in_use(self) -> list[design.ColumnInUse]:
        return design.describe_columns(self._cohort)

    @property
    def strata(self) -> list[design.StratumSummary]:
        return design.stratum_summary(self._ledger, self._cohort)

    @property
    def waves(self) -> list[Wave]:
        return [_snapshot(wave) for wave in self._ledger.waves]

    @property
    def pending(self) -> list[str]:
        return self._ledger.pending

    @property
    def to_complete(self) -> list[str]:
        return list(self._ledger.to_complete)

    @property
    def amendments(self) -> list[design.Amendment]:
        return copy.deepcopy(self._ledger.amendments)

    def _result(self, route: str, work: Callable[..., Result], kind: type[Result], **query: Any) -> Result:
        return design.as_of_now(self._ledger, work(self._ledger, self._cohort, **query))

    def _answer(
        self, route: str, work: Callable[..., Result], kind: type[Result], question: design.Question
    ) -> Result:
        cohort = design.cohort_for(question, self._cohort, self._table_for)
        return design.as_of_now(self._ledger, work(self._ledger, cohort, question))

    def _next_wave(self, draw: bool) -> Wave | None:
        ledger = self._ledger
        if ledger.open_wave:
            return _snapshot(ledger.open_wave)
        return self.draw() if draw and ledger.drawable and not ledger.locked else None

    def _draw(self, fields: dict[str, Any]) -> Wave:
        return _snapshot(design.draw(self._ledger, self._cohort, **fields))

    def _register(self, fields: dict[str, Any]) -> Wave:
        return _snapshot(design.register(self._ledger, self._cohort, **fields))

    def _record(
        self,
        records: Any,
        reason: str | None,
        options: ReadOptions | None,
        dry_run: bool,
        reviewer: str | None,
    ) -> Receipt:
        ledger = self._ledger.copy() if dry_run else self._ledger
        columns, text = design.record_columns(ledger)
        table = table_from(
            records, id_column=self.spec.id_column, columns=columns, text=text, collect=True, options=options
        )
        sender = design.Sender().on_behalf(reviewer)
        done = design.record(
            ledger, table.frame, lambda: self._cohort, reason, table.rows, table.faults, sender=sender
        )
        return self._receipt(done, table.warnings, dry_run)

    def _receipt(self, done: design.Recorded, warnings: list[str], dry_run: bool = False) -> Receipt:
        wave, now = None, datetime.now(UTC)
        if not dry_run:
            self._read = {key: (by, now) for key, by in readers(self._ledger).items()} | self._read
            self._corrected.update(correction.subject_id for correction in done.corrections)
            for subject, marks in done.notes.items():
                self._roster.add_note(subject, marks.by, now, marks.note, marks.flag)
            wave = self._advance()
        wave = wave if done.completed else None
        return Receipt(
            done.accepted, done.unchanged, done.pending, wave, warnings + done.warnings, done.corrections
        )

    def _ask(self, request: Request[Result]) -> Result:
        # A desk tidies its roster, but a mere look must leave no trace.
        roster = copy.copy(self._roster) if request.route.startswith("GET") else self._roster
        return request.at(Desk(self._ledger, roster, design.Sender(), self._shown, datetime.now(UTC)))

    def _shown(self, subject_ids: Sequence[str]) -> dict[str, dict[str, Any]]:
        id_column = self.spec.id_column
        frame = pl.DataFrame(
            self._frame[name] for name in dict.fromkeys([id_column, *self.spec.show_columns])
        )
        rows = frame.filter(frame[id_column].alias("").is_in(subject_ids)).iter_rows(named=True)
        return {row.pop(id_column): row for row in rows}

    def _adjudicate(self, decision: Adjudication) -> Receipt:
        return self._receipt(adjudicate(self._ledger, decision, lambda: self._cohort, design.Sender()), [])

    def _pace(self) -> Pace:
        return pace(self._ledger, list(self._read.values()), datetime.now(UTC))

    def _close_wave(self, number: int | None) -> Wave:
        wave = design.close(self._ledger, len(self._ledger.waves) if number is None else number)
        self._advance()
        return _snapshot(wave)

    def _amend(self, changes: dict[str, Any], reason: str | None, dry_run: bool) -> design.AmendmentReceipt:
        spec = design.change_spec(self.spec, **design.parse(design.StudyChange, changes).given)
        if spec == self.spec:
            return design.receipt_of(self._ledger, None, dry_run)
        if design.reads_anew(self.spec, spec):
            return self._revise(spec, self._stored.for_spec(spec), reason, dry_run)
        ledger = self._ledger.copy() if dry_run else self._ledger
        receipt = design.amend_plan(ledger, lambda: self._cohort, spec, reason, dry_run)
        self._advance()
        return receipt

    def _extend(
        self,
        what: str,
        table: Any,
        options: ReadOptions | None,
        reason: str | None,
        dry_run: bool,
        **how: Any,
    ) -> design.AmendmentReceipt:
        extend: Callable[..., design.Revision] = getattr(self._stored, f"with_{what}")
        revision = extend(table, options, **how)
        if not revision.changes:
            return design.receipt_of(self._ledger, None, dry_run)
        return self._revise(self.spec, revision, reason, dry_run)

    @property
    def _stored(self) -> Stored:
        return Stored(self.spec, self._frame, self._cohort.notes)

    def _revise(
        self, spec: design.StudySpec, revision: design.Revision, reason: str | None, dry_run: bool
    ) -> design.AmendmentReceipt:
        ledger, cohort, receipt = design.amend(self._ledger, self._cohort, spec, revision, reason, dry_run)
        if not dry_run:
            self._ledger, self._cohort, self._frame = ledger, cohort, revision.frame
            self.warnings = list(dict.fromkeys([*revision.warnings, *design.upload_warnings(cohort)]))
            self._advance()
        return receipt

    def _merge(self, fields: dict[str, Any]) -> None:
        design.merge(self._ledger, design.parse(design.Merge, fields))

    def _split(self, fields: dict[str, Any]) -> None:
        request = design.parse(design.Split, fields)
        # A heading that the spec did not name keeps the file's letter case, and may be asked for in any.
        alike = [name for name in self._frame.columns if fold(name) == fold(request.column)]
        if len(alike) == 1:
            request = request.model_copy(update={"column": alike[0]})
        frame = self._columns(self._frame, [request.column])
        design.split(self._ledger, self._cohort, request, frame)
        self._cohort.population.add_columns(frame, self._ledger.codebook)

    def _columns(self, frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        """The ID and these columns. One that was only shown, and so kept as written, is typed."""
        reading = self.spec.model_copy(update={"predictors": list(names)})
        table = Stored(self.spec, frame, self._cohort.notes).for_spec(reading).frame
        return pl.DataFrame(column for column in table if column.name in (self.spec.id_column, *names))

    def _lock(self, force: bool) -> None:
        design.lock(self._ledger, self._cohort, self._table_for, force)

    def _erase(self, request: design.Erasure) -> design.ErasureReceipt:
        subject, ledger, cohort = str(request.subject_id), self._ledger.copy(), self._cohort
        row = design.file_row(cohort, subject)
        frame = self._frame[:row].vstack(self._frame[row + 1 :])
        rest = design.Cohort(cohort.spec, frame, None, ledger.codebook, None, cohort.notes)
        rest.population.add_columns(self._columns(frame, ledger.strata.columns), ledger.codebook)
        design.withdraw(ledger, cohort, subject)
        design.erase(ledger, cohort, rest, subject)
        self._cohort, self._frame = rest, frame
        self.warnings = warnings_without(self.warnings, cohort, rest)
        self._corrected.discard(subject)
        self._read = {key: entry for key, entry in self._read.items() if key[0] != subject}
        receipt = self._forget(ledger, design.Mentions(subject, rest.subjects.ids, self.spec.id_column))
        self._advance()
        return receipt

    def _erase_mentions(self, request: design.MentionErasure) -> design.ErasureReceipt:
        return self._forget(
            self._ledger.copy(), design.mentions_of_erased(self._ledger, self._cohort, request)
        )

    def _forget(self, ledger: design.Ledger, mentions: design.Mentions) -> design.ErasureReceipt:
        roster = copy.deepcopy(self._roster)
        design.remove_mentions(ledger, mentions)
        roster.forget(mentions)
        mentions.require_chosen_found()
        self._ledger, self._roster = ledger, roster
        return design.ErasureReceipt(
            erased=len(ledger.strata.erased), subjects=self._frame.height, doubtful=mentions.doubtful
        )

    def _analyse(self, analysis: dict[str, Any], fitting: dict[str, Any]) -> design.Estimate:
        asked = design.parse(design.Analysis, analysis)
        fit = design.analyse(self._ledger, self._cohort, self._table_for, asked, **fitting)
        return design.as_of_now(self._ledger, fit)

    def _table_for(self, spec: design.StudySpec) -> pl.DataFrame:
        return self._stored.for_spec(spec).frame

    def _save_analysis(self, request: design.NamedAnalysis) -> design.SecondaryResult:
        return copy.deepcopy(design.save_analysis(self._ledger, self._cohort, self._table_for, request))

    def _saved_analyses(self) -> list[design.SecondaryResult]:
        return copy.deepcopy(design.saved_analyses(self._ledger, self._cohort, self._table_for))

    def _remove_analysis(self, name: str) -> None:
        design.remove_analysis(self._ledger, name)

    def _report(self, format: ReportFormat, part: str | None) -> bytes:
        return report.write(self._findings(), format, part).content

    def _report_parts(self) -> list[ReportPart]:
        return report.parts(self._findings())

    def _findings(self) -> Findings:
        design.judge_estimable(self._ledger, lambda: self._cohort)
        return Findings(_Held(self))

    def _export(
        self,
        auxiliary: Auxiliary,
        model: str | None,
        question: design.MarginalQuestion | design.SurvivalQuestion | None,
    ) -> design.Export:
        cohort = design.cohort_for(question, self._cohort, self._table_for)
        return design.as_of_now(self._ledger, design.export(self._ledger, cohort, auxiliary, model, question))

    def _advance(self) -> Wave | None:
        wave = design.advance(self._ledger, self._cohort)
        return _snapshot(wave) if wave else None


class _Held(Held):
    """Gives the report each result as the study's own verbs do."""

    def __init__(self, study: Study) -> None:
        super().__init__(study._ledger, study._cohort, study._frame, study.warnings, len(study._corrected))
        self._study = study

    def result(self, work: Callable[..., Part], *arguments: Hashable) -> Part:
        return design.as_of_now(self.ledger, super().result(work, *arguments))

    def secondary(self) -> list[design.SecondaryResult]:
        return self._study.saved_analyses()


def _snapshot(wave: Wave) -> Wave:
    """A copy whose lists the caller may change freely."""
    return wave.model_copy(
        update={name: list(getattr(wave, name)) for name in ("subject_ids", "allocation", "warnings")}
    )
