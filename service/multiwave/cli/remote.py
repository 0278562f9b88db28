"""What the commands that work through a server share: options, exit statuses and output."""

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from multiwave import design
from multiwave.client import AccessDenied, Client, Unavailable
from multiwave.errors import Conflict, InvalidInput, MultiwaveError, NotFound, TooLarge, quote
from multiwave.intake import ReadOptions

LOCAL = "http://127.0.0.1:8000"
NO_WAVE = 3
_STATUSES = {InvalidInput: 4, TooLarge: 4, Conflict: 5, NotFound: 6, AccessDenied: 7, Unavailable: 8}

StudyId = Annotated[str, typer.Argument(metavar="STUDY", help="The ID that `create` printed.")]
Url = Annotated[str, typer.Option(envvar="MULTIWAVE_URL", help="The server.")]
Token = Annotated[
    str, typer.Option(envvar="MULTIWAVE_TOKEN", show_default=False, help="Safer in the variable than here.")
]
Retries = Annotated[
    int, typer.Option(envvar="MULTIWAVE_RETRIES", min=0, help="If the server is busy or down.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON value, also for a refusal.")]
Reason = Annotated[str | None, typer.Option(help="Why stored data are being replaced.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Check everything, and store nothing.")]
Reading = Annotated[
    list[str] | None,
    typer.Option(
        "--read", metavar="NAME=VALUE", help="How to read the file, as in decimal=comma. Repeatable."
    ),
]


@contextmanager
def connected(
    url: str, token: str, retries: int, as_json: bool, study: str | None = None
) -> Iterator[Client]:
    """A client whose refusals end the command, each kind with its own exit status."""
    try:
        if not token:
            raise AccessDenied("set MULTIWAVE_TOKEN, or give --token")
        with Client(url, token, study, retries=retries) as client:
            yield client
    except (MultiwaveError, OSError) as error:
        status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 1)
        faults = error.faults if isinstance(error, MultiwaveError) else []
        message = f"{error.strerror}: {error.filename}" if isinstance(error, OSError) else str(error)
        if as_json:
            emit({"error": type(error).__name__, "detail": message, "faults": list(map(asdict, faults))})
        say([f"Error: {message}", *(f"  {fault}" for fault in faults if len(faults) > 3)], err=True)
        raise typer.Exit(status) from None


def emit(value: object) -> None:
    typer.echo(json.dumps(value))


def say(lines: Iterable[str], *, err: bool = False) -> None:
    """Users' text cannot drive the terminal."""
    for line in lines:
        typer.echo("".join(char if char.isprintable() else " " for char in line), err=err)


def warn(warnings: Iterable[str]) -> None:
    say((f"Warning: {warning}" for warning in warnings), err=True)


def source(path: Path) -> bytes | Path:
    return sys.stdin.buffer.read() if str(path) == "-" else path


def read_json(path: Path) -> Any:
    content = source(path)
    try:
        return json.loads(content if isinstance(content, bytes) else content.read_bytes())
    except OSError as error:
        raise InvalidInput(f"cannot open {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{path} is not JSON in UTF-8: {error}") from None


def read_options(given: list[str] | None) -> ReadOptions:
    pairs = {name: value for name, _, value in (item.partition("=") for item in given or [])}
    for name in pairs.keys() - ReadOptions.model_fields.keys():
        raise InvalidInput(f"--read: {quote(name)} is not one of {', '.join(ReadOptions.model_fields)}")
    return design.parse(ReadOptions, pairs)
