"""Bytes that users have stored. Never edit released ones: a new format gets a new file beside the old."""

import datetime as dt
from decimal import Decimal

import polars as pl
import pytest
from cases import CASE_OF
from pins import PINNED, builder, rows
from support import ask, assert_within_bound, build

import polars_sketch as sketch

pinned = pytest.mark.parametrize("pin", PINNED, ids=lambda pin: f"{pin['kind']}-{pin['n']}")


@pinned
def test_stored_bytes_open_and_take_new_rows(pin):
    case, stored = CASE_OF[pin["kind"]], bytes.fromhex(pin["hex"])
    assert ask(case.query, stored) == pytest.approx(pin["answer"], rel=1e-9)
    assert pin["options"].items() <= ask(sketch.info, stored).items()
    more = case.values(range(1000, 1100)).to_frame()
    accumulator = sketch.Accumulator(builder(pin))
    accumulator.merge(pl.DataFrame({"v": [stored]}))
    accumulator.update(more)
    expected = pl.concat([rows(pin), more]).select(builder(pin)).item()
    if case.vectors:
        assert_within_bound(
            accumulator.result().item(), pl.concat([rows(pin), more])["v"].to_numpy(), pin["options"]["rank"]
        )
    else:
        assert accumulator.result().item() == expected


@pinned
def test_the_same_rows_still_give_these_bytes(pin):
    built, stored = rows(pin).select(builder(pin)).item(), bytes.fromhex(pin["hex"])
    if pin["kind"] == "frequent_directions":  # The last bits of its floats differ between machines.
        built, stored = built[12:32], stored[12:32]
    assert built == stored


VALUES = {
    "integer": pl.Series([-7], dtype=pl.Int16),
    "boolean": pl.Series([True]),
    "above int64": pl.Series([2**64 - 1], dtype=pl.UInt64),
    "int128": pl.Series([-(2**100)], dtype=pl.Int128),
    "above int128": pl.Series([2**128 - 1], dtype=pl.UInt128),
    "float": pl.Series([0.1]),
    "float32": pl.Series([0.1], dtype=pl.Float32),
    "large float": pl.Series([1e30]),
    "nan": pl.Series([float("nan")]),
    "decimal": pl.Series([Decimal("-12.50")]),
    "string": pl.Series(["é"]),
    "empty string": pl.Series([""]),
    "categorical": pl.Series(["a"], dtype=pl.Categorical),
    "enum": pl.Series(["b"], dtype=pl.Enum(["a", "b"])),
    "binary": pl.Series([b"\0\xff"]),
    "date": pl.Series([dt.date(2024, 2, 29)]),
    "datetime": pl.Series([dt.datetime(2024, 2, 29, 12)], dtype=pl.Datetime("ms")),
    "nanoseconds": pl.Series([1001]).cast(pl.Datetime("ns")),
    "duration": pl.Series([dt.timedelta(days=-1)]),
    "time": pl.Series([dt.time(1, 2, 3)]),
    "list": pl.Series([[1, None]]),
    "array": pl.Series([[1, 2]], dtype=pl.Array(pl.Int8, 2)),
    "struct": pl.Series([{"a": "x", "b": [0.5], "c": None}]),
}
# The Theta hash of each value, and the body of its `exact` sketch.
PINNED_VALUES = {
    "integer": (0x25A1D0A1D2CAB5F8, "0100066e756d6265720108f9ffffffffffffff0100"),
    "boolean": (0x05A186BDCB7DF915, "010007426f6f6c65616e010801000000000000000100"),
    "above int64": (0x189E94190B192A30, "0100066e756d6265720110ffffffffffffffff00000000000000000100"),
    "int128": (0x5CD60A3846BACF94, "0100066e756d6265720110000000000000000000000000f0ffffff0100"),
    "above int128": (0x6E47BD848147476A, "0100066e756d6265720111ffffffffffffffffffffffffffffffff000100"),
    "float": (0x13817F88E18E9218, "0100066e756d62657202089a9999999999b93f0100"),
    "float32": (0x0FAE3BA070294A6C, "0100066e756d6265720208000000a09999b93f0100"),
    "large float": (0x0855266DEAD43C0C, "0100066e756d62657201100000000000007546d09c2c9f0c0000000100"),
    "nan": (0x0A884444D65E98F5, "0100066e756d6265720208000000000000f87f0100"),
    "decimal": (0x7F5C841A49532386, "0100066e756d626572031183ffffffffffffffffffffffffffffff010100"),
    "string": (0x3F01335B66F07EC6, "010006537472696e670502c3a90100"),
    "empty string": (0x0F38519133248DDC, "010006537472696e6705000100"),
    "categorical": (0x7B010785521DC117, "010006537472696e670501610100"),
    "enum": (0x34E5C789B6407F85, "010006537472696e670501620100"),
    "binary": (0x6BC8B5FFD822651E, "01000642696e617279050200ff0100"),
    "date": (0x18CE170295E3AD7D, "010004446174650108464d0000000000000100"),
    "datetime": (0x18124E5FFA25E55D, "0100084461746574696d65010800f0afff831206000100"),
    "nanoseconds": (0x7E95D372ECE63FD9, "0100084461746574696d65040a010000000000000001000100"),
    "duration": (0x51DF418C86E22B05, "0100084475726174696f6e010800a028e2ebffffff0100"),
    "time": (0x07480D61DDED68F0, "01000454696d650108c078e8dd000000000100"),
    "list": (0x2C81B3C967828A07, "01000c4c697374286e756d626572290613060108000000010000000000000000000000000100"),
    "array": (
        0x176CDE17533D0403,
        "01000c4c697374286e756d62657229061b0601080000000100000000000000010800000002000000000000000100",
    ),
    "struct": (
        0x1C72968B03F41C80,
        "01002253747275637428537472696e672c204c697374286e756d626572292c204e756c6c29071f07050100000078060e000000060208000000000000000000e03f00000000000100",
    ),
}


@pytest.mark.parametrize("name", VALUES)
def test_the_hash_and_the_kept_form_of_every_dtype(name):
    hashed, body = PINNED_VALUES[name]
    assert int.from_bytes(build(sketch.theta, VALUES[name])[8:], "little") == hashed
    assert build(sketch.exact, VALUES[name])[32:].hex() == body
