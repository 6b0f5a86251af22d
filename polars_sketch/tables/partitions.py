"""Hive partitions: the columns that come from folder names such as "day=2025-01-01"."""

import urllib.parse
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

Partitions = dict[str, str | None]  # For each partition key, its value as text.

_NULL = "__HIVE_DEFAULT_PARTITION__"
# A month or an hour may have a leading zero. A longer number with a leading zero is a code, such as a postcode.
_INTEGER = r"-?(?:[0-9]{1,2}|[1-9][0-9]*)"
_DATE = r"[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}"
_TIME = r"[0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6}0*)?)?"
_PATTERNS = {
    pl.Boolean(): "(?i:true|false)",
    pl.Int64(): _INTEGER,
    pl.Int128(): _INTEGER,
    pl.Float64(): r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+(?:[eE][-+]?[0-9]+)?|[eE][-+][0-9]+)?|NaN|-?inf",
    pl.Date(): _DATE,
    pl.Datetime("us"): f"{_DATE}[T ]{_TIME}",
    pl.Datetime("us", "UTC"): f"{_DATE}[T ]{_TIME}(?:Z|[-+][0-9:]+)",
    pl.Time(): _TIME,
}


def partitions_in(folders: str) -> Partitions:
    """Return the keys and values in a path of folders. Both are unescaped, since writers escape them as in a URL."""
    pairs = (folder.partition("=") for folder in folders.split("/") if "=" in folder)
    unescape = urllib.parse.unquote
    return {unescape(key): None if text == _NULL else unescape(text) for key, _, text in pairs if key}


def partition_columns(partitions: Sequence[Partitions], dtypes: Mapping[str, Any]) -> dict[str, pl.Series]:
    """Return a Series for each partition key, with one value for each file.

    `dtypes` has the dtypes of the columns stored in the files. A key with the name of such a column is parsed as its
    dtype. Any other key's dtype is inferred.
    """
    keys = dict.fromkeys(key for file_partitions in partitions for key in file_partitions)
    texts = {
        key: pl.Series([file_partitions.get(key) for file_partitions in partitions], dtype=pl.String) for key in keys
    }
    return {
        key: _parse_or_keep_text(texts[key], dtypes[key])
        if dtypes.get(key, pl.Null) != pl.Null
        else _parse_inferring_dtype(texts[key])
        for key in keys
    }


def _parse_inferring_dtype(texts: pl.Series) -> pl.Series:
    """Parse the texts as the first dtype that fits all of them, or leave them as text.

    A dtype is skipped if it would give different folders the same value, as Float64 would for "1.1" and "1.10".
    """
    non_empty = texts.replace("", None)
    for dtype, pattern in _PATTERNS.items():
        if non_empty.count() and non_empty.str.contains(f"^(?:{pattern})$").all():
            values = _parse(non_empty, dtype)
            if values.count() == non_empty.count() and values.n_unique() == non_empty.n_unique():
                return values
    return texts


def _parse_or_keep_text(texts: pl.Series, dtype: Any) -> pl.Series:
    """Parse the texts as `dtype`. If any non-empty text does not fit, return all of them unchanged."""
    values = _parse(texts, dtype)
    return values if values.count() >= texts.replace("", None).count() else texts


def _parse(texts: pl.Series, dtype: Any) -> pl.Series:
    """Parse the texts as `dtype`, with a null for each text that does not fit."""
    try:
        if dtype == pl.Boolean:
            return texts.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)
        if dtype == pl.Datetime:
            return texts.str.to_datetime(time_unit=dtype.time_unit, time_zone=dtype.time_zone, strict=False)
        if dtype in (pl.Date, pl.Time):
            return texts.str.strptime(dtype, strict=False)
        return texts.cast(dtype, strict=False)
    except pl.exceptions.PolarsError:
        return texts.clear(len(texts))
