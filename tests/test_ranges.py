"""Every query at the ends and the finest unit of every dtype, against Python's exact arithmetic."""

import math
import re
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from extremes import DECIMALS, DURATIONS, EVERY, FLAT, FLOATS, INTEGERS, ORDERED, of_units, units_of
from support import EXHAUSTIVE, ask, build, column

import polars_sketch as sketch

both = pytest.mark.parametrize("builder", [sketch.exp_histogram, sketch.kll])


# These differ from a dtype that always runs only in width, zone or what they nest.
ALIKE = re.compile(
    r"U?Int(16|32)|UInt8|Decimal\(precision=(1|9|15|19),|Datetime\(time_unit='(ms|us)', time_zone='|Datetime.*'us'"
    r"|(List|Array|Struct)(?!.*Duration)"
)


def param(value, dtype):
    return pytest.param(value, id=str(dtype), marks=EXHAUSTIVE if ALIKE.match(str(dtype)) else [])


def over(cases):
    return pytest.mark.parametrize("case", [param(case, case.dtype) for case in cases])


def over_dtypes(dtypes):
    return pytest.mark.parametrize("dtype", [param(dtype, dtype) for dtype in dtypes])


def with_counts(case):
    """The first value once, the second twice, and so on."""
    counts = list(range(1, len(case) + 1))
    return case.series.gather(np.repeat(range(len(case)), counts)).to_frame("v"), counts


def put(query, stored, values):
    return values.to_frame("v").select(query(pl.lit(stored), pl.col("v"))).to_series().to_list()


def put_each(query, stored, literals):
    answers = [query("s", literal).alias(str(at)) for at, literal in enumerate(literals)]
    return list(column([stored]).select(answers).row(0))


def typed(stored, shares, dtype):
    return column([stored]).select(sketch.quantile("s", shares, dtype=dtype)).item()


def exactly(series):
    if series.dtype.is_float():
        return series.to_list()
    return [units * units_of(series.dtype)[2] for units in series.to_physical()]


@over(EVERY)
def test_counts_tell_all_values_apart(case):
    rows, counts = with_counts(case)
    builders = sketch.exact, sketch.frequent_items, sketch.distinct_sample, sketch.count_min, sketch.count_sketch
    exact, frequent, sample, *tables = rows.select(builder("v").alias(builder.__name__) for builder in builders).row(0)
    for stored in exact, frequent, *tables:
        assert put(sketch.frequency, stored, case.series) == counts
    assert ask(sketch.n_rows, exact) == sum(counts)
    assert ask(sketch.summary, exact).startswith(f"{sum(counts)} rows, {len(case)} distinct; exact()")
    squares = column([exact, tables[1]]).select(a=sketch.moment("s", 2), b=sketch.join_size("s", "s"))
    assert squares.rows() == [(sum(count**2 for count in counts),) * 2] * 2
    lists = column([exact, frequent, sample]).select(sketch.items("s", case.dtype)).to_series()
    for found in *lists, rows.select(sketch.approx_top_k("v", k=99)).item():
        assert found.struct["value"].dtype == case.dtype
        assert found.struct["value"].to_physical().to_list() == case.series.to_physical().to_list()[::-1]
        assert found.struct["count"].to_list() == counts[::-1]
    counters = sketch.hll, sketch.theta, sketch.compact_count
    assert set(
        rows.select(counter("v").sketch.estimate().round().alias(counter.__name__) for counter in counters).row(0)
    ) == {len(case)}


@over(EVERY)
def test_a_value_is_found_however_it_is_written_and_its_neighbours_are_not(case):
    literals = [(literal, at) for at, spellings in enumerate(case.spellings) for literal in spellings]
    counts = build(sketch.exact, with_counts(case)[0]["v"])
    assert put_each(sketch.frequency, counts, [literal for literal, _ in literals]) == [at + 1 for _, at in literals]
    half = case.series.gather_every(2)
    for stored in build(sketch.exact, half), build(sketch.bloom, half, capacity=1000):
        assert put(sketch.contains, stored, case.series) == [at % 2 == 0 for at in range(len(case))]
    ends = literals[:2] + literals[-2:]
    assert put_each(sketch.contains, stored, [literal for literal, _ in ends]) == [at % 2 == 0 for _, at in ends]


