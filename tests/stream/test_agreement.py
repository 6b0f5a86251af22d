"""The same rows give the same result from every source, in any order of batches."""

import copy
import datetime as dt
import io
import itertools
import operator
import pickle
import random
import warnings
from decimal import Decimal

import pandas as pd
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pyarrow.csv
import pytest
from distributed import Client
from polars.testing import assert_frame_equal
from support import EXHAUSTIVE, LOCAL_DASK

import polars_sketch as sketch
from polars_sketch.dask import aggregate
from polars_sketch.stream import ingester

x = pl.col("x")
LEVELS = pl.Enum(["low", "mid", "high"])


@pytest.fixture(scope="module")
def client():
    with Client(processes=False, protocol="tcp", silence_logs=50, **LOCAL_DASK) as running:
        yield running


def accumulated(batches, aggs, by=None, between=lambda accumulator: accumulator):
    accumulator = sketch.Accumulator(aggs, by=by)
    for batch in batches:
        accumulator.update(batch)
        accumulator = between(accumulator)
    return accumulator.result()


def pickled(accumulator):
    return pickle.loads(pickle.dumps(accumulator))


def looked_at(accumulator):
    try:
        accumulator.result()
    except sketch.SketchError as error:
        if "may be a reader's guess" not in str(error):
            raise
    return accumulator


SOURCES = {
    "polars": lambda frame: frame,
    "lazy": lambda frame: frame.lazy(),
    "arrow": lambda frame: frame.to_arrow(),
    "arrow views": lambda frame: frame.to_arrow(compat_level=pl.CompatLevel.newest()),
    "arrow stream": lambda frame: frame.to_arrow().to_reader(1),
    "pandas": lambda frame: frame.to_pandas(use_pyarrow_extension_array=LEVELS not in frame.dtypes),
    "pandas through arrow": lambda frame: pa.Table.from_pandas(SOURCES["pandas"](frame)),
}
# Some values, and aggregations that suit them.
ORDERED = [x.min(), x.max(), sketch.hll(x), sketch.exact(x), x.count(), x.is_null().sum()]
NUMERIC = [*ORDERED, x.sum(), sketch.hll(x.fill_null(0)), x.fill_null(-1).min(), (x * 2).max(), x.abs().sum()]
COLUMNS = {
    "Int64": (pl.Series([0, 3, -8]), [*NUMERIC, sketch.exp_histogram(x), sketch.bigquery_hll(x), cs.numeric().sum()]),
    "UInt8": (pl.Series([0, 3, 100], dtype=pl.UInt8), [*ORDERED, x.sum(), x.fill_null(7).max()]),
    "Float64": (pl.Series([0.0, 2.5, -1.0]), [*NUMERIC, sketch.exact(x.fill_null(0).cast(pl.String))]),
    "Decimal": (pl.Series([Decimal("0.50"), Decimal("2.25")]), [*ORDERED, x.sum()]),
    "Boolean": (pl.Series([True, False]), [*ORDERED, x.any(), x.sum(), sketch.hll(x.fill_null(False))]),
    "String": (
        pl.Series(["0", "a text that is long"]),
        [*ORDERED, sketch.hll(x.fill_null(0)), x.str.len_bytes().sum()],
    ),
    "Binary": (pl.Series([b"0", b"\xff"]), ORDERED),
    "Categorical": (pl.Series(["b", "a", "c"], dtype=pl.Categorical), ORDERED),
    "Enum": (pl.Series(["low", "high", "mid"], dtype=LEVELS), [*ORDERED, (x > "low").sum(), x.fill_null("mid").max()]),
    "Date": (pl.Series([dt.date(2024, 1, 1), dt.date(1960, 5, 5)]), [*ORDERED, x.dt.year().max()]),
    "Datetime": (pl.Series([1, 10**18]).cast(pl.Datetime("ns", "Asia/Tokyo")), [*ORDERED, x.dt.date().min()]),
    "Duration": (pl.Series([1, 10**12]).cast(pl.Duration("ns")), [*ORDERED, x.sum(), x.dt.total_seconds().max()]),
    "List": (pl.Series([[1], [], [2, None]]), [sketch.exact(x), sketch.hll(x.explode(empty_as_null=False))]),
    "List(Enum)": (pl.Series([["low", "high"], ["mid"]], dtype=pl.List(LEVELS)), [x.list.sort().list.last().max()]),
    "Struct": (pl.Series([{"a": 1, "b": "x"}, {"a": None, "b": "y"}]), [sketch.exact(x), x.count()]),
}


