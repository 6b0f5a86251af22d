"""Recognising sources that are not Polars frames, without importing their libraries."""

from collections.abc import Iterator
from typing import Any


def is_pandas(source: Any) -> bool:
    return any(cls.__name__ == "DataFrame" and cls.__module__.startswith("pandas") for cls in type(source).__mro__)


def is_collected_batches(source: Any) -> bool:
    """Return whether the source came from `LazyFrame.collect_batches`.

    Its class is private, but it is the only iterator of frames in Polars.
    """
    return isinstance(source, Iterator) and type(source).__module__.startswith("polars.")


def describe_type(source: Any) -> str:
    """Return how an error describes an object that should have been a Polars frame."""
    return "a pandas one; convert it with pl.from_pandas(frame)" if is_pandas(source) else type(source).__name__
