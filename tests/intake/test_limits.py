"""Inputs past a limit are refused by a process that may use 1 GB of memory."""

import json
import os
import subprocess
import sys
import zipfile

import polars as pl
import pytest

from multiwave import limits
from multiwave.intake import write_xlsx

from .helpers import repacked, saved, workbook

CAPPED = """
import json, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
from multiwave.errors import MultiwaveError
from multiwave.intake import table_from
answers = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        answers[path.name] = str(table_from(path, id_column="id").frame.shape)
    except MultiwaveError as error:
        answers[path.name] = f"{type(error).__name__}: {error}"
print(json.dumps(answers))
"""


def sheet_with(address):
    book = workbook(Data=[["id", "x"], [1, 2]])
    book["Data"][address] = 1
    return saved(book)


def write_inputs(folder):
    small = sheet_with("A3")
    wide = ",".join(["id", *(f"c{n}" for n in range(999))]).encode() + b"\n"
    entities = b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'
    files = {
        "rows": b"id\n" + b"1\n" * (limits.MAX_ROWS + 1),
        "columns": b"id" + b",c" * 10**6 + b"\n1\n",
        "cells": wide + b"1\n" * 10**6,
        "short lines": wide + b"1\n" * 10**5,
        "long line": b"id\n" + b"1" * (limits.MAX_RECORD_BYTES + 1),
        "deep json": b"[" * 10**6,
        "json keys": json.dumps([{"id": 1} | dict.fromkeys(range(limits.MAX_COLUMNS), 1)]).encode(),
        "json object": b'{"id": [' + b"1234567," * 3 * 10**6 + b"1]}",
        "far cell": sheet_with("XFD1048576"),
        "long row": repeated_text(b"<row>" + b"<c><v>1</v></c>" * (limits.MAX_COLUMNS + 1) + b"</row>"),
        "entities": repacked(small, lambda _, xml: xml.replace(b"<worksheet", entities)),
        "repeated text": repeated_text(b'<row><c t="s"><v>1</v></c></row>' * 100_000),
        "zip bomb": small,
    }
    for name, data in files.items():
        (folder / name).write_bytes(data)
    with zipfile.ZipFile(folder / "zip bomb", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 2**25)
    with open(folder / "bytes", "wb") as file:
        file.truncate(limits.MAX_UPLOAD_BYTES + 1)
    pl.select(id=pl.repeat(True, limits.MAX_ROWS + 1)).write_parquet(folder / "parquet rows")
    pl.select(id=pl.repeat("a" * 10**5, 1_500, dtype=pl.Categorical)).write_parquet(folder / "parquet text")


def repeated_text(rows):
    """A small workbook whose rows all point at one long string."""

    def change(name, xml):
        return xml.replace(b"</sheetData>", rows + b"</sheetData>")

    return repacked(write_xlsx(pl.DataFrame({"id": ["a" * 30_000]})), change)


ANSWERS = {
    "bytes": "TooLarge: the file is larger than 4 GiB",
    "rows": "TooLarge: the table has more than 20,000,000 rows",
    "columns": "TooLarge: the table has more than 50,000 columns",
    "cells": "TooLarge: the table has more than 500,000,000 cells",
    "short lines": "TooLarge: a table of 100,001 rows",
    "long line": "TooLarge: a line is longer",
    "deep json": "InvalidInput: the JSON is not valid on line 1: it is nested too deeply",
    "json keys": "TooLarge: the table has more than 50,000 columns",
    "json object": "TooLarge: one JSON object",
    "far cell": "(2, 3)",
    "long row": "TooLarge: the table has more than 50,000 columns",
    "entities": "InvalidInput: the workbook is damaged: its XML declares",
    "repeated text": "TooLarge: the workbook holds more text",
    "zip bomb": "TooLarge: the workbook unpacks",
    "parquet rows": "TooLarge: the table has more than 20,000,000 rows",
    "parquet text": "TooLarge: the file unpacks",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_inputs_past_a_limit_are_refused_within_a_gigabyte(tmp_path):
    write_inputs(tmp_path)
    # Each thread's stack and buffers count against the cap, however many cores the machine has.
    threads = {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.run(
        [sys.executable, "-c", CAPPED, tmp_path], capture_output=True, text=True, env=os.environ | threads
    )
    for path in tmp_path.iterdir():
        path.unlink()
    assert child.returncode == 0, child.stderr
    assert {
        name: answer[: len(ANSWERS[name])] for name, answer in json.loads(child.stdout).items()
    } == ANSWERS
