"""`group_by_dynamic` gives what Polars gives for the sorted rows. `test_planner.py` also tries random outputs."""

import collections
import datetime as dt
import itertools
import random
import re

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal
from support import EXHAUSTIVE

import polars_sketch as sketch
from polars_sketch.stream.time_windows import dynamic_group_by, windows

x, row = pl.col("x"), pl.col("row")
AGGS = {
    "len": pl.len(),
    "rows": sketch.hll(row),
    "total": row.sum(),
    "first": x.first(),
    "last": row.last(),
    "first value": x.first(ignore_nulls=True),
    "last that passes": x.filter(row % 3 == 0).last(),
    "latest": pl.col("t").max(),
}
# Days shortly before a change of clocks. São Paulo skipped midnight, and Lord Howe changes by half an hour.
# Kathmandu has no such change, but is 45 minutes off the hour.
CLOCK_CHANGES = {
    "Europe/London": ["2018-03-23", "2018-10-26"],
    "America/New_York": ["2018-03-09", "2018-11-02"],
    "America/Sao_Paulo": ["2018-02-16", "2018-11-02"],
    "Australia/Lord_Howe": ["2018-03-30", "2018-10-05"],
    "Asia/Kathmandu": ["2018-12-29"],
    "UTC": ["1969-12-29"],
    None: ["1969-12-29", "2024-01-29"],
}


@pytest.fixture(autouse=True)
def short_batches(monkeypatch):
    monkeypatch.setattr(dynamic_group_by, "MAX_MORSEL_ROWS", 400)


def with_other_columns(index, seed=0):
    generator, count = np.random.default_rng(seed), len(index)
    keys = pl.Series(["b", None, "a"]).gather(generator.integers(0, 3, count))
    values = pl.Series([1, 2, 3, None]).gather(generator.integers(0, 4, count))
    return pl.DataFrame({"t": index, "k": keys, "x": values}).with_row_index("row")


def events(start, days, time_zone=None, count=900, unit="us", seed=0):
    """Unsorted rows. Their times are multiples of 15 minutes, so many tie, and many lie on the boundary of a window."""
    quarters = pl.Series(np.random.default_rng(seed).integers(0, 96 * days, count))
    times = pl.select(pl.lit(dt.datetime.fromisoformat(start)) + pl.duration(minutes=15 * pl.lit(quarters))).to_series()
    times = times.dt.cast_time_unit(unit)
    return with_other_columns(times.dt.convert_time_zone(time_zone) if time_zone else times, seed)


def check(frame, **options):
    expected = frame.sort("t", maintain_order=True).lazy().group_by_dynamic("t", **options).agg(**AGGS)
    lazy = frame.lazy().sketch.group_by_dynamic("t", **options).agg(**AGGS)
    result = lazy.collect()
    assert_frame_equal(result, expected.collect(engine="in-memory"))
    assert lazy.collect_schema() == result.schema


def counting_scans(frames):
    """Return a source that gives the next of these frames at each scan, and the list of those that it has given."""
    given, upcoming = [], iter(frames)

    def batches(columns, *_):
        given.append(next(upcoming))
        yield given[-1].select(columns or pl.all())

    return register_io_source(batches, schema=frames[0].schema), given


@pytest.mark.parametrize("time_zone", CLOCK_CHANGES)
@pytest.mark.parametrize(
    "options",
    [
        {"every": "1h"},
        {"every": "6h", "group_by": "k"},
        {"every": "1d", "closed": "right", "label": "right"},
        {"every": "1d", "offset": "6h", "group_by": "k", "label": "datapoint"},
        {"every": "1d", "offset": "9h", "period": "8h", "closed": "both"},
    ],
    ids=lambda options: " ".join(options.values()),
)
def test_across_changes_of_clocks(time_zone, options):
    for start in CLOCK_CHANGES[time_zone]:
        check(events(start, 5, time_zone), **options, include_boundaries=True)


@pytest.mark.parametrize(("closed", "label"), [("left", "right"), ("right", "datapoint"), ("none", "left")])
@pytest.mark.parametrize("dtype", [pl.Int32, pl.Int64, pl.Date])
def test_integers_and_dates(dtype, closed, label):
    frame = with_other_columns(pl.Series(np.random.default_rng(0).integers(-60, 60, 500)).cast(dtype))
    unit = "d" if dtype == pl.Date else "i"
    for options in {}, {"offset": f"-3{unit}", "group_by": "k"}, {"period": f"2{unit}", "include_boundaries": True}:
        check(frame, every=f"7{unit}", closed=closed, label=label, **options)


