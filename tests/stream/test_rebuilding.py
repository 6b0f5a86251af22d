"""Giving an expression's last step other inputs changes no other byte of the serialized expression."""

import functools
import operator

import msgpack
import polars as pl
import pytest

from polars_sketch.stream.planning.rebuilding import _find_inputs, with_inputs

OLD, NEW = pl.col("old"), pl.col("new")

STEPS = {
    "float option": lambda column: column.ewm_mean(alpha=0.1),
    "float32 literal": lambda column: column + pl.lit(0.1, pl.Float32),
    "128-bit literal": lambda column: pl.lit(2**100, pl.Int128) + column,
    "long text": lambda column: column.str.strip_prefix("x" * 70_000),
    "long Series": lambda column: column.is_in(pl.Series(range(70_000)).implode()),
    "many inputs": lambda column: pl.sum_horizontal(column, *range(20)),
    "many options": lambda column: column.cast(pl.Struct({f"field {i}": pl.Int8 for i in range(20)})),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_rebuilt_step_has_the_bytes_of_one_written_on_the_new_input(name):
    old, new = STEPS[name](OLD), STEPS[name](NEW)
    rebuilt = with_inputs(old, new.meta.pop()[::-1])
    assert rebuilt.meta.serialize() == new.meta.serialize()


def test_a_deeply_nested_input_is_found():
    """It has more levels than `msgpack` decodes or skips."""
    deep = functools.reduce(operator.add, [OLD] * 600)
    assert with_inputs(deep * OLD, [NEW, NEW]).meta.eq(NEW * NEW)


def test_text_that_holds_the_bytes_of_an_input_is_not_taken_for_it():
    """In UTF-8, the text ends with the very bytes of a serialized `pl.len()`."""
    serialized_input = pl.len().meta.serialize()
    serialized_step = msgpack.packb(["£Len", "Len"])
    assert serialized_step.count(serialized_input) == 2
    assert _find_inputs([serialized_input], serialized_step) == [slice(7, 11)]
