"""`approx_top_k`, and listing the first few items."""

import datetime as dt
import runpy

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal
from support import ROOT

import polars_sketch as sketch


def flights():
    return runpy.run_path(str(ROOT / "examples" / "flight_data.py"))["load_flights"]()


@pytest.mark.parametrize("name", ["dest", "tailnum", "flight"])
def test_the_top_ten_of_the_flights(name):
    frame = flights().select(name)
    true = frame.drop_nulls().group_by(name).len().top_k(10, by="len")
    for aggregate in (frame.select, frame.sketch.group_by().agg):
        found = aggregate(sketch.approx_top_k(name)).item().struct.unnest()
        assert found["value"].dtype == frame[name].dtype
        assert dict(found.select("value", "count").rows()) == dict(true.rows())


@pytest.mark.parametrize(
    "columns",
    [
        [],
        ["a"],
        ["a", "b"],
        [cs.string(), pl.col("a") * 1.5],
        [pl.col("tags").explode(empty_as_null=False)],
        [pl.col("a").filter(pl.col("g") == 1)],
    ],
)
def test_top_k_of_any_input_in_flat_memory(columns):
    frame = pl.DataFrame(
        {"g": [1, 1, 1, 2], "a": [5, 5, 6, None], "b": list("xyyz"), "tags": [["p", "q"], ["p"], [], None]}
    )
    agg = sketch.approx_top_k(*columns, k=1)
    expected = frame.group_by("g", maintain_order=True).agg(agg)
    assert expected.select(cs.list().list.first().struct.field("count").name.keep()).row(0)[0] == 2
    assert_frame_equal(frame.lazy().sketch.group_by("g").agg(agg).collect(), expected)


def test_top_k_options():
    counted = pl.DataFrame({"v": ["a", "b", "b"], "n": [9, 1, 1]})
    assert counted.select(sketch.approx_top_k(k=1, weight="n")).item()[0]["value"] == "a"
    with pytest.raises(sketch.SketchError, match="capacity must be a whole number from 10"):
        sketch.approx_top_k("v", capacity=5)
    with pytest.raises(sketch.SketchError, match=r"Keep sketch\.frequent_items in its place"):
        sketch.Accumulator(sketch.approx_top_k("v"))


def test_items_with_a_limit_and_the_frequency_of_one():
    frame = pl.DataFrame({"g": [1, 1, 1, 2], "v": [dt.date(2020, 1, day) for day in (1, 2, 2, 3)]})
    stored = frame.group_by("g", maintain_order=True).agg(pl.first("v"), s=sketch.frequent_items("v"))
    for limit in (0, 1, 5):
        first = stored.select(sketch.items("s", pl.dtype_of("v"), limit=limit))
        assert_frame_equal(first, stored.select(sketch.items("s", pl.Date).list.head(limit)))
    assert stored.select(sketch.frequency("s", dt.date(2020, 1, 2)))["s"].to_list() == [2, 0]


def test_the_top_values_of_many_groups_take_one_call(monkeypatch):
    from polars_sketch.expr.builders import one_step

    calls, original = [], one_step.listed_items
    monkeypatch.setattr(one_step, "listed_items", lambda *given: calls.append(1) or original(*given))
    frame = pl.DataFrame({"g": np.arange(900) % 300, "v": np.arange(900) % 300})
    assert len(frame.group_by("g").agg(sketch.approx_top_k("v"))) == 300
    assert 1 <= len(calls) < 10
