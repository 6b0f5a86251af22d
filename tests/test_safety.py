"""Damaged bytes, the usual mistakes, limits, and awkward places to run."""

import base64
import re
import struct

import numpy as np
import polars as pl
import pytest
from cases import KEEP_VALUES, for_kinds
from support import ask, build, column, count, resealed, run_python

import polars_sketch as sketch
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.kinds.toolkit.envelope import EnvelopedKind


@pytest.mark.slow
@pytest.mark.newest_polars
def test_bounds_checks_reach_raw_memory_access(tmp_path):
    program = """
import numpy as np, pytest
from polars_sketch.core.jit import Bytes, kernel
from polars_sketch.core.memory import read_u32

@kernel
def read(data: Bytes, at: int) -> int:
    return read_u32(data, at)

assert read(np.ones(8, np.uint8), 4) == 0x01010101
for at in (5, -1):
    pytest.raises(IndexError, read, np.ones(8, np.uint8), at)
print("checked")
"""
    assert "checked" in run_python("-c", program, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))


@for_kinds(lambda case: case.checksum)
def test_any_flipped_bit_of_our_own_formats_is_noticed(case):
    stored = np.frombuffer(case.of(range(40)), np.uint8)
    flipped = np.packbits(np.unpackbits(stored) ^ np.eye(8 * len(stored), dtype=np.uint8), axis=1)
    assert not column([row.tobytes() for row in flipped]).select(sketch.is_valid("s").any()).item()


@for_kinds(lambda case: isinstance(BY_NAME[case.name], EnvelopedKind))
@pytest.mark.parametrize("n", [3, 300])
def test_a_wrong_body_is_refused_behind_a_right_checksum(case, n):
    stored = case.of(range(n))
    forged = column([resealed(stored[:-1]), resealed(stored + b"\1")])
    assert resealed(stored) == stored
    assert not forged.select(sketch.is_valid("s").any()).item(), "`check` must set `fault` for a body that is not sound"


def test_later_versions_and_sizes_out_of_range_are_named():
    stored = build(sketch.pcsa, [1])
    with pytest.raises(sketch.SketchError, match="upgrade polars_sketch"):
        count(stored[:4] + b"\2" + stored[5:])
    with pytest.raises(sketch.SketchError, match="lg_k must be 4 to 21, got 255"):
        count(resealed(stored[:16] + struct.pack("<I", 255) + stored[20:]))


@pytest.mark.parametrize("values", [[1, 2], ["ann"], [b"some raw bytes"], [b""], [0.5]])
def test_raw_values_in_place_of_sketches(values):
    frame = pl.DataFrame({"user": values})
    for query in (sketch.estimate, sketch.merge, sketch.cum_merge):
        with pytest.raises(sketch.SketchError, match=r"sketch\.hll\(column\)"):
            frame.select(query("user"))
    assert not frame.select(sketch.is_valid("user").any()).item()


@pytest.mark.parametrize("builder", [sketch.hll, sketch.theta, sketch.exact])
@pytest.mark.parametrize("n", [0, 1, 50, 9000])
@pytest.mark.parametrize("encoding", ["hex", "base64"])
def test_text_after_a_trip_through_csv(builder, n, encoding):
    stored = build(builder, range(n), pl.Int64)
    text = pl.DataFrame({"s": [None, stored.hex() if encoding == "hex" else base64.b64encode(stored).decode()]})
    for frame in (text, text.cast(pl.Binary)):
        with pytest.raises(sketch.SketchError, match=re.escape(f'.str.decode("{encoding}")')):
            frame.select(sketch.merge("s"))
    assert text.select(sketch.merge(pl.col("s").str.decode(encoding))).item() == stored


def test_a_list_of_sketches():
    lists = pl.DataFrame({"s": [[build(sketch.hll, [1]), build(sketch.hll, [2])]]})
    for query in (sketch.estimate, sketch.merge):
        with pytest.raises(sketch.SketchError, match=re.escape(".list.agg(pl.element().sketch.merge())")):
            lists.select(query("s"))
    assert count(lists.select(pl.col("s").list.agg(pl.element().sketch.merge())).item()) == 2


