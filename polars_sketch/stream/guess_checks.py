"""Refusing a result that rests on a reader's guess at the dtype of a column without values."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.input_checks import SeenDtypes, Warn
from polars_sketch.stream.planning.batch_planner import BatchPlanner, DtypeConfidence, KnownDtypes
from polars_sketch.stream.planning.names import display_name
from polars_sketch.stream.planning.plan import DTYPE_ERRORS, Plan

_GUESSED_BY_READERS = (pl.String, pl.Float64)


class GuessChecks:
    """Finds the columns whose guessed dtype has decided what a builder took.

    An example is "0" for `fill_null(0)` on an empty CSV column. A stored sketch does not record its dtype, so nothing
    could tell later that this is the 0 of the next batch.
    """

    def __init__(self, planner: BatchPlanner) -> None:
        # Result after result has the same guesses, and trying them can take seconds for a wide table.
        self._affected_outputs = functools.lru_cache(1)(functools.partial(_affected_outputs, planner))

    def errors(self, known_dtypes: KnownDtypes, guesses: Mapping[str, Any], seen_dtypes: SeenDtypes) -> dict[str, str]:
        """The message for each such column."""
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
                f"another, {display_name(output)!r} would have counted other values, and a stored result would keep those; "
                f"cast the column first, as in pl.col({column!r}).cast(pl.Int64), and fill it in that dtype"
            )
            for column, output in self._affected_outputs(dtypes, guessed_columns)
            if seen_dtypes.get(output)
        }


def check_guess_without_history(planner: BatchPlanner, plan: Plan, column: str, guess: Any, warn: Warn) -> None:
    """A guess has proved wrong, and its rows are gone. Raise if the steps are seen to have given other values."""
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
    """Pairs of a column and an output whose input depends on that column's dtype."""
    schema = pl.Schema(dtypes)
    if (guessed_plan := planner.try_plan(schema)) is None:
        return []
    columns = [column for column in guessed_columns if column in guessed_plan.computed_from]
    # Planning takes as long as the table is wide. So the columns are tried one by one only if together they may matter.
    alternative_plans = _plans_with_other_dtypes(planner, schema, columns)
    if None not in alternative_plans and not list(_outputs_that_differ(guessed_plan, *alternative_plans)):
        return []
    return [
        (column, output)
        for column in columns
        for output in _outputs_that_differ(guessed_plan, *_plans_with_other_dtypes(planner, schema, [column]))
    ]


def _plans_with_other_dtypes(planner: BatchPlanner, schema: pl.Schema, columns: list[str]) -> list[Plan | None]:
    """The plans if these columns had the dtype Null, and Int64. None where a step refuses that."""
    return [planner.try_plan(pl.Schema({**schema, **dict.fromkeys(columns, dtype)})) for dtype in (pl.Null, pl.Int64)]


def _outputs_that_differ(guessed_plan: Plan, null_plan: Plan | None, integer_plan: Plan | None) -> Iterator[str]:
    """Those whose input has a dtype that does not go with that in `null_plan`, or other values than in `integer_plan`."""
    null_plan_dtypes = {} if null_plan is None else null_plan.input_dtypes
    differing = set() if integer_plan is None else _columns_computed_differently(guessed_plan, integer_plan)
    for output, dtype in guessed_plan.input_dtypes.items():
        if (
            common_dtype(dtype, null_plan_dtypes.get(output, dtype)) is None
            or guessed_plan.input_of(output) in differing
        ):
            yield output


def _columns_computed_differently(plan: Plan, other: Plan) -> set[str]:
    """The computed columns for which the plans make different values of a row of nulls."""
    with contextlib.suppress(*DTYPE_ERRORS):
        left, right = plan.computed_from_nulls, other.computed_from_nulls
        # NaN is not equal to itself, but is printed alike.
        return {
            name
            for name in left.keys() & right.keys()
            if left[name] != right[name] and repr(left[name]) != repr(right[name])
        }
    return set()
