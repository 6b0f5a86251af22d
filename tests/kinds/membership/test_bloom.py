"""Bloom filters against `xxhash`, Parquet's own filters and their promised rate."""

import datetime as dt
import struct
from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pytest
import xxhash
from support import ask, build, column, merged, trials

import polars_sketch as sketch
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.tokenize import tokenize
from polars_sketch.core.tokens import Token
from polars_sketch.kinds.membership import bloom


def probed(stored, values):
    return pl.Series(values).to_frame("x").select(sketch.contains(pl.lit(stored), pl.col("x"))).to_series()


def test_the_hash_is_xxh64():
    values = [bytes(range(size)) for size in range(100)]
    for series, encoded in [(pl.Series(values), values), (pl.Series([1, -5]), [struct.pack("<q", n) for n in (1, -5)])]:
        digests = map(xxhash.xxh64_intdigest, encoded)
        assert tokenize(ColumnView(series), Token.BLOOM, 0).rows.tolist() == [
            h >> 39 << 33 | h % 2**32 << 1 | 1 for h in digests
        ]


def test_the_block_of_the_largest_filter_lies_beyond_32_bits():
    (token,) = tokenize(ColumnView(pl.Series([1])), Token.BLOOM, 0).rows.tolist()
    assert bloom._block_at(token, 25) == 32 * 0x13E5396
    assert bloom._block_at(token, 5) == 32 * 19


