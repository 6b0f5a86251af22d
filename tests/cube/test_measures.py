"""Every measure and every dtype comes back as one pass gives it."""

import warnings
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import polars as pl
import polars.selectors as cs
import pytest
from cases import CASES
from cubes import assert_holds, events, one_pass, save, version_of
from lossy import assert_guarantee_holds, skewed_parts
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.cube import layer_writer

pytestmark = pytest.mark.usefixtures("in_a_folder")

NANOSECONDS = [1_700_000_000_123_456_789, -1]
VALUES = [
    pl.Series([-128, 127], dtype=pl.Int8),
    pl.Series([-(2**63), 2**63 - 1]),
    pl.Series([-(2**127), 2**127 - 1], dtype=pl.Int128),
    pl.Series([0, 255], dtype=pl.UInt8),
    pl.Series([0, 2**32 - 1], dtype=pl.UInt32),
    pl.Series([1, 2**64 - 1], dtype=pl.UInt64),
    pl.Series([1, 2**128 - 1], dtype=pl.UInt128),
    pl.Series([0.1, -2], dtype=pl.Float16),
    pl.Series([0.1, -2], dtype=pl.Float32),
    pl.Series([float("inf"), float("nan")]),
    pl.Series([Decimal("1.10"), Decimal("-" + "9" * 36)], dtype=pl.Decimal(38, 2)),
    pl.Series([True, False]),
    pl.Series(["", "é"]),
    pl.Series([b"", b"\xff"]),
    pl.Series(["b", "a"], dtype=pl.Categorical),
    pl.Series(["b", "a"], dtype=pl.Enum(["b", "c", "a"])),
    pl.Series([date(1, 1, 1), date(9999, 12, 31)]),
    pl.Series(NANOSECONDS).cast(pl.Datetime("ns")),
    pl.Series(NANOSECONDS).cast(pl.Datetime("ns", "Asia/Kolkata")),
    pl.Series([10**15 + 1, -1]).cast(pl.Datetime("us")),
    pl.Series([10**12 + 1, -1]).cast(pl.Datetime("ms", "Europe/Oslo")),
    pl.Series(NANOSECONDS).cast(pl.Duration("ns")),
    pl.Series([86_399_999_999_999, 1]).cast(pl.Time),
    pl.Series([None, None]),
    pl.Series([[2**64 - 1, None], []], dtype=pl.List(pl.UInt64)),
    pl.Series([["a", "b"], ["b", None]], dtype=pl.Array(pl.Categorical, 2)),
    pl.Series([{"t": time(1), "d": timedelta(1)}, {"t": None, "d": None}]),
    pl.Series([[{"at": datetime(2026, 1, 1)}], [None]]),
]
if hasattr(pl, "Map"):  # Polars 1 has no maps, and reads an extension type back as its storage.
    VALUES.append(pl.Series([1, 2], dtype=pl.UInt8).ext.to(pl.Extension("test.code", pl.UInt8)))
    VALUES.append(pl.Series([{"a": 1}, {}], dtype=pl.Map(pl.String, pl.UInt64)))


def put_in_parts(cube, frame):
    """Put the rows as overlapping sources, and then correct and drop some, so that keys are matched in every way."""
    for name, part in [("a", frame), ("b", frame), ("c", frame.tail(1)), ("a", frame.head(1)), ("b", frame.slice(1))]:
        cube.put(name, part)
    cube.drop("c")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_kind(case):
    if case.merge in ("refused", "row order"):
        with pytest.raises(sketch.SketchError, match=f"cannot merge the results of `{case.name}`.*store sketch"):
            sketch.Cube("cube", case.expr("v"))
        return
    cube = sketch.Cube("cube", case.expr("v"), by="g")
    parts = [case.values(numbers).to_frame().with_columns(g=i % 2) for i, numbers in enumerate(skewed_parts(4, 300))]
    for name, part in zip("abcb", parts, strict=True):
        cube.put(name, part)
    rows = pl.concat([parts[0], *parts[2:]])
    stored = sketch.Cube("cube").rollup().collect().item()
    if case.merge == "lossy":
        assert_guarantee_holds(case, stored, rows["v"])
    else:
        assert stored == rows.select(case.expr("v")).item()
    assert cube.rollup(where=pl.col("g") > 1).select(sketch.is_valid("v")).collect().item()


@pytest.mark.parametrize("values", VALUES, ids=lambda values: str(values.dtype))
def test_keys_minima_and_maxima_keep_their_dtype_and_value(values):
    frame = pl.concat([values, values.clear(1)]).to_frame("v")
    measures = [pl.min("v").alias("min"), pl.max("v").alias("max"), pl.len()]
    if values.dtype.is_nested() and pl.__version__.startswith("1."):
        del measures[:2]  # Polars 1 cannot compare them.
    put_in_parts(sketch.Cube("cube", measures, by="v"), frame)
    for by in ["v"], []:
        expected = sketch.group_by(frame, by).agg(measures)
        assert_frame_equal(
            sketch.Cube("cube").rollup(by).collect(), expected.sort(by) if by else expected, check_exact=True
        )


