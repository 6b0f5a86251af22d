"""A user's function inside an input sees the values that it sees in Polars, and no others."""

import pickle

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch

x, y, lists = pl.col("x"), pl.col("y"), pl.col("lists")
ROWS = pl.DataFrame(
    {
        "k": [1, 1, 2, 2, 3],
        "x": [1, None, 3, -4, None],
        "y": [0.5, 1.5, float("nan"), None, 2.0],
        "lists": [[1, 2], [], None, [None, 5], [6]],
    }
)


SEEN = set()


def noted(value):
    SEEN.add(value)
    return 100 if value is None else value


def each(values):
    return values.map_elements(noted, pl.Int64, skip_nulls=False)


def of_both():
    def on_columns(columns):
        return pl.Series(list(map(noted, (columns[0] + columns[1]).cast(pl.Int64))), dtype=pl.Int64)

    return pl.map_batches([x.filter(y < 9), y.filter(y < 9)], on_columns, pl.Int64, is_elementwise=True)


AGGREGATIONS = {
    "drop_nulls": each(x.drop_nulls()).sum(),
    "drop_nans": each(y.drop_nans().cast(pl.Int64)).sum(),
    "filter that keeps a null": each(x.filter(y < 9)).len(),
    "later step": (each(x.filter(x > 0) * 2) + 1).last(),
    "two columns": each(pl.col("x", "y").drop_nulls().cast(pl.Int64, strict=False)).sum(),
    "two inputs": of_both().sum(),
    "condition": x.drop_nulls().filter(each(x.drop_nulls()) > 1).sum(),
    "elements of a filter": lists.filter(y != 2).list.eval(each(pl.element())).list.sum().sum(),
    "builder": sketch.exact(each(x.drop_nulls())),
    "explode": sketch.exact(each(lists.explode(empty_as_null=False, keep_nulls=False))),
    "explode into nulls": sketch.exact(each(lists.explode(empty_as_null=True, keep_nulls=True))),
    "explode a filter": sketch.exact(each(lists.filter(y != 2).explode(empty_as_null=True))),
    "drop after explode": sketch.exact(each(lists.explode(empty_as_null=True).drop_nulls())),
}


@pytest.mark.parametrize("name", AGGREGATIONS)
def test_a_function_sees_what_it_sees_in_polars(name):
    def run(group_by):
        SEEN.clear()
        return group_by("k", maintain_order=True).agg(AGGREGATIONS[name]), set(SEEN)

    (found, seen), (expected, seen_in_polars) = run(ROWS.sketch.group_by), run(ROWS.group_by)
    assert_frame_equal(found, expected)
    assert seen <= seen_in_polars


def test_a_pickled_function_sees_no_dropped_row_either():
    accumulator = pickle.loads(pickle.dumps(sketch.Accumulator(each(x.drop_nulls()).sum())))
    SEEN.clear()
    accumulator.update(ROWS)
    assert {1, 3, -4} == SEEN


def test_a_function_sees_no_elements_of_a_dropped_row():
    SEEN.clear()
    ROWS.sketch.group_by("k").agg(lists.filter(y.is_not_null()).list.eval(each(pl.element())).list.sum().sum())
    assert {1, 2, 6} == SEEN


def test_a_function_on_filtered_objects():
    rows = pl.DataFrame({"x": pl.Series([range(1), None, range(3)], dtype=pl.Object)})
    assert rows.sketch.group_by().agg(x.drop_nulls().map_elements(len, pl.Int64).sum()).item() == 4
