"""Several files are one table: with one schema, partitions, and one reading of each column."""

import datetime as dt
import decimal
import json
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command_line import error_of, expected, profile_rows, run
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.profiles import sources
from polars_sketch.tables.file_groups import group_files
from polars_sketch.tables.listing import list_files
from polars_sketch.tables.table import Table

pytestmark = pytest.mark.usefixtures("in_a_folder")
WRITERS = {"parquet": "parquet", "csv": "csv", "jsonl": "ndjson", "arrow": "ipc", "arrows": "ipc_stream"}


def write(path, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    getattr(pl.DataFrame(columns), f"write_{WRITERS[path.rpartition('.')[2]]}")(path)


def write_texts(**texts):
    for name, text in texts.items():
        Path(f"{name}.csv").write_text(text, "utf-8")


def scan(*names):
    return Table(*group_files(list_files(names, print), print)).scan()


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["01234", "1234"], None),
        (["01234", "54321"], None),
        (["101", "A7"], None),
        (["01", "1"], None),
        (["1.1", "1.10"], None),
        (["1e5", "2"], None),
        (["2025-02-30"], None),
        (["01", "12"], [1, 12]),
        (["-1", "", "__HIVE_DEFAULT_PARTITION__"], [-1, None, None]),
        (["", "a%2Fb", "c=d"], ["", "a/b", "c=d"]),
        ([str(2**64)], pl.Series([2**64], dtype=pl.Int128)),
        (["1.5", "2", "1e-05"], [1.5, 2.0, 1e-5]),
        (["False", "true"], [False, True]),
        (["2025-01-02"], [dt.date(2025, 1, 2)]),
        (["2025-01-02 10%3A00%3A00"], [dt.datetime(2025, 1, 2, 10)]),
        (["2025-01-02T10%3A00%3A00Z"], [dt.datetime(2025, 1, 2, 10, tzinfo=dt.UTC)]),
        (["10%3A30%3A00"], [dt.time(10, 30)]),
    ],
)
def test_the_dtype_of_a_partition_holds_all_of_its_values_apart(texts, values):
    for at, text in enumerate(texts):
        write(f"above=1/t/k={text}/a.parquet", n=[at])
    wanted = pl.DataFrame({"n": range(len(texts)), "k": texts if values is None else values})
    assert_frame_equal(scan("above=1/t").collect(), wanted, check_row_order=False)


@pytest.mark.parametrize(
    "key",
    [
        pl.Series(["01", "", None, "a/b %"]),
        pl.Series([1, 2, None], dtype=pl.Int8),
        pl.Series([True, False]),
        pl.Series([dt.datetime(2025, 1, 2, 3, 4, 5, 6)]).dt.replace_time_zone("Asia/Kolkata"),
        pl.Series([decimal.Decimal("1.50")]),
        pl.Series(["b", "a"], dtype=pl.Enum(["b", "a"])),
    ],
    ids=lambda key: str(key.dtype)[:8],
)
def test_what_polars_has_partitioned_comes_back(key):
    rows = pl.DataFrame({"k": key, "n": range(len(key))})
    rows.write_parquet("t", partition_by="k")
    assert_frame_equal(scan("t").collect(), rows, check_row_order=False)


@pytest.mark.parametrize("suffix", WRITERS)
def test_partitions_of_every_format(suffix):
    write(f"t/day=1/part.{suffix}", n=[1, 2])
    write(f"t/day=2/part.{suffix}", n=[3], day=[9])  # The folder overrules it, as in Polars.
    write(f"t/part.{suffix}", n=[4])
    rows = pl.DataFrame({"day": [1, 1, 2, None], "n": [1, 2, 3, 4]})
    assert profile_rows("t", "--by", "day") == expected(rows, "day")
    assert ("'day' is overruled" in run("profile", "t").err) == (suffix in ("csv", "jsonl"))
    assert profile_rows("t/*/part.*", "--by", "DAY") == expected(rows[:3].rename({"day": "DAY"}), "DAY")


