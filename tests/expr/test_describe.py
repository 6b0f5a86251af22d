"""`describe`: the profile of a table."""

import datetime as dt
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import build

import polars_sketch as sketch


def test_describe_takes_every_dtype_and_is_exact_on_small_columns():
    columns = {
        "^int$": pl.Series([7, 1, None]),
        "huge": pl.Series([2**100, 1, None], dtype=pl.Int128),
        "float": pl.Series([0.5, float("nan"), None], dtype=pl.Float32),
        "decimal": pl.Series([Decimal("1.50"), Decimal(2), None]),
        "text": pl.Series(["a", "", None]),
        "enum": pl.Series(["a", "b", None], dtype=pl.Enum(["a", "b"])),
        "bool": pl.Series([True, False, None]),
        "bytes": pl.Series([build(sketch.hll, [1]), build(sketch.hll, [2]), None]),
        "time": pl.Series([1, 2, None]).cast(pl.Datetime("ns", "UTC")),
        "wait": pl.Series([dt.timedelta(1), dt.timedelta(2), None]),
        "list": pl.Series([[1, None], [], None]),
        "struct": pl.Series([{"a": [1]}, {"a": None}, None]),
        "array": pl.Series([[1], [2], None], dtype=pl.Array(pl.Int8, 1)),
    }
    frame = pl.DataFrame(columns)[[0, 0, 1, 2]]
    found = sketch.describe(frame)
    assert_frame_equal(frame.lazy().sketch.describe(), found)
    assert found["column"].to_list() == list(columns)
    assert found.select("count", "null_count", "n_unique").unique().rows() == [(3, 1, 2)]
    firsts = found["top"].list.first().struct.unnest()
    assert firsts["count"].unique().item() == 2
    assert firsts["value"].gather([0, 3, 4, 6, 10]).to_list() == ["7", "1.50", "a", "true", "[1, None]"]
    assert found.select("min", "p50", "p99", "max").rows()[:5] == [
        (1, 7, 7, 7),
        (1, *[2.0**100] * 3),
        (0.5,) * 4,
        (1.5, 1.5, 2, 2),
        (None,) * 4,
    ]
    odd = sketch.describe(pl.DataFrame({"o": pl.Series([object(), None], dtype=pl.Object), "n": None}))
    assert odd.select("count", "null_count", "n_unique").rows() == [(1, 1, None), (0, 2, 0)]
    assert sketch.describe(frame.clear())["count"].sum() == sketch.describe(pl.DataFrame()).height == 0


def test_describe_of_a_long_table_is_within_its_errors():
    random = np.random.default_rng(0)
    frame = pl.DataFrame({"skewed": random.zipf(1.5, 2_000_000) % 10**9, "even": random.permutation(2_000_000)})
    skewed, even = sketch.describe(frame.lazy()).iter_rows(named=True)
    assert skewed["n_unique"] == pytest.approx(frame["skewed"].n_unique(), rel=4 * 0.008)
    assert [tuple(item.values()) for item in skewed["top"]] == [
        (str(n), (frame["skewed"] == n).sum()) for n in (1, 2, 3)
    ]
    assert (even["top"], even["min"], even["max"]) == ([], 0, 1_999_999)
    assert [even["p50"], even["p99"]] == pytest.approx([1_000_000, 1_980_000], abs=0.003 * 2_000_000)


def test_describe_of_a_thousand_columns():
    found = sketch.describe(pl.DataFrame({f"c{at}": [at, at + 1, at] for at in range(1000)}))
    assert found["max"].to_list() == list(range(1, 1001))


def test_a_profile_takes_values_beyond_the_calendar():
    ticks = {"day": (2**31 - 1, pl.Date), "wait": (2**63 - 1, pl.Duration("ms")), "time": (3_000_500_000_000, pl.Time)}
    profile = sketch.describe(pl.DataFrame({name: pl.Series([n]).cast(dtype) for name, (n, dtype) in ticks.items()}))
    assert [top[0]["value"] for top in profile["top"]] == [str(2**31 - 1), str(2**63 - 1), "00:50:00.500"]


def test_a_profile_counts_exactly_where_two_hashes_collide():
    assert sketch.describe(pl.DataFrame({"v": np.arange(1000) + 252_000_000}))["n_unique"].item() == 1000


@pytest.mark.parametrize("precision", [9, 18, 30])
def test_a_profile_of_decimals(precision):
    prices = pl.Series("price", ["-0.05", "19.90", "19.90", None]).cast(pl.Decimal(precision, 2))
    found = sketch.describe(prices.to_frame()).row(0, named=True)
    assert (found["n_unique"], found["min"], found["p50"]) == (2, -0.05, 19.9)
    assert found["top"] == [{"value": "19.90", "count": 2}, {"value": "-0.05", "count": 1}]
