"""Parquet, SAS and Stata files, read by `unpack` in a child process."""

import importlib.util
import io
import json
import subprocess
import sys
from typing import Any, BinaryIO

import polars as pl

from multiwave import limits
from multiwave.errors import InvalidInput, TooLarge
from multiwave.intake import unpack
from multiwave.intake.objects import from_columns
from multiwave.intake.table import Grid, Job, check_size


def read_packed(file: BinaryIO, job: Job) -> Grid:
    kind = job.reading["format"]
    if kind != "parquet" and importlib.util.find_spec("pyreadstat") is None:
        raise InvalidInput(
            "SAS and Stata files need the extra that `pip install 'multiwave[sas-stata]'` adds; "
            "or save the table as CSV"
        )
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    allowed = min(limits.MAX_UNPACKED_BYTES, limits.FREE_UNPACKED_BYTES + limits.MAX_PARQUET_RATIO * size)
    asked = {
        "format": kind,
        "encoding": job.options.encoding,
        "rows": limits.MAX_ROWS,
        "columns": limits.MAX_COLUMNS,
        "bytes": allowed,
    }
    # -P keeps this folder, with its numbers.py, off the child's import path.
    command = [sys.executable, "-P", unpack.__file__, json.dumps(asked)]
    source: dict[str, Any] = {"input": file.getvalue()} if isinstance(file, io.BytesIO) else {"stdin": file}
    if isinstance(file, io.BufferedReader):
        file.raw.seek(0)  # The child reads from where the descriptor stands, not the buffer.
    try:
        # The child's errors may quote cells, so they are dropped.
        child = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, timeout=60 + size / 2**20, **source
        )
    except subprocess.TimeoutExpired:
        raise InvalidInput(f"the {kind} file takes too long to read; save the table as CSV") from None
    if child.returncode == unpack.PAST_LIMIT:
        rows, columns = map(int, child.stdout.split())
        check_size(rows, columns)
        raise TooLarge(f"the file unpacks to more than {allowed // 2**20:,} MiB, the limit for its size")
    if child.returncode:
        other = "" if kind == "parquet" else ", needs `encoding`"
        raise InvalidInput(f"the {kind} file is damaged{other} or too large for the memory that is free")
    frame = pl.read_ipc_stream(child.stdout)
    return from_columns(frame.columns, frame.get_columns(), job)
