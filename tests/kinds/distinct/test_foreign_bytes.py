"""Whatever another system may write is read, or refused for a reason that is true."""

import re
import struct
from decimal import Decimal

import datasketches
import mmh3
import numpy as np
import polars as pl
import pytest
from support import ask, build, column, count, merged, trials

import polars_sketch as sketch


def varint(number):
    """As protocol buffers write it, where a negative number takes ten bytes."""
    digits = [number % 2**64 >> shift & 0x7F for shift in range(0, max((number % 2**64).bit_length(), 1), 7)]
    return bytes([*(digit | 0x80 for digit in digits[:-1]), digits[-1]])


def with_type(stored, value_type):
    return stored.replace(b"\x18\x02\x20\x08", b"\x18\x02" + (b"\x20" + varint(value_type) if value_type else b""), 1)


def refusal(stored):
    with pytest.raises(sketch.SketchError) as caught:
        ask(sketch.info, stored)
    return str(caught.value).splitlines()[0]


def test_a_bigquery_sketch_of_numeric():
    stored = bytes.fromhex("08701003180220cdb0f4598207101003180f20143208e907eafe0292d627")
    assert (count(stored), ask(sketch.is_valid, stored)) == (3, True)
    assert merged([stored]) == stored
    assert ask(sketch.info, merged([stored, stored]))["item_type"] == "NUMERIC"


# Both ends of every length that a varint can have, with either sign.
VALUE_TYPES = sorted({n for bits in (7, 14, 21, 28, 31) for n in (2**bits - 1, 2**bits, -(2**bits), -1)} - {2**31})


@pytest.mark.parametrize("value_type", VALUE_TYPES)
@pytest.mark.parametrize("n", [4, 5000])
def test_every_int32_is_a_bigquery_type_that_a_merge_keeps(value_type, n):
    first, second, whole = (build(sketch.bigquery_hll, range(*run), lg_k=10) for run in [(2,), (2, n), (n,)])
    typed, untyped, expected = with_type(first, value_type), with_type(second, 0), with_type(whole, value_type)
    assert count(expected) == count(whole)
    assert ask(sketch.info, typed)["item_type"] == f"type {value_type}"
    assert merged([typed, with_type(second, value_type)]) == merged([typed, untyped]) == expected
    assert column([untyped, typed]).sketch.group_by().agg(sketch.merge("s")).item() == expected
    assert merged([with_type(whole, value_type % 2**32)]) == expected  # Some writers do not widen the sign.
    with pytest.raises(sketch.SketchError, match=f"type {value_type}.*INT64.*item_type must be equal"):
        merged([typed, second])


def test_bigquerys_unknown_fields_are_passed_over():
    stored = build(sketch.bigquery_hll, [1, 2])
    for field in (b"\x48" + varint(-1), b"\x49" + bytes(8), b"\x4a\x02ab", b"\x4d" + bytes(4)):
        assert merged([stored + field]) == stored
        assert "truncated" in refusal(stored + field[:-1])


@pytest.mark.parametrize(
    ("rows", "inner", "cause"),
    [
        (0, b"\x18" + varint(1000), "lg_k must be 4 to 24, got 1000"),
        (0, b"\x18" + varint(-1), "lg_k must be 4 to 24, got -1"),
        (0, b"\x18" + varint(2**32 + 15), "header is damaged"),
        (-1, b"\x18\x0f", "header is damaged"),
        (0, b"\x18\x0f\x1f", "header is damaged"),
        (0, b"\x18\x0f\x32\x05a", "header is damaged"),
        (0, b"\x18\x0f\x32" + varint(-2), "header is damaged"),
    ],
)
def test_why_a_whole_bigquery_message_is_refused(rows, inner, cause):
    assert cause in refusal(b"\x08\x70\x10" + varint(rows) + b"\x18\x02\x82\x07" + varint(len(inner)) + inner)


def test_beams_empty_sketch_is_refused_with_a_remedy_that_works():
    frame = column([build(sketch.bigquery_hll, [1, 2]), b""])
    assert frame.select(sketch.is_valid("s"))["s"].to_list() == [True, False]
    assert "Beam" in ask(sketch.summary, b"")
    (remedy,) = re.findall(r"Beam .* into null with (.*?\.then\(name\))", refusal(b""))
    assert frame.select(sketch.merge(eval(remedy, {"pl": pl, "name": "s"})).sketch.estimate()).item() == 2


def test_only_what_is_out_of_range_is_named():
    message = refusal(bytes.fromhex("11927f"))
    assert "lg_k must be 4 to 17, got 18" in message
    assert "register_bits" not in message


@pytest.mark.parametrize("value", [b"abc", bytes.fromhex("218b7f")])
def test_a_short_value_announces_nothing(value):
    assert "no sketch at all" in refusal(value)


# For each format: a sketch, the byte that holds lg_k, which of its bits do, and the sizes that the format's page gives.
SIZES = {
    "hll": (lambda: build(sketch.hll, [1]), 3, 0xFF, range(4, 22)),
    "theta": (lambda: build(sketch.theta, [1]), 3, 0xFF, range(27)),
    "tuple_sketch": (lambda: build(lambda key: sketch.tuple_sketch(key, key), [1]), 4, 0xFF, range(27)),
    "postgres_hll": (lambda: build(sketch.postgres_hll, [1]), 1, 0x1F, range(4, 18)),
    "bigquery_hll": (lambda: bytes.fromhex("087010001802820702180f"), 10, 0x7F, range(4, 25)),
}