@pytest.mark.parametrize(
    "values", [pl.int_range(3000), pl.format("user {}", pl.int_range(3000))], ids=["Int64", "String"]
)
def test_the_bits_are_those_of_parquet(values, tmp_path):
    frame, path = (
        pl.select(v=values).select(pl.col("v").repeat_by(20).explode(empty_as_null=False)),
        tmp_path / "t.parquet",
    )
    duckdb.from_arrow(frame.to_arrow()).write_parquet(str(path))
    sql = f"select bloom_filter_offset + bloom_filter_length, bloom_filter_length from parquet_metadata('{path}')"
    ((end, length),) = duckdb.sql(sql).fetchall()
    size = 1 << length.bit_length() - 1
    assert build(sketch.bloom, frame["v"], capacity=size // 2)[32:] == path.read_bytes()[end - size : end]


@pytest.mark.parametrize("capacity", [1, 2000])
@pytest.mark.parametrize(
    ("values", "others"),
    [
        (pl.Series(range(-9, 90), dtype=pl.Int8), [pl.Int64, pl.Float32, pl.Int128, pl.Decimal(9, 2)]),
        (pl.Series([-0.0, 0.5, 1e30, float("nan")]), []),
        (pl.Series(["", "a", "é" * 40]), [pl.Categorical, pl.Binary]),
        (pl.Series([b"\xff", b""]), []),
        (pl.Series([dt.datetime(2020, 1, 1)]), [pl.Datetime("ms"), pl.Datetime("ns")]),
        (pl.Series([{"a": [1, None], "b": Decimal("1.5")}]), []),
    ],
    ids=lambda parameter: str(getattr(parameter, "dtype", "")),
)
def test_no_false_negative_for_any_dtype(values, others, capacity):
    padding = build(sketch.bloom, range(1000, 1010), capacity=capacity)
    stored = merged([build(sketch.bloom, values, capacity=capacity), padding])
    assert all(probed(stored, values.cast(dtype)).all() for dtype in [values.dtype, *others])


def test_the_zeros_are_one():
    stored = build(sketch.bloom, [-0.0], capacity=9)
    assert ask(sketch.contains, stored, 0.0)
    assert ask(sketch.contains, stored, 0)


@pytest.mark.parametrize("fpp", [0.1, 0.01, 0.001])
@pytest.mark.parametrize("capacity", [30, 1000, 23_000, 24_900, 390_000])
def test_the_rate_at_capacity(capacity, fpp):
    stored = build(sketch.bloom, np.arange(capacity), capacity=capacity, fpp=fpp)
    assert probed(stored, np.arange(capacity)).all()
    assert probed(stored, -1 - np.arange(1_000_000)).mean() <= fpp


@pytest.mark.parametrize("builder", [lambda name: sketch.bloom(name, capacity=9), sketch.exact])
def test_each_row_asks_its_own_sketch(builder):
    stored = column(
        [build(builder, [1, 2]), None, build(builder, [], pl.Int64), build(builder, [3]), build(sketch.exact, [3])]
    )
    found = stored.with_columns(x=pl.Series([2, 2, 2, None, 3])).select(
        a=sketch.contains("s", pl.col("x")), b=sketch.contains("s", 3)
    )
    assert found.rows() == [(True, False), (None, None), (False, False), (None, True), (True, True)]


def test_an_overfull_filter_shows():
    assert "overfull" not in ask(sketch.summary, build(sketch.bloom, range(1000), capacity=1000))
    assert "overfull" in ask(sketch.summary, build(sketch.bloom, range(5000), capacity=1000))


def test_a_filter_that_would_be_too_large():
    with pytest.raises(sketch.SketchError, match="1 GiB at most"):
        sketch.bloom("v", capacity=2**32 - 1)


@pytest.mark.parametrize("builder", [lambda name: sketch.bloom(name, capacity=100), sketch.exact])
def test_one_expression_meets_several_sketches_in_turn(builder):
    expr = sketch.contains("s", 1)
    has, lacks = (build(builder, [value]) for value in (1, 2))
    for stored, expected in [(has, True), (has, True), (lacks, False), (None, None), (has, True)]:
        assert column([stored]).select(expr).item() is expected
    with pytest.raises(sketch.SketchError, match="not a valid"):
        column([has[:-1] + bytes([has[-1] ^ 2])]).select(expr)


def test_a_literal_filter_works_in_every_context():
    expr = sketch.contains(pl.lit(build(sketch.bloom, [1, 3], capacity=100)).alias("seen"), pl.col("v"))
    frame = pl.DataFrame({"g": [0, 0, 1], "v": [1, 2, 3]})
    assert frame.select(expr)["seen"].to_list() == [True, False, True]
    assert frame.lazy().select(pl.Expr.deserialize(expr.meta.serialize())).collect().equals(frame.select(expr))
    assert frame.sketch.group_by("g").agg(expr.sum()).rows() == [(0, 1), (1, 1)]
    assert frame.group_by("g").agg(expr.sum()).sort("g").rows() == [(0, 1), (1, 1)]
    assert frame.clear().select(expr).schema == {"seen": pl.Boolean}
    assert frame.select(sketch.contains(pl.lit(None, pl.Binary), pl.col("v"))).null_count().item() == 3


def test_a_program_can_tell_an_overfull_filter():
    stored = column([build(sketch.bloom, range(n), pl.Int64, capacity=1000) for n in (0, 100, 900, 1100, 100_000)])
    found = stored.select(
        sketch.bounds("s").struct.unnest(),
        n=sketch.estimate("s"),
        overfull=sketch.estimate("s") > sketch.info("s").struct.field("capacity"),
    )
    assert found["overfull"].to_list() == [False, False, False, True, True]
    assert found[:2].rows() == [(0, 0, 0, False), (100, 100, 100, False)]
    lower, upper, n, _ = found.row(-1)
    assert 10_000 < lower < 100_000 < n == upper == np.inf
    assert [text.count("distinct") for text in stored.select(sketch.summary("s"))["s"]] == [0, 1, 1, 1, 0]


@pytest.mark.parametrize(("capacity", "n"), [(5, 30), (1000, 300), (1000, 1000), (1000, 4000), (1000, 10_000)])
def test_the_estimate_is_unbiased_and_its_bounds_are_as_wide_as_they_say(capacity, n):
    number = 600
    found = trials(sketch.bloom, n, number, capacity=capacity)
    found = found.select(sketch.bounds("s", 0.8).struct.unnest(), error=sketch.estimate("s") - n)
    assert abs(found["error"].mean()) <= 4 * found["error"].std() / np.sqrt(number)
    covered = ((found["lower"] <= n) & (n <= found["upper"])).mean()
    assert abs(covered - 0.8) <= 4 * np.sqrt(0.8 * 0.2 / number)
