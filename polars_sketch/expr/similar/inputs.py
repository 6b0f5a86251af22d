"""Validates the options of a search, and converts its columns to the sets that it compares."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import polars as pl

from polars_sketch.batch import building
from polars_sketch.batch.compatibility import describe
from polars_sketch.batch.reading import read
from polars_sketch.columns import canonical
from polars_sketch.columns.buffers import flatten, spans_of, storage_dtype, storage_of, unnamed
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.shingle_hashes import MAX_SHINGLE_LENGTH
from polars_sketch.columns.tokenize import tokenize
from polars_sketch.core.errors import SketchError, SketchWarning
from polars_sketch.core.jit import Ints
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import Spans, offsets_of
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.expr.options import config, whole_number
from polars_sketch.kinds.contract import NO_KIND, Sketches
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit.envelope import bodies_of
from polars_sketch.search.sets import DEFAULT_K, HASHES, TEXT, Sets
from polars_sketch.search.signatures import any_unspaced_word, have_values, read_signatures, text_signatures

DEFAULT_SHINGLE = 5  # In words.
NOT_GIVEN = 0  # The value of `shingle` when the user gave neither `words` nor `chars`.

_TEXTS, _LISTS, _SIGNATURES, _NULLS = "text", "lists", "signatures", "nulls"


def checked_threshold(threshold: Any) -> float:
    if isinstance(threshold, numbers.Real) and not isinstance(threshold, bool) and 0 < cast(float, threshold) <= 1:
        return float(threshold)
    raise SketchError(f"threshold must be a number above 0 and at most 1, got {threshold!r}")


def shingle_of(words: Any, chars: Any) -> int:
    """Encode the two options as one number. See `columns/shingle_hashes.py`."""
    if words is not None and chars is not None:
        raise SketchError(f"give words or chars, not both: a shingle is a run of either, got {words=} and {chars=}")
    if chars is not None:
        return -whole_number(Parameter("chars", 1, MAX_SHINGLE_LENGTH), chars)
    return NOT_GIVEN if words is None else whole_number(Parameter("words", 1, MAX_SHINGLE_LENGTH), words)


def stop_if_interrupted() -> None:
    """Raise KeyboardInterrupt after Ctrl-C. Python does that only on the main thread, but any Polars call does it."""
    pl.Series([0]).sum()


def is_text(dtype: Any) -> bool:
    return isinstance(dtype, canonical.TEXT)


def texts_in(column: pl.Series) -> Spans:
    return spans_of(unnamed(column).cast(pl.String))


def warn_of_unspaced(column: pl.Series, texts: Spans, remedy: str) -> None:
    """Warn if a signature's default shingles would treat a whole phrase of these texts as one word.

    A word with fewer unspaced characters than a shingle has is probably a name or a foreign term, and is ignored.
    """
    if any_unspaced_word(texts, DEFAULT_SHINGLE, stop_if_interrupted):
        warnings.warn(
            f"{column.name or 'the input'!r} has text in a script without spaces, such as Chinese, Japanese or Thai. "
            "Signatures split words at white space only, so such texts may not match even if they are nearly equal. "
            f"{remedy}, or pass words={DEFAULT_SHINGLE} to keep these shingles",
            SketchWarning,
            stacklevel=2,
        )


def input_type_of(dtype: Any, name: str, query: str) -> str:
    """Return whether a column holds text, lists, signatures or only nulls. Raises for any other dtype."""
    dtype = storage_dtype(dtype)
    if is_text(dtype):
        return _TEXTS
    if isinstance(dtype, pl.List | pl.Array):
        return _LISTS
    if dtype in (pl.Binary, pl.Null):
        return _SIGNATURES if dtype == pl.Binary else _NULLS
    raise SketchError(
        f"{query} takes text, lists or minhash signatures, but {name or 'the input'!r} is {dtype}; "
        "cast it to String, or make a list of several columns with pl.concat_list"
    )


def sets_in(columns: Sequence[pl.Series], shingle: int, query: str) -> Sets:
    """Concatenate the rows of the columns, as sets in a form that suits all of them."""
    columns = [storage_of(column) for column in columns]
    input_types = {input_type_of(column.dtype, column.name, query) for column in columns}
    if _LISTS in input_types and _TEXTS in input_types:
        raise SketchError(
            f"{query} cannot compare text with lists; split the text into lists, or join the lists to text"
        )
    if _LISTS in input_types and shingle != NOT_GIVEN:
        raise SketchError(
            "words and chars apply to text, and a list is taken as the set of its elements; "
            "for runs of elements, pass sketch.shingles(column, k)"
        )
    if _SIGNATURES in input_types:
        return _as_signatures(columns, shingle, query)
    none_dense = np.zeros(sum(map(len, columns)), np.bool_)
    if _LISTS in input_types:
        lists = [_hashed_lists(column, DEFAULT_SEED) for column in columns]
        return Sets(Spans.concat([Spans.cut(hashes, 8 * offsets) for hashes, offsets in lists]), none_dense, HASHES)
    texts = Spans.concat([texts_in(column) for column in columns])
    return Sets(texts, none_dense, TEXT, shingle or DEFAULT_SHINGLE, splits_unspaced=shingle == NOT_GIVEN)


def _hashed_lists(column: pl.Series, seed: int) -> tuple[Ints, Ints]:
    """Return the hashes of the non-null elements, and each row's offsets among them."""
    if column.dtype == pl.Null:
        return np.empty(0, np.int64), np.zeros(len(column) + 1, np.int64)
    elements, offsets = flatten(unnamed(column).arr.to_list() if column.dtype == pl.Array else column)
    hashes = tokenize(ColumnView(elements), Token.HASH, seed, parallel=True).rows
    return (hashes, offsets) if hashes.all() else (hashes[hashes != 0], offsets_of(hashes != 0)[offsets])


