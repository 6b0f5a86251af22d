"""`overlap` and `jaccard` tell their two sides apart, in every kind that has them."""

import math

import polars as pl
import pytest
from cases import for_kinds

import polars_sketch as sketch
from polars_sketch.kinds.interfaces import CountsOverlap
from polars_sketch.kinds.registry import BY_NAME

kinds_with_overlap = for_kinds(lambda case: isinstance(BY_NAME[case.name], CountsOverlap))


def compared(case, unit, number):
    """Independent pairs of sets, of 3 and 4 units of values with 2 units in common."""

    def side(first, end):
        values = pl.int_ranges(pl.col("start") + first * unit, pl.col("start") + end * unit)
        return values.list.agg(case.expr(pl.element(), **(case.large or {})))

    sides = pl.select(start=pl.int_range(number) * 10**6).select(a=side(0, 3), b=side(1, 5))
    return sides.select(
        shared=sketch.overlap("a", "b") / unit, swapped=sketch.overlap("b", "a") / unit, index=sketch.jaccard("a", "b")
    )


@kinds_with_overlap
def test_a_few_values_are_compared_exactly(case):
    assert compared(case, 1, 1).rows() == [(2, 2, 0.4)]


@kinds_with_overlap
def test_many_values_are_compared_without_bias(case):
    for found, expected in zip(compared(case, 1500, 100), (2, 2, 0.4), strict=True):
        assert found.std() < expected / 5  # Otherwise the next line would allow too much.
        assert found.mean() == pytest.approx(expected, abs=4 * found.std() / math.sqrt(100) + 1e-12)
