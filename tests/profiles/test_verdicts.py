"""Which columns count as drifted, and the reasons that are given."""

import datetime as dt
import math

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import resealed, state_parts, with_parts

import polars_sketch as sketch
from polars_sketch.profiles.drift.chance import chance_overlap

ROWS, DAY = 5000, 86_400_000


def verdict(before, after, **options):
    profiles = (sketch.profile(pl.DataFrame({"v": side})) for side in (before, after))
    return sketch.drift(*profiles, **options).select("drifted", "reason").row(0)


def replaced(values, share, value):
    """Replace exactly that share of the values, evenly spread."""
    is_replaced = pl.Series(np.arange(len(values)) % 100 < round(100 * share))
    return pl.select(pl.when(is_replaced).then(value).otherwise(pl.Series(values))).to_series()


def amounts(seed, rows=ROWS):
    return pl.Series(np.random.default_rng(seed).lognormal(4, 1, rows))


def times(day, days=1, rows=ROWS):
    start = (20_000 + day) * DAY
    return pl.Series(np.random.default_rng(abs(day)).integers(start, start + days * DAY, rows)).cast(pl.Datetime("ms"))


def deliveries(day):
    return times(day) + pl.Series(np.random.default_rng(day).exponential(3 * DAY, ROWS)).cast(pl.Duration("ms"))


def tokens(seed):
    return pl.Series(np.random.default_rng(seed).integers(0, 2**62, ROWS)).cast(pl.String)


def sparse_ids(start, stop):
    return (2**60 + np.random.default_rng(0).integers(1, 2**30, 5 * ROWS).cumsum())[start:stop]


def codes():
    return pl.Series([f"c{n}" for n in np.random.default_rng(0).permutation(30_000) % 3000])


FORWARD = {
    "the next day": (times(0), times(1)),
    "a week a year later": (times(0), times(365, 7)),
    "a day after a month": (times(0, 30), times(30)),
    "late rows": (times(1), replaced(times(2), 0.05, times(0))),
    "a window that slides": (times(0, 7), times(2, 7)),
    "one date a day": (times(0).dt.date(), times(1).dt.date()),
    "dates and then datetimes": (times(0).dt.date(), times(1)),
    "ISO times as text": (times(0).dt.to_string("%FT%H:00Z"), times(1).dt.to_string("%FT%H:00Z")),
    "one ISO date a day": (times(0).dt.to_string("%F"), times(1).dt.to_string("%F")),
    "a date after one row past midnight": (times(0).append(times(1, rows=1)).dt.date(), times(1).dt.date()),
    "the same as text": (times(0).append(times(1, rows=1)).dt.to_string("%F"), times(1).dt.to_string("%F")),
    "one late row as text": (["2025-01-01"] * 200, ["2025-01-02"] * 200 + ["2024-12-31"]),
    "some empty texts": (["2025-01-01"] * 200 + [""], ["2025-01-02"] * 200 + [""]),
    "a placeholder on both sides": tuple(replaced(times(day), 0.3, dt.datetime(9999, 12, 31)) for day in (0, 1)),
    "deliveries": (deliveries(0), deliveries(1)),
    "a test id": (np.append(np.arange(ROWS), 10**9), np.arange(ROWS, 2 * ROWS)),
    "a new test id": (np.arange(ROWS), np.append(np.arange(ROWS, 2 * ROWS), 10**9)),
    "ids with a few retries": (np.arange(ROWS) % 4800, ROWS + np.arange(ROWS) % 4800),
    "the next ids": (np.arange(ROWS), np.arange(ROWS, 2 * ROWS)),
    "ids as Decimals": tuple(pl.Series(range(n, n + ROWS)).cast(pl.Decimal(38, 0)) for n in (0, ROWS)),
    "twenty times as many ids": (np.arange(ROWS), np.arange(ROWS, 21 * ROWS)),
    "one later row": (times(0), times(1, rows=1)),
    "the ids of one small group": (np.arange(ROWS), np.arange(ROWS, 2 * ROWS, 100)),
    "a table that has grown": (sparse_ids(0, ROWS), sparse_ids(0, 2 * ROWS)),
    "ids in a window that slides": (sparse_ids(0, ROWS), sparse_ids(2000, ROWS + 2000)),
}