@pytest.mark.parametrize("name", SIZES)
def test_every_value_of_the_size_byte_is_read_or_refused_for_its_size(name):
    make, at, bits, allowed = SIZES[name]
    stored = make()
    for value in range(128 if name == "bigquery_hll" else 256):
        changed = stored[:at] + bytes([value]) + stored[at + 1 :]
        if value & bits in allowed:
            assert ask(sketch.is_valid, changed)
        else:
            ranges = re.findall(r"(\w+) must be \d+ to (\d+), got (\d+)", refusal(changed))
            assert ranges == [("lg_k", str(allowed[-1]), str(value & bits))]


@pytest.mark.parametrize("n", [1, 3, 5000])
@pytest.mark.parametrize(
    ("serde", "summary"),
    [
        (datasketches.PyDoublesSerDe, 1.5),
        (datasketches.PyIntsSerDe, 1),
        # With its length, a text of 1 or 5 letters has the size of one of Spark's summaries.
        *((datasketches.PyStringsSerDe, "x" * size) for size in range(8)),
    ],
)
def test_tuple_sketches_with_other_summaries(serde, summary, n):
    class Keep(datasketches.TuplePolicy):
        def create_summary(self):
            return summary

        def update_summary(self, old, _):
            return old

    theirs = datasketches.update_tuple_sketch(Keep())
    for key in range(n):
        theirs.update(key, summary)
    stored = theirs.compact().serialize(serde())
    assert "summaries are not Spark's" in refusal(stored)
    assert "it is truncated, too short" in refusal(stored[:12])


@pytest.mark.parametrize(
    ("written_by_java", "cause"),
    [
        ("010109030401cc93ffffffffffffff7f", "summaries are not Spark's"),  # An array of doubles.
        ("01020900080c070301000000e457bd41780a18050a000000010100000078", "updatable"),
    ],
)
def test_javas_other_tuple_sketches(written_by_java, cause):
    assert cause in refusal(bytes.fromhex(written_by_java))


def test_our_own_damaged_tuple_sketch_is_called_damaged():
    stored = build(lambda key: sketch.tuple_sketch(key, key), [1, 2])
    assert "content is damaged" in refusal(stored[:-1] + b"\x09")
    assert "it is truncated, too short" in refusal(stored[:-2])


@pytest.mark.parametrize(
    ("make", "family"),
    [
        (datasketches.cpc_sketch, "CPC"),
        (lambda: datasketches.count_min_sketch(3, 5), "count-min"),
        (datasketches.req_floats_sketch, "REQ"),
        (datasketches.quantiles_doubles_sketch, "classic quantiles"),
        (datasketches.tdigest_double, "t-digest"),
        (lambda: datasketches.frequent_strings_sketch(4), "frequent items"),
    ],
)
def test_a_family_that_is_not_read_is_named(make, family):
    theirs = make()
    for value in range(300):
        if value in (0, 1, 299):
            assert f"DataSketches' {family} sketch" in refusal(theirs.serialize())
        theirs.update(str(value) if family == "frequent items" else value)


def nans(size):
    """With either sign, quiet and signalling, and with each bit of the payload."""
    fraction = {2: 10, 4: 23, 8: 52}[size]
    infinity = (1 << 8 * size - 1) - (1 << fraction)
    bits = [sign << 8 * size - 1 | infinity | 1 << at for sign in (0, 1) for at in range(fraction)]
    return pl.Series(np.array(bits, f"u{size}").view(f"f{size}"))


@pytest.mark.parametrize("size", [2, 4, 8])
@pytest.mark.parametrize("builder", [sketch.postgres_hll, sketch.trino_hll, sketch.bigquery_hll, sketch.redis_hll])
def test_every_nan_is_one_value_and_the_zeros_are_two(builder, size):
    values = nans(size)
    if size == 2 or builder in (sketch.bigquery_hll, sketch.redis_hll):
        wider = "Float32" if builder in (sketch.postgres_hll, sketch.trino_hll) else "String"
        with pytest.raises(sketch.SketchError, match=f"cast them to {wider},"):
            build(builder, values)
        values = values.cast(getattr(pl, wider))
    assert count(build(builder, values)) == 1
    assert count(build(builder, pl.Series([0.0, -0.0]).cast(values.dtype))) == 2


@pytest.mark.parametrize(("size", "form"), [(4, "<f"), (8, "<d")])
def test_a_nan_hashes_as_postgres_own(size, form):
    digest = mmh3.hash64(struct.pack(form, float("nan")), 0)[0]
    assert build(sketch.postgres_hll, nans(size))[3:] == struct.pack(">q", digest)


def test_no_advice_to_do_what_loses_values_or_fails():
    with pytest.raises(sketch.SketchError, match="cast them to String,"):
        build(sketch.trino_hll, [Decimal("0.5")])
    with pytest.raises(sketch.SketchError, match="cast them to String,"):
        build(sketch.postgres_hll, [2**63], pl.UInt64, int_size=4)


@pytest.mark.parametrize(("register_bits", "n"), [(2, 800), (2, 5000), (3, 8000), (3, 30_000)])
def test_bounds_hold_where_postgres_registers_fill_up(register_bits, n):
    found = trials(sketch.postgres_hll, n, 100, lg_k=8, register_bits=register_bits)
    found = found.select(sketch.bounds("s").struct.unnest())
    assert ((found["lower"] <= n) & (n <= found["upper"])).mean() >= 0.95 - 4 * np.sqrt(0.05 * 0.95 / 100)


def test_a_saturated_postgres_sketch_counts_infinity():
    assert count(build(sketch.postgres_hll, range(1000), lg_k=4, register_bits=2)) == np.inf
