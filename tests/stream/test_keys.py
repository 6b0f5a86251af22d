"""Many threads number the groups at once, and the outcome is that of one."""

import sys

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from polars.testing import assert_frame_equal
from support import run_python

import polars_sketch as sketch
from polars_sketch.stream.keys.key_cache import KeyCachePool
from polars_sketch.stream.states import strategies
from polars_sketch.stream.states.thread_local import ThreadLocalWindows

MANY_THREADS = """
import numpy as np, polars as pl, polars_sketch as sketch

random, rows = np.random.default_rng(0), 3_000_000
frame = pl.DataFrame({"v": random.integers(0, 50_000, rows), "n": random.integers(0, 700_000, rows)})
n, aggs = pl.col("n"), [sketch.hll("v"), sketch.recordinality("v", k=4).alias("r"), pl.len(), pl.first("v").alias("f")]
text = pl.when(n % 9 > 0).then(pl.format("{}, a key that may be long", n).str.head(n % 20))
for keys in ([n % 5], [n % 3000], [n * 2**40], [text, (n % 3).alias("m")]):
    keyed = frame.with_columns(keys)
    names = [key.meta.output_name() for key in keys]
    assert keyed.sketch.group_by(names).agg(aggs).equals(keyed.group_by(names, maintain_order=True).agg(aggs))
print("equal")
"""


@pytest.mark.slow
def test_sixteen_threads_give_the_same_bytes_and_order():
    assert run_python("-c", MANY_THREADS, POLARS_MAX_THREADS="16").strip() == "equal"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_stays_flat_on_sixteen_threads():
    program = """
import re, sys
import numpy as np, polars as pl, polars_sketch as sketch
from polars.io.plugins import register_io_source

def batches(*_):
    for at in range(int(sys.argv[1])):
        values = np.arange(at * 250_000, (at + 1) * 250_000)
        yield pl.DataFrame({"k": values % 3000, "v": values})

source = register_io_source(batches, schema={"k": pl.Int64, "v": pl.Int64})
assert source.sketch.group_by("k").agg(sketch.hll("v")).collect().height == 3000
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1000)
"""
    megabytes = int(run_python("-c", program, 600, POLARS_MAX_THREADS="16"))
    assert megabytes < 1000  # The rows alone take 2,400.


def test_views_that_are_not_padded_with_zeros():
    def view(text, padding):
        return len(text).to_bytes(4, "little") + text.ljust(12, padding)

    texts = [b"", b"ab", b"abcde", b"abcdefghijk"]
    views = b"".join(view(text, padding) for padding in (b"\0", b"x", b"y") for text in texts)
    keys = pl.Series("k", pa.Array.from_buffers(pa.string_view(), 12, [None, pa.py_buffer(views)]))
    found = sketch.group_by(keys.to_frame(), "k").agg(pl.len(), n=sketch.approx_n_unique("k"))
    assert found.rows() == [(text.decode(), 3, 1) for text in texts]


@pytest.mark.parametrize("size", [13, 15, 16, 17, 32, 33, 70])
def test_long_keys_that_differ_in_one_byte(size, monkeypatch):
    monkeypatch.setattr("polars_sketch.stream.keys.table.MULTIPLIER", 0)
    keys = ["a" * at + "b" + "a" * (size - at - 1) for at in range(size)]
    assert sketch.group_by(pl.DataFrame({"k": keys * 9}), "k").agg(pl.len()).rows() == [(key, 9) for key in keys]


def test_more_keys_than_the_table_is_wide():
    random = np.random.default_rng(0)
    frame = pl.DataFrame({f"k{at}": pl.Series([0, None, 1]).gather(random.integers(0, 3, 50)) for at in range(40)})
    twice = pl.concat([frame, frame])
    assert_frame_equal(
        sketch.group_by(twice, pl.all()).agg(pl.len()), twice.group_by(pl.all(), maintain_order=True).len()
    )


def test_small_keys_that_share_their_low_bits():
    keys = np.repeat([0, -1, 2**15, 2**15 - 1, 2**32, -(2**31), 0, 2**15], 100_000)
    frame = pl.DataFrame({"k": keys})
    assert_frame_equal(sketch.group_by(frame, "k").agg(pl.len()), frame.group_by("k", maintain_order=True).len())


def test_categorical_keys_outlive_their_batches():
    accumulator = sketch.Accumulator(pl.len(), by="k")
    for names in (["b", "a"], ["c", "a"]):
        accumulator.update(pl.DataFrame({"k": names}, {"k": pl.Categorical("only here")}))
    assert accumulator.result().rows() == [("b", 1), ("a", 2), ("c", 1)]


