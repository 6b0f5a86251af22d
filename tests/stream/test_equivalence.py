"""On drawn frames, keys, inputs and batches, the streaming paths equal Polars' own `group_by`, or refuse."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal
from support import slow_if

import polars_sketch as sketch
from polars_sketch.stream.planning import plan

x, f, user, day, tags = map(pl.col, ["x", "f", "user", "day", "tags"])

KEYS = [[], [day], [user], [day, user], [day % 2], [pl.col("pair")], [tags], [f], [pl.col("none")], [x.rank("dense")]]
# These must work.
ROW_WISE = [
    x,
    x + day,
    pl.when(user == "a").then(x),
    tags.list.filter(pl.element() > 1).list.sum(),
    tags.list.eval(pl.element().rank()).list.len(),
    pl.col("pair").struct.field("a"),
    pl.col("pair").struct.with_fields(b=pl.field("a") + x).struct.field("b"),
    x.filter(f > 0).alias("q"),
    x.alias("q").filter(user != "a").drop_nulls(),
    x.filter(x.is_not_null()).filter(x.filter(x.is_not_null()) > 1),
    x.filter(x < 3).cast(pl.Int8) * 2,
    x.filter(f > 0) + day.filter(f > 0),
    x.drop_nulls().fill_null(7),
    x.filter(f > 0).fill_null(7),
    tags.filter(x > 1).list.filter(pl.element() > 1).list.len(),
    f.drop_nans(),
    f.drop_nans().drop_nulls().abs(),
    x.drop_nans(),
    pl.sum_horizontal(cs.integer()),
]
# These may be refused.
OTHERS = [
    *(x.filter(x == x.max().over(column)) for column in (user, day, x, f)),
    *(x.sum().over(column) + x for column in (user, day, f)),
    x - x.min(),
    x.shift(),
    x.cum_sum(),
    x.filter(f > 0).cum_sum(),
    x.filter(x.is_first_distinct()),
    x.fill_null(strategy="forward"),
    x.drop_nulls().head(2),
    x.unique(),
    x + pl.len(),
    x + pl.int_range(pl.len()),
    pl.col("pair").struct.with_fields(b=pl.field("a").cum_sum()).struct.field("b"),
    pl.sum_horizontal(cs.integer()) + day,
    tags.explode(empty_as_null=False),
]
REDUCTIONS = [sketch.hll, sketch.exact, pl.Expr.sum, pl.Expr.min, pl.Expr.max, pl.Expr.count, pl.Expr.len]


def drawn_frame(random):
    rows = random.choice([1, 4, 60])

    def column(values, dtype):
        null_share = random.choice([0, 0, 0.3, 1], p=[0.3, 0.3, 0.3, 0.1])
        picks = random.integers(0, len(values), rows)
        return pl.Series([None if random.random() < null_share else values[at] for at in picks], dtype=dtype)

    columns = {
        "user": column(["a", "a", "b", "a much longer name"], pl.String),
        "day": column([1, 2, 3], pl.Int64),
        "x": column(range(-2, 6), pl.Int64),
        "f": column([0.5, -1.0, 0.0, float("nan")], pl.Float64),
        "tags": column([[], [1], [2, None, 3], [3, 3]], pl.List(pl.Int64)),
        "pair": column([{"a": 1, "b": 2}, {"a": None, "b": 2}, {"a": 3, "b": 4}], pl.Struct({"a": int, "b": int})),
        "none": column([None], pl.Null),
    }
    return pl.DataFrame({name: columns[name] for name in random.permutation(list(columns)).tolist()})


def streaming_paths(random, frame, keys, agg):
    def in_batches():
        accumulator = sketch.Accumulator(agg, by=keys)
        for rows in np.split(np.arange(len(frame)), np.sort(random.integers(0, len(frame), 3))):
            batch = frame[rows]
            accumulator.update([batch, batch.lazy(), batch.to_arrow()][random.integers(3)])
        return accumulator.result()

    chunks = pl.concat(part.lazy() for part in frame.iter_slices(random.integers(1, 30)))
    return (
        lambda: sketch.group_by(frame, keys).agg(agg),
        lambda: sketch.group_by(chunks, keys).agg(agg).collect(),
        in_batches,
    )


@pytest.mark.parametrize(
    "at", [slow_if(at % 6 != 0, at, id=str(values)[:60]) for at, values in enumerate(ROW_WISE + OTHERS)]
)
def test_equal_to_polars_or_refused(at):
    random, values = np.random.default_rng(at), (ROW_WISE + OTHERS)[at]
    for reduce in 2 * REDUCTIONS:
        frame, agg = drawn_frame(random), reduce(values).alias("out")
        keys = KEYS[random.integers(len(KEYS))]
        expected = frame.group_by(keys, maintain_order=True).agg(agg) if keys else frame.select(agg)
        for run in streaming_paths(random, frame, keys, agg):
            try:
                found = run()
            except sketch.SketchError as error:
                refusal = str(error)
            else:
                assert_frame_equal(found, expected)
                continue
            assert refusal.startswith(("cannot stream", "cannot tell"))
            assert at >= len(ROW_WISE) or keys is KEYS[-1]


@pytest.mark.parametrize("first", ["user", "day", "x"])
def test_a_window_is_refused_whichever_column_comes_first(first):
    frame = pl.DataFrame({"user": "a", "day": [1, 1, 2, 2], "x": [1, 2, 3, 4]}).select(first, pl.exclude(first))
    with pytest.raises(sketch.SketchError, match="depends on other rows"):
        sketch.group_by(frame, "day").agg(x.filter(x == x.max().over("user")).sum())


@pytest.mark.parametrize("form", ["each", "together", "renamed"])
def test_planning_looks_at_each_column_of_a_wide_table_a_few_times(form, monkeypatch):
    frame = pl.DataFrame({f"c{at}": [at, at + 1] for at in range(200)})
    inputs = [pl.col(name) + 1 for name in frame.columns]
    aggs = {
        "each": [sketch.hll(expression) for expression in inputs],
        "together": sketch.hll(*inputs),
        "renamed": sketch.hll(*inputs).name.suffix(""),
    }[form]
    expected, widths, probe = frame.select(map(sketch.hll, inputs)), [], plan.to_masked
    monkeypatch.setattr(
        plan,
        "to_masked",
        lambda expression, blank: widths.append(len(blank.collect_schema())) or probe(expression, blank),
    )
    assert_frame_equal(sketch.group_by(frame).agg(aggs), expected)
    assert sum(widths) == 200
