"""A CSV as people save it gives the result of a clean one, or an error that names the flag to cure it."""

import datetime as dt
import gzip
import json
import unicodedata

import polars as pl
import pytest
from command_line import error_of, expected, profile_rows, run
from hypothesis import given, settings
from hypothesis import strategies as st

from polars_sketch.tables.text import csv_structure, decoding, typed_columns

TABLE = 'city,name,amount\nMalmö,Ann,1.5\nParis,"Bo, Jr",2\nMalmö,,3\n'
CLEAN = pl.DataFrame({"city": ["Malmö", "Paris", "Malmö"], "name": ["Ann", "Bo, Jr", None], "amount": [1.5, 2, 3]})
SEMICOLONS = TABLE.replace(",", ";").replace("; ", ", ")
SAVED = {
    "plain": TABLE,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "tabs": SEMICOLONS.replace(";", "\t"),
    "sep line": "sep=:\n" + SEMICOLONS.replace(";", ":"),
    "title rows": "Report,,\n,,\n" + TABLE,
    "bare title": "Sales report\n\n" + TABLE,
    "comments": "# Exported: today, by hand\n# Source: here\n" + TABLE,
    "comment as wide as the table": "#source: a,b,c\n" + TABLE,
    "empty rows": TABLE.replace("\nParis", "\n   \n\n,,\nParis") + ",,\n\n",
    "padding": 'city , name, amount\nMalmö, Ann , 1.5\nParis, "Bo, Jr" , 2\n Malmö, , 3',
    "trailing separators": TABLE.replace("\n", ",\n"),
    "NA": TABLE.replace(",,", ",NA,"),
    "accents apart": unicodedata.normalize("NFD", TABLE),
    "gzip": gzip.compress(TABLE.encode(), mtime=0),
    "UTF-16": TABLE.replace("\n", "\r\n").encode("utf-16"),
    **{f"{name} without a mark": TABLE.encode(name) for name in ("utf-16-be", "utf-16-le", "utf-32-le")},
    "title with a comma": "Exported,today\n" + TABLE,
    "title as wide as the table": "Sales, by city, in May\n" + TABLE,
    "title wider than the table": "Sales,by,city,May\n" + TABLE,
    "title with a comma, and semicolons": "Sales, in May\n" + SEMICOLONS,
    "word above semicolons": "Sales\n" + SEMICOLONS,
    "header that ends with a separator": TABLE.replace("amount\n", "amount,\n"),
    "many comments": "# A comment\n" * 300 + TABLE,
    "a blank line after every row": TABLE.replace("\n", "\r\r\n"),
    "old line ends": TABLE.replace("\n", "\r").encode("utf-8-sig"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.CSV").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table.CSV"

    return save


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(typed_columns, "BLOCK_CHARACTERS", 20)
    monkeypatch.setattr(typed_columns, "_SAMPLE_CHARACTERS", 20)


@pytest.mark.parametrize("name", SAVED)
def test_a_table_however_it_was_saved(name, saved):
    assert profile_rows(saved(SAVED[name])) == expected(CLEAN)


@pytest.mark.parametrize(
    ("content", "cause", "cure"),
    [
        (TABLE.encode("cp1252"), "cp1252 if 'Malmö' looks right", ["--encoding", "cp1252"]),
        ("Exported,today\nBy,Ann\n" + TABLE, "line 1, 'Exported,today'", ["--skip-rows", 2]),
        ("Exported,today,\nBy,Ann,\n" + TABLE, "is the header", ["--skip-rows", 2]),
        ((TABLE + "\n").encode("cp1252"), "cp1252", ["--encoding", "cp1252"]),  # It would pass for UTF-16.
        (TABLE + "Oslo,Cy,4,5\n", "'Oslo,Cy,4,5' has more cells", ["--drop-row", "Oslo"]),
        (SEMICOLONS.replace(";", ":"), "more cells", ["--separator", ":"]),
    ],
)
def test_an_unclear_file_names_the_flag_that_settles_it(content, cause, cure, saved):
    message = error_of("profile", saved(content))
    assert cause in message
    assert cure[0] in message
    assert profile_rows(saved(content), *cure) == expected(CLEAN)


def test_a_file_without_a_header(saved):
    path = saved(TABLE.partition("\n")[2])
    names = {name: f"column_{at}" for at, name in enumerate(CLEAN.columns, 1)}
    assert profile_rows(path) == expected(CLEAN.rename(names))
    assert "the columns are numbered" in run("profile", path).err
    assert profile_rows(saved("ann,NY\nbo,LA\n"), "--no-header")[0]["count"] == 2


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3\n4,5,6\n",
        "ann,0\nbo,5\n",
        "a,1,2\nb,3,4\n",
        "ann,30,50000\nbo,25,60000\n",
        "2019,a\n2020,b\n",
        "1.5e+02,a\n-2.5e-01,b\n",
        "2025-01-03T10:00:00Z,a\n2025-01-04T10:00:00Z,b\n",
        "3 Jan 2025;a\n4 Feb 2025;b\n",
        "$5,12%\n$7,9%\n",
        "1999,NA,5.5\n2500,7,6.5\n",
        '"ann","34"\n"bo","41"\n',
        "My report\n\n7,ann\n9,bo\n",
        "7,ann\n",
    ],
)
def test_a_first_row_of_values_is_kept(text, saved):
    found, rows = profile_rows(saved(text)), text.count("\n") - 2 * text.startswith("My")
    assert {(row["column"][:7], row["count"] + row["null_count"]) for row in found} == {("column_", rows)}


