"""Refusing a result that rests on a reader's guess at the dtype of a column without values."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.input_checks import DtypesMet, Warn
from polars_sketch.stream.planning.batch_planner import BatchPlanner, DtypeConfidence, KnownDtypes
from polars_sketch.stream.planning.names import shown
from polars_sketch.stream.planning.plan import WRONG_DTYPE, Plan

_GUESSED_BY_READERS = (pl.String, pl.Float64)


class GuessChecks:
    """Finds the columns whose guessed dtype has decided what a builder took.

    An example is "0" for `fill_null(0)` on an empty CSV column. A stored sketch does not record its dtype, so nothing
    could tell later that this is the 0 of the next batch.
    """

    def __init__(self, planner: BatchPlanner) -> None:
        # Result after result has the same guesses, and trying them can take seconds for a wide table.
        self._decided_outputs = functools.lru_cache(1)(functools.partial(_decided_outputs, planner))

    def errors(self, known: KnownDtypes, guesses: Mapping[str, Any], met: DtypesMet) -> dict[str, str]:
        """The message for each such column."""
        suspects = tuple(
            column
            for column, guess in guesses.items()
            if guess in _GUESSED_BY_READERS
            and known[column].evidence in (DtypeConfidence.VOID_TEXT, DtypeConfidence.VOID)
        )
        if not suspects or not any(met.values()):
            return {}
        dtypes = tuple((name, guesses.get(name, dtype)) for name, (_, dtype) in known.items())
        return {
            column: (
                f"column {column!r} has had no value yet, so its dtype {guesses[column]} may be a reader's guess. With "
                f"another, {shown(output)!r} would have counted other values, and a stored result would keep those; "
                f"cast the column first, as in pl.col({column!r}).cast(pl.Int64), and fill it in that dtype"
            )
            for column, output in self._decided_outputs(dtypes, suspects)
            if met.get(output)
        }


def check_lost_guess(planner: BatchPlanner, plan: Plan, column: str, guess: Any, warn: Warn) -> None:
    """A guess has proved wrong, and its rows are gone. Raise if the steps are seen to have given other values."""
    message = (
        f"column {column!r} had no value for so long that the steps on it were computed as on {guess}, and now it is "
        f"{plan.input[column]}; cast every batch to one dtype, or give the reader a schema"
    )
    as_guessed = planner.plan_as_given(pl.Schema({**plan.input, column: guess}))
    if as_guessed is not None and _computed_differently(as_guessed, plan):
        raise SketchError(message)
    warn(message)


def _decided_outputs(
    planner: BatchPlanner, dtypes: tuple[tuple[str, Any], ...], suspects: tuple[str, ...]
) -> list[tuple[str, str]]:
    """Pairs of a column and an output whose input depends on that column's dtype."""
    schema = pl.Schema(dtypes)
    if (as_guessed := planner.plan_as_given(schema)) is None:
        return []
    columns = [column for column in suspects if column in as_guessed.computed_from]
    # Planning takes as long as the table is wide. So the columns are tried one by one only if together they may matter.
    together = _plans_with_other_dtypes(planner, schema, columns)
    if None not in together and not list(_outputs_that_differ(as_guessed, *together)):
        return []
    return [
        (column, output)
        for column in columns
        for output in _outputs_that_differ(as_guessed, *_plans_with_other_dtypes(planner, schema, [column]))
    ]


def _plans_with_other_dtypes(planner: BatchPlanner, schema: pl.Schema, columns: list[str]) -> list[Plan | None]:
    """The plans if these columns had the dtype Null, and Int64. None where a step refuses that."""
    return [
        planner.plan_as_given(pl.Schema({**schema, **dict.fromkeys(columns, dtype)})) for dtype in (pl.Null, pl.Int64)
    ]


def _outputs_that_differ(as_guessed: Plan, as_open: Plan | None, as_integers: Plan | None) -> Iterator[str]:
    """Those whose input has a dtype that does not go with that in `as_open`, or other values than in `as_integers`."""
    open_dtypes = {} if as_open is None else as_open.input_dtypes
    differing = set() if as_integers is None else _computed_differently(as_guessed, as_integers)
    for output, dtype in as_guessed.input_dtypes.items():
        if common_dtype(dtype, open_dtypes.get(output, dtype)) is None or as_guessed.input_of(output) in differing:
            yield output


def _computed_differently(plan: Plan, other: Plan) -> set[str]:
    """The computed columns for which the plans make different values of a row of nulls."""
    with contextlib.suppress(*WRONG_DTYPE):
        left, right = plan.computed_from_nulls, other.computed_from_nulls
        # NaN is not equal to itself, but is printed alike.
        return {
            name
            for name in left.keys() & right.keys()
            if left[name] != right[name] and repr(left[name]) != repr(right[name])
        }
    return set()
