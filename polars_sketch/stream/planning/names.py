"""The names of the planner's internal columns, which must not collide with the user's names."""

from collections.abc import Iterable

import polars as pl

from polars_sketch.core.errors import SketchError

# Every internal name contains this text, and no user's name may.
HIDDEN = "\x1fpolars_sketch\x1f"


def check_unreserved(names: Iterable[str]) -> None:
    for name in names:
        if HIDDEN in name:
            raise SketchError(f"the name {name!r} holds {HIDDEN!r}, which is reserved; rename that column")


def with_hidden_name(expr: pl.Expr, prefix: str) -> pl.Expr:
    """Rename the expression to `prefix`. If it has several outputs, put `prefix` before each name instead."""
    return expr.name.prefix(prefix) if expr.meta.has_multiple_outputs() else expr.alias(prefix)


def single_name(expr: pl.Expr) -> str | None:
    """Return the name of the expression's only output. Return None if it has several, or if that takes a schema."""
    return None if expr.meta.has_multiple_outputs() else expr.meta.output_name(raise_if_undetermined=False)


def tag_for(output: pl.Expr, number: int) -> str:
    """Return a tag: a suffix that makes the column names of one aggregation unique.

    The tag also holds the name of the output that the aggregation is for, which `display_name` extracts.
    """
    return f"{HIDDEN}{single_name(output) or ''}{HIDDEN}{number}"


def without_tags(expr: pl.Expr) -> pl.Expr:
    return expr.name.replace(f"(?s){HIDDEN}.*", "")


def tag_of(name: str) -> str:
    """Return the tag at the end of a column name, or "" if there is none."""
    return "".join(name.partition(HIDDEN)[1:])


def display_name(name: str) -> str:
    """Return the name by which the user knows a column that may have a tag."""
    base_name, *tag_fields = name.split(HIDDEN)
    return tag_fields[0] if tag_fields and tag_fields[0] else base_name