def random_case(seed):
    choose = random.Random(seed).choice
    time_zone = choose(list(CLOCK_CHANGES))
    frame = events(
        choose(CLOCK_CHANGES[time_zone]),
        choose([2, 5, 40, 400]),
        time_zone,
        choose([1, 5, 60, 900, 900]),
        choose(["ms", "us", "ns"]),
        seed,
    )
    options = {
        "every": choose(["15m", "1h", "7h", dt.timedelta(days=1), "1d", "2d", "1w", "2w", "1mo", "1q", "5mo", "1y"]),
        "period": choose([None] * 8 + ["10m", "1h", "8h", "24h", "5d"]),
        "offset": choose([None] * 6 + ["30m", "-30m", "1h30m", "6h", "-1d", "2d", "1mo", "1d2h"]),
        "closed": choose(["left", "left", "right", "right", "none"]),
        "label": choose(["left", "right", "datapoint"]),
        "include_boundaries": choose([True, False]),
        "group_by": choose([None, "k"]),
        "start_by": choose(["window"] * 4 + ["datapoint", "sunday"]),
    }
    return choose([frame, frame.sort("t"), frame.sort("t", descending=True)]), options


@pytest.mark.parametrize("first", [0, *(pytest.param(at, marks=EXHAUSTIVE) for at in range(100, 600, 100))])
def test_random_options(first):
    outcomes = collections.Counter()
    for seed in range(first, first + 100):
        frame, options = random_case(seed)
        try:
            check(frame, **options)
            outcomes["same"] += 1
        except sketch.SketchError as error:
            outcomes["overlap" if "overlap" in str(error) else "refused"] += 1
        except BaseException as error:
            error.add_note(f"Seed {seed}: {options}")
            raise
    assert outcomes["same"] > 75
    # Polars 1 lets its windows drift after a short month or a skipped hour, by an amount that depends on the rows.
    assert outcomes["refused"] <= (5 if pl.__version__.startswith("1.") else 0)


def test_moving_points_closer_together_changes_no_window(monkeypatch):
    monkeypatch.setattr(windows, "_MAX_SPANNED_WINDOWS", 0)
    for seed in range(60):
        frame, options = random_case(seed)
        check(frame.head(60), **options | {"every": "7h", "period": ["7h", "1h"][seed % 2]})
    for dtype, unit in (pl.Int32, "i"), (pl.Date, "h"):
        frame = with_other_columns(pl.Series(np.random.default_rng(0).integers(-900, 900, 60)).cast(dtype))
        check(frame, every=f"7{unit}", group_by="k", label="right", include_boundaries=True)


@pytest.mark.parametrize("group_by", [None, "k"])
@pytest.mark.parametrize(
    ("index", "every"),
    [
        ([dt.datetime(2024, 1, 1, 9, 30), dt.datetime(9999, 12, 31, 23, 59, 59), dt.datetime(1, 1, 1)], "24h"),
        ([dt.datetime(2024, 1, 1, 9, 30), dt.datetime(1970, 1, 1), dt.datetime(2024, 1, 1, 9, 31)], "2us"),
        ([13, 2**63 - 99, -(2**63) + 99], "10i"),
    ],
)
def test_distant_values_on_which_polars_hangs_or_aborts(index, every, group_by):
    frame = pl.DataFrame({"t": index * 2, "k": ["a", "b"] * 3})
    start = pl.col("t") // 10 * 10 if every == "10i" else pl.col("t").dt.truncate(every)
    expected = frame.with_columns(start).group_by(*filter(None, [group_by]), "t").len()
    result = frame.sketch.group_by_dynamic("t", every=every, group_by=group_by).len()
    assert_frame_equal(result, expected, check_row_order=False)


@pytest.mark.parametrize(
    ("index", "options", "cause"),
    [
        (pl.Series([-(2**31) + 5, 0], dtype=pl.Int32), {"every": "1000000i"}, "limit of Int32"),
        ([-(2**63), 0], {"every": "2i"}, "limit of Int64"),
        ([0, 2**63 - 1], {"every": "2i"}, "limit of Int64"),
        (pl.Series([0, 2**31 - 1]).cast(pl.Date), {"every": "1d"}, "limit of Date"),
        ([dt.date(2024, 1, 1), dt.date(9999, 1, 1)], {"every": "48h", "period": "1d"}, "more than 146 years"),
    ],
)
def test_an_index_out_of_range_is_an_error(index, options, cause):
    with pytest.raises(sketch.SketchError, match=cause):
        pl.DataFrame({"t": index}).sketch.group_by_dynamic("t", **options).len()


