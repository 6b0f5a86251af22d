"""Reads and writes the actual values in profile states: the top values, and the minimum and maximum."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_sketch.batch import listing, querying
from polars_sketch.batch.reading import reopen
from polars_sketch.columns.buffers import scatter_rows
from polars_sketch.columns.canonical import Values, canonical
from polars_sketch.columns.restore import restore
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, IntRows, Ints
from polars_sketch.core.spans import Spans, group_id_of_each_row
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.frequency.frequent_items import FrequentItems
from polars_sketch.kinds.frequency.value_counts.body import levels_of
from polars_sketch.kinds.profile import EXTREMES, TOP
from polars_sketch.profiles.long_values import are_cut
from polars_sketch.stream.tokens import build_from_values


class Items(NamedTuple):
    """The values that some sketches keep, their entries with the counts, and each sketch's offsets among them."""

    values: pl.Series
    entries: IntRows
    group_offsets: Ints


def most_frequent_entries(top: Spans, limit: int | None = None) -> tuple[IntRows, Ints]:
    """Return the entries of `top` sketches by descending count, and their group offsets."""
    # A state's sketches are known to be valid, and validating them again would take as long as listing them.
    entries, group_offsets, _ = listing.most_frequent_first(
        top, limit, floats_need_all=False, read_sketches=lambda spans, _: reopen(TOP.kind, spans)
    )
    return entries, group_offsets


def list_items(sketches: Spans, dtype: Any) -> Items:
    """Return the values that the sketches keep, most frequent first.

    For a float dtype, integers become the nearest float. A list or struct that was cut becomes null.
    """
    entries, group_offsets, _ = listing.most_frequent_first(sketches, None, floats_need_all=False)
    return Items(values_of(entries, sketches.owners, dtype), entries, group_offsets)


def values_of(entries: IntRows, owners: Any, dtype: Any) -> pl.Series:
    """Return the values of entries, as for `list_items`. `owners` keeps their bytes alive."""
    stored = Values.of_entries(entries, owners)
    is_whole = ~are_cut(entries) if dtype.is_nested() else np.ones(len(entries), np.bool_)
    try:
        values = restore(Values(stored.spans.null_unless(is_whole), stored.tags), dtype)
        are_rounded = dtype.is_float() or dtype.is_nested()
        if values.count() == is_whole.sum() and (are_rounded or canonical(values).spans.equals(stored.spans).all()):
            return values
    except pl.exceptions.PolarsError:
        pass
    raise SketchError(f"a profile holds values that {dtype} cannot hold; cast the column to one dtype in every table")


def list_lengths_and_completeness(top: Spans) -> tuple[Ints, Flags]:
    """Return how many values each sketch lists, and whether that list holds every value that the sketch has seen."""

    def inspect(kind: FrequentItems, sketches: Sketches) -> tuple[Ints, Flags]:
        # A forged sketch may claim to have rows and no error, but list nothing. Kernels assume that a complete list has
        # an entry, so an empty list counts as incomplete.
        return sketches.headers["entries"], (levels_of(sketches.spans) > 0) | (sketches.headers["entries"] == 0)

    lengths, lacks_values = querying.query_each(top, "profile", FrequentItems, inspect, (0, 0))
    return lengths, lacks_values == 0


def extremes_of(values: pl.Series, group_offsets: Ints) -> Spans:
    """Build an `exact` sketch of each group's minimum and maximum.

    An Enum sorts by its categories. Its alphabetical minimum and maximum are kept too, in case it is later merged with
    a column of other text.
    """
    value = pl.col("value")
    aggregations = [value.min(), value.max()]
    if values.dtype == pl.Enum:
        aggregations = [end.cast(pl.String) for end in aggregations] + [
            value.cast(pl.String).min(),
            value.cast(pl.String).max(),
        ]
    extremes = _by_group(values, group_offsets, aggregations)
    rows = np.arange(extremes.height * extremes.width).reshape(extremes.width, extremes.height).T.ravel()
    return build_from_values(
        EXTREMES, pl.concat(extremes.get_columns()).gather(rows), np.arange(len(group_offsets)) * extremes.width
    )


def min_and_max(extremes: Spans, dtype: Any) -> list[pl.Series]:
    values, _, group_offsets = list_items(extremes, dtype)
    return _by_group(values, group_offsets, [pl.min("value"), pl.max("value")]).get_columns()


def _by_group(values: pl.Series, group_offsets: Ints, aggs: list[pl.Expr]) -> pl.DataFrame:
    """Aggregate each group, and return a row for each, including empty groups. NaN counts as null."""
    rows = (values.fill_nan(None) if values.dtype.is_float() else values).to_frame("value")
    named = [agg.alias(str(index)) for index, agg in enumerate(aggs)]
    if len(group_offsets) == 2:
        return rows.select(named)
    with_group_ids = rows.with_columns(group=pl.Series(group_id_of_each_row(group_offsets))).set_sorted("group")
    return scatter_rows(
        with_group_ids.group_by("group", maintain_order=True).agg(named).drop("group"), np.diff(group_offsets) > 0
    )