def random_batches(values, chance):
    """The whole, and its batches. One without values has a dtype that some reader would guess."""
    batches = []
    for is_all_null in chance.sample([True, True, False, False], 4):
        rows = chance.choice([0, 1, 3] if is_all_null else [1, 4])
        picks = [
            None if is_all_null or (at and chance.random() < 0.3) else chance.randrange(len(values))
            for at in range(rows)
        ]
        keys = pl.Series([chance.choice("ab") for _ in picks], dtype=pl.String)
        batches.append(pl.DataFrame({"k": keys, "x": values.gather(pl.Series(picks, dtype=pl.UInt32))}))
    guessed = [pl.lit(None, chance.choice([pl.Null, pl.String, pl.Float64, values.dtype])) for _ in batches]
    return pl.concat(batches), [
        batch if batch["x"].count() else batch.with_columns(x=guess)
        for batch, guess in zip(batches, guessed, strict=True)
    ]


def as_plain(keys, aggs, whole):
    return whole.group_by(keys, maintain_order=True).agg(aggs) if keys else whole.select(aggs)


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize(
    "seed",
    [0, pytest.param(1, marks=pytest.mark.slow), *(pytest.param(seed, marks=EXHAUSTIVE) for seed in range(2, 8))],
)
def test_every_source_in_any_order(name, seed, client):
    chance, (values, aggs) = random.Random(f"{name}{seed}"), COLUMNS[name]
    whole, batches = random_batches(values, chance)
    keys = chance.choice([[], ["k"], ["k", x.alias("key")]])
    aggs = [agg.name.suffix(str(at)) for at, agg in enumerate(aggs)]
    expected = as_plain(keys, aggs, whole)
    # pandas has no ordered categories inside a list.
    sources = [source for key, source in SOURCES.items() if name != "List(Enum)" or "pandas" not in key]
    for source in sources:
        between = chance.choice([lambda accumulator: accumulator, copy.copy, pickled, looked_at])
        assert_frame_equal(accumulated(map(source, batches), aggs, keys, between), expected)
    assert_frame_equal(accumulated([chance.choice(sources)(batch) for batch in batches], aggs, keys), expected)
    assert_frame_equal(aggregate([batch.lazy() for batch in batches], aggs, by=keys, client=client), expected)


READERS = {
    "polars": pl.read_csv,
    "lazy": pl.scan_csv,
    "arrow": pyarrow.csv.read_csv,
    "arrow stream": pyarrow.csv.open_csv,
    "pandas": pd.read_csv,
    "polars through arrow": lambda text: pl.read_csv(text).to_arrow(),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "between", [lambda accumulator: accumulator, copy.copy, pickled], ids=["kept", "copied", "pickled"]
)
def test_csv_batches_of_which_one_is_empty(reader, order, between):
    batches = [READERS[reader](io.BytesIO(text)) for text in [b"k,x\n1,\n", b"k,x\n1,0\n"][::order]]
    found = accumulated(batches, [sketch.hll(x.fill_null(0)), x.sum().alias("total")], "k", between)
    assert found.with_columns(sketch.estimate("x")).rows() == [(1, 1, 0)]


def test_stored_results_keep_their_place_among_rows_that_wait():
    aggs = [x.fill_null(0).first(), pl.len()]
    accumulator = sketch.Accumulator(aggs, by="k")
    accumulator.merge(pl.DataFrame({"k": [1], "x": [4], "len": [10]}))
    accumulator.update(pl.DataFrame({"k": [2], "x": [None]}))
    accumulator.merge(pl.DataFrame({"k": [3], "x": [5], "len": [20]}))
    accumulator.update(pl.DataFrame({"k": [4], "x": [0.5]}))
    assert accumulator.result().rows() == [(1, 4, 10), (2, 0, 1), (3, 5, 20), (4, 0.5, 1)]


def test_columns_without_values_may_need_different_dtypes():
    aggs = [pl.col("t").dt.year().max(), pl.col("s").str.len_bytes().sum(), x.sum()]
    assert accumulated([pl.read_csv(b"t,s,x\n,,\n")], aggs).row(0)[:2] == (None, 0)


