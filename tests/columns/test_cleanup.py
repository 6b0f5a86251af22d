"""Memory that Polars lends or is lent is freed, and freeing it loses no Ctrl-C."""

import _thread
import operator
import time
import weakref

import numpy as np
import polars as pl
import pytest

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.view_array import ViewArray


def exported_column(series):
    column = ColumnView(series)
    column.position()
    return column


@pytest.mark.parametrize(
    "make",
    [lambda: exported_column(pl.Series([1, 2])), lambda: ViewArray(2, 0, 0, is_text=True)],
    ids=["chunks from Polars", "strings for Polars"],
)
def test_a_ctrl_c_that_comes_as_memory_is_freed_is_raised(make):
    held = [make()]

    def interrupt_and_free():
        list(map(operator.call, [_thread.interrupt_main, held.clear]))  # No Python code runs between the two.
        time.sleep(0)

    with pytest.raises(KeyboardInterrupt):
        interrupt_and_free()
    assert not held


def test_every_chunk_is_held_until_the_column_is_freed():
    arrays = [np.arange(100), np.arange(200), np.arange(300)]
    references = list(map(weakref.ref, arrays))
    column = exported_column(pl.concat(map(pl.Series, arrays), rechunk=False))
    del arrays
    assert all(reference() is not None for reference in references)
    del column
    assert all(reference() is None for reference in references)
