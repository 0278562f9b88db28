"""Files as people save them, to typed tables, and back."""

from multiwave.intake.reader import table_from
from multiwave.intake.table import ReadOptions, Table
from multiwave.intake.writing import WorksheetColumn, write_csv, write_worksheet, write_xlsx

__all__ = [
    "ReadOptions",
    "Table",
    "WorksheetColumn",
    "table_from",
    "write_csv",
    "write_worksheet",
    "write_xlsx",
]
