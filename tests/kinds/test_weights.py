"""A row with a weight counts that many times."""

import re

import numpy as np
import polars as pl
import pytest
from cases import for_kinds, slow_unless_representative
from polars.testing import assert_frame_equal
from support import ask, merged

import polars_sketch as sketch

weighted_kinds = for_kinds(lambda case: case.weighted)


def counted(case, rows=3000):
    weights = pl.Series(np.random.default_rng(1).integers(0, 6, rows)).scatter(np.arange(0, rows, 11), None)
    return case.events(rows).with_columns(w=weights)


def repeated(frame):
    return frame[np.repeat(np.arange(len(frame)), frame["w"].fill_null(0).to_numpy())]


@for_kinds(lambda case: case.weighted and case.name not in ("kll", "frequent_items", "stats"))
@pytest.mark.parametrize("rows", [12, 3000])
def test_the_bytes_are_those_of_the_repeated_rows(case, rows):
    frame = counted(case, rows)
    assert frame.select(case.expr("v", weight="w")).item() == repeated(frame).select(case.expr("v")).item()


@slow_unless_representative(lambda case: case.weighted)
@pytest.mark.parametrize("keys", [[], ["g"]], ids=str)
def test_every_path_agrees(case, keys):
    rows = 3000 if case.name == "frequent_items" else 300_000  # Its bytes depend on where the flushes fall.
    frame, v, w = counted(case, rows), pl.col("v"), pl.col("w")
    early = pl.col("t") < 4
    aggs = [case.expr("v", weight="w"), case.expr(v.filter(early), weight=(w * 2.0).filter(early)).alias("early")]
    aggs += [case.expr(v + 1, "t", weight=pl.lit(3)).name.suffix("_thrice")]
    expected = frame.group_by(keys, maintain_order=True).agg(aggs) if keys else frame.select(aggs)
    assert_frame_equal(frame.lazy().sketch.group_by(keys).agg(aggs).collect(), expected)
    accumulator = sketch.Accumulator(aggs, by=keys)
    for batch in frame.iter_slices(rows // 3):
        accumulator.update(batch)
    assert_frame_equal(accumulator.result(), expected)


@weighted_kinds
def test_the_weight_is_no_input_and_a_row_without_one_is_skipped(case):
    frame = pl.DataFrame({"g": 1, "v": [1, 2, 3], "w": [0, None, 0]})
    for group_by in (frame.group_by, frame.sketch.group_by):
        assert group_by("g").agg(case.expr(weight="w")).rows() == [(1, case.of([]))]


@weighted_kinds
@pytest.mark.parametrize("weights", [[1, -1], [1.0, 0.5], [1.0, float("nan")], ["1", "2"], [1, 2**63]], ids=str)
def test_a_bad_weight(case, weights):
    frame = pl.DataFrame({"v": [1, 2], "w": pl.Series(weights, dtype=pl.UInt64 if 2**63 in weights else None)})
    for aggregate in (frame.select, frame.sketch.group_by().agg):
        with pytest.raises(sketch.SketchError, match="a weight must be a whole number from 0"):
            aggregate(case.expr("v", weight="w"))


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32, pl.Decimal(10, 4)], ids=str)
@pytest.mark.parametrize("flat", [False, True])
def test_the_advice_for_a_fractional_weight_works(dtype, flat):
    weights = pl.Series(["2", "0.1234", None, "1.001", "7.5"]).cast(dtype)
    frame = pl.DataFrame({"v": [1, 1, 2, 2, 3], "w": weights})
    aggregate = frame.sketch.group_by().agg if flat else frame.select
    with pytest.raises(sketch.SketchError, match=r"got 0\.123\d*; scale the weights and round them") as error:
        aggregate(sketch.exact("v", weight="w"))
    advised, factor = re.search(r"weight=(.* \* (\d+).*\)),", str(error.value)).groups()
    stored = aggregate(sketch.exact("v", weight=eval(advised))).item()
    counts = [ask(sketch.frequency, stored, value) / int(factor) for value in (1, 2, 3)]
    assert counts == pytest.approx([2.1234, 1.001, 7.5], abs=0.5 / int(factor))


@pytest.mark.parametrize("weight", [-1, -0.5, float("nan"), float("inf"), 1e19])
def test_no_advice_to_scale_where_it_would_not_help(weight):
    with pytest.raises(sketch.SketchError, match=r"2\^62, got [^;]+$"):
        pl.DataFrame({"v": [1], "w": [weight]}).select(sketch.exact("v", weight="w"))


@weighted_kinds
def test_a_filter_on_the_values_alone_is_refused(case):
    frame = pl.DataFrame({"v": [1, 2], "w": [1, 1]})
    for aggregate in (frame.select, frame.sketch.group_by().agg):
        with pytest.raises(sketch.SketchError, match="must have the same rows"):
            aggregate(case.expr(pl.col("v").filter(pl.col("v") > 1), weight="w"))


@weighted_kinds
def test_totals_past_the_limit(case):
    limit = 2**60 if case.name == "kll" else 2**62
    full, agg = pl.DataFrame({"v": [1, 2], "w": [limit - 1, 1]}), case.expr("v", weight="w")
    stored, accumulator = full.select(agg).item(), sketch.Accumulator(agg)
    assert ask(sketch.is_valid, stored)
    accumulator.update(full)
    for overflow in (
        lambda: pl.concat([full] * 4).select(agg),
        lambda: merged([stored, stored]),
        lambda: accumulator.update(full.tail(1)),
    ):
        with pytest.raises(sketch.SketchError, match="cannot count over 2"):
            overflow()
    assert accumulator.result().item() == stored


def test_weighted_frequent_items_keep_their_bounds():
    random = np.random.default_rng(0)
    frame = pl.DataFrame({"v": random.zipf(1.3, 400_000) % 5000, "w": random.integers(0, 1000, 400_000)})
    stored = frame.sketch.group_by().agg(sketch.frequent_items("v", k=40, weight="w"))
    true, total = dict(frame.group_by("v").agg(pl.sum("w")).rows()), frame["w"].sum()
    found = stored.select(sketch.items("v", pl.Int64)).item().to_list()
    assert stored.select(sketch.n_rows("v")).item() == total
    assert {value for value, count in true.items() if count > total / 41} <= {item["value"] for item in found}
    assert all(item["lower"] <= true[item["value"]] <= item["upper"] <= item["lower"] + total / 41 for item in found)
