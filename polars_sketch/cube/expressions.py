"""The keys and measures that the user passes to `Cube`, and the columns that they give for some input."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.fingerprints import Fingerprint
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.stream.planning.expression_tree import selectors_in, steps_in, strip_aliases
from polars_sketch.stream.planning.names import single_name
from polars_sketch.stream.planning.operations import DTYPE_ONLY, MOMENTS, TOTALS, Builtin, Merge, ParsedAggregation
from polars_sketch.stream.planning.rebuilding import replace_subexpressions
from polars_sketch.stream.planning.recognition import recognise
from polars_sketch.stream.planning.refusals import name_of, step_name, unclear_columns_error
from polars_sketch.stream.sources.lazy import is_literal_name

RESERVED_PREFIX = "_cube_"  # The names of the cube's own columns begin with this.

_BUILTINS = (*TOTALS, "min", "max", *MOMENTS, "any", "all")
MEASURES = f"the sketch builders, {', '.join(_BUILTINS[:-1])} and {_BUILTINS[-1]}"
# What to store in place of a step whose results cannot be merged in any order.
_ALTERNATIVES = {
    **dict.fromkeys(["n_unique", "approx_n_unique", "recordinality"], "sketch.hll"),
    **dict.fromkeys(["median", "quantile", "approx_quantile"], "sketch.exp_histogram"),
    **dict.fromkeys(["mode", "value_counts", "unique_counts"], "sketch.frequent_items"),
    **dict.fromkeys(["first", "min_by"], "min, or in Polars 2 pl.struct(order, value).min(),"),
    **dict.fromkeys(["last", "max_by"], "max, or in Polars 2 pl.struct(order, value).max(),"),
    **dict.fromkeys(["merge", "intersect_all"], "a builder of the raw values"),
    "unique": "sketch.exact",
    "ams": "sketch.count_sketch or sketch.exact",
}


@dataclass(frozen=True)
class Output:
    """One key or measure. A key has no `operation`, and one input."""

    name: str
    operation: SketchConfig | Builtin | None
    inputs: list[pl.Expr]
    fingerprint: Fingerprint


class Expressions:
    """The user's keys and measures. An expression with a selector gives an `Output` for each column that it matches."""

    def __init__(self, keys: Sequence[pl.Expr], measures: Sequence[pl.Expr]) -> None:
        self._keys = keys
        self._aggs = [agg for measure in measures for agg in _parse_measure(measure)]
        inputs = [*keys, *(expr for agg in self._aggs for expr in agg.inputs)]
        self.has_selectors = any(map(selectors_in, inputs))
        self.named_columns = {name for expr in inputs for name in expr.meta.root_names() if name}
        # A function pickles differently once its variables have changed, so the first fingerprint is kept.
        self._fingerprints: dict[tuple[str, ...], Fingerprint] = {}

    def outputs(self, schema: pl.Schema) -> list[Output]:
        """Return the keys and then the measures. Only the selectors are resolved in `schema`."""
        empty_frame = pl.LazyFrame(schema=schema)
        keys = [
            self._output(name, None, inputs, empty_frame)
            for key in self._keys
            for name, inputs in _split_by_output(key, [key], empty_frame, ())
        ]
        key_names = [key.name for key in keys]
        measures = [
            self._output(name, agg.operation, inputs, empty_frame)
            for agg in self._aggs
            for name, inputs in _split_by_output(_named_like(agg), agg.inputs, empty_frame, key_names)
        ]
        _check_names([*keys, *measures])
        return [*keys, *measures]

    def _output(self, name: str, operation: Any, inputs: list[pl.Expr], empty_frame: pl.LazyFrame) -> Output:
        inputs = list(map(strip_aliases, inputs))
        columns = {column for expr in inputs for column in _columns_read(expr, empty_frame)}
        if (cache_key := (name, *sorted(columns))) not in self._fingerprints:
            self._fingerprints[cache_key] = Fingerprint.of(name, inputs, columns)
        return Output(name, operation, inputs, self._fingerprints[cache_key])


def by_name(*names: str) -> pl.Expr:
    """Return an expression for exactly these columns, even if `pl.col` would take a name for a pattern."""
    if len(names) == 1 and is_literal_name(names[0]):
        return pl.col(names[0])
    return pl.selectors.by_name(names).as_expr()


