"""The forms in which functions take their columns: several at once, as a list, or as a Series."""

import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch


@pytest.mark.parametrize(
    "query",
    [
        sketch.merge,
        sketch.cum_merge,
        sketch.estimate,
        sketch.info,
        sketch.is_valid,
        sketch.summary,
        sketch.intersect_all,
    ],
)
def test_several_columns(query):
    stored = pl.DataFrame({"g": [1, 2, 2], "a": [1, 2, 3], "b": list("xxy")}).group_by("g").agg(sketch.theta())
    expected = stored.select(query("a"), query(column="b"))
    for columns in (["a", "b"], [["a", "b"]], [cs.binary()], [sketch.union("a", "a"), "b"]):
        assert_frame_equal(stored.select(query(*columns)), expected)
        if query in (sketch.merge, sketch.intersect_all):
            assert_frame_equal(stored.sketch.group_by().agg(query(*columns)), expected)


def test_every_query_takes_a_list():
    stored = pl.DataFrame({"a": [1, 2], "b": [2, 2]}).select(sketch.exact())
    assert stored.select(sketch.moment(["a", "b"], 2)).row(0) == (2, 4)
    assert stored.select(sketch.overlap(["a", "b"], "a")).row(0) == (2, 1)


def test_series():
    users = pl.Series("user", [1, 2, 2])
    stored = users.sketch.theta(lg_k=5)
    assert (stored.name, stored.sketch.estimate().to_list()) == ("user", [2])
    assert stored.sketch.union(pl.Series([9]).sketch.theta()).sketch.estimate().item() == 3
    assert users.sketch.exact(weight=pl.Series([1, 2, 3])).sketch.frequency(pl.Series([2, 7])).to_list() == [5, 0]
    assert "hll" in dir(users.sketch)
    assert not hasattr(users.sketch, "hl")
