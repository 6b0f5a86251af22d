"""Reading and merging the bodies of values with counts, against bytes and sums that are made here."""

import struct
from collections import Counter

import mmh3
import numpy as np
import polars as pl
import pytest
from support import ask, build, merged, resealed

import polars_sketch as sketch
from polars_sketch.kinds.frequency.value_counts import body_tally

SEED, WORD = 9001, 2**64
EXAMPLE = build(sketch.frequent_items, [b"x"])
LABEL, TAG = EXAMPLE[34:-5], EXAMPLE[-5]  # The weight and the level come first, and one entry of 5 bytes last.


def varint(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)


def level_of(stored):
    """The second varint of the body."""
    first_end, second_end, *_ = (at + 1 for at in range(32, len(stored)) if stored[at] < 128)
    return sum(byte % 128 << 7 * at for at, byte in enumerate(stored[first_end:second_end]))


def stored_order(values):
    return sorted(values, key=lambda value: (mmh3.hash64(value, SEED, signed=False)[0] >> 1, len(value), value))


def serialized(entries, weight, level=0, k=1024):
    """A `frequent_items` sketch of (value, count, slack) in the given order, as docs/formats.md describes it."""
    header = EXAMPLE[:16] + struct.pack("<I", k) + EXAMPLE[20:32]
    parts = [
        bytes([TAG]) + varint(len(value)) + value + varint(count) + varint(slack) for value, count, slack in entries
    ]
    return resealed(header + varint(weight) + varint(level) + LABEL + b"".join(parts))


def is_valid_in_order(values):
    return ask(sketch.is_valid, serialized([(value, 1, 0) for value in values], len(values)))


def value_with_digest(first, second):
    """The 16 bytes that MurmurHash3 turns into these two words. Each of its steps is undone, from the last."""

    def divided(word, factor):
        return word * pow(factor, -1, WORD) % WORD

    def rotated_back(word, bits):
        return (word % WORD >> bits | word << 64 - bits) % WORD

    def before_avalanche(word):
        for factor in (0xC4CEB9FE1A85EC53, 0xFF51AFD7ED558CCD):
            word = divided(word ^ word >> 33, factor)
        return word ^ word >> 33

    h1, h2 = before_avalanche((2 * first - second) % WORD), before_avalanche((second - first) % WORD)
    h1, h2 = (2 * h1 - h2) % WORD ^ 16, (h2 - h1) % WORD ^ 16
    low = rotated_back(divided(h1 - 0x52DCE729, 5) - SEED, 27) ^ SEED
    high = rotated_back(divided(h2 - 0x38495AB5, 5) - h1, 31) ^ SEED
    c1, c2 = 0x87C37B91114253D5, 0x4CF5AD432745937F
    low, high = divided(rotated_back(divided(low, c2), 31), c1), divided(rotated_back(divided(high, c1), 33), c2)
    return struct.pack("<QQ", low, high)


SAME_HASH = sorted(value_with_digest(12345, second) for second in range(5))


def same_cheap_hash():
    """Values that the merge's own hash cannot tell apart, and that differ only in one part of their bytes."""
    salts = body_tally._SALT_1, body_tally._SALT_2, body_tally._SALT_3

    def mix(left, right):
        return left * right // WORD ^ left * right % WORD

    # A word that equals its salt makes a product zero, whatever the other factor is.
    values = [struct.pack("<3Q", *words) for n in range(3) for words in [(salts[0], n, 7), (n, salts[1], 7)]]
    shape = 40 << 8 | TAG
    return values + [struct.pack("<5Q", salts[0], 0, n, mix(shape ^ n, salts[2]), 7) for n in range(3)]


@pytest.mark.parametrize("builder", [sketch.frequent_items, sketch.exact])
@pytest.mark.parametrize("values", [SAME_HASH, same_cheap_hash()], ids=["stored hash", "cheap hash"])
def test_values_with_one_hash_are_counted_apart(builder, values):
    stored = build(builder, [value for at, value in enumerate(values) for _ in range(at + 1)])
    items = ask(sketch.items, merged([stored, stored]), pl.Binary)
    assert {item["value"]: item["count"] for item in items} == {value: 2 * at + 2 for at, value in enumerate(values)}


def test_values_with_one_hash_must_be_in_the_order_of_their_bytes():
    assert {mmh3.hash64(value, SEED)[0] for value in SAME_HASH} == {12345}
    assert is_valid_in_order(SAME_HASH)
    assert not is_valid_in_order(SAME_HASH[::-1])
    assert not is_valid_in_order(SAME_HASH[:1] * 2)


def test_every_pair_of_neighbours_must_be_in_order():
    values = stored_order(b"%d" % n for n in range(300))
    assert is_valid_in_order(values)
    for at in range(len(values) - 1):
        assert not is_valid_in_order([*values[:at], values[at + 1], values[at], *values[at + 2 :]])


@pytest.mark.parametrize(
    ("count", "slack", "weight", "level", "is_valid"),
    [
        (3, 1, 7, 2, True),
        (3, 1, 5, 2, False),  # Two decrements need four rows, and the counter two more.
        (3, 3, 99, 2, False),  # The slack is above the level.
        (1, 1, 99, 2, False),  # The counter is zero.
    ],
)
def test_counters_must_fit_the_level_and_the_weight(count, slack, weight, level, is_valid):
    assert ask(sketch.is_valid, serialized([(b"x", count, slack)], weight, level, k=1)) == is_valid


@pytest.mark.parametrize("k", [1, 30, 5000])
def test_a_merge_adds_the_counters_and_subtracts_the_first_that_does_not_fit(k):
    random = np.random.default_rng(k)
    pool = [bytes(random.integers(0, 2, size, np.uint8)) for size in [*random.integers(0, 50, 2000), 127, 128, 300]]
    parts = [[pool[-rank % len(pool)] for rank in random.zipf(1.2, rows)] for rows in (1, 40, 3000, 9000)]
    # These add counters that all differ, so that the decrement is not one of many equal ones.
    parts += [[b"other %d" % n] * (50 + n) for n in range(40)]
    sketches = [build(sketch.frequent_items, part, k=k) for part in parts]
    counts, counters, level = Counter(), Counter(), 0
    for stored in sketches:
        input_level = level_of(stored)
        for item in ask(sketch.items, stored, pl.Binary):
            counts[item["value"]] += item["lower"]
            counters[item["value"]] += item["upper"] - input_level
        level += input_level
    decrement = sorted(counters.values())[-k - 1] if len(counters) > k else 0
    kept = stored_order(value for value in counters if counters[value] > decrement)
    entries = [(value, counts[value], counters[value] + level - counts[value]) for value in kept]
    assert merged(sketches) == serialized(entries, sum(map(len, parts)), level + decrement, k)
