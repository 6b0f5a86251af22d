"""Whatever the rows come from, all of them count, and a failure never looks like their end."""

import copy
import decimal
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest
from cases import every_kind
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal
from support import ask, build, run_python

import polars_sketch as sketch

MONTH = pl.col("t").dt.truncate("1mo")  # Polars panics at a time beyond its calendar.
FAILURES = (pl.exceptions.PanicException, pl.exceptions.PolarsError, OSError)


def accumulated(batches, *aggs, by=None):
    accumulator = sketch.Accumulator(*aggs, by=by)
    for batch in batches:
        accumulator.update(batch)
    return accumulator.result()


def test_a_panic_is_not_the_end_of_the_rows():
    frame = pl.LazyFrame({"t": [0, 0, 2**62]}).cast(pl.Datetime("ms"))
    with pytest.raises(pl.exceptions.PanicException):
        sketch.group_by(frame, MONTH).agg(pl.len()).collect()
    accumulator = sketch.Accumulator(pl.len(), by=MONTH)
    accumulator.update(frame.collect().head(1))
    with pytest.raises(pl.exceptions.PanicException):
        accumulator.update(frame)
    with pytest.raises(sketch.SketchError, match="pass the LazyFrame itself"):
        accumulator.update(frame.with_columns(MONTH).collect_batches(lazy=True))
    assert accumulator.result()["len"].to_list() == [1]


@pytest.mark.parametrize("seed", range(24))
def test_a_source_that_fails_at_a_random_batch(seed):
    random, way = np.random.default_rng(seed), ("panic", "cast", "python", "arrow")[seed % 4]
    sizes = random.choice([1, 1000, 150_000], random.integers(1, 9))
    failing = random.integers(len(sizes))
    good = [pl.DataFrame({"t": random.integers(0, 10**10, size), "v": random.integers(0, 99, size)}) for size in sizes]

    def batches(*_):
        for at, batch in enumerate(good):
            if at == failing and way in ("python", "arrow"):
                raise OSError("connection lost")
            yield batch.with_columns(pl.lit(2**62).alias("t" if way == "panic" else "v")) if at == failing else batch

    source = register_io_source(batches, schema=good[0].schema)
    key, aggs = (
        pl.col("t").cast(pl.Datetime("ms")).dt.truncate("1mo"),
        [sketch.hll(pl.col("v").cast(pl.Int8)), pl.len()],
    )
    if way == "arrow":
        arrow = (record_batch for batch in batches() for record_batch in batch.to_arrow().to_batches())
        source = pa.RecordBatchReader.from_batches(good[0].to_arrow().schema, arrow)
    else:
        with pytest.raises(FAILURES):
            sketch.group_by(source, key).agg(aggs).collect()
    accumulator = sketch.Accumulator(aggs, by=key)
    accumulator.update(good[0])
    with pytest.raises(FAILURES):
        accumulator.update(source)
    accumulator.update(good[-1])
    assert_frame_equal(
        accumulator.result(), pl.concat([good[0], good[-1]]).group_by(key, maintain_order=True).agg(aggs)
    )


def test_the_source_streams_whatever_the_engine_affinity():
    made, ahead = [], []

    def batches(*_):
        for _ in range(300):
            made.append(1)
            yield pl.DataFrame({"v": np.arange(100_000)})

    def watch(series):
        ahead.append(len(made))
        return series

    source = register_io_source(batches, schema={"v": pl.Int64})
    with pl.Config(engine_affinity="in-memory"):
        watched = pl.col("v").map_batches(watch, pl.Int64, is_elementwise=True)
        assert sketch.group_by(source).agg(watched.count()).collect().item() == 30_000_000
    assert ahead[0] < 100


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("by", [["k"], ["k", "u"]], ids=str)
def test_a_column_without_values_may_have_any_dtype(order, lazy, by):
    batches = [pl.read_csv(text) for text in (b"k,u,n\n1,1,5", b"k,u,n\n", b"k,u,n\n,2,")][::order]
    aggs = [sketch.exact("n"), pl.sum("n").alias("total"), pl.max("n").alias("top")]
    whole = pl.concat(batch.cast(pl.Int64) for batch in batches)
    found = accumulated([batch.lazy() if lazy else batch for batch in batches], aggs, by=by)
    assert_frame_equal(found, whole.group_by(by, maintain_order=True).agg(aggs))


def test_a_column_without_values_keeps_its_earlier_dtype():
    batches = [pl.read_csv(text, try_parse_dates=True) for text in (b"t,n\n2025-01-02,5", b"t,n\n,")]
    assert accumulated(batches, cs.numeric().sum(), by=MONTH)["n"].to_list() == [5, 0]


ODD_COLUMNS = {
    "run_end": pa.RunEndEncodedArray.from_arrays(pa.array([2, 3], pa.int32()), pa.array([7, 8])),
    "union": pa.UnionArray.from_sparse(pa.array([0, 1, 0], pa.int8()), [pa.array([1, 2, 3]), pa.array(list("abc"))]),
    "decimal256": pa.array([decimal.Decimal(10**50)] * 3, pa.decimal256(60)),
    "nested": pa.array([[decimal.Decimal(1)]] * 3, pa.list_(pa.decimal256(60))),
}


