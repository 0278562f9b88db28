import datetime as dt
import importlib.util
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from multiwave.intake import decoding, objects, sheets

from .helpers import cells, places, read, refusal, repacked, saved, workbook

RIGHT = {"id": ["007", "7"], "x": [1.5, None], "n": [1, 2], "site": ["a", "b"]}
RECORDS = pl.DataFrame(RIGHT).to_dicts()
ROWS = [list(RIGHT), *(list(record.values()) for record in RECORDS)]


def parquet(frame):
    out = io.BytesIO()
    frame.write_parquet(out)
    return out.getvalue()


FORMS = {
    "polars": pl.DataFrame(RIGHT),
    "narrow polars types": pl.DataFrame(RIGHT).cast({"x": pl.Float32, "n": pl.UInt8, "site": pl.Categorical}),
    "pandas": pd.DataFrame(RIGHT),
    "pandas with an index": pd.DataFrame(RIGHT).convert_dtypes().astype({"site": "category"}).set_index("id"),
    "records": RECORDS,
    "columns": RIGHT | {"x": np.array([1.5, np.nan])},
    "json": json.dumps(RECORDS, indent=1),
    "json in utf-16": json.dumps(RECORDS).encode("utf-16"),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps(RIGHT),
    "json rows": json.dumps(ROWS),
    "json from pandas": pd.DataFrame(RIGHT).to_json(),
    "wrapped json": json.dumps({"count": 2, "records": RECORDS}),
    "pasted json": f"```json\n// cohort\n{json.dumps(RECORDS)}\n```",
    "uneven keys": '[{"id": "007", "x": "1,5", "n": 1, "site": "a"}, {"ID": 7, "n": 2.0, "Site": "b"}]',
    "xlsx": saved(workbook(Notes=[["Read me"]], Data=[["Cohort"], [], *ROWS, ["Total", 1.5]])),
    "parquet": parquet(pl.DataFrame(RIGHT)),
}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_table(data):
    frame = read(data).frame
    assert frame.to_dict(as_series=False) == RIGHT
    assert frame.dtypes[:3] == [pl.String, pl.Float64, pl.Int64]
    assert frame["site"].dtype in (pl.String, pl.Enum(["a", "b"]))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_xport])
def test_stata_and_sas_are_told_by_content(tmp_path, write):
    write(pd.DataFrame(RIGHT), tmp_path / "upload")
    assert cells(tmp_path / "upload") == RIGHT


def test_stata_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "pip install '.[sas-stata]'" in str(refusal(b"<stata_dta><header>"))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\n \n", "empty"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"<html><table>", "HTML"),
        (FORMS["xlsx"][:900], "damaged"),
        (FORMS["parquet"][:-20], "damaged"),
        ('[{"id": 1},\n{"id": }]', "line 2"),
        ('[{"id": 1}', "line 1"),
        ('[{"id": 1}, 5]', "row 2"),
        ('[{"id": 1, "id": 2}]', "row 1, column 'id': the key is given twice"),
        ('[{"id": [1]}]', "row 1, column 'id': it holds a list"),
        ({"id": [1], "x": [1, 2]}, "differ in length"),
        (5, "not int"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_the_cause(data, cause):
    assert cause in str(refusal(data))


def test_a_missing_path_is_named(tmp_path):
    assert "No such file" in str(refusal(tmp_path / "absent.csv"))


def test_no_records_is_an_empty_table():
    assert cells("[]", columns=["x"]) == cells("id,x\n") == {"id": [], "x": []}


def test_json_keeps_long_ids_and_mends_lone_surrogates():
    data = '[{"id": 12345678901234567890123, "x": "a\\ud800\\u0000"}, {"id": 2.0, "x": "b"}]'
    assert cells(data) == {"id": ["12345678901234567890123", "2"], "x": ["a\ufffd", "b"]}


def test_batches_of_different_types_join(monkeypatch):
    monkeypatch.setattr(objects, "_BATCH", 2)
    monkeypatch.setattr(sheets, "_BATCH_ROWS", 2)
    monkeypatch.setattr(decoding, "PIECE_BYTES", 7)
    right = {"id": list("12345"), "x": [1, 2, None, None, 2.5], "y": [None, None, 1, 2, "3,5"]}
    rows = [list(right), *zip(*right.values(), strict=True)]
    records = [{k: v for k, v in zip(right, row, strict=True) if v is not None} for row in rows[1:]]
    for data in (json.dumps(records), saved(workbook(Data=rows))):
        assert cells(data) == right | {"y": [None, None, 1, 2, 3.5]}


def test_dates_are_iso_text():
    right = {"id": ["1", "2"], "at": ["2024-01-31", "2024-02-01T08:30:00"]}
    dates = right | {"at": [dt.datetime(2024, 1, 31), dt.datetime(2024, 2, 1, 8, 30)]}
    book = saved(workbook(Data=[list(dates), *zip(*dates.values(), strict=True)]))
    for data in (dates, pl.DataFrame(dates), pd.DataFrame(dates), book):
        assert cells(data) == right


def test_a_sheet_gives_its_own_rows_and_the_ids_that_it_shows():
    book = workbook(Data=[[], [None, "id", "x"], [None, 1017, "#N/A"], [], [None, 1.2e11, 0.1]])
    book["Data"]["B3"].number_format = "000000"
    table = read(saved(book))
    assert table.frame.to_dict(as_series=False) == {"id": ["001017", "120000000000"], "x": [None, 0.1]}
    assert table.rows.tolist() == [3, 5]


def test_two_sheets_with_the_columns_need_a_choice():
    data = saved(workbook(Old=[["id"], [1]], New=[["id"], [2]]))
    assert "`sheet`" in str(refusal(data))
    assert cells(data, sheet="new") == cells(data, sheet="2") == {"id": ["2"]}
    assert "'Old', 'New'" in str(refusal(data, sheet="other"))


def test_a_formula_is_read_by_its_saved_result():
    data = saved(workbook(Data=[["id", "x"], [1, "=1+1"]]))
    assert places(refusal(data, columns=["x"]).faults) == [(2, "x")]
    calculated = repacked(data, lambda _, xml: xml.replace(b"</f><v", b"</f><v>2</v><v"))
    assert cells(calculated, columns=["x"])["x"] == [2]
