"""A long batch is worked on in pieces."""

import numpy as np
import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.stream.sources.morsels import MAX_MORSEL_ROWS, Morsel, Rounds


def test_pieces_are_short_and_hold_every_row_once():
    keys = pl.Series(np.arange(3 * MAX_MORSEL_ROWS + 1))
    rounds = Rounds([Morsel(len(keys), {"k": ColumnView(keys)}, {})])
    pieces = [piece for first, others in rounds for piece in (first, *others)]
    assert max(piece.height for piece in pieces) <= MAX_MORSEL_ROWS
    assert pl.concat(piece.keys["k"].series() for piece in pieces).equals(keys)
