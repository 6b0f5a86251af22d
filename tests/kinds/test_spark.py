"""Spark reads our sketches and we read Spark's, through Parquet."""

import os
import struct
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from deltalake import DeltaTable
from support import ROOT, ask_pair, build, run_python

import polars_sketch as sketch

pytestmark = pytest.mark.spark
SIZES = [1, 5, 100, 3000, 50_000]


@pytest.fixture(scope="module")
def query(tmp_path_factory):
    """Run SQL on a frame, which it knows as `t`."""
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()

    def run(frame, sql):
        folder = tmp_path_factory.mktemp("spark")
        frame.write_parquet(folder / "in.parquet")
        spark.read.parquet(str(folder / "in.parquet")).createOrReplaceTempView("t")
        spark.sql(sql).write.parquet(str(folder / "out"))
        return pl.read_parquet(folder / "out" / "*.parquet").sort(pl.first())

    yield run
    spark.stop()


@pytest.fixture(params=["Int64", "Int32", "String"])
def events(request):
    """Groups of `n` distinct values, and one with only a null."""
    frame = pl.DataFrame({"n": np.repeat(SIZES, SIZES), "v": np.concatenate([np.arange(n) - 3 for n in SIZES])})
    frame = pl.concat([pl.DataFrame({"n": [0], "v": [None]}, frame.schema), frame])
    values = pl.format("usér-{}", "v") if request.param == "String" else pl.col("v").cast(getattr(pl, request.param))
    return frame.with_columns(v=values)


def ours(events, *keys):
    return events.group_by("n", *keys).agg(hll=sketch.hll("v"), theta=sketch.theta("v")).sort("n")


def test_spark_estimates_and_merges_ours(query, events):
    whole = ours(events)
    expected = whole.select(sketch.estimate(pl.col("hll", "theta")))
    found = query(whole, "select n, hll_sketch_estimate(hll) hll, theta_sketch_estimate(theta) theta from t")
    assert found["hll"].to_list() == pytest.approx(expected["hll"].to_list(), rel=0.005)
    assert found["theta"].to_list() == expected["theta"].round().to_list()

    parts = ours(events.with_row_index(), pl.col("index") % 3)
    unions = query(parts, "select n, hll_union_agg(hll) hll, theta_union_agg(theta) theta from t group by n")
    assert unions.group_by("n").agg(sketch.merge("hll"), sketch.merge("theta")).sort("n").equals(whole)


def test_spark_intersects_ours_as_we_do(query, events):
    pairs = ours(events).with_columns(other=pl.col("theta").shift(-1)).drop_nulls()
    sql = "select n, theta_intersection(theta, other) a, theta_difference(other, theta) b from t"
    expected = pairs.select("n", a=sketch.intersection("theta", "other"), b=sketch.difference("other", "theta"))
    counts = sketch.estimate(pl.col("a", "b"))
    assert query(pairs, sql).select(counts).equals(expected.select(counts))


def test_we_read_sparks_and_merging_with_ours_adds_nothing(query, events):
    sql = """select *, hll_sketch_estimate(hll) hll_count, theta_sketch_estimate(theta) theta_count
             from (select n, hll_sketch_agg(v) hll, theta_sketch_agg(v) theta from t group by n)"""
    theirs, whole = query(events, sql), ours(events)
    for kind in ("hll", "theta"):
        estimates = theirs.select(sketch.estimate(kind).round()).to_series()
        assert estimates.to_list() == pytest.approx(theirs[f"{kind}_count"].to_list(), rel=0.005)
        assert theirs.select(sketch.union(kind, pl.lit(whole[kind]))).equals(whole.select(kind))


def test_the_example():
    assert "Merging both adds nothing: True" in run_python(ROOT / "examples" / "spark_interchange.py")


@pytest.mark.parametrize(("name", "dtype"), [("bigint", pl.Int64), ("double", pl.Float64), ("float", pl.Float32)])
def test_kll_both_ways(query, name, dtype):
    sizes = [*SIZES, 700_000]
    values = np.concatenate([np.random.default_rng(n).permutation(n) for n in sizes])
    events, shares = (
        pl.DataFrame({"n": np.repeat(sizes, sizes), "v": pl.Series(values).cast(dtype)}),
        [0.0, 0.07, 0.5, 1.0],
    )
    listed = ", ".join(f"{q}d" for q in shares)
    answers = f"kll_sketch_get_n_{name}(s) rows, kll_sketch_get_quantile_{name}(s, array({listed})) q"
    whole = events.group_by("n").agg(s=sketch.kll("v"))
    parts = events.with_row_index().group_by("n", pl.col("index") % 3).agg(s=sketch.kll("v"))
    for frame, sketches in [
        (whole, "t"),
        (parts, f"(select n, kll_merge_agg_{name}(s) s from t group by n)"),
        (events, f"(select n, kll_sketch_agg_{name}(v) s from t group by n)"),
    ]:
        found = query(frame, f"select n, s, {answers} from {sketches}").with_columns(sketch.from_kll("s", dtype))
        read = found.select("n", rows=sketch.n_rows("s"), q=sketch.quantile("s", shares, dtype=dtype))
        assert found["rows"].to_list() == read["rows"].to_list() == sizes
        for n, theirs, ours_ in zip(sizes, found["q"], read["q"], strict=True):
            # Where the least or the greatest value has left the levels, Spark shifts a rank by one.
            assert ours_.to_list() == pytest.approx(theirs.to_list(), abs=n / 100 if n > 200 else 0)
            assert ours_.to_list() == pytest.approx([max(q * n - 1, 0) for q in shares], abs=0.03 * n + 1)
        assert found.select(sketch.merge("s").sketch.n_rows()).item() == sum(sizes)