@pytest.mark.parametrize("flags", [[], ["--skip-rows", 0]])
@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ('"mpg","kind"\n"Fiat",32.4,"a"\n"Volvo",21.4,"b"\n', {"mpg": [32.4, 21.4], "kind": ["a", "b"]}),
        ("mpg\tgears\nFiat\t32.4\t4\nVolvo\t21.4\t5\n", {"mpg": [32.4, 21.4], "gears": [4, 5]}),
        ('"a","b"\n"Fiat","x","y"\n"Volvo","z","y"\n', {"a": ["x", "z"], "b": ["y", "y"]}),
        ('"top speed"\n"Fiat",150\n"Volvo",190\n', {"top speed": [150, 190]}),
    ],
)
def test_the_row_names_of_r_are_a_first_column(text, columns, flags, saved):
    assert profile_rows(saved(text), *flags) == expected(pl.DataFrame({"column_1": ["Fiat", "Volvo"], **columns}))
    assert "as R writes them" in run("profile", saved(text), *flags).err


@pytest.mark.parametrize("cell", ["x", '"x\n\ny"', 'a 5" nail'], ids=["plain", "quoted", "stray quote"])
def test_rows_of_only_separators_are_counted_or_kept(cell, saved):
    path, value = saved(f"n,word\n1,{cell}\n,\n\n  \n , \n2,z\n\n"), cell.strip('"')
    assert "2 empty rows are left out; --keep-empty-rows" in run("profile", path).err
    assert profile_rows(path) == expected(pl.DataFrame({"n": [1, 2], "word": [value, "z"]}))
    kept = pl.DataFrame({"n": [1, None, None, 2], "word": [value, None, None, "z"]})
    assert profile_rows(path, "--keep-empty-rows") == expected(kept)


def test_the_nulls_of_one_column_are_empty_rows(saved):
    rows = pl.DataFrame({"n": [1, None, 2]})
    assert "1 empty row is left out" in run("profile", saved(rows.write_csv())).err
    assert profile_rows(saved(rows.write_csv()), "--keep-empty-rows") == expected(rows)


