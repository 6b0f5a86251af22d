"""Refusing a result that rests on a reader's guess at the dtype of a column without values."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.input_checks import DtypesMet, Warn
from polars_sketch.stream.planning.names import shown
from polars_sketch.stream.planning.parts import Evidence, KnownDtypes, PartPlanner
from polars_sketch.stream.planning.plan import WRONG_DTYPE, Plan

_GUESSED_BY_READERS = (pl.String, pl.Float64)


def guesses_in_sketches(
    planner: PartPlanner, known: KnownDtypes, guesses: Mapping[str, Any], met: DtypesMet
) -> dict[str, str]:
    """The columns whose guessed dtype has decided what a builder took, each with the message of its error.

    An example is "0" for `fill_null(0)` on an empty CSV column. A stored sketch does not record its dtype, so nothing
    could tell later that this is the 0 of the next batch.
    """
    if not guesses:
        return {}
    schema = pl.Schema({name: guesses.get(name, dtype) for name, (_, dtype) in known.items()})
    return {
        column: (
            f"column {column!r} has had no value yet, so its dtype {guess} may be a reader's guess. With another, "
            f"{shown(output)!r} would have counted other values, and a stored result would keep those; cast the column "
            f"first, as in pl.col({column!r}).cast(pl.Int64), and fill it with a value of that dtype"
        )
        for column, guess in guesses.items()
        if guess in _GUESSED_BY_READERS and known[column].evidence in (Evidence.VOID_TEXT, Evidence.VOID)
        for output in _outputs_decided_by(planner, schema, column)
        if met.get(output)
    }


def check_lost_guess(planner: PartPlanner, plan: Plan, column: str, guess: Any, warn: Warn) -> None:
    """A guess has proved wrong, and its rows are gone. Raise if the steps are seen to have given other values."""
    message = (
        f"column {column!r} had no value for so long that the steps on it were computed as on {guess}, and now it is "
        f"{plan.input[column]}; cast every batch to one dtype, or give the reader a schema"
    )
    as_guessed = planner.plan_as_given(pl.Schema({**plan.input, column: guess}))
    if as_guessed is not None and _computed_differently(as_guessed, plan):
        raise SketchError(message)
    warn(message)


def _outputs_decided_by(planner: PartPlanner, schema: pl.Schema, column: str) -> Iterator[str]:
    """Those whose input is of another sort if the column's dtype is left open, or has other values for integers."""
    as_guessed, as_open, as_integers = (
        planner.plan_as_given(pl.Schema({**schema, column: dtype})) for dtype in (schema[column], pl.Null, pl.Int64)
    )
    if as_guessed is None:
        return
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