@pytest.mark.parametrize("second", WRITERS)
@pytest.mark.parametrize("first", ["parquet", "csv"])
def test_a_column_that_a_file_lacks_is_null(first, second):
    write(f"new/a.{first}", x=range(10), y=range(10))
    write(f"new/b.{second}", x=range(10, 100))
    write("old.parquet", x=range(100), y=list(range(10)) * 10)
    status, out, _ = run("drift", "old.parquet", "new", "--json")
    assert (status, [(row["column"], row["null_change"]) for row in json.loads(out)]) == (1, [("y", 0.9), ("x", 0)])
    assert [row["count"] for row in profile_rows("new", "--by", "y") if row["y"] is None] == [90]


@pytest.mark.parametrize("by", [[], ["--by", "k"]])
def test_a_column_that_a_saved_profile_lacks_is_null_too(by):
    write("data/a.parquet", k=[1, 2], x=[1, 2], y=[3, 4])
    write("data/b.parquet", k=[1, 1, 2], x=[5, 6, 7])
    Path("saved").mkdir()
    for name in "a.parquet", "b.parquet":
        run("profile", f"data/{name}", "--save", f"saved/{name}", *by)
    for names in ["saved"], ["saved/a.parquet", "data/b.parquet"], ["data/a.parquet", "saved/b.parquet"]:
        nulls = [(row["count"], row["null_count"]) for row in profile_rows(*names, *by) if row["column"] == "y"]
        assert nulls == ([(1, 2), (1, 1)] if by else [(2, 3)])


def test_folders_that_a_stored_column_does_not_fit():
    write("t/k=x/a.parquet", n=[1], k=[5])
    assert scan("t").collect().rows() == [(1, 5)]
    write("t/k=y/a.parquet", n=[2])
    assert "'k' is Int64 in t/k=x/a.parquet" in error_of("profile", "t")
    write("t/k=x/a.parquet", n=[1], k=[None])
    assert scan("t").collect().rows() == [(1, "x"), (2, "y")]


def test_keys_match_in_any_letter_case_in_each_file():
    write("t/Day=1/a.parquet", n=[1])
    write("t/day=2/a.parquet", n=[2])
    write("t/a.parquet", n=[3], DAY=[3])
    assert profile_rows("t", "--by", "day") == expected(pl.DataFrame({"day": [1, 2, 3], "n": [1, 2, 3]}), "day")


def test_partitions_on_the_two_sides_of_a_drift():
    for folder in "old/k=101", "old/k=A7", "new/k=101":
        write(f"{folder}/a.parquet", n=[1])
    changes = [(row["k"], row["change"]) for row in json.loads(run("drift", "old", "new", "--by", "k", "--json").out)]
    assert changes == [("A7", "missing"), ("101", None)]
    assert run("drift", "old/k=A7", "new", "--by", "k").status == 0  # One partition is a reference without the key.


def test_a_file_with_none_of_the_wanted_columns_keeps_its_rows(monkeypatch):
    monkeypatch.setattr(sources, "_VALUES_PER_PASS", 1)
    columns = {"*": [1, 2], "^a$": [3, 4], "": [5, 6]}
    write("a.parquet", **columns)
    write("b.arrows", z=[7, 8, 9])
    write("c.parquet", z=[1, 2])
    for names, rows in (["a.parquet", "b.arrows"], 5), (["a.parquet", "c.parquet"], 4):
        found = [(row["column"], row["count"] + row["null_count"]) for row in profile_rows(*names)]
        assert found == [(name, rows) for name in [*columns, "z"]]