@pytest.mark.parametrize("mode", ["sum", "min", "max"])
def test_tuple_sketches_both_ways(query, events, mode):
    events = pl.concat([events, events]).with_columns(x=(pl.int_range(pl.len()) % 17 - 5).cast(pl.Int32))
    agg = sketch.tuple_sketch("v", "x", mode=mode).alias("s")
    whole = events.group_by("n").agg(agg).sort("n")
    made = f"tuple_sketch_agg_double(v, double(x), 12, '{mode}') d, tuple_sketch_agg_integer(v, x, 12, '{mode}') i"
    theirs = query(events, f"select n, {made} from t group by n")
    for name in "di":
        trimmed = theirs.group_by("n").agg(s=sketch.merge(name, lg_k=12)).sort("n")
        assert trimmed.equals(whole)

    parts = events.with_row_index().group_by("n", pl.col("index") % 3).agg(agg)
    total = "tuple_sketch_summary_double(s, 'sum') / tuple_sketch_theta_double(s)"
    read = f"tuple_sketch_estimate_double(s) keys, {total} total"
    unions = query(
        parts, f"select n, s, {read} from (select n, tuple_union_agg_double(s, 12, '{mode}') s from t group by n)"
    )
    assert unions.group_by("n").agg(sketch.merge("s", lg_k=12)).sort("n").equals(whole)
    for name, ours_ in [("keys", sketch.estimate), ("total", sketch.total)]:
        assert unions[name].to_list() == pytest.approx(whole.select(ours_("s"))["s"].to_list())

    pairs = whole.with_columns(other=pl.col("s").shift(-1)).drop_nulls()
    both = query(
        pairs, f"select n, tuple_intersection_double(s, other, '{mode}') a, tuple_difference_double(other, s) b from t"
    )
    expected = pairs.select(a=sketch.intersection("s", "other"), b=sketch.difference("other", "s"))
    for ours_ in (sketch.estimate, sketch.total):
        assert both.select(ours_(pl.col("a", "b"))).equals(expected.select(ours_(pl.col("a", "b"))))


def test_spark_intersects_a_group_as_we_do(query, events):
    stored = ours(events).filter(pl.col("n") > 5)
    theirs = query(stored, "select theta_intersection_agg(theta) theta from t")
    assert theirs.select(sketch.estimate("theta")).equals(
        stored.select(sketch.intersect_all("theta").sketch.estimate())
    )


def test_how_spark_hashes_what_we_hash_otherwise(query):
    """Each of Spark's keys, and the value of ours that has its hash."""
    keys = {
        "array(1L, 2L)": struct.pack("<2q", 1, 2),
        "array(1, 2)": struct.pack("<2i", 1, 2),
        "date'2020-01-01'": "2020-01-01",
        "true": "true",
        "1y": struct.pack("<d", 1),
        "1.5bd": 1.5,
    }
    made = ", ".join(f"tuple_sketch_agg_double({key}, 1d) s{at}" for at, key in enumerate(keys))
    theirs = query(pl.DataFrame({"v": [[1, 2]]}), f"select {made}, theta_sketch_agg(v) lists from t")
    for stored, value in zip(theirs.row(0), [*keys.values(), struct.pack("<2q", 1, 2)], strict=True):
        assert ask_pair(sketch.overlap, stored, build(sketch.theta, [value])) == 1
    assert ask_pair(sketch.overlap, theirs["lists"][0], build(sketch.theta, [[1, 2]])) == 0


def test_the_functions_that_read_our_kll_of_other_dtypes(query):
    values = pl.DataFrame({"a": [True], "b": pl.Series([1.5], dtype=pl.Float16), "c": [Decimal("2.5")]})
    sql = "select kll_sketch_get_quantile_bigint(a, 1d) a, kll_sketch_get_quantile_float(b, 1d) b, "
    found = query(values.select(sketch.kll()), sql + "kll_sketch_get_quantile_double(c, 1d) c from t")
    assert found.row(0) == (1, 1.5, 2.5)


def test_spark_reads_the_merged_rows_of_a_cube(query, events, tmp_path):
    """Spark's connector for Delta is a download of its own, so `deltalake` names the table's current files."""
    cube = sketch.Cube(tmp_path, sketch.hll("v"), pl.len(), by="n")
    for name in "a", "b", "a":
        cube.put(name, events)
    (path,) = DeltaTable(tmp_path).file_uris(file_pruning_predicate="_cube_layer = 'merged'")
    result = query(events, f"select n, hll_sketch_estimate(v) as v, len from parquet.`{path}`")
    assert result["len"].to_list() == [2, *(2 * n for n in SIZES)]
    assert result["v"].to_list() == pytest.approx([0, *SIZES], rel=0.05)
