"""`compact_count` against exact counts, theory and `hll`."""

import numpy as np
import polars as pl
import pytest
from support import ask, ask_pair, build, merged, resealed_compact, trials

import polars_sketch as sketch


def assert_unbiased_with_honest_bounds(stored, n):
    found = stored.select(sketch.bounds("s").struct.unnest(), error=sketch.estimate("s") / n - 1)
    error, number = found["error"].to_numpy(), len(found)
    # The promises are a quarter of a standard error and 93%. Four standard errors of these trials are allowed for.
    assert abs(error.mean()) <= min(0.25, 4 / np.sqrt(number)) * error.std() + 1e-12
    assert ((found["lower"] <= n) & (n <= found["upper"])).mean() >= min(0.93, 0.95 - 4 * np.sqrt(0.05 * 0.95 / number))
    return error.std()


@pytest.mark.parametrize("n", [1, 10, 192, 193, 210, 400, 2048, 20_000])
def test_bias_and_bounds_from_one_value_upward(n):
    error = assert_unbiased_with_honest_bounds(trials(sketch.compact_count, n, 2000), n) if n > 192 else None
    if error is None:
        assert (trials(sketch.compact_count, n, 300).select(sketch.estimate("s"))["s"] == n).all()
    if n == 2048:
        assert error == pytest.approx(0.42 / np.sqrt(2048), rel=4 / np.sqrt(2 * 2000) + 0.01)


@pytest.mark.parametrize("lg_k", [4, 7])
def test_few_slots(lg_k):
    error = assert_unbiased_with_honest_bounds(trials(sketch.compact_count, 20_000, 1500, lg_k=lg_k), 20_000)
    assert error == pytest.approx(0.649 / np.sqrt(2**lg_k), rel=4 / np.sqrt(2 * 1500) + 0.5 / 2**lg_k)


@pytest.mark.slow
@pytest.mark.newest_polars
def test_a_million_values_take_about_two_bits_for_each_unit_of_precision():
    stored = trials(sketch.compact_count, 10**6, 1500)
    error = assert_unbiased_with_honest_bounds(stored, 10**6)
    assert error == pytest.approx(0.649 / np.sqrt(2048), rel=4 / np.sqrt(2 * 1500))
    assert 8 * stored["s"].bin.size().mean() * 0.649**2 / 2048 <= 2.15


def test_it_is_never_much_larger_than_hll():
    sizes = pl.DataFrame({"n": [*range(700), 5000, 100_000]}).select(v=pl.int_ranges("n"))
    both = sizes.select(
        pl.col("v").list.agg(builder(pl.element())).bin.size().alias(builder.__name__)
        for builder in (sketch.compact_count, sketch.hll)
    )
    assert (both["compact_count"] <= both["hll"] + 8).all()


@pytest.mark.parametrize("lg_k", [4, 5, 6, 8, 11, 16])
def test_to_hll_gives_the_bytes_of_a_direct_build(lg_k):
    sizes = [0, 1, 7, 8, 24, 25, 192, 193, 6144, 6145, 300_000]
    frame = pl.DataFrame(
        {"n": [*np.repeat(sizes, sizes), 0], "v": [*np.concatenate([np.arange(n) for n in sizes]), None]},
        {"n": int, "v": int},
    )
    for group_by in (frame.group_by("n", maintain_order=True), frame.sketch.group_by("n")):
        converted = group_by.agg(sketch.compact_count("v", lg_k=lg_k).sketch.to_hll())
        assert converted.equals(group_by.agg(sketch.hll("v", lg_k=lg_k)))
    assert ask(sketch.to_hll, None) is None


@pytest.mark.parametrize("lg_k", [4, 5, 6, 9])
def test_downsizing_works_within_one_word_too(lg_k):
    large = build(sketch.compact_count, range(50_000), lg_k=10)
    assert merged([large], lg_k=lg_k) == build(sketch.compact_count, range(50_000), lg_k=lg_k)


def test_overlap_and_jaccard():
    left, right = (
        build(sketch.compact_count, range(60_000)),
        build(sketch.compact_count, range(30_000, 90_000), lg_k=12),
    )
    assert ask_pair(sketch.overlap, left, right) == pytest.approx(30_000, abs=4 * 0.0144 * 90_000)
    assert (
        ask_pair(sketch.jaccard, build(sketch.compact_count, [1, 2, 3]), build(sketch.compact_count, [2, 3, 4])) == 0.5
    )