def _parse_measure(expr: pl.Expr) -> list[ParsedAggregation]:
    """Parse a measure. Raise unless its results can be merged in any order."""
    parsed = recognise(expr)
    if parsed and all(_is_mergeable(agg) for agg in parsed):
        return parsed
    names = [step_name(step) for step in steps_in(strip_aliases(expr))]
    if DTYPE_ONLY in names:  # That step is written with `first`, which the user has not asked for.
        names = [name for name in names if name != "first"]
    if name := next((name for name in names if name in _ALTERNATIVES), None):
        cause = f"a cube cannot merge the results of `{name}` in any order; store {_ALTERNATIVES[name]} in its place"
    elif stored := [f"sketch.{name}" if name in BY_NAME else name for name in names if name in (*BY_NAME, *_BUILTINS)]:
        cause = f"store {' and '.join(dict.fromkeys(stored))} in its place, and do the rest on the roll-up"
    else:
        cause = f"a cube stores {MEASURES}"
    raise SketchError(f"the output {name_of(expr)} cannot be a measure: {cause}")


def _is_mergeable(agg: ParsedAggregation) -> bool:
    if isinstance(agg.operation, Merge):
        return False
    if isinstance(agg.operation, Builtin):
        return agg.operation.name in _BUILTINS
    return agg.operation.kind.name not in _ALTERNATIVES


def _named_like(agg: ParsedAggregation) -> pl.Expr:
    """Return an expression with the aggregation's names, which accepts an all-null column of any dtype."""
    if not (agg.expr.meta.has_multiple_outputs() and isinstance(agg.operation, Builtin) and agg.sources):
        return agg.expr
    step = strip_aliases(agg.expr)
    return replace_subexpressions(agg.expr, lambda subexpr: agg.sources[0].len() if subexpr.meta.eq(step) else None)


def _split_by_output(
    expr: pl.Expr, inputs: list[pl.Expr], empty_frame: pl.LazyFrame, key_names: Sequence[str]
) -> Iterator[tuple[str, list[pl.Expr]]]:
    """Yield the name of each of the expression's outputs, with inputs that name their columns.

    As in `agg`, a selector skips the columns that have the name of a key.
    """
    if (name := single_name(expr)) is not None and not any(map(selectors_in, inputs)):
        yield name, inputs
        return
    keys = [by_name(name) for name in empty_frame.collect_schema() if name in key_names]

    def names_of(subexpr: pl.Expr) -> list[str]:
        prefixed = subexpr.name.prefix(RESERVED_PREFIX)
        result = empty_frame.group_by(keys).agg(prefixed) if keys else empty_frame.select(prefixed)
        return [name.removeprefix(RESERVED_PREFIX) for name in result.collect_schema().names()[len(keys) :]]

    names = names_of(expr)
    for position, name in enumerate(names):

        def substitute(subexpr: pl.Expr, position: int = position) -> pl.Expr | None:
            if not any(selector is subexpr for selector in selectors_in(subexpr)):
                return None
            columns = names_of(subexpr)
            if len(columns) == len(names):
                return by_name(columns[position])
            if len(names) == 1:  # A step such as `pl.struct` combines the selected columns.
                return by_name(*columns)
            raise unclear_columns_error(expr)

        yield name, [replace_subexpressions(operand, substitute) for operand in inputs]


def _columns_read(expr: pl.Expr, empty_frame: pl.LazyFrame) -> set[str]:
    selected = (name for selector in selectors_in(expr) for name in empty_frame.select(selector).collect_schema())
    return {*filter(None, expr.meta.root_names()), *selected}  # `list.filter` calls the elements "".


def _check_names(outputs: Sequence[Output]) -> None:
    earlier: dict[str, str] = {}
    for output in outputs:
        for name in (output.name, *output.fingerprint.columns):
            if name.casefold().startswith(RESERVED_PREFIX):
                raise SketchError(f"the name {name!r} begins with {RESERVED_PREFIX!r}, which a cube reserves")
        if (folded := output.name.casefold()) in earlier:
            names = " and ".join(map(repr, dict.fromkeys([earlier[folded], output.name])))
            raise SketchError(f"two columns of the cube are called {names}, ignoring case; rename one, as with alias")
        earlier[folded] = output.name