@pytest.mark.usefixtures("short_chunks")
def test_what_only_a_late_row_shows(saved):
    assert profile_rows(saved("a,b,\n" + "1,2,\n" * 300 + "1,2,late\n"))[2]["top"] == [{"value": "late", "count": 1}]
    assert profile_rows(saved("amount\n" + "7\n" * 300 + "12,5\n"))[0]["max"] == "12.5"
    late_sign = saved("price,n\n" + "$100,1\n" * 10 + "¥100,1\n€100,1\n")
    assert [(row["dtype"], row["n_unique"]) for row in profile_rows(late_sign)] == [("String", 3), ("Int64", 1)]
    assert "'price' is read as text, because it has several currencies" in run("profile", late_sign).err


@pytest.mark.usefixtures("short_chunks")
def test_a_guessed_century_gets_a_note(saved):
    notes = run("profile", saved("born,seen\n" + "1/13/1999,1/13/1999\n" * 5 + "10/23/64,1/13/1999\n")).err
    assert "'born' has years of two digits" in notes
    assert "'10/23/64' is read as 2064-10-23" in notes
    assert "seen" not in notes


@pytest.mark.parametrize("text", ['# Note, "as is\na,b\n1,2\n', 'a,"b\n1,2\n'])
def test_an_open_quote_in_or_above_the_header_is_an_error(text, saved):
    assert "a quote is not closed" in error_of("profile", saved(text))


def test_a_title_that_passes_for_a_header_gets_a_note(saved):
    assert "if it is a title, pass --skip-rows 1" in run("profile", saved("Sales, by region\nname,city\na,b\n")).err
    assert "if its first line is a title" in run("profile", saved("Sales\nname;city\na;b\n")).err


def test_a_sample_that_ends_inside_quotes(saved, monkeypatch):
    monkeypatch.setattr(csv_structure, "_SAMPLE_CHARACTERS", 40)
    note = "a;b\n" * 20 + "c"
    rows = pl.DataFrame({"id": [1], "note": [note], "n": [2]})
    assert profile_rows(saved(rows.write_csv())) == expected(rows)


def test_a_row_of_units_is_a_row_until_it_is_dropped(saved):
    path = saved(TABLE.replace("amount\n", "amount\n,,kg\n"))
    assert "'amount' is read as text, because of values such as 'kg'" in run("profile", path).err
    assert profile_rows(path, "--drop-row", "kg") == expected(CLEAN)


@pytest.mark.parametrize("padding", range(4))
@pytest.mark.parametrize(("encoding", "flags"), [("utf-8", ["--encoding", "cp1252"]), ("utf-16-le", [])])
def test_the_encoding_of_a_file_that_is_longer_than_the_sample(encoding, flags, padding, saved, monkeypatch):
    monkeypatch.setattr(decoding, "_SAMPLE_BYTES", 64)
    path = saved(("w" * (padding + 1) + "\n" + "Малмё😀\n" * 20).encode(encoding))
    assert profile_rows(path, *flags)[0]["top"] == [{"value": "Малмё😀", "count": 20}]


def test_a_code_page_that_shows_only_after_the_sample(saved, monkeypatch):
    monkeypatch.setattr(decoding, "_SAMPLE_BYTES", 16)
    assert profile_rows(saved(TABLE.encode("cp1252")), "--encoding", "cp1252") == expected(CLEAN)


WORDS = st.from_regex(r"[A-Za-z]{1,6}", fullmatch=True)
PIECES = st.sampled_from([*',;|\t"\n\r#\0\x1f\\ aé表', ", ", "\r\n", "XL", "38", "1.5", "2020", "NA", "# ", "Total"])
TEXTS = st.lists(PIECES | st.characters(codec="utf-8"), max_size=4).map("".join)
CELLS = [(pl.String, TEXTS), (pl.Int64, st.integers(-5, 2030)), (pl.Float64, st.floats()), (pl.Date, st.dates())]


@st.composite
def frames(draw):
    height, names = draw(st.integers(0, 5)), draw(st.lists(WORDS, min_size=1, max_size=4, unique=True))
    sorts = {name: draw(st.sampled_from([CELLS[0], *CELLS])) for name in names}
    cells = {name: st.lists(st.none() | sort[1], min_size=height, max_size=height) for name, sort in sorts.items()}
    rows = pl.DataFrame({name: pl.Series(draw(cells[name]), dtype=sort[0]) for name, sort in sorts.items()})
    return rows.filter(pl.any_horizontal(pl.all().cast(pl.String).str.strip_chars() != ""))


