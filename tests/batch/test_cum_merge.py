"""The running merge."""

from itertools import chain

import numpy as np
import polars as pl
import pytest
from cases import exactly_merging_kinds, for_kinds
from lossy import assert_guarantee_holds, skewed_parts
from support import column, merged

import polars_sketch as sketch
from polars_sketch.batch import merging


@exactly_merging_kinds
@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_each_row_is_the_merge_so_far(case, engine):
    sketches = [None if at % 7 == 0 else case.of(range(at * 5, at * 5 + at)) for at in range(27)]
    frame = column(sketches).with_columns(g=np.arange(27) % 3).lazy()
    found = frame.select(sketch.cum_merge("s"), within=pl.col("s").sketch.cum_merge().over("g")).collect(engine=engine)
    assert found["s"].to_list() == [stored and merged(sketches[: at + 1]) for at, stored in enumerate(sketches)]
    assert found["within"].to_list() == [
        stored and merged(sketches[at % 3 : at + 1 : 3]) for at, stored in enumerate(sketches)
    ]
    lists = frame.group_by("g", maintain_order=True).agg(sketch.cum_merge("s")).collect(engine=engine)
    assert lists["s"][1].to_list() == found["within"][1::3].to_list()


@for_kinds(lambda case: case.merge == "lossy")
def test_lossy_kinds_keep_their_guarantees_in_each_row(case):
    parts = skewed_parts(9, 500)
    running = column([case.of(part, **case.large) for part in parts]).select(sketch.cum_merge("s"))
    for row in range(len(parts)):
        assert_guarantee_holds(case, running["s"][row], case.values([*chain(*parts[: row + 1])]), **case.large)


@pytest.mark.parametrize("sketches", [[], [None], [None, None]])
def test_nothing_and_nulls(sketches):
    frame = column(sketches).with_columns(g=pl.Series([1] * len(sketches)))
    assert frame.select(sketch.cum_merge("s")).equals(column(sketches))
    assert frame.select(sketch.cum_merge("s").over("g")).equals(column(sketches))


def test_the_work_is_linear(monkeypatch):
    merges, original = [], merging.union
    monkeypatch.setattr(merging, "union", lambda left, right: merges.append(len(left)) or original(left, right))
    stored = pl.DataFrame({"v": np.arange(10_000)}).group_by(g="v", maintain_order=True).agg(sketch.hll("v", lg_k=6))
    assert stored.select(sketch.cum_merge("v"))["v"][-1] == merged(stored["v"])
    assert len(stored) - 1 <= sum(merges) <= 2 * len(stored)
    assert len(merges) <= 30
