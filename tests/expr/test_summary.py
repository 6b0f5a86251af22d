"""`summary`: one line about each sketch."""

import polars as pl
from cases import every_kind
from support import ask, build, column

import polars_sketch as sketch


@every_kind
def test_a_summary_of_every_kind(case):
    full, empty, null, damaged = column([case.of(range(500)), case.of([]), None, case.of([1])[:-1]]).select(
        sketch.summary("s")
    )["s"]
    assert full.startswith(f"{case.name}(")
    assert all(f"{name}={value}" in full for name, value in case.small.items())
    assert (": empty, " in empty, ": empty, " in full, null) == (True, False, None)
    assert damaged.startswith("not a valid sketch: it is truncated")


def test_summaries_word_for_word():
    assert ask(sketch.summary, build(sketch.hll, [1, 2])) == "hll(lg_k=12): 2 distinct, 16 bytes"
    assert (
        ask(sketch.summary, build(sketch.exact, [1] * 1_234_567, seed=0))
        == "exact(seed=0): 1,234,567 rows, 1 distinct, 57 bytes"
    )
    assert "too full to count" in ask(sketch.summary, build(sketch.linear_count, range(9000), bits=64))
    assert pl.Series([1, None]).sketch.summary().to_list() == ["not a sketch: a value of dtype Int64", None]
    assert pl.Series([object()], dtype=pl.Object).sketch.summary().item().startswith("not a sketch")