@pytest.mark.parametrize("case", FORWARD)
def test_a_time_or_an_id_that_has_only_moved_forward(case):
    drifted, reason = verdict(*FORWARD[case])
    assert drifted is False
    assert reason.startswith("only moved forward")
    if case not in ("the ids of one small group", "one later row"):
        assert verdict(*FORWARD[case][::-1])[0] is True


def sizes(seed, low, high):
    return np.random.default_rng(seed).integers(low * 10**9, high * 10**9, ROWS)


NOT_ONLY_FORWARD = {
    "ids that are loaded twice": (np.arange(ROWS), np.arange(ROWS, 2 * ROWS).repeat(2), "no longer unique"),
    "numbers that repeat": (np.arange(ROWS) // 2, np.arange(ROWS, 2 * ROWS) // 2, "median"),
    "ids that began to be unique": (np.arange(ROWS) // 2, np.arange(ROWS, 2 * ROWS), "median"),
    "unique floats": (np.arange(ROWS) * 1.0, np.arange(ROWS, 2 * ROWS) * 1.0, "median"),
    "unique sizes that have grown": (sizes(0, 0, 10), sizes(1, 3, 13), "median"),
    "unique sizes in another unit": (sizes(0, 1, 2), sizes(1, 1, 2) * 1000, "median"),
    "durations": (pl.Series(sizes(0, 1, 2)).cast(pl.Duration), pl.Series(sizes(1, 3, 4)).cast(pl.Duration), "median"),
    "a table that is loaded twice": (np.arange(ROWS), np.arange(ROWS).repeat(2), "of rows repeat a value"),
    "dates of birth that became today": (times(-20_000, 15_000).dt.date(), times(0).dt.date(), "median"),
    "1970 after ten years": (times(-3600, 3600), replaced(times(1), 0.04, dt.datetime(1970, 1, 1)), "far outside"),
    "most times in 2099": (times(0), replaced(times(1), 0.6, dt.datetime(2099, 12, 31)), "median"),
    "unique text in 1970": (times(0).cast(pl.String), times(0).dt.offset_by("-54y").cast(pl.String), "→ 1970"),
    "unique text far ahead": (times(0).cast(pl.String), times(7000).cast(pl.String), "max 2024"),
    "unique text in another format": (times(0).cast(pl.String), times(1).dt.to_string("%s%.3f"), "max 2024"),
    "text that is often empty": (["2025-01-01"] * 200, ["2025-01-02"] * 160 + [""] * 40, "new value"),
    "times that spread both ways": (times(10, 10), times(0, 30), "values up to"),
    "some times in 1970": (times(0), replaced(times(1), 0.04, dt.datetime(1970, 1, 1)), "far outside"),
    "some times in 9999": (times(0), replaced(times(1), 0.3, dt.datetime(9999, 12, 31)), "far outside"),
    "times in a wrong unit": (times(0), (times(1).cast(pl.Int64) * 1000).cast(pl.Datetime("ms")), "median"),
    "text with some 1970": (["2025-01-01"] * 200, ["2025-01-02"] * 190 + ["1970-01-01"] * 10, "new value"),
    "text with some 9999": (["2025-01-01"] * 200, ["2025-01-02"] * 190 + ["9999-12-31"] * 10, "new value"),
    "text that is no time": (["2025-a"] * 200, ["2025-b"] * 200, "new value"),
}


@pytest.mark.parametrize("case", NOT_ONLY_FORWARD)
def test_what_is_more_than_moving_forward(case):
    before, after, part_of_reason = NOT_ONLY_FORWARD[case]
    drifted, reason = verdict(before, after)
    assert drifted is True
    assert part_of_reason in reason


def test_a_few_unique_numbers_may_be_an_id_or_not():
    assert verdict(range(99), range(100, 200)) == (None, "too few rows to tell")
    assert verdict(range(100), range(100, 200)) == (False, "only moved forward: median 49 → 149")


def test_values_that_repeat_more_often_in_more_rows():
    random = np.random.default_rng(0)
    assert verdict(random.integers(0, 10**5, 1000), random.integers(0, 10**5, 10**5)) == (False, None)
    assert "unique" not in verdict(amounts(0), replaced(amounts(1), 0.3, 0))[1]


def test_a_duration_that_fits_no_common_unit():
    before, after = pl.Series([1, 2]).cast(pl.Duration("us")), pl.Series([2**63 - 1]).cast(pl.Duration("ms"))
    assert verdict(before, after) == (None, "too few rows to tell")


def test_random_tokens():
    assert verdict(tokens(0), tokens(1)) == (False, "unique values, which are expected to be new")
    assert verdict(tokens(0), tokens(1).append(tokens(1)[:400]))[0] is False
    assert verdict(tokens(0), tokens(1).append(tokens(1)))[1].startswith("new values in 100% of rows; no longer unique")
    assert verdict(tokens(0), replaced(tokens(1), 0.2, pl.lit("")))[1].startswith("'' in <0.1% → 20% of rows")


@pytest.mark.parametrize("prefix", ["", "x" * 300])
def test_many_codes_against_themselves_and_in_upper_case(prefix):
    values = prefix + codes()
    before = sketch.profile(values.to_frame("v"))
    same, shuffled, upper = (
        sketch.drift(before, sketch.profile(side.to_frame("v"))).select("distance", "drifted", "reason").row(0)
        for side in (values, values.sort(), values.str.to_uppercase())
    )
    assert same == shuffled == (0, False, None)
    assert upper == (1, True, "new values in 100% of rows")


def test_long_values_that_are_listed_on_one_side_and_sampled_on_the_other():
    values = "x" * 300 + codes()
    profiles = (sketch.profile(side.to_frame("v")) for side in (values, values.filter(values.str.ends_with("7"))))
    assert sketch.drift(*profiles)["distance"].item() == pytest.approx(0.9, abs=0.03)


def test_a_profile_without_a_sample_still_shows_a_large_change():
    def without_sample(values):
        profile = sketch.profile(values.to_frame("v"))
        state = with_parts(stored := profile["state"].item(), state_parts(stored)[:5])
        return profile.with_columns(state=resealed(state[:4] + b"\1" + state[5:]))

    values = pl.concat([codes()] * 5)
    several = pl.Series(np.arange(len(values)) % 100 // 5).cast(pl.String)
    results = [
        sketch.drift(without_sample(values), sketch.profile(side.to_frame("v"))).select("drifted", "reason").row(0)
        for side in (values, replaced(values, 0.3, pl.lit("XX")), replaced(values, 0.3, several))
    ]
    assert results[:2] == [(None, "too many rare values to tell"), (True, "'XX' in <0.1% → 30% of rows")]
    assert results[2][0] is True
    healthy = sketch.drift(without_sample(values), sketch.profile(values[:300].to_frame("v")))
    assert (healthy["lower"].item() > 0.5, healthy["drifted"].item()) == (True, None)


def test_a_small_group_with_many_new_values():
    known = [f"c{n % 500}" for n in range(5000)]
    assert verdict(known, known[:30]) == (None, "too few rows to tell")
    assert verdict(known, known[:18] + [f"new{n}" for n in range(12)])[0] is True


@pytest.mark.parametrize("count", [1, 2, 7, 60, 5000])
@pytest.mark.parametrize("rows", [(1000, 1000), (9000, 1000), (30, 100_000)])
def test_the_overlap_by_chance_is_that_of_a_binomial(count, rows):
    in_smaller = np.arange(count + 1)
    chances = stats.binom.pmf(in_smaller, count, min(rows) / sum(rows))
    overlaps = np.minimum(in_smaller / min(rows), (count - in_smaller) / max(rows))
    (variance, covariance), (_, count_variance) = np.cov(overlaps, in_smaller, aweights=chances, ddof=0)
    expected = overlaps @ chances, variance, covariance, count_variance
    # Large counts are approximated as normal.
    assert chance_overlap(count, *rows) == pytest.approx(expected, rel=0.02 if count_variance > 25 else 1e-6, abs=1e-11)


def test_one_new_value_in_a_small_group_among_many_rare_values():
    assert verdict(codes(), ["XX"] * 10 + codes()[:20].to_list()) == (True, "'XX' in <0.1% → 33% of rows")
    assert verdict(codes(), codes()[:3]) == (None, "too few rows to tell")


@pytest.mark.parametrize(
    ("old_share", "new_share", "threshold", "drifted"),
    [
        (0, 0.07, 0.1, True),
        (0, 0.01, 0.1, False),
        (0.02, 0.09, 0.1, False),
        (0.02, 0.13, 0.1, True),
        (0, 0.04, 0.5, False),
    ],
)
def test_nulls(old_share, new_share, threshold, drifted):
    result = verdict(replaced(amounts(0), old_share, None), replaced(amounts(1), new_share, None), threshold=threshold)
    assert result == (drifted, f"nulls {old_share:.0%} → {new_share:.0%}" if drifted else None)


def test_nulls_must_be_beyond_chance():
    assert verdict([1.0] * 30, [1.0] * 29 + [None]) == (False, None)
    assert verdict([1.0] * 9, [1.0] * 7 + [math.nan] * 2) == (None, "too few rows to tell: nulls and NaN 0% → 22%")


@pytest.mark.parametrize("far", [-1e6, 1e6, math.inf])
def test_rows_far_outside_the_range(far):
    before = amounts(0).clip(1, 500)
    drifted, reason = verdict(before, replaced(amounts(1, 1000).clip(1, 500), 0.04, amounts(1, 1000) * far))
    assert (drifted, reason) == (True, f"4% of rows far outside the old range of {before.min():.3g} to 500")
    assert verdict(before, replaced(amounts(1, 1000).clip(1, 500), 0.01, far)) == (False, None)


def test_what_is_not_far_outside():
    whole = np.arange(ROWS) % 101 + 2**62
    assert [verdict(whole, replaced(whole, 0.04, 2**62 + n))[0] for n in (200, 201, -100, -101)] == [False, True] * 2
    assert verdict([0] * 1000, [0] * 960 + [1] * 40) == (False, None)
    assert verdict(replaced(amounts(0), 0.04, math.inf), replaced(amounts(1), 0.04, math.inf)) == (False, None)
    assert verdict(replaced(amounts(0), 0.04, math.inf), replaced(amounts(1), 0.04, -1e9))[0] is False
    assert verdict(amounts(0, 1000).append(pl.Series([math.inf])), replaced(amounts(1), 0.04, -1e9))[0] is True
    assert verdict(replaced(amounts(0), 0.08, math.inf), replaced(amounts(1), 0.04, math.inf)) == (False, None)
    assert "far" not in verdict(amounts(0, 10), replaced(amounts(0, 1000), 0.04, 1e9))[1]


def test_zeros_and_ones_as_integers_or_booleans():
    before, after = pl.DataFrame({"v": [1] * 990 + [0] * 10}), pl.DataFrame({"v": [1] * 10 + [0] * 990})
    for dtype in pl.Int64, pl.Boolean:
        result = sketch.drift(sketch.profile(before.cast(dtype)), sketch.profile(after.cast(dtype)))
        assert result["psi"].item() == pytest.approx(2 * 0.98 * math.log(99))


@pytest.mark.parametrize(
    ("before", "after", "reason"),
    [
        ([50.0, 54.04, 60] * 100, [75.0, 81.01, 90] * 100, "median 54 → 81"),
        ([1e9, 1e9 + 0.25, 1e9 + 1] * 100, [1e9, 1e9 + 0.5, 1e9 + 1] * 100, "median 1000000000.25 → 1000000000.5"),
        ([0] * 700 + [1] * 300, [0] * 550 + [1] * 450, "0 in 70% → 55% of rows"),
        ([0, 5, 5, 5, 9] * 200, [0, 5, 5, 9, 9] * 200, "values up to 5: 80% → 60% of rows"),
        (list("abcde") * 50, list("AABCDE") * 50, "new values in 100% of rows, such as 'A'"),
        (["a", "b"] * 500, ["a", "b"] * 440 + ["XX"] * 120, "new value 'XX' in 12% of rows"),
        (["a", "b"] * 500, ["a"] * 750 + ["b"] * 250, "'a' in 50% → 75% of rows"),
        (list("abcde") * 200, list("abcd") * 200, "'e' in 20% → 0% of rows"),
        ([False] * 999 + [True], [False, True] * 500, "true in 0.1% → 50% of rows"),
        (["a"] * 100, ["b" * 99] * 100, f"new value '{'b' * 37}...' in 100% of rows"),
        ([[1]] * 100, [[2]] * 100, "new value [2] in 100% of rows"),
        (
            list("abcdefghijklmnop") * 90,
            list("abcdefghijklmnop" + "abcdefgh") * 60,
            "the shares of many values changed",
        ),
        (
            *(pl.Series([n, 2 * n] * 50).cast(pl.Datetime("ms")) for n in (2, 1)),
            "median 1970-01-01 00:00:00.002 → 1970-01-01 00:00:00.001",
        ),
        (
            *(pl.Series([n, 2 * n] * 50).cast(pl.Datetime("ms")) for n in (2002, 1001)),
            "median 1970-01-01 00:00:02 → 1970-01-01 00:00:01",
        ),
        ([1], ["1"], "dtype Int64 → String"),
    ],
)
def test_reasons(before, after, reason):
    drifted, given = verdict(before, after)
    assert (drifted, given.partition(";")[0]) == (True, reason)


def test_reasons_for_columns_and_groups_that_came_or_went():
    before, after = pl.DataFrame({"g": [1, 2], "v": 1, "old": 1}), pl.DataFrame({"g": [1, 3], "v": 1, "new": 1})
    assert sketch.drift(sketch.profile(before, by="g"), sketch.profile(after, by="g"))["reason"].to_list() == [
        *(None, "new column", "missing column"),
        *["new group"] * 2,
        *["missing group"] * 2,
    ]


SHAPES = {
    "amounts": lambda random, rows: random.lognormal(4, 1, rows),
    "counts": lambda random, rows: random.poisson(2, rows),
    "flags": lambda random, rows: random.random(rows) < 0.4,
    "countries": lambda random, rows: (random.zipf(1.7, rows) % 20).astype(str),
    "pages": lambda random, rows: pl.Series(random.zipf(1.2, rows)).cast(pl.String),
    "some nulls": lambda random, rows: pl.Series(np.where(random.random(rows) < 0.3, np.nan, 1), nan_to_null=True),
    "rare nulls": lambda random, rows: pl.Series(np.where(random.random(rows) < 0.003, np.nan, 1), nan_to_null=True),
}


def assert_rare(alarms, trials):
    """At a rate of 1 in 100, more alarms than this would come less than 1 time in 1,000."""
    assert alarms <= stats.binom.ppf(0.999, trials, 0.01)


@pytest.mark.parametrize("shape", SHAPES)
def test_small_groups_of_one_distribution_rarely_drift(shape):
    random, groups = np.random.default_rng(0), 2000
    reference = sketch.profile(pl.DataFrame({"v": SHAPES[shape](random, 50_000)}))
    rows = pl.DataFrame({"g": np.arange(30 * groups) // 30, "v": SHAPES[shape](random, 30 * groups)})
    result = sketch.drift(reference, sketch.profile(rows, by="g"))
    assert_rare(result["drifted"].sum(), groups)
    assert result.filter(pl.col("lower") > 0.1)["drifted"].drop_nulls().all()


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("rows", [(8000, 8000), (20_000, 1500)])
@pytest.mark.parametrize("distinct", [500, 3000, 30_000, None])
def test_rare_values_differ_by_chance_and_a_real_change_is_seen(distinct, rows):
    random, trials = np.random.default_rng(0), 300

    def table(count):
        values = random.integers(0, distinct, trials * count) if distinct else random.zipf(1.2, trials * count)
        trial = pl.int_range(pl.len()) // count
        return pl.DataFrame({"v": values}).select(trial=trial, v=pl.format("c{}:{}", trial, "v"))

    reference, current = sketch.profile(table(rows[0]), by="trial"), table(rows[1])
    healthy = sketch.drift(reference, sketch.profile(current, by="trial"))
    assert healthy["distance"].min() > 0.1
    assert_rare(healthy["drifted"].sum(), trials)
    assert (~healthy["drifted"]).sum() > 0.95 * trials
    changed = current.with_columns(v=replaced(current["v"], 0.8, current["v"].str.to_uppercase()))
    assert sketch.drift(reference, sketch.profile(changed, by="trial"))["drifted"].sum() > 0.9 * trials
