"""Deciding which inputs can be computed one batch at a time, and rewriting those that drop or multiply rows.

A filter is rewritten as a mask, and an `explode` as one list for each row. Either way, the input keeps one entry for
each row, and so stays aligned with the keys. The functions accept only forms of expression that they recognise step by
step. For any other form they return None or False.
"""

from typing import Any, NamedTuple

import polars as pl

from polars_sketch.stream.planning.expression_tree import (
    are_same,
    columns_of,
    depends_on_rows,
    holds_function,
    inputs_of,
    is_explode,
    is_filter,
    is_function,
    repeats_names,
    row_inputs_of,
    steps_in,
    strip_aliases,
)
from polars_sketch.stream.planning.names import HIDDEN, single_name, with_hidden_name
from polars_sketch.stream.planning.rebuilding import CannotRebuildError, replace_subexpressions, with_inputs


class Masked(NamedTuple):
    """An input rewritten as a value for every row, and a mask of the rows that count.

    Without a mask, all rows count.
    """

    values: pl.Expr
    mask: pl.Expr | None = None

    def with_nulls(self) -> pl.Expr:
        """Return the values, with a null in each row that does not count."""
        return self.values if self.mask is None else pl.when(self.mask).then(self.values)

    def and_mask(self, condition: pl.Expr) -> "Masked":
        """Return the same values, counting only the rows that also meet `condition`."""
        return Masked(self.values, condition if self.mask is None else condition & self.mask)


def is_row_wise(expr: pl.Expr, empty_frame: pl.LazyFrame) -> bool:
    """Return whether each row's result depends on that row alone.

    Polars' optimiser pushes a slice down past an expression exactly when it is row-wise, so this looks at the optimised
    plan. A filter would not work as the probe, because Polars also pushes a filter past a window over the filtered
    column.
    """
    if expr.meta.is_column_selection(allow_aliasing=True):
        return True
    if expr.meta.is_literal(allow_aliasing=True):
        return pl.select(expr).height == 1
    probe = empty_frame.with_columns(with_hidden_name(expr, HIDDEN)).slice(1, 1)
    return not probe.explain(optimizations=pl.QueryOptFlags.none(slice_pushdown=True)).lstrip().startswith("SLICE")


def is_scalar(expr: pl.Expr, empty_frame: pl.LazyFrame) -> bool:
    """Return whether the expression gives a single value for all rows, as a literal or `lower_bound` does.

    Inside `agg`, any other expression gives a list, so its dtype differs from that in `select`.
    """
    hidden = with_hidden_name(expr, HIDDEN)
    selected_dtypes = empty_frame.select(hidden).collect_schema().dtypes()
    grouped_dtypes = empty_frame.group_by(pl.lit(0).alias(f"key{HIDDEN}")).agg(hidden).collect_schema().dtypes()[1:]
    return any(left == right for left, right in zip(selected_dtypes, grouped_dtypes, strict=True))


def to_masked(expr: pl.Expr, empty_frame: pl.LazyFrame) -> Masked | None:
    """Rewrite an input as row-wise values and a mask, keeping its names. Return None if that is not possible.

    The mask replaces the steps `filter`, `drop_nulls` and `drop_nans`.
    """
    if (columns := columns_of(expr, empty_frame)) is None or repeats_names(expr, empty_frame):
        return None
    if is_row_wise(expr, empty_frame):
        return Masked(expr)
    result = _mask_last_step(expr, empty_frame)
    return result if result is not None and columns_of(result.with_nulls(), empty_frame) == columns else None


