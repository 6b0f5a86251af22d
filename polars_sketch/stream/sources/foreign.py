"""Telling what a source is that is no Polars frame, without importing its library."""

from collections.abc import Iterator
from typing import Any


def is_pandas(source: Any) -> bool:
    return any(cls.__name__ == "DataFrame" and cls.__module__.startswith("pandas") for cls in type(source).__mro__)


def is_collected_batches(source: Any) -> bool:
    """Whether `LazyFrame.collect_batches` gave it. Its class is private, but it is Polars' only iterator of frames."""
    return isinstance(source, Iterator) and type(source).__module__.startswith("polars.")


def described(source: Any) -> str:
    """What an error calls something that should have been a Polars frame."""
    return "a pandas one; convert it with pl.from_pandas(frame)" if is_pandas(source) else type(source).__name__
