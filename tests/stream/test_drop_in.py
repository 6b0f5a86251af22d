"""What people put in `agg` gives what Polars gives, or a refusal in their own words."""

import datetime as dt
from decimal import Decimal

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.stream.states.build import BuildState

x, f, s, b, tags = map(pl.col, ["x", "f", "s", "b", "tags"])


def events(rows):
    random = np.random.default_rng(rows)

    def column(values, dtype=None):
        return pl.Series([*values, None], dtype=dtype).gather(random.integers(0, len(values) + 1, rows))

    frame = pl.DataFrame(
        {
            "k": column(range(7)),
            "x": column(range(-20, 90), pl.Int32),
            "f": column([1e9 + 0.5, 1e9 - 2.25, 1e9]),
            "half": column([0.5, 2.0], pl.Float32),
            "s": column(["a", "b", "a text that is long"]),
            "b": column([True, False]),
            "day": column([dt.date(2024, 1, 1), dt.date(2024, 1, 4)]),
            "wait": column([dt.timedelta(hours=1), dt.timedelta(hours=4)]),
            "price": column([Decimal("1.50"), Decimal("2.25")]),
            "tags": column([[], ["a"], ["B", None, "c"], ["b", "a"]]),
        }
    )
    # One group has only nulls.
    return frame.with_columns(pl.when(pl.col("k") != 3).then(pl.exclude("k")))


RESUMABLE = {
    "first": pl.exclude("k").first(),
    "last": pl.exclude("k").last(),
    "first value": [s.first(ignore_nulls=True), x.filter(x > 50).last(ignore_nulls=True)],
    "null_count": [pl.exclude("k", "x").null_count(), x.filter(b).null_count()],
    "any and all": [b.any(), b.all().alias("all"), (x > 88).any(), (f > 0).filter(b).all()],
    "Kleene": [
        b.any(ignore_nulls=False),
        (x > -99).all(ignore_nulls=False),
        (f > 0).filter(f > 0).all(ignore_nulls=False),
    ],
    "sums": [pl.sum("x", "b", "price", "wait"), pl.count("s"), pl.len(), f.filter(b).len()],
    "explode": sketch.hll(tags.explode(empty_as_null=True)),
    "steps around explode": sketch.exact(tags.filter(b).explode(empty_as_null=False).str.to_lowercase()),
    "filter after explode": sketch.hll(
        tags.explode(empty_as_null=False).filter(tags.explode(empty_as_null=False) > "a")
    ),
}
FINAL = {
    "approx_n_unique": [sketch.approx_n_unique("x", "s"), sketch.approx_n_unique(tags.explode(empty_as_null=False))],
    "Polars' approx_n_unique": [pl.col("s", "b").approx_n_unique(), f.filter(b).approx_n_unique()],
    "queries": [
        sketch.hll("x").sketch.bounds(),
        sketch.exact("s").sketch.items().list.eval(pl.element().struct[1]).list.sum(),
    ],
    "two sketches": sketch.jaccard(sketch.theta("x"), sketch.theta(x.abs())),
    "several inputs": sketch.hll(x + 1, s.str.len_bytes()).sketch.estimate().name.suffix("_n"),
    "selector": sketch.hll(cs.numeric()).sketch.estimate(),
    "mean": pl.mean("x", "f", "half", "b", "day", "wait", "price"),
    "spread": [x.var(), f.std(), pl.col("half").var(ddof=0), x.std(ddof=3).alias("x3")],
    "arithmetic": [
        (x.sum() / pl.len()).round(2),
        (x.max() - x.min() > 5).alias("wide"),
        (1 + f.count()).cast(pl.Int8, strict=False),
    ],
    "fill_null": [x.mean().fill_null(-1), pl.when(pl.len() > 2).then(s.max()).otherwise(pl.lit("few")), pl.lit(1)],
    "struct": pl.struct(pl.len(), x.sum()).alias("both"),
    "shares": (pl.col("x", "f").count() / pl.len()).name.prefix("share_"),
    "filtered first": [x.filter(b).first(), s.drop_nulls().last()],
}
# Polars 1.44 estimates one distinct value in some empty columns, so its exact count is the reference.
REFERENCES = {"Polars' approx_n_unique": [pl.col("s", "b").n_unique(), f.filter(b).n_unique()]}


def by_polars(frame, keys, aggs):
    return frame.group_by(keys, maintain_order=True).agg(aggs) if keys else frame.select(aggs)


