"""A CSV as people save it gives the result of a clean one, or an error that names the flag to cure it."""

import datetime as dt
import gzip
import json
import unicodedata

import polars as pl
import pytest
from command_line import error_of, profile_rows, run

import polars_sketch as sketch
from polars_sketch.cli import csv_cells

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
    "old line ends": TABLE.replace("\n", "\r").encode("utf-8-sig"),
}


def expected(rows):
    return json.loads(sketch.profile(rows).drop("state").write_json())


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.CSV").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table.CSV"

    return save


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(csv_cells, "CHUNK_CHARACTERS", 20)


@pytest.mark.parametrize("name", SAVED)
def test_a_table_however_it_was_saved(name, saved):
    assert profile_rows(saved(SAVED[name])) == expected(CLEAN)


@pytest.mark.parametrize(
    ("content", "cause", "cure"),
    [
        (TABLE.encode("cp1252"), "cp1252 if 'Malmö' looks right", ["--encoding", "cp1252"]),
        (TABLE.encode("utf-16-be"), "utf-16-be", ["--encoding", "utf-16-be"]),
        ("Exported,today\n" + TABLE, "line 1, 'Exported,today'", ["--skip-rows", 1]),
        ("Sales, by city, in May\n" + TABLE, "is the header", ["--skip-rows", 1]),
        (TABLE.replace("amount\n", "amount\n,,kg\n"), "row of units", ["--drop-row", "kg"]),
        (TABLE + "Oslo,Cy,4,5\n", "'Oslo,Cy,4,5' has more cells", ["--drop-row", "Oslo"]),
        (SEMICOLONS.replace(";", ":"), "more cells", ["--separator", ":"]),
    ],
    ids=range(7),
)
def test_an_unclear_file_names_the_flag_that_settles_it(content, cause, cure, saved):
    message = error_of("profile", saved(content))
    assert cause in message
    assert cure[0] in message
    assert profile_rows(saved(content), *cure) == expected(CLEAN)


def test_a_file_without_a_header(saved):
    path = saved(TABLE.partition("\n")[2])
    assert "--no-header" in error_of("profile", path)
    names = {name: f"column_{at}" for at, name in enumerate(CLEAN.columns, 1)}
    assert profile_rows(path, "--no-header") == expected(CLEAN.rename(names))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("My report\n\nname\nann\nbo\n", None),
        ("name\nSmith, John\nDoe, Jane\n", None),
        (",,v\na,x,1\nb,y,2\n", None),
        ("genres\nComedy|Drama\nDrama|War\n", None),
        ("ann,34,NY\nbo,41,LA\n", None),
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
    ids=range(16),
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
            ["9" * 45],
        )
    ),
]


def test_spellings_of_numbers_and_dates(saved):
    """Each column shows by itself how it is meant, whatever the others have."""

    def side_by_side(columns):
        filled = (pl.Series(str(place), one, strict=False) for place, one in enumerate(columns))
        return pl.DataFrame([one.extend_constant(None, 5 - len(one)).alias(f"c{one.name}") for one in filled])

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
    ids=range(5),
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
    new = saved("Exported,today\n" + TABLE)
    assert run("drift", tmp_path / "old.csv", new, "--skip-rows", f"1:{new}").status == 0


def test_headers_match_in_any_letter_case_and_flags_spare_the_clean_file(saved, tmp_path):
    (tmp_path / "old.csv").write_text(TABLE, "utf-8")
    new = saved(SEMICOLONS.replace("city;name", "City;NAME").replace(".", ",").encode("cp1252"))
    status, out, _ = run(
        "drift", tmp_path / "old.csv", new, "--by", "CITY", "--encoding", "cp1252", "--decimal", ",", "--json"
    )
    found = {(row["CITY"], row["column"], row["distance"]) for row in json.loads(out)}
    assert (status, found) == (0, {(city, name, 0) for city in ("Malmö", "Paris") for name in ("name", "amount")})
