"""Queries on whether a value occurred."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.batch.reading import CachedReader
from polars_sketch.columns.buffers import masked_series
from polars_sketch.columns.canonical import canonical, label_of
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.tokenize import tokenize
from polars_sketch.core.jit import Flags, Ints
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import Rows
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.expr.queries.arguments import look_up, paired
from polars_sketch.expr.queries.probes import warn_of_type_mismatch
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.interfaces import TestsMembership


def contains(column: Columns, value: Any) -> SketchExpr:
    """Whether `value` occurred, as `Boolean`. A null sketch or a null value gives null.

    `exact` is exact. `bloom` is always true for a value that occurred, and is also true for a small share of other
    values.

    Parameters
    ----------
    column
        Sketches of one of those kinds. With a single sketch, such as `pl.lit(stored)`, every value is looked up in that
        sketch.
    value
        A literal or an expression; a `str` is a literal. Give it the sketched column's type, as in `pl.lit(0.1,
        pl.Float32)`: 0.1 is a different value in Float32, Float64 and Decimal, and a Date never equals a Datetime.

    Warns
    -----
    SketchWarning
        If the sketch keeps values, but none of a matching type, as when you look for a string among Dates.

    Examples
    --------
    >>> seen = pl.DataFrame({"user": [1, 2]}).select(sketch.bloom("user", capacity=1000)).item()
    >>> pl.DataFrame({"user": [2, 3]}).filter(sketch.contains(pl.lit(seen), pl.col("user"))).rows()
    [(2,)]
    """
    return look_up(column, value, pl.Boolean, _contains)


def _contains(sketches: pl.Series, probes: pl.Series, reader: CachedReader) -> pl.Series:
    label_of(probes.dtype)
    spans, probes, valid = paired(sketches, probes, TestsMembership)

    def compute(kind: TestsMembership, batch: Sketches, sketch_indices: Ints, rows: Rows) -> Flags:
        if kind.token is not Token.VALUE:
            tokens = tokenize(ColumnView(probes), kind.token, DEFAULT_SEED, parallel=True)
            return kind.contains(
                batch, sketch_indices, tokens[rows if isinstance(rows, slice) else np.flatnonzero(rows)]
            )
        values = canonical(probes)[rows]
        warn_of_type_mismatch("contains", kind, batch, sketch_indices, probes.dtype, values.tags, valid[rows])
        return kind.contains(
            batch, sketch_indices, Tokens(querying.value_tokens(batch, sketch_indices, values.spans, values.tags))
        )

    return masked_series(
        querying.look_up(spans, len(probes), "contains", TestsMembership, compute, False, reader), valid
    )
