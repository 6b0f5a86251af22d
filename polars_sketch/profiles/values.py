"""Lists the actual values that the sketches of a profile state keep."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_sketch.batch import listing, querying
from polars_sketch.batch.reading import reopen
from polars_sketch.columns.canonical import Values, canonical
from polars_sketch.columns.restore import restore
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, IntRows, Ints
from polars_sketch.core.spans import Spans
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.frequency.frequent_items import FrequentItems
from polars_sketch.kinds.frequency.value_counts.body import levels_of
from polars_sketch.kinds.profile import TOP
from polars_sketch.profiles.long_values import are_cut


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
