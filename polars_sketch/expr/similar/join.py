"""The join of similar rows."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.expr.options import as_single_expr
from polars_sketch.expr.similar import inputs
from polars_sketch.expr.typed import Column
from polars_sketch.search.matches import has_match
from polars_sketch.search.pairs import Pairs, similar_pairs
from polars_sketch.search.result_size import count_duplicates
from polars_sketch.search.set_summaries import SetSummaries, summarize_sets
from polars_sketch.stream.deferred import deferred
from polars_sketch.stream.group_by import Frame
from polars_sketch.stream.sources.lazy import lazy_batches

_SIMILARITY = "jaccard"


def join_similar(
    frame: Frame,
    other: pl.DataFrame | pl.LazyFrame | None = None,
    *,
    on: Column,
    right_on: Column | None = None,
    how: Literal["inner", "semi", "anti"] = "inner",
    threshold: float = 0.8,
    words: int | None = None,
    chars: int | None = None,
    suffix: str = "_right",
) -> Frame:
    """Join the rows whose Jaccard similarity is at least `threshold`.

    For text and lists, the similarity is exact, and there are no false pairs. For signatures it is an estimate. At
    least 99% of the pairs are found, and the same ones on every run. Null and empty rows match nothing. The result is
    sorted by left row and then right row, and is lazy if `frame` is. Both frames are held in memory, but a semi or anti
    join reads only the key of `other`.

    An inner join of more than 500 million pairs is refused with a `SketchError`. Semi joins, anti joins and `cluster`
    do not list the pairs, and have no such limit.

    Parameters
    ----------
    other
        The frame to join with. Without it, `frame` is joined with itself, and each pair of different rows appears once,
        with the earlier row on the left. So n equal rows give n (n - 1) / 2 pairs. To drop near-duplicates, use
        `cluster`.
    on, right_on
        A column or an expression: text, a list as the set of its elements, or `minhash` signatures. If only one side
        has signatures, the other side is sketched with the same options. `right_on` is for `other`, and is `on` by
        default.
    how
        `"inner"` gives a row for each pair, with the columns of both frames and the similarity as a last column
        `jaccard`. `"semi"` gives the rows of `frame` that have a match in `other`, and `"anti"` gives those that have
        none. These two need `other`, and return only the columns of `frame`.
    threshold
        At most 1. A threshold that is too low to find 99% of the pairs is refused. For text and lists, that is below
        0.036. A lower threshold makes the search slower.
    words, chars
        For text, a shingle is a run of this many words between white space, or of this many code points. With neither,
        it is 5 words, and each character of a script without spaces, such as Chinese, Japanese or Thai, counts as a
        word. Text that is joined with signatures uses the signatures' shingle options instead, and warns of such
        scripts as `text_minhash` does.
    suffix
        In an inner join, appended to each column name of the right frame that is already in use.

    Examples
    --------
    >>> docs = pl.DataFrame({"id": [1, 2, 3], "text": ["to be or not to be", "no", "to be or not to see"]})
    >>> sketch.join_similar(docs, on="text", words=2).select("id", "id_right", "jaccard").rows()
    [(1, 3, 0.8)]
    >>> seen = pl.DataFrame({"text": ["to be or not to be"]})
    >>> sketch.join_similar(docs, seen, on="text", how="anti", words=2).rows()
    [(2, 'no')]
    """
    for argument in [frame] if other is None else [frame, other]:
        if not isinstance(argument, pl.DataFrame | pl.LazyFrame):
            raise SketchError(f"join_similar takes a Polars DataFrame or LazyFrame, got {type(argument).__name__}")
    if not isinstance(how, str) or how not in ("inner", "semi", "anti"):
        raise SketchError(f"how must be 'inner', 'semi' or 'anti', got {how!r}")
    if other is None and how != "inner":
        raise SketchError(
            f"{how=} needs another frame to look for matches in. To drop the near-duplicates within one frame, use "
            "frame.filter(sketch.cluster(column).is_first_distinct())"
        )
    if other is None and right_on is not None:
        raise SketchError("right_on names a column of the other frame, but there is none; pass the frame as that too")
    right = frame if other is None else other
    join = _Join(
        _key(frame, on),
        _key(right, on if right_on is None else right_on),
        inputs.checked_threshold(threshold),
        inputs.shingle_of(words, chars),
    )
    schema = frame.collect_schema()
    if how == "inner":
        right_names = _right_names(schema.names(), right.collect_schema().names(), suffix)
        schema = _schema_of_pairs(schema, right.collect_schema(), right_names)
        compute = partial(join.inner, frame, other, right_names)
    else:
        compute = partial(join.semi_or_anti, frame, right, keeps_matches=how == "semi")
    if isinstance(frame, pl.DataFrame):
        return compute()
    return deferred(lambda _: compute(), schema)


def _key(frame: pl.DataFrame | pl.LazyFrame, column: Column) -> pl.Expr:
    """Return the join key's expression. It is checked against the schema, so that a lazy join also fails at once."""
    key = as_single_expr(column)
    schema = frame.lazy().select(key).collect_schema()
    if len(schema) != 1:
        raise SketchError(f"join_similar compares one column of a frame, got {schema.names()}; try pl.concat_str")
    inputs.input_type_of(schema.dtypes()[0], schema.names()[0], "join_similar")
    return key


