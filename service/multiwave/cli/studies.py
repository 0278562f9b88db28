"""The commands that run a study on a server, from `create` to `export`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from multiwave import intake
from multiwave.cli.remote import (
    LOCAL,
    NO_WAVE,
    AsJson,
    DryRun,
    Reading,
    Reason,
    Retries,
    StudyId,
    Token,
    Url,
    connected,
    emit,
    read_json,
    read_options,
    say,
    source,
    warn,
)
from multiwave.design import Auxiliary, Estimator, Variance
from multiwave.errors import InvalidInput

File = Annotated[Path, typer.Argument(help="A file of any supported format, or - for standard input.")]
_IDLE = {
    "awaiting-wave": "is awaiting a wave",
    "to-complete": "has charts to complete",
    "no-estimate": "has no estimate",
}


def create(
    spec: Annotated[Path, typer.Argument(help="The spec, as JSON.")],
    cohort: Annotated[Path | None, typer.Option(help="Upload this cohort too.")] = None,
    read: Reading = None,
    as_json: AsJson = False,
    url: Url = LOCAL,
    token: Token = "",
    retries: Retries = 4,
) -> None:
    """Create a study, and print its ID."""
    with connected(url, token, retries, as_json) as client:
        study = client.create(read_json(spec), cohort and source(cohort), read_options(read))
        warn(study.warnings if cohort else [])
        if as_json:
            emit(study.status())
        else:
            typer.echo(study.id)


def upload(
    study: StudyId,
    file: File,
    reason: Reason = None,
    dry_run: DryRun = False,
    read: Reading = None,
    as_json: AsJson = False,
    url: Url = LOCAL,
    token: Token = "",
    retries: Retries = 4,
) -> None:
    """Upload a study's cohort."""
    with connected(url, token, retries, as_json, study) as client:
        receipt = client.upload(source(file), reason, read_options(read), dry_run=dry_run)
    if as_json:
        return emit(receipt)
    warn(receipt["warnings"])
    verb = "Checked" if dry_run else "Stored"
    say([f"{verb} {receipt['subjects']:,} subjects in {len(receipt['strata'])} strata."])


def next_wave(
    study: StudyId,
    out: Annotated[Path | None, typer.Option(help="Save the list, as a form to fill in.")] = None,
    format: Annotated[
        str | None, typer.Option(help="csv, xlsx, json, fhir or redcap. Default: by the file's ending.")
    ] = None,
    draw: Annotated[
        bool, typer.Option("--draw", help="With auto_advance off, draw a wave if need be.")
    ] = False,
    as_json: AsJson = False,
    url: Url = LOCAL,
    token: Token = "",
    retries: Retries = 4,
) -> None:
    """Print the charts to review now, one ID a line. Exits 3 if no wave is open."""
    with connected(url, token, retries, as_json, study) as client:
        if format and not out:
            raise InvalidInput("--format needs --out, the file to save the list in")
        wave = client.next_wave(draw=draw)
        if wave is None:
            if as_json:
                emit(None)
            status = client.status()["status"]
            say([f"No wave is open: the study {_IDLE.get(status, f'is {status}')}."], err=True)
            raise typer.Exit(NO_WAVE)
        # As on the list, these include the charts that wait for your second review.
        rows = json.loads(client.sample(wave.number, "json", pending=True))
        pending = [next(iter(row.values())) for row in rows]
        if out:
            by_ending = {".xlsx": "xlsx", ".json": "json"}.get(out.suffix.lower(), "csv")
            out.write_bytes(client.sample(wave.number, format or by_ending, pending=True))
    if as_json:
        return emit(wave.model_dump(mode="json") | {"pending_ids": pending})
    warn(wave.warnings)
    say([f"Wave {wave.number}: {len(pending)} of {len(wave.subject_ids)} charts to review."], err=True)
    say([] if out else pending)


