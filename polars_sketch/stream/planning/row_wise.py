"""Which inputs can be computed a batch at a time, and how to compute those that drop or multiply rows.

Each function shows that an expression is of a form that it knows, part by part. Anything else is None, or False.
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
    without_names,
)
from polars_sketch.stream.planning.names import HIDDEN, renamed, single_name
from polars_sketch.stream.planning.rebuilding import CannotRebuildError, replaced, with_inputs


class Masked(NamedTuple):
    """An input as a value for every row, and the rows in which that value counts; None for all."""

    values: pl.Expr
    kept: pl.Expr | None = None

    def with_nulls(self) -> pl.Expr:
        """The values, with a null in each row that does not count."""
        return self.values if self.kept is None else pl.when(self.kept).then(self.values)

    def narrowed(self, condition: pl.Expr) -> "Masked":
        return Masked(self.values, condition if self.kept is None else condition & self.kept)


def is_row_wise(expr: pl.Expr, blank: pl.LazyFrame) -> bool:
    """Whether each row's result depends on that row alone. Polars moves a slice below a step exactly then.

    A filter would not do as the probe: Polars also moves that below a window over the filtered column.
    """
    if expr.meta.is_column_selection(allow_aliasing=True):
        return True
    if expr.meta.is_literal(allow_aliasing=True):
        return pl.select(expr).height == 1
    probe = blank.with_columns(renamed(expr, HIDDEN)).slice(1, 1)
    return not probe.explain(optimizations=pl.QueryOptFlags.none(slice_pushdown=True)).lstrip().startswith("SLICE")


def is_scalar(expr: pl.Expr, blank: pl.LazyFrame) -> bool:
    """Whether it gives one value for all rows, as a literal does and `lower_bound`. `agg` makes a list of any other."""
    hidden = renamed(expr, HIDDEN)
    alone = blank.select(hidden).collect_schema().dtypes()
    grouped = blank.group_by(pl.lit(0).alias(f"key{HIDDEN}")).agg(hidden).collect_schema().dtypes()[1:]
    return any(one == other for one, other in zip(alone, grouped, strict=True))


def masked(expr: pl.Expr, blank: pl.LazyFrame) -> Masked | None:
    """The input in row-wise terms, under its own names. `filter`, `drop_nulls` and `drop_nans` become the mask."""
    if (columns := columns_of(expr, blank)) is None or repeats_names(expr, blank):
        return None
    if is_row_wise(expr, blank):
        return Masked(expr)
    found = _with_last_step(expr, blank)
    return found if found is not None and columns_of(found.with_nulls(), blank) == columns else None


def _with_last_step(expr: pl.Expr, blank: pl.LazyFrame) -> Masked | None:
    """`masked` for an input that is not row-wise: mask what its last step takes, all alike, and then apply that."""
    inputs = row_inputs_of(expr)
    parts = {at: masked(one, blank) for at, one in enumerate(inputs) if depends_on_rows(one)}
    present = {at: part for at, part in parts.items() if part is not None}
    if not parts or len(present) < len(parts):
        return None
    first, *others = present.values()
    if not all(same_mask(other.kept, first.kept) for other in others):
        return None
    # A constant stays as it is. Polars judges it with the step that takes it, as `is_in` may take a whole Series.
    filled = [present[at].with_nulls() if at in present else one for at, one in enumerate(inputs)]
    if is_filter(expr):
        return first.narrowed(filled[1]) if 0 in present and is_row_wise(filled[1], blank) else None
    if expr.meta.eq(inputs[0].drop_nulls()):
        return first.narrowed(first.values.is_not_null())
    if expr.meta.eq(inputs[0].drop_nans()):
        return _without_nans(first, blank)
    if first.kept is None:
        return None
    try:
        # A step after a filter meets nulls in the dropped rows, so that it cannot fail on their values.
        values = with_inputs(expr, filled)
        if not is_row_wise(values, blank):
            return None
        bodies = inputs_of(expr)[len(inputs) :]  # Of `list.eval` and the like.
        if (is_function(expr) or any(map(holds_function, bodies))) and _fit_in_lists([values, *filled], blank):
            values = _on_kept_rows(expr, {at: filled[at] for at in present}, first.kept)
    except CannotRebuildError:
        return None
    return Masked(values, first.kept)


def _on_kept_rows(function: pl.Expr, columns: dict[int, pl.Expr], kept: pl.Expr) -> pl.Expr:
    """A user's function must not see the dropped rows even as nulls. `columns` are its new inputs, by their position.

    Each row becomes a list of one element, or of none if it is dropped, and the function works on the elements.
    """
    if len(columns) == 1:
        (rows,), elements = columns.values(), dict.fromkeys(columns, pl.element())
    else:
        rows = pl.struct(column.alias(str(at)) for at, column in columns.items())
        elements = {at: pl.element().struct.field(str(at)) for at in columns}
    old_inputs = row_inputs_of(function)
    inputs = [_named_like(elements[at], old) if at in columns else old for at, old in enumerate(old_inputs)]
    lists = rows.repeat_by(kept.fill_null(False).cast(pl.UInt32))
    return _named_like(lists.list.eval(with_inputs(function, inputs)).list.first(), function)


def _fit_in_lists(exprs: list[pl.Expr], blank: pl.LazyFrame) -> bool:
    """Polars has no lists of Objects."""
    return not any(dtype == pl.Object for expr in exprs for _, dtype in columns_of(expr, blank) or [])


def _named_like(expr: pl.Expr, model: pl.Expr) -> pl.Expr:
    name = single_name(model)
    return expr if name is None else expr.alias(name)


def _without_nans(rows: Masked, blank: pl.LazyFrame) -> Masked | None:
    dtypes = blank.select(rows.values).collect_schema().dtypes()
    if not any(dtype.is_float() for dtype in dtypes):
        return rows
    return rows.narrowed(rows.values.is_nan().ne_missing(True)) if all(dtype.is_numeric() for dtype in dtypes) else None


def same_mask(left: pl.Expr | None, right: pl.Expr | None) -> bool:
    return left is right if left is None or right is None else are_same(left, right)


def explodes(expr: pl.Expr) -> bool:
    """Whether some step turns a column's lists into rows."""
    return any(is_explode(step) and depends_on_rows(step) for step in steps_in(expr))