@over([case for case in ORDERED if case.dtype.is_numeric()])
def test_items_in_another_dtype_are_unchanged_or_refused(case):
    for at in 0, len(case) // 2 + 1, len(case) - 1:
        stored, number = build(sketch.exact, case.series[at : at + 1]), case.numbers[at]
        for dtype in pl.Int8(), pl.UInt64(), pl.Int128(), pl.UInt128(), pl.Decimal(38, 0), pl.Decimal(38, 38):
            lowest, highest, worth = units_of(dtype)
            is_same_sort = math.isfinite(number) and (case.dtype.is_decimal() or number == int(number))
            if is_same_sort and (units := Fraction(number) / worth).denominator == 1 and lowest <= units <= highest:
                assert exactly(column([stored]).select(sketch.items("s", dtype)).item().struct["value"]) == [number]
            else:
                with pytest.raises(sketch.SketchError, match="cannot hold them all unchanged"):
                    ask(sketch.items, stored, dtype)


def keeps_floats(builder, dtype):
    return builder is sketch.exp_histogram or dtype.is_float() or dtype.is_decimal()


def taken(builder, case):
    """The places of the values that the builder takes. It must refuse the others."""
    if builder is sketch.exp_histogram:
        places = [] if case.dtype in (pl.Date, pl.Time, pl.Datetime) else list(range(len(case)))
    else:
        ticks = 1000 if getattr(case.dtype, "time_unit", None) == "ns" else 1
        fits = [keeps_floats(builder, case.dtype) or -(2**63) <= number * ticks < 2**63 for number in case.numbers]
        places = np.flatnonzero(fits).tolist()
    for at in set(range(len(case))) - set(places):
        with pytest.raises(sketch.SketchError, match=r"does not fit|cannot take dtype"):
            build(builder, case.series[at : at + 1])
    return places


def read_back(number, dtype):
    """The shortest decimal for the nearest float, rounded to the dtype's unit and held within its range."""
    if dtype.is_float():
        return number
    lowest, highest, worth = units_of(dtype)
    return min(max(round(Fraction(repr(float(number))) / worth), lowest), highest) * worth


@both
@over(ORDERED)
def test_quantiles_and_ranks(builder, case):
    if not (places := taken(builder, case)):
        return
    values, numbers = case.series.gather(places), [case.numbers[at] for at in places]
    dtype = pl.Int8() if case.dtype == pl.Boolean else case.dtype
    kept = list(map(float, numbers)) if keeps_floats(builder, dtype) else numbers
    alone = values.to_frame("v").with_row_index().group_by("index", maintain_order=True).agg(s=builder("v"))
    expected = [read_back(number, dtype) for number in numbers] if keeps_floats(builder, dtype) else numbers
    for q in 0, 0.5, pl.lit(1.0):
        found = alone.select(sketch.quantile("s", q, dtype=dtype)).to_series()
        assert (found.dtype, exactly(found)) == (dtype, expected)
    ticks = 1000 if builder is sketch.kll and (dtype == pl.Time or getattr(dtype, "time_unit", None) == "ns") else 1
    assert alone.select(sketch.quantile("s", 1)).to_series().to_list() == [float(number * ticks) for number in kept]
    assert set(alone.select(sketch.cdf("s", values)).to_series()) == {1}

    whole = build(builder, values)
    assert ask(sketch.n_rows, whole) == len(values)
    found = exactly(typed(whole, [(at + 0.5) / len(values) for at in range(len(values))], dtype))
    if builder is sketch.kll:
        assert found == expected
        probes = list(map(float, case.numbers)) if keeps_floats(builder, dtype) else case.numbers
        ranks = [sum(number <= probe for number in kept) / len(kept) for probe in probes]
        assert put(sketch.cdf, whole, case.series) == ranks
        literals = [(spellings[-1], rank) for spellings, rank in zip(case.spellings, ranks, strict=True) if spellings]
        assert put_each(sketch.cdf, whole, [literal for literal, _ in literals]) == [rank for _, rank in literals]
        return
    assert (found[0], found[-1]) == (expected[0], expected[-1])
    assert list(map(float, found)) == pytest.approx(kept, rel=0.00542 + 2**-11 * (dtype == pl.Float16), abs=0)
    buckets = ask(sketch.buckets, whole)
    edges = [(bucket["lower"], bucket["upper"]) for bucket in buckets for _ in range(bucket["count"])]
    assert all(lower <= number <= upper for number, (lower, upper) in zip(kept, edges, strict=True))


@over([case for case in ORDERED if not case.dtype.is_temporal()])
def test_any_number_is_ranked_exactly_among_integers(case):
    integers = [-(2**63), -(2**53) - 1, -10, -9, -1, 0, 1, 9, 10, 2**53, 2**53 + 1, 2**63 - 1]
    ranks = [sum(integer <= probe for integer in integers) / len(integers) for probe in case.numbers]
    assert put(sketch.cdf, build(sketch.kll, integers), case.series) == ranks


