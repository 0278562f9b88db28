"""Parquet, SAS and Stata files."""

from typing import BinaryIO

import polars as pl

from multiwave.errors import InvalidInput
from multiwave.intake.objects import from_columns, from_pandas
from multiwave.intake.table import Grid, Job, check_size


def read_packed(file: BinaryIO, job: Job) -> Grid:
    if job.reading["format"] == "parquet":
        data = file.read()
        scan = pl.scan_parquet(data)
        check_size(scan.select(pl.len()).collect().item(), len(scan.collect_schema()))
        frame = pl.read_parquet(data)
        return from_columns(frame.columns, frame.get_columns(), job)
    try:
        import pyreadstat
    except ImportError:
        raise InvalidInput("SAS and Stata files need `pip install 'multiwave[sas-stata]'`") from None
    read = {"sas7bdat": pyreadstat.read_sas7bdat, "xpt": pyreadstat.read_xport, "dta": pyreadstat.read_dta}
    return from_pandas(read[job.reading["format"]](file)[0], job)