def _as_signatures(columns: Sequence[pl.Series], shingle: int, query: str) -> Sets:
    """Return the columns as signatures. Text or lists are sketched with the options of the stored signatures."""
    stored = Spans.concat(
        [spans_of(source) if source.dtype == pl.Binary else Spans.nulls(len(source)) for source in columns]
    )
    signatures, common_header = read_signatures(stored, query)
    header = common_header[0]
    if not have_values(common_header)[0]:
        k = DEFAULT_K if header["kind"] == NO_KIND else int(header["k"])
        return Sets(Spans.nulls(len(stored)), signatures.headers["dense"].copy(), HASHES, k=k)
    if shingle not in (NOT_GIVEN, header["extra"]):
        option = f"words={shingle}" if shingle > 0 else f"chars={-shingle}"
        raise SketchError(f"got {option}, but the signatures are {describe(header)}; leave it out, as they record it")
    for column, start in zip(columns, offsets_of([len(source) for source in columns]), strict=False):
        if column.dtype not in (pl.Binary, pl.Null):
            new_signatures = read(_matching_signatures(header, column, shingle))
            signatures = Sketches.concat(signatures[:start], new_signatures, signatures[start + len(column) :])
    return Sets(bodies_of(signatures.spans), signatures.headers["dense"].copy(), HASHES, k=int(header["k"]))


def _matching_signatures(header: Any, column: pl.Series, shingle: int) -> Spans:
    sketch_config = config("minhash", header["k"], header["extra"], seed=header["seed"])
    if is_text(column.dtype) != bool(sketch_config.extra):
        input_type, stored = ("text", "plain values") if is_text(column.dtype) else ("lists", "texts")
        raise SketchError(f"cannot compare {input_type} with {describe(header)}, as those are signatures of {stored}")
    if is_text(column.dtype):
        texts = texts_in(column)
        if shingle == NOT_GIVEN and sketch_config.extra == DEFAULT_SHINGLE:
            warn_of_unspaced(column, texts, f"Make the signatures with text_minhash(..., chars={DEFAULT_SHINGLE})")
        return text_signatures(texts, sketch_config, stop_if_interrupted)
    hashes, offsets = _hashed_lists(column, sketch_config.seed)
    return building.build(sketch_config, Tokens(hashes), offsets)