@pytest.mark.slow
@settings(max_examples=120)
@given(frames(), st.sampled_from(["necessary", "always", "non_numeric"]), st.sampled_from(["\n", "\r\n"]))
def test_a_standard_file_has_the_columns_and_rows_that_polars_gives(saved, rows, quotes, line_end):
    path = saved(rows.write_csv(quote_style=quotes, line_terminator=line_end))
    stripped = pl.all().str.replace_all("\r\n?", "\n").str.normalize("NFC").str.strip_chars()
    cells = pl.read_csv(path, infer_schema=False).select(pl.when(stripped != "").then(stripped))
    as_text = [flag for name in rows.columns for flag in ("--text", name)]
    assert profile_rows(path, "--null", "", *as_text) == expected(cells)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("My report\n\nname\nann\nbo\n", None),
        ("name\nSmith, John\nDoe, Jane\n", None),
        ("2019,2020,2021\n2019,1987,5\n2001,1999,7\n", None),
        ("0,1,2\n5,6,7\n", None),
        (",1.5,2.5\na,3.5,4.5\nb,5.5,6.5\n", None),
        ("sample,400,410,420\na,0.1,0.2,0.3\n", None),
        ("ann,unknown,2.5\nbo,12,3.5\n", None),
        ("sex,0,1\nf,81,233\nm,468,109\n", None),
        ("sku,202401,202402\nA,10,20\nB,30,40\n", None),
        ("store,36,38,40,44\nA,30,35,50,41\n", None),
        ("land,2021\nno,1950\nse,40\ndk,70\n", None),
        ("0\n5\n6\n", None),
        ("1,Ann,SW1A\n2,Bob,10001\n3,Cy,94105\n", None),
        ("Ann,1,SW1A\nBob,2,10001\nCy,3,94105\n", None),
        ("1,2024-04-16,unknown\n2,2024-08-18,38\n", None),
        ("item,size,\na,XL,x\nb,38,y\nc,40,z\n", None),
        ("id,name\n1,Smith, John\n2,Doe, Jane\n", None),
        ("id, note\nab,pending\ncd,404\n", {"id": ["ab", "cd"], "note": ["pending", "404"]}),
        ("order,a|b,n\n#1,Ann,5\n#2,Bob,6\n", {"order": ["#1", "#2"], "a|b": ["Ann", "Bob"], "n": [5, 6]}),
        ("id,x|y,n\n1,5|6,a\n", {"id": [1], "x|y": ["5|6"], "n": ["a"]}),
        ('"id","q; r"\n1,"a;b"\n', {"id": [1], "q; r": ["a;b"]}),
        ("1,5;2,5\n3,5;4,5\n", {"column_1": [1.5, 3.5], "column_2": [2.5, 4.5]}),
        ('"Sales, by region"\nname,city\na,b\n', {"name": ["a"], "city": ["b"]}),
        ("\tprice\n0\t31.72\n1\t95.51\n", {"column_1": [0, 1], "price": [31.72, 95.51]}),
        (",,v\na,x,1\nb,y,2\n", {"column_1": ["a", "b"], "column_2": ["x", "y"], "v": [1, 2]}),
        ("genres\nComedy|Drama\nDrama|War\n", {"genres": ["Comedy|Drama", "Drama|War"]}),
        ('id,note\n1,"two\nlines"\n2,404\n', {"id": [1, 2], "note": ["two\nlines", "404"]}),
        ('id,note\n1,"a;b\nc;d\ne;f\ng;h"\n', {"id": [1], "note": ["a;b\nc;d\ne;f\ng;h"]}),
        ("item,size\na,XL\nb,38\nc,40\n", {"item": ["a", "b", "c"], "size": ["XL", "38", "40"]}),
        ("#item,size\na,XL\nb,38\n", {"#item": ["a", "b"], "size": ["XL", "38"]}),
        ("#x,y,\n1,2,a\n3,4,b\n", {"#x": [1, 3], "y": [2, 4], "column_3": ["a", "b"]}),
        ("# x,y\n1,2\n3,4\n", {"# x": [1, 3], "y": [2, 4]}),
        ("# Made by hand\n#x,y,\n1,2,\n3,4,\n", {"#x": [1, 3], "y": [2, 4]}),
        ("#hex,name\n#f00,red\n#0f0,green\n", {"#hex": ["#f00", "#0f0"], "name": ["red", "green"]}),
        ("a,b,\n1,2,x\n3,4,y\n", {"a": [1, 3], "b": [2, 4], "column_3": ["x", "y"]}),
        ("name, age\nann,34\nbo,41\n", {"name": ["ann", "bo"], "age": [34, 41]}),
        ("id,100,200\n1,5,6\n", {"id": [1], "100": [5], "200": [6]}),
        ('"","1.5"\n"a",2.5\n"b",3.5\n', {"column_1": ["a", "b"], "1.5": [2.5, 3.5]}),
        ("Staff, in May\nname,city,job\nann,Oslo,cook\n", {"name": ["ann"], "city": ["Oslo"], "job": ["cook"]}),
        ("Staff, in May, by city\nname,city\nann,Oslo\n", {"name": ["ann"], "city": ["Oslo"]}),
        ("a,b\n# Corrected\n1,2\n", {"a": ["# Corrected", "1"], "b": [None, 2]}),
        ("PAR1,b\n1,2\n", {"PAR1": [1], "b": [2]}),
        ("Station,Oslo\nMade,today\n\nplace,temp\na,1.5\nb,2\n", None),
        ("name,size\nann,big\nbo,12\n", {"name": ["ann", "bo"], "size": ["big", "12"]}),
        ("land,0-4,1/22/20\nno,1,2\n", {"land": ["no"], "0-4": [1], "1/22/20": [2]}),
        ('x\n\n1\n""\n2\n', {"x": [1, None, 2]}),
        ("name,\nann,\nbo,\n", {"name": ["ann", "bo"]}),
        ("My report\nname,n\nann,1\nbo,2\n", {"name": ["ann", "bo"], "n": [1, 2]}),
        ("name,n\nann,NA\nbo,2\n", {"name": ["ann", "bo"], "n": [None, 2]}),
        ("amount\n12,50\n7\nNA\n1.200,25\n", {"amount": [12.5, 7, None, 1200.25]}),
        ("Price, net;Mass, kg\n1,5;2,5\n3,5;4,5\n", {"Price, net": [1.5, 3.5], "Mass, kg": [2.5, 4.5]}),
        (
            ",2024,a,a\n0,5,x\n1,6,y,z\n",
            {"column_1": [0, 1], "2024": [5, 6], "a": ["x", "y"], "a_duplicated_0": [None, "z"]},
        ),
        ("*,^a$\n1,2\n", {"*": [1], "^a$": [2]}),
    ],
)
def test_a_narrow_table_is_read_or_called_unclear(text, columns, saved):
    if columns is None:
        assert "--skip-rows" in error_of("profile", saved(text))
    else:
        assert profile_rows(saved(text)) == expected(pl.DataFrame(columns))


