"""Equal values are one value, and the hash is MurmurHash3 of their canonical bytes."""

import datetime as dt
import itertools
import math
import struct
from decimal import Decimal

import mmh3
import numpy as np
import polars as pl
import pytest
from cases import for_kinds
from hypothesis import given
from hypothesis import strategies as st
from support import build, count, merged

import polars_sketch as sketch
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.tokenize import tokenize
from polars_sketch.core.jit import Ints, IntsOut, kernel, u64
from polars_sketch.core.murmur import to_coupon
from polars_sketch.core.tokens import Token


def reference(value):
    """The tag and canonical bytes of a Python value, as docs/formats.md gives them."""
    if value is None:
        return 0, b""
    if isinstance(value, str | bytes):
        return 5, value.encode() if isinstance(value, str) else value
    if isinstance(value, list | dict):
        tag, elements = (6, value) if isinstance(value, list) else (7, value.values())
        parts = [struct.pack("<BI", inner, len(data)) + data for inner, data in map(reference, elements)]
        return tag, bytes([tag]) + b"".join(parts)
    if math.isfinite(value) and value == int(value) and -(2**127) <= value < 2**128:
        size = 8 if -(2**63) <= value < 2**63 else 16 if value < 2**127 else 17
        return 1, int(value).to_bytes(size, "little", signed=True)
    if isinstance(value, Decimal):
        whole, digits = f"{value:f}".rstrip("0").split(".")
        return 3, int(whole + digits).to_bytes(16, "little", signed=True) + bytes([len(digits)])
    return 2, struct.pack("<d", value) if value == value else struct.pack("<Q", 0x7FF8 << 48)


def assert_hashes(series, expected_bytes, seed=9001):
    digests = [None if data is None else mmh3.hash64(data, seed, signed=False) for data in expected_bytes]
    hashes = [0 if digest is None else digest[0] >> 1 for digest in digests]
    coupons = [0 if d is None else min(65 - d[1].bit_length(), 63) << 26 | d[0] % 2**26 for d in digests]
    assert tokenize(ColumnView(series), Token.HASH, seed).rows.tolist() == hashes
    assert tokenize(ColumnView(series), Token.COUPON, seed).rows.tolist() == coupons
    assert tokenize(ColumnView(series), Token.VALUE, seed).rows[:, 0].tolist() == hashes


def assert_matches_reference(series):
    assert_hashes(series, [None if value is None else reference(value)[1] for value in series.to_list()])


@pytest.mark.parametrize("seed", [9001, 1, 2**32 - 1])
def test_the_hash_equals_mmh3_at_every_length(seed):
    random = np.random.default_rng(0)
    values = [random.bytes(size) for size in range(101) for _ in range(3)]
    assert_hashes(pl.Series(values), values, seed)
    random.shuffle(values)
    assert_hashes(pl.Series([*values, None] * 5)[7:], ([*values, None] * 5)[7:], seed)


@pytest.mark.parametrize("blocks", [1, 2, 3, 7])
def test_the_hash_equals_mmh3_if_all_strings_have_as_many_blocks(blocks):
    random = np.random.default_rng(blocks)
    values = [random.bytes(16 * blocks + tail) for tail in random.integers(0, 16, 300)]
    assert_hashes(pl.Series(values), values)


def test_a_coupon_counts_any_number_of_leading_zeros():
    """Real hashes hardly ever have many, or the run of ones that a float would round up."""

    @kernel
    def coupons_of(words: Ints, coupons: IntsOut) -> None:
        for row in range(len(words)):
            coupons[row] = to_coupon(u64(5), u64(words[row]))

    words = [word for bits in range(64) for word in (2**bits - 1, 2**bits, 2**bits + 1, 2 ** (bits + 1) - 1)]
    coupons = np.empty(len(words), np.int64)
    coupons_of(np.array(words, np.uint64).view(np.int64), coupons)
    assert coupons.tolist() == [min(65 - word.bit_length(), 63) << 26 | 5 for word in words]