def test_a_time_that_delta_cannot_hold_is_refused():
    with pytest.raises(sketch.SketchError, match=r"'t' has a value of Datetime.* that a cube cannot store"):
        sketch.Cube("cube", pl.len(), by="t").put("a", pl.DataFrame({"t": [2**62]}).cast(pl.Datetime("ms")))


NUMBERS = [pl.Int8, pl.Int32, pl.Int64, pl.Int128, pl.UInt32, pl.UInt64, pl.Float32, pl.Decimal(9, 2), pl.Boolean]
TIMES = [pl.Date, pl.Datetime("ms", "Europe/Oslo"), pl.Datetime("ns"), pl.Time]


@pytest.mark.parametrize(
    ("dtype", "names"),
    [
        *((dtype, ["sum", "mean", "var", "std"]) for dtype in NUMBERS),
        *((pl.Duration(unit), ["sum", "mean"]) for unit in ("ms", "ns")),
        *((dtype, ["mean"]) for dtype in TIMES),
    ],
    ids=str,
)
def test_sums_and_moments(dtype, names):
    frame = pl.DataFrame({"g": [1, 1, 1, 2, 3], "v": [7, 0, 125, 9, None]}).cast({"v": dtype})
    measures = [getattr(pl.col("v"), name)().alias(name) for name in names]
    put_in_parts(cube := sketch.Cube("cube", measures, by="g"), frame)
    for by in ["g"], []:
        assert_frame_equal(cube.rollup(by).collect(), sketch.group_by(frame, by).agg(measures))


def test_the_inputs_that_group_by_takes():
    is_large = pl.when(pl.col("n") % 7 > 0).then(pl.col("n") > 90)
    measures = [
        pl.col("n").filter(pl.col("ms") > 20).len().alias("len"),
        pl.col("country").count().alias("count"),
        pl.col("country").null_count().alias("nulls"),
        pl.col("ms").filter(pl.col("n") > 50).var(ddof=0).alias("var"),
        is_large.any(ignore_nulls=False).alias("any"),
        (~is_large).all(ignore_nulls=False).alias("all"),
        is_large.all().alias("all values"),
        sketch.exact(pl.concat_list("n", "user").explode(empty_as_null=False)).alias("exploded"),
        sketch.exp_histogram("ms", weight=pl.col("n").abs()),
        sketch.theta(pl.struct("user", "country")).alias("pairs"),
    ]
    frame = events(0, days=range(9))
    put_in_parts(cube := sketch.Cube("cube", measures, by="day"), frame)
    for by in ["day"], []:
        assert_frame_equal(cube.rollup(by).collect(), sketch.group_by(frame.sort("day"), by).agg(measures))


@pytest.mark.parametrize(
    ("measures", "by"),
    [
        ([sketch.hll()], "day"),
        ([sketch.hll("user", "n"), pl.sum("ms", "n").name.suffix("_sum")], cs.string()),
        ([(cs.numeric() * 2).max(), pl.sum_horizontal(cs.integer()).sum().alias("all")], ["day", "country"]),
        ([pl.all().count()], []),
    ],
)
def test_selectors(measures, by):
    frame = events(0)
    put_in_parts(cube := sketch.Cube("cube", measures, by=by), frame)
    keys = frame.select(by).columns
    assert_frame_equal(cube.rollup(keys).collect(), one_pass([frame], measures, keys))


@pytest.mark.parametrize("name", ["^a.*$", "*", "a b,c=(d)", "é.x", "source"])
def test_odd_names(name):
    frame = pl.DataFrame({name: [1, 1, 2], "a": [1, 2, 3]})
    save("events/a.parquet", frame)
    (by_key := sketch.Cube("by key", pl.sum("a"), by=cs.by_name(name))).sync("events")
    assert by_key.rollup(cs.by_name(name)).collect().rows() == [(1, 3), (2, 3)]
    put_in_parts(by_measure := sketch.Cube("by measure", cs.by_name(name).as_expr().sum(), by="a"), frame)
    assert by_measure.rollup().collect().to_dicts() == [{name: 4}]


@pytest.mark.parametrize(("dtype", "wide"), [(pl.Int32, pl.Int64), (pl.UInt32, pl.UInt64)])
def test_a_total_of_32_bits_widens_before_it_overflows(dtype, wide):
    cube, frame = sketch.Cube("cube", pl.sum("v"), by="g"), pl.DataFrame({"g": [1], "v": [2**31 - 1]}).cast(dtype)
    cube.put("a", frame)
    assert cube.rollup().collect().schema == {"v": dtype}
    cube.put("b", pl.concat([frame, frame]).with_columns(g=2))
    assert_frame_equal(cube.rollup().collect(), pl.DataFrame({"v": [3 * (2**31 - 1)]}, {"v": wide}))


