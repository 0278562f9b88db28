"""Everything that has happened in a study, as plain data that can be stored and loaded."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Final, Literal

from pydantic import BaseModel, Field

from multiwave.design.cohort.codebook import Answer, Codebook
from multiwave.design.cohort.keys import shuffled
from multiwave.design.cohort.strata import Strata
from multiwave.design.spec.study_spec import Analysis, FurtherModel, Missing, ModelSpec, Strategy, StudySpec
from multiwave.errors import Conflict, InvalidInput, NotFound, quote

ReviewStatus = Literal["validated", "unobtainable", "ineligible"]
#: What a wave has in place of a strategy, if it was drawn elsewhere or its counts were stated.
EXTERNAL, HAND_PICKED, KNOWN_CHANCES, COUNTS = "external", "hand-picked", "known-chances", "counts"
#: Such waves owe nothing to the strata, so their charts are set apart from them.
APART = (HAND_PICKED, KNOWN_CHANCES)
REGISTERED = (EXTERNAL, *APART)
ELSEWHERE = "drawn elsewhere"
WAYS = f"A strategy, or `{COUNTS}`; or if drawn elsewhere `{EXTERNAL}`, `{KNOWN_CHANCES}` or `{HAND_PICKED}`."
LEARNED: Final = "if-gr-learned"
#: What a selection `replaces`, once that subject is erased.
ERASED = "(erased)"


class AllocationRow(BaseModel):
    """One stratum's share of a wave."""

    stratum: str
    size: int = Field(description="Subjects in the cohort.")
    sampled_before: int
    sd: float | None = Field(description="The SD that the allocation used, if it used one.")
    n: int = Field(description="Charts drawn in this wave.")


class Explanation(BaseModel):
    """What a wave's allocation was worked out from. Dictionaries are keyed by term."""

    version: str = Field(description="The version of Multiwave that drew the wave.")
    basis: str = Field(description="The source of the SDs, in words.")
    reviews: int = Field(description="Reviews available at the time.")
    splits: int = Field(description="Changes of the strata that had been made at the time.")
    fit: dict[str, float] = Field({}, description="The coefficients that gave the influence functions.")
    gamma: dict[str, float] = Field({}, description="Slope of each target's influence on its auxiliary.")
    correlation: dict[str, float] = Field({}, description="Correlation of the two.")
    scores: list[float] = Field([], description="By stratum, what Wright's algorithm was given.")
    lower: list[int] = Field([], description="By stratum, the least running total allowed.")
    upper: list[int] = Field([], description="By stratum, the greatest.")
    scores_digest: str | None = Field(None, description="Of a learned wave: SHA-256 of its subjects' scores.")
    thresholds: list[float] = Field([], description="By stratum, the first key over score that it left out.")
    earlier: list[tuple[float, float]] = Field(
        [],
        description="In the first learned wave, by stratum: the key below which earlier waves took everyone, "
        "and the share of the rest that was drawn elsewhere.",
    )
    cells_digest: str | None = Field(
        None, description="If merged strata had unequal chances: of the groups that `earlier` is by instead."
    )


class Wave(BaseModel):
    """A list of charts to review, and why these."""

    number: int
    status: Literal["open", "complete"]
    strategy: str = Field(description=WAYS)
    subject_ids: list[str] = Field(description="Its charts, with replacements for unobtainable ones.")
    allocation: list[AllocationRow]
    warnings: list[str]
    explanation: Explanation
    closed_early: bool = False
    narrow_enough: bool | None = Field(
        None, description="Whether `stop_at_width` was met after it, once judged."
    )


@dataclass(slots=True)
class Selection:
    """A subject's place on a wave's list. Selections are only ever appended.

    A `released` one was still unreviewed when its wave was closed early. It can be drawn again,
    and until then a late review of it counts in that wave. `skips` are the variables that do not apply to it.
    Only a wave drawn elsewhere may state a `chance`.
    """

    wave: int
    subject_id: str
    replaces: str | None = None
    released: bool = False
    skips: tuple[str, ...] = ()
    chance: float | None = None


@dataclass(slots=True)
class Review:
    """What a reviewer reported. Only a validated chart has values. A correction is a new review."""

    status: ReviewStatus
    values: dict[str, Answer]
    #: The simulator's reviews are by nobody, and are never given to a second reviewer.
    by: str | None = field(default=None, compare=False)
    version: int = field(default=1, compare=False)

    def has(self, names: Iterable[str]) -> bool:
        """Whether it has a value for each of these variables."""
        return all(self.values.get(name) is not None for name in names)

    def completes(self, earlier: "Review") -> bool:
        """Whether it only adds variables to an earlier review, and so is no correction."""
        return self.status == earlier.status and earlier.values.items() <= self.values.items()


