"""Whatever `Accumulator.update` takes, as parts that hold the columns which its expressions read."""

import contextlib
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.input_checks import Warn
from polars_sketch.stream.planning.batch_planner import BatchPlanner, KnownDtypes
from polars_sketch.stream.sources.foreign import is_collected_batches
from polars_sketch.stream.sources.lazy import lazy_batches, projected
from polars_sketch.stream.sources.source_batch import SourceBatch


def read_batches(
    source: Any, planner: BatchPlanner, known_dtypes: KnownDtypes, warn: Warn
) -> Generator[SourceBatch, None, None]:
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
        from polars_sketch.stream.sources.arrow import ArrowSource  # Only this needs PyArrow, which is large.

        arrow_source = ArrowSource(source)
        yield from arrow_source.batches(
            planner.columns_read(arrow_source.schema),
            _columns_to_read_as_enum(arrow_source.schema, arrow_source.orders, planner, warn),
        )


def _columns_to_read_as_enum(
    schema: pl.Schema, orders: Mapping[str, pl.Enum], planner: BatchPlanner, warn: Warn
) -> list[str]:
    """The ordered categories to read as Enums. It is only where the order counts, as an Enum takes no new value."""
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
    """One scan gives the columns that are read and, in case their dtypes hold, those computed from them."""
    schema = frame.collect_schema()
    # A reader may have guessed these dtypes, which only the rows can tell.
    maybe_guessed = [
        name
        for name, dtype in schema.items()
        if dtype in (pl.String, pl.Null) and name in known_dtypes and known_dtypes[name].dtype not in (dtype, pl.Null)
    ]
    names = {*planner.columns_read(schema), *maybe_guessed}
    plan = None if maybe_guessed else planner.try_plan(schema)
    query = projected(frame, schema, [], names) if plan is None else plan.projected(frame, names)
    with contextlib.closing(lazy_batches(query)) as batches:
        for rows in batches:

            def is_column_all_null(name: str, rows: pl.DataFrame = rows) -> bool:
                return is_all_null(rows.get_column(name)) if name in names else schema[name] == pl.Null

            yield SourceBatch(schema, rows, is_column_all_null, plan)
