"""What is particular to single distinct counters."""

import math
from collections import Counter

import mmh3
import numpy as np
import polars as pl
import pytest
from cases import every_kind
from support import ask, ask_pair, build, count, merged, trials

import polars_sketch as sketch


def hashes(values):
    return [mmh3.hash64(value.to_bytes(8, "little"), 9001, signed=False)[0] >> 1 for value in values]


def test_the_estimates_at_large_n_are_the_classic_formulas():
    values, m = range(30_000), 64
    ranks, minima = [set() for _ in range(m)], [1.0] * m
    for value in hashes(values):
        ranks[value % m].add(63 - value.bit_length())
        minima[value % m] = min(minima[value % m], value / 2**63)
    lowest_unset = np.mean([min(set(range(64)) - seen) for seen in ranks])
    highest = np.mean([max(seen) + 1 for seen in ranks])
    factor = (math.gamma(-1 / m) * (1 - 2 ** (1 / m)) / math.log(2)) ** -m
    zeros = 20_000 - len({value * 20_000 >> 63 for value in hashes(values)})
    assert count(build(sketch.pcsa, values, lg_k=6)) == pytest.approx(m / 0.77351 * 2**lowest_unset / (1 + 0.31 / m))
    assert count(build(sketch.loglog, values, lg_k=6)) == pytest.approx(factor * m * 2**highest)
    assert count(build(sketch.mincount, values, lg_k=6)) == pytest.approx(m * (m - 1) / sum(minima))
    assert count(build(sketch.linear_count, values, bits=20_000)) == pytest.approx(20_000 * math.log(20_000 / zeros))


def test_recordinality_counts_records():
    values, k = np.random.default_rng(0).integers(0, 2000, 6000).tolist(), 16
    smallest, records = [], 0
    for value in hashes(values):
        if value not in smallest and (len(smallest) < k or value < smallest[-1]):
            smallest, records = sorted([*smallest, value])[:k], records + 1
    assert count(build(sketch.recordinality, values, k=k)) == pytest.approx(k * (1 + 1 / k) ** (records - k + 1) - 1)


def test_a_full_bitmap_knows_only_a_lower_bound():
    full, few = (build(sketch.linear_count, range(n), bits=100) for n in (5000, 3))
    interval = ask(sketch.bounds, full)
    assert count(full) == interval["upper"] == math.inf
    assert 200 < interval["lower"] < 100 * math.log(100)
    assert math.isnan(ask_pair(sketch.overlap, full, few))
    assert math.isnan(ask_pair(sketch.jaccard, full, full))


def share_exceeding(n, number, **options):
    return trials(sketch.threshold, n, number, **options).select(sketch.exceeds("s").mean()).item()


@pytest.mark.parametrize(("n", "probability"), [(200, 1 - 0.995**200), (400, 1 - 0.995**400)])
def test_one_trial_shows_its_probabilities(n, probability):
    assert probability == pytest.approx(0.633 if n == 200 else 0.865, abs=0.001)
    error = math.sqrt(probability * (1 - probability) / 20_000)
    assert share_exceeding(n, 20_000, t=200, trials=1) == pytest.approx(probability, abs=4 * error)


@pytest.mark.parametrize("t", [1, 2, 4, 5, 8, 9, 10, 30, 100, 255, 257, 5000])
def test_the_default_threshold_is_right_99_times_in_100(t):
    assert share_exceeding(t, 3000, t=t) < 0.01
    assert share_exceeding(2 * t, 3000, t=t) > 0.99


@pytest.mark.parametrize("t", [20, 1000])
@pytest.mark.parametrize("load", [0.02, 0.5, 1, 2, 6])
def test_the_bounds_of_a_threshold_cover(t, load):
    n = math.ceil(t * load)
    found = trials(sketch.threshold, n, 2000, t=t).select(sketch.bounds("s").struct.unnest())
    assert found.select(pl.lit(n).is_between("lower", "upper").mean()).item() >= 0.93


def test_exact_counts():
    stored = build(sketch.exact, [1, 34, 2, 2, 2, 3])
    assert count(stored) == 4
    assert ask(sketch.bounds, stored) == {"lower": 4, "upper": 4}
    assert [ask(sketch.frequency, stored, value) for value in (2, 2.0, 34, 5, None)] == [3, 3, 1, 0, None]
    with pytest.warns(sketch.SketchWarning, match="none of that sort"):
        assert ask(sketch.frequency, stored, "2") == 0


def test_exact_equals_a_counter():
    words = [f"w{n}" * (n % 7) for n in np.random.default_rng(0).zipf(1.3, 100_000).tolist()]
    counter = Counter(words)
    asked = pl.DataFrame({"word": list(counter)}).with_columns(s=pl.lit(build(sketch.exact, words)))
    assert asked.select(sketch.frequency("s", pl.col("word"))).to_series().to_list() == list(counter.values())
    assert count(asked["s"][0]) == len(counter)


def test_exact_tells_apart_values_with_one_hash():
    values = [0.5, float(0x3FE << 52)]
    assert count(build(sketch.theta, values)) == 1
    assert build(sketch.exact, values) == build(sketch.exact, values[::-1])
    assert count(merged([build(sketch.exact, [value]) for value in values * 2])) == 2


def test_counts_pass_32_bits_and_stop_before_they_overflow():
    stored = build(sketch.exact, [7])
    for _ in range(62):
        stored = merged([stored, stored])
    assert ask(sketch.frequency, stored, 7) == 2**62
    with pytest.raises(sketch.SketchError, match=r"over 2\^62 rows"):
        merged([stored, stored])


@every_kind
def test_a_query_that_a_kind_cannot_answer_names_those_that_can(case):
    query, able = (
        (lambda s: sketch.difference(s, s), "theta, tuple_sketch")
        if case.name == "threshold"
        else (sketch.exceeds, "threshold")
    )
    for stored in (case.of([]), case.of([1])):
        with pytest.raises(sketch.SketchError, match=f"(?m){case.name} sketches cannot answer .* can: {able}$"):
            ask(query, stored)
