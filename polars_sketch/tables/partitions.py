"""The columns that come from folders such as "day=2025-01-01"."""

import urllib.parse
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

Partitions = dict[str, str | None]  # The text of each key's value.

_NULL = "__HIVE_DEFAULT_PARTITION__"
# A month or an hour may have a leading zero. A longer number with one is a code, such as that of a post office.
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
    """Writers escape some characters of keys and values as in a URL."""
    pairs = (folder.partition("=") for folder in folders.split("/"))
    unescape = urllib.parse.unquote
    return {unescape(key): None if text == _NULL else unescape(text) for key, equals, text in pairs if key and equals}


def partition_columns(partitions: Sequence[Partitions], dtypes: Mapping[str, Any]) -> dict[str, pl.Series]:
    """For each key, its value for each file. `dtypes` has those of the columns that the files hold themselves."""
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
    """In the first dtype that all values fit, unless two folders such as "1.1" and "1.10" would then be one key."""
    non_empty = texts.replace("", None)
    for dtype, pattern in _PATTERNS.items():
        if non_empty.count() and non_empty.str.contains(f"^(?:{pattern})$").all():
            values = _parse(non_empty, dtype)
            if values.count() == non_empty.count() and values.n_unique() == non_empty.n_unique():
                return values
    return texts


def _parse_or_keep_text(texts: pl.Series, dtype: Any) -> pl.Series:
    """They stay text if one does not fit."""
    values = _parse(texts, dtype)
    return values if values.count() >= texts.replace("", None).count() else texts


def _parse(texts: pl.Series, dtype: Any) -> pl.Series:
    """Null where a text does not fit."""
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