def _mask_last_step(expr: pl.Expr, empty_frame: pl.LazyFrame) -> Masked | None:
    """Do the work of `to_masked` for an expression that is not row-wise.

    The inputs of its last step are rewritten first, and must all have the same mask. Then the last step either narrows
    that mask, or is applied to the rewritten inputs.
    """
    inputs = row_inputs_of(expr)
    masked_inputs = {i: to_masked(operand, empty_frame) for i, operand in enumerate(inputs) if depends_on_rows(operand)}
    maskable = {i: masked_input for i, masked_input in masked_inputs.items() if masked_input is not None}
    if not masked_inputs or len(maskable) < len(masked_inputs):
        return None
    first, *rest = maskable.values()
    if not all(same_mask(other.mask, first.mask) for other in rest):
        return None
    # A constant input is left as it is. Polars judges it together with the step that takes it, since a step such as
    # `is_in` may take a whole Series.
    new_inputs = [maskable[i].with_nulls() if i in maskable else operand for i, operand in enumerate(inputs)]
    if is_filter(expr):
        return first.and_mask(new_inputs[1]) if 0 in maskable and is_row_wise(new_inputs[1], empty_frame) else None
    if expr.meta.eq(inputs[0].drop_nulls()):
        return first.and_mask(first.values.is_not_null())
    if expr.meta.eq(inputs[0].drop_nans()):
        return _mask_nans(first, empty_frame)
    if first.mask is None:
        return None
    try:
        # A step after a filter gets nulls in the dropped rows, so that it cannot fail on their values.
        values = with_inputs(expr, new_inputs)
        if not is_row_wise(values, empty_frame):
            return None
        bodies = inputs_of(expr)[len(inputs) :]  # The body of `list.eval` or a similar step.
        if (is_function(expr) or any(map(holds_function, bodies))) and _fit_in_lists(
            [values, *new_inputs], empty_frame
        ):
            values = _apply_to_passing_rows(expr, {i: new_inputs[i] for i in maskable}, first.mask)
    except CannotRebuildError:
        return None
    return Masked(values, first.mask)


def _apply_to_passing_rows(function: pl.Expr, columns: dict[int, pl.Expr], mask: pl.Expr) -> pl.Expr:
    """Apply a step that calls a user's function to only the rows that pass the mask.

    The function must not see the dropped rows, even as nulls. So each row becomes a list of one element, or an empty
    list if the row is dropped, and the function is applied to the elements. `columns` has the step's new inputs by
    their position.
    """
    if len(columns) == 1:
        (rows,), elements = columns.values(), dict.fromkeys(columns, pl.element())
    else:
        rows = pl.struct(column.alias(str(i)) for i, column in columns.items())
        elements = {i: pl.element().struct.field(str(i)) for i in columns}
    old_inputs = row_inputs_of(function)
    inputs = [_named_like(elements[i], old) if i in columns else old for i, old in enumerate(old_inputs)]
    lists = rows.repeat_by(mask.fill_null(False).cast(pl.UInt32))
    return _named_like(lists.list.eval(with_inputs(function, inputs)).list.first(), function)


def _fit_in_lists(exprs: list[pl.Expr], empty_frame: pl.LazyFrame) -> bool:
    """Return whether the expressions' values can be put in lists. Polars has no lists of Objects."""
    return not any(dtype == pl.Object for expr in exprs for _, dtype in columns_of(expr, empty_frame) or [])


def _named_like(expr: pl.Expr, model: pl.Expr) -> pl.Expr:
    name = single_name(model)
    return expr if name is None else expr.alias(name)


def _mask_nans(rows: Masked, empty_frame: pl.LazyFrame) -> Masked | None:
    """Apply `drop_nans` as a mask. Return None if the columns are a mix of floats and non-numbers."""
    dtypes = empty_frame.select(rows.values).collect_schema().dtypes()
    if not any(dtype.is_float() for dtype in dtypes):
        return rows
    return rows.and_mask(rows.values.is_nan().ne_missing(True)) if all(dtype.is_numeric() for dtype in dtypes) else None


def same_mask(left: pl.Expr | None, right: pl.Expr | None) -> bool:
    return left is right if left is None or right is None else are_same(left, right)


def explodes(expr: pl.Expr) -> bool:
    """Return whether some step of the expression explodes a column's lists into rows."""
    return any(is_explode(step) and depends_on_rows(step) for step in steps_in(expr))


