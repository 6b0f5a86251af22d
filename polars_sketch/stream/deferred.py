"""A LazyFrame whose rows come from a long computation in Python."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

Steps = Callable[[], Iterator[pl.DataFrame | None]]

_TICKET = {"ticket": pl.UInt64}
# Not in a closure: a pickled plan would give each of its two steps a copy.
_outcomes: dict[int, Any] = {}


def deferred(run: Steps, schema: pl.Schema) -> pl.LazyFrame:
    """Like `pl.defer`, but Polars can stop the work wherever `run` yields None, and an error keeps its type.

    The source yields empty frames while it works, then a ticket that the next step swaps for the
    outcome. Polars 1 would turn an error raised in the source itself into a ComputeError.
    """
    tickets = register_io_source(partial(_source, run), schema=_TICKET)
    outcome = tickets.map_batches(
        partial(_redeem, schema),
        schema=schema,
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
    )
    return outcome.cache()  # A plan that uses it twice then scans once.


def _source(run: Steps, *_: Any) -> Iterator[pl.DataFrame]:
    nothing = pl.DataFrame(schema=_TICKET)
    outcome: Any = None
    try:
        for outcome in run():
            if outcome is None:
                yield nothing
    except GeneratorExit:
        raise
    except BaseException as error:  # A panic is no `Exception`.
        outcome = error
    _outcomes[id(outcome)] = outcome
    yield pl.DataFrame({"ticket": [id(outcome)]}, _TICKET)


def _redeem(schema: pl.Schema, ticket: pl.DataFrame) -> pl.DataFrame:
    outcome = _outcomes.pop(ticket.item())
    if isinstance(outcome, BaseException):
        raise outcome
    # Polars may plan another dtype than it computes, and a LazyFrame must have the planned one.
    return outcome if outcome.schema == schema else pl.DataFrame([one.cast(schema[one.name]) for one in outcome])
