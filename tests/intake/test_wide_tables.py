"""A whole export may have many more columns than the study uses."""

import io

import polars as pl
import pytest

from multiwave import Client, MultiwaveError, Study, limits
from multiwave.intake import table_from, write_xlsx
from tests.design.studies import numbers, people, spec
from tests.support.servers import ADMIN_TOKEN

NARROW = people(40).select("id", "y", "x", "x_ehr")
WIDE = pl.DataFrame([*(pl.repeat(k % 7, 40, eager=True).alias(f"field_{k}") for k in range(1100)), *NARROW])
SPEC = spec("y ~ x", budget=40, waves=1, strata=[])


def as_parquet(frame):
    frame.write_parquet(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.write_csv().encode(),
        lambda frame: frame.write_json().encode(),
        write_xlsx,
        as_parquet,
    ],
    ids=["csv", "json", "xlsx", "parquet"],
)
def test_every_format_may_be_wide(form):
    assert table_from(form(WIDE[:3]), id_column="id").frame.equals(WIDE[:3])


def test_ten_thousand_columns_with_one_heading_are_told_apart():
    frame = table_from(b"id" + b",Complete?" * 10_000 + b"\n7" + b"," * 10_000 + b"\n", id_column="id").frame
    assert (frame.width, frame.columns[-1]) == (10_001, "Complete? (10000)")


def test_past_the_limit_the_headings_are_enough_to_refuse():
    with pytest.raises(MultiwaveError, match="more than 50,000 columns"):
        table_from(b"id" + b",x" * limits.MAX_COLUMNS + b'\n"never closed', id_column="id")


@pytest.mark.sqlite_only
def test_a_wide_cohort_and_wide_records_give_the_fit_of_their_own_columns(server):
    plain = Study(SPEC, NARROW)
    plain.record(NARROW["id", "x"])
    with Client(server.url, ADMIN_TOKEN).create(SPEC, WIDE.drop("x").write_csv().encode()) as study:
        study.record(WIDE.with_columns(chart_review_complete=2).write_csv().encode())
        assert numbers(study.estimate()) == pytest.approx(numbers(plain.estimate()))
