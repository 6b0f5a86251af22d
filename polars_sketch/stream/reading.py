"""Reading any source that `Accumulator.update` accepts as a sequence of `SourceBatch`."""

import contextlib
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.input_checks import Warn
from polars_sketch.stream.planning.batch_planner import BatchPlanner, KnownDtypes
from polars_sketch.stream.sources.foreign import is_collected_batches
from polars_sketch.stream.sources.lazy import lazy_batches, project_columns
from polars_sketch.stream.sources.source_batch import SourceBatch


def read_batches(
    source: Any, planner: BatchPlanner, known_dtypes: KnownDtypes, warn: Warn
) -> Generator[SourceBatch, None, None]:
    """Yield the source's rows in batches, each of which has at least the columns that the expressions read."""
    if isinstance(source, pl.DataFrame):
        yield SourceBatch.of(source)
    elif isinstance(source, pl.LazyFrame):
        yield from _read_lazy_frame(source, planner, known_dtypes)
    elif is_collected_batches(source):
        raise SketchError(
            "cannot read the result of collect_batches(), as that ends without an error if Polars panics; "
            "pass the LazyFrame itself, which is read in batches too"
        )
    else:
        from polars_sketch.stream.sources.arrow import ArrowSource  # Imported late, because PyArrow is large.

        arrow_source = ArrowSource(source)
        yield from arrow_source.batches(
            planner.columns_read(arrow_source.schema),
            _columns_to_read_as_enum(arrow_source.schema, arrow_source.orders, planner, warn),
        )


def _columns_to_read_as_enum(
    schema: pl.Schema, orders: Mapping[str, pl.Enum], planner: BatchPlanner, warn: Warn
) -> list[str]:
    """Return the names of the ordered categorical columns that have to be read as Enums.

    Only an Enum keeps the order of the categories, but an Enum accepts no new category. So a column is read as an Enum
    only if the query compares its values.
    """
    compared = planner.compared_as_text(schema) if orders else set()
    names = []
    for name in filter(compared.__contains__, orders):
        if planner.selectors_match_same_columns(schema, {name: orders[name]}):
            names.append(name)
        else:
            warn(
                f"the ordered category {name!r} is compared by its letters, since a selector picks it as Categorical. "
                "Select it by name to compare it by its order"
            )
    return names


def _read_lazy_frame(frame: pl.LazyFrame, planner: BatchPlanner, known_dtypes: KnownDtypes) -> Iterator[SourceBatch]:
    """Yield the batches of a LazyFrame, from one scan.

    The scan also evaluates the plan's computed columns, unless some dtype of the frame may still be replaced.
    """
    schema = frame.collect_schema()
    # Earlier batches had another dtype for these columns. If they turn out to be all-null here, their dtype was only a
    # reader's guess.
    maybe_guessed = [
        name
        for name, dtype in schema.items()
        if dtype in (pl.String, pl.Null) and name in known_dtypes and known_dtypes[name].dtype not in (dtype, pl.Null)
    ]
    names = {*planner.columns_read(schema), *maybe_guessed}
    plan = None if maybe_guessed else planner.try_plan(schema)
    query = project_columns(frame, schema, [], names) if plan is None else plan.projected(frame, names)
    with contextlib.closing(lazy_batches(query)) as batches:
        for rows in batches:

            def is_column_all_null(name: str, rows: pl.DataFrame = rows) -> bool:
                return is_all_null(rows.get_column(name)) if name in names else schema[name] == pl.Null

            yield SourceBatch(schema, rows, is_column_all_null, plan)
