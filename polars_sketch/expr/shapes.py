"""Builds our expressions so that Polars calls Python once per batch, and not once per group.

An aggregating `map_batches` runs once per group. So an aggregation here is an `implode`, which collects each group into
a list, followed by an elementwise function that turns many lists into as many sketches.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from polars_sketch.batch import building
from polars_sketch.columns.buffers import binary_series, flatten
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.tokenize import check_dtype
from polars_sketch.core.cancellation import safe_at_exit
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.expr.options import all_columns
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.stream.planning.expression_tree import is_filter, is_slice, reads_columns, steps_in
from polars_sketch.stream.planning.operations import DTYPE_ONLY, Shape, marker, marker_from_words
from polars_sketch.stream.planning.row_wise import explodes
from polars_sketch.stream.stored import looks_like_sketches, warn_input_holds_sketches
from polars_sketch.stream.tokens import build_from_values, tokens_for, unpaired_error

_TOKEN_DTYPES = {Token.COUPON: pl.UInt32, Token.HASH: pl.Int64, Token.BLOOM: pl.Int64}


def map_elementwise(
    inputs: Sequence[pl.Expr], dtype: Any, function: Callable[..., pl.Series], *options: Any
) -> SketchExpr:
    """Call `function(*series, *options)` on batches of rows. The function must be importable, so that plans pickle."""
    return cast(SketchExpr, pl.map_batches(inputs, partial(_call, function, options), dtype, is_elementwise=True))


@safe_at_exit
def _call(function: Callable[..., pl.Series], options: Any, series: Sequence[pl.Series], **_: Any) -> pl.Series:
    return function(*series, *options).alias(series[0].name)


def imploded(inputs: list[pl.Expr], *, ordered: bool = True) -> tuple[pl.Expr, Shape]:
    """Collect each input's rows into a list per group.

    Also returns the `Shape`, which tells the planner of `sketch.group_by` where to find the inputs in the expression.
    """
    if len(inputs) == 1:
        return inputs[0].implode(maintain_order=ordered), "bare"
    # A struct is the only way to combine several expressions into one. Each is imploded first, because the inputs may
    # differ in length.
    return pl.struct(values.implode(maintain_order=ordered) for values in inputs).struct.unnest(), "packed"


def null_like(inputs: list[pl.Expr]) -> pl.Expr:
    """Return, for each input, an aggregation that gives a null of the input's dtype.

    It passes the input's dtype on to a later step. `sketch.group_by` recognises it, and computes nothing for it.
    """
    # Polars makes one call for all groups only if every input of that call went through `implode`.
    first_lists = [values.first().implode() for values in inputs]
    # Polars remembers the dtype that a Python function had in its first query, which breaks a later query on another
    # dtype. It does not do so in an expression that has an `eval` step, so one is added that changes nothing.
    first_values = [first_list.list.eval(pl.element()).list.first() for first_list in first_lists]
    firsts = first_values[0] if len(first_values) == 1 else pl.struct(first_values).struct.unnest()
    return map_elementwise([firsts, marker_from_words(DTYPE_ONLY)], pl.self_dtype(), _all_null)


def _all_null(values: pl.Series, _label: pl.Series) -> pl.Series:
    return values.clear(len(values))


def builder(columns: tuple[Columns, ...], config: SketchConfig, second_input: pl.Expr | None = None) -> SketchExpr:
    """Return the aggregation that builds sketches of `columns`.

    `second_input`, such as weights, must have a value for each row of `columns`, or be a literal.
    """
    inputs = all_columns(columns, second_input)
    if (
        second_input is not None
        and reads_columns(second_input)
        and any(explodes(values) != explodes(second_input) for values in inputs)
    ):
        raise SketchError(
            "only one of a builder's two inputs is exploded; explode the frame first, so that rows pair up"
        )
    token_dtype, ordered = _TOKEN_DTYPES.get(config.token), config.kind.ordered or second_input is not None
    hashed = len(inputs) == 1 and token_dtype is not None and second_input is None and not _drops_rows(inputs[0])
    shape: Shape = "wrapped"
    if hashed:
        # Hash first, because the implode holds every row, and tokens are smaller than most values.
        lists = map_elementwise(inputs, token_dtype, _hash, config).implode(maintain_order=ordered)
    elif len(inputs) == 1 and hasattr(pl, "pipe_with_dtype"):
        # Check the dtype before the implode, so that an Object column gets our error message. Polars 1 has no
        # `pipe_with_dtype`, so there the column gets Polars' own error.
        lists = pl.pipe_with_dtype(inputs, partial(_check_input_dtype, config.token)).implode(maintain_order=ordered)
    else:
        lists, shape = imploded(inputs, ordered=ordered)
    if second_input is None:
        return map_elementwise([lists, marker(config, shape)], pl.Binary, _build, config, hashed)
    arguments = [lists, second_input.implode(), marker(config, shape)]
    return map_elementwise(arguments, pl.Binary, _build_paired, config, not reads_columns(second_input))


def _check_input_dtype(token: Token, inputs: list[tuple[pl.Expr, Any]]) -> pl.Expr:
    ((values, dtype),) = inputs
    check_dtype(dtype, token)
    return values


def _drops_rows(values: pl.Expr) -> bool:
    """Guess whether the input filters or slices its rows. A wrong guess costs only speed.

    After such a step, Polars calls even an elementwise function once per group. So `builder` does not hash such an
    input before the implode.
    """
    return any(is_filter(step) or is_slice(step) for step in steps_in(values))


def _hash(values: pl.Series, config: SketchConfig) -> pl.Series:
    if looks_like_sketches(values):
        warn_input_holds_sketches(values.name)
    return pl.Series(tokens_for(config, ColumnView(values), None, parallel=True).rows)


def _build(lists: pl.Series, _marker: pl.Series, config: SketchConfig, hashed: bool) -> pl.Series:
    elements, group_offsets = flatten(lists)
    if hashed:
        return binary_series(building.build(config, Tokens(elements.to_numpy()), group_offsets))
    return _build_from_values(config, elements.alias(lists.name), None, group_offsets)


def _build_paired(
    lists: pl.Series, second_lists: pl.Series, _marker: pl.Series, config: SketchConfig, is_literal: bool
) -> pl.Series:
    (elements, group_offsets), (second_input, second_offsets) = flatten(lists), flatten(second_lists)
    if is_literal and len(second_lists) and np.diff(second_offsets).max(initial=0) == 1:
        second_input = second_input.new_from_index(0, len(elements))
    elif len(lists) and not np.array_equal(group_offsets, second_offsets):
        raise unpaired_error()
    return _build_from_values(
        config, elements.alias(lists.name), ColumnView(second_input.head(len(elements))), group_offsets
    )


def _build_from_values(
    config: SketchConfig, values: pl.Series, second_input: ColumnView | None, group_offsets: Ints
) -> pl.Series:
    if looks_like_sketches(values):
        warn_input_holds_sketches(values.name)
    return binary_series(build_from_values(config, values, group_offsets, second_input, parallel=True))
