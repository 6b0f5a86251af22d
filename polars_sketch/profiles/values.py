"""The real values that states hold: their top values and their extremes."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_sketch.batch import listing, querying
from polars_sketch.columns.buffers import spread_out
from polars_sketch.columns.canonical import Values, canonical
from polars_sketch.columns.restore import restore
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, IntRows, Ints
from polars_sketch.core.spans import Spans, group_of_each
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.frequency.frequent_items import FrequentItems
from polars_sketch.kinds.frequency.value_counts.body import levels_of
from polars_sketch.kinds.profile import EXTREMES
from polars_sketch.stream.tokens import built_from


class Listed(NamedTuple):
    values: pl.Series
    entries: IntRows
    groups: Ints


def listed(sketches: Spans, dtype: Any, limit: int | None = None) -> Listed:
    """The values that these sketches keep, most frequent first. An integer becomes the nearest float, if need be."""
    entries, groups, _ = listing.most_frequent_first(sketches, limit, floats_need_all=False)
    stored = Values.of_entries(entries, sketches.owners)
    try:
        values = restore(stored, dtype)
        are_rounded = dtype.is_float() or dtype.is_nested()
        if not values.has_nulls() and (are_rounded or canonical(values).spans.equals(stored.spans).all()):
            return Listed(values, entries, groups)
    except pl.exceptions.PolarsError:
        pass
    raise SketchError(f"a profile holds values that {dtype} cannot hold; cast the column to one dtype in every table")


def complete_lists(top: Spans) -> tuple[Ints, Flags]:
    """How many values each sketch lists, and whether those are all that it has met."""

    def answer(kind: FrequentItems, own: Sketches) -> tuple[Ints, Flags]:
        # A forged sketch may have rows and list none at level 0. Kernels take a complete list to have an entry.
        return own.headers["entries"], (levels_of(own) > 0) | (own.headers["entries"] == 0)

    lengths, lacks_values = querying.ask(top, "profile", FrequentItems, answer, (0, 0))
    return lengths, lacks_values == 0


def extremes_of(values: pl.Series, groups: Ints) -> Spans:
    """An `exact` sketch of each group's least and greatest value.

    An Enum sorts by its categories. It also keeps the extremes of its texts, in case it is merged with other text.
    """
    value = pl.col("value")
    ends = [value.min(), value.max()]
    if values.dtype == pl.Enum:
        ends = [end.cast(pl.String) for end in ends] + [value.cast(pl.String).min(), value.cast(pl.String).max()]
    found = _by_group(values, groups, ends)
    rows = np.arange(found.height * found.width).reshape(found.width, found.height).T.ravel()
    return built_from(EXTREMES, pl.concat(found.get_columns()).gather(rows), np.arange(len(groups)) * found.width)


def least_and_greatest(extremes: Spans, dtype: Any) -> list[pl.Series]:
    values, _, groups = listed(extremes, dtype)
    return _by_group(values, groups, [pl.min("value"), pl.max("value")]).get_columns()


def _by_group(values: pl.Series, groups: Ints, aggs: list[pl.Expr]) -> pl.DataFrame:
    """A row for each group, also for an empty one. NaN counts as null."""
    rows = (values.fill_nan(None) if values.dtype.is_float() else values).to_frame("value")
    named = [agg.alias(str(at)) for at, agg in enumerate(aggs)]
    if len(groups) == 2:
        return rows.select(named)
    numbered = rows.with_columns(group=pl.Series(group_of_each(groups))).set_sorted("group")
    return spread_out(numbered.group_by("group", maintain_order=True).agg(named).drop("group"), np.diff(groups) > 0)
