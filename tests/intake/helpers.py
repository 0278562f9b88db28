import io
import zipfile

import openpyxl
import pytest

from multiwave.errors import InvalidInput
from multiwave.intake import ReadOptions, table_from


def read(data, id_column="id", columns=(), text=(), only=False, collect=False, **options):
    return table_from(
        data.encode() if isinstance(data, str) else data,
        id_column=id_column,
        columns=columns,
        text=text,
        only=only,
        collect=collect,
        options=ReadOptions(**options),
    )


def cells(data, **asked):
    return read(data, **asked).frame.to_dict(as_series=False)


def refusal(data, **asked):
    with pytest.raises(InvalidInput) as caught:
        read(data, **asked)
    return caught.value


def places(faults):
    return [(fault.row, fault.column) for fault in faults]


def saved(book):
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def repacked(data, change):
    """A workbook with `change(name, content)` applied to each of its parts."""
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return out.getvalue()
