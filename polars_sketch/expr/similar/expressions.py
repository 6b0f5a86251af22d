"""Signatures of texts, their bands, and clusters of similar rows."""

from typing import cast

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, flatten, list_series, storage_of, validity
from polars_sketch.core.errors import SketchError
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import group_id_of_each_row
from polars_sketch.expr.options import as_single_expr, config
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.similar import inputs
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.similarity.minhash.kind import MinHash
from polars_sketch.search.clusters import first_rows
from polars_sketch.search.set_summaries import summarize_sets
from polars_sketch.search.signatures import band_keys, text_signatures
from polars_sketch.stream.stored import stored_spans


def text_minhash(
    column: Columns, *, words: int | None = None, chars: int | None = None, k: int = 128, seed: int = DEFAULT_SEED
) -> SketchExpr:
    """The `minhash` signature of each text's shingles, row by row.

    A text shorter than a shingle is one shingle. An empty text gives an empty signature, and a null gives null. Case
    and punctuation count, so remove them first with Polars' `str` if they should not.

    Parameters
    ----------
    words, chars
        A shingle is a run of this many words, or this many code points, from 1 to 256. Give one of the two; the default
        is 5 words. Words lie between Unicode white space, so scripts without spaces, such as Chinese, Japanese and
        Thai, need `chars`.
    k, seed
        As for `minhash`. Signatures compare only if all four options are equal.

    Warns
    -----
    SketchWarning
        If neither `words` nor `chars` is given, and a word has 5 or more characters of scripts without spaces.

    Examples
    --------
    >>> texts = pl.DataFrame({"old": ["to be or not to be"], "new": ["to be or not to see"]})
    >>> texts.select(sketch.text_minhash(pl.all(), words=2)).select(sketch.jaccard("old", "new")).item()
    0.8
    """
    shingle = inputs.shingle_of(words, chars)
    sketch_config = config("minhash", k, shingle or inputs.DEFAULT_SHINGLE, seed=seed)
    return map_elementwise(
        [as_single_expr(column)], pl.Binary, _text_minhash, sketch_config, shingle == inputs.NOT_GIVEN
    )


def cluster(
    column: Columns, *, threshold: float = 0.8, words: int | None = None, chars: int | None = None
) -> SketchExpr:
    """For each row, the index of the first row that a chain of similar pairs connects it to.

    The pairs are those of `join_similar`. If A is near B and B is near C, all three are one cluster, however far A is
    from C. A null or empty row is a cluster of its own.

    With `over`, each group is searched by itself, and its indexes start at 0. So put `over` last, as in
    `sketch.cluster("text").is_first_distinct().over("site")`.

    Parameters
    ----------
    column
        Text, lists or `minhash` signatures.
    threshold, words, chars
        As for `join_similar`.

    Examples
    --------
    >>> docs = pl.DataFrame({"text": ["cat", "dog", "cat"]})
    >>> docs.select(sketch.cluster("text")).to_series().to_list()
    [0, 1, 0]
    >>> docs.filter(sketch.cluster("text").is_first_distinct()).to_series().to_list()
    ['cat', 'dog']
    """
    options = inputs.checked_threshold(threshold), inputs.shingle_of(words, chars)
    # As lists, all groups come in one call.
    lists = map_elementwise([as_single_expr(column).implode()], pl.List(pl.get_index_type()), _cluster, *options)
    return cast(SketchExpr, lists.explode(empty_as_null=False))


def bands(column: Columns, *, threshold: float = 0.8) -> SketchExpr:
    """The keys of each `minhash` signature's bands, as `List(UInt64)`, for a join in any engine.

    Rows whose Jaccard index reaches `threshold` share a key with a chance of at least 99%. Less similar rows may also
    share a key, so check the candidates with `jaccard`. Keys of different bands differ, are below 2^63, and are the
    same in every release. Keys are comparable only between signatures with equal options. An empty signature has no
    keys, and a null gives null.

    Examples
    --------
    >>> docs = pl.DataFrame({"text": ["cat", "dog", "cat"]})
    >>> keys = docs.select(sketch.text_minhash("text").sketch.bands()).to_series()
    >>> len(keys[0]), keys[0].is_in(keys[1].implode()).sum(), keys[0].is_in(keys[2].implode()).sum()
    (21, 0, 21)
    """
    return map_elementwise([as_single_expr(column)], pl.List(pl.UInt64), _bands, inputs.checked_threshold(threshold))


def _text_minhash(column: pl.Series, sketch_config: SketchConfig, is_default: bool) -> pl.Series:
    column = storage_of(column)
    if not inputs.is_text(column.dtype) and column.dtype != pl.Null:
        is_list = isinstance(column.dtype, pl.List | pl.Array)
        remedy = "for lists, use .list.agg(sketch.minhash(pl.element()))" if is_list else "cast it to String"
        raise SketchError(f"text_minhash takes text, but {column.name or 'the input'!r} is {column.dtype}; {remedy}")
    texts = inputs.texts_in(column)
    if is_default:
        inputs.warn_of_unspaced(column, texts, f"Give text_minhash chars={inputs.DEFAULT_SHINGLE}")
    return binary_series(text_signatures(texts, sketch_config, inputs.stop_if_interrupted))


def _cluster(lists: pl.Series, threshold: float, shingle: int) -> pl.Series:
    rows, group_offsets = flatten(lists)
    sets, group_ids = inputs.sets_in([rows.alias(lists.name)], shingle, "cluster"), group_id_of_each_row(group_offsets)
    summaries = summarize_sets(sets, 2 * group_ids, threshold, inputs.stop_if_interrupted)
    cluster_ids = first_rows(summaries, inputs.stop_if_interrupted) - group_offsets[group_ids]
    return list_series(pl.Series(cluster_ids).cast(pl.get_index_type()), group_offsets)


def _bands(column: pl.Series, threshold: float) -> pl.Series:
    if inputs.is_text(column.dtype) and column.null_count() < len(column):
        raise SketchError(
            f"bands takes signatures, but {column.name or 'the input'!r} is {column.dtype}; "
            "build sketches from raw values first, as in sketch.text_minhash(column)"
        )
    keys, offsets = band_keys(stored_spans(column, MinHash), threshold)
    return list_series(pl.Series(keys.view(np.uint64)), offsets, validity(column))
