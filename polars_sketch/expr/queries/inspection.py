"""Queries on what a sketch is, which every kind answers."""

import functools
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.batch import reading
from polars_sketch.columns.buffers import masked_series, spans_of, storage_of, struct_series, validity
from polars_sketch.core.tokens import Token
from polars_sketch.expr.options import as_single_expr
from polars_sketch.expr.queries.arguments import ask
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.summaries import is_known, summaries
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import HEADER, select_headers
from polars_sketch.kinds.interfaces import CountsRows
from polars_sketch.kinds.registry import KINDS, split_by_kind
from polars_sketch.stream.stored import stored_spans

# Programs may rely on the order of these fields of `info`. The parameters of new kinds are appended automatically.
_FIRST_FIELDS = (
    *("lg_k", "k", "bits", "t", "trials", "alpha", "variables", "width", "depth", "rank", "dimensions", "seed"),
    *("scale", "max_buckets", "item_type", "mode", "capacity", "fpp", "register_bits", "limits"),
)
_DTYPES: dict[str, Any] = {"i": pl.Int64, "f": pl.Float64, "U": pl.String}  # The keys are NumPy's `dtype.kind`.
# Kinds with these tokens show the default seed even where their builder takes none.
_SHOW_SEED = Token.COUPON, Token.HASH, Token.VALUE, Token.VECTOR


@functools.cache
def _parameter_dtypes() -> dict[str, Any]:
    """Return the dtype of each field of `info`. There is a field for every parameter of any kind."""
    dtypes: dict[str, Any] = dict.fromkeys(_FIRST_FIELDS)
    for kind in KINDS.values():
        dtypes |= {name: _DTYPES[values.dtype.kind] for name, values in kind.parameters(np.zeros(1, HEADER)).items()}
    return dtypes


def info(column: Columns, *more: Columns) -> SketchExpr:
    """The kind and parameters of each sketch, as a struct. A null gives null.

    It has a field for every builder's options, null where the kind has no such option.

    Examples
    --------
    >>> users = pl.DataFrame({"user": [1, 2]}).select(sketch.hll("user", lg_k=14))
    >>> users.select(sketch.info("user").struct.field("kind", "lg_k")).row(0)
    ('hll', 14)
    """
    return map_elementwise(
        [as_single_expr(column, *more)], pl.Struct({"kind": pl.String, **_parameter_dtypes()}), _info
    )


def summary(column: Columns, *more: Columns) -> SketchExpr:
    """One line about each sketch for people to read, as `String`. Never raises; a null gives null.

    The line tells what the sketch holds, and then its kind, options and size. The wording may change between releases,
    so programs should use `info` and the other queries.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(4000)}).select(sketch.hll("user"))
    >>> users.select(sketch.summary("user")).item()
    'about 4,014 distinct; hll(lg_k=12), 2.1 KB'
    """
    return map_elementwise([as_single_expr(column, *more)], pl.String, summaries)


def n_rows(column: Columns) -> SketchExpr:
    """How many rows each sketch has counted, or their total weight, as `UInt64`. A null gives null.

    For the kinds that record it: the quantile sketches, `stats`, `exact`, `frequent_items`, `count_min`,
    `count_sketch`, `ams` and `bigquery_hll`. Skipped rows, such as nulls, do not count.

    Examples
    --------
    >>> times = pl.DataFrame({"ms": [10, None, 30], "n": [5, 1, 2]}).select(sketch.exp_histogram("ms", weight="n"))
    >>> times.select(sketch.n_rows("ms")).item()
    7
    """
    return map_elementwise([as_single_expr(column)], pl.UInt64, _n_rows)


def is_valid(column: Columns, *more: Columns) -> SketchExpr:
    """Whether each value is a sketch that the queries accept. Never raises; a null gives null.

    Examples
    --------
    >>> stored = pl.DataFrame({"user": [1, 2]}).select(sketch.hll("user")).item()
    >>> pl.DataFrame({"user": [stored, stored[:-1]]}).select(sketch.is_valid("user")).to_series().to_list()
    [True, False]
    """
    return map_elementwise([as_single_expr(column, *more)], pl.Boolean, _is_valid)


def _info(sketches: pl.Series) -> pl.Series:
    headers = reading.read(stored_spans(sketches)).headers
    fields = {name: pl.Series(dtype=dtype).clear(len(headers)) for name, dtype in _parameter_dtypes().items()}
    for kind, rows in split_by_kind(headers):
        kind_headers, positions = select_headers(headers, rows), np.arange(len(headers))[rows]
        seeds = {"seed": kind_headers["seed"]} if kind.token in _SHOW_SEED else {}
        for name, values in {**seeds, **kind.parameters(kind_headers)}.items():
            has_value = is_known(name, values)
            fields[name].scatter(positions[has_value], pl.Series(values[has_value]).cast(fields[name].dtype))
    names = pl.Series([KINDS[code].name if code in KINDS else None for code in range(max(KINDS) + 1)])
    return struct_series({"kind": names.gather(headers["kind"].astype(np.uint32)), **fields}, validity(sketches))


def _n_rows(sketches: pl.Series) -> pl.Series:
    rows = ask(sketches, "n_rows", CountsRows, lambda kind, batch: kind.n_rows(batch), np.uint64(0))
    return masked_series(rows, validity(sketches))


def _is_valid(sketches: pl.Series) -> pl.Series:
    sketches = storage_of(sketches)
    is_valid_sketch = np.zeros(len(sketches), np.bool_)
    if sketches.dtype == pl.Binary:
        is_valid_sketch = reading.inspect(spans_of(sketches)).headers["fault"] == 0
    return masked_series(is_valid_sketch, validity(sketches))
