"""Planning for one batch of a stream, in which an all-null column may have any dtype."""

import contextlib
import enum
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from polars_sketch.columns.canonical import TEXT
from polars_sketch.stream.all_null_columns import fill_null_dtypes, is_incomplete, replace_null_dtypes
from polars_sketch.stream.planning.expression_tree import columns_of, selectors_in
from polars_sketch.stream.planning.operations import ParsedAggregation
from polars_sketch.stream.planning.order import compared_expressions
from polars_sketch.stream.planning.plan import DTYPE_ERRORS, Plan

# The dtypes to try for an all-null column, if an expression rejects the dtype that the column came with.
_CANDIDATE_DTYPES = pl.Null(), pl.String(), pl.Int64(), pl.Datetime(), pl.Duration(), pl.Boolean()
_MAX_CANDIDATE_SCHEMAS = 600  # Enough to try every combination for three columns in one expression.
_PLAN_CACHE_SIZE = 8


class DtypeConfidence(enum.IntEnum):
    """How reliable a column's dtype is, from least to most.

    Readers give an all-null column the dtype Null, String or Float64.
    """

    NONE = enum.auto()  # The dtype is Null.
    ALL_NULL_STRING = enum.auto()  # The column has been all-null, and is String, which is the most common guess.
    ALL_NULL = enum.auto()  # The column has been all-null, and has some other dtype.
    INCOMPLETE = enum.auto()  # The column has had values, but its dtype has a Null inside, as List(Null) does.
    VALUES = enum.auto()  # The column has had values of this dtype.


class KnownDtype(NamedTuple):
    confidence: DtypeConfidence
    dtype: Any


KnownDtypes: TypeAlias = Mapping[str, KnownDtype]


def update_known_dtypes(
    known_dtypes: KnownDtypes, schema: pl.Schema, is_all_null: Callable[[str], bool]
) -> KnownDtypes:
    """Return the known dtypes after a batch with this schema. If no column needs an update, return the same object.

    A column that has values takes the batch's dtype, with any Null inside it filled in from the earlier dtype. An
    all-null column keeps the most reliable dtype seen so far.
    """
    updates = {}
    for name, dtype in schema.items():
        old = known_dtypes.get(name)
        if old == (DtypeConfidence.VALUES, dtype):
            continue
        if not is_all_null(name):
            filled_dtype = fill_null_dtypes(dtype, old.dtype) if old is not None and is_incomplete(dtype) else dtype
            updates[name] = KnownDtype(
                DtypeConfidence.INCOMPLETE if is_incomplete(filled_dtype) else DtypeConfidence.VALUES, filled_dtype
            )
            continue
        confidence = (
            DtypeConfidence.NONE
            if dtype == pl.Null
            else DtypeConfidence.ALL_NULL_STRING
            if dtype == pl.String
            else DtypeConfidence.ALL_NULL
        )
        if old is None or old.confidence < confidence:
            updates[name] = KnownDtype(confidence, dtype)
    return {**known_dtypes, **updates} if updates else known_dtypes


