"""Checks that no result depends on the dtype that a reader guessed for an all-null column."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.input_checks import BuilderInputDtypes, Warn
from polars_sketch.stream.planning.batch_planner import BatchPlanner, DtypeConfidence, KnownDtypes
from polars_sketch.stream.planning.names import display_name
from polars_sketch.stream.planning.plan import DTYPE_ERRORS, Plan

_GUESSED_BY_READERS = (pl.String, pl.Float64)


class GuessChecks:
    """Finds the all-null columns whose guessed dtype has affected the values that a builder received.

    For example, an empty CSV column is read as String, so `fill_null(0)` gives the text "0". If a later batch has
    integers, the same expression gives the integer 0, which has another hash. So the sketch would count one value as
    two. A stored sketch does not record its dtype, so nothing could detect that later.
    """

    def __init__(self, planner: BatchPlanner) -> None:
        # Successive results usually have the same guesses, and checking them can take seconds for a wide table.
        self._affected_outputs = functools.lru_cache(1)(functools.partial(_affected_outputs, planner))

    def errors(
        self, known_dtypes: KnownDtypes, guesses: Mapping[str, Any], seen_dtypes: BuilderInputDtypes
    ) -> dict[str, str]:
        """Return an error message for each column whose guessed dtype has affected a builder's input."""
        guessed_columns = tuple(
            column
            for column, guess in guesses.items()
            if guess in _GUESSED_BY_READERS
            and known_dtypes[column].confidence in (DtypeConfidence.ALL_NULL_STRING, DtypeConfidence.ALL_NULL)
        )
        if not guessed_columns or not any(seen_dtypes.values()):
            return {}
        dtypes = tuple((name, guesses.get(name, dtype)) for name, (_, dtype) in known_dtypes.items())
        return {
            column: (
                f"column {column!r} has had no value yet, so its dtype {guesses[column]} may be a reader's guess. With "
                f"another, {display_name(output)!r} would have counted other values, and a stored result would "
                f"keep those; cast the column first, as in pl.col({column!r}).cast(pl.Int64), and fill it in that dtype"
            )
            for column, output in self._affected_outputs(dtypes, guessed_columns)
            if seen_dtypes.get(output)
        }


def check_guess_without_history(planner: BatchPlanner, plan: Plan, column: str, guess: Any, warn: Warn) -> None:
    """Report a guessed dtype that has proved wrong, when the earlier rows are no longer there to be replayed.

    Raise if a row of nulls gives different values with the guessed dtype and with the real one. Otherwise only warn.
    """
    message = (
        f"column {column!r} had no value for so long that the steps on it were computed as on {guess}, and now it is "
        f"{plan.input_schema[column]}; cast every batch to one dtype, or give the reader a schema"
    )
    guessed_plan = planner.try_plan(pl.Schema({**plan.input_schema, column: guess}))
    if guessed_plan is not None and _columns_computed_differently(guessed_plan, plan):
        raise SketchError(message)
    warn(message)


def _affected_outputs(
    planner: BatchPlanner, dtypes: tuple[tuple[str, Any], ...], guessed_columns: tuple[str, ...]
) -> list[tuple[str, str]]:
    """Return a (column, output) pair wherever the dtype of a guessed column affects the values that an output gets."""
    schema = pl.Schema(dtypes)
    if (guessed_plan := planner.try_plan(schema)) is None:
        return []
    columns = [column for column in guessed_columns if column in guessed_plan.computed_from]
    # Planning takes time in proportion to the number of columns. So first change all guessed columns at once, and try
    # them one by one only if that makes a difference.
    alternative_plans = _plans_with_other_dtypes(planner, schema, columns)
    if None not in alternative_plans and not list(_outputs_that_differ(guessed_plan, *alternative_plans)):
        return []
    return [
        (column, output)
        for column in columns
        for output in _outputs_that_differ(guessed_plan, *_plans_with_other_dtypes(planner, schema, [column]))
    ]


def _plans_with_other_dtypes(planner: BatchPlanner, schema: pl.Schema, columns: list[str]) -> list[Plan | None]:
    """Return two plans: with these columns as Null, and as Int64. A plan is None if some step rejects the dtype."""
    return [planner.try_plan(pl.Schema({**schema, **dict.fromkeys(columns, dtype)})) for dtype in (pl.Null, pl.Int64)]


def _outputs_that_differ(guessed_plan: Plan, null_plan: Plan | None, integer_plan: Plan | None) -> Iterator[str]:
    """Yield the outputs whose input depends on the guess.

    The three plans are for the guessed dtype, for Null and for Int64. An input depends on the guess if its dtypes in
    `guessed_plan` and `null_plan` are incompatible, or if its values in `guessed_plan` and `integer_plan` differ.
    """
    null_plan_dtypes = {} if null_plan is None else null_plan.input_dtypes
    differing = set() if integer_plan is None else _columns_computed_differently(guessed_plan, integer_plan)
    for output, dtype in guessed_plan.input_dtypes.items():
        if (
            common_dtype(dtype, null_plan_dtypes.get(output, dtype)) is None
            or guessed_plan.input_of(output) in differing
        ):
            yield output


def _columns_computed_differently(plan: Plan, other: Plan) -> set[str]:
    """Return the computed columns for which the two plans give different values on a row of nulls."""
    with contextlib.suppress(*DTYPE_ERRORS):
        left, right = plan.computed_from_nulls, other.computed_from_nulls
        # NaN is not equal to itself, so the `repr` is compared too.
        return {
            name
            for name in left.keys() & right.keys()
            if left[name] != right[name] and repr(left[name]) != repr(right[name])
        }
    return set()
