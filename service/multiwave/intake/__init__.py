"""Files as people save them, to typed tables, and back."""

from multiwave.intake.reader import read_table, table_from
from multiwave.intake.table import ReadOptions, Table
from multiwave.intake.writing import WorksheetColumn, write_csv, write_worksheet, write_xlsx

__all__ = [
    "ReadOptions",
    "Table",
    "WorksheetColumn",
    "read_table",
    "table_from",
    "write_csv",
    "write_worksheet",
    "write_xlsx",
]
