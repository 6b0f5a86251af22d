"""Strings on their way from spans to a Series."""

import ctypes
import gc
import tracemalloc

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_series_equal

from polars_sketch.columns import buffers
from polars_sketch.columns.view_array import ViewArray
from polars_sketch.core.arrow_abi import ArrowArray

# Around the 12 bytes that fit inside a view, and more rows than one byte of a bitmap holds.
TEXTS = ["", None, "a", "é" * 6, "b" * 13, None, "c" * 5000, "d" * 11, "e", None]


@pytest.mark.parametrize("dtype", [pl.String, pl.Binary])
@pytest.mark.parametrize("picks", [None, [], [9, 6, 6, 0, 4]])
def test_strings_come_back_whole(dtype, picks):
    strings = pl.Series(TEXTS).cast(dtype)
    order = None if picks is None else np.array(picks, np.uint32)
    copied = buffers.binary_series(buffers.spans_of(strings), order, is_text=dtype == pl.String)
    assert_series_equal(copied, strings if picks is None else strings.gather(order))


@pytest.mark.parametrize("is_handed_over", [False, True])
def test_the_memory_of_strings_lasts_as_long_as_they_do_and_no_longer(is_handed_over):
    spans = buffers.spans_of(pl.Series(["x" * 1_000_000] * 8))
    buffers.binary_series(spans)
    tracemalloc.start()
    try:
        holder = buffers.binary_series(spans)[7:] if is_handed_over else ViewArray(8, 8_000_000, 1, is_text=True).data
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] > 8_000_000
        del holder
        assert tracemalloc.get_traced_memory()[0] < 100_000
    finally:
        tracemalloc.stop()


def test_an_array_that_was_moved_is_freed_by_its_new_owner_alone():
    """Arrow asks a new owner to clear only `release`. Polars clears every field, which would hide a double free."""
    ViewArray(0, 0, 0, is_text=True)  # The first one may load the compiler, which must not count.
    tracemalloc.start()
    try:
        strings = ViewArray(8, 8_000_000, 1, is_text=True)
        moved = ArrowArray.from_buffer_copy(strings._block.array)
        strings._block.array.release = None
        del strings
        assert tracemalloc.get_traced_memory()[0] > 8_000_000
        ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(moved.release)(ctypes.addressof(moved))
        assert tracemalloc.get_traced_memory()[0] < 100_000
    finally:
        tracemalloc.stop()


def test_strings_that_no_memory_holds():
    with pytest.raises(MemoryError, match="cannot allocate"):
        ViewArray(2**58, 0, 0, is_text=False)


@pytest.mark.slow
@pytest.mark.newest_polars
def test_more_strings_than_one_buffer_of_arrow_holds():
    strings = pl.Series([letter * 70_000_001 for letter in "abc"])
    order = np.arange(33, dtype=np.uint32) % 3
    copied = buffers.binary_series(buffers.spans_of(strings), order, is_text=True)
    assert (copied == strings.gather(order)).all()
    copied.to_arrow(compat_level=pl.CompatLevel.newest()).validate(full=True)
