"""Stored sketches follow what an Accumulator already holds. That matters to the kinds that merge in row order."""

import polars as pl
import pytest
from cases import for_kinds

import polars_sketch as sketch


@for_kinds(lambda case: case.merge == "row order")
@pytest.mark.parametrize("aggregation", ["builder", "merge"])
def test_stored_results_come_after_what_is_held(case, aggregation):
    def stored(*ranges):
        """A row for each group and range."""
        return pl.DataFrame([{"g": g, "v": case.of(values)} for g, values in ranges])

    accumulator = sketch.Accumulator(case.expr("v") if aggregation == "builder" else sketch.merge("v"), by="g")
    accumulator.merge(stored((0, range(100)), (1, range(100, 200)), (2, range(200, 300))))
    accumulator.result()  # So that these wait no longer.
    accumulator.merge(stored((2, range(300, 400)), (0, range(100, 200)), (2, range(400, 500))))
    assert accumulator.result().equals(stored((0, range(200)), (1, range(100, 200)), (2, range(200, 500))))