def test_dtypes_that_differ_go_together_without_a_changed_value():
    day, noon = dt.date(2025, 1, 1), dt.datetime(2025, 1, 1, 12)
    write(
        "a.parquet", n=pl.Series([1], dtype=pl.Int8), at=[day], empty=pl.Series([None], dtype=pl.Float64), s=[{"a": 1}]
    )
    write("b.parquet", s=[{"b": 3, "a": 2}], empty=["x"], at=[noon], n=[2**53 + 1])
    columns = {"n": [1, 2**53 + 1], "at": [noon.replace(hour=0), noon], "empty": [None, "x"]}
    assert_frame_equal(scan("*").collect(), pl.DataFrame({**columns, "s": [{"b": None, "a": 1}, {"b": 3, "a": 2}]}))
    write("c.parquet", n=[0.5])
    assert "b.parquet: column 'n' has come both as Int64 and as Float64" in error_of("profile", "*")


@pytest.mark.parametrize("late", [0, 40_000], ids=["at once", "after the sample"])
def test_a_number_has_one_reading_in_all_files_of_a_call(late):
    write_texts(a="v,w\n1.234,x\n", b="v,w\n" + "1.234,x\n" * (late + 1) + "1.234.567,x\n")
    assert profile_rows("a.csv", "b.csv")[0]["top"][0] == {"value": "1234", "count": late + 2}
    distances = {row["column"]: row["distance"] for row in json.loads(run("drift", "a.csv", "b.csv", "--json").out)}
    assert distances["v"] == pytest.approx(1 / (late + 2), abs=0.01)


@pytest.mark.parametrize(
    ("first", "second", "values"),
    [
        ("v\n01/02/2025\n", "v\n13/02/2025\n", [dt.date(2025, 2, 1), dt.date(2025, 2, 13)]),
        ("v\n2025-02-01\n", "v\n13.02.2025\n", [dt.date(2025, 2, 1), dt.date(2025, 2, 13)]),
        ("v\n1.234\n", "v;w\n2,5;x\n", [1.234, 2.5]),
        ("v,w\n1.234,0.5\n", "v;w\n1.234,5;0,5\n", [1.234, 1234.5]),
        ("v\n1.234\n", "v;w\n1.235;0,5\n", [1234, 1235]),
        ("v\n12345\n", "v\n01234\n", ["12345", "01234"]),
        ("v\n12\n", "v\n2025-01-01\n", ["12", "2025-01-01"]),
        ("v\n$5\n", "v\n€5\n", ["$5", "€5"]),
        ("v\n1\n", "v\n0.5\n", [1.0, 0.5]),
        ("v\n-\n", "v\n5\n", [None, 5]),
    ],
)
def test_a_column_of_two_csv_files(first, second, values):
    write_texts(a=first, b=second)
    assert profile_rows("a.csv", "b.csv")[0] == expected(pl.DataFrame({"v": values}))[0]


def test_files_that_disagree_leave_a_value_ambiguous():
    write_texts(a="v\n01/02/2025\n", b="v\n13/02/2025\n", c="v\n02/13/2025\n")
    assert "a.csv: '01/02/2025' in the column 'v' is ambiguous" in error_of("profile", "*.csv")


def test_digits_beside_a_parquet_column_of_text_are_text():
    write("a.parquet", zip=["01234"])
    write_texts(b="ZIP\n12345\n")
    assert profile_rows("*") == expected(pl.DataFrame({"zip": ["01234", "12345"]}))


@pytest.mark.parametrize("columns", [["at"], ["at", "inside"]])
@pytest.mark.parametrize("has_arrow_schema", [False, True])
def test_sparks_timestamps_keep_their_years(has_arrow_schema, columns):
    ends = [dt.datetime(1, 1, 1), dt.datetime(9999, 12, 31, 23, 59, 59, 999_999)]
    rows = pl.DataFrame({"at": ends, "inside": [{"all": [end]} for end in ends]}).select(columns)
    pq.write_table(rows.to_arrow(), "a", use_deprecated_int96_timestamps=True, store_schema=has_arrow_schema)
    assert_frame_equal(scan("a").collect(), rows)
    assert profile_rows("a") == expected(rows)


