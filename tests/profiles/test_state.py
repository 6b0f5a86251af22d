"""The stored state of a profile. Never edit its released bytes: a new format gets a new file beside the old."""

import json
import math
import struct
from pathlib import Path

import datasketches as ds
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import ask, build, resealed, state_parts, with_parts

import polars_sketch as sketch


def pinned(*names):
    lines = (line for name in names for line in (Path(__file__).parent / f"{name}.jsonl").read_text().splitlines())
    pins = list(map(json.loads, lines))
    return pytest.mark.parametrize("pin", pins, ids=lambda pin: f"{pin['hex'][9]}-{pin['column']}-{pin['n']}")


def rows(name, start, stop):
    n = pl.when(pl.col("n") != 1).then(pl.col("n") * pl.col("n") % 1_000_003 - 4)
    columns = {
        "Int64": n,
        "UInt64": (n + 4).cast(pl.UInt64) + 2**63,
        "Float32": (n / n.sign().abs() / 4).cast(pl.Float32),
        "Decimal": n.cast(pl.Decimal(9, 2)),
        "long Decimal": n.cast(pl.Decimal(38, 20)),
        "Date": n.cast(pl.Date),
        "Datetime": n.cast(pl.Datetime("ns", "Europe/Oslo")),
        "Duration": n.cast(pl.Duration("ms")),
        "Time": n.abs().cast(pl.Time),
        "String": n.cast(pl.String),
        "long String": n.cast(pl.String).str.pad_start(300, "é"),
        "long List": pl.concat_list(n.repeat_by(30)),
        "Enum": (n % 2).cast(pl.String).cast(pl.Enum(["1", "0"])),
        "Boolean": n > 0,
        "Struct": pl.struct(a=pl.concat_list(n), b=n.cast(pl.String).cast(pl.Binary)),
    }
    return pl.DataFrame({"n": range(start, stop)}, {"n": pl.Int64}).select(columns[name].alias(name))


def stored_profile(state, name="v"):
    return pl.DataFrame({"column": [name], "state": [state]})


@pinned("states_format_1", "states_format_1_text", "states_format_2")
def test_stored_states_open_and_merge_with_new_ones(pin):
    name, n = pin["column"], pin["n"]
    stored = stored_profile(bytes.fromhex(pin["hex"]), name)
    assert sketch.merge_profiles(stored).drop("state", "dtype").row(0, named=True) == pin["shown"]
    found = sketch.merge_profiles(pl.concat([stored, sketch.profile(rows(name, n, n + 20))["column", "state"]]))
    expected = sketch.profile(rows(name, 0, n + 20))
    estimates = "state", *(("top", "p50", "p99") if n > 1000 else ())
    assert_frame_equal(found.drop(estimates), expected.drop(estimates))
    assert sketch.drift(expected, found)["lower"].item() == 0


@pinned("states_format_2")
def test_the_same_rows_still_give_these_bytes(pin):
    """The mean's remainder and the sum of squares may be rounded otherwise, and the checksum covers them."""
    found, stored = sketch.profile(rows(pin["column"], 0, pin["n"]))["state"].item(), bytes.fromhex(pin["hex"])
    assert resealed(found[:64] + stored[64:80] + found[80:]).hex() == pin["hex"]
    mean, remainder, squares = struct.unpack_from("<3d", found, 56)
    assert abs(remainder) <= math.ulp(mean) / 2
    assert squares == pytest.approx(struct.unpack_from("<d", stored, 72)[0], rel=1e-14)


def test_the_layout_is_that_of_the_manual():
    stored = sketch.profile(pl.DataFrame({"v": [1.0, 4.0, 4.0, float("nan"), None]}))["state"].item()
    assert stored[:8] == b"PLSK\x02\x1c\x00\x00"
    assert struct.unpack_from("<3q3d", stored, 32) == (4, 1, 1, 3.0, 0.0, 6.0)
    dtype, distinct, top, ranks, extremes, sample = state_parts(stored)
    assert sample == b""
    assert json.loads(dtype) == ["Float64", ["Float64"]]
    assert round(ds.hll_sketch.deserialize(distinct).get_estimate()) == 3
    assert ds.kll_doubles_sketch.deserialize(ranks).get_quantile(0.5) == 4
    assert (ask(sketch.frequency, top, 4), ask(sketch.estimate, extremes)) == (2, 2)


def sample_of(values, **options):
    return pl.DataFrame({"v": values, "rows": 1}).select(sketch.tuple_sketch("v", "rows", **options)).item()


def as_format_1(stored):
    return resealed(stored[:4] + b"\1" + stored[5:])


