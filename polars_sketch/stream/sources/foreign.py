"""Telling what a source is that is no Polars frame, without importing its library."""

from typing import Any


def is_pandas(source: Any) -> bool:
    return any(cls.__name__ == "DataFrame" and cls.__module__.startswith("pandas") for cls in type(source).__mro__)


def described(source: Any) -> str:
    """What an error calls something that should have been a Polars frame."""
    return "a pandas one; convert it with pl.from_pandas(frame)" if is_pandas(source) else type(source).__name__