def at(*parts, zone=None):
    return dt.datetime(2025, *parts, tzinfo=zone)


DAYS = [dt.date(2025, 1, 3), dt.date(2025, 9, 24)]
SPELT = [
    (["TRUE", "false"], [True, False]),
    (["+7", "-", "#DIV/0!", "0"], [7, None, None, 0]),
    (["1e3", ".5"], [1000.0, 0.5]),
    ([str(2**70), "1"], pl.Series([2**70, 1], dtype=pl.Int128)),
    (["1,200.50", "(3.00)", "$7", "\u22122", "4-"], [1200.5, -3, 7, -2, -4]),
    (["1.200,50 €", "-3,25"], [1200.5, -3.25]),
    (["1\u202f200", "1'000'000", "\uff17"], [1200, 10**6, 7]),
    (["12,34,567.5"], [1234567.5]),
    (["12.5%", "7 %"], [0.125, 0.07]),
    *((texts, DAYS) for texts in (["2025/1/3", "2025/09/24"], ["3.1.2025", "24.09.2025"], ["03/01/2025", "24/9/2025"])),
    *(
        (texts, DAYS)
        for texts in (["1/3/25", "9/24/25"], ["3-Jan-25", "24 SEPT 2025"], ["Jan 3, 2025", "September 24th 2025"])
    ),
    (["1/13/2025 12:05 AM", "1/13/2025 1:05:09 pm", "1/14/2025"], [at(1, 13, 0, 5), at(1, 13, 13, 5, 9), at(1, 14)]),
    (["2025-01-03T10:00:00.5", "2025-01-03 11:00:00"], [at(1, 3, 10, 0, 0, 500_000), at(1, 3, 11)]),
    (["2025-01-03T10:00:00Z", "2025-01-03T10:00:00+05:30"], [at(1, 3, 10, zone=dt.UTC), at(1, 3, 4, 30, zone=dt.UTC)]),
    (["3 Jan 2025 10:00 UTC", "3 Jan 2025 10:00-0130"], [at(1, 3, 10, zone=dt.UTC), at(1, 3, 11, 30, zone=dt.UTC)]),
    (["1970-01-01 00:00:00.000000007"], pl.Series([7]).cast(pl.Datetime("ns"))),
    (["9:30", "23:59:59.250000000"], [dt.time(9, 30), dt.time(23, 59, 59, 250_000)]),
    *(
        (texts, texts)
        for texts in (
            ["00123", "10001"],
            ["1.2.10", "1.3.11"],
            ["2025-02-30"],
            ["None", "x"],
            ["none"],
            ["24:00"],
            ["45E678"],
            ["10²"],
            ["9" * 45],
        )
    ),
]