def exploded_as_lists(expr: pl.Expr, empty_frame: pl.LazyFrame) -> Masked | None:
    """Rewrite an input that has an `explode`, and row-wise steps after it, as one list for each row.

    Apart from nulls, the lists hold the values that the original input gives. Return None if that is not possible.
    """
    step = strip_aliases(expr)
    explode_step = next(filter(is_explode, steps_in(step)), None)
    if explode_step is None or not columns_of(explode_step, empty_frame):
        return None
    lists = _explode_input_as_lists(inputs_of(explode_step)[0], empty_frame)
    if lists is None or explode_step is step:
        return lists
    if explode_step.meta.has_multiple_outputs():
        return None
    dtype: Any
    ((name, dtype),) = empty_frame.select(explode_step).collect_schema().items()

    def apply_steps_to(elements: pl.Expr) -> pl.Expr:
        return replace_subexpressions(
            step, lambda subexpr: elements.alias(name) if are_same(subexpr, explode_step) else None
        )

    try:
        on_elements, on_column = apply_steps_to(pl.element()), apply_steps_to(pl.col(HIDDEN))
    except CannotRebuildError:
        return None
    null_row = pl.DataFrame(schema={HIDDEN: dtype}).clear(1)
    if depends_on_rows(on_elements) or to_masked(on_column, null_row.lazy()) is None:
        return None
    # An empty list may explode into a null, and later steps may turn that null into a value. Built-in steps are tested
    # on a null, but a user's function must not be called on made-up data, so it gets the real nulls.
    if holds_function(on_column) and not explodes(inputs_of(explode_step)[0]):
        lists = lists._replace(values=_with_null_elements(lists.values, explode_step, dtype))
    elif not _maps_null_to_null(on_column, null_row):
        return None
    values = lists.values.list.eval(on_elements)
    # `list.eval` may also evaluate the elements beneath a null list, so nulls would not hide the dropped rows.
    return Masked(
        values if lists.mask is None else _apply_to_passing_rows(values, {0: lists.values}, lists.mask), lists.mask
    )


def _with_null_elements(lists: pl.Expr, explode: pl.Expr, dtype: Any) -> pl.Expr:
    """Return the lists, with `[null]` in place of each empty or null list that this `explode` turns into a null."""
    samples = pl.Series([[], None], dtype=pl.List(pl.Int8))
    on_sample = with_inputs(explode, [pl.col(HIDDEN)])
    for_empty, for_null = (len(samples[[i]].to_frame(HIDDEN).select(on_sample)) > 0 for i in range(2))
    gives_null = ((lists.list.len() == 0) & for_empty).fill_null(False) | (lists.is_null() & for_null)
    return pl.when(~gives_null).then(lists).otherwise(pl.lit(pl.Series(dtype=dtype).clear(1)).implode())


def _explode_input_as_lists(expr: pl.Expr, empty_frame: pl.LazyFrame) -> Masked | None:
    """Rewrite the input of an `explode` as one list for each row. Return None if that is not possible."""
    rows = to_masked(expr, empty_frame)
    lists = rows or exploded_as_lists(expr, empty_frame)
    dtypes = empty_frame.select(expr).collect_schema().dtypes()
    if lists is None or not all(isinstance(dtype, pl.List | pl.Array) for dtype in dtypes):
        return None
    if rows is None:  # This is the second `explode` of a list of lists.
        return Masked(lists.values.list.eval(pl.element().explode(empty_as_null=False)), lists.mask)
    return Masked(rows.values.arr.to_list(), rows.mask) if all(dtype == pl.Array for dtype in dtypes) else rows


def _maps_null_to_null(steps: pl.Expr, null_row: pl.DataFrame) -> bool:
    """Return whether the steps leave a null as null. An empty list may explode into a null."""
    try:
        return not null_row.select(steps).to_series().count()
    except pl.exceptions.PolarsError:
        return False
