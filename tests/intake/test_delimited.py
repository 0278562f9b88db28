import codecs

import pytest

from multiwave.intake import decoding

from .helpers import cells, places, read, refusal

CLEAN = "id,site,age\n007,Zürich,34\n7,Bern,51.5\n"
RIGHT = {"id": ["007", "7"], "site": ["Zürich", "Bern"], "age": [34.0, 51.5]}
SAVED = {
    "byte-order mark before a quoted heading": codecs.BOM_UTF8 + ('"id"' + CLEAN[2:]).encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Cohort, by site\n\nExported,2024\n" + CLEAN,
    "empty rows": CLEAN.replace("34\n", "34\n\n  \n,,\n") + ",,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "spaces before quotes": 'id, site, age\n007, "Zürich", 34\n 7 , "Bern" , 51.5\n',
    "heading case": CLEAN.replace("id,site,age", " ID ,Site,AGE"),
    "totals": CLEAN + "Total,,85.5\n",
    "database shell": CLEAN.replace("age\n", "age\n--,----,---\n") + "\n(2 rows affected)\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "zeros kept by a formula": CLEAN.replace("007", '="007"'),
    "padding of NULs": CLEAN.replace("Bern", "Bern\0\0"),
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(data):
    assert cells(data, columns=["site", "age"]) == RIGHT


@pytest.mark.parametrize("name", ["title", "semicolons and decimal commas", "tabs", "declared separator"])
def test_headings_are_found_with_no_name_to_go_by(name):
    assert cells(SAVED[name], id_column=None) == RIGHT


def test_the_reading_is_reported():
    table = read("Title\n\nID;x\n1;1,5\n\n2;3\n".encode("utf-16"))
    assert table.rows.tolist() == [4, 6]
    assert table.reading == {
        "format": "csv",
        "encoding": "utf-16",
        "separator": ";",
        "header_row": 3,
        "headings_matched": {"ID": "id"},
        "decimal_marks": {"x": ","},
        "rows_skipped": 3,
        "rows": 2,
    }


@pytest.mark.parametrize("piece", [48, 61, 200, 2**22])
def test_the_result_does_not_depend_on_where_blocks_end(monkeypatch, piece):
    monkeypatch.setattr(decoding, "PIECE_BYTES", piece)
    notes = [f'é "{n}",\nmore' if n % 50 == 7 else "plain" for n in range(300)]
    quoted = [note.replace('"', '""') for note in notes]
    lines = [f'{n},{n if n < 299 else 0.5},{f"00{n}" if n < 290 else "V1"},"{quoted[n]}"' for n in range(300)]
    table = read("\r\n".join(["id,x,code,note", *lines]))
    assert table.frame["x"].to_list() == [*range(299), 0.5]
    assert table.frame["code"].to_list() == [f"00{n}" for n in range(290)] + ["V1"] * 10
    assert table.frame["note"].to_list() == notes
    assert table.rows.tolist() == [2 + n + (n + 42) // 50 for n in range(300)]


def test_inch_marks_do_not_join_rows():
    assert cells('id,x\n1,5" mass\n2,6" mass\n')["x"] == ['5" mass', '6" mass']


@pytest.mark.parametrize("rest", ["3,c\n", '3,"c"\n4,d\n'])
def test_an_unclosed_quote_is_refused_at_its_row(rest):
    error = refusal('id,x\n1,a\n2,"b\n' + rest)
    assert places(error.faults) == [(3, None)]
    assert "quotation mark" in str(error)


def test_all_faults_come_at_once_in_row_order():
    data = 'id,x\n1,"1,234"\n2,5,6\n3,"2,345"\n'
    assert places(refusal(data, columns=["x"]).faults) == [(2, "x"), (3, None), (4, "x")]
    table = read(data, columns=["x"], collect=True)
    assert places(table.faults) == [(2, "x"), (3, None), (4, "x")]
    assert table.frame["x"].to_list() == [None, None]


def test_faults_past_the_cap_are_counted():
    error = refusal("id;x\n" + "1;1,234\n" * 500, columns=["x"])
    assert len(error.faults) == 100
    assert str(error).endswith("and 497 more")


def test_headings_sorted_into_the_data_are_reported():
    assert "Row 1 looks like data" in read("1,2\nid,x\nz,3\n").warnings[0]


def test_a_cell_that_spells_the_id_column_is_not_the_heading():
    assert cells(",id,state,x\n1,a,ID,5\n")["id"] == ["a"]


def test_a_short_row_is_reported():
    assert "row 3" in read("id,x,y\n1,2,3\n2,4\n").warnings[0]
    assert not read('id,x,y\n1,"a,b",3\n2,c,\n').warnings


@pytest.mark.parametrize(
    ("level", "page"), [("Север", "cp1251"), ("男", "gbk"), ("表示", "cp932"), ("Łódź", "cp1250")]
)
def test_an_unknown_code_page_is_refused_only_where_it_matters(level, page):
    data = f"id,site\n1,x\n2,{level}\n".encode(page)
    error = refusal(data, columns=["site"])
    assert places(error.faults) == [(3, "site")]
    assert "`encoding`" in str(error)
    assert cells(data, columns=["site"], encoding=page)["site"] == ["x", level]
    assert cells(data)["id"] == ["1", "2"]


def test_a_stray_byte_in_utf8_is_read_as_western():
    assert cells("id,x\n1,Łódź\n2,".encode() + b"Jos\xe9\n")["x"] == ["Łódź", "José"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"encoding": "rot13"}, "`encoding`"),
        ({"encoding": "ascii"}, "row 2: the text is not valid ascii"),
        ({"separator": "ab"}, "`separator`"),
        ({"header_row": 9}, "`header_row`"),
        ({"format": "xlsx"}, "xlsx"),
    ],
)
def test_a_wrong_option_is_named(options, cause):
    assert cause in str(refusal(CLEAN, **options))


def test_redcap_decimal_commas(shared):
    frame = read(shared / "data/redcap/decimal-comma.csv", id_column="record_id").frame
    assert frame["height_comma"].to_list() == frame["height_dot"].to_list() == [1.54, 1.84, 1.95, 1.61]