def _right_names(left: list[str], right: list[str], suffix: Any) -> list[str]:
    if not isinstance(suffix, str):
        raise SketchError(f"suffix must be a str, got {suffix!r}")
    if _SIMILARITY in left:
        raise SketchError(f"the frame has a column {_SIMILARITY!r}, and join_similar adds one; rename or drop it first")
    taken = {*left, _SIMILARITY}
    names = [name + suffix if name in taken else name for name in right]
    if duplicates := [name for name, count in Counter([*taken, *names]).items() if count > 1]:
        raise SketchError(f"with {suffix=} the result would have two columns {duplicates[0]!r}; pass another suffix")
    return names


def _schema_of_pairs(left: pl.Schema, right: pl.Schema, right_names: list[str]) -> pl.Schema:
    renamed = zip(right_names, right.dtypes(), strict=True)
    return pl.Schema([*left.items(), *renamed, (_SIMILARITY, pl.Float64())])


@dataclass(frozen=True)
class _Join:
    left_key: pl.Expr
    right_key: pl.Expr
    threshold: float
    shingle: int

    def inner(
        self, frame: pl.DataFrame | pl.LazyFrame, other: pl.DataFrame | pl.LazyFrame | None, right_names: list[str]
    ) -> pl.DataFrame:
        """Return a row for each similar pair."""
        left = _in_memory(frame)
        right = left if other is None else _in_memory(other)
        columns = [_values(left, self.left_key)] + ([] if other is None else [_values(right, self.right_key)])
        summaries = self._summarize(columns)
        rows, others, similarities = _with_equal_rows(summaries, similar_pairs(summaries, inputs.stop_if_interrupted))
        matches = right[others if other is None else others - left.height]
        matches.columns = right_names
        return left[rows].hstack([*matches, similarities])

    def semi_or_anti(
        self, frame: pl.DataFrame | pl.LazyFrame, other: pl.DataFrame | pl.LazyFrame, *, keeps_matches: bool
    ) -> pl.DataFrame:
        """Return the rows of `frame` that have a match, or those that have none."""
        left = _in_memory(frame)
        summaries = self._summarize([_values(left, self.left_key), _scan_values(other, self.right_key)])
        is_matched = has_match(summaries, left.height, inputs.stop_if_interrupted)
        return left.filter(pl.Series(is_matched if keeps_matches else ~is_matched))

    def _summarize(self, columns: list[pl.Series]) -> SetSummaries:
        """Summarise the keys of the left frame, followed by those of the right frame if there is one."""
        sets = inputs.sets_in(columns, self.shingle, "join_similar")
        sides = (np.arange(len(sets)) >= len(columns[0])).astype(np.int64)
        return summarize_sets(sets, sides, self.threshold, inputs.stop_if_interrupted, has_two_sides=len(columns) == 2)


def _in_memory(frame: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    """Collect a LazyFrame. Unlike `collect`, this can be cancelled between batches."""
    return frame if isinstance(frame, pl.DataFrame) else pl.concat(lazy_batches(frame))


def _values(frame: pl.DataFrame, key: pl.Expr) -> pl.Series:
    values = frame.select(key).to_series()
    _check_length(values, frame.height, key)
    return values


def _scan_values(frame: pl.DataFrame | pl.LazyFrame, key: pl.Expr) -> pl.Series:
    """Return the key's values, in one scan that reads only the columns it needs."""
    if key.meta.is_column_selection():  # It has a value for each row, so it can be read batch by batch.
        return _in_memory(frame.select(key)).to_series()
    totals = _in_memory(frame.select(values=key.implode(), row_count=pl.len()))
    values = totals["values"][0].alias(frame.lazy().select(key).collect_schema().names()[0])
    _check_length(values, totals["row_count"][0], key)
    return values


def _check_length(values: pl.Series, row_count: int, key: pl.Expr) -> None:
    if len(values) != row_count:
        raise SketchError(f"join_similar needs a value for each of {row_count} rows, but {key} gives {len(values)}")


def _with_equal_rows(summaries: SetSummaries, pairs: Pairs) -> pl.DataFrame:
    """Add the pairs of duplicate rows, which the search did not see.

    Sort the pairs, with the earlier row first in each.
    """
    repeated = np.empty(0, np.int64) if summaries.has_two_sides else np.flatnonzero(count_duplicates(summaries) > 1)
    equal = Pairs(repeated.astype(np.uint32), repeated.astype(np.uint32), np.ones(len(repeated)))
    members = pl.LazyFrame({"first": summaries.first_equal_rows.astype(np.uint32)}).with_row_index("row")
    row, other = pl.col("row"), pl.col("row_right")
    return (
        pl.concat([pl.LazyFrame(pair_list._asdict()) for pair_list in (pairs, equal)])
        .join(members, left_on="rows", right_on="first")
        .join(members, left_on="others", right_on="first")
        .filter((pl.col("rows") != pl.col("others")) | (row < other))
        .select(left=pl.min_horizontal(row, other), right=pl.max_horizontal(row, other), jaccard="similarities")
        .sort("left", "right")
        .collect()
    )
