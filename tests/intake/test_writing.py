import csv
import io

import openpyxl
import polars as pl
import pytest

from multiwave.intake import WorksheetColumn, write_csv, write_worksheet, write_xlsx

from .helpers import cells, read, saved

TEXTS = [
    "=1+1",
    "+1",
    "-5",
    "@a",
    "'=x",
    '="007"',
    "'a",
    'a,"b"\nc',
    "007",
    "é",
    "<r>&</r>",
    "_x0041_",
    "{=1}",
]
FRAME = pl.DataFrame(
    {
        "id": TEXTS,
        "=^x$": [-(0.1 + 0.2) * 7**n for n in range(len(TEXTS))],
        "*": [None, *range(-6, len(TEXTS) - 7)],
        "ok": [n % 2 == 0 for n in range(len(TEXTS))],
    }
)


@pytest.mark.parametrize("write", [write_csv, write_xlsx])
def test_an_export_reads_back_exactly(write):
    assert cells(write(FRAME)) == FRAME.to_dict(as_series=False)


def test_csv_text_is_never_a_formula_and_numbers_stay_numbers():
    heading, *rows = csv.reader(io.StringIO(write_csv(FRAME).decode("utf-8-sig")))
    assert not any(cell.startswith(tuple("=+-@")) for cell in [*heading, *(row[0] for row in rows)])
    assert rows[1][2] == "-6"


def test_xlsx_text_is_never_a_formula():
    sheet = openpyxl.load_workbook(io.BytesIO(write_xlsx(FRAME))).active
    assert {cell.data_type for cell in (*sheet["A"], *sheet[1])} == {"s"}
    assert sheet["B2"].value == -(0.1 + 0.2)


def test_a_worksheet_is_filled_in_and_sent_back():
    fill = [
        WorksheetColumn("grade", ["1-2", "=3, or more"]),
        WorksheetColumn("size", minimum=0, maximum=30, whole=True),
        WorksheetColumn("free"),
        WorksheetColumn("review_status", ["validated", "unobtainable"]),
    ]
    data = write_worksheet(pl.DataFrame({"id": ["007", "=7"], "site": ["a", "b"]}), fill, "=Wave 1")
    asked = {"columns": ["size"], "text": ["grade", "review_status"], "only": True}
    assert cells(data, **asked)["review_status"] == [None, None]

    book = openpyxl.load_workbook(io.BytesIO(data))
    sheet = book.active
    assert sheet["A2"].number_format == "@"
    rules = {str(rule.sqref): rule for rule in sheet.data_validations.dataValidation}
    assert [cell.value for cell in book["Choices"]["A"][:2]] == fill[0].levels
    assert rules["C2:C3"].formula1 == "Choices!$A$1:$A$2"
    assert (rules["D2:D3"].type, rules["D2:D3"].formula2) == ("whole", "30")
    assert rules["F2:F3"].formula1 == '"validated,unobtainable"'
    sheet["C2"], sheet["D2"] = "1-2", 12
    table = read(saved(book), **asked)
    assert table.frame.rows() == [("007", "1-2", 12, None), ("=7", None, None, None)]
    assert not table.warnings
