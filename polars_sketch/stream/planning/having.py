"""The predicates of `having`, which are computed as extra outputs and then filter the result."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import polars as pl

from polars_sketch.stream.planning.arguments import flatten_arguments, to_expression


def parse_predicates(predicates: Iterable[Any]) -> list[pl.Expr]:
    """Convert the arguments of `having` to expressions. As in Polars, a constant such as True is a literal."""
    return [
        pl.lit(predicate) if isinstance(predicate, bool | None) else to_expression(predicate)
        for predicate in flatten_arguments(predicates)
    ]


def as_outputs(predicates: Sequence[pl.Expr], taken_names: Collection[str]) -> dict[str, pl.Expr]:
    """Return each predicate as a Boolean output, by a name that is not taken. Errors show that name."""
    names = itertools.chain(["having"], (f"having {number}" for number in itertools.count(2)))
    free_names = (name for name in names if name not in taken_names)
    return {
        name: predicate.cast(pl.Boolean).alias(name) for predicate, name in zip(predicates, free_names, strict=False)
    }
