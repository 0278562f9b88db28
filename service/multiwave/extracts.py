"""A study's table, joined with a later extract: more columns, corrected values, or more subjects."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import polars as pl

from multiwave import design, intake
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.identifiers import check_ids, damage, duplicate_faults
from multiwave.design.spec.study_spec import require_choice
from multiwave.errors import InvalidInput, quote
from multiwave.intake.cells import as_text, join
from multiwave.intake.table import check_size
from multiwave.limits import MAX_LEVELS
from multiwave.notes import ColumnNotes
from multiwave.spelling import fold
from multiwave.stats.arrays import Flags

#: What a blank cell means where a value is stored.
Blanks = Literal["refuse", "keep", "missing"]


@dataclass(frozen=True)
class Stored:
    """A study's table, every column as it was read. Its methods change nothing."""

    spec: design.StudySpec
    frame: pl.DataFrame
    notes: Mapping[str, ColumnNotes]

    def for_spec(self, spec: design.StudySpec) -> design.Revision:
        """The columns that a new spec comes to use get its spelling of their names, and their type."""
        wanted = [*spec.columns, *spec.show_columns]
        names = _matches(self.frame.columns, [spec.id_column, *wanted])
        columns = {names.get(column.name, column.name): column for column in self.frame}
        notes = {names.get(name, name): note for name, note in self.notes.items()}
        newly = [name for name in spec.columns if name in columns and name not in self.spec.columns]
        warnings = []
        if untyped := [name for name in newly if columns[name].dtype == pl.String]:
            part = _frame({name: columns[name] for name in (spec.id_column, *untyped)})
            table = intake.table_from(part, id_column=spec.id_column, columns=untyped, text=spec.worded)
            columns |= {name: table.frame[name] for name in untyped}
            notes, warnings = _with_notes(notes, table.notes), table.warnings
        return design.Revision(
            "spec", _frame(columns), self.frame, notes, np.zeros(self.frame.height, np.intp), [], warnings
        )

    def with_columns(self, data: Any, options: intake.ReadOptions | None, blanks: Blanks) -> design.Revision:
        """New columns, and corrected values of old ones, for any of the subjects."""
        require_choice("blanks", blanks, Blanks)
        table, source, ids = self._read(data, options)
        id_column, size = self.spec.id_column, self.frame.height
        places = ids.replace_strict(self._ids, np.arange(size), default=-1, return_dtype=pl.Int64).to_numpy()
        if (places < 0).any():
            raise source.refusal(id_column, places < 0, lambda i: self._unknown(ids[i]))
        if table.frame.width == 1:
            raise InvalidInput("the table has no column besides the ID")
        rows, sent = np.zeros(size, np.intp), np.full(size, -1)
        rows[places], sent[places] = table.rows, np.arange(len(places))
        columns = {column.name: column for column in self.frame}
        touched, changes, warnings = {}, [], list(table.warnings)
        for name in (name for name in table.frame.columns if name != id_column):
            both = _stacked(columns.get(name, _blank(size)), table.frame[name])
            old, new = both[:size], both[size:]
            if (
                blanks == "refuse"
                and (lost := (new.is_null() & old.gather(places).is_not_null()).to_numpy()).any()
            ):
                cause = "it is blank, but a value is stored; set `blanks` to keep, or to missing"
                raise source.refusal(name, lost, lambda _, cause=cause: cause)  # type: ignore[misc]
            given = (sent >= 0) & (new.is_not_null().to_numpy()[sent] | (blanks == "missing"))
            merged = both.gather(np.where(given, size + sent, np.arange(size)))
            differs = merged.ne_missing(old).to_numpy()
            if name not in columns:
                changes.append(f"Added the column {name}, with {_counted(merged.count(), 'value')}.")
                if absent := size - len(ids):
                    warnings.append(f"Subjects not in the file, whose {quote(name)} is missing: {absent:,}.")
            elif differs.any():
                changes.append(f"Corrected {differs.sum():,} of the values of {name}.")
            else:
                continue
            columns[name], touched[name] = merged, differs
            if name in self.spec.hidden:
                warnings.append(f"The column {quote(name)} is never read: only reviews give that variable.")
        check_size(size, len(columns))
        corrects = any(name in self.frame.columns for name in touched)
        notes = _with_notes(self.notes, table.notes)
        confirms = (
            [name for name in table.frame.columns if name != id_column] if rows.all() and not changes else []
        )
        changes += [f"Confirmed the values of {name} as right." for name in confirms]
        return design.Revision(
            "columns",
            _frame(columns),
            self.frame,
            notes,
            rows,
            changes,
            warnings,
            touched,
            corrects,
            confirms,
        )

    def with_subjects(self, data: Any, options: intake.ReadOptions | None) -> design.Revision:
        table, source, ids = self._read(data, options)
        spec, size = self.spec, self.frame.height
        source.require([*spec.columns, *spec.show_columns], "the file")
        if (known := ids.is_in(self._ids.implode()).to_numpy()).any():
            advice = "is in the cohort already; leave it out, or send its values as corrected columns"
            raise source.refusal(spec.id_column, known, lambda i: f"subject {quote(ids[i])} {advice}")
        plain = _plain_ids(self._ids)
        if (alike := _plain_ids(ids).is_in(plain.implode()).to_numpy()).any() and plain.is_unique().all():
            raise source.refusal(spec.id_column, alike, lambda i: self._unknown(ids[i]))
        names = list(dict.fromkeys([*self.frame.columns, *table.frame.columns]))
        check_size(size + len(ids), len(names))
        columns = {
            name: _stacked(
                *(t[name] if name in t.columns else _blank(t.height) for t in (self.frame, table.frame))
            )
            for name in names
        }
        warnings = list(table.warnings)
        for what, frame in (("the new subjects", table.frame), ("the earlier subjects", self.frame)):
            if absent := [quote(name) for name in names if name not in frame.columns]:
                warnings.append(f"Columns that are missing for {what}: {', '.join(absent[:20])}.")
        rows, notes = np.append(np.zeros(size, np.intp), table.rows), _with_notes(self.notes, table.notes)
        changes = [f"Added {_counted(len(ids), 'subject')} to the cohort."]
        return design.Revision("subjects", _frame(columns), self.frame, notes, rows, changes, warnings)

    @property
    def _ids(self) -> pl.Series:
        return self.frame[self.spec.id_column].alias("")

    def _unknown(self, subject: str) -> str:
        near = self._ids.filter(_plain_ids(self._ids) == _plain_ids(pl.Series([subject]))[0])
        return damage(subject, near) or f"subject {quote(subject)} is not in the cohort"

    def _read(self, data: Any, options: intake.ReadOptions | None) -> tuple[intake.Table, Source, pl.Series]:
        """The extract, under the table's own headings. What is stored as text is read as text."""
        spec = self.spec
        data = list(data) if isinstance(data, Iterator) else data

        def read(text: Iterable[str]) -> intake.Table:
            words = [*design.text_columns(spec), *text]
            table = intake.table_from(
                data, id_column=spec.id_column, columns=spec.columns, text=words, options=options
            )
            names = _matches(table.frame.columns, self.frame.columns)
            table.frame = _frame({names.get(column.name, column.name): column for column in table.frame})
            table.notes = {names.get(name, name): note for name, note in table.notes.items()}
            return table

        table, stored = read([]), self.frame.schema
        if codes := [
            c.name
            for c in table.frame
            if _is_text(stored.get(c.name)) and c.count() and not _is_text(c.dtype)
        ]:
            table = read(codes)
        source = Source(table.frame, table.rows)
        source.require([spec.id_column], "the file")
        if table.frame.is_empty():
            raise InvalidInput("the table has no rows")
        if (ids := check_ids(source, spec.id_column)).is_duplicated().any():
            raise duplicate_faults(source, spec.id_column)
        may_be_grouped = table.reading.get("separator") == ";" and not (options and options.decimal)
        for name in (name for name in table.frame.columns if name in stored):
            old, new = self.frame[name], table.frame[name]
            if may_be_grouped and (doubtful := _may_be_thousands(old, new)).any():
                raise source.refusal(name, doubtful, partial(_point_in_doubt, new))
            if _lost_zeros(old, new):
                table.warnings.append(
                    f"Some new values of {quote(name)} have fewer digits than all the stored ones, and "
                    "may have lost leading zeros. If so, format that column as text."
                )
        return table, source, ids


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _frame(columns: Mapping[str, pl.Series]) -> pl.DataFrame:
    return pl.DataFrame([column.alias(name) for name, column in columns.items()])


