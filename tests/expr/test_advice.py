"""A query on raw values advises a builder, and following the advice works."""

import datetime as dt
import inspect
import re
from decimal import Decimal

import polars as pl
import pytest
from cases import QUERIES

import polars_sketch as sketch

ALL_QUERIES = {
    **{name: query for name, query in QUERIES.items() if name != "summary"},
    "items": sketch.items("s"),
    "merge": sketch.merge("s"),
    "cum_merge": sketch.cum_merge("s"),
    "union": sketch.union("s", "s"),
    "quantile by row": sketch.quantile("s", pl.lit(0.5)),
    **{name: getattr(sketch, name)("s", pl.col("raw")) for name in ("contains", "frequency")},
}
RAW = {
    "Int64": pl.Series([1]),
    "Decimal": pl.Series([Decimal("0.5")]),
    "Date": pl.Series([dt.date(2024, 1, 1)]),
    "String": pl.Series(["ann"]),
    "Categorical": pl.Series(["ann"], dtype=pl.Categorical),
    "Binary": pl.Series([b"some raw bytes"]),
    "short Binary": pl.Series([b"ann"]),
    "Binary like an hll": pl.Series([b"ab\x07defghijklmnop"]),
    "Binary like PostgreSQL's": pl.Series([b"\x14bcdefghijklmnop"]),
    "Array": pl.Series([[1.0, 2.0]], dtype=pl.Array(pl.Float64, 2)),
    "Struct": pl.Series([{"a": 1}]),
}
# The queries whose builders take only some of those.
TAKEN = {
    **dict.fromkeys(["quantile", "quantile by row"], ("Int64", "Decimal", "Date")),
    **dict.fromkeys(["cdf", "buckets"], ("Int64", "Decimal")),
    **dict.fromkeys(["singular_values", "components"], ("Array",)),
    **dict.fromkeys(["mean", "var", "std"], ("Int64", "Decimal")),
    "from_kll": ("Int64",),
}


def advice(frame, query):
    with pytest.raises(sketch.SketchError, match="build sketches from raw values first") as caught:
        frame.select(query)
    return re.search(r"as in (sketch\.\w+\(.*?\))", str(caught.value))[1]


def test_no_query_is_left_out():
    modules = {name: getattr(inspect.getmodule(getattr(sketch, name)), "__name__", "") for name in sketch.__all__}
    queries = {name for name, module in modules.items() if ".queries." in module}
    assert queries - set(ALL_QUERIES) == {"summary", "is_valid"}  # These never raise.


@pytest.mark.parametrize("name", ALL_QUERIES)
def test_the_advised_builder_answers_the_query(name):
    for dtype in RAW:
        raw = dtype if dtype in TAKEN.get(name, RAW) else TAKEN[name][0]
        frame = pl.DataFrame({"s": RAW[dtype], "raw": RAW[raw]})
        built = eval(advice(frame, ALL_QUERIES[name]), {"sketch": sketch, "column": "raw", "numbers": pl.lit(1)})
        query = sketch.items("s", RAW[raw].dtype) if name == "items" else ALL_QUERIES[name]
        assert frame.select("raw", s=built).select(query).null_count().item() == 0, dtype


@pytest.mark.parametrize("dtype", ["Int64", "Binary"])
@pytest.mark.parametrize(
    ("name", "builder"),
    [
        ("estimate", "hll"),
        ("quantile", "exp_histogram"),
        ("items", "frequent_items"),
        ("contains", "bloom"),
        ("jaccard", "theta"),
    ],
)
def test_the_usual_builder_is_advised(name, builder, dtype):
    frame = pl.DataFrame({"s": RAW[dtype], "raw": [1]})
    assert advice(frame, ALL_QUERIES[name]).startswith(f"sketch.{builder}(column")


@pytest.mark.parametrize("values", [[1, 2], [b"some raw bytes", b"and other bytes"]])
def test_the_other_ways_to_a_query(values):
    frame = pl.DataFrame({"s": values})
    for sketches in ("s", pl.lit(values[0])):
        assert advice(frame, sketch.frequency(sketches, pl.col("s"))) == "sketch.frequent_items(column)"
    with pytest.raises(sketch.SketchError, match=r"sketch\.theta\(column\)"):
        frame.sketch.group_by().agg(sketch.intersect_all("s"))
    with pytest.raises(sketch.SketchError, match=r"or use sketch\.approx_n_unique"):
        frame.select(sketch.estimate("s"))
