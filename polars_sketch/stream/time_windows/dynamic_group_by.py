"""`group_by_dynamic`, which aggregates by the keys and by the start of each row's window.

The true origin of a key is known only after the last row. So the first scan counts all windows from the smallest index
value so far, and Polars then confirms them. For most options the origin makes no difference. If it does, the frame is
scanned again with the true origins.
"""

import contextlib
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from polars_sketch.columns.buffers import frame_of, unnamed
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX, Ints
from polars_sketch.core.threads import even_slices
from polars_sketch.stream.group_by import Exprs, Frame, GroupBy, check_is_frame
from polars_sketch.stream.planning.arguments import parse_keys, to_expression
from polars_sketch.stream.planning.names import HIDDEN
from polars_sketch.stream.planning.operations import Builtin, Operation
from polars_sketch.stream.planning.plan import Plan, ResultColumns
from polars_sketch.stream.planning.query import Query
from polars_sketch.stream.sources.morsels import MAX_MORSEL_ROWS, Input, Morsel
from polars_sketch.stream.time_windows.assigning import NO_WINDOW, window_starts, window_starts_by_origin
from polars_sketch.stream.time_windows.options import (
    LOWER,
    UPPER,
    Closed,
    Duration,
    Label,
    StartBy,
    WindowOptions,
)
from polars_sketch.stream.time_windows.windows import windows_of

_SMALLEST_INDEX = f"{HIDDEN}smallest index"  # An extra output of the scan.
# The rows may be in any order, so `first` and `last` take the row with the smallest or the largest index.
_BY_INDEX = {"first": Builtin("min_by"), "last": Builtin("max_by", last_row_wins=True)}


def group_by_dynamic(
    frame: Frame,
    index_column: str | pl.Expr,
    *,
    every: Duration,
    period: Duration | None = None,
    offset: Duration | None = None,
    include_boundaries: bool = False,
    closed: Closed = "left",
    label: Label = "left",
    group_by: Exprs | None = None,
    start_by: StartBy = "window",
    progress: bool = False,
) -> GroupBy[Frame]:
    """Group a frame by time windows that do not overlap, for a streaming aggregation. The rows need not be sorted.

    `.agg(...)` accepts what it does after `group_by`. It returns what Polars' own `group_by_dynamic` gives for the rows
    sorted by the index, so `first` and `last` follow the index too. You can also write
    `frame.sketch.group_by_dynamic(...)`. If the windows depend on where the data begins, as they do with
    `start_by="datapoint"`, the frame may be read twice.

    Parameters
    ----------
    frame
        A DataFrame or a LazyFrame.
    index_column
        A name or an expression, of dtype Date, Datetime, Int32 or Int64. A null in it is an error.
    every
        The distance from one window's start to the next: a timedelta, a text such as "15m", "1d" or "1mo", or for
        integers a text such as "10i".
    period
        The length of a window, which is `every` by default. It may be shorter, and then the rows between the windows
        are left out. Windows that overlap are an error.
    offset
        Moves the windows. With `every="1d"` and `offset="6h"`, a day begins at 06:00.
    include_boundaries
        Add the columns `_lower_boundary` and `_upper_boundary`.
    closed
        Which ends belong to a window: "left", "right", "none", or "both" if `period` is shorter than `every`.
    label
        What the result's index column holds: the window's "left" or "right" end, or its first "datapoint".
    group_by
        Further keys: column names, expressions or selectors.
    start_by
        Where the first window starts: at a multiple of `every` ("window"), at the first "datapoint", or for weeks on a
        day such as "sunday".
    progress
        Show a progress bar with the number of rows read and the rate. Needs the `progress` extra.

    Examples
    --------
    >>> from datetime import date
    >>> events = pl.DataFrame({"day": [date(2024, 2, 5), date(2024, 1, 9), date(2024, 2, 1)], "user": ["bo"] * 3})
    >>> sketch.group_by_dynamic(events, "day", every="1mo").agg(sketch.approx_n_unique("user"), pl.len()).rows()
    [(datetime.date(2024, 1, 1), 1, 1), (datetime.date(2024, 2, 1), 1, 2)]
    """
    check_is_frame(frame)
    index = to_expression(index_column)
    index_schema = frame.lazy().select(index).collect_schema()
    if len(index_schema) != 1:
        raise SketchError(f"the index must be one column, got {index_schema.names()}")
    ((index_name, dtype),) = index_schema.items()
    options = WindowOptions(dtype, every, every if period is None else period, offset, closed, label, start_by)
    if not index.meta.is_column_selection():  # As in Polars, the aggregations see a computed index as a column.
        frame, index = frame.with_columns(index), pl.col(index_name)
    return DynamicGroupBy(frame, [*parse_keys(group_by), index], progress, options, include_boundaries)


