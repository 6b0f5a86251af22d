"""Whatever the expression, every path gives the rows that Polars gives, or a refusal."""

import collections
from functools import partial

import polars as pl
import pytest
from distributed import Client
from grammar import FRAME, evaluated, locked, random_predicate, random_query
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal
from support import EXHAUSTIVE, LOCAL_DASK

import polars_sketch as sketch
from polars_sketch.dask import aggregate
from polars_sketch.stream.planning.names import HIDDEN

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
INVALID = pl.exceptions.PolarsError, pl.exceptions.PanicException, TypeError
x = pl.col("x")
SMALL = pl.DataFrame({"k": [1, 1, 2, 2, 2], "x": [1, 2, 10, 20, 20], "y": [1, 2, 3, 4, 5]})


def by_polars(frame, keys, aggs):
    return frame.group_by(keys, maintain_order=True).agg(aggs) if keys else frame.select(aggs)


def in_one_batch(keys, agg):
    return sketch.group_by(FRAME, keys).agg(agg)


def scanned(size):
    def run(keys, agg):
        def batches(columns, *_):
            return (batch.select(columns or pl.all()) for batch in FRAME.iter_slices(size))

        return sketch.group_by(register_io_source(batches, schema=FRAME.schema), keys).agg(agg).collect()

    return run


def accumulated(size):
    def run(keys, agg):
        accumulator = sketch.Accumulator(agg, by=keys)
        for batch in FRAME.iter_slices(size):
            accumulator.update(batch)
        return accumulator.result()

    return run


def outcome(path, keys, agg, reference=lambda keys, agg: by_polars(FRAME, keys, agg)):
    """Polars is asked last, and only if need be: some of what we refuse crashes it."""
    try:
        found = path(keys, agg)
    except sketch.SketchError:
        return "refused"
    except INVALID:
        with pytest.raises((*INVALID, sketch.SketchError)):
            reference(keys, agg)
        return "invalid"
    try:
        expected = reference(keys, agg)
    except INVALID:
        return "invalid"
    assert_frame_equal(found, expected)
    return "same"


def compare(seeds, paths, start="<output>"):
    """How often each outcome came."""
    outcomes = collections.Counter()
    for seed in seeds:
        keys, agg = random_query(seed, start)
        try:
            outcomes.update(outcome(path, evaluated(keys), evaluated(agg)) for path in paths)
        except sketch.SketchError:  # A builder has refused its inputs.
            outcomes["invalid"] += 1
        except BaseException as error:
            error.add_note(f"Seed {seed}, by {keys}: {agg}")
            raise
    return outcomes


