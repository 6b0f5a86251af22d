"""An Accumulator keeps nothing that lies in the caller's memory: that is overwritten after every call."""

import ctypes

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import slow_unless_representative
from polars.testing import assert_frame_equal
from support import build

import polars_sketch as sketch

SOURCES = {
    "polars": pl.DataFrame,
    "lazy": lambda table: pl.DataFrame(table).lazy(),
    "arrow": lambda table: table,
    "pandas": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
}


def lent(frame, views=True):
    """An Arrow table of these rows, and a function that overwrites all of its values and texts."""
    level = pl.CompatLevel.newest() if views else pl.CompatLevel.oldest()
    written = frame.write_ipc_stream(None, compat_level=level).getvalue()
    memory = pa.allocate_buffer(len(written))
    ctypes.memmove(memory.address, written, len(written))
    return pa.ipc.open_stream(memory).read_all(), lambda: ctypes.memset(memory.address, 0, len(written))


def assert_unaffected(batches, source, *aggs, by=None):
    accumulator, expected = sketch.Accumulator(*aggs, by=by), sketch.Accumulator(*aggs, by=by)
    overwritten = []
    for batch in batches:
        table, overwrite = lent(batch, views=source != "pandas")
        accumulator.update(SOURCES[source](table))
        overwrite()
        overwritten.append(table)  # Freed memory might happen to keep the right values.
        expected.update(batch)
    assert_frame_equal(accumulator.result(), expected.result())


def test_the_memory_is_really_shared():
    table, overwrite = lent(pl.DataFrame({"n": [7, 8], "s": "a text that is long"}))
    frame = pl.DataFrame(table)
    overwrite()
    assert frame.row(0) == (0, "")


@slow_unless_representative()
@pytest.mark.parametrize("source", SOURCES)
def test_every_builder_and_its_merge(case, source):
    events = case.events(600).drop_nulls().with_columns(w=pl.col("t") + 1)
    aggs = [case.expr("v"), *([case.expr("v", weight="w").alias("weighted")] if case.weighted else [])]
    if case.any_dtype:
        events = events.with_columns(s=pl.format("a text that is long: {}", "v"))
        aggs.append(case.expr("s"))
    if case.merge != "refused":
        events = events.with_columns(stored=pl.lit(case.of(range(3))))
        aggs.append(sketch.merge("stored"))
    for by in (None, "g"):
        assert_unaffected([events[:1], events[1:2], events[2:]], source, *aggs, by=by)


def values(rows, start):
    n, text = pl.col("n"), pl.format("a text that is long: {}", "n")
    return pl.DataFrame({"n": np.arange(start, start + rows)}).with_columns(
        sorted=n // 3,
        f=n / 2,
        b=n % 2 == 1,
        d=n.cast(pl.Decimal(38, 2)),
        t=n.cast(pl.Duration),
        s=text,
        y=text.cast(pl.Binary),
        l=pl.concat_list(text),
        r=pl.struct(n, s=text),
        a=pl.concat_arr(n, n),
    )


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("rows", [1, 3, 5000])
@pytest.mark.parametrize("by", [None, "sorted", "s", "r"])
def test_every_other_state_and_the_keys(source, rows, by):
    aggs = [
        *(getattr(pl.all(), name)().name.suffix(f" {name}") for name in ("first", "last", "count")),
        *(getattr(pl.col("n", "f", "d", "t"), name)().name.suffix(f" {name}") for name in ("sum", "min", "max")),
        *(pl.col("s", "y").max(), pl.col("b").any(), pl.col("b").all().alias("all")),
    ]
    assert_unaffected(
        [values(rows, 1), values(rows, 9001)], source, *[aggregation.name.suffix("_") for aggregation in aggs], by=by
    )


@pytest.mark.parametrize("source", SOURCES)
def test_rows_that_wait_for_a_dtype(source):
    batches = [values(3, 1).with_columns(x=pl.lit(None, pl.String)), values(3, 9).with_columns(x=pl.col("n"))]
    assert_unaffected(batches, source, pl.col("x").fill_null(0).max(), pl.sum("n"), sketch.exact("l"), by="s")


@pytest.mark.parametrize("selectors", [False, True])
def test_a_stored_result(selectors):
    stored = pl.DataFrame({"g": ["a key that is long"], "v": [build(sketch.exact, [5])], "n": [7]})
    aggs = [sketch.exact(pl.col("^v$")), pl.sum("^n$")] if selectors else [sketch.exact("v"), pl.sum("n")]
    accumulator, (table, overwrite) = sketch.Accumulator(aggs, by="g"), lent(stored)
    accumulator.merge(pl.DataFrame(table))
    overwrite()
    assert_frame_equal(accumulator.result(), stored)


def test_a_pandas_frame_that_is_set_between_updates():
    accumulator, frame = sketch.Accumulator(pl.sum("x")), pd.DataFrame({"x": [0]})
    for value in (1, 2, 3):
        frame.iloc[0, 0] = value
        accumulator.update(frame)
    assert accumulator.result().item() == 6