@pytest.mark.parametrize("unit", ["us", "ns"])
@over([case for case in ORDERED if case.dtype in (pl.Datetime, pl.Duration)])
def test_times_are_ranked_and_given_in_any_unit(case, unit):
    dtype, ticks = type(case.dtype)(unit), [-(2**63), -1001, -1000, -1, 0, 1, 999, 1000, 2**63 - 1]
    stored, numbers = build(sketch.kll, of_units(ticks, dtype)), [tick * units_of(dtype)[2] for tick in ticks]
    ranks = [sum(number <= probe for number in numbers) / len(numbers) for probe in case.numbers]
    assert put(sketch.cdf, stored, case.series) == ranks
    lowest, highest, worth = units_of(case.dtype)
    for at, number in enumerate(numbers):
        if lowest <= number // worth <= highest:
            assert exactly(typed(stored, [(at + 0.5) / 9], case.dtype)) == [number // worth * worth]
        else:
            with pytest.raises(sketch.SketchError, match="does not fit the dtype"):
                typed(stored, [(at + 0.5) / 9], case.dtype)


@both
@over_dtypes(INTEGERS + DECIMALS + DURATIONS)
def test_fifteen_digits_come_back_and_more_give_the_shortest_decimal(builder, dtype):
    lowest, highest, worth = units_of(dtype)
    random, length = np.random.default_rng(0), len(str(highest))
    short, long = (
        [int(random.integers(-(10**n), 10**n)) * 10 ** int(random.integers(max(length - n, 0) + 1)) for n in digits]
        for digits in ([*range(1, 16)] * 20, [16, 17, 18] * 50)
    )
    if not keeps_floats(builder, dtype):
        lowest, highest = max(lowest, -(2**63) // 1000 + 1), min(highest, 2**63 // 1000)
    short, long = ([value for value in values if lowest <= value <= highest] for values in (short, long))
    rows = of_units(short + long, dtype).to_frame("v").with_row_index()
    stored = rows.group_by("index", maintain_order=True).agg(builder("v"))
    rest = [read_back(value * worth, dtype) if keeps_floats(builder, dtype) else value * worth for value in long]
    found = stored.select(sketch.quantile("v", 1, dtype=dtype)).to_series()
    assert exactly(found) == [value * worth for value in short] + rest


@both
@over_dtypes([*INTEGERS, *DECIMALS, *DURATIONS, pl.Float16(), pl.Float32()])
def test_a_quantile_beyond_the_dtype_is_refused(builder, dtype):
    if dtype.is_float():
        beyond = [sign * 1.001 * float(np.finfo(FLOATS[type(dtype)]).max) for sign in (1, -1)]
    else:
        lowest, highest, worth = units_of(dtype)
        step = worth if dtype.is_decimal() or highest < 2**53 else 1
        beyond = [
            min(float(lowest * worth - step), math.nextafter(float(lowest * worth), -math.inf)),
            max(float(highest * worth + step), math.nextafter(float(highest * worth), math.inf)),
            math.inf,
            -math.inf,
        ]
    whole = [int(value) for value in beyond if abs(value) < 2**63 and value == int(value)]
    for number in [*beyond, *whole, 1e308]:
        with pytest.raises(sketch.SketchError, match=r"does not fit the dtype|cannot give (Float|Int)64 items"):
            typed(build(builder, [number]), 1, dtype)


@over([case for case in ORDERED if case.dtype.is_temporal() or case.dtype in (pl.Int64, pl.Float32, pl.Float64)])
def test_from_kll_keeps_the_items(case):
    values = case.series.gather(taken(sketch.kll, case))
    stored, dtype = build(sketch.kll, values), case.dtype
    marked = type(dtype)("us") if getattr(dtype, "time_unit", None) == "ms" else dtype
    back = ask(sketch.from_kll, stored[:7] + b"\0" + stored[8:], marked)
    assert exactly(typed(back, [(at + 0.5) / len(values) for at in range(len(values))], dtype)) == exactly(values)


@pytest.mark.parametrize("dtype", [pl.Date(), pl.Time()], ids=str)
def test_items_of_another_system_beyond_the_dtype_are_refused(dtype):
    lowest, highest, _ = units_of(dtype)
    for ticks in lowest - 1, highest + 1:
        stored = build(sketch.kll, [ticks])
        with pytest.raises(sketch.SketchError, match="does not fit the dtype"):
            typed(ask(sketch.from_kll, stored[:7] + b"\0" + stored[8:], dtype), 1, dtype)


@over([case for case in ORDERED if not case.dtype.is_temporal()])
def test_weights_are_exact_or_refused(case):
    for at, number in enumerate(case.numbers):
        rows = pl.DataFrame({"v": [1], "w": case.series[at : at + 1]})
        counted = sketch.exact("v", weight="w").sketch.n_rows()
        if 0 <= number <= 2**62 and number == int(number):
            assert rows.select(counted).item() == number
        else:
            with pytest.raises(sketch.SketchError, match="a weight must be a whole number"):
                rows.select(counted)


@pytest.mark.parametrize("name", ["exact", "frequent_items", "count_min", "count_sketch", "exp_histogram", "kll"])
def test_the_greatest_total_weight(name):
    most = 2**60 if name == "kll" else 2**62
    made = getattr(sketch, name)("v", weight="w")
    stored = pl.DataFrame({"v": [1, 2], "w": [most - 1, 1]}).select(made).item()
    assert ask(sketch.n_rows, stored) == most
    assert f"{most:,} rows" in ask(sketch.summary, stored)
    if name in ("exp_histogram", "kll"):
        assert ask(sketch.quantile, stored, [0, 0.5, 1]) == [1, 1, 2]
    else:
        assert put_each(sketch.frequency, stored, [1, 2]) == [float(most - 1), 1]
    if name in ("exact", "frequent_items"):
        assert [item["count"] for item in ask(sketch.items, stored, pl.Int8)] == [most - 1, 1]
    if name in ("exact", "count_sketch"):
        squares = column([stored]).select(a=sketch.moment("s", 2), b=sketch.join_size("s", "s")).row(0)
        assert squares == (float((most - 1) ** 2 + 1),) * 2
    for weights in [most, 1], [most] * 4, [most] * 16:
        with pytest.raises(sketch.SketchError, match=r"weight|rows"):
            pl.DataFrame({"v": 1, "w": weights}).select(made)
        with pytest.raises(sketch.SketchError, match=r"weight|rows"):
            column([stored] * len(weights)).select(sketch.merge("s"))


@over([case for case in ORDERED if not case.dtype.is_temporal()])
def test_the_number_of_a_key_is_the_nearest_float(case):
    rows = case.series.to_frame("v").with_row_index()
    totals = {mode: sketch.tuple_sketch("index", "v", mode=mode).sketch.total() for mode in ("sum", "min", "max")}
    found = rows.group_by(g="index", maintain_order=True).agg(**totals).drop("g")
    assert found.rows() == [(float(number),) * 3 for number in case.numbers]


@pytest.mark.parametrize("name", ["bigquery_hll", "postgres_hll", "trino_hll", "redis_hll"])
@over(FLAT)
def test_other_systems_count_every_value_or_refuse(name, case):
    def count(values):
        try:
            return round(ask(sketch.estimate, build(getattr(sketch, name), values)))
        except sketch.SketchError as error:
            return str(error)

    if isinstance(found := count(case.series), str):
        assert re.search("is not known|do not fit|whole microseconds", found)
        assert case.dtype not in (pl.Int64, pl.UInt32, pl.String, pl.Binary)
    else:
        assert found == len(case)


@over(EVERY)
def test_a_profile(case):
    ones = pl.DataFrame({str(at): case.series[at : at + 1] for at in range(len(case))})
    profile = sketch.describe(ones)
    shown = [top[0]["value"] for top in profile["top"]]
    assert len(set(shown)) == len(case)
    assert sketch.describe(case.series.to_frame("v"))["n_unique"].item() == len(case)
    if case.dtype.is_numeric():
        assert profile.select("min", "p50", "p99", "max").rows() == [(float(number),) * 4 for number in case.numbers]
        assert list(map(FLOATS.get(type(case.dtype), Fraction), shown)) == case.numbers


@over(EVERY)
def test_a_stored_profile_keeps_every_digit(case):
    rows = case.series.to_frame("v")
    each = sketch.profile(rows.with_row_index(), by="index")
    whole, shown = sketch.merge_profiles(each), [top[0]["value"] for top in each["top"]]
    assert whole.drop("state", "mean", "std").equals(sketch.profile(rows).drop("state", "mean", "std"))
    if case.dtype.is_numeric() or case.dtype.is_temporal():
        assert each.select("min", "p50", "p99", "max").rows() == [(text,) * 4 for text in shown]
        ascending = [shown[at] for at in case.series.arg_sort()]
        assert whole.select("min", "p50", "max").row(0) == (
            ascending[0],
            ascending[(len(case) - 1) // 2],
            ascending[-1],
        )
    found, count = sketch.drift(whole, each), len(case)
    distances = np.full(count, 1 - 1 / count)  # The total variation distance of one value from all.
    if case.dtype.is_numeric() or case.dtype.is_temporal():
        below = case.series.arg_sort().arg_sort().to_numpy()
        distances = np.maximum(below, count - 1 - below) / count  # The Kolmogorov-Smirnov distance.
    assert found["lower"].to_list() == found["upper"].to_list() == pytest.approx(distances)
