"""What a study has found, from one state of it: the source of the results pages and the report."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from multiwave import design
from multiwave.design.cohort.model import Accuracy
from multiwave.design.cohort.strata import Stratum
from multiwave.design.reviews.scope import reported_targets
from multiwave.design.spec.study_spec import MAIN
from multiwave.design.spec.wording import Wording
from multiwave.design.teamwork.reliability import Reliability, reliability
from multiwave.errors import Conflict, InvalidInput, NotFound, quote
from multiwave.lazy import cached_property
from multiwave.notes import ColumnNotes
from multiwave.report.names import Names

Part = TypeVar("Part")

#: Each wave of the history costs a fit, so a long study shows a selection.
_MOST_WAVES = 10


class Upload(NamedTuple):
    """The cohort as it was given. Only a stored one has a `digest`."""

    subjects: int
    columns: list[str]
    warnings: list[str]
    notes: Mapping[str, ColumnNotes]
    digest: str | None = None


class WaveRow(design.Wave):
    """A wave without its `subject_ids`. Only a stored one has times."""

    size: int
    pending: int
    drawn_at: datetime | None
    completed_at: datetime | None


class Source(ABC):
    """One state of a study, in memory or stored, as one reader may see it."""

    ledger: design.Ledger
    upload: Upload
    #: Whether the reader may see the values of single subjects.
    shows_points: bool

    @abstractmethod
    def result(self, work: Callable[..., Part], *arguments: Hashable) -> Part:
        """`work(ledger, cohort, *arguments)`."""

    @abstractmethod
    def secondary(self) -> list[design.SecondaryResult]: ...

    @abstractmethod
    def corrected(self) -> int:
        """Reviews that a later version contradicted."""

    def points(self) -> dict[str, list[list[float]]]:
        return self.result(design.bland_altman_points)

    def amendments(self) -> list[Any]:
        return self.ledger.amendments

    def times(self, wave: int) -> tuple[datetime | None, datetime | None]:
        """When a wave was drawn, and when it was completed."""
        return None, None


class Held(Source):
    """A study in memory, whose reader has all its data."""

    shows_points = True

    def __init__(
        self,
        ledger: design.Ledger,
        cohort: design.Cohort,
        frame: pl.DataFrame,
        warnings: list[str],
        corrected: int,
    ) -> None:
        self.ledger, self._cohort, self._frame, self._corrected = ledger, cohort, frame, corrected
        if ledger.is_amended:
            warnings = design.upload_warnings(cohort)
        self.upload = Upload(frame.height, frame.columns, warnings, cohort.notes)

    def result(self, work: Callable[..., Part], *arguments: Hashable) -> Part:
        return work(self.ledger, self._cohort, *arguments)

    def secondary(self) -> list[design.SecondaryResult]:
        return design.saved_analyses(self.ledger, self._cohort, lambda _: self._frame)

    def corrected(self) -> int:
        return self._corrected


@dataclass(frozen=True)
class Flow:
    """What became of the subjects. `drawn`, of the `cohort`, is the sum of the five counts after it."""

    uploaded: int
    erased: int
    cohort: int
    drawn: int
    validated: int
    ineligible: int
    unobtainable: int
    pending: int
    released: int
    #: Of the unobtainable charts, those that another took the place of.
    replaced: int
    #: The reviews that no longer count: of subjects whom an amendment excluded, and of the erased.
    excluded_reviews: int
    erased_reviews: int

    @property
    def excluded(self) -> int:
        return self.uploaded - self.erased - self.cohort


def _flow(ledger: design.Ledger, cohort: design.Cohort) -> Flow:
    population, erased = cohort.population, ledger.strata.erased
    drawn = set(population.ids_at(population.members_among(list(ledger.wave_numbers))))
    statuses = [review.status for subject, review in ledger.reviews.items() if subject in drawn]
    pending, lost = len(drawn.intersection(ledger.pending)), set(ledger.unobtainable)
    return Flow(
        uploaded=len(population.subjects.ids) + len(erased),
        erased=len(erased),
        cohort=population.size,
        drawn=len(drawn),
        validated=statuses.count("validated"),
        ineligible=statuses.count("ineligible"),
        unobtainable=statuses.count("unobtainable"),
        pending=pending,
        released=len(drawn) - len(statuses) - pending,
        replaced=len(drawn & lost & {selection.replaces for selection in ledger.selections}),
        excluded_reviews=len(ledger.reviews.keys() - drawn - lost),
        erased_reviews=sum(trace.reviewed_in is not None for trace in erased),
    )


def _modelled(_: design.Ledger, cohort: design.Cohort) -> dict[str, list[str]]:
    """By validated variable, the levels for which a model of accuracy gives what `agreement` would."""
    models, found = (
        [model.corrected or model for model in cohort.population.models.values()],
        dict[str, list[str]](),
    )
    for variable in (v for v in models[0].variables if v.proxy and v.labels):
        having = [other for other in models if variable in other.uncertain]
        # Agreement is measured among the subjects of the first model that has the variable.
        for other in (other for other in having if other.size >= having[0].size):
            model, values = other.model, other.values
            if not isinstance(model, Accuracy) or model.outcome.variables != [variable.name]:
                continue
            if np.array_equal(model.flag(values), model.outcome(values)):
                is_case = model.outcome({variable.name: np.array(variable.numbers)})
                # A level is the case, or the only one that is not.
                alone = [
                    variable.label(n)
                    for n, y in zip(variable.numbers, is_case, strict=True)
                    if (is_case == y).sum() == 1
                ]
                found[variable.name] = [*found.get(variable.name, []), *alone]
    return {name: levels for name, levels in found.items() if levels}


def _targets(_: design.Ledger, cohort: design.Cohort, model: str | None) -> list[str]:
    cohort = cohort.of_model(model)
    return reported_targets(cohort.corrected or cohort)


def _columns(_: design.Ledger, cohort: design.Cohort) -> list[design.ColumnInUse]:
    return design.describe_columns(cohort.corrected or cohort)


class Findings:
    """Each part is worked out when first asked for. One that does not exist is None: `absent` says why.

    Estimates are of one model: by default, the main one.
    """

    def __init__(self, source: Source, model: str | None = None) -> None:
        self._source, self.ledger = source, source.ledger
        self._parts: dict[Hashable, Any] = {}
        self.at = datetime.now(UTC)
        self.absent: dict[str, str] = {}
        self.spec, self.cohort = self.ledger.spec, source.upload
        self.variables = self.ledger.codebook.variables
        if model not in (None, *self.spec.named_models):
            raise NotFound(f"the study has no model {quote(model)}")
        self.model_name, self.model = model, self.spec.named_models[model or MAIN]
        self.is_complete, self.is_locked = design.is_finished(self.ledger), self.ledger.locked
        self.shows_points, self.stopped = source.shows_points, self.ledger.stopped
        self.waves = [self._wave_row(wave) for wave in self.ledger.waves]

    def _wave_row(self, wave: design.Wave) -> WaveRow:
        drawn_at, completed_at = self._source.times(wave.number)
        return WaveRow(
            **(dict(wave) | {"subject_ids": []}),
            size=len(wave.subject_ids),
            pending=len(self.ledger.pending) if wave.status == "open" else 0,
            drawn_at=drawn_at,
            completed_at=completed_at,
        )

    def _result(self, work: Callable[..., Part], *arguments: Hashable) -> Part:
        if (key := (work, *arguments)) not in self._parts:
            self._parts[key] = self._source.result(work, *arguments)
        return self._parts[key]

    def _part(self, name: str, work: Callable[..., Part], *arguments: Hashable) -> Part | None:
        try:
            return self._result(work, *arguments)
        except (Conflict, InvalidInput) as error:
            self.absent[name], self._parts[work, *arguments] = str(error), None
            return None

    @cached_property
    def further(self) -> list["Findings"]:
        return [Findings(self._source, model.name) for model in self.spec.models]

    @cached_property
    def secondary(self) -> list[design.SecondaryResult]:
        return self._source.secondary()

    @cached_property
    def amendments(self) -> list[Any]:
        return self._source.amendments()

    @cached_property
    def corrected(self) -> int:
        return self._source.corrected()

    @cached_property
    def points(self) -> dict[str, list[list[float]]]:
        """Subjects' own values, for a reader to whom the study `shows_points`."""
        return self._source.points()

    @cached_property
    def names(self) -> Names:
        return Names(self.wordings, self.rules)

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """Of each validated variable and each column in use."""
        of_columns = {column.name: [row.level for row in column.levels] for column in self.columns}
        return of_columns | {variable.name: variable.labels or [] for variable in self.variables}

    def term(self, term: str) -> str:
        """In words. A forecast puts a further model's name before each of its targets."""
        for model in self.further if self.model_name is None else []:
            if (own := term.removeprefix(f"{model.model_name}: ")) != term:
                return f"{model.term(own)} (model {model.model_name})"
        fit = self.estimate or self.naive
        return self.names.term(term, fit.references if fit else None, self.model.family)

    def for_model(self, name: str, title: str) -> tuple[str, str]:
        """A table's name and title, told apart from those of the study's other models."""
        if self.model_name in (None, MAIN):
            return name, title
        place = list(self.spec.named_models).index(self.model_name) + 1
        return f"{name}-{place}", f"{title}: {self.model_name}"

    @property
    def wordings(self) -> dict[str, Wording]:
        """The spec's words, or else the value labels that a SAS or Stata file had."""
        found = self.spec.wordings
        proxies = {variable.name: variable.proxy for variable in self.variables}
        for name in dict.fromkeys([*self.cohort.notes, *proxies]):
            notes, stated = self.cohort.notes.get(proxies.get(name) or name), found.get(name, Wording())
            if notes and notes.labels and not stated.value_labels:
                found[name] = stated.model_copy(update={"value_labels": notes.labels})
        for variable in (variable for variable in self.variables if variable.value_labels):
            for name in filter(None, (variable.name, variable.proxy)):
                found[name] = found[name].model_copy(update={"value_labels": variable.value_labels})
        return found

    @property
    def rules(self) -> list[Stratum]:
        """Every stratum that the study has had."""
        strata = self.ledger.strata
        versions = (strata.version(number).current for number in range(len(strata.splits) + 1))
        return list({stratum.name: stratum for version in versions for stratum in version}.values())

    @property
    def targets(self) -> list[str]:
        return self._result(_targets, self.model_name)

    @property
    def respecified(self) -> list[design.Amendment]:
        """The amendments, since sampling began, that may have changed a model or its targets."""
        return [made for made in self.ledger.amendments if made.kind == "spec" and made.waves]

    @property
    def why_excluded(self) -> str:
        missing = self.spec.missing
        choices = [missing] if isinstance(missing, str) else missing.values()
        reasons = ["with a missing model variable"] if "exclude" in choices else []
        if self.spec.conditions:
            reasons.append("outside the subsets studied")
        return " or ".join(reasons)

    @property
    def modelled(self) -> dict[str, list[str]]:
        return self._result(_modelled)

    @property
    def columns(self) -> list[design.ColumnInUse]:
        return self._result(_columns)

    @property
    def estimate(self) -> design.Estimate | None:
        return self._part("estimate", design.estimate, "raking", "default", "default", None, self.model_name)

    @property
    def naive(self) -> design.Estimate | None:
        return self._part("naive", design.estimate, "naive", "default", "default", None, self.model_name)

    @property
    def agreement(self) -> design.Agreement | None:
        return self._part("agreement", design.agreement)

    @property
    def characteristics(self) -> design.Characteristics | None:
        return self._part("characteristics", design.characteristics, self.model_name)

    @property
    def proxy_by_truth(self) -> design.ProxyByTruth | None:
        return self._part("proxy_by_truth", design.proxy_by_truth)

    @property
    def reliability(self) -> Reliability | None:
        is_doubled = any(reading.kind == "first" for reading in self.ledger.readings)
        return self._result(reliability) if is_doubled else None

    @property
    def error_patterns(self) -> design.ErrorPatterns | None:
        return self._part("error_patterns", design.error_patterns)

    @property
    def forecast(self) -> design.Forecast | None:
        return self._part("forecast", design.forecast, None, None)

    @property
    def strata(self) -> list[design.StratumSummary]:
        return self._result(design.stratum_summary)

    @property
    def by_wave(self) -> dict[int, design.Estimate]:
        """The estimate as it stood after each wave that has reviews."""
        numbers = self.ledger.wave_numbers
        reviewed = sorted({numbers[s] for s, r in self.ledger.reviews.items() if r.status != "unobtainable"})
        shown = reviewed[::-1][:: -(-len(reviewed) // _MOST_WAVES) or 1][::-1]
        fits = {n: self.estimate if n == reviewed[-1] else self._through(n) for n in shown}
        return {number: fit for number, fit in fits.items() if fit}

    def _through(self, number: int) -> design.Estimate | None:
        return self._part("wave", design.estimate, "raking", "default", "default", number, self.model_name)

    @property
    def flow(self) -> Flow:
        return self._result(_flow)
