"""`approx_quantile` and `approx_median`."""

import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.expr.builders import one_step
from polars_sketch.stream.states.build import BuildState

engines = pytest.mark.parametrize("engine", ["in-memory", "streaming"])
MILLISECONDS = pl.Duration("ms")


def events(rows=600):
    random = np.random.default_rng(0)
    values = pl.Series(random.lognormal(12, 1, rows).astype(np.int64)).scatter(np.arange(0, rows, 17), None)
    frame = pl.DataFrame({"g": random.integers(0, 4, rows), "t": np.arange(rows) * 10 // rows, "n": values})
    return frame.with_columns(wait=pl.col("n").cast(MILLISECONDS), w=random.integers(0, 4, rows))


@pytest.mark.parametrize(("scale", "error"), [(6, 0.0055), (8, 0.0014)])
def test_the_error_against_the_sorted_rows(scale, error):
    frame, shares = events().drop_nulls(), [0, 0.01, 0.5, 0.99, 1]
    true = np.quantile(np.repeat(frame["n"].to_numpy(), frame["w"].to_numpy()), shares, method="inverted_cdf")
    quantiles = frame.select(sketch.approx_quantile(["n", "wait"], shares, scale=scale, weight="w"))
    assert quantiles["n"][0].to_numpy() == pytest.approx(true, rel=error)
    assert quantiles["wait"][0].to_physical().to_numpy() == pytest.approx(true, rel=error)
    medians = frame.select("n", "wait", "w").select(sketch.approx_median(scale=scale, weight="w"))
    assert_frame_equal(medians, quantiles.select(pl.all().list.get(2)), check_exact=True)


def test_a_finer_scale_keeps_its_error_over_a_wide_range():
    values, shares = np.geomspace(1, 4e9, 20_000), np.linspace(0, 1, 101)
    estimates = pl.Series(values).sketch.approx_quantile(shares, scale=8)[0].to_numpy()
    assert estimates == pytest.approx(np.quantile(values, shares - 1e-9 * shares, method="inverted_cdf"), rel=0.0014)


CONTEXTS = {
    "select": lambda rows, agg: rows.select(agg),
    "with_columns": lambda rows, agg: rows.with_columns(agg),
    "group_by": lambda rows, agg: rows.group_by("g").agg(agg).sort("g"),
    "no groups": lambda rows, agg: rows.clear().group_by("g").agg(agg),
    "no rows": lambda rows, agg: rows.clear().select(agg),
    "over": lambda rows, agg: rows.select(agg.over("g")),
    "rolling": lambda rows, agg: rows.rolling("t", period="3i").agg(agg),
    "rolling expression": lambda rows, agg: rows.select(agg.rolling("t", period="3i")),
    "group_by_dynamic": lambda rows, agg: rows.group_by_dynamic("t", every="1i", period="3i").agg(agg),
    "pickled": lambda rows, agg: pickle.loads(pickle.dumps(rows.select(agg))),
    "flat memory": lambda rows, agg: rows.sketch.group_by("g").agg(agg),
    "flat memory without rows": lambda rows, agg: rows.clear().sketch.group_by().agg(agg),
}


@engines
@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("q", [0.9, [0.1, 0.9]], ids=str)
def test_every_context_gives_the_quantile_of_the_histogram(q, context, engine):
    rows, run = events(100).lazy(), CONTEXTS[context]
    query = run(rows, sketch.approx_quantile(cs.by_name("n", "wait"), q))
    expected = run(rows, sketch.exp_histogram("n", "wait")).with_columns(
        sketch.quantile("n", q), sketch.quantile("wait", q, dtype=MILLISECONDS)
    )
    assert_frame_equal(query.collect(engine=engine), expected.collect(), check_exact=True)
    assert query.collect_schema() == expected.collect_schema()


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        *((pl.Series([1]).cast(dtype), pl.Float64) for dtype in (pl.Int8, pl.UInt128, pl.Float32, pl.Boolean)),
        *((pl.Series([value]), pl.Float64) for value in (Decimal("0.25"), None)),
        *((pl.Series([7]).cast(pl.Duration(unit)), pl.Duration(unit)) for unit in ("ms", "us", "ns")),
    ],
    ids=lambda given: str(getattr(given, "dtype", "")),
)
def test_the_dtype_of_the_result(values, dtype):
    frame, expected, median = values.to_frame("v"), values.cast(dtype).to_frame("v"), sketch.approx_median("v")
    assert_frame_equal(frame.select(median), expected)
    assert_frame_equal(frame.sketch.group_by().agg(median), expected)
    assert_frame_equal(frame["v"].sketch.approx_median().to_frame(), expected)
    lists = frame.select(pl.col("v").implode())
    assert_frame_equal(lists.select(pl.col("v").list.agg(pl.element().sketch.approx_median())), expected)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("one_step_function", [sketch.approx_median, sketch.approx_top_k])