def test_each_key_has_its_own_origin():
    """In Polars, windows of 6 hours start at midnight only until the clocks change."""
    winter, summer = (events(start, 3, "Europe/London") for start in ("2024-03-29", "2024-04-02"))
    frame = pl.concat([summer, winter.filter(k="a")])
    check(frame, every="6h", group_by="k")
    hours = frame.sketch.group_by_dynamic("t", every="6h", group_by="k").len().filter(pl.col("t").dt.month() == 4)
    assert set(hours.select("k", pl.col("t").dt.hour() % 6).rows()) == {("a", 1), ("b", 0), (None, 0)}


@pytest.mark.parametrize(
    ("times", "time_zone", "options"),
    [
        (
            ["2024-03-30 00:05", "2024-04-02 02:00", "2024-04-02 05:30"],
            "Europe/London",
            {"every": "6h", "period": "1h"},
        ),
        (["2024-01-08", "2024-04-08", "2024-04-10"], "UTC", {"every": "1w", "period": "1d", "offset": "1mo"}),
        (["2024-01-01", "2024-01-10", "2024-01-14"], "UTC", {"every": "2w", "period": "1d", "start_by": "sunday"}),
    ],
)
def test_a_row_is_not_dropped_for_being_in_a_gap_of_another_key(times, time_zone, options):
    """The last row is in a window of its own key. Both rows of that key are between the windows of the first key."""
    index = pl.Series([dt.datetime.fromisoformat(time) for time in times]).dt.convert_time_zone(time_zone)
    frame = with_other_columns(index).with_columns(k=pl.Series(["a", "b", "b"]))
    check(frame, **options, group_by="k")
    assert "b" in frame.sketch.group_by_dynamic("t", **options, group_by="k").len()["k"]


@pytest.mark.parametrize(
    "options",
    [
        {"every": "1h"},
        {"every": "1d", "offset": "6h", "closed": "right"},
        {"every": "1w", "start_by": "sunday"},
        {"every": "1mo"},
    ],
)
@pytest.mark.parametrize("time_zone", [None, "Europe/London"])
def test_the_usual_windows_take_one_scan(time_zone, options):
    source, scans = counting_scans([events("2024-01-01", 400, time_zone)] * 2)
    assert source.sketch.group_by_dynamic("t", group_by="k", **options).len().collect()["len"].sum() == 900
    assert len(scans) == 1


@pytest.mark.parametrize("second_scan", [slice(0), slice(1, None), slice(None)], ids=["none", "fewer", "other keys"])
def test_a_source_that_changes_between_two_scans_is_an_error(second_scan):
    frame = pl.DataFrame({"t": [0, 5, 11], "k": ["a", "b", "a"]})
    changed = frame[second_scan] if second_scan != slice(None) else frame.with_columns(k=pl.lit("c"))
    source, _ = counting_scans([frame, changed])
    with pytest.raises(sketch.SketchError, match="gave other rows the second time"):
        source.sketch.group_by_dynamic("t", every="10i", group_by="k", start_by="datapoint").len().collect()


def test_expressions_selectors_and_having():
    frame = events("2024-01-01", 3).sort("t").with_columns(pl.col("k").cast(pl.Categorical))
    later = pl.col("t") + pl.duration(hours=5)
    for index, keys in itertools.product(["t", later, later.alias("later")], [None, ["k", (x % 2).alias("odd")]]):
        results = [
            grouped(index, every="1d", group_by=keys).having(pl.len() > 20).agg(pl.all().max())
            for grouped in (frame.sketch.group_by_dynamic, frame.group_by_dynamic)
        ]
        assert results[0].height > 2
        assert_frame_equal(*results)