def exploded(expr: pl.Expr, blank: pl.LazyFrame) -> Masked | None:
    """For `explode` and row-wise steps after it: lists of the elements that it gives, nulls apart."""
    step = without_names(expr)
    source = next(filter(is_explode, steps_in(step)), None)
    if source is None or not columns_of(source, blank):
        return None
    lists = _lists_in(inputs_of(source)[0], blank)
    if lists is None or source is step:
        return lists
    if source.meta.has_multiple_outputs():
        return None
    dtype: Any
    ((name, dtype),) = blank.select(source).collect_schema().items()

    def on(elements: pl.Expr) -> pl.Expr:
        return replaced(step, lambda part: elements.alias(name) if are_same(part, source) else None)

    try:
        on_elements, on_column = on(pl.element()), on(pl.col(HIDDEN))
    except CannotRebuildError:
        return None
    one_null = pl.DataFrame(schema={HIDDEN: dtype}).clear(1)
    if depends_on_rows(on_elements) or masked(on_column, one_null.lazy()) is None:
        return None
    if holds_function(on_column) and not explodes(inputs_of(source)[0]):  # A function is not tried on a made-up null.
        lists = lists._replace(values=_with_null_elements(lists.values, source, dtype))
    elif not _keeps_null(on_column, one_null):
        return None
    values = lists.values.list.eval(on_elements)
    # `list.eval` may also work on the elements under a null, so nulls would not hide the dropped rows from it.
    return Masked(values if lists.kept is None else _on_kept_rows(values, {0: lists.values}, lists.kept), lists.kept)


def _with_null_elements(lists: pl.Expr, explode: pl.Expr, dtype: Any) -> pl.Expr:
    """The lists, with one null element in each that this step explodes into a null."""
    samples = pl.Series([[], None], dtype=pl.List(pl.Int8))
    on_sample = with_inputs(explode, [pl.col(HIDDEN)])
    for_empty, for_null = (len(samples[[at]].to_frame(HIDDEN).select(on_sample)) > 0 for at in range(2))
    gives_null = ((lists.list.len() == 0) & for_empty).fill_null(False) | (lists.is_null() & for_null)
    return pl.when(~gives_null).then(lists).otherwise(pl.lit(pl.Series(dtype=dtype).clear(1)).implode())


def _lists_in(expr: pl.Expr, blank: pl.LazyFrame) -> Masked | None:
    """What an `explode` takes, as one list for each row."""
    rows = masked(expr, blank)
    lists = rows or exploded(expr, blank)
    dtypes = blank.select(expr).collect_schema().dtypes()
    if lists is None or not all(isinstance(dtype, pl.List | pl.Array) for dtype in dtypes):
        return None
    if rows is None:  # The second `explode` of lists of lists.
        return Masked(lists.values.list.eval(pl.element().explode(empty_as_null=False)), lists.kept)
    return Masked(rows.values.arr.to_list(), rows.kept) if all(dtype == pl.Array for dtype in dtypes) else rows


def _keeps_null(steps: pl.Expr, one_null: pl.DataFrame) -> bool:
    """Whether they make no value of a null, into which an empty list may explode."""
    try:
        return not one_null.select(steps).to_series().count()
    except pl.exceptions.PolarsError:
        return False
