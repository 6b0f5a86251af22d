"""`min_by` and `max_by` give the value in the first row that has the extreme, as a sort in Python finds it."""

import datetime as dt
import math
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.stream.states.builtin import partial_aggregates

x = pl.col("x")
LONG = "a text that is long"
# Each has its values in ascending order.
ORDERED = {
    "Int8": pl.Series([-128, -1, 0, 127], dtype=pl.Int8),
    "Int64": pl.Series([-(2**63), -1, 0, 2**63 - 1]),
    "UInt64": pl.Series([0, 1, 2**63, 2**64 - 1], dtype=pl.UInt64),
    "Int128": pl.Series([-(2**100), -1, 2**64, 2**64 + 1], dtype=pl.Int128),
    "Float32": pl.Series([-math.inf, -0.5, 0.0, math.inf], dtype=pl.Float32),
    "Float64": pl.Series([-1e308, -5e-324, 5e-324, 1e308]),
    "Decimal": pl.Series(map(Decimal, ["-2.50", "-0.01", "0.00", "9.99"])),
    "Boolean": pl.Series([False, True]),
    "Date": pl.Series([dt.date(1969, 1, 1), dt.date(2024, 1, 1), dt.date(2024, 1, 2)]),
    "Datetime": pl.Series([-5, 0, 1]).cast(pl.Datetime("ns", "Europe/Oslo")),
    "String": pl.Series(["", "a", "a\0", LONG, LONG + "!", LONG[:-1] + "h", "b", "é"]),
    "String, alike at first": pl.Series([LONG[:8], LONG[:9], LONG, LONG + "!", LONG[:-1] + "h"]),
    "Binary": pl.Series([b"", b"\x00", b"\x7f" * 9, b"\xff" * 8, b"\xff" * 9]),
    "Categorical": pl.Series(["z", "y", "a"], dtype=pl.Categorical).reverse(),
    "Enum": pl.Series(["low", "mid", "high"], dtype=pl.Enum(["low", "mid", "high"])),
    "Struct": pl.Series([{"a": 1, "b": "z"}, {"a": 2, "b": "a"}, {"a": 2, "b": "b"}]),
    "List": pl.Series([[], [1], [1, 0], [2]]),
}


def best_by_sorting(keys, ranks, sign):
    """For each key in the order of its first row, the first row with the extreme rank. The rank -1 is a null."""
    rows = np.flatnonzero(ranks >= 0)
    rows = rows[np.argsort(sign * ranks[rows], kind="stable")][::-1]
    best = dict.fromkeys(keys.tolist())
    best.update(zip(keys[rows].tolist(), rows.tolist(), strict=True))
    return list(best.values())


def check(name, rows, groups, with_nulls=True):
    random, values = np.random.default_rng(rows), ORDERED[name]
    keys, ranks = random.integers(0, groups, rows), random.integers(-with_nulls, len(values), rows)
    by = pl.concat([values.clear(1), values]).gather(ranks + 1)
    frame = pl.DataFrame({"k": keys, "by": by}).with_row_index("x")
    frame = pl.concat([frame[: rows // 3], frame[rows // 3 :]], rechunk=False)
    text = x.cast(pl.String).str.pad_start(20, "0")
    result = frame.sketch.group_by("k").agg(low=x.min_by("by"), high=text.max_by("by").cast(pl.Int64))
    assert result["low"].to_list() == best_by_sorting(keys, ranks, 1)
    assert result["high"].to_list() == best_by_sorting(keys, ranks, -1)


@pytest.mark.parametrize("name", ORDERED)
def test_every_dtype_is_compared_in_its_order(name):
    check(name, 600, 150)
    check(name, 600, 1)
    check(name, 600, 1, with_nulls=False)


@pytest.mark.parametrize("name", ["Int64", "String"])
@pytest.mark.parametrize("groups", [1, 5_000, 150_000])
def test_the_first_row_wins_across_morsels(name, groups, monkeypatch):
    # Merge the candidates after every morsel, so that later ones meet those that are already merged.
    monkeypatch.setattr(partial_aggregates, "_PENDING_ROWS_PER_GROUP", 0)
    monkeypatch.setattr(partial_aggregates, "_MIN_PENDING_ROWS", 0)
    check(name, 450_000, groups)


def test_an_extreme_late_in_one_group():
    by = np.random.default_rng(0).permutation(300_000)
    result = pl.DataFrame({"by": by}).with_row_index("x").sketch.group_by().agg(x.min_by("by"), high=x.max_by("by"))
    assert result.row(0) == (by.argmin(), by.argmax())


@pytest.mark.parametrize("keys", [["k"], []], ids=str)
def test_nan_and_signed_zeros_as_in_polars(keys):
    nan = math.nan
    for by in [nan, nan], [None, nan], [None, None], [nan, 1.0, -math.inf], [0.0, -0.0], [-0.0, 0.0], []:
        frame = pl.DataFrame({"by": pl.Series(by, dtype=pl.Float64)}).with_columns(k=pl.col("by").is_null() & False)
        frame, aggs = frame.with_row_index("x"), [x.min_by("by"), x.max_by("by").alias("high")]
        expected = frame.group_by(keys).agg(aggs) if keys else frame.select(aggs)
        assert_frame_equal(frame.lazy().sketch.group_by(keys).agg(aggs).collect(), expected)


def test_a_null_value_in_the_best_row_is_the_result():
    frame = pl.DataFrame({"x": [5, None], "by": [1, 2]})
    assert frame.sketch.group_by().agg(x.max_by("by"), low=x.min_by("by")).row(0) == (None, 5)


def test_an_extension_type_that_is_not_registered_is_kept():
    values = pl.Series([2, 1]).ext.to(pl.Extension("tests.unknown", pl.Int64))
    result = pl.DataFrame({"k": 1, "x": values, "y": [3, 4]}).sketch.group_by("k").agg(x.max_by("y"), first=x.first())
    assert result.dtypes[1:] == [values.dtype] * 2
    assert result.select(pl.col("x", "first").ext.storage()).row(0) == (1, 2)


def test_a_struct_of_columns_breaks_ties():
    frame = pl.DataFrame({"x": [1, 2, 3], "day": [5, 5, 4], "hour": [1, 2, 9]})
    assert frame.sketch.group_by().agg(x.max_by(pl.struct("day", "hour"))).item() == 2


@pytest.mark.parametrize(
    ("agg", "cause"),
    [
        (x.filter(x > 1).min_by("y"), "its values and its `by` must have the same rows"),
        (x.min_by(pl.col("y").drop_nulls()), "its values and its `by` must have the same rows"),
        (x.min_by(pl.lit(1)), "its `by` is a literal"),
        (x.min_by(["x", "y"]), "pass pl.struct"),
        (pl.col("x", "y").min_by(pl.col("y", "x")), "name them in place of the selector"),
        (x.min_by(pl.sum_horizontal(pl.all())), "name them in place of the selector"),
    ],
)
def test_refusals(agg, cause):
    frame = pl.DataFrame({"k": [1, 1], "x": [1, 2], "y": [4, 3]})
    with pytest.raises(sketch.SketchError, match=cause):
        frame.sketch.group_by("k").agg(agg)