def test_a_few_bytes_cannot_claim_millions_of_slots():
    forged = resealed_compact(b"PLC\1" + bytes([0x80 | 21]) + bytes(5) + bytes([40, 41, 0xFF, 0xFF, 0x1F]))
    assert not ask(sketch.is_valid, forged)


def in_bits(number, width):
    return "".join(str(number >> bit & 1) for bit in range(width))


def rice_width(count, universe):
    return max((25 * (2 * universe - count) // (52 * count)).bit_length() - 1, 0)


def rice(number, width):
    return "0" * (number >> width) + "1" + in_bits(number, width)


def sealed(lg_k_and_form, bits, min_bytes=0):
    body = int(bits[::-1], 2).to_bytes(max(-(-len(bits) // 8), min_bytes), "little")
    return resealed_compact(b"PLC\1" + bytes([lg_k_and_form]) + bytes(5) + body)


def dense_by_the_manual(lg_k, levels):
    """Write a sketch from the set slots of each level, as docs/formats.md says. Slots past the last one are kept."""
    slots, counts, positions = 1 << lg_k, "", ""
    for level in levels:
        counts += in_bits(len(level), lg_k + 1)
        listed = sorted(level if 2 * len(level) <= slots else set(range(slots)) - set(level))
        if width := rice_width(max(len(listed), 1), slots):
            positions += "".join(rice(int(gap) - 1, width) for gap in np.diff(listed, prepend=-1))
        else:
            positions += in_bits(sum(1 << int(slot) for slot in level), slots)
    return sealed(0x80 | lg_k, in_bits(0, 8) + in_bits(len(levels), 8) + counts + positions, slots // 64)


def uneven_slots(random, slots):
    """Any share of the slots but none or all: scattered, in one run, or at both ends with one long gap."""
    count = int((slots / 2) ** random.random() ** 0.4)
    chosen = [
        random.choice(slots, count, replace=False),
        np.arange(count) + random.integers(slots - count + 1),
        (np.arange(count) - random.integers(count + 1)) % slots,
    ][random.integers(3)]
    return set(chosen.tolist()) if random.random() < 0.7 else set(range(slots)) - set(chosen.tolist())


@pytest.mark.parametrize("lg_k", [4, 6, 8, 11])
def test_a_merge_decodes_any_spread_of_positions(lg_k):
    random, slots = np.random.default_rng(lg_k), 1 << lg_k
    for _ in range(40):
        left, right = ([uneven_slots(random, slots) - {0} | {1} for _ in range(6)] for _ in range(2))
        union = [left_level | right_level for left_level, right_level in zip(left, right, strict=True)]
        assert merged([dense_by_the_manual(lg_k, left), dense_by_the_manual(lg_k, right)]) == dense_by_the_manual(
            lg_k, union
        )


@pytest.mark.parametrize("count", [600, 300, 150, 40])
def test_positions_past_the_last_slot_wrap_around(count):
    """Only a forged checksum lets them through. The counts give codes with 1, 2, 3 and 5 low bits."""
    level = (2000 + 3 * np.arange(count) + 3 * 2048 * (np.arange(count) > 35)).tolist()
    wrapped = {slot % 2048 for slot in level}
    assert merged([dense_by_the_manual(11, [level, {5}])] * 2) == dense_by_the_manual(11, [wrapped, {5}])


def test_a_sparse_sketch_may_have_long_codes():
    """The first value and the last gap are too long to be read together with their neighbour."""
    gaps_and_values = [(0, 38), *[(1, 1)] * 98, (2**26 - 100, 30)]
    width = rice_width(100, 2**26)
    codes = "".join(rice(gap, width) + rice(value - 1, 0) for gap, value in gaps_and_values)
    stored = sealed(11, in_bits(100, 8) + codes)
    assert merged([stored, stored]) == stored


def test_many_stored_sketches_merge_on_all_threads():
    """No value is in two sketches, so the loss of any part shows."""
    frame = pl.DataFrame({"g": np.arange(12_000_000) % 30_000, "v": np.arange(12_000_000)})
    stored = frame.sketch.group_by("g").agg(sketch.compact_count("v"))
    assert stored["v"].bin.size().sum() > 9e6
    assert stored.select(sketch.merge("v")).item() == frame.select(sketch.compact_count("v")).item()