def test_one_expression_serves_frames_of_different_dtypes(one_step_function, flat):
    reused = one_step_function("v")
    for dtype in (pl.Int8, MILLISECONDS, pl.Float64, pl.Duration("ns")):
        frame = pl.DataFrame({"v": [7]}).cast(dtype)
        aggregate = frame.sketch.group_by().agg if flat else frame.select
        assert_frame_equal(aggregate(reused), frame.select(one_step_function("v")))


@pytest.mark.parametrize(
    "columns",
    [
        [],
        ["n", "wait"],
        [cs.duration(), pl.col("n") * 1.5],
        [pl.concat_list("wait", "wait").explode(empty_as_null=False)],
        [pl.col("wait").filter(pl.col("g") == 1)],
    ],
)
def test_any_input_in_flat_memory(columns):
    frame, agg = events(), sketch.approx_median(*columns)
    expected = frame.group_by("g", maintain_order=True).agg(agg)
    assert expected.schema["wait"] == MILLISECONDS
    assert_frame_equal(frame.lazy().sketch.group_by("g").agg(agg).collect(), expected, check_exact=True)


def test_quantiles_of_one_column_share_a_sketch(monkeypatch):
    states, original = [], BuildState.result
    monkeypatch.setattr(BuildState, "result", lambda state, *rest: states.append(state) or original(state, *rest))
    aggs = {"p50": sketch.approx_median("n"), "p99": sketch.approx_quantile("n", 0.99), "s": sketch.exp_histogram("n")}
    answers = events().sketch.group_by("g").agg(**aggs)
    assert len(states) == 1
    assert_frame_equal(answers, events().group_by("g", maintain_order=True).agg(**aggs))


def test_many_groups_take_few_calls(monkeypatch):
    calls = []
    for name in ("quantiles_of", "storage_dtype"):
        original = getattr(one_step, name)
        monkeypatch.setattr(one_step, name, lambda *given, original=original: calls.append(1) or original(*given))
    frame = pl.DataFrame({"g": np.arange(3000) % 1000, "v": np.arange(3000)})
    assert len(frame.group_by("g").agg(sketch.approx_median("v"))) == 1000
    assert 2 <= len(calls) < 100


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (dt.date(2025, 1, 1), r"approx_quantile and approx_median cannot take dtype Date.* use sketch\.kll"),
        (dt.datetime(2025, 1, 1), r"cannot take dtype Datetime.* use sketch\.kll"),
        ("1", "quantiles need numbers or durations.* got dtype String; cast"),
        ([1], "quantiles need numbers or durations.* got dtype List"),
    ],
    ids=["Date", "Datetime", "String", "List"],
)
def test_other_dtypes_are_refused(value, message):
    frame = pl.DataFrame({"g": [1], "v": [value]})
    for aggregate in (frame.select, frame.group_by("g").agg, frame.sketch.group_by("g").agg):
        with pytest.raises(sketch.SketchError, match=message):
            aggregate(sketch.approx_median("v"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sketch.approx_quantile("v", 99), "q must be a number from 0 to 1, or a list of those, got 99"),
        (lambda: sketch.approx_quantile("v", "w"), "q must be a number from 0 to 1, or a list of those, got 'w'"),
        (lambda: sketch.approx_quantile("v", pl.col("q")), r"got an expression; .* to sketch\.quantile"),
        (lambda: sketch.approx_median("v", scale=9), "scale must be a whole number from 0 to 8"),
        (lambda: sketch.Accumulator(sketch.approx_median("v")), r"Keep sketch\.exp_histogram in its place"),
        (lambda: pl.Series([1]).sketch.quantile(0.5), r"or use sketch\.approx_quantile"),
    ],
)
def test_mistakes_get_advice(call, message):
    with pytest.raises(sketch.SketchError, match=message):
        call()
