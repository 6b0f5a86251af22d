"""The names that planning makes up, kept apart from those of users."""

from collections.abc import Iterable

import polars as pl

from polars_sketch.core.errors import SketchError

HIDDEN = "\x1fpolars_sketch\x1f"


def check_unreserved(names: Iterable[str]) -> None:
    for name in names:
        if HIDDEN in name:
            raise SketchError(f"the name {name!r} holds {HIDDEN!r}, which is reserved; rename that column")


def with_hidden_name(expr: pl.Expr, prefix: str) -> pl.Expr:
    """The expression under the name `prefix`, or with that before each name if it has several outputs."""
    return expr.name.prefix(prefix) if expr.meta.has_multiple_outputs() else expr.alias(prefix)


def single_name(expr: pl.Expr) -> str | None:
    """The name of its one output; None if it has several, or if only a schema can tell."""
    return None if expr.meta.has_multiple_outputs() else expr.meta.output_name(raise_if_undetermined=False)


def tag_for(output: pl.Expr, number: int) -> str:
    """A suffix that sets the columns of one aggregation apart, and tells `display_name` which output they are for."""
    return f"{HIDDEN}{single_name(output) or ''}{HIDDEN}{number}"


def without_tags(expr: pl.Expr) -> pl.Expr:
    return expr.name.replace(f"(?s){HIDDEN}.*", "")


def tag_of(name: str) -> str:
    return "".join(name.partition(HIDDEN)[1:])


def display_name(name: str) -> str:
    """The name by which a user knows a column."""
    base_name, *tag_fields = name.split(HIDDEN)
    return tag_fields[0] if tag_fields and tag_fields[0] else base_name