def test_a_total_that_overflows_64_bits_is_refused():
    cube, frame = sketch.Cube("cube", pl.sum("v")), pl.DataFrame({"v": [2**62]})
    cube.put("a", frame)
    with pytest.raises(sketch.SketchError, match="overflow"):
        cube.put("b", frame)
    assert cube.rollup().collect().item() == 2**62


@pytest.mark.parametrize(
    ("measure", "advice"),
    [
        (pl.n_unique("v"), "store sketch.hll in its place"),
        (pl.approx_n_unique("v"), "store sketch.hll in its place"),
        (sketch.approx_n_unique("v"), "store sketch.hll in its place, and do the rest on the roll-up"),
        (sketch.approx_quantile("v", 0.5), "store sketch.exp_histogram in its place"),
        (sketch.approx_top_k("v"), "store sketch.frequent_items in its place"),
        (pl.median("v"), "store sketch.exp_histogram"),
        (pl.sum("v") / pl.len(), "store sum and len in its place"),
        (pl.first("v"), r"store min, or .*pl.struct\(order, value\).min\(\)"),
        (pl.col("v").max_by("w"), r"store max, or .*pl.struct\(order, value\).max\(\)"),
        (sketch.merge("v"), "a builder of the raw values"),
        (pl.col("v"), "a cube stores the sketch builders, len, count"),
    ],
)
def test_anything_else_is_refused_with_what_to_store(measure, advice):
    with pytest.raises(sketch.SketchError, match=f"'v' cannot be a measure.*{advice}"):
        sketch.Cube("cube", measure)


@pytest.mark.parametrize(
    ("measure", "by", "message"),
    [
        (pl.sum("n").alias("Day"), "day", "called 'day' and 'Day'"),
        (pl.sum("n").alias("_cube_rows"), "day", "reserves"),
        (pl.sum("n"), pl.col("day").rank(), "depends on other rows"),
        (pl.col("n").cum_sum().max(), "day", "depends on other rows"),
        (pl.col("day").cast(pl.Date).var(), "country", "takes the var of Date values"),
        (pl.sum("typo"), "day", "no column 'typo'"),
    ],
)
def test_a_bad_definition_writes_nothing(measure, by, message, tmp_path):
    with pytest.raises(sketch.SketchError, match=message):
        sketch.Cube("cube", measure, by=by).put("a", events(0))
    assert not list(tmp_path.iterdir())


CHANGING = [
    sketch.hll("v").alias("hll"),
    pl.sum("v").alias("sum"),
    pl.max("v").alias("max"),
    pl.mean("v").alias("mean"),
]


def add(cube, how, name, frame):
    if how == "put":
        cube.put(name, frame)
    else:
        save(f"events/{name}.parquet", frame)
        if how == "sync each" or name == "b":
            cube.sync("events")


@pytest.mark.parametrize("how", ["put", "sync each", "sync once"])
@pytest.mark.parametrize("role", [*CHANGING, "key"], ids=["hll", "sum", "max", "mean", "key"])
@pytest.mark.parametrize("values", [[[1], ["1"]], [[1], [timedelta(1)]]], ids=["text", "duration"])
def test_numbers_that_turn_into_something_else_are_refused(values, role, how):
    cube = sketch.Cube("cube", pl.len(), by="v") if isinstance(role, str) else sketch.Cube("cube", role)
    add(cube, how, "a", pl.DataFrame({"v": values[0]}))
    with pytest.raises(sketch.SketchError, match=r"cannot read ('b'|.*/b.parquet): "):
        add(cube, how, "b", pl.DataFrame({"v": values[1]}))
    assert cube.sources().height == (how != "sync once")


@pytest.mark.parametrize("how", ["put", "sync each", "sync once"])
@pytest.mark.parametrize(
    "pair",
    [
        (pl.Series([1, 2], dtype=pl.Int8), pl.Series([2, 2**40])),
        (pl.Series([1, 2]), pl.Series([2.0, 0.5])),
        (pl.Series([None], dtype=pl.String), pl.Series([1, 2])),
        (pl.Series([None], dtype=pl.Float64), pl.Series([timedelta(1)])),
        (pl.Series([None]), pl.Series([1, 2])),
        (pl.Series([timedelta(1)], dtype=pl.Duration("ms")), pl.Series([timedelta(1), timedelta(0, 0, 2)])),
    ],
    ids=lambda pair: f"{pair[0].dtype} {pair[1].dtype}",
)
@pytest.mark.parametrize("step", [1, -1])
def test_compatible_dtypes_count_each_value_once(pair, step, how):
    cube, frames = sketch.Cube("cube", CHANGING, by="v"), [values.to_frame("v") for values in pair]
    for name, frame in zip("ab", frames[::step], strict=True):
        add(cube, how, name, frame)
    assert_holds(cube, [frame.cast(pair[1].dtype) for frame in frames], CHANGING, ["v"])