def test_spellings_of_numbers_and_dates(saved):
    """Each column shows by itself how it is meant, whatever the others have."""

    def side_by_side(columns):
        filled = (pl.Series(str(place), column, strict=False) for place, column in enumerate(columns))
        return pl.DataFrame(
            [column.extend_constant(None, 5 - len(column)).alias(f"c{column.name}") for column in filled]
        )

    texts, values = map(side_by_side, zip(*SPELT, strict=True))
    assert profile_rows(saved(texts.write_csv()), "--skip-rows", 0) == expected(values)


@pytest.mark.parametrize(
    ("text", "flag", "readings"),
    [
        ('v,w\n"1,234",a\n', "--decimal", {".": "1234", ",": "1.234"}),
        ("v;w\n1.234;a\n", "--decimal", {".": "1.234", ",": "1234"}),
        ('v,w\n1.234,"1,5"\n', "--decimal", {".": "1.234", ",": "1234"}),
        ("v,w\n01/02/2025,a\n", "--date-order", {"dmy": "2025-02-01", "mdy": "2025-01-02"}),
        ("v,w\n25/01/03,a\n", "--date-order", {"dmy": "2003-01-25", "ymd": "2025-01-03"}),
    ],
)
def test_an_ambiguous_value_is_never_guessed(text, flag, readings, saved):
    message = error_of("profile", saved(text))
    for choice, value in readings.items():
        assert f"{flag} {choice} for {value}" in message
        assert profile_rows(saved(text), flag, choice)[0]["min"] == value


@pytest.mark.parametrize(
    ("text", "value"),
    [("v,w\n1.234,a\n", "1.234"), ("v;w\n1.234;0,5\n", "1234"), ("v,w\n01/02/2025,01/13/2025\n", "2025-01-02")],
)
def test_the_rest_of_the_file_may_settle_it(text, value, saved):
    assert profile_rows(saved(text))[0]["min"] == value


