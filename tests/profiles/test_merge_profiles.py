"""Merged profiles agree with one pass, also where the tables' columns differ."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from test_profile import assert_right, table

import polars_sketch as sketch


def merged(*tables):
    return sketch.merge_profiles(pl.concat(map(sketch.profile, tables)))


def test_days_roll_up_through_parquet(tmp_path):
    rows = table(60_000)
    dated = rows.with_columns(date=(pl.int_range(pl.len()) // 1000).cast(pl.Date))
    sketch.profile(dated, by=["date", "g"]).write_parquet(tmp_path / "daily.parquet")
    daily = pl.scan_parquet(tmp_path / "daily.parquet")
    assert_right(sketch.merge_profiles(daily, by="g"), rows)
    monthly = sketch.merge_profiles(daily, by=pl.col("date").dt.month().alias("month"))
    assert monthly.filter(column="n").select("month", "count").rows() == [(1, 31_000), (2, 28_000), (3, 1000)]
    assert_right(sketch.merge_profiles(monthly), rows)


def test_the_keys_the_column_and_the_state_are_enough_in_any_order():
    found = sketch.profile(table(50))
    stacked = pl.concat(found.select("state", "column", day=day) for day in (1, 2))
    assert_frame_equal(sketch.merge_profiles(stacked, by="day").filter(day=2).drop("day"), found)
    assert_frame_equal(sketch.merge_profiles(found, by=pl.lit(1).alias("day")).drop("day"), found)


def test_columns_that_were_added_or_dropped():
    found = merged(pl.DataFrame({"a": [1], "b": [2]}), pl.DataFrame({"c": [3, 4], "a": [5, None]}))
    assert found.select("column", "count", "null_count").rows() == [("a", 2, 1), ("b", 1, 0), ("c", 2, 0)]


WIDENED = [
    (pl.Int32, pl.Int64, pl.Int64),
    (pl.Int32, pl.Float64, pl.Float64),
    (pl.Float32, pl.Float64, pl.Float64),
    (pl.UInt16, pl.UInt64, pl.UInt64),
    (pl.Int64, pl.UInt64, pl.Int128),
    (pl.UInt64, pl.Float32, pl.Float64),
    (pl.Int16, pl.Decimal(9, 2), pl.Decimal(38, 2)),
    (pl.Decimal(9, 2), pl.Decimal(9, 4), pl.Decimal(11, 4)),
    (pl.Decimal(9, 2), pl.Decimal(38, 20), pl.Decimal(38, 20)),
    (pl.Date, pl.Datetime("us"), pl.Datetime("us")),
    (pl.Datetime("ms", "UTC"), pl.Datetime("ns", "Asia/Tokyo"), pl.Datetime("ns", "UTC")),
    (pl.Duration("ms"), pl.Duration("us"), pl.Duration("us")),
]


@pytest.mark.parametrize(("old", "new", "common"), WIDENED, ids=str)
def test_a_widened_column_is_as_if_it_had_been_wide(old, new, common):
    random = np.random.default_rng(0)
    lowest = 0 if old.is_unsigned_integer() else -300
    tables = [
        pl.DataFrame({"v": random.integers(low, 900, 400)}).cast(side_dtype)
        for low, side_dtype in [(lowest, old), (0, new)]
    ]
    expected = sketch.profile(pl.concat(table.cast(common) for table in tables))
    for found in merged(*tables), merged(*tables[::-1]):
        assert_frame_equal(found.drop("state"), expected.drop("state"))
        assert sketch.drift(expected, found).select("change", "distance").row(0) == (None, 0)
    narrow, wide = sketch.profile(tables[0]), sketch.profile(tables[0].cast(common))
    assert sketch.drift(narrow, wide).select("change", "distance", "psi", "n_unique_ratio").row(0) == (None, 0, 0, 1)


def test_texts_and_lists_that_were_widened():
    levels = pl.Enum(["low", "mid", "high", "top"])
    old, wider = (
        pl.Series("v", ["low", "mid", "high", "top"][:n], dtype=pl.Enum(levels.categories[:n])) for n in (3, 4)
    )
    for other, expected in [
        (wider, (str(levels), 4, "low", "top")),
        (pl.Series("v", ["low"]), ("String", 3, "high", "mid")),
        (pl.Series("v", [b"low"]), ("Binary", 3, None, None)),
    ]:
        assert merged(old.to_frame(), other.to_frame()).select("dtype", "n_unique", "min", "max").row(0) == expected
    lists = [pl.DataFrame({"v": [[{"a": 1}]]}).cast(pl.List(pl.Struct({"a": dtype}))) for dtype in (pl.Int8, pl.Int64)]
    assert merged(*lists, pl.DataFrame({"v": [[]]}))["top"][0][0] == {"value": "[{'a': 1}]", "count": 2}


@pytest.mark.skipif(not hasattr(pl, "Map"), reason="Polars 1 has no Map")
def test_a_map_that_was_widened():
    entries = pl.DataFrame({"key": ["a"], "value": [1]}).to_struct("v").implode()
    tables = (entries.cast(pl.Map(pl.String, dtype)).to_frame() for dtype in (pl.Int8, pl.Int64))
    assert merged(*tables)["top"][0].to_list() == [{"value": "{'a': 1}", "count": 2}]


@pytest.mark.parametrize("guess", [pl.String, pl.Null, pl.Float64, pl.Date])
def test_the_dtype_of_a_column_without_values_gives_way(guess):
    all_null = pl.DataFrame({"v": pl.Series([None], dtype=guess)})
    found = merged(all_null, pl.DataFrame({"v": [3, 5]}), all_null)
    assert found.select("dtype", "null_count", "p50", "mean").row(0) == ("Int64", 2, "3", 4)
    assert merged(all_null, all_null.cast(pl.Int8))["null_count"].item() == 2


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (pl.Series([1]), pl.Series(["1"])),
        (pl.Series([1]), pl.Series([dt.date(1970, 1, 2)])),
        (pl.Series([1], dtype=pl.Datetime("us")), pl.Series([1], dtype=pl.Datetime("us", "UTC"))),
        (pl.Series([{"a": 1}]), pl.Series([{"b": 1}])),
        (pl.Series([[1]]), pl.Series([["1"]])),
    ],
)
def test_a_column_that_changed_its_category_is_never_merged(old, new):
    stacked = pl.concat(
        sketch.profile(pl.DataFrame({"day": n, "v": side}), by="day") for n, side in enumerate([old, new])
    )
    assert sketch.merge_profiles(stacked, by="day").equals(stacked)
    with pytest.raises(sketch.SketchError, match="column 'v', which has come both as") as caught:
        sketch.merge_profiles(stacked)
    assert f"{old.dtype} and as {new.dtype}" in str(caught.value)


def test_a_value_that_the_wider_dtype_cannot_hold():
    never, now = pl.DataFrame({"v": [dt.date(9999, 12, 31)]}), pl.DataFrame({"v": [-(2**63) + 1, 2**63 - 1]})
    now = now.cast(pl.Datetime("ns"))
    with pytest.raises(sketch.SketchError, match=r"column 'v', as Datetime.* cannot hold"):
        merged(never, now)
    assert sketch.drift(sketch.profile(never), sketch.profile(now))["lower"].item() == 1


@pytest.mark.parametrize("call", [sketch.merge_profiles, lambda frame: sketch.drift(frame, frame)])
def test_a_frame_that_is_no_profile(call):
    found = sketch.profile(table(5))
    for frame, cause in [
        (table(5), "is no profile.*sketch.profile"),
        (sketch.describe(table(5)), "is no profile"),
        ([found], "must be a profile in a Polars DataFrame"),
        (found.with_columns(pl.col("state").shift()), "'state' is null"),
        (found.with_columns(state=sketch.hll("count")), "cannot hold hll sketches"),
    ]:
        with pytest.raises(sketch.SketchError, match=cause):
            call(frame)


@pytest.mark.parametrize("by", ["week", "dtype", "column"])
def test_a_key_that_the_profiles_lack(by):
    with pytest.raises(sketch.SketchError, match=r"keys, which are \['g'\]"):
        sketch.merge_profiles(sketch.profile(table(5), by="g"), by=by)