@dataclass(frozen=True, slots=True)
class Reading:
    """What one person made of a chart that more than one has read. Readings are only ever appended.

    A chart chosen for double review gets a `first` and a `second`, either of which its reviewer may correct.
    It is `settled` by whoever then decides the review. A `repeat` is an unplanned review that agreed.
    """

    subject_id: str
    kind: Literal["first", "second", "settled", "repeat"]
    review: Review
    #: Whether the two reviews differed once this one was in.
    disputed: bool = False


class Amendment(BaseModel):
    """A change to the spec or the cohort of a running study."""

    number: int
    kind: Literal["plan", "spec", "columns", "subjects"] = Field(
        description="`plan` changes only the waves to come: the budget, strategy, sizes or stopping rule."
    )
    reason: str | None
    waves: int = Field(description="Waves drawn before it.")
    reviewed: int = Field(description="Charts reviewed before it.")
    changes: list[str] = Field(description="What changed, in words.")
    cautions: dict[str, str] = Field(
        {}, description="By column, what a result that uses it must say. Blank ends one."
    )
    pinned: int = Field(0, description="Versions of the strata whose members were on record after it.")


class Inherited(BaseModel):
    """The parts of a spec that say who is in a study, and so in its secondary analyses."""

    model: ModelSpec
    models: list[FurtherModel]
    missing: Missing
    asked: dict[str, str] = Field(description="By validated variable, its subset, if it has one.")

    @classmethod
    def of(cls, spec: StudySpec) -> "Inherited":
        asked = {variable.name: variable.subset for variable in spec.validated if variable.subset}
        models = [model.model_copy(update={"targets": None}) for model in spec.models]
        return cls(model=spec.model, models=models, missing=spec.missing, asked=asked)


class SavedAnalysis(BaseModel):
    """A secondary analysis that the study keeps. It has no say in the waves."""

    name: str
    analysis: Analysis
    validated: list[str] = Field(description="The validated variables that it uses.")
    reviewed: int = Field(description="Charts reviewed before it was saved.")
    after_locking: bool = Field(description="If so, its results are not among those stored.")
    inherited: Inherited | None = Field(
        default=None, description="The spec as it was at saving. Null if that is not on record."
    )


