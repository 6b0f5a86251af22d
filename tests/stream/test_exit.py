"""However a query is abandoned, its work stops, and the process exits with its own status and without a message."""

import os
import subprocess
import sys

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.stream import deferred

PRELUDE = """
import atexit, os, signal, sys, threading, time
import numpy as np, polars as pl
from polars.io.plugins import register_io_source
{before_import}
import polars_sketch as sketch
from polars_sketch.search import scheduling

started, steps = threading.Event(), []
rows = pl.DataFrame({{"k": np.arange(50_000) % 9, "v": np.arange(50_000)}})
pl.concat([rows] * 20).write_parquet("rows.parquet")

class SlowToEnd:
    # Gives any thread that is still at work the time to ask for the GIL while Python ends.
    def __del__(self, sleep=time.sleep):
        sleep(0.2)

sys.slow_to_end = SlowToEnd()

def counted(function):
    def step(*arguments):
        started.set()
        steps.append(1)
        return function(*arguments)
    return step

def grouped(files=5000):
    from polars_sketch.stream.aggregation import Aggregation
    Aggregation._commit = counted(Aggregation._commit)
    return sketch.group_by(pl.scan_parquet(["rows.parquet"] * files), "k").agg(sketch.hll("v"))

def crowd():
    # So many lists that all come close to each other would take minutes.
    scheduling.run_all = counted(scheduling.run_all)
    random = np.random.default_rng(0)
    edits = random.integers(0, 3, (100_000, 60)) + 100 * np.arange(1, 61)
    return pl.LazyFrame({{"k": np.arange(100_000), "v": np.where(random.random(edits.shape) < 0.15, edits, range(60))}})

def joined():
    return sketch.join_similar(crowd(), on="v", threshold=0.85)

def clustered():
    return crowd().select("k", sketch.cluster("v", threshold=0.85))

def starved():
    # No row passes the filter, so Polars never hands over a batch.
    is_negative = counted(lambda values: time.sleep(0.15) or values < 0)
    kept = pl.col("v").map_batches(lambda values: is_negative(values), pl.Boolean, is_elementwise=True)
    return sketch.group_by(pl.scan_parquet(["rows.parquet"] * 5000).filter(kept), "k").len()

def failing(*_):
    started.wait(0.5 if pl.__version__.startswith("1.") else None)  # Polars 1 may run this branch first.
    raise OSError("connection lost")
    yield

def fail_beside(query):
    try:
        query.join(register_io_source(failing, schema={{"k": pl.Int64}}), on="k").collect(engine="streaming")
    except (OSError, pl.exceptions.ComputeError):
        pass

def exit_on_a_signal(status):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(status))
    threading.Thread(target=lambda: (started.wait(), os.kill(os.getpid(), signal.SIGTERM)), daemon=True).start()
"""


@pytest.fixture
def run(tmp_path):
    """The exit status and all output of a program."""

    def run(program, before_import=""):
        command = [sys.executable, "-c", PRELUDE.format(before_import=before_import) + program]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ, capture_output=True, text=True, timeout=90)
        return done.returncode, done.stdout + done.stderr

    return run


@pytest.mark.slow
@pytest.mark.parametrize("query", ["grouped()", "joined()"])
def test_exit_right_after_another_branch_has_failed(query, run):
    assert run(f"fail_beside({query})\nsys.exit(7)") == (7, "")


@pytest.mark.slow
@pytest.mark.parametrize("query", ["grouped()", "joined()"])
def test_the_work_stops_when_another_branch_fails(query, run):
    program = f"""
fail_beside({query})
for thread in threading.enumerate():
    if thread.name == "polars-sketch-query":
        thread.join(30)
before = len(steps)
time.sleep(0.3)
print(len(steps) - before)
"""
    assert run(program) == (0, "0\n")


@pytest.mark.slow
@pytest.mark.parametrize("query", ["grouped()", "joined()", "clustered()"])
def test_exit_while_a_daemon_thread_collects(query, run):
    program = f"threading.Thread(target={query}.collect, daemon=True).start()\nstarted.wait()\nsys.exit(7)"
    assert run(program) == (7, "")


@pytest.mark.slow
def test_exit_while_polars_calls_a_function_of_the_input(run):
    """Polars 1 prints a panic when it is interrupted in a filter, so only the status counts."""
    program = "threading.Thread(target=starved().collect, daemon=True).start()\nstarted.wait()\nsys.exit(7)"
    assert run(program)[0] == 7
    assert run("fail_beside(starved())\nsys.exit(7)")[0] == 7


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGTERM")
@pytest.mark.parametrize(
    ("call", "status"),
    [
        ("grouped(30).collect(engine='streaming')", 0),  # Polars' streaming engine lets no handler run until it ends.
        ("grouped().collect(engine='in-memory')", 0),
        ("joined().collect(engine='in-memory')", 7),
        ("sketch.join_similar(crowd().collect(), on='v', threshold=0.85)", 7),
        ("crowd().head(3000).collect().select(sketch.cluster('v', threshold=0.85))", 7),
    ],
)
def test_exit_from_a_signal_handler(call, status, run):
    assert run(f"exit_on_a_signal({status})\n{call}\ntime.sleep(60)\nsys.exit(99)") == (status, "")


@pytest.mark.slow
def test_an_exit_handler_can_still_run_a_query(run):
    handler = "atexit.register(lambda: print(sketch.group_by(rows.lazy()).agg(pl.len()).collect().item()))"
    assert run("fail_beside(grouped())", before_import=handler) == (0, "50000\n")


@pytest.mark.parametrize("engine", ["streaming", "in-memory"])
@pytest.mark.parametrize(
    "step",
    [
        lambda frame: frame.select(pl.len()),
        lambda frame: frame.select("v", "k"),
        lambda frame: frame.filter(pl.col("k") > 1).select("v"),
        lambda frame: frame.filter(sketch.estimate("v") > 1).head(1),
        lambda frame: frame.head(3).filter(pl.col("k") > 1),
        lambda frame: frame.tail(2).select(pl.nth(2)),
    ],
)
def test_steps_that_polars_pushes_into_the_source(step, engine):
    rows, aggs = pl.LazyFrame({"k": [0, 1, 1, 2, 3, 3], "v": range(6)}), [sketch.hll("v"), pl.len().alias("*")]
    expected = step(rows.group_by("k", maintain_order=True).agg(aggs).collect())
    assert_frame_equal(step(rows.sketch.group_by("k").agg(aggs)).collect(engine=engine), expected)
    with pytest.raises(sketch.SketchError, match="expected a Binary column of sketches"):
        step(rows.sketch.group_by("k").agg(sketch.merge("v"), pl.len())).collect(engine=engine)


def test_the_source_applies_all_that_polars_may_push_into_it():
    """Polars pushes no filter through `cache` today, but relies on a source to apply any that it does push."""
    rows = pl.DataFrame({"k": [0, 1, 2, 3], "v": [4, 5, 6, 7]})
    found = pl.concat(
        deferred._source(lambda names: rows[names or rows.columns], rows.schema, ["v"], pl.col("k") > 0, 3, None)
    )
    assert_frame_equal(found, pl.DataFrame({"v": [5, 6]}))
