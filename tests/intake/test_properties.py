import csv
import io
import json
import os

import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from multiwave.errors import MultiwaveError
from multiwave.intake import write_csv, write_xlsx

from .helpers import cells, read, repacked

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=int(os.environ.get("READER_EXAMPLES", 40))
)
WORDS = [
    "id",
    "ID",
    "x",
    "t",
    "",
    " ",
    "1",
    "007",
    "1,234",
    "1.5",
    "1,5",
    "1.234",
    "NA",
    "yes",
    "F",
    "inf",
    "1e999",
]
WORDS += [
    "01/02/2024",
    "31/02/2024",
    "unknown",
    "Total",
    "^x$",
    "*",
    "é",
    "9" * 30,
    "'=",
    "\0",
    "\ufeff",
    "---",
]
word = st.sampled_from(WORDS)
soup = st.lists(word | st.sampled_from([",", ",", ";", "\t", "\n", "\n", "\r", '"']), max_size=40).map(
    "".join
)
value = st.none() | st.booleans() | st.integers() | st.floats() | word | st.just("\ud800") | st.just([{}])
asking = st.fixed_dictionaries(
    {"id_column": st.sampled_from(["id", None]), "only": st.booleans(), "collect": st.booleans()}
)


def check(data, asked, damaged=False):
    """The reader gives a sound table, or a refusal that it chose to make."""
    try:
        table = read(data, columns=["x"], text=["t"], **asked)
    except MultiwaveError as error:
        assert damaged or error.__cause__ is None
        return
    assert not table.frame.width or table.frame.height == len(table.rows)
    assert set(table.frame.dtypes) <= {pl.String(), pl.Int64(), pl.Float64(), pl.Boolean()}
    json.dumps(
        [table.reading, table.warnings, table.frame.rows()], ensure_ascii=False, allow_nan=False
    ).encode()


@seeded
@given(
    st.sampled_from(["", "id,x,t\n", "id;x\n"]), soup, st.sampled_from(["utf-8", "utf-16", "cp1252"]), asking
)
def test_any_text_is_read_or_refused(heading, body, encoding, asked):
    check((heading + body).encode(encoding, "replace"), asked)


@seeded
@given(st.sampled_from([b"", b"id,x\n1,", b"[", b'{"id":', b"\xff\xfe"]), st.binary(max_size=60), asking)
def test_any_bytes_are_read_or_refused(start, rest, asked):
    check(start + rest, asked)


@seeded
@given(
    st.lists(st.fixed_dictionaries({"id": value, "x": value}) | st.dictionaries(word, value), max_size=5),
    asking,
)
def test_any_records_are_read_or_refused(records, asked):
    check(records, asked)
    check(json.dumps(records), asked)


BOOK = write_xlsx(pl.DataFrame({"id": ["1", "2"], "x": [1.5, None], "t": [True, False]}))


@seeded
@given(
    st.sampled_from(["sheet1.xml", "Strings.xml", "book.xml", "styles.xml"]),
    st.integers(0, 999),
    word,
    asking,
)
def test_a_damaged_workbook_is_read_or_refused(part, place, patch, asked):
    def damage(name, xml):
        at = len(xml) * place // 1000
        return xml[:at] + patch.encode() + xml[at + 1 :] if name.endswith(part) else xml

    check(repacked(BOOK, damage), asked, damaged=True)


texts = st.text("ab1 ,;\t\"'=+-@\n", min_size=1, max_size=6).map(str.strip).filter(bool)


@seeded
@given(st.lists(st.tuples(texts, st.floats(-1e300, 1e300)), min_size=1, max_size=5))
def test_text_and_floats_survive_an_export(rows):
    frame = pl.DataFrame(rows, schema=["id", "x"], orient="row")
    for write in (write_csv, write_xlsx):
        assert read(write(frame)).frame.rows() == rows


@seeded
@given(
    st.lists(st.tuples(word, word).filter(lambda row: not {"'=", "1e999"} & set(row)), min_size=1, max_size=5)
)
def test_csv_and_records_give_the_same_table(rows):
    records = [{"id": f"s{n}", "x": x, "t": t} for n, (x, t) in enumerate(rows)]
    out = io.StringIO()
    csv.writer(out).writerows([["id", "x", "t"], *(record.values() for record in records)])
    asked = {"text": ["t"], "decimal": "point"}
    assert cells(out.getvalue(), **asked) == cells(records, **asked)