def test_a_guess_suits_every_aggregation_of_its_column():
    all_null = pl.DataFrame({"x": [None]}, {"x": pl.Float64})
    assert accumulated([all_null], [x.abs().sum(), sketch.bigquery_hll(x).alias("ids")])["x"].item() == 0


y = pl.col("y")
elements = y.explode(empty_as_null=False)
field = y.struct.field
# The values of a column `y` in a batch that leaves its dtype open and in another, and what to aggregate.
OPEN_DTYPES = [
    ([None], [True], x.filter(y).sum()),
    ([None], [True], pl.when(y).then(x).otherwise(1).sum()),
    ([None], ["ab"], x.filter(y.str.starts_with("a")).sum()),
    ([None], [dt.date(2024, 1, 1)], x.filter(y.dt.year() == 2024).sum()),
    ([None], [["A", "a"]], sketch.exact(elements.str.to_lowercase())),
    ([[]], [["A", "a"]], sketch.exact(elements.str.to_lowercase())),
    ([[None]], [["0"]], sketch.exact(y.list.first().fill_null(0))),
    ([[[]]], [[["0"]]], sketch.exact(y.list.first().list.first().fill_null(0))),
    ([{"a": None, "b": 1}], [{"a": "0", "b": None}], sketch.exact(field("a").fill_null(0), field("b"))),
]


@pytest.mark.parametrize(("first", "second", "agg"), OPEN_DTYPES)
@pytest.mark.parametrize("order", [1, -1])
def test_batches_that_leave_part_of_a_dtype_open(first, second, agg, order, client):
    batches = [pl.DataFrame({"x": [None], "y": first}), pl.DataFrame({"x": [5], "y": second})][::order]
    expected = pl.concat(batches, how="vertical_relaxed").select(agg)
    for source in map(SOURCES.get, ["polars", "lazy", "arrow", "pandas"]):
        assert_frame_equal(accumulated(map(source, batches), agg, between=pickled), expected)
    assert_frame_equal(aggregate(batches, agg, client=client), expected)


def test_a_function_sees_an_empty_column_in_the_dtype_that_it_has_had():
    doubled = x.map_batches(lambda values: values.abs() * 2, pl.Int64, is_elementwise=True)
    assert accumulated([pl.scan_csv(text) for text in (b"k,x\n1,-4\n", b"k,x\n1,\n")], doubled.sum()).item() == 8


def test_the_rows_of_a_failed_call_do_not_wait_for_a_dtype():
    accumulator = sketch.Accumulator(x.fill_null(1).sum(), sketch.exact("k", weight="k"))
    accumulator.update(pl.DataFrame({"k": [1], "x": [None]}))
    with pytest.raises(sketch.SketchError, match="weight"):
        accumulator.update(pl.DataFrame({"k": [-1], "x": [None]}))
    accumulator.update(pl.DataFrame({"k": [1], "x": [0.5]}))
    assert accumulator.result()["x"].item() == 1.5


def test_a_csv_of_only_a_header_comes_first():
    batches = [pl.scan_csv(text) for text in (b"x,y\n", b"x,y\n2,true\n3,false\n")]
    assert accumulated(batches, x.filter(y).sum()).item() == 2


def test_a_selector_that_picks_a_column_only_in_some_batches():
    """A LazyFrame's text that no expression reads is not looked at, so it is not known to be empty."""
    batches, agg = [pl.scan_csv(text) for text in (b"x,y\n5,\n", b"x,y\n5,7\n")], pl.sum_horizontal(cs.numeric()).sum()
    with pytest.warns(sketch.SketchWarning, match="'y' has come both as String and as Int64, and a selector"):
        accumulated(batches, agg)
    with warnings.catch_warnings(action="error"):
        assert accumulated(batches[::-1], pl.sum_horizontal(cs.numeric().fill_null(1)).sum()).item() == 18
        assert accumulated([pl.DataFrame({"x": [1]}), pl.DataFrame({"x": [0.5]})], agg).item() == 1.5


def test_a_column_that_cannot_be_read_is_not_taken_for_an_empty_one():
    batches = [pd.DataFrame({"x": [1], "y": [1]}), pd.DataFrame({"x": [1, 2], "y": [1, "guest"]})]
    with pytest.warns(sketch.SketchWarning), pytest.raises(sketch.SketchError, match="this batch gives the columns"):
        accumulated(batches, cs.numeric().sum())


