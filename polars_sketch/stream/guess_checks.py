"""Refusing a result that rests on a reader's guess at the dtype of a column without values."""

import contextlib
from collections.abc import Mapping
from typing import Any

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.input_checks import DtypesMet, Warn
from polars_sketch.stream.planning.names import shown
from polars_sketch.stream.planning.parts import Evidence, KnownDtypes, PartPlanner
from polars_sketch.stream.planning.plan import WRONG_DTYPE, Plan


def check_text_guesses(planner: PartPlanner, known: KnownDtypes, guesses: Mapping[str, Any], met: DtypesMet) -> None:
    """Raise if a builder has taken text only because an empty column was read as String, as "0" for `fill_null(0)`.

    A stored sketch does not record its dtype, so nothing could tell later that its "0" is the 0 of the next batch.
    """
    for column in (name for name in guesses if known[name].evidence == Evidence.VOID_TEXT):
        schema = {name: guesses.get(name, dtype) for name, (_, dtype) in known.items()}
        as_guessed, as_unknown = (planner.plan_as_given(pl.Schema(schema | extra)) for extra in ({}, {column: pl.Null}))
        if as_guessed is None or as_unknown is None:
            continue
        for output, dtype in as_guessed.input_dtypes.items():
            other = as_unknown.input_dtypes.get(output, dtype)
            if met.get(output) and common_dtype(dtype, other) is None:
                raise SketchError(
                    f"column {column!r} has had no value yet, so its dtype String may be a reader's guess. That has "
                    f"made the input of {shown(output)!r} {dtype} and not {other}, which a stored result would keep; "
                    f"cast the column first, as in pl.col({column!r}).cast(pl.Int64), or fill it with a text"
                )


def check_lost_guess(planner: PartPlanner, plan: Plan, column: str, guess: Any, warn: Warn) -> None:
    """A guess has proved wrong, and its rows are gone. Raise if the steps are seen to have given other values."""
    message = (
        f"column {column!r} had no value for so long that the steps on it were computed as on {guess}, and now it is "
        f"{plan.input[column]}; cast every batch to one dtype, or give the reader a schema"
    )
    has_mattered = False
    with contextlib.suppress(*WRONG_DTYPE):
        as_guessed = planner.plan(pl.Schema({**plan.input, column: guess}))
        has_mattered = as_guessed.computed_from_nulls() != plan.computed_from_nulls()
    if has_mattered:
        raise SketchError(message)
    warn(message)