class DynamicGroupBy(GroupBy[Frame]):
    """A frame that is grouped by windows. Its last key is the index column."""

    def __init__(
        self, frame: Any, keys: list[pl.Expr], progress: bool, options: WindowOptions, include_boundaries: bool
    ) -> None:
        super().__init__(frame, keys, progress)
        self._options = options
        self._boundary_names = [LOWER, UPPER] if include_boundaries else []

    def _schema(self, query: Query) -> pl.Schema:
        no_windows = self._options.no_windows(self._options.dtype)
        return self._with_boundaries(pl.DataFrame(schema=query.schema), no_windows, query.plan).schema

    def _run(self, query: Query) -> pl.DataFrame:
        plan = query.plan
        schema = self._schema(query)
        groups = self._scan(plan, _SharedOrigin(self._options, INT_MAX))
        if groups.is_empty():
            return pl.DataFrame(schema=schema)
        points = _points_of(groups, plan)
        windows = self._confirmed_windows(points)
        # A group without a window has the rows that fell between the windows. Polars saw only the smallest of them, and
        # with the true origin another one may be inside a window.
        if windows is None or (len(windows) < len(groups) and self._options.may_depend_on_origin):
            origins = _origins_of(points)
            del groups
            groups = self._scan(plan, self._finder_for(origins))
            points = _points_of(groups, plan)
            if not _origins_of(points).equals(origins):
                raise _changed_rows_error()
            windows = self._confirmed_windows(points)
        if windows is None:
            raise SketchError(
                "cannot stream these windows: Polars places them differently depending on which of them have rows, as "
                "it can when they start after the 28th of a month or in an hour that a clock change skips. Choose "
                "another offset, or use Polars' own group_by_dynamic"
            )
        index_name = plan.result_columns.keys[-1]
        columns = groups[windows["group"]].to_dict() | {index_name: windows["index"]}
        return self._with_boundaries(query.finish(pl.DataFrame(columns)), windows, plan)

    def _scan(self, plan: Plan, find_starts: "_FindStarts") -> pl.DataFrame:
        """Aggregate the frame, with the start of the window in place of the index."""
        outputs: dict[str, Operation] = {
            name: _BY_INDEX.get(operation.name, operation) if isinstance(operation, Builtin) else operation
            for name, operation in plan.result_columns.outputs.items()
        }
        result_columns = ResultColumns(plan.result_columns.keys, {**outputs, _SMALLEST_INDEX: Builtin("min")})
        return self._aggregate(result_columns, self._batches_by_window(plan, find_starts))

    def _batches_by_window(self, plan: Plan, find_starts: "_FindStarts") -> Generator[Morsel, None, None]:
        with contextlib.closing(plan.batches(self._frame)) as batches:
            for batch in batches:
                for rows in even_slices(batch.height, MAX_MORSEL_ROWS):
                    yield self._by_window(batch[rows], plan, find_starts)

    def _by_window(self, batch: Morsel, plan: Plan, find_starts: "_FindStarts") -> Morsel:
        *key_names, index_name = plan.result_columns.keys
        index = batch.keys[index_name]
        if index.series().has_nulls():
            raise SketchError(
                f"the index column {index_name!r} has nulls, which are in no window; drop those rows first"
            )
        ticks = self._options.ticks_of(index.series())
        starts = find_starts(ticks, [batch.keys[name] for name in key_names]) if batch.height else ticks
        inputs = {
            name: _with_index_order(output_input, plan.result_columns.outputs[name], index)
            for name, output_input in batch.inputs.items()
        }
        return replace(
            batch,
            keys={**batch.keys, index_name: ColumnView(pl.Series(starts))},
            inputs={**inputs, _SMALLEST_INDEX: Input(index, None, index.dtype)},
        )

    def _confirmed_windows(self, points: pl.DataFrame) -> pl.DataFrame | None:
        """Return Polars' windows for the groups' smallest index values, each with the row number of its `group`.

        Return None unless each group has the window that Polars puts its smallest value in, or neither has a window.
        """
        sorted_points = points.with_row_index("group").sort("index")
        windows = windows_of(self._options, sorted_points, _key_names(points), [pl.len(), pl.first("group", "start")])
        is_confirmed = (
            len(windows) == (points["start"] != NO_WINDOW).sum()
            and (windows["len"] == 1).all()
            and windows[LOWER].to_physical().cast(pl.Int64).eq_missing(windows["start"]).all()
        )
        return windows if is_confirmed else None

    def _finder_for(self, origins: pl.DataFrame) -> "_FindStarts":
        if origins["index"].n_unique() == 1:
            return _SharedOrigin(self._options, int(self._options.ticks_of(origins["index"])[0]))
        return partial(_starts_by_key, self._options, origins)

    def _with_boundaries(self, result: pl.DataFrame, windows: pl.DataFrame, plan: Plan) -> pl.DataFrame:
        """Insert the windows' boundaries before the index column, if the user asked for them."""
        if clashes := [name for name in self._boundary_names if name in result.columns]:
            raise SketchError(f"include_boundaries adds the columns {clashes}, which the result already has")
        columns: list[pl.Series] = result.get_columns()
        position: int = len(plan.result_columns.keys) - 1
        return frame_of([*columns[:position], *(windows[name] for name in self._boundary_names), *columns[position:]])