def _blank(size: int) -> pl.Series:
    return pl.Series(dtype=pl.Float64).extend_constant(None, size)


def _is_text(kind: pl.DataType | None) -> bool:
    return kind == pl.String or isinstance(kind, pl.Enum)


def _plain_ids(ids: pl.Series) -> pl.Series:
    """Without what a spreadsheet may change."""
    return ids.str.to_lowercase().str.strip_chars_start("0")


def _may_be_thousands(old: pl.Series, new: pl.Series) -> Flags:
    """Where 1.234 is more like the stored numbers as 1234. A short file cannot show that by itself."""
    if new.dtype != pl.Float64 or not old.dtype.is_numeric():
        return np.zeros(len(new), dtype=bool)
    sizes, stored = new.abs().to_numpy(), old.cast(pl.Float64).abs().drop_nulls().to_numpy()
    pointed = (sizes >= 1) & (sizes < 1000) & (new.round() != new).fill_null(False).to_numpy()
    if not len(stored) or not (new.round(3) == new).all():
        return np.zeros(len(new), dtype=bool)
    # The square root of 1,000 is half-way between the two readings.
    return pointed & (sizes < np.median(stored) / 1000**0.5)


def _point_in_doubt(column: pl.Series, index: int) -> str:
    return (
        f"{column[index]:.3f} is far below the stored values, so its point may mark thousands; "
        "set `decimal` to point or comma, whichever is the file's decimal mark"
    )


