"""Every kind gives the same bytes wherever Polars evaluates it."""

import pickle

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from cases import every_kind, mergeable_kinds
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.batch import building, merging

engines = pytest.mark.parametrize("engine", ["in-memory", "streaming"])


def alone(case, frame):
    return frame.select(case.expr("v")).item()


def collect(query, engine):
    result = query.collect(engine=engine)
    assert query.collect_schema() == result.schema
    return result


@every_kind
@engines
def test_select_group_by_and_over(case, engine):
    events = case.events()
    expected = {key: alone(case, part) for (key,), part in events.partition_by("g", as_dict=True).items()}
    lazy, expr = events.lazy(), case.expr("v")
    assert collect(lazy.select(expr), engine).item() == alone(case, events)
    assert collect(lazy.with_columns(expr), engine)["v"].to_list() == [alone(case, events)] * len(events)
    assert dict(collect(lazy.group_by("g").agg(expr), engine).rows()) == expected
    assert collect(lazy.select(expr.over("g")), engine)["v"].to_list() == [expected[key] for key in events["g"]]
    lists = lazy.group_by("g").agg("v").with_columns(pl.col("v").list.agg(case.expr(pl.element())))
    assert dict(collect(lists, engine).rows()) == expected


@every_kind
@engines
def test_windows(case, engine):
    events = case.events(rows=200)
    expected = {t: alone(case, events.filter(pl.col("t").is_between(t - 2, t))) for t in range(12)}
    rolling = collect(events.lazy().rolling("t", period="3i").agg(case.expr("v")), engine)
    assert rolling["v"].to_list() == [expected[t] for t in events["t"]]
    dynamic = collect(events.lazy().group_by_dynamic("t", every="1i", period="3i").agg(case.expr("v")), engine)
    assert dynamic.rows() == [(t, expected[t + 2]) for t in range(10)]


@every_kind
@engines
def test_filtered_input(case, engine):
    events = case.events()
    query = events.lazy().group_by("g").agg(case.expr(pl.col("v").filter(pl.col("t") == 3)))
    expected = {g: alone(case, events.filter(g=g, t=3)) for g in events["g"].unique()}
    assert dict(collect(query, engine).rows()) == expected


@every_kind
@engines
def test_empty_frames(case, engine):
    nothing = case.events().clear().lazy()
    assert collect(nothing.select(case.expr("v")), engine).item() == case.of([])
    grouped = nothing.group_by("g").agg(case.expr("v"))
    answers = collect(grouped.select("v", a=case.query("v"), i=sketch.info("v"), u=sketch.union("v", "v")), engine)
    assert answers.is_empty()
    assert answers.schema["a"] == pl.Float64
    assert collect(grouped.group_by("g").agg(sketch.merge("v")), engine).is_empty()


@every_kind
def test_chunked_and_sliced_columns(case):
    events = case.events()
    pieces = pl.concat([events[5:700], events[700:701], events[701:2500]], rechunk=False)
    assert alone(case, pieces[3:]) == alone(case, pl.DataFrame(events[8:2500].to_dict(as_series=False), events.schema))
    stored = events.group_by("g", maintain_order=True).agg(case.expr("v"))
    chunked = pl.concat([stored[:3], stored[3:]], rechunk=False)[1:]
    assert chunked.select(case.query("v")).equals(stored.select(case.query("v"))[1:])


@mergeable_kinds
def test_parquet_and_pickled_plans(case, tmp_path):
    daily = case.events().lazy().group_by("t").agg(case.expr("v"))
    pickle.loads(pickle.dumps(daily)).sink_parquet(tmp_path / "daily.parquet")
    rolled = pl.scan_parquet(tmp_path / "daily.parquet").sort("t").select(sketch.merge("v"))
    assert_frame_equal(rolled.collect(), daily.sort("t").select(sketch.merge("v")).collect())


@engines
def test_ways_to_name_columns(engine):
    frame = pl.LazyFrame({"k": [1, 1, 1], "a": [1, 2, 2], "b": ["x", "y", "z"]})

    def counts(*columns):
        query = frame.group_by("k").agg(sketch.hll(*columns).sketch.estimate())
        return collect(query, engine).drop("k").row(0, named=True)

    assert counts() == counts("a", "b") == counts(["a", "b"]) == counts(cs.all()) == {"a": 2, "b": 3}
    assert counts(cs.numeric()) == counts("^a.*$") == {"a": 2}
    assert counts(pl.col("a") // 3, cs.string()) == {"a": 1, "b": 3}
    assert counts(pl.struct(both="a", b="b"), "a") == {"both": 3, "a": 2}
    assert counts(pl.col("a").filter(pl.col("a") > 1), "b") == {"a": 1, "b": 3}
    rows = frame.select(sketch.exact(pl.col("a").filter(pl.col("a") == 1), "b").sketch.moment(1))
    assert collect(rows, engine).row(0) == (1, 3)
    within = frame.select(sketch.hll(pl.col("a") * 2, "b").sketch.estimate().over("k"))
    assert collect(within, engine).rows() == [(2, 3)] * 3
    both = frame.select(sketch.theta("a", "b")).select(sketch.merge(cs.binary()).sketch.estimate())
    assert collect(both, engine).row(0) == (2, 3)


@engines
def test_a_scalar_sketch_meets_every_row(engine):
    frame = pl.DataFrame({"g": [1, 1, 2, 3], "v": [1, 2, 3, 4]}).group_by("g").agg(sketch.theta("v")).sort("g")
    everyone = sketch.merge("v")
    shares = frame.lazy().select(a=sketch.jaccard("v", everyone), b=sketch.overlap(everyone, "v"))
    assert collect(shares, engine).rows() == [(0.5, 2), (0.25, 1), (0.25, 1)]


@engines
def test_approx_n_unique_is_the_rounded_estimate(engine):
    frame = pl.LazyFrame({"g": np.arange(30_000) % 3, "v": np.arange(30_000)})
    query = frame.group_by("g").agg(
        sketch.approx_n_unique("v", lg_k=10), estimate=sketch.hll("v", lg_k=10).sketch.estimate().round()
    )
    result = collect(query, engine)
    assert result.schema["v"] == pl.UInt64
    assert result["v"].to_list() == result["estimate"].to_list()


@engines
@pytest.mark.parametrize("values", [pl.col("v"), pl.col("v").filter(pl.col("v") > 5), pl.col("v").head(2)], ids=str)
def test_python_is_called_per_batch_and_not_per_group(engine, values, monkeypatch):
    from polars_sketch.expr import shapes
    from polars_sketch.stream import tokens

    calls = []
    for module, name in [(shapes, "tokens_for"), (tokens, "tokens_for"), (building, "build"), (merging, "merge")]:
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, original=original, **k: calls.append(1) or original(*a, **k))
    frame = pl.LazyFrame({"g": np.arange(30_000) % 10_000, "v": np.arange(30_000)})
    daily = frame.group_by("g").agg(sketch.hll(values))
    assert len(collect(daily.group_by(pl.col("g") // 2).agg(sketch.merge("v")), engine)) == 5000
    assert 3 <= len(calls) < 500
