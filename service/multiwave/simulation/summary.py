"""Runs -> figures, each with its Monte Carlo error."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from multiwave.simulation.play import Played, Run, spec_of
from multiwave.simulation.request import Design, Simulation
from multiwave.simulation.result import Figure, MeanAllocation, Row, SimulationResult
from multiwave.simulation.stage import Stage
from multiwave.stats.arrays import Floats


def summarise(request: Simulation, first: Stage, runs: list[Run]) -> SimulationResult:
    rows = []
    for index, plan in enumerate(request.compared()):
        pairs = [(run.whole_cohort, run.designs[index]) for run in runs]
        allocation = _allocation([played for _, played in pairs if played.allocation])
        labels = _labels(first, plan) | {"allocation": allocation}
        for method in plan.estimators:
            for target, term in enumerate(first.terms):
                figures = _figures(pairs, method, target, first.world.truth.get(term), request.may_stop)
                rows.append(Row(**labels, estimator=method, term=term, **figures))
    subjects = first.cohort.population.size
    for row in rows:
        row.srs_charts = _random_sample_equivalent(row, rows, subjects)
    return SimulationResult(request=request, subjects=subjects, rows=rows)


def _labels(first: Stage, plan: Design) -> dict[str, Any]:
    spec = spec_of(first, plan)
    return {
        "strategy": plan.strategy,
        "budget": spec.budget,
        "waves": len(spec.waves) if isinstance(spec.waves, list) else spec.waves,
        "strata": "none" if plan.strategy == "srs" else "auto" if spec.strata == "auto" else "spec",
    }


def _mean(values: Any) -> Figure:
    return Figure(
        value=np.mean(values), error=np.std(values, ddof=1) / len(values) ** 0.5 if len(values) > 1 else 0
    )


def _median(values: Floats) -> Figure:
    """Its error is read from the order statistics one binomial SD either side."""
    step = min(0.5 / len(values) ** 0.5, 0.5)
    low, middle, high = np.quantile(values, [0.5 - step, 0.5, 0.5 + step])
    return Figure(value=middle, error=(high - low) / 2)


def _figures(
    pairs: list[tuple[Floats | None, Played]], method: str, target: int, truth: float | None, may_stop: bool
) -> dict[str, Any]:
    causes: Counter[str] = Counter()
    found, forecasts = [], []
    for whole_cohort, played in pairs:
        result = played.estimates[method]
        if isinstance(result, str) or whole_cohort is None:
            causes[str(result)] += 1
            continue
        found.append([played.charts, played.stopped, whole_cohort[target], *result[:, target]])
        if played.forecast is not None and method == "raking" and played.forecast[target] > 0:
            forecasts.append(played.forecast[target] / result[1, target])
    figures: dict[str, Any] = {"runs": len(pairs), "failed": causes.total(), "failures": dict(causes)}
    if len(found) < 2:
        return figures
    charts, stopped, whole, estimate, se, se_phase2, low, high = np.array(found).T
    error = estimate - whole
    total_error, spread = error if truth is None else estimate - truth, error.std(ddof=1)

    def coverage(value: Floats | float, part: Floats | float = 1.0) -> Figure:
        # The margin keeps rounding error from failing a census, whose phase-2 interval has no width.
        distance, margin = value - estimate, 1e-9 * (high - low)
        return _mean(
            (part * (low - estimate) - margin <= distance) & (distance <= part * (high - estimate) + margin)
        )

    figures |= {
        "charts": _mean(charts),
        "stopped": _mean(stopped) if may_stop else None,
        "whole_cohort": _mean(whole),
        "mse": _mean(total_error**2),
        "mse_phase2": _mean(error**2),
        "bias": _mean(error),
        "se": _mean(se),
        "se_phase2": _mean(se_phase2),
        "width": _mean(high - low),
        "coverage_cohort": coverage(whole),
    }
    figures["bias_sd"] = _mean(error / spread) if spread > 1e-9 * se.mean() else None
    figures["coverage"] = None if truth is None else coverage(truth)
    if method != "naive":
        figures["coverage_phase2"] = coverage(whole, np.divide(se_phase2, se, np.ones_like(se), where=se > 0))
    if forecasts:
        figures["forecast_ratio"] = _median(np.array(forecasts))
        figures["forecast_miss"] = _median(np.abs(np.array(forecasts) - 1))
    return figures


def _allocation(plays: list[Played]) -> list[MeanAllocation]:
    if not plays:
        return []
    tables = [played.allocation for played in plays]
    if any(table.keys() != tables[0].keys() for table in tables):
        if plays[0].cells:
            # Auto strata differ from run to run, so they are summed by base cell.
            tables = [played.cells for played in plays]
        elif len({len(table) for table in tables}) == 1:
            # Cuts at quantiles move with the cohort, but the strata correspond.
            tables = [dict(zip(tables[0], table.values(), strict=True)) for table in tables]
    columns: dict[str, Floats] = defaultdict(lambda: np.zeros((2, len(tables))))
    for run, table in enumerate(tables):
        for name, numbers in table.items():
            columns[name][:, run] = numbers
    return [MeanAllocation(stratum=name, size=size.mean(), n=_mean(n)) for name, (size, n) in columns.items()]


def _random_sample_equivalent(row: Row, rows: list[Row], subjects: int) -> Figure | None:
    """The charts that a random sample with the same estimator needs: its phase-2 MSE goes as 1/n - 1/N."""
    like = row.budget, row.estimator, row.term
    alike = (r for r in (row, *rows) if r.strategy == "srs" and (r.budget, r.estimator, r.term) == like)
    random = next(alike, None)
    if row.estimator == "naive" or not (
        random and random.mse_phase2 and row.mse_phase2 and row.budget < subjects
    ):
        return None
    ratio = Figure(value=1, error=0) if row is random else row.mse_phase2.over(random.mse_phase2)
    slope = 1 / (random.charts.value if random.stopped and random.charts else row.budget) - 1 / subjects
    charts = 1 / (1 / subjects + ratio.value * slope)
    return Figure(value=charts, error=charts**2 * slope * ratio.error)
