"""Subjects in the order of their random keys, with their columns: what a draw needs to know of phase 1."""

import copy
import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from multiwave.design.cohort.codebook import Codebook, Coding, Fixed, zone_name
from multiwave.design.cohort.codings import Use, column_coding
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.subjects import Subjects
from multiwave.design.spec.study_spec import StudySpec
from multiwave.errors import InvalidInput
from multiwave.stats.arrays import Flags, Floats, Ints, Rows

if TYPE_CHECKING:
    from multiwave.design.cohort.cohort import Cohort

Kept = TypeVar("Kept")


class Population:
    """Waves are drawn from a study's `population`: the subjects who are in any of its models.

    With one model, that model's `Cohort` is the population.
    """

    def __init__(self, spec: StudySpec, subjects: Subjects) -> None:
        self.spec, self.subjects = spec, subjects
        #: All of the uploaded table, whether in a model or not.
        self.everyone = subjects
        #: The table's columns that are in use, with NaN for missing.
        self.columns: dict[str, Floats] = {}
        self.codings: dict[str, Coding] = {}
        #: Of the columns whose times state their zones, the offsets from UTC.
        self.zones: dict[str, Floats] = {}
        #: For each validated variable that has a subset, of whom it is asked, in the table's order.
        self.asked: dict[str, Flags] = {}
        #: The figures that subsets take from the whole table.
        self.subset_figures: Fixed = {}
        #: What `store` has been given, by digest.
        self.arrays: dict[str, bytes] = {}
        self._models: dict[str, Cohort] = {}
        self._population: Population | None = None
        self._kept: dict[Hashable, Any] = {}

    @property
    def population(self) -> "Population":
        return self._population or self

    @property
    def models(self) -> dict[str, "Cohort"]:
        """By name, the part of these subjects that each model is fitted to."""
        return self._models

    @property
    def order(self) -> Ints:
        """Each subject's place in the table."""
        return self.subjects.order

    @property
    def size(self) -> int:
        return len(self.order)

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Something that depends on phase 1 alone, worked out once."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def count(self, rows: Rows) -> int:
        return len(range(self.size)[rows] if isinstance(rows, slice) else rows)

    def ids_at(self, rows: Ints) -> list[str]:
        return self.subjects.ids_at(rows)

    def rows_of(self, subject_ids: list[str]) -> Ints:
        return self.subjects.rows_of(subject_ids)

    def members_among(self, subject_ids: list[str]) -> Ints:
        """The rows of those of these subjects that are here."""
        rows = self.rows_of(subject_ids)
        return rows[rows >= 0]

    def skips(self, subject_ids: list[str]) -> list[tuple[str, ...]]:
        """For each subject, the validated variables that are not asked of it."""
        if not self.asked:
            return [()] * len(subject_ids)
        places = self.everyone.order[self.everyone.rows_of(subject_ids)]
        return [tuple(name for name, asked in self.asked.items() if not asked[place]) for place in places]

    def taken_from(self, other: "Population", values: NDArray[Any], absent: float) -> NDArray[Any]:
        """`values`, one for each of the `other`'s subjects, as one for each of these."""
        if other.subjects is self.subjects:
            return values
        in_table = np.full(len(self.subjects.ids), absent, values.dtype)
        in_table[other.order] = values
        return in_table[self.order]

    def only(self, wanted: Flags) -> Self:
        """Some of these subjects, still part of the same population."""
        part = copy.copy(self)
        part._narrow(wanted)
        part._population, part._kept = self.population, {}
        inside = {name: model.taken_from(self, wanted, False) for name, model in self._models.items()}
        part._models = {name: self._models[name].only(flags) for name, flags in inside.items() if flags.any()}
        return part

    def _narrow(self, wanted: Flags) -> None:
        if not wanted.all():
            self.subjects = self.subjects.only(wanted)
            self.columns = {name: column[wanted] for name, column in self.columns.items()}
            self.zones = {name: offsets[wanted] for name, offsets in self.zones.items()}

    def whole_table(self) -> "Population":
        """Everyone, with no column. A subject who has left the study was once in its queues."""
        whole = Population(self.spec, self.population.everyone)
        whole._population = self.population
        return whole

    def store(self, values: NDArray[Any], absent: int) -> str:
        """Keep a number for each subject, as a fact that no amendment moves. Gives its digest.

        It is laid out by key, for everyone in the table. Later subjects join the table at its end, so its
        length says who they were.
        """
        return self.keep(self.whole_table().taken_from(self, values, absent).tobytes())

    def keep(self, data: bytes) -> str:
        digest = hashlib.sha256(data).hexdigest()
        self.population.arrays[digest] = data
        return digest

    def recall(self, digest: str, dtype: DTypeLike, absent: int) -> NDArray[Any]:
        """What was stored, for these subjects. Any who have joined since are `absent`."""
        stored, order = np.frombuffer(self.population.arrays[digest], dtype), self.population.everyone.order
        if len(stored) == self.size == len(order):
            return stored
        in_table = np.full(len(order), absent, dtype)
        in_table[order[order < len(stored)]] = stored
        return in_table[self.order]

    def add_columns(self, frame: pl.DataFrame, codebook: Codebook, cut: bool = False) -> None:
        """Read more columns to stratify on. `frame` is in the order of the table.

        A column that the `codebook` lacks is coded for its levels, or to be `cut`.
        """
        source = Source(frame, None)
        if not source.series(self.spec.id_column).cast(pl.String).equals(self.subjects.ids):
            raise InvalidInput("the extra columns are not for the cohort's subjects, in the cohort's order")
        for name in frame.columns:
            if name != self.spec.id_column and name not in self.columns:
                use = Use(calculated=cut, stratifies=True)
                self._add_column(source, name, (codebook.columns or {}).get(name), use)

    def _coding(self, source: Source, name: str, use: Use) -> Coding:
        return column_coding(source, self.spec, name, use)

    def _add_column(self, source: Source, name: str, coding: Coding | None, use: Use) -> None:
        coding = coding or self._coding(source, name, use)
        values = source.coded(name, coding).take(self.order)
        # New dictionaries, as another thread or a copy may be reading the old.
        self.codings = self.codings | {name: coding}
        self.columns = self.columns | {name: values}
        if coding.as_written and (offsets := source.zones(name)) is not None:
            self.zones = self.zones | {name: offsets.take(self.order)}

    def observed(self, columns: Mapping[str, str]) -> dict[str, Floats]:
        """As an expression takes them, the values of some variables, each given with its column."""
        zones = {zone_name(name): self.zones[own] for name, own in columns.items() if own in self.zones}
        return {name: self.columns[own] for name, own in columns.items()} | zones
