"""A long batch is worked on in pieces."""

import numpy as np
import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.stream.sources.pieces import MOST_PIECE_ROWS, Piece, Rounds


def test_pieces_are_short_and_hold_every_row_once():
    keys = pl.Series(np.arange(3 * MOST_PIECE_ROWS + 1))
    rounds = Rounds([Piece(len(keys), {"k": ColumnView(keys)}, {})])
    pieces = [piece for first, others in rounds for piece in (first, *others)]
    assert max(piece.height for piece in pieces) <= MOST_PIECE_ROWS
    assert pl.concat(piece.keys["k"].series() for piece in pieces).equals(keys)
