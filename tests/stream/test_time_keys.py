"""Our threads compute a row-wise key of a time column. Any other key stays in Polars' query, with the same result."""

from datetime import datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.stream.planning import plan

time = pl.col("time")


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    path = tmp_path_factory.mktemp("time_keys") / "events.parquet"
    times = pl.datetime_range(datetime(2026, 3, 20), datetime(2026, 4, 10), "5s", time_zone="Europe/Oslo", eager=True)
    frame = pl.DataFrame({"time": times.scatter([0, 70_000], None)}).with_row_index("user")
    frame.with_columns(text=time.dt.date().cast(pl.String)).write_parquet(path, row_group_size=50_000)
    return pl.scan_parquet(path)


@pytest.mark.parametrize(
    ("keys", "value", "columns_read"),
    [
        pytest.param([time.dt.date()], time, ["time"], id="its column is an input too"),
        pytest.param([time.dt.truncate("1w"), "text"], "user", ["user", "time", "text"], id="with a plain key"),
        pytest.param([time.dt.date().alias("day"), time.dt.time()], "user", ["user", "time"], id="two keys"),
        pytest.param([time.alias("moment")], "user", ["user", "time"], id="only renamed"),
        pytest.param([time.dt.date().shift(9)], "user", None, id="not row-wise"),
        pytest.param([time.max()], "user", None, id="an aggregate"),
        pytest.param([pl.lit(datetime(2026, 1, 1))], "user", None, id="a literal"),
        pytest.param([pl.nth(1).dt.date()], "user", None, id="by position"),
        pytest.param([pl.col("text").str.to_date("%F")], "user", None, id="from text"),
        pytest.param([pl.selectors.duration().abs(), time.dt.date()], "user", None, id="with an empty selector"),
        pytest.param([time.map_batches(lambda times: times, is_elementwise=True)], "user", None, id="a function"),
        pytest.param([time.dt.date()], pl.col("user") % 7, None, id="with a computed input"),
    ],
)
def test_a_key_gives_the_groups_of_polars(keys, value, columns_read, events, monkeypatch):
    queries, read = [], plan.lazy_batches
    monkeypatch.setattr(plan, "lazy_batches", lambda query: queries.append(query) or read(query))
    aggs = [sketch.hll(value).alias("distinct"), pl.len()]
    expected = events.collect().group_by(keys, maintain_order=True).agg(aggs)
    assert_frame_equal(sketch.group_by(events, keys).agg(aggs).collect(), expected)
    (names,) = (query.collect_schema().names() for query in queries)
    assert names == columns_read if columns_read else not set(names) <= {"user", "time", "text"}


def test_a_constant_with_the_dtype_of_the_only_column_covers_all_rows(events):
    key = pl.dtype_of("time").default_value().alias("constant")
    assert sketch.group_by(events.select(time), key).len().collect()["len"].to_list() == [events.collect().height]