def test_no_rows():
    frame = events("2024-01-01", 3)
    options = {"every": "1d", "group_by": "k", "include_boundaries": True}
    result = frame.clear().sketch.group_by_dynamic("t", **options).agg(**AGGS)
    assert_frame_equal(result, frame.sort("t").group_by_dynamic("t", **options).agg(**AGGS).clear())
    in_gaps = frame.sketch.group_by_dynamic("t", **options, offset="1m", period="1m").agg(**AGGS)
    assert_frame_equal(in_gaps, result)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"every": "0d"}, "every must be a positive multiple"),
        ({"every": "-1d"}, "every must be a positive multiple"),
        ({"every": "1500ns"}, "multiple of the index column's unit 1us"),
        ({"every": "1d", "period": dt.timedelta(0)}, "period must be a positive multiple"),
        ({"every": "1 day"}, "every must be a timedelta or a text"),
        ({"every": 3}, "every must be a timedelta or a text"),
        ({"every": "1d", "offset": "soon"}, "offset must be a timedelta or a text"),
        ({"every": "999999999999d"}, "less than 2\\^63"),
        ({"every": "1d2h"}, "cannot mix"),
        ({"every": "1i"}, "counts the steps of an integer index"),
        ({"every": "1d", "offset": "1000i"}, "may not be a parsed integer"),
        ({"every": "1d", "closed": "open"}, "closed must be one of"),
        ({"every": "1d", "label": "middle"}, "label must be one of"),
        ({"every": "1d", "start_by": "Monday"}, "start_by must be one of"),
        ({"every": "1d", "period": "7d"}, "overlap"),
        ({"every": "1d", "closed": "both"}, "overlap"),
        ({"every": "1w", "period": "1mo"}, "overlap"),
        ({"every": "1d", "index_column": "k"}, "must be Date, Datetime, Int32 or Int64, got String"),
        ({"every": "1i", "index_column": pl.all()}, "must be one column"),
        ({"every": "1d", "index_column": "x"}, "must be a parsed integer"),
    ],
)
def test_bad_options_are_refused_before_any_row_is_read(options, cause):
    with pytest.raises(sketch.SketchError, match=cause):
        events("2024-01-01", 3).lazy().sketch.group_by_dynamic(**{"index_column": "t", **options})


def test_windows_on_which_polars_panics():
    """Kathmandu skipped the first 15 minutes of 1986."""
    with pytest.raises(sketch.SketchError, match="non-existent in time zone"):
        events("1985-12-29", 5, "Asia/Kathmandu").sketch.group_by_dynamic("t", every="1d").len()


def test_windows_that_drift_are_right_or_refused():
    """In Polars 1, the windows after a skipped midnight start at another hour."""
    frame = events("2018-10-01", 60, "America/Sao_Paulo", count=2000)
    for count in (3, 10, 30, 300, 2000):
        try:
            check(frame.head(count), every="1d", period="8h")
        except sketch.SketchError:
            assert pl.__version__.startswith("1.")


def test_bad_rows_and_names():
    frame = events("2024-01-01", 3)
    with pytest.raises(sketch.SketchError, match="'x' has nulls"):
        frame.sketch.group_by_dynamic("x", every="2i").len()
    with pytest.raises(sketch.SketchError, match="_upper_boundary"):
        frame.sketch.group_by_dynamic("t", every="1d", include_boundaries=True).len("_upper_boundary")


@pytest.mark.parametrize("group_by", [None, "k"])
def test_windows_that_overlap_only_in_a_short_month(group_by):
    options = {"every": "1mo", "period": "30d", "group_by": group_by, "start_by": "datapoint"}
    check(events("2023-03-01", 90), **options)
    with pytest.raises(sketch.SketchError, match="overlap"):
        events("2023-02-01", 40).sketch.group_by_dynamic("t", **options).len()
    few_rows = pl.DataFrame({"t": [dt.date(2023, 2, 1), dt.date(2023, 3, 1), dt.date(2024, 1, 1)], "k": 1})
    with pytest.raises(sketch.SketchError, match="overlap"):
        few_rows.sketch.group_by_dynamic("t", **options).len()


def test_the_recipe_for_rolling_windows_works():
    frame = events("2024-01-01", 20).select(time=pl.col("t").dt.truncate("1d"), user=row % 300)
    with pytest.raises(sketch.SketchError, match="cannot stream rolling windows") as caught:
        frame.sketch.rolling("time", period="7d")
    build, roll = re.search(r"as in daily = (.*); (.*)", str(caught.value)).groups()
    names = {"frame": frame, "sketch": sketch, "pl": pl}
    result = eval(roll, {**names, "daily": eval(build, names)})
    exact = frame.sort("time").rolling("time", period="7d").agg(pl.n_unique("user"), pl.len())
    assert result.rows() == exact.unique(maintain_order=True).rows()