def test_dask_leaves_a_column_that_is_not_read_unparsed(client):
    partitions = [pl.scan_csv(b"x,y\n1,a\n"), pl.scan_csv(b"x,y\n" + b"1,1\n" * 200 + b"1,oops\n")]
    assert aggregate(partitions, pl.len(), by=x // 2, client=client).row(0) == (0, 202)


def test_rows_wait_for_a_dtype_only_so_long(monkeypatch):
    monkeypatch.setattr(ingester, "HISTORY_BYTES", 1 << 17)
    all_null, aggs = pl.read_csv(b"k,x\n1,\n"), [x.fill_null(0).cast(pl.String).str.len_bytes().sum(), pl.len()]
    assert accumulated([all_null, all_null, pl.read_csv(b"k,x\n1,0.5\n")], aggs)["x"].item() == len("0.0" * 2 + "0.5")
    assert accumulated([all_null] * 3 + [pl.read_csv(b"k,x\n1,a\n")], aggs)["len"].item() == 4
    with pytest.raises(sketch.SketchError, match=r"'x' had no value for so long .* and now it is Float64"):
        accumulated([all_null] * 3 + [pl.read_csv(b"k,x\n1,0.5\n")], aggs)
    with pytest.warns(sketch.SketchWarning, match="'x' had no value for so long .* as on String, and now it is Int64"):
        assert accumulated([all_null] * 3 + [pl.read_csv(b"k,x\n1,0\n")], aggs)["len"].item() == 4


def ordered(values, categories):
    return pd.DataFrame({"x": pd.Categorical(values, categories, ordered=True)})


@pytest.mark.parametrize("as_one_stream", [False, True])
def test_ordered_categories_that_change(as_one_stream):
    def result(frames, agg, by=None):
        batches = [pa.RecordBatch.from_pandas(frame) for frame in frames]
        return accumulated([pa.Table.from_batches(batches)] if as_one_stream else frames, agg, by)

    few, more = ordered(["high"], ["low", "high"]), ordered(["mid"], ["low", "mid", "high"])
    assert result([few, more], x.max()).item() == result([more, few], x.max()).item() == "high"
    other_order = [few, ordered(["low"], ["high", "low"])]
    assert result(other_order, pl.len(), "x").rows() == [("high", 1), ("low", 1)]
    with pytest.raises(sketch.SketchError, match="cast every batch to one dtype"):
        result(other_order, x.max())


AS_POLARS_READS_THEM = [
    sketch.exact(x.fill_null("unknown")),
    sketch.exact(pl.when(x == "low").then(x).otherwise(pl.lit("other"))),
    sketch.exact(x.replace({"low": "L"})),
    sketch.exact(cs.categorical()),
    pl.when(x.fill_null("unknown") == "unknown").then(5).otherwise(1).max(),
    x.cast(pl.String).max(),
    x.first(),
]
BY_THEIR_ORDER = [
    x.min(),
    pl.all().drop_nulls().max(),
    *((compare(x, "mid")).sum() for compare in (operator.lt, operator.le, operator.gt, operator.ge)),
    x.is_between(pl.lit("low"), pl.lit("mid"), closed="right").sum(),
    pl.max_horizontal(x, pl.lit("mid", LEVELS)).first(),
]


@pytest.mark.parametrize("source", [lambda frame: frame, pa.Table.from_pandas], ids=["pandas", "arrow"])
@pytest.mark.parametrize("agg", AS_POLARS_READS_THEM + BY_THEIR_ORDER, ids=itertools.count())
def test_an_ordered_category_is_an_enum_only_where_its_order_counts(source, agg):
    frame = ordered(["high", "low", None, "mid", "high"], LEVELS.categories.to_list())
    dtype = LEVELS if any(agg is aggregation for aggregation in BY_THEIR_ORDER) else pl.Categorical
    assert_frame_equal(accumulated([source(frame)], agg), pl.from_pandas(frame).cast(dtype).select(agg))


@pytest.mark.parametrize("rows", [0, 2])
def test_an_enum_stays_one_through_arrow(rows):
    frame = pl.DataFrame({"x": ["high", "low"][:rows]}, {"x": LEVELS})
    assert_frame_equal(accumulated([frame.to_arrow()], pl.len(), "x"), as_plain(["x"], pl.len(), frame))


def test_an_ordered_category_as_a_key():
    frame = ordered(["high", "low", None], LEVELS.categories.to_list())
    assert accumulated([frame], pl.len(), "x").schema["x"] == pl.Categorical
    assert accumulated([frame], pl.len(), x > "low")["x"].to_list() == [True, False, None]
    with pytest.warns(sketch.SketchWarning, match="'x' is compared by its letters"):
        assert accumulated([frame], cs.categorical().max()).item() == "low"


def test_an_enum_and_text_have_no_common_order():
    with pytest.raises(sketch.SketchError, match="both as Enum"):
        accumulated([pl.DataFrame({"x": ["low", "high"]}, {"x": LEVELS}), pl.DataFrame({"x": ["low"]})], x.max())


CHANGES = [
    (sketch.hll, [1, 2, 3], ["1", "2", "3", "guest"]),
    (sketch.exact, ["1"], [1]),
    (sketch.theta, [dt.date(2024, 1, 1)], ["2024-01-01"]),
    (sketch.hll, [dt.datetime(2024, 1, 1)], [dt.datetime(2024, 1, 1, tzinfo=dt.UTC)]),
    (sketch.hll, [{"id": 1}], [{"id": "1"}]),
    (sketch.hll, [{"id": 1}], [{"user": 1}]),
    (lambda name: sketch.hll(pl.col(name).explode(empty_as_null=False)), [[1]], [["1"]]),
    (sketch.trino_hll, [1], [1.5]),
    (sketch.kll, [1], [1.5]),
    (sketch.postgres_hll, pl.Series([0.1], dtype=pl.Float32), [0.1]),
    (sketch.exp_histogram, [1], [dt.timedelta(1)]),
    (sketch.stats, [1], [dt.timedelta(1)]),
]
# These would hash apart, so the second is cast.
CASTS = [
    (sketch.trino_hll, [1], [1.0]),
    (sketch.postgres_hll, [1.0], pl.Series([1.0], dtype=pl.Float32)),
    (sketch.postgres_hll, [True], [1]),
    (sketch.kll, [dt.date(2024, 1, 1)], [dt.datetime(2024, 1, 1)]),
    (sketch.kll, [1], [1.0]),
    (sketch.kll, [1], [Decimal("1.0")]),
    (sketch.kll, pl.Series([1], dtype=pl.Duration("ms")), pl.Series([10**6], dtype=pl.Duration("ns"))),
]
NO_CHANGES = [
    (sketch.hll, [1], [1.5]),
    (sketch.hll, [True], [Decimal("0.5")]),
    (sketch.hll, ["a"], pl.Series(["a"], dtype=pl.Categorical)),
    (sketch.hll, ["a"], [b"a"]),
    (sketch.hll, [1], pl.Series([None], dtype=pl.String)),
    (sketch.hll, [[]], [["a"]]),
    (sketch.hll, pl.Series([[]], dtype=pl.List(pl.String)), [[1]]),
    (sketch.hll, pl.Series([{"a": None}], dtype=pl.Struct({"a": pl.String})), [{"a": 1}]),
    (sketch.redis_hll, [1], ["1"]),
    (sketch.trino_hll, [1.0], pl.Series([1.0], dtype=pl.Float32)),
    (sketch.exp_histogram, [0.5], [Decimal("0.5")]),
    (sketch.stats, [1e30], [Decimal("0.5")]),
]


@pytest.mark.parametrize(("builder", "first", "second"), CHANGES)
def test_an_input_whose_values_would_count_twice_is_refused(builder, first, second, client):
    batches = [pl.DataFrame({"x": values}) for values in (first, second)]
    with pytest.raises(sketch.SketchError, match="the input of 'x' has come both as"):
        accumulated(batches, builder("x"), between=pickled)
    with pytest.raises(sketch.SketchError, match="the input of 'x' has come both as"):
        aggregate(batches, builder("x"), client=client)


def test_partitions_that_disagree_only_with_each_other_are_refused(client):
    partitions = [pl.DataFrame({"x": [value]}) for value in (1, 0.5, Decimal("0.5"))]
    with pytest.raises(sketch.SketchError, match="the input of 'x' has come both as"):
        aggregate(partitions, sketch.hll("x"), client=client)


@pytest.mark.parametrize(("builder", "first", "second"), CASTS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_later_batch_is_hashed_like_the_first(builder, first, second, order):
    batches = [pl.DataFrame({"x": values}) for values in (first, second)[::order]]
    assert_frame_equal(accumulated(batches, builder("x")), accumulated([batches[0]] * 2, builder("x")))


@pytest.mark.parametrize(("builder", "first", "second"), NO_CHANGES)
@pytest.mark.parametrize("order", [1, -1])
def test_related_dtypes_go_in_as_they_are(builder, first, second, order):
    batches = [pl.DataFrame({"x": values}) for values in (first, second)[::order]]
    expected = pl.concat(batch.select(builder("x")) for batch in batches).select(sketch.merge("x").sketch.summary())
    assert_frame_equal(accumulated(batches, builder("x")).select(sketch.summary("x")), expected)


def test_the_dtype_of_a_failed_call_is_forgotten():
    accumulator = sketch.Accumulator(sketch.hll("x"), pl.sum("n"))
    accumulator.update(pl.DataFrame({"x": [None], "n": 1}))
    with pytest.raises(sketch.SketchError, match="overflows"):
        accumulator.update(pl.DataFrame({"x": ["1", "2", "guest"], "n": 2**62}))
    accumulator.update(pl.DataFrame({"x": [1, 2, 3], "n": 1}))
    assert accumulator.result().with_columns(sketch.estimate("x")).row(0) == (3, 4)


def resumed_count(agg, reader, first, second):
    accumulator = sketch.Accumulator(agg)
    accumulator.merge(accumulated([reader(io.BytesIO(first))], agg))
    accumulator.update(reader(io.BytesIO(second)))
    return accumulator.result().select(sketch.estimate(pl.first())).item()


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "filled",
    [x.fill_null(0), pl.coalesce(x, y - 1), pl.struct(x.fill_null(0), y)],
)
def test_a_guessed_dtype_is_never_stored_in_a_sketch(reader, filled):
    texts = b"x,y\n,1\n", b"x,y\n0,1\n"
    if reader in ("polars", "lazy", "polars through arrow"):  # These take an empty column for text.
        with pytest.raises(sketch.SketchError, match="'x' has had no value yet, so its dtype String may be a reader's"):
            resumed_count(sketch.hll(filled), READERS[reader], *texts)
    else:
        assert resumed_count(sketch.hll(filled), READERS[reader], *texts) == 1


@pytest.mark.parametrize(
    ("reader", "filled"),
    [(pd.read_csv, x.fill_null(0).cast(pl.String)), (pl.read_csv, x.fill_null(strategy="zero"))],
    ids=["Float64", "String"],
)
def test_a_guess_that_changes_only_values_is_not_stored_either(reader, filled):
    with pytest.raises(sketch.SketchError, match="may be a reader's guess"):
        resumed_count(sketch.hll(filled), reader, b"x,y\n,1\n", b"x,y\n0,1\n")


def test_dask_refuses_a_guess_unless_some_partition_bears_it_out(client):
    all_null, agg = pl.scan_csv(b"x,y\n,1\n"), sketch.hll(x.fill_null(0))
    with pytest.raises(sketch.SketchError, match="its dtype String may be a reader's guess"):
        aggregate([all_null] * 5, agg, client=client)
    for later, count in (b"x,y\n0,1\n", 1), (b"x,y\n0,1\nguest,1\n", 2):
        found = aggregate([all_null] * 4 + [pl.scan_csv(later)], agg, client=client)
        assert found.select(sketch.estimate("x")).item() == count


@pytest.mark.parametrize(
    ("counted", "later"),
    [(x.cast(pl.Int64).fill_null(0), b"0"), (x.fill_null("none"), b"none"), (x, b"0")],
)
def test_an_empty_column_whose_dtype_has_no_say_is_stored(counted, later):
    assert resumed_count(sketch.hll(counted), pl.read_csv, b"x,y\n,1\n", b"x,y\n" + later + b",1\n") == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", COLUMNS)
def test_partitions_without_rows_give_polars_dtypes(name, client):
    values, aggs = COLUMNS[name]
    empty = pl.DataFrame({"k": "a", "x": values}).clear()
    aggs = ORDERED if name == "Enum" else aggs  # Polars plans `fill_null` of an Enum as String, and computes an Enum.
    aggs = [*aggs, x.first(), x.last(), x.first(ignore_nulls=True), x.null_count()]
    aggs = [agg.name.suffix(str(at)) for at, agg in enumerate(aggs)]
    assert_frame_equal(aggregate([empty.lazy()] * 5, aggs, by="k", client=client), as_plain(["k"], aggs, empty))
    assert_frame_equal(accumulated([empty], aggs, "k"), as_plain(["k"], aggs, empty))
