"""A LazyFrame whose rows come from a long computation in Python, which starts when the frame is collected."""

import itertools
import queue
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from polars_sketch.columns.buffers import frame_of
from polars_sketch.core.cancellation import POLL_SECONDS, cancel_this_thread_on, safe_at_exit
from polars_sketch.stream.planning.names import HIDDEN

# Returns a frame with at least the named columns, or with all columns for None.
Compute = Callable[[list[str] | None], pl.DataFrame]
_ResultOrError = pl.DataFrame | BaseException
_ROW_INDEX = f"{HIDDEN}row index"

# Polars 1 turns any error that an IO source raises into a ComputeError, even a KeyboardInterrupt. From 2.0.0 on, the
# error keeps its type.
_SOURCE_ERRORS_LOSE_THEIR_TYPE = pl.__version__.startswith("1.")


def deferred(compute: Compute, schema: pl.Schema) -> pl.LazyFrame:
    """Return a LazyFrame that calls `compute` when it is collected.

    This is like `pl.defer`, except that the work stops when Polars abandons the query, and that an error keeps its
    type.
    """
    if _SOURCE_ERRORS_LOSE_THEIR_TYPE:
        frame = _with_errors_as_rows(compute, schema)
    else:
        frame = register_io_source(partial(_source, compute, schema), schema=schema)
    # With the cache, a query that uses the frame twice computes it only once. The row index keeps later filters away
    # from the cache. Polars would drop the cache to push different filters down, and Polars 1 panics on equal ones.
    return frame.cache().with_row_index(_ROW_INDEX).drop(_ROW_INDEX)


def _source(
    compute: Compute,
    schema: pl.Schema,
    columns: list[str] | None,
    predicate: pl.Expr | None,
    n_rows: int | None,
    _batch_size: int | None,
) -> Iterator[pl.DataFrame]:
    """Run `compute` on another thread, yield empty frames while it runs, and then yield its result.

    This is the IO source that Polars calls. The last four arguments are what Polars pushes down into the scan.

    When a query is abandoned, Polars only drops its source between two batches. The empty frames give Polars the chance
    to do that, and closing this generator then cancels the thread.
    """
    outcomes: queue.SimpleQueue[_ResultOrError] = queue.SimpleQueue()
    cancelled = threading.Event()

    @safe_at_exit
    def compute_result() -> pl.DataFrame:
        rows = _cast_to_schema(compute(columns if predicate is None else None), schema).slice(0, n_rows)
        return _select_columns(rows if predicate is None else rows.filter(predicate), columns)

    def run_query() -> None:
        cancel_this_thread_on(cancelled)
        try:
            outcomes.put(compute_result())
        except BaseException as error:  # A Polars panic is not an `Exception`.
            outcomes.put(error)

    @safe_at_exit
    def start_thread() -> pl.DataFrame:
        threading.Thread(target=run_query, name="polars-sketch-query", daemon=True).start()
        return _select_columns(pl.DataFrame(schema=schema), columns)

    try:
        no_rows = start_thread()
        while (outcome := _outcome_if_ready(outcomes)) is None:
            yield no_rows
    finally:
        cancelled.set()
    if isinstance(outcome, BaseException):
        raise outcome
    yield outcome


@safe_at_exit
def _outcome_if_ready(outcomes: queue.SimpleQueue[_ResultOrError]) -> _ResultOrError | None:
    """Wait briefly for the result or the error. Return None if the computation is still running."""
    try:
        return outcomes.get(timeout=POLL_SECONDS)
    except queue.Empty:
        return None


def _select_columns(frame: pl.DataFrame, columns: list[str] | None) -> pl.DataFrame:
    """Return the named columns, or all columns if `columns` is None.

    `DataFrame.select` would treat some names as patterns, and would lose the height if `columns` is empty.
    """
    if columns is None:
        return frame
    return frame_of(map(frame.get_column, columns)) if columns else pl.DataFrame(height=frame.height)


def _cast_to_schema(result: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    """Cast the result to the planned schema. Polars sometimes plans one dtype and computes another."""
    if all(dtype == schema[name] for name, dtype in result.schema.items()):
        return result
    return frame_of(column.cast(schema[column.name]) for column in result)


# The rest of this module is used only with Polars 1. There the source does not raise its error. It stores the error in
# `_errors_by_id` and yields one row with the error's id. A filter after the source then raises the stored error,
# because an error from `map_batches` keeps its type.

_ERROR_ID = f"{HIDDEN}error"
# This is global and not in a closure, because pickling the plan would give the source and the filter separate copies.
_errors_by_id: dict[int, BaseException] = {}
_error_ids = itertools.count()


def _with_errors_as_rows(compute: Compute, schema: pl.Schema) -> pl.LazyFrame:
    """Return a LazyFrame of the computed rows, with a filter that raises any error of the computation."""
    source = register_io_source(partial(_source_with_errors, compute, schema), schema={**schema, _ERROR_ID: pl.UInt64})
    # The filter is not marked as elementwise, so neither it nor any later one is pushed down into the source.
    return source.filter(pl.col(_ERROR_ID).map_batches(_raise_any_error, pl.Boolean)).drop(_ERROR_ID)


def _source_with_errors(
    compute: Compute, schema: pl.Schema, columns: list[str] | None, *_: Any
) -> Iterator[pl.DataFrame]:
    """Yield the batches of `_source` with a null error id. If it raises, yield one row with the error's id."""

    @safe_at_exit
    def with_id(rows: pl.DataFrame, error_id: int | None) -> pl.DataFrame:
        return _select_columns(rows.with_columns(pl.lit(error_id, pl.UInt64).alias(_ERROR_ID)), columns)

    error_id = next(_error_ids)
    # The row is built in advance, because every call into Polars raises after Ctrl-C. It is built column by
    # column, because `DataFrame.clear` fails in Polars 1 for a name that looks like a pattern.
    error_row = with_id(
        frame_of(pl.Series(dtype=dtype).clear(1).alias(name) for name, dtype in schema.items()), error_id
    )
    computed_columns = None if columns is None else [name for name in columns if name != _ERROR_ID] or None
    try:
        for rows in _source(compute, schema, computed_columns, None, None, None):
            yield with_id(rows, None)
    except GeneratorExit:
        raise
    except BaseException as error:
        _errors_by_id[error_id] = error
        yield error_row


@safe_at_exit
def _raise_any_error(error_ids: pl.Series, **_: Any) -> pl.Series:
    """Raise the stored error if a row has an error id. Otherwise return a mask that keeps all rows."""
    if error_ids.count():
        raise _errors_by_id.pop(error_ids.item())
    return error_ids.is_null()
