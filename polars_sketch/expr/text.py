"""Turning text into values to sketch."""

import polars as pl

from polars_sketch.columns import shingling
from polars_sketch.expr.options import as_single_expr, whole_number
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.parameters import Parameter

_LENGTH = Parameter("k", 1, 2**31 - 1)


def shingles(column: Columns, k: int) -> SketchExpr:
    """List the shingles of each row: all runs of `k` characters of a text, or of `k` elements of a list.

    Characters are Unicode code points. Anything shorter than `k` gives an empty list, and a null
    gives null. `String` gives `List(String)`, and `List(T)` gives `List(List(T))`.

    Beware of short texts: all texts shorter than `k` give the same empty set, so that `jaccard` of their sketches is 1.
    `text_minhash`, `join_similar` and `cluster` take such a text as one shingle.

    Examples
    --------
    >>> pl.DataFrame({"text": ["naïve", "no"]}).select(sketch.shingles("text", 3)).to_series().to_list()
    [['naï', 'aïv', 'ïve'], []]
    """
    return map_elementwise(
        [as_single_expr(column)], pl.self_dtype().wrap_in_list(), shingling.shingles, whole_number(_LENGTH, k)
    )