# Takes the ticks and the other keys of a batch that has rows, and gives the start of each row's window.
_FindStarts = Callable[[Ints, list[ColumnView]], Ints]


class _SharedOrigin:
    """Counts the windows of all keys from one origin, which moves back whenever a row is before it."""

    def __init__(self, options: WindowOptions, origin: int) -> None:
        self._options, self._origin = options, origin

    def __call__(self, ticks: Ints, _keys: list[ColumnView]) -> Ints:
        smallest, largest = int(ticks.min()), int(ticks.max())
        self._origin = min(self._origin, smallest)
        return window_starts(self._options, ticks, (smallest, largest), self._origin)


def _starts_by_key(options: WindowOptions, origins: pl.DataFrame, ticks: Ints, keys: list[ColumnView]) -> Ints:
    """Count each row's windows from the origin of its key."""
    names = _key_names(origins)
    rows = pl.DataFrame({name: key.series() for name, key in zip(names, keys, strict=True)})
    row_origins = rows.join(origins, on=names, how="left", nulls_equal=True, maintain_order="left")["index"]
    if row_origins.has_nulls():
        raise _changed_rows_error()
    return window_starts_by_origin(options, ticks, options.ticks_of(row_origins))


def _points_of(groups: pl.DataFrame, plan: Plan) -> pl.DataFrame:
    """Return each group's keys, the `start` of its window, and its smallest `index`.

    The keys are renamed to "0", "1" and so on, so that they cannot clash with the other columns.
    """
    *key_names, index_name = plan.result_columns.keys
    keys = {str(position): groups.get_column(name) for position, name in enumerate(key_names)}
    return pl.DataFrame({**keys, "start": groups.get_column(index_name), "index": groups.get_column(_SMALLEST_INDEX)})


def _key_names(points: pl.DataFrame) -> list[str]:
    return [name for name in points.columns if name.isdigit()]


def _origins_of(points: pl.DataFrame) -> pl.DataFrame:
    """Return each combination of keys, in sorted order, with its smallest `index`."""
    names = _key_names(points)
    return points.group_by(names).agg(pl.min("index")).sort(names) if names else points.select(pl.min("index"))


def _with_index_order(output_input: Input, operation: Any, index: ColumnView) -> Input:
    """Give the input of `first` or `last` the index to compare by, with a null in each row that does not count."""
    if not isinstance(operation, Builtin) or operation.name not in _BY_INDEX:
        return output_input
    values, mask, _, _ = output_input
    assert values is not None
    if operation.skips_nulls:
        mask = ColumnView(unnamed(values.series()).is_not_null())
    if mask is not None:
        index = ColumnView(pl.select(pl.when(mask.series()).then(index.series())).to_series())
    return output_input._replace(second_input=index)


def _changed_rows_error() -> SketchError:
    return SketchError(
        "these windows depend on where the data begins, so the frame was read twice, and it gave other rows the second "
        "time; collect it or write it to a file first"
    )
