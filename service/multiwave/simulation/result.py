"""What a simulation found, as data, CSV and plots."""

import math

import polars as pl
from pydantic import BaseModel, Field

from multiwave.intake import write_csv
from multiwave.plots.comparison import Panel, comparison_svg
from multiwave.simulation.request import Simulation


class Figure(BaseModel):
    """A simulated quantity and its Monte Carlo standard error."""

    value: float
    error: float

    def over(self, other: "Figure") -> "Figure":
        """The ratio to an independent figure."""
        ratio = self.value / (other.value or 1e-300)
        return Figure(
            value=ratio, error=math.hypot(self.error, ratio * other.error) / (other.value or 1e-300)
        )


class MeanAllocation(BaseModel):
    """A stratum's reviews over all waves, averaged over runs."""

    stratum: str
    size: float
    n: Figure


class Row(BaseModel):
    """One design, estimator and target. Figures are over the runs that did not fail."""

    strategy: str
    budget: int
    waves: int
    strata: str
    estimator: str
    term: str = Field(description="That of a further model is preceded by the model's name and a colon.")
    runs: int
    failed: int
    failures: dict[str, int] = Field(description="The failed runs, by cause.")
    charts: Figure | None = Field(None, description="The mean number of charts reviewed.")
    stopped: Figure | None = Field(
        None, description="The share that `stop_at_width` ended within the budget."
    )
    whole_cohort: Figure | None = Field(None, description="The mean estimate with every chart reviewed.")
    mse: Figure | None = Field(None, description="Against the true coefficient, else the whole-cohort fit.")
    mse_phase2: Figure | None = Field(None, description="Against the whole-cohort fit.")
    bias: Figure | None = Field(None, description="Against the whole-cohort fit.")
    bias_sd: Figure | None = Field(None, description="The bias in SDs of the phase-2 error.")
    se: Figure | None = Field(None, description="The mean reported SE, which is of both phases.")
    se_phase2: Figure | None = Field(None, description="The mean reported SE of phase 2 alone.")
    width: Figure | None = Field(None, description="The mean width of the reported 95% interval.")
    coverage: Figure | None = Field(None, description="Of the true coefficient, by the reported interval.")
    coverage_cohort: Figure | None = Field(None, description="Of the whole-cohort fit, by that interval.")
    coverage_phase2: Figure | None = Field(
        None, description="Of the whole-cohort fit, by that interval narrowed from `se` to `se_phase2`."
    )
    srs_charts: Figure | None = Field(None, description="Charts a random sample needs for this precision.")
    forecast_ratio: Figure | None = Field(None, description="Median half-way forecast over final SE.")
    forecast_miss: Figure | None = Field(None, description="Median distance of that ratio from 1.")
    allocation: list[MeanAllocation]


_LABELS = ("strategy", "budget", "waves", "strata", "estimator", "term")
_FIGURES = [name for name, field in Row.model_fields.items() if field.annotation == Figure | None]


class SimulationResult(BaseModel):
    """The same request gives the same result, however many workers ran it."""

    request: Simulation
    subjects: int
    rows: list[Row]
    warnings: list[str] = Field([], description="Faults that touched it, if an earlier release stored it.")

    def row(self, **labels: object) -> Row:
        """The first row with these labels: `result.row(strategy="if-gr", budget=400)`."""
        for row in self.rows:
            if all(getattr(row, name) == value for name, value in labels.items()):
                return row
        raise KeyError(f"no row has {labels}")

    def to_frame(self) -> pl.DataFrame:
        """One line for each row. A column ending in `_mc` is a Monte Carlo standard error."""
        lines = []
        for row in self.rows:
            line = {name: getattr(row, name) for name in (*_LABELS, "runs", "failed")}
            for name in _FIGURES:
                figure = getattr(row, name)
                line |= {name: figure and figure.value, f"{name}_mc": figure and figure.error}
            shares = (f"{a.stratum}: {a.n.value:.1f} ({a.n.error:.1f})" for a in row.allocation)
            lines.append(line | {"mean_allocation": "; ".join(shares)})
        return pl.DataFrame(lines, infer_schema_length=None)

    def to_csv(self) -> str:
        return write_csv(self.to_frame()).decode()

    def names(self) -> list[str]:
        """A short name for each row: its strategy, and whichever other labels differ among the rows."""
        forms = {
            "budget": "{} charts",
            "waves": "{} waves",
            "strata": "{} strata",
            "estimator": "{}",
            "term": "{}",
        }

        def has(row: Row, name: str) -> bool:
            if row.strategy == "srs" and name == "waves":
                return self.request.may_stop
            return name not in ("waves", "strata") or not row.strategy.startswith(("srs", "oracle"))

        varying = [
            name for name in forms if len({getattr(row, name) for row in self.rows if has(row, name)}) > 1
        ]
        return [
            ", ".join(
                [
                    row.strategy,
                    *(forms[name].format(getattr(row, name)) for name in varying if has(row, name)),
                ]
            )
            for row in self.rows
        ]

    def panel(self, figure: str) -> Panel:
        """One figure of every row, with 95% Monte Carlo intervals."""
        title, unit, *marks = {
            "mse_phase2": ("Phase-2 MSE", 1, 0, 0, math.inf),
            "bias_sd": ("Bias, in SDs", 1, 0, -math.inf, math.inf),
            "coverage_phase2": ("Phase-2 coverage, %", 100, 95, 0, 100),
            "srs_charts": ("Charts if drawn at random", 1, 0, 0, self.subjects),
        }[figure]
        figures = [getattr(row, figure) for row in self.rows]
        return Panel(title, [f and (unit * f.value, 1.96 * unit * f.error) for f in figures], *marks)

    def to_svg(self) -> str:
        """The designs side by side."""
        panels = map(self.panel, ("mse_phase2", "bias_sd", "coverage_phase2", "srs_charts"))
        title = f"{self.request.runs} simulated studies of {self.subjects} subjects"
        return comparison_svg(title, self.names(), [p for p in panels if any(p.points)])
