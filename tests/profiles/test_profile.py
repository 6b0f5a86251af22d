"""`profile`, against Polars' exact answers."""

import datetime as dt
import math
from decimal import Decimal

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.profiles import building, scanning, sources

TOP = pl.List(pl.Struct({"value": pl.String, "count": pl.UInt64}))
SCHEMA = {
    **dict.fromkeys(["column", "dtype"], pl.String),
    **{"count": pl.UInt64, "null_count": pl.UInt64, "n_unique": pl.UInt64, "top": TOP, "nan_count": pl.UInt64},
    **dict.fromkeys(["min", "p50", "p99", "max"], pl.String),
    **{"mean": pl.Float64, "std": pl.Float64, "state": pl.Binary},
}


def table(rows, seed=0):
    random = np.random.default_rng(seed)
    frame = pl.DataFrame(
        {
            "g": random.integers(0, 3, rows),
            "real": np.where(random.random(rows) < 0.01, np.nan, random.normal(1e9, 1, rows)),
            "few": random.choice([np.nan, -0.0, 0.0, 2.5], rows),
            "id": random.integers(2**63 - 10**6, 2**63 + 10**6, rows, np.uint64),
            "n": random.zipf(1.5, rows) % 10**6,
        }
    )
    small = pl.when(pl.col("n") != 2).then(pl.col("n") % 900)
    return frame.with_columns(
        price=small.cast(pl.Decimal(9, 2)), day=small.cast(pl.Date), word=small.cast(pl.String), flag=small > 3
    )


def parsed(text, dtype):
    texts = pl.Series([text])
    return texts.str.to_date() if dtype == pl.Date else texts == "true" if dtype == pl.Boolean else texts.cast(dtype)


def assert_right(found, rows):
    for row in found.iter_rows(named=True):
        values = rows.filter(g=row["g"])[row["column"]] if "g" in row else rows[row["column"]]
        present = values.drop_nulls()
        numbers = (present.drop_nans().replace(-0.0, 0.0) if values.dtype.is_float() else present).sort()
        assert (row["count"], row["null_count"]) == (len(present), values.null_count())
        assert row["nan_count"] == len(present) - len(numbers)
        assert [row["min"], row["max"]] == numbers.gather([0, len(numbers) - 1]).cast(pl.String).to_list()
        assert row["n_unique"] == pytest.approx(present.n_unique(), rel=0 if present.n_unique() <= 1024 else 4 * 0.008)
        for top in row["top"]:
            assert 0 <= (present == parsed(top["value"], values.dtype)).sum() - top["count"] <= len(present) / 1024
        if values.dtype.is_numeric():
            floats = numbers.cast(pl.Float64).to_numpy()
            assert row["mean"] == pytest.approx(math.fsum(floats) / len(floats), rel=1e-13)
            assert row["std"] == pytest.approx((floats - floats[0]).std(ddof=1), rel=1e-11)
        for name, share in [("p50", 0.5), ("p99", 0.99)] if values.dtype not in (pl.String, pl.Boolean) else []:
            value = parsed(row[name], values.dtype)
            assert (numbers < value).mean() - 0.004 <= share <= (numbers <= value).mean() + 0.004


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("rows", [500, 120_000])
def test_a_profile_is_right(rows, by):
    found = table(rows).sketch.profile(by=by)
    assert list(found.schema.items()) == [*([("g", pl.Int64)] if by else []), *SCHEMA.items()]
    assert found["column"].to_list() == (table(0).columns[1:] * 3 if by else table(0).columns)
    assert_right(found, table(rows))


@pytest.mark.parametrize("order", ["g", "real"])
def test_many_blocks_and_passes_over_a_file(order, monkeypatch, tmp_path):
    for name, value in [("_MIN_BYTES_PER_THREAD", 1), ("_ROWS_PER_GROUP", 4500), ("_MIN_BUFFERED_BYTES", 1)]:
        monkeypatch.setattr(scanning, name, value)
    monkeypatch.setattr(scanning, "_TASK_VALUES", 5000)
    monkeypatch.setattr(sources, "_VALUES_PER_PASS", 3 * 70_000)
    rows = table(70_000).sort(order)
    rows.write_parquet(tmp_path / "rows.parquet", row_group_size=6000)
    found = sketch.profile(pl.scan_parquet(tmp_path / "rows.parquet"), by="g")
    assert found.select("g", "column").equals(
        sketch.profile(rows.unique("g", keep="first", maintain_order=True), by="g")[:, :2]
    )
    assert_right(found, rows)


