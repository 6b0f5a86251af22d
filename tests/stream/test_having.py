"""`having` keeps the groups that Polars keeps. `test_planner.py` also tries random predicates."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.stream.states.build import BuildState

x = pl.col("x")
FRAME = pl.DataFrame({"k": [3, 1, 1, None, 2, 2, 2], "x": [None, 1, 2, 7, 10, 20, 20]})


@pytest.mark.parametrize(
    "predicates",
    [
        [],
        [True],
        [False],
        [pl.len() > 1],
        [pl.len() - 1],
        [x.max() > 1],
        [[pl.len() > 1, x.max() < 20]],
        [x.max() > 8, pl.col("k").first() > 1],
        [sketch.approx_n_unique("x") == 2],
        [pl.all_horizontal(pl.col("k", "x").count() > 0)],
    ],
)
@pytest.mark.parametrize("aggs", [{}, {"x": x.sum()}, {"having": x.mean() / 2, "having 2": pl.len()}], ids=len)
def test_equal_to_polars(predicates, aggs):
    expected = FRAME.lazy().group_by("k", maintain_order=True).having(*predicates).agg(**aggs).collect()
    assert_frame_equal(FRAME.sketch.group_by("k").having(*predicates).agg(**aggs), expected)
    lazy = FRAME.lazy().sketch.group_by("k").having(*predicates).agg(**aggs)
    assert lazy.collect_schema() == expected.schema
    assert_frame_equal(lazy.head(1).collect(), expected.head(1))


def test_calls_chain_and_leave_the_original_unchanged():
    grouped = FRAME.sketch.group_by("k")
    assert grouped.having(pl.len() > 1).having(x.min() > 1).sum().rows() == [(2, 50)]
    assert grouped.len().height == 4


def test_without_keys_the_only_row_is_kept_or_dropped():
    assert FRAME.sketch.group_by().having(pl.len() == 7).len().rows() == [(7,)]
    assert FRAME.sketch.group_by().having(pl.len() > 7).len().rows() == []


def test_a_sketch_that_an_output_has_too_is_built_once(monkeypatch):
    built, prepare = [], BuildState.prepare
    monkeypatch.setattr(BuildState, "prepare", lambda *arguments: built.append(1) or prepare(*arguments))
    assert FRAME.sketch.group_by("k").having(sketch.approx_n_unique("x") > 1).agg(sketch.hll("x")).height == 2
    assert len(built) == 1


@pytest.mark.parametrize(
    ("predicate", "cause"),
    [(x > 1, "'having': it does not aggregate"), (x.median() > 1, "'having'.*approx_median"), (1.5, "type float")],
)
def test_refusals(predicate, cause):
    with pytest.raises(sketch.SketchError, match=cause):
        FRAME.sketch.group_by("k").having(predicate).len()