@pytest.mark.parametrize("lg_k", [4, 7, 12, 18])
@pytest.mark.parametrize("dtype", [pl.Int64, pl.Categorical])
def test_thread_local_sketches_of_every_form_give_the_bytes_of_the_plain_expression(lg_k, dtype, monkeypatch):
    thread_local_rows, add = [], ThreadLocalWindows.add
    monkeypatch.setattr(
        ThreadLocalWindows, "add", lambda *given: thread_local_rows.append(len(given[1])) or add(*given)
    )
    # Make room for all groups on any processor.
    monkeypatch.setattr(strategies, "thread_local_bytes", lambda: 64 << max(lg_k, 12))
    random = np.random.default_rng(lg_k)
    keys = random.integers(0, 12, 900_000)
    values = pl.Series(random.integers(0, 3**keys) % 20_000).scatter(np.flatnonzero(keys % 5 == 1)[::2], None)
    frame = pl.DataFrame({"k": keys, "v": values.cast(pl.String).cast(dtype)}).with_columns(
        pl.when(k=0).then(None).otherwise("v").alias("v")
    )
    expected = frame.group_by("k", maintain_order=True).agg(
        sketch.hll(pl.col("v").cast(pl.String if dtype == pl.Categorical else dtype), lg_k=lg_k)
    )
    assert_frame_equal(sketch.group_by(frame, "k").agg(sketch.hll("v", lg_k=lg_k)), expected)
    accumulator = sketch.Accumulator(sketch.hll("v", lg_k=lg_k), by="k")
    for batch in frame.iter_slices(299_000):
        accumulator.update(batch)
    assert_frame_equal(accumulator.result(), expected)
    assert sum(thread_local_rows) == 2 * len(frame) - len(frame) % 299_000  # The last batch is too short to go live.


def long_views(texts, picks):
    """Rows that share their views, as those from a Parquet dictionary do."""
    return pl.Series("k", texts).gather(picks)


def test_equal_views_of_other_long_strings():
    picks = np.arange(6000) % 3
    row_buffers = [long_views([f"the same start {part} {at}" for at in range(3)], picks) for part in range(5)]
    frame = pl.concat(row_buffers, rechunk=False).to_frame()
    expected = frame.group_by("k", maintain_order=True).len()
    assert (frame.n_chunks(), expected.height) == (5, 15)
    assert_frame_equal(sketch.group_by(frame, "k").len(), expected)
    accumulator = sketch.Accumulator(pl.len(), by="k")
    for row_buffer in row_buffers:
        accumulator.update(row_buffer.to_frame())
    assert_frame_equal(accumulator.result(), expected)


@pytest.mark.parametrize("width", range(1, 7))
@pytest.mark.parametrize("keys", [40, 3000, 90_000])
def test_keys_that_come_and_go(width, keys):
    """The key cache grows, fills, is cleared and is bypassed. Nulls lie over zeros, which are keys too."""
    random, rows = np.random.default_rng(width), 500_000
    drifting = random.integers(0, keys, rows) + np.arange(rows) // 100_000 * keys // 2
    frame = pl.DataFrame({f"k{at}": drifting // (at + 1) << 11 * (at % 3) for at in range(width)})
    frame = frame.with_columns(frame["k0"].scatter(np.flatnonzero(drifting % 17 == 1), None))
    expected = frame.group_by(pl.all(), maintain_order=True).len()
    assert_frame_equal(sketch.group_by(frame, pl.all()).len(), expected)


def test_an_earlier_morsel_does_not_inherit_the_keys_of_a_later_one():
    pool = KeyCachePool(1)
    used = pool.take((1, 5))
    pool.give_back(used, (1, 5))
    assert pool.take((2, 0)) is used
    pool.give_back(used, (2, 3))
    assert pool.take((2, 2)) is not used


def test_keys_of_a_failed_update_are_forgotten():
    accumulator = sketch.Accumulator(pl.sum("v"), by="k")
    accumulator.update(pl.DataFrame({"k": [1], "v": [1]}))
    with pytest.raises(sketch.SketchError, match="overflows"):
        accumulator.update(pl.DataFrame({"k": [2, 2], "v": [2**62] * 2}))
    accumulator.update(pl.DataFrame({"k": [3, 2], "v": [5, 7]}))
    assert accumulator.result().rows() == [(1, 1), (3, 5), (2, 7)]


def test_batches_with_new_keys_are_not_kept_until_their_round_ends():
    """In data sorted by time every batch has new keys, and the table often has to grow."""
    rows, before, held = 600_000, pa.total_allocated_bytes(), []

    def batches():
        for day in range(24):
            held.append(pa.total_allocated_bytes() - before)
            yield pa.record_batch({"k": pc.add(np.arange(rows) % 300, 300 * day)})

    accumulator = sketch.Accumulator(pl.len(), by="k")
    accumulator.update(pa.RecordBatchReader.from_batches(pa.schema({"k": pa.int64()}), batches()))
    assert accumulator.result()["len"].to_list() == [2000] * 7200
    assert max(held) < (2 * pl.thread_pool_size() + 2) * 8 * rows