def test_a_block_is_cut_short_when_its_rows_grow():
    short, long = (pl.DataFrame({"v": [text] * 1000}) for text in ("a", "a" * 100_000))
    heights = [block.height for block in scanning._Blocks([short, *[long] * 100])]
    assert sum(heights) == 101_000
    assert max(heights) < 50_000


@pytest.mark.parametrize("by", [None, "g"])
def test_columns_of_few_values_are_sketched_from_their_counts(by, monkeypatch):
    random = np.random.default_rng(0)
    picks = pl.Series(random.zipf(1.3, 30_000) % 40)
    few = pl.when(picks != 5).then(picks)
    rows = pl.select(
        g=pl.Series(random.integers(0, 3, len(picks))),
        whole=few - 3,
        real=pl.when(picks == 2).then(math.nan).otherwise(few / 7 + 1e9),
        price=few.cast(pl.Decimal(9, 2)),
        long=few.cast(pl.Decimal(38, 20)),
        day=few.cast(pl.Date),
        word=few.cast(pl.String),
        flag=few > 3,
    )
    sketched, built_from = [], building.build_from_values
    monkeypatch.setattr(
        building, "build_from_values", lambda *given: sketched.append(len(given[1])) or built_from(*given)
    )
    counted = sketch.profile(rows, by=by)
    assert 0 < max(sketched) <= 3 * 40
    monkeypatch.setattr(building, "count_values", lambda values, groups: None)
    plain = sketch.profile(rows, by=by)
    assert max(sketched) >= len(rows)
    # Quantiles are estimates, which `assert_right` holds to their error.
    assert_frame_equal(*(found.drop("p50", "p99", "std", "state") for found in (counted, plain)), check_exact=True)
    np.testing.assert_allclose(counted["std"], plain["std"], rtol=1e-12)
    assert_right(counted, rows)


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        (["b", "", "é"], pl.String, ("", None, "é")),
        (["b", "a"], pl.Categorical, ("a", None, "b")),
        (["high", "low"], pl.Enum(["low", "mid", "high"]), ("low", None, "high")),
        ([True, False], pl.Boolean, ("false", None, "true")),
        ([0.1, 0.2, math.inf], pl.Float32, ("0.1", "0.2", "inf")),
        ([math.nan], pl.Float64, (None, None, None)),
        ([2**100 + 1, 2**100 + 2, 2**100 + 3], pl.Int128, tuple(str(2**100 + n) for n in (1, 2, 3))),
        ([Decimal("1.5")], pl.Decimal(38, 20), ("1.5" + "0" * 19,) * 3),
        ([dt.date(9999, 12, 31)], pl.Date, ("9999-12-31",) * 3),
        ([dt.time(1, 2, 3, 500)], pl.Time, ("01:02:03.000500",) * 3),
        (
            [dt.timedelta(-2), dt.timedelta(1, 5, 7)],
            pl.Duration,
            ("-2 days, 0:00:00",) * 2 + ("1 day, 0:00:05.000007",),
        ),
        ([0], pl.Datetime("ms", "Europe/Oslo"), ("1970-01-01 01:00:00.000+01:00",) * 3),
        ([b"a"], pl.Binary, (None,) * 3),
        ([[1]], pl.List(pl.Int8), (None,) * 3),
        ([object()], pl.Object, (None,) * 3),
        ([None], pl.Null, (None,) * 3),
    ],
)
def test_the_range_of_every_dtype(values, dtype, expected):
    rows = pl.Series("v", [*values, None], dtype=dtype).to_frame()
    found = sketch.profile(rows)
    assert found.select("dtype", "min", "p50", "max").row(0) == (str(rows.dtypes[0]), *expected)
    assert_frame_equal(sketch.merge_profiles(found), found)
    twice = sketch.merge_profiles(pl.concat([found, found]))
    assert twice.select("count", "min", "max").row(0) == (2 * found["count"].item(), expected[0], expected[2])


def test_the_extremes_of_text_are_those_of_polars():
    random = np.random.default_rng(0)
    texts = ["".join(random.choice(["a", "é", "\0", "aaaaaaaa"], random.integers(5))) for _ in range(2000)]
    rows = pl.DataFrame({"g": random.integers(0, 500, 2000), "v": texts}).with_columns(pl.col("v").replace("a", None))
    expected = rows.group_by("g", maintain_order=True).agg(min=pl.min("v"), max=pl.max("v"))
    assert_frame_equal(sketch.profile(rows, by="g").select("g", "min", "max"), expected)


