"""`summary`: one line about each sketch."""

import math

import polars as pl
import pytest
from cases import every_kind
from support import ask, build, column

import polars_sketch as sketch


@every_kind
def test_a_summary_of_every_kind(case):
    full, empty, null, damaged = column([case.of(range(500)), case.of([]), None, case.of([1])[:-1]]).select(
        sketch.summary("s")
    )["s"]
    # A signature has no figure to show, so only its line begins with the kind.
    assert full.startswith("minhash(") if case.name == "minhash" else f"; {case.name}(" in full
    assert all(f"{name}={value}" in full for name, value in case.small.items())
    assert (empty.startswith(f"empty; {case.name}("), "empty" in full, null) == (True, False, None)
    assert damaged.startswith("not a valid sketch: it is truncated")


def test_summaries_word_for_word():
    assert ask(sketch.summary, build(sketch.hll, [1, 2])) == "2 distinct; hll(lg_k=12), 16 bytes"
    assert (
        ask(sketch.summary, build(sketch.exact, [1] * 1_234_567, seed=0))
        == "1,234,567 rows, 1 distinct; exact(seed=0), 57 bytes"
    )
    assert "too full to count" in ask(sketch.summary, build(sketch.linear_count, range(9000), bits=64))
    assert pl.Series([1, None]).sketch.summary().to_list() == ["not a sketch: a value of dtype Int64", None]
    assert pl.Series([object()], dtype=pl.Object).sketch.summary().item().startswith("not a sketch")


@pytest.mark.parametrize(
    ("builder", "values", "options", "shown"),
    [
        (sketch.exp_histogram, range(5000), {}, "5,000 rows, within 0.54%"),
        (sketch.bloom, range(5000), {"capacity": 1000}, "overfull with"),
        (sketch.threshold, range(5000), {"t": 1000}, "over 1,000 distinct"),
        (sketch.threshold, range(50), {"t": 100}, "not clearly over 100 distinct"),
        (sketch.stats, [1, 2, 4], {}, "mean 2.3333, std 1.5275, 3 row"),
        (sketch.stats, [1e9 + 0.1, 1e9 + 2.1], {}, "mean 1000000001.0, std 1.4142"),
        (sketch.stats, [0], {}, "mean 0.0, 1 row; stats()"),
        (sketch.stats, [math.inf, 1], {}, "mean inf, std NaN, 2 rows"),
    ],
)
def test_a_printed_frame_shows_the_contents(builder, values, options, shown):
    assert f'"{shown}' in str(column([build(builder, values, **options)])["s"].sketch.summary())
