"""A long batch is worked on in morsels."""

import numpy as np
import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.stream.sources.morsels import MAX_MORSEL_ROWS, Morsel, Rounds


def test_morsels_are_short_and_hold_every_row_once():
    keys = pl.Series(np.arange(3 * MAX_MORSEL_ROWS + 1))
    rounds = Rounds([Morsel(len(keys), {"k": ColumnView(keys)}, {})])
    morsels = [morsel for first, others in rounds for morsel in (first, *others)]
    assert max(morsel.height for morsel in morsels) <= MAX_MORSEL_ROWS
    assert pl.concat(morsel.keys["k"].series() for morsel in morsels).equals(keys)