@for_kinds(lambda case: case.any_dtype)
def test_an_object_column(case):
    frame = pl.DataFrame({"g": [1], "v": pl.Series([object()], dtype=pl.Object)})
    error, message = sketch.SketchError, r"dtype Object.*map_elements"
    if pl.__version__.startswith("1.") and case.name in (*KEEP_VALUES, "tuple_sketch"):
        error, message = pl.exceptions.InvalidOperationError, "'object' dtype"
    for aggregate in (frame.select, frame.group_by("g").agg, sketch.group_by(frame, "g").agg):
        with pytest.raises(error, match=message):
            aggregate(case.expr("v"))


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: sketch.frequent_items("v", k=1e3), "pass an int, as in 1000"),
        (lambda: sketch.hll("v", 14), "pass options by keyword"),
        (lambda: sketch.hll(pl.Series([1])), "got a value of type Series"),
        (lambda: sketch.hll([]), "empty list of columns"),
        (lambda: sketch.bounds("v", 95), "between 0 and 1"),
        (lambda: sketch.affirmative_sample("v", alpha=1), "between 0 and 1"),
        (lambda: sketch.pcsa("v", seed=-1), "from 0 to 4294967295"),
        (lambda: sketch.moment("v", 0), "k must be a whole number from 1"),
        (lambda: sketch.frequency("v", object()), "literal that Polars takes"),
        (lambda: sketch.group_by([1, 2]), "DataFrame or a LazyFrame"),
        (lambda: sketch.Accumulator(by="k"), "nothing to aggregate"),
        (
            lambda: column([build(sketch.pcsa, [1])]).select(sketch.merge("s", lg_k=5)),
            "applies to hll, theta, compact_count",
        ),
    ],
)
def test_bad_arguments(mistake, remedy):
    with pytest.raises(sketch.SketchError, match=remedy):
        mistake()


def test_the_limit_on_nesting():
    def nested(depth):
        frame = pl.DataFrame({"v": [1, 2, 1]})
        for _ in range(depth):
            frame = frame.to_struct("v").to_frame()
        return frame["v"]

    assert len(ask(sketch.items, build(sketch.exact, nested(32)), nested(32).dtype)) == 2
    with pytest.raises(sketch.SketchError, match="32 levels"):
        build(sketch.hll, nested(33))


@pytest.mark.slow
def test_the_limit_on_a_kept_value():
    longest, too_long = pl.Series([bytes(2**26)]), pl.Series([bytes(2**26 + 1)])
    assert count(build(sketch.exact, longest)) == count(build(sketch.hll, too_long)) == 1
    with pytest.raises(sketch.SketchError, match="none over 67108864 bytes"):
        build(sketch.exact, too_long)


WORK = """
import numpy as np, polars as pl, polars_sketch as sketch

def work(_=None):
    frame = pl.DataFrame({"g": np.arange(1_200_000) % 3, "v": np.arange(1_200_000)})
    plain = frame.lazy().group_by("g", maintain_order=True).agg(sketch.hll("v")).collect()
    flat = frame.lazy().sketch.group_by("g").agg(sketch.hll("v")).collect()
    assert plain.equals(flat)
    return round(flat.select(sketch.cum_merge("v").sketch.estimate())["v"][-1], -5)
"""


@pytest.mark.slow
@pytest.mark.parametrize("threads", ["1", "2", "16"])
def test_eight_threads_at_once(threads):
    program = f"""{WORK}
from concurrent.futures import ThreadPoolExecutor
print(set(ThreadPoolExecutor(8).map(work, range(16))))
"""
    assert run_python("-c", program, POLARS_MAX_THREADS=threads).strip() == "{1200000.0}"


@pytest.mark.slow
def test_spawned_processes(tmp_path):
    (tmp_path / "program.py").write_text(f"""{WORK}
if __name__ == "__main__":
    import multiprocessing
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        print(set(pool.map(work, range(2))))
""")
    assert run_python(tmp_path / "program.py").strip() == "{1200000.0}"