@pytest.mark.parametrize("rows_a_part", [700, 5000, 400_000])
@pytest.mark.parametrize("length", [1, 300])
def test_the_sample_is_that_of_all_rows_however_they_were_merged(rows_a_part, length):
    """Parts of 700 rows list all their values. One part of all rows has few enough values to count them first."""
    numbers = np.random.default_rng(0).zipf(1.2, 40_000) % 2500
    values = pl.Series("v", numbers).cast(pl.String).str.pad_start(length, "x").extend_constant(None, 9)
    parts = sketch.profile(values.to_frame(), by=(pl.int_range(pl.len()) // rows_a_part).alias("part"))
    assert state_parts(sketch.merge_profiles(parts)["state"].item())[5] == sample_of(values, lg_k=10)


def test_only_text_with_dropped_values_has_a_sample():
    numbers = pl.int_range(1025)
    table = pl.select(numbers=numbers, many=numbers.cast(pl.String), few=(numbers % 1024).cast(pl.String))
    whole = sketch.profile(table)
    for profile in whole, sketch.merge_profiles(pl.concat([whole, whole])):
        assert [bool(state_parts(state)[5]) for state in profile["state"]] == [False, True, False]


@pinned("states_format_1_text")
def test_text_of_format_1_is_compared_with_new_profiles(pin):
    stored = stored_profile(bytes.fromhex(pin["hex"]), pin["column"])
    new = sketch.profile(rows(pin["column"], 0, pin["n"]))
    merged = sketch.merge_profiles(pl.concat([stored, new["column", "state"]]))
    assert merged["n_unique"].item() == new["n_unique"].item()
    assert state_parts(merged["state"].item())[5] == b""
    for reference in stored, merged:
        lower, upper, drifted = sketch.drift(reference, new).select("lower", "upper", "drifted").row(0)
        assert (lower, upper > 0.5) == (0, pin["n"] > 1024)
        assert drifted is not True


def small_state():
    return sketch.profile(pl.DataFrame({"v": [1, 2, None]}))["state"].item()


def test_a_state_is_a_sketch_that_only_profiles_can_merge():
    assert ask(sketch.is_valid, small_state())
    assert ask(sketch.summary, small_state()).startswith("profile(k=1024)")
    with pytest.raises(sketch.SketchError, match=r"use sketch\.merge_profiles"):
        ask(sketch.merge, small_state())


def test_every_changed_byte_and_every_cut_is_noticed():
    stored = small_state()
    flipped = [stored[:at] + bytes([stored[at] ^ 4]) + stored[at + 1 :] for at in range(len(stored))]
    damaged = pl.Series([*flipped, *(stored[:at] for at in range(len(stored))), stored + b"\0"])
    assert not damaged.sketch.is_valid().any()
    for wrong, cause in (flipped[4], "version is unknown"), (flipped[200], "checksum"), (stored[:-1], "truncated"):
        with pytest.raises(sketch.SketchError, match=cause):
            sketch.merge_profiles(stored_profile(wrong))


def test_what_a_right_checksum_cannot_vouch_for():
    stored, parts = small_state(), state_parts(small_state())

    def with_word(at, value, form="<q"):
        return resealed(stored[: 32 + 8 * at] + struct.pack(form, value) + stored[40 + 8 * at :])

    def with_part(at, part):
        return with_parts(stored, [*parts[:at], part, *parts[at + 1 :]])

    forged = [
        *(resealed(stored[:32]), resealed(stored[:100]), resealed(stored + b"\0")),
        *(with_word(0, 3), with_word(1, -1), with_word(2, 1), with_word(5, -1.0, "<d"), with_word(6, 2**62)),
        with_part(1, build(sketch.theta, [1, 2], lg_k=14)),
        with_part(2, build(sketch.frequent_items, [1, 2], k=9)),
        with_part(2, build(sketch.frequent_items, [1, 2], seed=1)),
        with_part(2, build(sketch.frequent_items, [1])),
        with_part(3, build(sketch.kll, [1, 2], pl.Float32, k=1024)),
        with_part(3, build(sketch.kll, [1, 2], pl.Date, k=1024)),
        with_part(4, parts[4][:-1]),
        with_part(4, stored),
        with_part(5, build(sketch.theta, [1, 2], lg_k=10)),
        with_part(5, sample_of([1, 2], lg_k=11)),
        with_part(5, sample_of([1, 2], lg_k=10, mode="max")),
        with_part(5, sample_of([1, 2], lg_k=10)[:-1]),
        as_format_1(with_part(5, sample_of([1, 2], lg_k=10))),
    ]
    assert ask(sketch.is_valid, with_part(5, sample_of([1, 2], lg_k=10)))
    assert pl.Series(forged).sketch.is_valid().to_list() == [False] * len(forged)
    for dtype in "String", "Float64", "Null":
        with pytest.raises(sketch.SketchError, match="not those that its dtype has"):
            sketch.merge_profiles(stored_profile(with_part(0, json.dumps([dtype, [dtype]]).encode())))
    for dtype in (
        b"[",
        b'["a",["read_csv"]]',
        b'["a",["Decimal",99,0]]',
        b'[1,["Int8"]]',
        b'["a",["Datetime","us","x"]]',
    ):
        with pytest.raises(sketch.SketchError, match=r"dtype .* cannot be read"):
            sketch.merge_profiles(stored_profile(with_part(0, dtype)))


def test_a_list_of_no_values_is_not_taken_for_all_of_them():
    """A kernel would read before the start of its staircase."""
    stored = sketch.profile(pl.DataFrame({"v": pl.Series([2**100], dtype=pl.Int128)}))["state"].item()
    dtype, distinct, top, *others = state_parts(stored)
    one_row_and_no_entry = resealed(top[:32] + b"\x01\x00\x06number")
    forged = stored_profile(with_parts(stored, [dtype, distinct, one_row_and_no_entry, *others]))
    assert sketch.merge_profiles(forged).select("n_unique", "p50").row(0) == (1, str(2**100))
    assert sketch.drift(forged, forged).select("lower", "upper").row(0) == (0, 1)
