"""After an interrupt at any point, an Accumulator is as it was before the call or as it would be after it."""

import contextlib
import copy
import pickle
import sys
import threading
import time

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.io.plugins import register_io_source
from support import EXHAUSTIVE, build, run_python

import polars_sketch as sketch
from polars_sketch.core import threads
from polars_sketch.stream import transactions

ROWS = pl.DataFrame({"v": [1, 2]})
STORED = pl.Series([build(sketch.hll, [at]) for at in range(7)])
AGGS = {
    "hll": sketch.hll("v"),
    "theta": sketch.theta("v", lg_k=5),
    "top": sketch.frequent_items("v", k=16),
    "kll": sketch.kll("v"),
    "merged": sketch.merge("s"),
    "total": pl.sum("v"),
    "last": pl.col("late").fill_null(0).last(),
    "rows": pl.len(),
}


def batch(start, rows, groups):
    numbers = np.arange(start, start + rows)
    late = pl.lit(None) if start == 0 else pl.col("v")
    frame = pl.DataFrame({"g": numbers % groups, "v": numbers, "s": STORED.gather(numbers % 7)})
    return frame.with_columns(pl.col("g").cast(pl.Int64 if start else pl.Int32), late=late)


def calls_on(later):
    other = sketch.Accumulator(by="g", **AGGS)
    other.update(later)
    stored = other.result()
    return {
        "update": lambda accumulator: accumulator.update(later),
        "lazy": lambda accumulator: accumulator.update(later.lazy()),
        "arrow": lambda accumulator: accumulator.update(later.to_arrow().to_reader(len(later) // 3)),
        "merge": lambda accumulator: accumulator.merge(stored),
        "result": lambda accumulator: accumulator.result(),
        "copy": copy.copy,
    }


@contextlib.contextmanager
def interrupted_at(moments):
    """Raise where Python would deliver a signal: on entering a function of ours, and on return from one of C."""
    count = [0]

    def profile(frame, event, _):
        if event in ("call", "c_return") and "polars_sketch" in frame.f_code.co_filename:
            count[0] += 1
            if count[0] in moments:
                raise KeyboardInterrupt

    def trace(*_):  # Python switches off a profiler that has raised.
        sys.setprofile(profile)

    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield count
    finally:
        sys.settrace(None)
        sys.setprofile(None)


@pytest.mark.parametrize(
    "name",
    ["update", "result", *(pytest.param(name, marks=pytest.mark.slow) for name in ("lazy", "arrow", "merge", "copy"))],
)
@pytest.mark.parametrize("is_settled", [False, True], ids=["dtypes change", "dtypes stay"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_one_or_two_interrupts_at_any_step(name, is_settled):
    call, random = calls_on(batch(500, 300, 9))[name], np.random.default_rng(0)

    def started():
        accumulator = sketch.Accumulator(by="g", **AGGS)
        accumulator.update(batch(int(is_settled), 300, 5))
        return accumulator

    def continued(accumulator):
        accumulator.update(batch(900, 50, 11))
        return accumulator.result()

    before, whole = continued(started()), started()
    with interrupted_at(()) as steps:
        call(whole)
    after = continued(whole)
    undone = 0
    for moment in random.integers(1, steps[0], 20):
        accumulator = started()
        with interrupted_at({moment, moment + random.integers(40)}):
            call(accumulator)
        found = continued(accumulator)
        assert found.equals(before) or found.equals(after), moment
        undone += found.equals(before)
    assert undone > 10


SIGNALS = """
import contextlib, os, signal, sys, threading, time
sys.path[:0] = {path!r}
import numpy as np, polars as pl, polars_sketch as sketch
from test_interrupts import batch, calls_on, AGGS

AGGS.pop("merged")
first, random, hits = batch(1, 27_000, 50), np.random.default_rng(0), 0
call = calls_on(batch(30_000, 200_000, 3000))[{name!r}]

def started():
    live = sketch.Accumulator(by="g", **AGGS)
    live.update(first)
    return live

before, live, begin = started().result(), started(), time.perf_counter()
call(live)
seconds, after = time.perf_counter() - begin, live.result()
for _ in range({tries}):
    live, is_done = started(), False
    timer = threading.Timer(random.uniform(0, seconds), os.kill, [os.getpid(), signal.SIGINT])
    with contextlib.suppress(KeyboardInterrupt):
        try:
            timer.start()
            call(live)
            is_done = True
        finally:
            timer.join()
            time.sleep(0.01)  # Polars and Python may each deliver the interrupt.
    found, hits = live.result(), hits + (not is_done)
    assert found.equals(after) or (found.equals(before) and not is_done)
print(hits)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize(
    ("name", "tries"),
    [
        ("update", 12),
        ("result", 40),
        *(pytest.param(name, 40, marks=EXHAUSTIVE) for name in ("update", "lazy", "arrow", "merge")),
    ],
)
def test_real_signals_at_random_moments(name, tries):
    assert int(run_python("-c", SIGNALS.format(path=sys.path, name=name, tries=tries))) > 0


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_an_endless_update():
    program = """
import itertools, os, signal, numpy as np, pyarrow as pa, polars as pl, polars_sketch as sketch

rows, drawn = pa.record_batch({"v": np.arange(100_000)}), []
def endless():
    for count in itertools.count():
        drawn.append(count)
        yield rows

live = sketch.Accumulator(pl.len(), sketch.hll("v"))
live.update(rows)
signal.signal(signal.SIGALRM, lambda *_: (drawn.clear(), os.kill(os.getpid(), signal.SIGINT)))
signal.setitimer(signal.ITIMER_REAL, 0.3)
try:
    live.update(pa.RecordBatchReader.from_batches(rows.schema, endless()))
except KeyboardInterrupt:
    print(len(drawn) <= 1, live.result()["len"].item())
"""
    assert run_python("-c", program, timeout=120).split() == ["True", "100000"]


@pytest.mark.skipif(pl.thread_pool_size() < 2, reason="needs a helper")
def test_no_helper_runs_on_after_interrupts(monkeypatch):
    begun, ended, wait = threading.Event(), [], threads._workers.wait

    def slow_on_a_helper(_):
        if threading.current_thread().name != "polars-sketch":
            return begun.wait(60)
        begun.set()
        time.sleep(0.2)
        return ended.append(1)

    accumulator = sketch.Accumulator(pl.len())
    accumulator.update(ROWS)
    for interrupts in (1, 2):
        left = iter(range(interrupts))

        def interrupted_wait(is_meant, left=left):
            if next(left, None) is not None:
                raise KeyboardInterrupt
            wait(is_meant)

        begun.clear()
        ended.clear()
        monkeypatch.setattr(threads._workers, "wait", interrupted_wait)
        with pytest.raises(KeyboardInterrupt):
            threads.run_all(slow_on_a_helper, range(2))
        if interrupts == 2:
            with pytest.raises(sketch.SketchError):  # Undoing any call waits for them.
                accumulator.update("no frame")
        assert ended


FROM_WITHIN = {
    "result": lambda accumulator: accumulator.result(),
    "update": lambda accumulator: accumulator.update(ROWS),
    "merge": lambda accumulator: accumulator.merge(pl.DataFrame({"len": [5]})),
    "pickle": pickle.dumps,
}


@pytest.mark.parametrize("name", FROM_WITHIN)
@pytest.mark.parametrize("source", ["arrow", "lazy"])
def test_a_call_from_the_stream_that_feeds_update_is_an_error(name, source, monkeypatch):
    monkeypatch.setattr(transactions, "STALLED_SECONDS", 0.05)
    accumulator = sketch.Accumulator(pl.len())
    accumulator.update(ROWS)

    def batches(*_):
        yield ROWS
        FROM_WITHIN[name](accumulator)

    arrow = (batch.to_arrow().to_batches()[0] for batch in batches())
    streams = {
        "arrow": pa.RecordBatchReader.from_batches(ROWS.to_arrow().schema, arrow),
        "lazy": register_io_source(batches, schema=ROWS.schema),
    }
    # Polars 1 puts a source's error into one of its own.
    with pytest.raises((sketch.SketchError, pl.exceptions.ComputeError), match="in the middle of an update"):
        accumulator.update(streams[source])
    assert accumulator.result().item() == 2


def test_another_thread_waits_for_a_slow_stream(monkeypatch):
    monkeypatch.setattr(transactions, "STALLED_SECONDS", 0.02)
    accumulator, seen = sketch.Accumulator(pl.len()), []
    watcher = threading.Thread(target=lambda: seen.append(accumulator.result().item()))

    def batches():
        watcher.start()
        time.sleep(0.2)
        yield from ROWS.to_arrow().to_batches()

    accumulator.update(pa.RecordBatchReader.from_batches(ROWS.to_arrow().schema, batches()))
    watcher.join()
    assert seen == [2]