@pytest.mark.parametrize("name", ODD_COLUMNS)
def test_arrow_columns_that_polars_lacks(name, capfd):
    table = pa.table({"odd": ODD_COLUMNS[name], "v": ["a", "b", "a"]})
    for values in ("v", cs.string(), pl.nth(1)):
        assert accumulated([table], sketch.hll(values), pl.len()).row(0) == (build(sketch.hll, ["a", "b"]), 3)
    assert accumulated([table], pl.len()).item() == 3
    if name == "run_end":
        assert accumulated([table], pl.sum("odd")).item() == 22
    else:
        with pytest.raises(sketch.SketchError, match="cannot read column 'odd'"):
            accumulated([table], sketch.hll())
    assert not capfd.readouterr().err


@pytest.mark.parametrize("convert", [lambda frame: frame, pa.Table.from_pandas], ids=["pandas", "arrow"])
def test_only_a_named_pandas_index_is_a_column(convert):
    frame = pd.DataFrame({"v": [1, 1, 9, 1]}).query("v < 5").iloc[[0, 2, 1]]
    rows = sketch.exact(pl.struct(pl.all()))
    assert ask(sketch.estimate, accumulated([convert(frame)], rows).item()) == 1
    assert ask(sketch.estimate, accumulated([convert(frame.rename_axis("id"))], rows).item()) == 3


def test_pandas_frames():
    frame = pd.DataFrame({"mixed": [1, "a"], 5: [1.5, None], "s": ["a", None], "c": pd.Categorical(["x", "y"])})
    found = accumulated([frame.rename_axis("id")], pl.sum("5", "id"), pl.count("s"), pl.len(), by="c")
    assert found.rows() == [("x", 1.5, 0, 1, 1), ("y", 0, 1, 0, 1)]
    with pytest.raises(sketch.SketchError, match="cannot read column 'mixed'"):
        accumulated([frame], sketch.hll("mixed"))
    with pytest.raises(sketch.SketchError, match="got Series"):
        accumulated([frame["s"]], pl.len())
    for refusing in (sketch.group_by, sketch.Accumulator(pl.len()).merge):
        with pytest.raises(sketch.SketchError, match=r"pl\.from_pandas"):
            refusing(frame)


@every_kind
@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda accumulator: pickle.loads(pickle.dumps(accumulator))]
)
def test_a_copy_of_an_accumulator_is_equal_and_independent(case, duplicate):
    events = case.events().with_columns(x=(pl.col("t") / 7).cast(pl.Float32))
    original = duplicate(sketch.Accumulator(case.expr("v"), pl.len(), pl.sum("x"), by="g"))
    original.update(events[:2000])
    twin, before = duplicate(original), original.result()
    original.update(events[2000:])
    assert_frame_equal(twin.result(), before, check_exact=True)
    twin.update(events[2000:])
    assert_frame_equal(twin.result(), original.result(), check_exact=True)


@pytest.mark.parametrize("builder", [sketch.hll, sketch.exact])
def test_a_builder_on_stored_sketches_warns(builder, recwarn):
    cube = pl.DataFrame({"g": 1, "user": [None, build(sketch.hll, range(9)), build(sketch.theta, range(5))]})
    for run in (
        lambda: cube.select(builder("user")),
        lambda: cube.lazy().group_by("g").agg(builder("user")).collect(),
        lambda: cube.lazy().sketch.group_by("g").agg(builder("user")).collect(),
        lambda: accumulated([cube], builder("user")),
    ):
        with pytest.warns(sketch.SketchWarning, match=r"'user'.*sketch\.merge"):
            assert ask(sketch.estimate, run()["user"].item()) == 2
    with pytest.warns(sketch.SketchWarning):
        assert cube.select(sketch.approx_n_unique("user")).item() == 2
    recwarn.clear()
    pl.DataFrame({"user": [b"raw bytes", b"PLSK and more"]}).select(builder("user"))
    assert not recwarn


UPDATE = """
import os, threading, time
import numpy as np, polars as pl, polars_sketch as sketch

def work(wait=lambda: None):
    wait()
    live = sketch.Accumulator(sketch.hll("v"))
    live.update(pl.DataFrame({"v": np.arange(600_000)}))
    print(len(live.result().item()) > 2000, flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("before", ["", "work()"])
def test_in_a_thread_that_outlives_the_main_one(before):
    program = f"{UPDATE}\n{before}\nthreading.Thread(target=work, args=[threading.main_thread().join]).start()"
    assert run_python("-c", program).split() == ["True"] * (1 + bool(before))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="forks")
def test_a_forked_child_starts_threads_of_its_own():
    # Polars' own threads are lost in a fork, so the parent uses only ours.
    program = f"""{UPDATE}
from polars_sketch.core.threads import run_all
def meet():
    barrier = threading.Barrier(2, timeout=20)
    run_all(lambda _: barrier.wait(), range(2))
import polars_sketch.core.threads as threads
threads.thread_pool_size = lambda: 2
meet()
if not (child := os.fork()):
    meet(), work(), os._exit(0)
assert os.waitpid(child, 0)[1] == 0
"""
    assert run_python("-c", program, timeout=200).split() == ["True"]