@pytest.mark.parametrize(
    "first",
    [
        0,
        *(pytest.param(at, marks=pytest.mark.slow) for at in range(150, 600, 150)),
        *(pytest.param(at, marks=EXHAUSTIVE) for at in range(600, 3000, 150)),
    ],
)
def test_random_outputs_of_group_by(first):
    outcomes = compare(range(first, first + 150), [in_one_batch, scanned(1 + first // 150 % 4)])
    assert outcomes["same"] > 100
    assert outcomes["refused"] > 20


def with_having(group, predicates, keys, agg):
    return group(keys or ["b"]).having(map(evaluated, predicates)).agg(agg).lazy().collect(engine="in-memory")


def compare_with_having(seeds, grouped, grouped_by_polars):
    """How often each outcome came, for a random output with a random predicate on every other seed."""
    outcomes = collections.Counter()
    for seed in seeds:
        (keys, agg), predicates = random_query(seed), [random_predicate(seed)] if seed % 2 else []

        path, reference = (partial(with_having, group, predicates) for group in (grouped, grouped_by_polars))
        try:
            result = outcome(path, evaluated(keys), evaluated(agg), reference)
        except sketch.SketchError:  # A builder has refused its inputs.
            result = "invalid"
        except BaseException as error:
            error.add_note(f"Seed {seed}, by {keys}, having {predicates}: {agg}")
            raise
        outcomes[result] += 1
    return outcomes


MORE_SEEDS = [0, *(pytest.param(at, marks=EXHAUSTIVE) for at in range(200, 1000, 200))]


@pytest.mark.parametrize("first", MORE_SEEDS)
def test_random_predicates_of_having(first):
    outcomes = compare_with_having(
        range(first + 1, first + 200, 2),
        FRAME.lazy().sketch.group_by,
        lambda keys: FRAME.lazy().group_by(keys, maintain_order=True),
    )
    assert outcomes["same"] > 10  # Both the output and the predicate have to be valid and to stream.
    assert outcomes["refused"] > 10


@pytest.mark.parametrize("first", MORE_SEEDS)
def test_random_outputs_of_windows(first):
    frame = FRAME.with_columns(t=pl.Series([7, 3, 12, 0, 4, 9, -2, 11, 1]))
    outcomes = compare_with_having(
        range(first, first + 100),
        lambda keys: frame.sketch.group_by_dynamic("t", every="8i", group_by=keys),
        lambda keys: frame.sort("t").lazy().group_by_dynamic("t", every="8i", group_by=keys),
    )
    assert outcomes["same"] > 20


@pytest.mark.parametrize("size", [1, 2, 5])
def test_random_outputs_of_an_accumulator(size):
    assert compare(range(1000 * size, 1000 * size + 120), [accumulated(size)], "<resumable>")["same"] > 40


@pytest.mark.slow
def test_random_outputs_on_dask():
    def partitioned(size):
        return lambda keys, agg: aggregate([part.lazy() for part in FRAME.iter_slices(size)], agg, by=keys)

    def pickles(seed):
        return "locked" not in random_query(seed, "<resumable>")[1]

    with Client(processes=False, protocol="tcp", silence_logs=50, **LOCAL_DASK):
        assert compare(filter(pickles, range(40)), [partitioned(2), partitioned(5)], "<resumable>")["same"] > 25


@pytest.mark.parametrize(
    "agg",
    [
        sketch.approx_top_k("x", k=3).list.agg(pl.len()),
        pl.struct(pl.col("x", "y").sum()).struct.json_encode(),
        pl.struct((x.sum() * 2).name.keep()).struct.json_encode(),
        pl.struct(x.filter(x > 1).alias("mine")).struct.json_encode().max(),
        pl.when(pl.len() > 2).then(pl.lit("Len")).otherwise(pl.lit("Element")),
        pl.len().cast(pl.String).cast(pl.Enum(["Len", "2", "3"])),
        pl.when(x.is_null().any()).then(x.is_null().any()).otherwise(pl.len() > 2),
        x.sum() + pl.lit(1).alias("polars_sketch bare hll 12 0 0 8"),
        x.sum().cast(pl.dtype_of("k")).cast(pl.String),
        pl.struct("x").struct[0].sum() + 1,
        pl.struct(pl.col("x", "y").approx_n_unique().name.suffix("_n")).struct.json_encode(),
        (1 - pl.col("x", "y")).name.keep().sum(),
        (1 - pl.col("x", "y")).sum().name.keep() * 2,
        (1 - pl.col("x", "y").null_count() / pl.len()).name.keep(),
        pl.struct((1 - pl.col("x", "y").sum()).name.keep() * 2).struct.json_encode(),
    ],
)
def test_names_and_literals_are_not_taken_for_steps(agg):
    keys = [pl.col("k") / 2]
    assert_frame_equal(SMALL.sketch.group_by(keys).agg(agg), by_polars(SMALL, keys, agg))


@pytest.mark.parametrize(
    ("agg", "cause"),
    [
        (x.filter(pl.int_range(pl.len()) < 2).sum(), "`len` depends on other rows"),
        (x.filter(pl.len() > 2).sum(), "`len` depends on other rows"),
        (x.filter(pl.int_range(5) < 2).sum(), "`filter` depends on other rows"),
        (x.lower_bound().count(), "aggregates a literal"),
    ],
)
def test_a_part_that_names_no_column_may_still_depend_on_the_rows(agg, cause):
    with pytest.raises(sketch.SketchError, match=f"cannot stream the output 'x': .*{cause}"):
        SMALL.sketch.group_by("k").agg(agg)


def test_the_dtype_of_a_position_is_that_of_the_input_column():
    frame, agg = SMALL.cast({"x": pl.Float64}), pl.lit(2).cast(pl.dtype_of(pl.nth(1))).cast(pl.String)
    assert frame.sketch.group_by("k").agg(pl.len(), agg)["literal"].to_list() == ["2.0", "2.0"]


def test_functions_that_do_not_pickle_keep_their_own_outputs():
    for _ in range(30):
        scaled = {str(by): x.map_batches(locked(by), pl.Int64, is_elementwise=True) for by in range(1, 7)}
        found = SMALL.sketch.group_by("k").agg(
            **{name: expression.filter(x > 1).sum() for name, expression in scaled.items()}
        )
        assert found.rows() == [(key, *range(total, 7 * total, total)) for key, total in ((1, 2), (2, 50))]


def test_the_names_of_the_planner_are_reserved():
    with pytest.raises(sketch.SketchError, match="reserved"):
        SMALL.rename({"y": f"{HIDDEN}0:"}).sketch.group_by("k").agg((x + 1).sum())
    for agg in (x.sum(), x.sum() + 1):
        with pytest.raises(sketch.SketchError, match="reserved"):
            SMALL.sketch.group_by("k").agg(agg.alias(f"x{HIDDEN}"))


def test_the_dtype_that_polars_computes_counts_and_not_the_one_it_plans():
    frame = pl.DataFrame({"k": 1, "x": pl.Series(["low", "high", None], dtype=pl.Enum(["low", "mid", "high"]))})
    aggs = {"top": x.fill_null("mid").max(), "is_high": x.fill_null("mid").max() > "mid"}
    assert frame.sketch.group_by("k").agg(**aggs).row(0) == (1, "high", True)
    assert frame.lazy().sketch.group_by("k").agg(**aggs).collect().row(0) == (1, "high", True)
    assert frame.lazy().sketch.group_by(x.fill_null("mid")).len().collect().height == 3