@pytest.mark.parametrize("name", {**RESUMABLE, **FINAL})
@pytest.mark.parametrize("keys", [[], ["k"]], ids=str)
@pytest.mark.parametrize("rows", [0, 40, 200_000])
def test_equal_to_polars(name, keys, rows):
    frame, aggs = events(rows), {**RESUMABLE, **FINAL}[name]
    expected = by_polars(frame, keys, REFERENCES.get(name, aggs))
    lazy = frame.lazy().sketch.group_by(keys).agg(aggs)
    assert lazy.collect_schema() == expected.schema
    # The last digit of a mean depends on the order of its sum.
    ticks = (cs.datetime() | cs.duration()).cast(pl.Int64).cast(pl.Float64)
    for found in (frame.sketch.group_by(keys).agg(aggs), lazy.collect()):
        assert found.schema == expected.schema
        assert_frame_equal(found.with_columns(ticks), expected.with_columns(ticks))


@pytest.mark.parametrize("name", RESUMABLE)
@pytest.mark.parametrize("keys", [[], ["k"]], ids=str)
def test_resumed_after_every_batch(name, keys):
    frame, aggs = events(60), RESUMABLE[name]
    stored = sketch.Accumulator(aggs, by=keys).result()
    for batch in [frame.clear(), *frame.iter_slices(13)]:
        accumulator = sketch.Accumulator(aggs, by=keys)
        accumulator.merge(stored)
        accumulator.update(batch)
        stored = accumulator.result()
    assert_frame_equal(stored, by_polars(frame, keys, aggs))


@pytest.mark.parametrize(
    ("agg", "remedy"),
    [
        (sketch.hll("x").sketch.estimate(), "output 'x' .* Keep sketch.hll in its place"),
        (sketch.approx_n_unique("x"), "Keep sketch.hll"),
        (sketch.merge("x").sketch.estimate().alias("n"), "output 'n' .* Keep sketch.merge"),
        (x.mean(), "Keep sketch.stats"),
        (x.std(), "Keep sketch.stats"),
        (x.max_by("f"), "lacks the values that max_by compares"),
        (x.sum() / pl.len(), "Keep sum and len"),
        (x.filter(b).first(), r"Keep .first\(ignore_nulls=True\)"),
    ],
)
def test_an_accumulator_says_what_to_keep(agg, remedy):
    with pytest.raises(sketch.SketchError, match=remedy):
        sketch.Accumulator(agg, by="k").update(events(9))


@pytest.mark.parametrize(
    ("agg", "step"),
    [
        (x.median(), "`median`"),
        ((x + 1).quantile(0.5) * 2, "`quantile`"),
        (x.n_unique() / pl.len(), "`n_unique`"),
        (sketch.hll(x.shift()).sketch.estimate(), "`shift`"),
        (x.sort_by("f").last(), "`sort_by`"),
        (sketch.cum_merge(sketch.hll("x")), "`cum_merge`"),
        (sketch.cum_merge("x").last(), "`cum_merge`"),
        (sketch.hll(sketch.theta("x")), "`theta`"),
        (x.sum().rank(), "`rank`"),
        (sketch.hll(tags.explode(empty_as_null=True).fill_null("none")), "`explode`"),
        (x + 1, "does not aggregate"),
        (x.min_by(f.shift()), "`shift`"),
    ],
)
def test_a_refusal_names_the_output_and_the_step(agg, step):
    with pytest.raises(sketch.SketchError, match=f"the output 'mine'.*{step}") as caught:
        sketch.group_by(events(9), "k").agg(mine=agg)
    assert "python_udf" not in str(caught.value)
    assert "implode" not in str(caught.value)


def test_a_sketch_that_several_outputs_use_is_built_once(monkeypatch):
    built, prepare = [], BuildState.prepare
    monkeypatch.setattr(BuildState, "prepare", lambda *arguments: built.append(1) or prepare(*arguments))
    aggs = [sketch.hll("x", "s"), sketch.approx_n_unique("x").alias("n"), sketch.hll("s").sketch.bounds().alias("b")]
    aggs += [sketch.hll(x + 1).alias("next"), sketch.hll(x + 1).sketch.estimate().alias("next_n")]
    assert_frame_equal(sketch.group_by(events(99), "k").agg(aggs), by_polars(events(99), ["k"], aggs))
    assert len(built) == 3


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_a_lazy_result_that_is_used_twice_scans_once(engine):
    seen = []
    source = (
        events(99)
        .lazy()
        .with_columns(x.map_batches(lambda batch: seen.append(len(batch)) or batch, pl.Int32, is_elementwise=True))
    )
    daily = source.sketch.group_by("k").agg(sketch.hll("x"), n=sketch.approx_n_unique("x"))
    both = daily.join(daily.select(all=sketch.merge("x").sketch.estimate()), how="cross").collect(engine=engine)
    assert both["all"][0] == events(99)["x"].drop_nulls().n_unique()
    assert sum(seen) == 99
    for limits in [(1, 1), (1, 5)]:
        seen.clear()
        filtered = pl.concat(daily.filter(pl.col("n") > limit) for limit in limits).collect(engine=engine)
        assert filtered.height == sum((both["n"] > limit).sum() for limit in limits)
        assert sum(seen) == 99