def test_a_long_number_rounds_only_the_quantiles_of_its_own_column():
    ids = pl.Series(np.arange(1001) + 2**62).cast(pl.Int128)
    many = pl.Series(np.arange(4001)).cast(pl.Int128) * pl.Series([10**20], dtype=pl.Int128)
    assert sketch.profile(pl.DataFrame({"a": ids, "b": ids * ids}))["p50"].to_list() == [
        str(ids[500]),
        str(ids[500] ** 2),
    ]
    found = sketch.profile(
        pl.DataFrame({"a": many + pl.Series([1]), "b": pl.Series(np.arange(4001) + 2**62 + 500).cast(pl.Int128)})
    )
    assert int(found["p50"][0]) == pytest.approx(2000 * 10**20, rel=0.01)
    assert abs(int(found["p50"][1]) - 2**62 - 2500) <= 0.004 * 4001
    assert found["max"][0] == str(4000 * 10**20 + 1)


def test_moments_of_constants_infinities_and_single_rows():
    columns = {
        "constant": [0.1] * 3,
        "one": [5.0, None, math.nan],
        "up": [math.inf, 1, 2],
        "both": [math.inf, -math.inf, 1],
    }
    rows = pl.DataFrame(columns, strict=False).with_columns(g=pl.Series([0, 0, 1]))
    expected = pl.DataFrame({"mean": [0.1, 5, math.inf, math.nan], "std": [0.0, None, math.nan, math.nan]})
    for found in sketch.profile(rows.drop("g")), sketch.merge_profiles(sketch.profile(rows, by="g")):
        assert_frame_equal(found.select("mean", "std"), expected, check_exact=True)


def test_the_mean_beside_the_greatest_float():
    assert sketch.profile(pl.DataFrame({"v": [1.7e308, 1, 2, 1]}))["mean"].item() == 1.7e308 / 4


def test_keys_may_be_expressions_selectors_nulls_and_patterns():
    rows = pl.DataFrame(
        {"at": [dt.datetime(2025, 1, 1, 9), None, dt.datetime(2025, 1, 1, 20)], "*": list("aba"), "^n$": 1}
    )
    for frame in rows, rows.lazy():
        by_day = sketch.profile(frame, by=pl.col("at").dt.date().alias("day"))
        assert by_day.select("day", "column", "count").rows()[2:4] == [(dt.date(2025, 1, 1), "^n$", 2), (None, "at", 0)]
        found = sketch.profile(frame, by=[cs.string(), pl.col("at").dt.year()])
        assert [row[:5] for row in found.rows()] == [("a", 2025, "^n$", "Int32", 2), ("b", None, "^n$", "Int32", 1)]
        assert sketch.drift(found, found)["drifted"].to_list() == [False, False]


def test_tables_without_rows_or_columns():
    empty = sketch.profile(table(0).lazy())
    assert empty.select("count", "n_unique", "min", "mean").unique().rows() == [(0, 0, None, None)]
    for frame, by in (table(0), "g"), (table(9).select("g"), "g"), (pl.DataFrame(), None):
        found = sketch.profile(frame, by=by)
        assert (found.height, found.drop("g", strict=False).schema) == (0, SCHEMA)
        assert sketch.merge_profiles(found).schema == SCHEMA


def test_describe_is_a_view_of_the_same_pass():
    found, described = sketch.profile(table(5000)), sketch.describe(table(5000))
    assert_frame_equal(found[:, :6], described[:, :6])
    assert found["p50"].cast(pl.Float64, strict=False).equals(described["p50"])


@pytest.mark.parametrize("name", SCHEMA)
def test_a_key_named_like_a_column_of_the_profile(name):
    rows = pl.DataFrame({name: [1], "g": [1]})
    assert sketch.profile(rows, by="g")["column"].item() == name
    with pytest.raises(sketch.SketchError, match=f"the key '{name}' has the name of a column of a profile"):
        sketch.profile(rows, by=name)


def test_what_is_no_table():
    with pytest.raises(sketch.SketchError, match="DataFrame or a LazyFrame to profile"):
        sketch.profile({"a": [1]})


def test_a_key_keeps_an_extension_type_that_is_not_registered():
    keys = pl.Series([2, 1]).ext.to(pl.Extension("tests.unknown", pl.Int64))
    result = sketch.profile(pl.DataFrame({"k": keys, "x": [3, 4]}), by="k")
    assert result["k"].dtype == keys.dtype
    assert sorted(result["k"].ext.storage()) == [1, 2]