@dataclass
class Ledger:
    """A study's state apart from its cohort. The functions of `design` change it in place.

    A function that refuses a request leaves the ledger as it was.
    """

    spec: StudySpec
    codebook: Codebook
    strata: Strata
    waves: list[Wave] = field(default_factory=list)
    selections: list[Selection] = field(default_factory=list)
    reviews: dict[str, Review] = field(default_factory=dict)
    locked: bool = False
    amendments: list[Amendment] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    #: The results at the time of locking, as JSON.
    results: dict[str, str] = field(default_factory=dict)
    analyses: tuple[SavedAnalysis, ...] = ()
    #: False if its last wave is over and its model has no estimate. See `lifecycle.judge_estimable`.
    estimable: bool = True

    def copy(self) -> "Ledger":
        """One that is safe to change."""
        return replace(
            self,
            waves=[wave.model_copy(deep=True) for wave in self.waves],
            selections=[copy.copy(selection) for selection in self.selections],
            reviews=dict(self.reviews),
            amendments=list(self.amendments),
            readings=list(self.readings),
        )

    @property
    def is_amended(self) -> bool:
        """Whether what is asked of a chart can have changed."""
        return any(amendment.kind != "plan" for amendment in self.amendments)

    @property
    def cautions(self) -> dict[str, str]:
        """By column, what amendments have left in doubt."""
        latest = {name: text for amendment in self.amendments for name, text in amendment.cautions.items()}
        return {name: text for name, text in latest.items() if text}

    @property
    def stopped(self) -> bool:
        return bool(self.waves and self.waves[-1].narrow_enough)

    def judge_again(self) -> None:
        """Have `stop_at_width` looked at afresh."""
        if self.waves:
            self.waves[-1].narrow_enough = None

    @property
    def open_wave(self) -> Wave | None:
        return self.waves[-1] if self.waves and self.waves[-1].status == "open" else None

    @property
    def pending(self) -> list[str]:
        """The open wave's charts that nobody has accounted for."""
        wave = self.open_wave
        return [s for s in wave.subject_ids if s not in self.reviews] if wave else []

    @property
    def skips(self) -> dict[str, tuple[str, ...]]:
        """By selected subject, the variables that do not apply to it, if there are any."""
        return {selection.subject_id: selection.skips for selection in self.selections if selection.skips}

    @property
    def to_complete(self) -> dict[str, list[str]]:
        """The reviewed charts that lack variables, which an amendment has since asked of them."""
        if not self.is_amended:
            return {}
        names, skips = [variable.name for variable in self.codebook.variables], self.skips
        lacking = {
            subject: [
                name for name in names if name not in review.values and name not in skips.get(subject, ())
            ]
            for subject, review in self.reviews.items()
            if review.status == "validated"
        }
        return {subject: names for subject, names in lacking.items() if names}

    @property
    def reviewed(self) -> int:
        """Charts read so far. Unobtainable ones cost no budget, and erased ones did."""
        erased = sum(trace.reviewed_in is not None for trace in self.strata.erased)
        return len(self.reviews) - len(self.unobtainable) + erased

    @property
    def unobtainable(self) -> list[str]:
        return [subject for subject, review in self.reviews.items() if review.status == "unobtainable"]

    @property
    def remaining(self) -> int:
        """Budget that no wave has claimed."""
        return max(self.spec.budget - self.reviewed - len(self.pending), 0)

    @property
    def drawable(self) -> int:
        """Charts that the budget, the cohort and the stopping rule still allow."""
        taken = len(self.reviews) + len(self.pending) - self.strata.charts_outside
        return 0 if self.stopped else min(self.remaining, self.strata.subjects - taken)

    @property
    def wave_numbers(self) -> dict[str, int]:
        """The wave of each subject ever selected: the latest, if it was released and drawn again."""
        return {selection.subject_id: selection.wave for selection in self.selections}

    @property
    def taken(self) -> set[str]:
        """Subjects that cannot be drawn: reviewed, unobtainable or pending."""
        return {*self.reviews, *self.pending}

    @property
    def apart(self) -> set[str]:
        return {subject for wave in self.waves if wave.strategy in APART for subject in wave.subject_ids}

    @property
    def apart_name(self) -> str:
        """What their row is called, after those of the strata."""
        return ELSEWHERE if any(wave.strategy == KNOWN_CHANCES for wave in self.waves) else HAND_PICKED

    @property
    def learned_waves(self) -> list[Wave]:
        return [wave for wave in self.waves if wave.strategy == LEARNED]

    @property
    def strategy(self) -> Strategy:
        """That of the waves to come. One learned wave settles it, whatever the spec says."""
        return LEARNED if self.learned_waves else self.spec.strategy

    @property
    def digests(self) -> set[str]:
        """Those of the arrays, with a number for each subject, that are kept beside the ledger."""
        named = (d for w in self.waves for d in (w.explanation.scores_digest, w.explanation.cells_digest))
        return {*filter(None, named), *self.strata.pinned}

    def require_stratified(self) -> None:
        if self.learned_waves:
            raise Conflict(
                f"the study has drawn by {LEARNED}, which gives each subject a chance of its own, so it "
                "cannot go back to sampling within strata"
            )

    def wave(self, number: int) -> Wave:
        if not 1 <= number <= len(self.waves):
            raise NotFound(f"there is no wave {number}; the study has {len(self.waves)}")
        return self.waves[number - 1]

    def stratum(self, name: str) -> int:
        names = self.strata.names
        if name not in names:
            raise InvalidInput(f"there is no stratum {quote(name)}; the strata are {'; '.join(names[:40])}")
        return names.index(name)

    def refresh(self, wave: Wave) -> None:
        """Derive a wave's list from its selections, with each replacement in the place it fills."""
        latest = self.wave_numbers
        places: dict[str, list[str]] = {}
        for selection in [s for s in self.selections if s.wave == wave.number]:
            subject, review = selection.subject_id, self.reviews.get(selection.subject_id)
            place = places[subject] = places.get(selection.replaces or "", [])
            listed = review.status != "unobtainable" if review else not selection.released
            if listed and latest[subject] == wave.number:
                place.append(subject)
        wave.subject_ids = list(dict.fromkeys(s for place in places.values() for s in place))
        if wave.strategy in REGISTERED:
            # Earlier releases stored their selections in the sender's order.
            wave.subject_ids = shuffled(self.spec.seed, wave.subject_ids)

    def require_unlocked(self) -> None:
        if self.locked:
            raise Conflict("the study is locked: its data can no longer change")
