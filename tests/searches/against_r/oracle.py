"""One R for each process, which answers case after case."""

import atexit
import json
import subprocess
from collections import defaultdict
from functools import cache
from pathlib import Path

import polars as pl


@cache
def _r():
    script = Path(__file__).with_suffix(".R")
    process = subprocess.Popen(["Rscript", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    return process


def _column(column):
    if column.dtype == pl.Date:
        return f".Date({_vector(column.cast(pl.Int32))})"
    if column.dtype == pl.Datetime:
        return f".POSIXct({_vector(column.dt.epoch('ms') / 1000)})"
    if column.dtype == pl.Enum:
        return f"factor({_vector(column)}, {_vector(column.dtype.categories)})"
    return _vector(column)


def _vector(values):
    return f"c({', '.join('NA' if value is None else _in_r(value) for value in values)})"


def _in_r(value):
    if isinstance(value, pl.DataFrame):
        return f"data.frame({', '.join(f'{column.name} = {_column(column)}' for column in value)})"
    if isinstance(value, dict):
        return f"list({', '.join(f'{name} = {_in_r(item)}' for name, item in value.items())})"
    if isinstance(value, list):
        return _vector(value)
    return str(value).upper() if isinstance(value, bool) else "NULL" if value is None else json.dumps(value)


def ask(**arguments):
    """The lines of `answer` in oracle.R, by their first cell."""
    process, reply = _r(), defaultdict(list)
    print(f"do.call(answer, {_in_r(arguments)})", file=process.stdin, flush=True)
    for line in process.stdout:
        key, *cells = line.rstrip("\n").split("\t")
        if key == "end":
            return reply
        reply[key].append(cells)
    raise RuntimeError("R has stopped")


def number(cell):
    return None if cell in ("NA", "NaN") else float(cell)
