"""Planning for a part of the rows, in which a column without values may have any dtype."""

import contextlib
import enum
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from polars_sketch.columns.canonical import TEXT
from polars_sketch.stream.all_null_columns import completed, is_incomplete, with_nulls_as
from polars_sketch.stream.planning.expression_tree import columns_of, selectors_in
from polars_sketch.stream.planning.operations import Parsed
from polars_sketch.stream.planning.order import compared_parts
from polars_sketch.stream.planning.plan import WRONG_DTYPE, Plan

_GUESSES = pl.Null(), pl.String(), pl.Int64(), pl.Datetime(), pl.Duration(), pl.Boolean()
_MOST_GUESSES = 600  # Enough for three columns in one expression.
_PLANS_KEPT = 8


class DtypeConfidence(enum.IntEnum):
    """What speaks for a column's dtype. Of a column without values, readers make Null, String or Float64."""

    NONE = enum.auto()
    VOID_TEXT = enum.auto()
    VOID = enum.auto()
    INCOMPLETE = enum.auto()  # It has had values, but none in some field, or only empty lists.
    VALUES = enum.auto()


class KnownDtype(NamedTuple):
    evidence: DtypeConfidence
    dtype: Any


KnownDtypes: TypeAlias = Mapping[str, KnownDtype]


def updated_dtypes(known: KnownDtypes, schema: pl.Schema, is_all_null: Callable[[str], bool]) -> KnownDtypes:
    """What is known after a part. A column with values has its own dtype; one without keeps the best so far."""
    better = {}
    for name, dtype in schema.items():
        old = known.get(name)
        if old == (DtypeConfidence.VALUES, dtype):
            continue
        if not is_all_null(name):
            whole = completed(dtype, old.dtype) if old is not None and is_incomplete(dtype) else dtype
            better[name] = KnownDtype(
                DtypeConfidence.INCOMPLETE if is_incomplete(whole) else DtypeConfidence.VALUES, whole
            )
            continue
        evidence = (
            DtypeConfidence.NONE
            if dtype == pl.Null
            else DtypeConfidence.VOID_TEXT
            if dtype == pl.String
            else DtypeConfidence.VOID
        )
        if old is None or old.evidence < evidence:
            better[name] = KnownDtype(evidence, dtype)
    return {**known, **better} if better else known


class BatchPlanner:
    """Makes a plan for each schema that comes. The latest are kept, as batch after batch has the same schema."""

    def __init__(self, keys: Sequence[pl.Expr], aggs: Sequence[Parsed]) -> None:
        self.keys, self.aggs = keys, aggs
        self._inputs = [*keys, *(one for agg in aggs for one in agg.inputs)]
        self._selectors = [selector for one in self._inputs for selector in selectors_in(one)]
        self.has_selectors = bool(self._selectors)
        self._plans: list[tuple[pl.Schema, tuple[str, ...], Plan]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchPlanner, (self.keys, self.aggs)

    def reads(self, schema: pl.Schema) -> list[str]:
        names = _read_by(self._inputs, schema)
        return [name for name in schema if name in names]

    def picks_alike(self, schema: pl.Schema, dtypes: Mapping[str, Any]) -> bool:
        """Whether each selector picks the same columns if some have these other dtypes."""
        other = pl.Schema({**schema, **dtypes})
        return all(_read_by([selector], schema) == _read_by([selector], other) for selector in self._selectors)

    def compared_as_text(self, schema: pl.Schema) -> set[str]:
        """The columns that go into some text or category whose order the query asks for."""
        blank = pl.LazyFrame(schema=schema)

        def may_be_text(part: pl.Expr) -> bool:
            columns = columns_of(part, blank)
            return not columns or any(isinstance(dtype, TEXT) for _, dtype in columns)

        return _read_by(list(filter(may_be_text, self._compared)), schema)

    @cached_property
    def _compared(self) -> list[pl.Expr]:
        return list(compared_parts(self.aggs, self._inputs))

    def plan(self, schema: pl.Schema, guessed: tuple[str, ...] = ()) -> Plan:
        """The plan for a schema. Columns in `guessed` have had no value, and are retyped if a step refuses them."""
        for kept_schema, kept_guessed, plan in self._plans:
            if kept_schema == schema and kept_guessed == guessed:
                return plan
        if guessed:
            plan = self.plan_as_given(schema) or self.plan(self._with_guesses(schema, guessed))
        else:
            plan = Plan.for_part(schema, self.keys, self.aggs)
        self._plans = [(schema, guessed, plan), *self._plans[: _PLANS_KEPT - 1]]
        return plan

    def plan_as_given(self, schema: pl.Schema) -> Plan | None:
        """The plan for exactly these dtypes; None if some step refuses one."""
        with contextlib.suppress(*WRONG_DTYPE):
            if (plan := self.plan(schema)).takes_its_dtypes:
                return plan
        return None

    def _with_guesses(self, schema: pl.Schema, guessed: tuple[str, ...]) -> pl.Schema:
        """The schema with dtypes for the `guessed` columns that the steps accept, as far as such are found.

        The keys and aggregations take turns. One that refuses its columns gets the first dtypes which suit both it and
        the earlier ones that read those columns.
        """
        readers: dict[str, list[BatchPlanner]] = {name: [] for name in guessed}
        for alone in (*(BatchPlanner([key], []) for key in self.keys), *(BatchPlanner([], [agg]) for agg in self.aggs)):
            own = [name for name in alone.reads(schema) if name in readers]
            for name in own:
                readers[name].append(alone)
            if own and not alone.plan_as_given(schema):
                affected = dict.fromkeys(one for name in own for one in reversed(readers[name]))
                tried = itertools.islice(_schemas_to_try(schema, own), _MOST_GUESSES)
                schema = next((one for one in tried if all(each.plan_as_given(one) for each in affected)), schema)
        return schema


def _schemas_to_try(schema: pl.Schema, names: list[str]) -> Iterator[pl.Schema]:
    """Schemas with guesses for these columns: first the same guess for all of them, and then every mix."""
    options = [_guesses_for(schema[name]) for name in names]
    for mix in itertools.chain(zip(*options, strict=False), itertools.product(*options)):
        yield pl.Schema({**schema, **dict(zip(names, mix, strict=True))})


def _guesses_for(dtype: Any) -> list[Any]:
    if is_incomplete(dtype):
        return [with_nulls_as(dtype, guess) for guess in _GUESSES]
    return [*_GUESSES, pl.List(pl.Null), pl.List(pl.String)]


def _read_by(exprs: Sequence[pl.Expr], schema: pl.Schema) -> set[str]:
    names = {name for one in exprs for name in one.meta.root_names()}
    for selector in (selector for one in exprs for selector in selectors_in(one)):
        names.update(pl.LazyFrame(schema=schema).select(selector).collect_schema())
    return names