def _lost_zeros(old: pl.Series, new: pl.Series) -> bool:
    """Whether the stored codes are padded with zeros to one width, and some new ones are shorter."""
    if old.dtype != pl.String or new.dtype != pl.String or not old.str.contains("^0[0-9]+$").any():
        return False
    widths = old.drop_nulls().str.len_chars().unique()
    return len(widths) == 1 and new.str.contains(f"^[0-9]{{1,{min(widths[0], 100) - 1}}}$").any()


def _matches(headings: list[str], names: list[str]) -> dict[str, str]:
    """For each heading that is one of `names` but for case and spaces, that name."""
    absent = {fold(name): name for name in names if name not in headings}
    return {h: absent.pop(fold(h)) for h in headings if h not in names and fold(h) in absent}


def _with_notes(old: Mapping[str, ColumnNotes], new: Mapping[str, ColumnNotes]) -> dict[str, ColumnNotes]:
    joined = dict(old)
    for name, note in new.items():
        was = old.get(name, ColumnNotes())
        for code in (
            code for code, label in note.labels.items() if fold(was.labels.get(code, label)) != fold(label)
        ):
            raise InvalidInput(
                f"in {quote(name)}, the code {code} is labelled {quote(note.labels[code])}, but in the "
                f"cohort it is {quote(was.labels[code])}"
            )
        missing_as = sorted({*was.missing_as, *note.missing_as})
        joined[name] = ColumnNotes(missing_as=missing_as, labels=was.labels | note.labels)
    return joined


def _stacked(old: pl.Series, new: pl.Series) -> pl.Series:
    """One column, of a type that loses nothing of either. New words take the spelling of the old."""
    old, new = old.alias(""), new.alias("")
    if old.count() and new.count() and pl.Boolean in (old.dtype, new.dtype) and old.dtype != new.dtype:
        other = new if old.dtype == pl.Boolean else old
        if other.dtype.is_numeric():
            fits = other.drop_nulls().cast(pl.Float64).is_in([0.0, 1.0]).all()
            # Among ages, or the codes 1 and 2, a yes is not the number 1. It stays a word, to be refused.
            if fits or other is new:
                old, new = (column.cast(old.dtype if fits else other.dtype) for column in (old, new))
    if not (_is_text(old.dtype) and new.count()):
        return join([old, new])
    words, new = old.cast(pl.String).drop_nulls().unique(), as_text(new)
    if len(words) <= 10 * MAX_LEVELS and len(spellings := {fold(word): word for word in words}) == len(words):
        respelt = {
            word: spellings[fold(word)] for word in new.drop_nulls().unique() if fold(word) in spellings
        }
        new = new.replace(respelt) if respelt else new
    if isinstance(old.dtype, pl.Enum):
        levels = pl.concat([old.dtype.categories.alias(""), new.drop_nulls()]).unique(maintain_order=True)
        return pl.concat([old.cast(pl.String), new]).cast(pl.Enum(levels))
    return pl.concat([old, new])