@pytest.mark.usefixtures("short_chunks")
def test_a_late_row_changes_how_all_are_read(saved):
    text = "a;b;c;d;e\n" + "1;1;;01/01/2025;2.000\n" * 4 + "1;1;;01/02/2025;2.000\n" + "0,5;x;7;01/13/2025;3\n"
    days = [dt.date(2025, 1, day) for day in (1, 1, 1, 1, 2, 13)]
    columns = {"a": [1.0] * 5 + [0.5], "b": [*"11111x"], "c": [None] * 5 + [7], "d": days, "e": [2000] * 5 + [3]}
    assert profile_rows(saved(text)) == expected(pl.DataFrame(columns))
    assert "'01/02/2025' in the column 'd' is ambiguous" in error_of("profile", saved(text.replace("01/13", "01/01")))


@pytest.mark.usefixtures("short_chunks")
def test_quotes_across_chunks_and_inside_cells(saved):
    words = ['a 5" nail', "two\nlines, with a\nlong third one", 'say "hi"', "plain"] * 2
    lines = ['a 5" nail', '"two\nlines, with a\nlong third one"', '"say ""hi"""', "plain"] * 2
    path = saved("n,word\n" + "".join(f"{n},{line}\n" for n, line in enumerate(lines)))
    assert profile_rows(path) == expected(pl.DataFrame({"n": range(8), "word": words}))
    for line in '"never closed', '"Hi" she said':
        path = saved(f"n,word\n1,a\n2,{line}\n3,c\n")
        assert "--no-quotes" in error_of("profile", path)
        assert profile_rows(path, "--no-quotes")[1]["min"] == line


def test_what_may_be_misread_gets_a_note_with_its_flag(saved):
    path = saved("land,zip,n\nNA,12345,1\nNO,12345,2\nSE,23456,3\nDK,34567,unknown\nTotal,,6\n")
    notes = run("profile", path).err
    for part in "'NA' counts as missing in the column 'land'", "such as 'unknown'; pass --null", "--drop-row 'Total'":
        assert part in notes
    status, out, notes = run(
        "profile", path, "--json", "--null", "unknown", "--null", "", "--drop-row", "Total", "--text", "ZIP"
    )
    columns = {"land": ["NA", "NO", "SE", "DK"], "zip": ["12345", "12345", "23456", "34567"], "n": [1, 2, 3, None]}
    assert (status, json.loads(out), notes) == (0, expected(pl.DataFrame(columns)), "")


def test_flags_add_to_what_is_usual_or_overrule_it(saved):
    path = saved("day,n\n01.02.2024,NA\n01.02.2024,n.d.\n01.02.2024,4\n")
    assert [row["min"] for row in profile_rows(path)] == ["2024-02-01", "4"]
    day, n = profile_rows(path, "--date-order", "mdy", "--null", "n.d.")
    assert (day["min"], n["dtype"], n["null_count"]) == ("2024-01-02", "Int64", 2)
    assert "no column 'm' for --text" in run("profile", path, "--text", "m").err


def test_lines_are_skipped_in_one_of_two_files(saved, tmp_path):
    (tmp_path / "old.csv").write_text(TABLE, "utf-8")
    new = saved("Exported,today\nBy,Ann\n" + TABLE)
    assert run("drift", tmp_path / "old.csv", new, "--skip-rows", f"2:{new}").status == 0


def test_headers_match_in_any_letter_case_and_flags_spare_the_clean_file(saved, tmp_path):
    (tmp_path / "old.csv").write_text(TABLE, "utf-8")
    new = saved(SEMICOLONS.replace("city;name", "City;NAME").replace(".", ",").encode("cp1252"))
    status, out, _ = run(
        "drift", tmp_path / "old.csv", new, "--by", "CITY", "--encoding", "cp1252", "--decimal", ",", "--json"
    )
    found = {(row["CITY"], row["column"], row["distance"]) for row in json.loads(out)}
    assert (status, found) == (0, {(city, name, 0) for city in ("Malmö", "Paris") for name in ("name", "amount")})
