"""The flat-memory `group_by` gives what Polars' own does."""

import datetime as dt
import pickle
import sys
from decimal import Decimal

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from cases import every_kind, mergeable_kinds, slow_unless_representative
from polars.testing import assert_frame_equal
from support import run_python

import polars_sketch as sketch
from polars_sketch.stream.keys import table
from polars_sketch.stream.sources import morsels
from polars_sketch.stream.states import strategies
from polars_sketch.stream.states.build import BuildState


def assert_same_as_plain(frame, keys, *aggs, **named):
    plain = frame.group_by(*keys, maintain_order=True).agg(*aggs, **named) if keys else frame.select(*aggs, **named)
    assert_frame_equal(sketch.group_by(frame, *keys).agg(*aggs, **named), plain)
    lazy = frame.lazy().sketch.group_by(*keys).agg(*aggs, **named)
    assert lazy.collect_schema() == plain.schema
    assert_frame_equal(lazy.collect(), plain)


@every_kind
@pytest.mark.parametrize("keys", [[], ["g"], ["g", "t"]], ids=str)
def test_every_kind(case, keys):
    assert_same_as_plain(case.events(), keys, case.expr("v"), pl.len())
    assert_same_as_plain(case.events().clear(), keys, case.expr("v"), pl.len())


@slow_unless_representative(lambda case: not case.vectors)
@pytest.mark.parametrize("group_count", [1, 50, pytest.param(40_000, marks=pytest.mark.slow)])
def test_enough_rows_for_several_flushes(case, group_count, monkeypatch):
    """No rows go live, and they wait for as short a time with many groups or threads as with few."""
    monkeypatch.setattr(strategies, "thread_local_bytes", lambda: 0)
    monkeypatch.setattr(strategies, "_BUFFER_BYTES_PER_GROUP", 0)
    monkeypatch.setattr(morsels, "_FIRST_MORSEL_ROWS", (1 << 18) // pl.thread_pool_size())
    input_sketch_bytes, flush = [], BuildState._add_rows
    monkeypatch.setattr(
        BuildState, "_add_rows", lambda *given: input_sketch_bytes.append(given[1].total_size()) or flush(*given)
    )
    random = np.random.default_rng(0)
    keys = np.where(random.random(1_500_000) < 0.3, 0, random.integers(0, group_count, 1_500_000))
    frame = pl.DataFrame({"g": keys * 2**40, "v": random.zipf(1.2, len(keys)) % 100_000})
    plain = frame.group_by("g", maintain_order=True).agg(case.expr("v"))
    assert sketch.group_by(frame, "g").agg(case.expr("v")).equals(plain)
    assert any(input_sketch_bytes), "no flush went on from the sketches of an earlier one"


@mergeable_kinds
def test_stored_sketches_roll_up(case):
    stored = case.events().group_by("g", "t", maintain_order=True).agg(case.expr("v"))
    stored = stored.with_columns(pl.when(pl.col("g") != 2, pl.col("t") != 3).then("v"))
    assert_same_as_plain(stored, ["g"], sketch.merge("v"))
    assert_same_as_plain(stored, [], pl.col("v").sketch.merge().alias("all"))
    assert_same_as_plain(stored.clear(), [], sketch.merge("v"))


@pytest.mark.parametrize("builder", [sketch.hll, sketch.theta])
def test_many_stored_sketches_roll_up_at_a_given_size(builder):
    rows = np.arange(1_200_000)
    stored = pl.DataFrame({"g": rows // 3, "v": rows}).group_by("g").agg(builder("v"))
    assert_same_as_plain(stored, [pl.col("g") % 7], sketch.merge("v", lg_k=9))


KEYS = [
    *(pl.Series([1, 0, 127]).cast(dtype) for dtype in (pl.Int8, pl.UInt32, pl.Int64, pl.Date, pl.Boolean)),
    *(pl.Series([-1001, 0, 2**62]).cast(to(unit)) for to in (pl.Datetime, pl.Duration) for unit in ("ms", "us", "ns")),
    pl.Series([dt.datetime(2020, 1, 1)]).dt.replace_time_zone("Asia/Tokyo"),
    pl.Series([1, 10**9]).cast(pl.Time),
    pl.Series([2**64 - 1, 0], dtype=pl.UInt64),
    pl.Series([-(2**127), -1, 2**64, 5], dtype=pl.Int128),
    pl.Series([2**128 - 1, 2**63, 5], dtype=pl.UInt128),
    # The second has the bits of the first as its value.
    pl.Series([0.5, float(0x3FE << 52), 0.0, -0.0, float("nan"), -1e30, 2e38, 1e300, float("inf")]),
    pl.Series([0.1, 3.0], dtype=pl.Float32),
    pl.Series([Decimal("-1.50"), Decimal("0"), Decimal(10**30)], dtype=pl.Decimal(36, 3)),
    *(
        pl.Series(["", "a", "b" * 40]).cast(dtype)
        for dtype in (pl.String, pl.Binary, pl.Categorical, pl.Categorical("own"))
    ),
    pl.Series(["b", "a"], dtype=pl.Enum(["a", "b", "c"])),
    pl.Series([[1], [], [None], [1, 2]]),
    pl.Series([[1, 2], [2, None]], dtype=pl.Array(pl.Int16, 2)),
    pl.Series([{"a": 1, "b": ["x"]}, {"a": None, "b": None}]),
    pl.Series([None]),
    pl.Series([1, 2]).ext.to(pl.Extension("example.id", pl.Int64)),
    *([pl.Series([{"x": 1}, {}], dtype=pl.Map(pl.String, pl.Int64))] if hasattr(pl, "Map") else []),
]


@pytest.mark.parametrize("key", KEYS, ids=lambda key: str(key.dtype))
def test_keys_of_every_dtype(key):
    picks = np.random.default_rng(0).integers(0, len(key) + 1, 200)
    frame = pl.DataFrame({"k": pl.concat([key, key.clear(1)]).gather(picks), "v": range(200)})
    assert_same_as_plain(frame, ["k"], sketch.hll("v"))
    assert_same_as_plain(frame, [(pl.col("v") % 2).alias("odd"), "k"], sketch.hll("v"))


@pytest.mark.parametrize("pattern", ["key {}", "a key that is long: {}", None])
def test_keys_with_one_hash_stay_apart(monkeypatch, pattern):
    monkeypatch.setattr(table, "MULTIPLIER", 0)
    key = pl.when(pl.int_range(700_000) % 38 < 37).then(pl.int_range(700_000) % 38)
    frame = pl.select(k=pl.format(pattern, key) if pattern else key)
    assert sketch.group_by(frame, "k").agg(pl.len()).sort("k").equals(frame.group_by("k").len().sort("k"))


FRAME = pl.DataFrame(
    {
        "k": [1, 2, 1, None, 1],
        "n": pl.Series([5, None, 7, 1, 5], dtype=pl.Int8),
        "x": [0.5, None, float("nan"), 2.0, -1.0],
        "s": ["b", None, "A", "c", "a"],
        "^odd$": [True, False, True, None, False],
    }
)


@pytest.mark.parametrize("keys", [[], ["k"], [pl.col("k") > 1], [cs.string(), "k"]])
@pytest.mark.parametrize(
    "aggs",
    [
        [pl.len()],
        [pl.col("n").sum(), pl.col("x").max(), pl.col("s").min().alias("first"), pl.count("n").alias("c")],
        [pl.col("n", "x").min().name.suffix("_min"), pl.col("x").len().alias("a").alias("b")],
        [(pl.col("n") > 4).sum(), pl.col("x").cast(pl.Float32).sum()],
        [sketch.hll(pl.exclude("^.odd.$"))],
        [sketch.hll("n", "x"), sketch.theta("n", lg_k=5).name.prefix("theta_")],
        [sketch.hll(pl.col("n") * 2, cs.float())],
        [sketch.exact(pl.col("n").filter(pl.col("x") > 1), "x")],
        [sketch.hll("k", "n").name.suffix("_n"), pl.col("k", "s").count().name.suffix("_c")],
        [sketch.hll(pl.struct("n", "s")), pl.col("s").str.to_lowercase().sketch.theta().alias("lower")],
        [sketch.hll(cs.numeric().abs()).name.suffix("_abs")],
        [sketch.hll(pl.struct(cs.numeric())).alias("rows"), pl.sum_horizontal(cs.integer()).sum().alias("all")],
        [sketch.hll(pl.col("n").filter(pl.col("x") > 0)), pl.col("x").filter(pl.col("n") > 1).len()],
        [pl.col("n").drop_nulls().len(), pl.col("x").filter(pl.col("n") > 5).drop_nulls().count()],
    ],
)
def test_aggregations(keys, aggs):
    frame = FRAME.drop(cs.boolean())
    assert_same_as_plain(frame, keys, *aggs)
    assert_same_as_plain(frame.clear(), keys, *aggs)


def test_keywords_lists_and_odd_names():
    assert_same_as_plain(FRAME, [pl.lit(1)], pl.len())
    assert_same_as_plain(FRAME, [["k", "s"]], [pl.len()], users=sketch.hll("n"), total=pl.sum("n"))
    assert sketch.group_by(FRAME, "k").agg(sketch.hll()).columns == FRAME.columns
    assert sketch.group_by(FRAME, big=pl.col("k") > 1, maintain_order=True).agg(pl.len()).columns == ["big", "len"]
    nameless = FRAME.select(pl.col("k").alias(""), "n")
    for keys in ([""], ["n"], ["", "n"]):
        assert_same_as_plain(nameless, keys, sketch.hll(), pl.len())
    assert sketch.group_by(FRAME, {"k"}).agg(sketch.hll(name) for name in "nx").columns == ["k", "n", "x"]
    assert sketch.group_by(FRAME, "k").agg()["k"].to_list() == [1, 2, None]


@pytest.mark.parametrize(
    "agg",
    [
        "n",
        pl.col("n").median(),
        pl.col("n").sum() + pl.col("n"),
        pl.lit(1).sum(),
        sketch.hll(pl.col("n").shift()),
        sketch.hll(pl.col("n").unique()),
        (pl.col("n") - pl.col("n").mean()).sum(),
        pl.col("n").filter(pl.col("x") > pl.col("x").mean()).sum(),
    ],
    ids=str,
)
def test_anything_else_says_what_is_supported(agg):
    with pytest.raises(sketch.SketchError, match=r"Supported are .*sketch.merge, len, count"):
        sketch.group_by(FRAME.lazy(), "k").agg(agg)


def test_a_total_does_not_wrap():
    frame = pl.DataFrame({"n": pl.Series([2**31 - 1] * 3, dtype=pl.Int32)})
    with pytest.raises(sketch.SketchError, match="overflows Int32"):
        sketch.group_by(frame).agg(pl.sum("n"))


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_lazy_in_and_lazy_out(engine):
    seen = []

    def watched(name):
        return pl.col(name).map_batches(
            lambda s: seen.append((name, len(s))) or s, pl.self_dtype(), is_elementwise=True
        )

    source = FRAME.lazy().with_columns(watched("n"), watched("s"))
    query = source.sketch.group_by("k").agg(sketch.hll("n"), total=pl.sum("n"))
    assert query.collect_schema().names() == ["k", "n", "total"]
    assert not seen
    first = query.collect(engine=engine)
    assert {name for name, _ in seen} == {"n"}
    assert sum(rows for _, rows in seen) == len(FRAME)
    assert query.collect(engine=engine).equals(first)
    assert query.filter(pl.col("k") > 1).select("total").head(1).collect(engine=engine).item() == 0
    assert query.join(query, on="k").collect(engine=engine).height == 2


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_an_error_at_collect_keeps_its_type(engine):
    query = sketch.group_by(pl.LazyFrame({"s": [b"damaged"]})).agg(sketch.merge("s"))
    with pytest.raises(sketch.SketchError, match="not a valid sketch"):
        query.collect(engine=engine)


def test_the_lazy_result_pickles():
    query = sketch.group_by(FRAME.lazy(), "k").agg(sketch.hll("n"), pl.len())
    assert pickle.loads(pickle.dumps(query)).collect().equals(query.collect())


def test_progress_shows_rows_and_rate(capsys):
    sketch.group_by(pl.LazyFrame({"v": np.arange(600_000)}), progress=True).agg(sketch.hll("v")).collect()
    shown = capsys.readouterr().err
    assert "600k rows" in shown
    assert "rows/s" in shown


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_ctrl_c_stops_an_endless_scan(engine):
    program = f"""
import os, signal, time
import numpy as np, polars as pl, polars_sketch as sketch
from polars.io.plugins import register_io_source

batches = []
def endless(*_):
    while True:
        batches.append(1)
        if len(batches) == 100:
            os.kill(os.getpid(), signal.SIGINT)
        yield pl.DataFrame({{"v": np.arange(100_000)}})

try:
    try:
        source = register_io_source(endless, schema={{"v": pl.Int64}})
        sketch.group_by(source).agg(sketch.hll("v")).collect(engine="{engine}")
    finally:
        time.sleep(1)  # Polars and Python may each deliver the interrupt.
except KeyboardInterrupt:
    time.sleep(2)
    before = len(batches)
    time.sleep(0.5)
    print("stopped" if len(batches) == before else "still reading")
"""
    assert run_python("-c", program, timeout=120).strip() == "stopped"