class BatchPlanner:
    """Makes a `Plan` for each batch's schema. Recent plans are cached, as most batches have the same schema."""

    def __init__(self, keys: Sequence[pl.Expr], aggs: Sequence[ParsedAggregation]) -> None:
        self.keys, self.aggs = keys, aggs
        self._inputs = [*keys, *(expr for agg in aggs for expr in agg.inputs)]
        self._selectors = [selector for expr in self._inputs for selector in selectors_in(expr)]
        self.has_selectors = bool(self._selectors)
        self._plans: list[tuple[pl.Schema, tuple[str, ...], Plan]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchPlanner, (self.keys, self.aggs)

    def columns_read(self, schema: pl.Schema) -> list[str]:
        """Return the columns of the schema that the keys and aggregations read."""
        names = _columns_read_by(self._inputs, schema)
        return [name for name in schema if name in names]

    def selectors_match_same_columns(self, schema: pl.Schema, dtypes: Mapping[str, Any]) -> bool:
        """Return whether every selector matches the same columns if some columns have the dtypes in `dtypes`."""
        other = pl.Schema({**schema, **dtypes})
        return all(
            _columns_read_by([selector], schema) == _columns_read_by([selector], other) for selector in self._selectors
        )

    def compared_as_text(self, schema: pl.Schema) -> set[str]:
        """Return the input columns from which the query computes text or categories that it then compares by order.

        `min`, `max` and `<` are such comparisons.
        """
        empty_frame = pl.LazyFrame(schema=schema)

        def may_be_text(subexpr: pl.Expr) -> bool:
            columns = columns_of(subexpr, empty_frame)
            return not columns or any(isinstance(dtype, TEXT) for _, dtype in columns)

        return _columns_read_by(list(filter(may_be_text, self._compared)), schema)

    @cached_property
    def _compared(self) -> list[pl.Expr]:
        return list(compared_expressions(self.aggs, self._inputs))

    def plan(self, schema: pl.Schema, guessed_columns: tuple[str, ...] = ()) -> Plan:
        """Return the plan for a schema. If a step rejects the dtype of one of `guessed_columns`, try other dtypes."""
        for cached_schema, cached_guessed_columns, plan in self._plans:
            if cached_schema == schema and cached_guessed_columns == guessed_columns:
                return plan
        if guessed_columns:
            plan = self.try_plan(schema) or self.plan(self._find_accepted_schema(schema, guessed_columns))
        else:
            plan = Plan.for_batch(schema, self.keys, self.aggs)
        self._plans = [(schema, guessed_columns, plan), *self._plans[: _PLAN_CACHE_SIZE - 1]]
        return plan

    def try_plan(self, schema: pl.Schema) -> Plan | None:
        """Return the plan for exactly these dtypes, or None if some step rejects one of them."""
        with contextlib.suppress(*DTYPE_ERRORS):
            if (plan := self.plan(schema)).accepts_dtypes:
                return plan
        return None

    def _find_accepted_schema(self, schema: pl.Schema, guessed_columns: tuple[str, ...]) -> pl.Schema:
        """Return the schema with the dtypes of `guessed_columns` changed to ones that the steps accept.

        Each key and aggregation is planned by itself, in order. If one rejects the guessed columns that it reads, they
        get the first candidate dtypes that suit both it and the earlier expressions that read them. If no candidate
        suits, their dtypes stay as they are.
        """
        planners_by_column: dict[str, list[BatchPlanner]] = {name: [] for name in guessed_columns}
        for planner in (
            *(BatchPlanner([key], []) for key in self.keys),
            *(BatchPlanner([], [agg]) for agg in self.aggs),
        ):
            columns = [name for name in planner.columns_read(schema) if name in planners_by_column]
            for name in columns:
                planners_by_column[name].append(planner)
            if columns and not planner.try_plan(schema):
                affected = dict.fromkeys(reader for name in columns for reader in reversed(planners_by_column[name]))
                candidates = itertools.islice(_schemas_to_try(schema, columns), _MAX_CANDIDATE_SCHEMAS)
                schema = next(
                    (candidate for candidate in candidates if all(reader.try_plan(candidate) for reader in affected)),
                    schema,
                )
        return schema


def _schemas_to_try(schema: pl.Schema, names: list[str]) -> Iterator[pl.Schema]:
    """Yield schemas with candidate dtypes for these columns: first one dtype for all, and then every combination."""
    options = [_candidate_dtypes(schema[name]) for name in names]
    for dtypes in itertools.chain(zip(*options, strict=False), itertools.product(*options)):
        yield pl.Schema({**schema, **dict(zip(names, dtypes, strict=True))})


def _candidate_dtypes(dtype: Any) -> list[Any]:
    if is_incomplete(dtype):
        return [replace_null_dtypes(dtype, guess) for guess in _CANDIDATE_DTYPES]
    return [*_CANDIDATE_DTYPES, pl.List(pl.Null), pl.List(pl.String)]


def _columns_read_by(exprs: Sequence[pl.Expr], schema: pl.Schema) -> set[str]:
    names = {name for expr in exprs for name in expr.meta.root_names()}
    for selector in (selector for expr in exprs for selector in selectors_in(expr)):
        names.update(pl.LazyFrame(schema=schema).select(selector).collect_schema())
    return names
