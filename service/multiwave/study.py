"""A whole study in memory, with no server."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from multiwave import design
from multiwave.design import Auxiliary, Estimator, Strategy, Variance, Wave
from multiwave.intake import ReadOptions, table_from


@dataclass(frozen=True)
class Receipt:
    """What a batch of records did. `next_wave` is set only if the batch closed a wave."""

    accepted: int
    unchanged: int
    pending: int
    next_wave: Wave | None
    warnings: list[str]


class Study:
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
        self._cohort = design.Cohort(spec, table.frame, table.rows)
        self._ledger = design.start(spec, self._cohort)
        self.warnings = table.warnings + self._cohort.warnings
        self._advance()

    @property
    def spec(self) -> design.StudySpec:
        return self._ledger.spec

    @property
    def strata(self) -> list[design.StratumSummary]:
        return design.stratum_summary(self._ledger, self._cohort)

    @property
    def waves(self) -> list[Wave]:
        return [_snapshot(wave) for wave in self._ledger.waves]

    @property
    def pending(self) -> list[str]:
        """The open wave's charts that are still to be accounted for."""
        return self._ledger.pending

    def next_wave(self) -> Wave | None:
        """The wave to review now, drawn if need be, or None when the budget is spent."""
        ledger = self._ledger
        if ledger.open_wave:
            return _snapshot(ledger.open_wave)
        return self.draw() if design.drawable(ledger) and not ledger.locked else None

    def draw(self, size: int | None = None, strategy: Strategy | None = None) -> Wave:
        """Draw a wave now. No wave may be open, so this is for studies with `auto_advance` false."""
        return _snapshot(design.draw(self._ledger, self._cohort, size, strategy))

    def register(self, subject_ids: Sequence[str], random: bool = True) -> Wave:
        """Add a wave that was drawn elsewhere at random within the strata or, if not `random`, by hand."""
        return _snapshot(design.register(self._ledger, self._cohort, list(map(str, subject_ids)), random))

    def record(self, records: Any, reason: str | None = None, options: ReadOptions | None = None) -> Receipt:
        """Add reviews. A `reason` allows them to correct earlier ones."""
        columns, text = design.record_columns(self._ledger)
        table = table_from(
            records, id_column=self.spec.id_column, columns=columns, text=text, collect=True, options=options
        )
        done = design.record(
            self._ledger, table.frame, lambda: self._cohort, reason, table.rows, table.faults
        )
        wave = self._advance()
        wave = wave if done.completed else None
        return Receipt(done.accepted, done.unchanged, done.pending, wave, table.warnings + done.warnings)

    def close_wave(self, number: int | None = None) -> Wave:
        """End the open wave early. Its unreviewed charts go back to the head of their queues."""
        wave = design.close(self._ledger, len(self._ledger.waves) if number is None else number)
        self._advance()
        return _snapshot(wave)

    def change(
        self, budget: int | None = None, strategy: Strategy | None = None, auto_advance: bool | None = None
    ) -> None:
        """Change the plan for the waves to come."""
        design.change(self._ledger, lambda: self._cohort, budget, strategy, auto_advance)
        self._advance()

    def split(
        self,
        stratum: str,
        column: str,
        cuts: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> list[design.StratumSummary]:
        """Divide a stratum by a cohort column: by its levels, at `cuts`, or at the stratum's `quantiles`."""
        fields = {"stratum": stratum, "column": column, "cuts": cuts, "quantiles": quantiles}
        wanted = [name for name in self._frame.columns if name in (self.spec.id_column, column)]
        frame = self._frame[:, [self._frame.get_column_index(name) for name in wanted]]
        design.split(self._ledger, self._cohort, design.parse(design.Split, fields), frame)
        self._cohort = self._cohort.with_columns(frame)
        return self.strata

    def lock(self) -> None:
        """Freeze the data for publication."""
        design.lock(self._ledger)

    def estimate(
        self,
        estimator: Estimator = "raking",
        auxiliary: Auxiliary = "default",
        variance: Variance = "default",
        through_wave: int | None = None,
    ) -> design.Estimate:
        """The regression. Index the result by term: `study.estimate()["age"].se`."""
        return design.estimate(self._ledger, self._cohort, estimator, auxiliary, variance, through_wave)

    def analyse(
        self,
        formula: str,
        family: str | None = None,
        *,
        targets: Sequence[str] | Mapping[str, float] | None = None,
        missing: str | Mapping[str, str] | None = None,
        estimator: Estimator = "raking",
        auxiliary: Auxiliary = "default",
        variance: Variance = "default",
    ) -> design.Estimate:
        """Fit another formula on the same reviews."""
        fields = {"formula": formula, "family": family, "targets": targets, "missing": missing}
        analysis = design.parse(design.Analysis, fields)
        return design.analyse(
            self._ledger, self._cohort, self._frame, analysis, estimator, auxiliary, variance
        )

    def preview(self, size: int | None = None) -> design.Preview:
        """Each strategy's next wave and predicted SE. Draws nothing."""
        return design.preview(self._ledger, self._cohort, size)

    def forecast(self, charts: int | None = None, width: float | None = None) -> design.Forecast:
        """The SE after `charts` more reviews, and the charts needed for a 95% interval of `width`."""
        return design.forecast(self._ledger, self._cohort, charts, width)

    def agreement(self) -> design.Agreement:
        """How well each proxy matches the reviews."""
        return design.agreement(self._ledger, self._cohort)

    def export(self, auxiliary: Auxiliary = "default") -> design.Export:
        """The analysis table, and the R script that reproduces the estimate from it."""
        return design.export(self._ledger, self._cohort, auxiliary)

    def _advance(self) -> Wave | None:
        wave = design.advance(self._ledger, self._cohort)
        return _snapshot(wave) if wave else None


def _snapshot(wave: Wave) -> Wave:
    """A copy whose lists the caller may change freely."""
    return wave.model_copy(
        update={name: list(getattr(wave, name)) for name in ("subject_ids", "allocation", "warnings")}
    )
