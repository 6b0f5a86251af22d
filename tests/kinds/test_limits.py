"""The edges of what each kind takes, as its docstring and its format give them."""

import polars as pl
import pytest
from cases import for_kinds
from support import ask, build, count

import polars_sketch as sketch


@for_kinds(lambda case: "lg_k" in case.small)
def test_the_least_and_the_greatest_lg_k(case):
    least, greatest = case.lg_k_range
    for lg_k in (least, greatest):
        stored = case.of([7], lg_k=lg_k)
        assert count(stored) == 1
        assert ask(sketch.info, stored)["lg_k"] == lg_k
    for lg_k in (least - 1, greatest + 1):
        with pytest.raises(sketch.SketchError, match=rf"lg_k must be .*{least} to {greatest}, got {lg_k}"):
            case.expr("v", lg_k=lg_k)


@for_kinds(lambda case: case.name.endswith("_hll"))
@pytest.mark.parametrize(("change", "cause"), [(-1, "truncated"), (1, "longer than")])
def test_registers_of_the_wrong_length_name_the_right_cause(case, change, cause):
    stored = build(case.builder, pl.int_range(100_000, eager=True))
    damaged = stored[:-1] if change < 0 else stored + b"\1"
    # In BigQuery's format, a further byte begins a field.
    with pytest.raises(sketch.SketchError, match="truncated" if case.name == "bigquery_hll" else cause):
        count(damaged)
