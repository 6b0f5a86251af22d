"""Batch by batch gives what one pass does, and a failed batch leaves no trace."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest
from cases import every_kind, for_kinds
from polars.testing import assert_frame_equal
from support import ask, build

import polars_sketch as sketch
from polars_sketch.stream.states import buffered as states


def one_pass(frame, *aggs, by="g"):
    return frame.group_by(by, maintain_order=True).agg(*aggs)


@every_kind
def test_batches_and_a_resume_through_parquet(case, tmp_path):
    events, aggs = case.events(), [case.expr("v"), pl.len(), pl.max("t")]
    live = sketch.Accumulator(*aggs, by="g")
    for batch in events[:2000].iter_slices(333):
        live.update(batch)
        live.result().write_parquet(tmp_path / "state.parquet")
    resumed = sketch.Accumulator(*aggs, by="g")
    resumed.merge(pl.scan_parquet(tmp_path / "state.parquet"))
    assert_frame_equal(resumed.result(), live.result())
    for accumulator in (live, resumed):
        accumulator.update(events[2000:].lazy())
    assert_frame_equal(resumed.result(), live.result())
    # The rows of a low-rank sketch depend on when it was shrunk.
    assert_frame_equal(
        *(result.drop("v" if case.vectors else []) for result in (live.result(), one_pass(events, *aggs)))
    )


@every_kind
def test_a_result_before_any_batch_can_be_resumed(case):
    nothing = sketch.Accumulator(case.expr("v"), pl.len(), pl.sum("t")).result()
    assert ask(case.query, nothing["v"][0]) == nothing["len"][0] == 0
    resumed = sketch.Accumulator(case.expr("v"), pl.len(), pl.sum("t"))
    resumed.merge(nothing)
    resumed.update(case.events())
    assert_frame_equal(resumed.result(), case.events().select(case.expr("v"), pl.len(), pl.sum("t")))
    assert sketch.Accumulator(case.expr("v"), by="g").result().shape == (0, 2)


EVENTS = pl.DataFrame({"g": ["a", "b", None, "a"], "v": [1, 2, 3, 4], "w": [1, 1, 1, 1]})


@pytest.mark.parametrize(
    "source",
    [
        lambda table: table,
        lambda table: table.to_reader(max_chunksize=1),
        lambda table: table.to_batches()[0],
        lambda table: duckdb.connect().from_arrow(table),
        lambda table: duckdb.connect().register("events", table).execute("select * from events"),
    ],
    ids=["table", "reader", "record batch", "duckdb relation", "duckdb result"],
)
@pytest.mark.filterwarnings("ignore:Arrow output on a DB-API result")
def test_arrow_streams(source):
    live = sketch.Accumulator(sketch.hll("v"), by="g")
    live.update(source(EVENTS.to_arrow()))
    assert_frame_equal(live.result(), one_pass(EVENTS, sketch.hll("v")))


@pytest.mark.parametrize(
    "aggs", [[sketch.hll(), pl.len()], [sketch.hll("v", "w"), cs.numeric().sum().name.suffix("_sum")]]
)
def test_resuming_with_selectors(aggs):
    resumed = sketch.Accumulator(*aggs, by="g")
    with pytest.raises(sketch.SketchError, match="stored"):
        resumed.merge(pl.DataFrame({"junk": ["x"]}))
    resumed.merge(one_pass(EVENTS[:2], *aggs))
    assert_frame_equal(resumed.result(), one_pass(EVENTS[:2], *aggs))
    resumed.update(EVENTS[2:])
    assert_frame_equal(resumed.result(), one_pass(EVENTS, *aggs))


@pytest.mark.parametrize("by", [None, cs.string()], ids=str)
def test_resuming_from_nothing_with_selectors(by):
    fresh, resumed = (sketch.Accumulator(sketch.hll(cs.numeric()), pl.len(), by=by) for _ in range(2))
    resumed.merge(fresh.result())
    for accumulator in (fresh, resumed):
        accumulator.update(EVENTS)
    assert_frame_equal(resumed.result(), fresh.result())


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pl.Series([1999]).cast(pl.Duration("us")), pl.Series([2**62]).cast(pl.Duration("ms"))),
        (pl.Series([Decimal("9" * 37)]), pl.Series([Decimal("0.001")])),
    ],
)
def test_a_change_of_dtype_never_alters_a_total(first, second):
    live = sketch.Accumulator(pl.max("v"))
    live.update(first.to_frame("v"))
    with pytest.raises(sketch.SketchError, match="cast every batch to one dtype"):
        live.update(second.to_frame("v"))
    assert live.result().item() == first.item()


def test_a_stored_count_must_be_one():
    with pytest.raises(sketch.SketchError, match="is String, which no len gives"):
        sketch.Accumulator(pl.len()).merge(pl.DataFrame({"len": ["a"]}))


def test_small_batches_do_not_touch_the_stored_state(monkeypatch):
    live = sketch.Accumulator(sketch.hll("v"), pl.len(), by="g")
    live.update(pl.DataFrame({"g": np.arange(200_000), "v": 1}))
    live.result()
    flushes = []
    original = states.flush_by_group
    monkeypatch.setattr(states, "flush_by_group", lambda *arguments: flushes.append(1) or original(*arguments))
    for step in range(1000):
        live.update(pl.DataFrame({"g": [step, -step - 1], "v": 2}))
    assert not flushes
    assert live.result().select(sketch.estimate("v").sum(), pl.sum("len")).row(0) == (202_000, 202_000)


@pytest.mark.parametrize("key", [pl.col("g"), pl.col("g").cast(pl.String)], ids=str)
def test_a_stream_that_breaks_after_much_work_is_undone(key):
    def batch(start):
        rows = np.arange(start, start + 1_000_000)
        return pl.DataFrame({"g": rows % (3 + start // 10**6), "v": rows}).with_columns(
            pl.when(pl.col("v") != 1_500_000).then(key).alias("g")
        )

    def breaking():
        for start in range(10**6, 5 * 10**6, 10**6):
            yield from batch(start).to_arrow().to_batches()
        raise OSError("connection lost")

    aggs = [sketch.hll("v"), sketch.theta("v").alias("theta"), pl.len()]
    live = sketch.Accumulator(*aggs, by="g")
    live.update(batch(0))
    with pytest.raises(OSError, match="connection lost"):
        live.update(pa.RecordBatchReader.from_batches(batch(0).to_arrow().schema, breaking()))
    assert_frame_equal(live.result(), one_pass(batch(0), *aggs))
    live.update(batch(10**6))
    assert_frame_equal(live.result(), one_pass(pl.concat([batch(0), batch(10**6)]), *aggs))


def test_failed_batches_leave_the_state_as_it_was():
    hll, theta = build(sketch.hll, [1]), build(sketch.theta, [1])
    good = pl.DataFrame({"g": [1, 2], "s": [hll, hll], "n": [1, 2]})
    live = sketch.Accumulator(pl.sum("n"), sketch.merge("s"), by="g")
    live.update(good)
    for bad, error in [
        (good.drop("n"), pl.exceptions.ColumnNotFoundError),
        (good.with_columns(g=pl.Series([7, 8]), s=pl.Series([theta, hll[:-1]])), sketch.SketchError),
        (good.with_columns(g=pl.Series([7, 1]), s=pl.Series([theta, theta])), sketch.SketchError),
        (good.with_columns(pl.col("g").cast(pl.String)), sketch.SketchError),
        ({"g": [1]}, sketch.SketchError),
        (good["g"], sketch.SketchError),
    ]:
        with pytest.raises(error):
            live.update(bad)
        with pytest.raises(sketch.SketchError):
            live.merge(bad)
    later = good.with_columns(g=pl.Series([7, 1]))
    live.update(later)
    assert_frame_equal(live.result(), one_pass(pl.concat([good, later]), pl.sum("n"), sketch.merge("s")))


@for_kinds(lambda case: case.large)
def test_resuming_from_another_size(case):
    live = sketch.Accumulator(case.expr("v", **case.large))
    stored = pl.DataFrame({"v": [case.of(range(300))]})
    if not case.shrinks:
        with pytest.raises(sketch.SketchError, match="cannot combine"):
            live.merge(stored)
        return
    live.merge(stored)
    live.update(case.values(range(300, 900)).to_frame())
    assert live.result().item() == case.of(range(900))


def test_dtypes_may_widen_between_batches():
    live = sketch.Accumulator(pl.sum("n"), pl.min("n").alias("least"), by="g")
    live.update(pl.DataFrame({"g": [None], "n": pl.Series([1], dtype=pl.Int32)}))
    live.update(pl.DataFrame({"g": pl.Series([1], dtype=pl.Int8), "n": [2**40]}))
    live.update(pl.DataFrame({"g": [1000, 1, None], "n": [3, 4, 5]}))
    assert live.result().rows() == [(None, 6, 1), (1, 2**40 + 4, 4), (1000, 3, 3)]
    live.update(pl.DataFrame({"g": [2**60 + 1], "n": [1]}))
    with pytest.raises(sketch.SketchError, match="both as Int64 and as Float64"):
        live.update(pl.DataFrame({"g": [0.5], "n": [1]}))
    assert live.result().schema["g"] == pl.Int64


@for_kinds(lambda case: not case.vectors)
def test_the_caller_may_reuse_its_buffer(case):
    live, buffer = sketch.Accumulator(case.expr("v"), total=pl.sum("v")), np.arange(5)
    for _ in range(3):
        live.update(pl.DataFrame({"v": buffer}))
        buffer += 5
    assert live.result().row(0) == (case.of(range(15)), 105)


def test_waiting_rows_let_go_of_their_batch():
    live = sketch.Accumulator(sketch.exact("v"), pl.max("v").alias("last"), sketch.merge("s"))
    stored = build(sketch.hll, range(9))
    live.update(pl.DataFrame({"v": ["a"], "s": [stored]}))
    before = pa.total_allocated_bytes()
    for at in range(5):
        table = pa.table({"v": [f"{at} {'x' * 2000}"] * 10_000, "s": [stored] * 10_000})
        live.update(pl.DataFrame(table).head(3))
    del table
    assert pa.total_allocated_bytes() - before < 1 << 20
    assert live.result().select(sketch.estimate(pl.col("v", "s"))).row(0) == (6, 9)


@pytest.mark.slow
@for_kinds(lambda case: case.name in ("hll", "recordinality", "distinct_sample"))
def test_thousands_of_empty_batches(case):
    live, nothing = sketch.Accumulator(case.expr("v"), by="g"), case.events().clear()
    for _ in range(2200):
        live.update(nothing)
    assert live.result().is_empty()


def test_a_larger_stored_sketch_is_downsized_whenever_its_group_meets_rows():
    live = sketch.Accumulator(sketch.hll("v"), by="g")
    live.merge(pl.DataFrame({"g": [0], "v": [build(sketch.hll, range(9000), lg_k=14)]}))
    live.update(pl.DataFrame({"g": 1, "v": np.arange(400_000)}))
    live.update(pl.DataFrame({"g": 0, "v": np.arange(9000)}))
    assert live.result()["v"][0] == build(sketch.hll, range(9000))


def test_keys_must_be_row_wise():
    with pytest.raises(sketch.SketchError, match="depends on other rows"):
        sketch.Accumulator(pl.len(), by=pl.col("v").rank()).update(EVENTS)


def test_many_threads():
    events = pl.DataFrame({"g": np.arange(200_000) % 11, "v": np.arange(200_000)})
    live = sketch.Accumulator(sketch.hll("v"), pl.len(), by="g")

    def feed(batch):
        live.update(batch)
        return live.result()["len"].sum()

    with ThreadPoolExecutor(8) as pool:
        assert all(total % 1000 == 0 for total in pool.map(feed, events.iter_slices(1000)))
    assert_frame_equal(live.result().sort("g"), one_pass(events, sketch.hll("v"), pl.len()))


@pytest.mark.parametrize("by", [None, "k"])
def test_a_first_value_of_dtype_null_survives_a_copy(by):
    live = sketch.Accumulator(pl.col("x").first(), by=by)
    live.update(pl.DataFrame({"k": [1], "x": [None]}))
    copied = pickle.loads(pickle.dumps(live))
    copied.update(pl.DataFrame({"k": [1], "x": [5]}))
    assert copied.result()["x"].to_list() == [None]


@pytest.mark.parametrize(
    ("agg", "values", "nothing"),
    [
        (sketch.kll("x"), [1.5], pl.Series([None], dtype=pl.String)),
        (sketch.exp_histogram("x"), [1.5], pl.Series([None], dtype=pl.String)),
        (pl.col("x").dt.date().max(), pl.Series([7], dtype=pl.Datetime), pl.Series([None], dtype=pl.String)),
        (sketch.hll(pl.col("x").explode(empty_as_null=False)), [["a"]], pl.Series([None])),
        (pl.col("x").last(), [["a"]], pl.Series([[]])),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("form", [pl.DataFrame, pl.LazyFrame])
def test_a_batch_without_values_fits_any_step(agg, values, nothing, step, form):
    batches = [pl.DataFrame({"k": 1, "x": values}), pl.DataFrame({"k": 2, "x": nothing})][::step]
    live = sketch.Accumulator(agg, by="k")
    for batch in batches:
        live.update(form(batch))
    whole = pl.concat(batch.cast({"x": pl.Series(values).dtype}, strict=False) for batch in batches)
    assert_frame_equal(live.result(), whole.group_by("k", maintain_order=True).agg(agg))