def submit(
    study: StudyId,
    file: File,
    reason: Reason = None,
    dry_run: DryRun = False,
    read: Reading = None,
    as_json: AsJson = False,
    url: Url = LOCAL,
    token: Token = "",
    retries: Retries = 4,
) -> None:
    """Post reviews: a filled-in list, any table of records, or a REDCap export."""
    with connected(url, token, retries, as_json, study) as client:
        done = client.record(source(file), reason, read_options(read), dry_run=dry_run)
    wave = done.next_wave
    if as_json:
        return emit(vars(done) | {"next_wave": wave and wave.model_dump(mode="json")})
    warn(done.warnings)
    verb = "Would accept" if dry_run else "Accepted"
    say([f"{verb} {done.accepted}. Unchanged: {done.unchanged}. Pending: {done.pending}."])
    say([f"Wave {wave.number} is drawn: {len(wave.subject_ids)} charts."] if wave else [])


def status(
    study: Annotated[str | None, typer.Argument(help="Default: every study of yours.")] = None,
    as_json: AsJson = False,
    url: Url = LOCAL,
    token: Token = "",
    retries: Retries = 4,
) -> None:
    """Show a study's progress."""
    with connected(url, token, retries, as_json, study) as client:
        studies = [client.status()] if study else client.studies()
    if as_json:
        return emit(studies[0] if study else studies)
    line = "{id}  {status}  wave {waves}  {reviewed} of {budget} reviewed, {pending} pending  {name}"
    say(line.format(**row) for row in studies)
    warn(row["planning_error"] for row in studies if row.get("planning_error"))


def estimate(
    study: StudyId,
    estimator: Estimator = "raking",
    auxiliary: Auxiliary = "default",
    variance: Variance = "default",
    through_wave: Annotated[int | None, typer.Option(help="Use only the waves up to this one.")] = None,
    model: Annotated[str | None, typer.Option(help="One of the spec's further models.")] = None,
    as_json: AsJson = False,
    url: Url = LOCAL,
    token: Token = "",
    retries: Retries = 4,
) -> None:
    """Show the regression, on every review so far."""
    with connected(url, token, retries, as_json, study) as client:
        fit = client.estimate(estimator, auxiliary, variance, through_wave, model)
    if as_json:
        return emit(fit.model_dump(mode="json"))
    warn(fit.warnings)
    names, width = ("estimate", "se", "ci_low", "ci_high"), max(len(c.term) for c in fit.coefficients) + 4
    provisional = ", provisional" if fit.provisional else ""
    say([f"{fit.formula}: {fit.estimator}, {fit.reviewed:,} of {fit.subjects:,} reviewed{provisional}"])
    say(["term".ljust(width) + "".join(name.rjust(12) for name in names)])
    for row in fit.coefficients:
        cells = ("-" if (value := getattr(row, name)) is None else f"{value:.4g}" for name in names)
        say([row.term.ljust(width) + "".join(cell.rjust(12) for cell in cells)])
    say(fit.coding)


def export(
    study: StudyId,
    out: Annotated[Path, typer.Option(help="The folder for the two files.")] = Path(),
    auxiliary: Auxiliary = "default",
    as_json: AsJson = False,
    url: Url = LOCAL,
    token: Token = "",
    retries: Retries = 4,
) -> None:
    """Save analysis.csv, and analysis.R, which reproduces the estimate from it."""
    table, script = out / "analysis.csv", out / "analysis.R"
    with connected(url, token, retries, as_json, study) as client:
        result = client.export(auxiliary)
        out.mkdir(parents=True, exist_ok=True)
        table.write_bytes(intake.write_csv(result.table))
        script.write_text(result.script, encoding="utf-8")
    if as_json:
        return emit({"table": str(table), "script": str(script), "subjects": result.table.height})
    say([f"Saved {table}, which holds patient data, and {script}."])


COMMANDS: dict[str, Callable[..., None]] = {
    "create": create,
    "upload": upload,
    "next": next_wave,
    "submit": submit,
    "status": status,
    "estimate": estimate,
    "export": export,
}