def test_a_wider_dtype_also_reaches_the_files_that_a_write_does_not_touch(monkeypatch):
    monkeypatch.setattr(layer_writer, "FILE_BYTES", 1)
    cube = sketch.Cube("cube", pl.len(), by="v")
    for unit, days in ("ms", 1), ("ns", 2):
        cube.put(unit, pl.DataFrame({"v": [timedelta(days)]}, {"v": pl.Duration(unit)}))
    assert cube.rollup("v").collect().rows() == [(timedelta(1), 1), (timedelta(2), 1)]


def test_an_all_null_column_is_filled_in_the_dtype_that_the_cube_knows():
    cube = sketch.Cube("cube", sketch.exact(pl.col("v").fill_null(0)))
    for name, values in ("a", [0]), ("b", pl.Series([None], dtype=pl.String)):
        cube.put(name, pl.DataFrame({"v": values}))
    assert cube.rollup().select(sketch.frequency("v", 0)).collect().item() == 2


def test_a_datetime_after_dates_is_hashed_as_a_date():
    cube = sketch.Cube("cube", sketch.exact("v"))
    cube.put("a", pl.DataFrame({"v": [date(2026, 1, 1)]}))
    cube.put("b", pl.DataFrame({"v": [datetime(2026, 1, 1)]}))
    assert cube.rollup().select(sketch.estimate("v")).collect().item() == 1


def test_a_cast_in_the_definition_takes_numbers_and_text():
    cube = sketch.Cube("cube", sketch.hll(pl.col("v").cast(pl.String)))
    for name, value in ("a", 1), ("b", "1"):
        cube.put(name, pl.DataFrame({"v": [value]}))
    assert cube.rollup().select(sketch.estimate("v")).collect().item() == 1


@pytest.mark.parametrize("how", ["put", "sync each"])
def test_replacing_every_source_may_change_the_dtypes(how):
    cube = sketch.Cube("cube", sketch.hll("v").alias("hll"), by="v")
    for values in [1], ["a"]:
        add(cube, how, "a", frame := pl.DataFrame({"v": values}))
    assert_holds(cube, [frame], [sketch.hll("v").alias("hll")], ["v"])


def test_a_measure_is_null_where_a_file_lacks_its_column():
    save("events/a.parquet", pl.DataFrame({"day": [1, 2]}))
    save("events/b.parquet", pl.DataFrame({"day": [2, 3], "v": [5, 6]}))
    cube = sketch.Cube("cube", pl.len(), pl.sum("v"), by="day")
    with pytest.warns(sketch.SketchWarning, match="a.parquet: it has no column 'v', so 'v' is null"):
        cube.sync("events")
    assert cube.rollup("day").collect().rows() == [(1, 1, None), (2, 2, None), (3, 1, 6)]
    version = version_of()
    with warnings.catch_warnings(action="error"):
        assert cube.sync("events").is_empty()
    assert version_of() == version


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_selector_takes_a_column_that_was_all_null_in_another_file(names):
    for name, value in zip(names, [None, 5], strict=True):
        save(f"events/{name}.parquet", pl.DataFrame({"x": [1], "y": [value]}))
    (cube := sketch.Cube("cube", cs.numeric().sum())).sync("events")
    assert cube.rollup().collect().to_dicts() == [{"x": 2, "y": 5}]


def test_a_selector_may_lose_a_column_whose_dtype_was_a_guess():
    cube = sketch.Cube("cube", cs.numeric().sum())
    for name, notes in ("a", pl.Series([None], dtype=pl.Float64)), ("b", ["text"]):
        save(f"events/{name}.parquet", pl.DataFrame({"x": [1], "note": notes}))
        cube.sync("events")
    assert cube.sync("events").is_empty()
    assert cube.rollup().collect().to_dicts() == [{"x": 2}]


@pytest.mark.parametrize("values", [(0.5, 2**60 + 1), (2**60 + 1, 0.5)])
def test_a_value_that_does_not_fit_the_common_dtype_names_the_new_file(values):
    cube = sketch.Cube("cube", pl.len(), by="v")
    add(cube, "sync each", "a", pl.DataFrame({"v": [values[0]]}))
    with pytest.raises(sketch.SketchError, match=r"b.parquet: column 'v' has come both as Int64 and as Float64"):
        add(cube, "sync each", "b", pl.DataFrame({"v": [values[1]]}))