def test_sparks_timestamps_in_a_map():
    maps = pa.array([[("end", dt.datetime(9999, 1, 1))]], pa.map_(pa.string(), pa.timestamp("us")))
    pq.write_table(pa.table({"m": maps}), "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert "9999-01-01" in profile_rows("a")[0]["top"][0]["value"]


@pytest.mark.parametrize("unit", ["ms", "ns"])
def test_int96_timestamps_from_arrow_keep_their_unit(unit):
    rows = pl.DataFrame({"at": pl.Series([1_000_000_007]).cast(pl.Datetime(unit, "UTC"))})
    pq.write_table(rows.to_arrow(), "a", use_deprecated_int96_timestamps=True)
    assert_frame_equal(scan("a").collect(), rows)


def test_the_unnamed_index_of_pandas_is_left_out():
    pd.DataFrame({"n": [1, 2, 3]}, index=[0, 5, 6]).to_parquet("old")
    pd.DataFrame({"n": [1, 2, 3]}, index=[70, 90, 91]).to_parquet("new")
    sketch.profile(pl.read_parquet("old")).write_parquet("saved")
    assert [run("drift", old, "new").status for old in ("old", "saved")] == [0, 0]
    pd.DataFrame({"n": [1]}, index=pd.to_datetime(["2025-01-01"])).to_parquet("times")
    assert (run("profile", "new").err, "its index is left out" in run("profile", "times").err) == ("", True)
    pd.DataFrame(index=[0, 5, 6]).to_parquet("bare")
    assert scan("bare", "old").collect()["n"].to_list() == [None, None, None, 1, 2, 3]
    pd.DataFrame({"n": [1]}, index=pd.Index([7], name="id")).to_parquet("named")
    assert scan("named").collect_schema().names() == ["n", "id"]


def test_a_footer_that_counts_no_rows_above_a_row_group():
    rows = pl.DataFrame({"n": range(6)})
    pq.write_table(rows.to_arrow(), "a", store_schema=False)
    # In Thrift: the field of the row count, 6 doubled, and the start of the list of one row group.
    count, stored = b"\x16\x0c\x19\x1c", Path("a").read_bytes()
    assert stored.count(count) == 1
    Path("a").write_bytes(stored.replace(count, b"\x16\x00\x19\x1c"))
    assert pq.read_metadata("a").num_rows == 0
    assert profile_rows("a") == expected(rows)


def test_a_geometry_column_is_read_as_its_bytes():
    points = "from (values (1, 'POINT(1 2)'::GEOMETRY), (2, null), (3, 'POINT(3 4)'::GEOMETRY)) rows(id, place)"
    Path("t/k=1").mkdir(parents=True)
    duckdb.sql(f"copy ({points}) to 't/k=1/a.parquet' (geoparquet_version 'V2')")
    rows = duckdb.sql(f"select id, st_aswkb(place) as place, 1::bigint as k {points}").pl()
    assert profile_rows("t") == expected(rows)
    for query in lambda rows: rows.filter(pl.col("id") > 1).select("place"), lambda rows: rows.head(2):
        assert_frame_equal(query(scan("t/k=1")).collect(), query(rows.drop("k")))


def test_dtypes_that_only_polars_writes():
    write("a.parquet", n=pl.Series([2**100], dtype=pl.Int128))
    write("b.parquet", n=pl.Series([1], dtype=pl.Int128), m=[2])
    assert scan("*").collect().rows() == [(2**100, None), (1, 2)]


def test_a_damaged_file_among_many_is_named():
    for name in "abc":
        write(f"{name}.parquet", n=range(1000))
    stored = Path("b.parquet").read_bytes()
    Path("b.parquet").write_bytes(stored[:4] + b"\xff" * 200 + stored[204:])
    assert "cannot read b.parquet" in error_of("profile", "*")


def test_files_of_one_schema_are_one_scan_without_a_step():
    for at in range(5):
        pd.DataFrame({"n": range(at + 1)}).to_parquet(f"{at}.parquet")  # Each has other metadata.
    assert scan(".").explain(optimized=False).startswith("Parquet SCAN")
