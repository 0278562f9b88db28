"""`multiwave simulate`: compare designs before spending a chart."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from multiwave import simulation
from multiwave.cli.remote import read_json
from multiwave.errors import InvalidInput, quote
from multiwave.spelling import parse_number

Many = list[str] | None
Column = Callable[[simulation.Row], str]


def _input(help: str) -> Any:
    return typer.Option(help=help, exists=True, dir_okay=False)


def simulate_command(
    scenario: Annotated[str | None, typer.Option(help=f"One of {', '.join(simulation.SCENARIOS)}.")] = None,
    parameter: Annotated[Many, typer.Option(help="Of the scenario: sigma=0.5.")] = None,
    spec: Annotated[Path | None, _input("A study spec, as JSON.")] = None,
    cohort: Annotated[Path | None, _input("A cohort with the true values, or with --error.")] = None,
    truth: Annotated[Many, typer.Option(help="A variable's true column, if not its name: x=x_true.")] = None,
    error: Annotated[
        Many, typer.Option(help="Assumed: x.sensitivity=0.8, .specificity, .rate or .sd.")
    ] = None,
    unobtainable: Annotated[float | None, typer.Option(help="The share of charts that go missing.")] = None,
    strategy: Annotated[Many, typer.Option(help="Any of the seven, oracle-if-gr or oracle-if-ipw.")] = None,
    budget: Annotated[Many, typer.Option(help="Numbers of charts.")] = None,
    waves: Annotated[Many, typer.Option(help="Numbers of waves.")] = None,
    strata: Annotated[Many, typer.Option(help="spec or auto.")] = None,
    estimator: Annotated[Many, typer.Option(help="raking, plug-in, ipw or naive.")] = None,
    runs: Annotated[int, typer.Option(help="Simulated studies for each design.")] = 500,
    seed: Annotated[int, typer.Option(help="Fixes every cohort and draw.")] = 1,
    workers: Annotated[int | None, typer.Option(help="Local processes. Default: one for each core.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="Address of a Dask scheduler to run on.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Write the figures here.", dir_okay=False)] = None,
    plot: Annotated[Path | None, typer.Option(help="Write SVG plots here.", dir_okay=False)] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")] = False,
) -> None:
    """Compare designs by simulation. Repeat an option, or list values with commas, to compare them."""
    errors = Console(stderr=True)
    lists = {
        "strategies": strategy,
        "budgets": budget,
        "waves": waves,
        "strata": strata,
        "estimators": estimator,
    }
    for path in (csv, plot):
        if path and not path.parent.is_dir():
            raise InvalidInput(f"there is no folder {quote(path.parent)} to write to")
    request = {name: _items(values) for name, values in lists.items() if values} | {
        "scenario": scenario,
        "parameters": _numbers(parameter),
        "spec": read_json(spec) if spec else None,
        "truth": _pairs(truth),
        "errors": _assumed(error),
        "unobtainable": unobtainable,
        "runs": runs,
        "seed": seed,
    }
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=errors, transient=True) as bar:
        task = bar.add_task("Simulating", total=runs)
        result = simulation.simulate(
            request, cohort, workers, scheduler, lambda done, _: bar.update(task, completed=done)
        )
    if as_json:
        typer.echo(result.model_dump_json(indent=2))
    else:
        _show(result)
    for path, render in ((csv, result.to_csv), (plot, result.to_svg)):
        if path:
            path.write_text(render(), encoding="utf-8", newline="")


def _items(values: Many) -> list[str]:
    return [item.strip() for value in values or [] for item in value.split(",")]


def _pairs(values: Many) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in _items(values):
        name, equals, value = item.partition("=")
        if not equals:
            raise InvalidInput(f"{quote(item)} should have the form name=value")
        if pairs.setdefault(name, value) != value:
            raise InvalidInput(f"{quote(name)} is given two values; to compare them, simulate once with each")
    return pairs


def _numbers(values: Many) -> dict[str, object]:
    """What is not a number is passed on as text, to be refused by name."""
    return {name: text if (n := parse_number(text)) is None else n for name, text in _pairs(values).items()}


def _assumed(values: Many) -> dict[str, dict[str, object]]:
    assumed: dict[str, dict[str, object]] = {}
    for name, number in _numbers(values).items():
        variable, _, measure = name.rpartition(".")
        assumed.setdefault(variable, {})[measure] = number
    return assumed


def _cell(figure: simulation.Figure | None, unit: float = 1.0, most_places: int = 12) -> str:
    """A figure and its Monte Carlo error, to the error's second digit."""
    if figure is None:
        return "-"
    value, error = figure.value * unit, figure.error * unit
    if error < 1e-9 * abs(value):  # Only rounding differs between the runs.
        error = 0
    places = min(max(1 - math.floor(math.log10(error or abs(value) / 100 or 1)), 0), most_places)
    return f"{value:.{places}f}\n±{error:.{places}f}"


def _table(result: simulation.SimulationResult, columns: dict[str, Column], **words: Any) -> Table:
    table = Table("Design", show_lines=True, padding=0, **words)
    for heading in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    for name, row in zip(result.names(), result.rows, strict=True):
        table.add_row(Text(name), *(cell(row) for cell in columns.values()))
    return table


def _show(result: simulation.SimulationResult) -> None:
    console, names = Console(), result.names()
    reported: dict[str, Column] = {
        "Charts": lambda row: _cell(row.charts, 1, 0),
        "Stopped\nearly %": lambda row: _cell(row.stopped, 100, 0),
        "Whole-cohort\nfit": lambda row: _cell(row.whole_cohort),
        "SE": lambda row: _cell(row.se),
        "Phase-2\nSE": lambda row: _cell(row.se_phase2),
        "Width": lambda row: _cell(row.width),
    }
    if not result.request.may_stop:
        del reported["Stopped\nearly %"]
    errors: dict[str, Column] = {
        "MSE": lambda row: _cell(row.mse),
        "Phase-2\nMSE": lambda row: _cell(row.mse_phase2),
        "Bias": lambda row: _cell(row.bias),
        "Cover\n%": lambda row: _cell(row.coverage or row.coverage_cohort, 100, 1),
        "Phase-2\ncover %": lambda row: _cell(row.coverage_phase2, 100, 1),
        "Charts if\nrandom": lambda row: _cell(row.srs_charts, 1, 0),
        "Failed": lambda row: str(row.failed),
    }
    title = f"{result.request.runs} simulated studies of {result.subjects} subjects"
    caption = "What a study reports, on average. ± is the Monte Carlo SE."
    console.print(_table(result, reported, title=title, caption=caption))
    caption = "Against the whole-cohort fit; but MSE and cover are against the true value, if it is known."
    console.print(_table(result, errors, caption=caption))
    shown = set()
    for name, row in zip(names, result.rows, strict=True):
        for cause, count in row.failures.items():
            console.print(Text(f"{name}: {count} runs failed, as {cause}."))
        if (key := (row.strategy, row.budget, row.waves, row.strata)) not in shown and len(
            row.allocation
        ) > 1:
            shown.add(key)
            console.print(Text(f"\nMean allocation of {name}", "bold"))
            for share in row.allocation:
                numbers = f"{share.n.value:8.1f} ±{share.n.error:<4.1f} of {share.size:<7.0f}"
                console.print(Text(f"{numbers} {share.stratum}"))
