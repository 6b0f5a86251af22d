"""Limits on a table's shape. Without them, a small file could use up all memory. docs/command-line.md lists them."""

from collections.abc import Iterable
from typing import Any

import polars as pl

from polars_sketch.columns.canonical import physical_structure
from polars_sketch.core.errors import SketchError

MAX_COLUMNS = 100_000  # A table with a column for each human gene has 60,000.
MAX_NESTING = 32


def check_column_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise SketchError(f"it has more than {MAX_COLUMNS:,} columns, which is the limit")


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise SketchError(f"it has values that are nested more than {MAX_NESTING} deep, which is the limit")


def checked_field_count(dtypes: Iterable[Any]) -> int:
    """Return the number of columns plus nested fields. Raise if that number or the depth exceeds its limit."""
    level, depth = list(dtypes), 0
    count = len(level)
    while nested := [physical_structure(dtype) for dtype in level if dtype.is_nested()]:
        check_nesting(depth := depth + 1)
        fields = [field.dtype for dtype in nested if dtype == pl.Struct for field in dtype.fields]
        level = [*fields, *(dtype.inner for dtype in nested if dtype != pl.Struct)]
        count += len(fields)
    check_column_count(count)
    return count
