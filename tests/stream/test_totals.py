"""A total is the true one or an error, at the ends of every dtype and through every API."""

import itertools
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch

GREATEST = {
    pl.Int64(): 2**63 - 1,
    pl.Duration("ns"): 2**63 - 1,
    pl.Duration("ms"): 2**63 - 1,
    pl.Int128(): 2**127 - 1,
    pl.Decimal(38, 0): 10**38 - 1,
    pl.Decimal(38, 20): 10**38 - 1,
}


def frame_of(units, dtype):
    if dtype.is_decimal():
        values = pl.Series([Decimal(f"{unit_count}e-{dtype.scale}") for unit_count in units], dtype=dtype)
    else:
        values = pl.Series(units, dtype=pl.Int64 if dtype.is_temporal() else dtype).cast(dtype)
    return pl.DataFrame({"k": 1, "x": values})


def fits(total, dtype):
    return -GREATEST[dtype] - (not dtype.is_decimal()) <= total <= GREATEST[dtype]


def total_of(result):
    return result["x"].to_physical().item()


@pytest.mark.parametrize("dtype", GREATEST, ids=str)
@pytest.mark.parametrize("keys", [[], ["k"]], ids=str)
@pytest.mark.parametrize("zeros", [0, 5000, 140_000])
def test_against_exact_integers(dtype, keys, zeros):
    top, random = GREATEST[dtype], np.random.default_rng(zeros)
    choices = [top, -top, top // 2 + 1, -(top // 2) - 1, 1, -1]
    cases = [[top, 1], [top - 1, 1], [-top, -1], [-top, -2], [top] * 4, [top] * 3 + [-top] * 3]
    padding = frame_of([0], dtype)[np.zeros(zeros, int)]
    for units in [*cases, *([choices[at] for at in random.integers(0, 6, 4)] for _ in range(4))]:
        if dtype.is_decimal() and fits(sum(units), dtype) and not fits(sum(map(abs, units)), dtype):
            continue  # Polars itself may refuse a Decimal that overflows on the way.
        frame = pl.concat([frame_of(units[:1], dtype), padding, frame_of(units[1:], dtype)])
        if fits(sum(units), dtype):
            assert total_of(frame.sketch.group_by(keys).agg(pl.sum("x"))) == sum(units)
        else:
            with pytest.raises(sketch.SketchError, match="the total 'x' overflows"):
                frame.sketch.group_by(keys).agg(pl.sum("x"))


@pytest.mark.parametrize("dtype", GREATEST, ids=str)
@pytest.mark.parametrize("call", ["update", "merge"])
def test_the_call_that_overflows_fails_and_changes_nothing(dtype, call):
    top = GREATEST[dtype]
    accumulator, total = sketch.Accumulator(pl.sum("x"), by="k"), 0
    for units in [top // 3] * 4 + [1, 1, -top, -top, -top, -1, -1, -1, top]:
        if fits(total + units, dtype):
            getattr(accumulator, call)(frame_of([units], dtype))
            total += units
        else:
            with pytest.raises(sketch.SketchError, match="overflows"):
                getattr(accumulator, call)(frame_of([units], dtype))
    assert total_of(accumulator.result()) == total


@pytest.mark.parametrize(
    ("units", "dtype"), [([2**62] * 3, pl.Int64()), ([2**62] * 3, pl.Duration()), ([9 * 10**37] * 2, pl.Decimal(38, 0))]
)
def test_batches_that_each_fit(units, dtype):
    accumulator = sketch.Accumulator(pl.sum("x"))
    accumulator.update(frame_of(units[:1], dtype))
    with pytest.raises(sketch.SketchError, match="overflows"):
        accumulator.update(frame_of(units[1:2], dtype))


@pytest.mark.parametrize("order", [1, -1])
def test_a_finer_unit_leaves_less_room(order):
    coarse, fine = frame_of([2**62 // 10**6 + 1], pl.Duration("ms")), frame_of([2**62], pl.Duration("ns"))
    accumulator = sketch.Accumulator(pl.sum("x"))
    first, second = [coarse, fine][::order]
    accumulator.update(first)
    with pytest.raises(sketch.SketchError, match=r"overflows|one dtype"):
        accumulator.update(second)


def test_more_decimal_places_leave_less_room():
    accumulator = sketch.Accumulator(pl.sum("x"))
    accumulator.update(frame_of([9 * 10**35], pl.Decimal(38, 0)))
    with pytest.raises(sketch.SketchError, match="overflows"):
        accumulator.update(frame_of([2 * 10**37], pl.Decimal(38, 2)))


def test_one_of_several_groups_wraps_to_zero_within_a_batch():
    frame = pl.DataFrame({"k": [1, 2] * 4, "x": [2**62, 1] * 4})
    with pytest.raises(sketch.SketchError, match="overflows"):
        frame.sketch.group_by("k").agg(pl.sum("x"))


@pytest.mark.parametrize(("dtype", "bits"), [(pl.UInt64(), 64), (pl.UInt128(), 128)])
def test_unsigned_totals_wrap_as_in_polars(dtype, bits):
    accumulator = sketch.Accumulator(pl.sum("x"))
    for _ in range(3):
        accumulator.update(frame_of([2**bits - 1], dtype))
    assert accumulator.result().item() == 2**bits - 3


@pytest.mark.parametrize(
    ("dtype", "bits"), [(pl.Date(), 31), *itertools.product([pl.Datetime("ns"), pl.Duration("us")], [63])], ids=str
)
def test_the_mean_of_the_greatest_times(dtype, bits):
    frame = pl.DataFrame({"k": [1, 2], "x": pl.Series([2**bits - 1, -(2**bits)]).cast(dtype)})
    if dtype == pl.Date:  # Its mean is in microseconds, which end long before the days do.
        with pytest.raises(sketch.SketchError, match="beyond the range"):
            frame.sketch.group_by("k").agg(pl.mean("x"))
    else:
        assert_frame_equal(frame.sketch.group_by("k").agg(pl.mean("x")), frame)
