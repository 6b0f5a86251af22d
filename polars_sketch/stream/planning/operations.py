"""The aggregations that can be streamed, and the markers by which the planner recognises our own expressions."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_sketch.core.tokens import Token
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.stream.planning.expression_tree import inputs_of
from polars_sketch.stream.planning.names import HIDDEN

COUNTS = ("len", "count", "null_count")
TOTALS = (*COUNTS, "sum")
# The name of an internal aggregation that is always null, and is only there for its dtype.
DTYPE_ONLY = "null_like"
MOMENTS = ("mean", "var", "std")
EXTREME_ROWS = ("min_by", "max_by")
# What a builder implodes: the user's expression itself (bare), that expression with one more step on it (wrapped), or
# several expressions in a struct (packed).
Shape: TypeAlias = Literal["bare", "wrapped", "packed"]
SUPPORTED = (
    "the sketch builders, sketch.merge, len, count, null_count, sum, min, max, min_by, max_by, mean, var, std, first, "
    "last, any and all of row-wise expressions, and row-wise steps on their results"
)
RESUMABLE = (
    "the sketch builders, sketch.merge, len, count, null_count, sum, min, max, first, last, any and all of row-wise "
    "expressions"
)
OUR_AGGREGATIONS = (*BY_NAME, "merge", "intersect_all", "cum_merge")


@dataclass(frozen=True)
class Merge:
    """The aggregation `merge`, or `intersect_all` if `intersects` is true. `lg_k` is the size to reduce to, if any."""

    lg_k: int | None
    intersects: bool = False


@dataclass(frozen=True)
class Builtin:
    """One of Polars' built-in aggregations, such as `sum`."""

    name: str
    # False for `first` and `last` by default, and for `any` and `all` with three-valued logic.
    skips_nulls: bool = True
    ddof: int = 0
    last_row_wins: bool = False  # Whether `min_by` or `max_by` takes the last of the rows that tie, and not the first.


Operation: TypeAlias = SketchConfig | Merge | Builtin


@dataclass(frozen=True)
class ParsedAggregation:
    """An aggregation expression, with what it does and what it reads."""

    expr: pl.Expr
    operation: Operation
    sources: list[pl.Expr]  # The expressions that it aggregates. Empty for `pl.len()`.
    # A builder's weights, the numbers of a `tuple_sketch`, or what `min_by` and `max_by` compare the rows by.
    second_input: pl.Expr | None = None

    @property
    def inputs(self) -> list[pl.Expr]:
        return self.sources if self.second_input is None else [*self.sources, self.second_input]


def can_sum(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype in (pl.Duration, pl.Null))


def marker(operation: SketchConfig | Merge, shape: Shape = "bare") -> pl.Expr:
    """Return a null literal whose name describes a sketch aggregation. It is the last input of the final step.

    The description has to be inside the expression, because Polars drops Python attributes at the next `.alias`.
    """
    if isinstance(operation, Merge):
        return marker_from_words("intersect_all" if operation.intersects else "merge", shape, operation.lg_k or 0)
    return marker_from_words(
        operation.kind.name, shape, operation.token.name, operation.k, operation.extra, operation.seed
    )


def read_marker(words: list[str]) -> tuple[SketchConfig | Merge, str]:
    """Return the operation and the shape that a marker with these words describes."""
    name, shape, *options = words
    if name in BY_NAME:
        return SketchConfig(BY_NAME[name], Token[options[0]], *map(int, options[1:])), shape
    return Merge(int(options[0]) or None, name != "merge"), shape


def marker_from_words(*words: object) -> pl.Expr:
    """Return a marker whose name holds these words.

    The first word is the name of our function. A step that cannot be streamed needs no other word, as its marker only
    serves to name it in errors.
    """
    return pl.lit(None).alias(HIDDEN + " ".join(map(str, words)))


def marker_words(step: pl.Expr) -> list[str]:
    """Return the words of the step's marker, or an empty list if it has no marker."""
    literals = [operand for operand in inputs_of(step)[-1:] if operand.meta.is_literal(allow_aliasing=True)]
    name = literals[0].meta.output_name() if literals else ""
    return name.removeprefix(HIDDEN).split(" ") if name.startswith(HIDDEN) else []