@pytest.mark.parametrize(
    "agg",
    [
        pl.col("x").cast(pl.dtype_of("y")).sum(),
        sketch.hll(pl.col("x").cast(pl.dtype_of("y"))),
        sketch.exact("x").sketch.items(pl.dtype_of("x")),
        pl.col("x").sum().cast(pl.dtype_of("y")),
        pl.col("").sum() * 2,
        sketch.approx_n_unique(""),
        pl.col("y").std() == 0,
    ],
)
def test_dtypes_of_other_columns_the_empty_name_and_a_constant(agg):
    frame = pl.DataFrame({"k": [1, 1, 1, 2], "x": [1, 2, 2, 3], "y": [0.1] * 4, "": [4, 5, 5, 6]})
    key = pl.col("k").cast(pl.dtype_of("y"))
    assert_frame_equal(frame.sketch.group_by(key).agg(agg), frame.group_by(key, maintain_order=True).agg(agg))


@pytest.mark.parametrize("method", ["len", "sum", "min", "max", "mean", "first", "last"])
def test_the_short_forms(method):
    frame = pl.DataFrame({"k": [1, 1, 2], "x": [None, 2, 5], "y": [0.5, 1.5, None]})
    expected = getattr(frame.group_by("k", maintain_order=True), method)()
    assert_frame_equal(getattr(frame.sketch.group_by("k"), method)(), expected)


@pytest.mark.parametrize(
    ("agg", "remedy"),
    [
        (x.n_unique(), "sketch.approx_n_unique"),
        (x.unique().len(), "sketch.approx_n_unique"),
        (x.median(), "sketch.approx_median"),
        (x.quantile(0.9), "sketch.approx_quantile"),
        (x.mode(), "sketch.approx_top_k"),
        (x.mode().first(), "sketch.approx_top_k"),
        (x.drop_nulls().mode().sort().first(), "sketch.approx_top_k"),
        (x.value_counts(sort=True).head(3), "sketch.approx_top_k"),
        (x.sort_by("f").last(), "min_by or max_by"),
        (x.get(f.arg_max()), "min_by or max_by"),
    ],
)
def test_a_refusal_names_what_to_write_instead(agg, remedy):
    with pytest.raises(sketch.SketchError, match=f"take {remedy}"):
        events(9).sketch.group_by("k").agg(agg)


@pytest.mark.parametrize("method", ["median", "quantile", "n_unique"])
def test_a_short_form_that_cannot_stream_names_its_estimate(method):
    with pytest.raises(AttributeError, match=f"sketch.approx_{method} inside agg"):
        getattr(events(9).sketch.group_by("k"), method)


@pytest.mark.parametrize(
    "agg",
    [
        sketch.quantile("x", 0.5),
        sketch.quantile(x * 2, [0.5, 0.9]).list.first().alias("median"),
        sketch.quantile("day", pl.lit(0.5)),
        sketch.estimate("s").round(),
        sketch.contains("s", "a"),
        sketch.items("tags"),
        sketch.quantile(pl.col("f", "x"), 0.5),
    ],
)
def test_a_query_of_raw_values_gives_the_advice_that_it_gives_in_polars(agg):
    with pytest.raises(sketch.SketchError, match="build sketches from raw values first") as in_polars:
        events(9).group_by("k").agg(agg)
    with pytest.raises(sketch.SketchError) as streamed:
        events(9).sketch.group_by("k").agg(agg)
    advice = str(streamed.value).partition(";")[2]
    assert advice
    assert advice in str(in_polars.value)


def test_a_query_of_stored_sketches_says_to_merge_them():
    stored = events(9).group_by("k").agg(sketch.hll("x"))
    with pytest.raises(sketch.SketchError, match=r"sketch\.merge stored sketches"):
        stored.sketch.group_by().agg(sketch.estimate("x"))
    with pytest.raises(sketch.SketchError, match=r"sketch\.merge stored sketches"):
        sketch.Accumulator(sketch.estimate("x"))


def test_the_advice_calls_no_function_of_the_user():
    mine = x.map_batches(fail_the_test, pl.Int64, is_elementwise=True)
    with pytest.raises(sketch.SketchError, match="exp_histogram"):
        events(9).sketch.group_by("k").agg(sketch.quantile(mine, 0.5))
    with pytest.raises(sketch.SketchError, match="it does not aggregate"):
        events(9).sketch.group_by("k").agg(mine)


def fail_the_test(_values):
    pytest.fail("a function was called while planning")


def test_weights_do_not_pair_with_an_exploded_input():
    with pytest.raises(sketch.SketchError, match="explode the frame first"):
        sketch.exact(pl.col("tags").explode(empty_as_null=False), weight="n")