@pytest.mark.parametrize("bits", [8, 16, 32, 64, 128])
@pytest.mark.parametrize("signed", [True, False])
def test_integers(bits, signed):
    lowest, highest = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)
    values = [lowest, None, lowest + 1, 0, 1, highest // 2, highest // 2 + 1, highest]
    series = pl.Series(values, dtype=getattr(pl, f"{'Int' if signed else 'UInt'}{bits}"))
    assert_matches_reference(series)
    assert_matches_reference(series[1:5])


@given(st.lists(st.none() | st.floats()))
def test_floats(values):
    edges = [sign * 2.0**power for sign in (1, -1) for power in (62, 63, 64, 126, 127, 128)]
    series = pl.Series([*values, *edges, -0.0, 1e30, 0.5], dtype=pl.Float64)
    for dtype in (pl.Float64, pl.Float32, pl.Float16):
        assert_matches_reference(series.cast(dtype))


@given(st.lists(st.integers(-(10**30), 10**30)), st.integers(0, 30), st.integers(0, 7))
def test_decimals_whatever_their_scale(mantissas, scale, padding):
    values = [None, *(Decimal(f"{mantissa}e-{scale}") for mantissa in mantissas), Decimal(0)]
    assert_matches_reference(pl.Series([None, *values], dtype=pl.Decimal(38, scale + padding))[1:])


def test_dates_and_times():
    def word(value, size=8):
        return value.to_bytes(size, "little", signed=True)

    assert_hashes(pl.Series([dt.date(1969, 12, 30), None]), [word(-2), None])
    assert_hashes(pl.Series([dt.time(0, 0, 1)]), [word(10**6)])
    for dtype in (pl.Datetime, pl.Duration):
        assert_hashes(pl.Series([-3, None]).cast(dtype("us")), [word(-3), None])
        assert_hashes(pl.Series([-3, 2**62]).cast(dtype("ms")), [word(-3000), word(2**62 * 1000, 16)])
        assert_hashes(pl.Series([-3000, -1]).cast(dtype("ns")), [word(-3), word(-1) + word(999, 2)])


def test_nested_values():
    rows = [{"a": 1.0, "b": ["x", None, ""]}, None, {"a": None, "b": None}, {"a": 0.5, "b": []}]
    assert_matches_reference(pl.Series(rows))
    assert_matches_reference(pl.Series(rows * 2)[3:])
    assert_matches_reference(pl.Series([[[1], []], None, [], [None, [2, None]]])[1:])
    assert_matches_reference(pl.Series([[1, 2], None, [3, None]], dtype=pl.Array(pl.Int8, 2)))
    assert_matches_reference(pl.Series([[{"a": True}, None], None]))


@pytest.mark.skipif(not hasattr(pl, "Map"), reason="needs Polars 2")
def test_a_map_is_its_list_of_entries():
    maps = pl.Series([{"x": 1, "y": 2}, None], dtype=pl.Map(pl.String, pl.Int64))
    assert build(sketch.theta, maps) == build(sketch.theta, [[{"k": "x", "v": 1}, {"k": "y", "v": 2}]])


INSTANT = pl.Series([dt.datetime(2024, 5, 6, 7, 8, 9, 123000)]).dt.replace_time_zone("UTC")
TWO_NANS = np.array([0x7FF8 << 48, 0xFFF8 << 48 | 1], np.uint64).view(np.float64)
COLUMNS_AND_COUNTS = {
    "empty string": ([pl.Series(["", "a", None, "a"])], 2),
    "only nulls": ([pl.Series([None, None]), pl.Series([None], dtype=pl.String)], 0),
    "zeros and NaNs": ([pl.Series([0.0, -0.0, *TWO_NANS])], 2),
    "text": (
        [
            pl.Series(["a"], dtype=pl.Categorical),
            pl.Series(["b"], dtype=pl.Enum(["z", "b"])),
            pl.Series(["a"]),
            pl.Series(["b"], dtype=pl.Categorical("own categories")),
            pl.Series([b"b"]),
        ],
        2,
    ),
    "numbers": (
        [
            *(pl.Series([-1, 0, 1]).cast(dtype) for dtype in (pl.Int8, pl.Int64, pl.Float32, pl.Decimal(9, 2))),
            pl.Series([2**64 - 1], dtype=pl.UInt64),
            pl.Series([True, False]),
        ],
        4,
    ),
    "one instant": (
        [
            INSTANT.dt.cast_time_unit(unit).dt.convert_time_zone(zone)
            for unit, zone in itertools.product(["ms", "us", "ns"], ["UTC", "Asia/Tokyo"])
        ],
        1,
    ),
    "a nanosecond apart": ([pl.Series([10**18, 10**18 + 1]).cast(pl.Datetime("ns"))], 2),
    "field boundaries": ([pl.DataFrame({"a": ["ab", "a", "", None], "b": ["c", "bc", None, ""]}).to_struct()], 4),
    "lists and arrays": ([pl.Series([[1, 2], [2, 1], []]), pl.Series([[1.0, 2.0]], dtype=pl.Array(float, 2))], 3),
    "extension": ([pl.Series([1, 2]), pl.Series([2, 3]).ext.to(pl.Extension("example.id", pl.Int64))], 3),
}


@for_kinds(lambda case: case.query is sketch.estimate and case.any_dtype)
@pytest.mark.parametrize("name", COLUMNS_AND_COUNTS)
def test_columns_sketched_apart_and_merged(case, name):
    columns, expected = COLUMNS_AND_COUNTS[name]
    assert count(merged([build(case.builder, series, **case.required) for series in columns])) == expected
