"""HLL and Theta bytes against Apache DataSketches' own library."""

import itertools
import struct

import datasketches as ds
import mmh3
import numpy as np
import polars as pl
import pytest
from support import ask, ask_pair, build, count, merged

import polars_sketch as sketch

SIZES = [0, 1, 7, 8, 24, 25, 383, 384, 385, 5000, 60_000]
VALUES = {
    "integers": lambda n: list(range(-(n // 2), n - n // 2)),
    "strings": lambda n: [f"é-{i}" * (i % 5 + 1) for i in range(n)],
    "floats": lambda n: [i + 0.5 for i in range(n)],
}


def filled(theirs, values):
    for value in values:
        theirs.update(value)
    return theirs


def contents(hll):
    """The registers or the coupons, as the library itself lays them out in HLL_8."""
    union = ds.hll_union(hll.lg_config_k)
    union.update(hll)
    serialized = union.get_result(ds.HLL_8).serialize_compact()
    return serialized[40:] if serialized[0] == 10 else sorted(np.frombuffer(serialized[4 * serialized[0] :], "<u4"))


@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("lg_k", [4, 7, 8, 12])
def test_they_read_our_hll_and_find_their_own_registers(values, lg_k):
    for n in SIZES:
        data = VALUES[values](n)
        theirs = filled(ds.hll_sketch(lg_k, ds.HLL_4), data)
        stored = build(sketch.hll, data, lg_k=lg_k)
        ours = ds.hll_sketch.deserialize(stored)
        assert contents(ours) == contents(theirs)
        assert ours.get_estimate() == pytest.approx(count(stored), rel=0.5 / 2 ** (lg_k / 2))
        assert len(stored) == len(theirs.serialize_compact())
        if stored[0] == 10:
            assert stored[16:40] == theirs.serialize_compact()[16:40]


@pytest.mark.parametrize("packing", [ds.HLL_4, ds.HLL_6, ds.HLL_8])
@pytest.mark.parametrize("lg_k", [4, 8, 12])
def test_we_read_every_form_of_their_hll(packing, lg_k):
    for n in SIZES:
        theirs = filled(ds.hll_sketch(lg_k, packing), range(n))
        for serialized in (theirs.serialize_compact(), theirs.serialize_updatable()):
            assert count(serialized) == pytest.approx(theirs.get_estimate(), rel=1e-6)
            assert merged([serialized]) == build(sketch.hll, range(n), pl.Int64, lg_k=lg_k)
            assert merged([serialized], lg_k=4) == build(sketch.hll, range(n), pl.Int64, lg_k=4)
            assert not ask(sketch.is_valid, serialized[: len(theirs.serialize_compact()) - 1])


def test_registers_too_large_for_a_nibble_go_through_the_aux_table():
    theirs = filled(ds.hll_sketch(16, ds.HLL_4), range(300_000))
    ours = build(sketch.hll, range(300_000), lg_k=16)
    assert struct.unpack_from("<I", ours, 36)[0] > 4
    assert ours[4] == theirs.serialize_compact()[4]
    assert contents(ds.hll_sketch.deserialize(ours)) == contents(theirs)
    assert merged([theirs.serialize_compact()]) == merged([theirs.serialize_updatable()]) == ours


@pytest.mark.parametrize("values", [range(1, 17), range(24, 40), range(48, 64)])
def test_the_sums_that_they_estimate_from_hold_registers_of_any_value(values):
    theirs = filled(ds.hll_sketch(4, ds.HLL_8), range(1000)).serialize_compact()
    ours = merged([theirs[:40] + bytes(values)])
    low, high = (sum(2.0**-value for value in values if (value >= 32) == large) for large in (False, True))
    assert struct.unpack_from("<dd", ours, 16) == (low, high)


def test_an_hll_without_a_valid_hip_figure_is_estimated_from_its_registers():
    serialized = filled(ds.hll_sketch(12, ds.HLL_8), range(9000)).serialize_compact()
    expected = count(build(sketch.hll, range(9000)))
    assert count(serialized) != expected
    assert count(serialized[:5] + bytes([serialized[5] | 0x10]) + serialized[6:]) == expected
    for hip in (0.0, -1.0, float("nan"), float("inf")):
        assert count(serialized[:8] + struct.pack("<d", hip) + serialized[16:]) == expected


def test_the_minimum_that_java_records_is_not_added_to_hll_8():
    serialized = filled(ds.hll_sketch(4, ds.HLL_8), range(9000)).serialize_compact()
    assert merged([serialized[:6] + bytes([min(serialized[40:])]) + serialized[7:]]) == build(
        sketch.hll, range(9000), lg_k=4
    )


@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("lg_k", [5, 12])
def test_our_theta_is_their_trimmed_theta(values, lg_k):
    for n in [*SIZES, 2**lg_k, 2**lg_k + 1]:
        data = VALUES[values](n)
        theirs = filled(ds.update_theta_sketch(lg_k), data)
        theirs.trim()
        stored = build(sketch.theta, data, lg_k=lg_k)
        assert stored[:3] + b"\0" + stored[4:] == theirs.compact().serialize()
        assert ds.compact_theta_sketch.deserialize(stored).get_estimate() == count(stored)


@pytest.mark.parametrize("share", [1.0, 0.01])
def test_we_read_every_form_of_their_theta(share):
    for n in SIZES:
        theirs = filled(ds.update_theta_sketch(12, share), range(n))
        ordered = theirs.compact()
        for serialized in (ordered.serialize(), ordered.serialize(compress=True), theirs.compact(False).serialize()):
            assert count(serialized) == theirs.get_estimate()
            assert list(ds.compact_theta_sketch.deserialize(merged([serialized]))) == list(ordered)
            assert not ask(sketch.is_valid, serialized[:-1])


def test_theta_set_algebra_equals_theirs():
    ranges = [range(0), range(1), range(20), range(10, 5000), range(3000, 9000), range(10**6, 10**6 + 900)]
    sketches = [build(sketch.theta, values, pl.Int64, lg_k=6) for values in ranges]
    for left, right in itertools.product(sketches, repeat=2):
        first, second = map(ds.compact_theta_sketch.deserialize, (left, right))
        both, either = ds.theta_intersection(), ds.theta_union(6)
        for operation in (both, either):
            operation.update(first)
            operation.update(second)
        for query, theirs in [
            (sketch.intersection, both.get_result()),
            (sketch.union, either.get_result()),
            (sketch.difference, ds.theta_a_not_b().compute(first, second)),
        ]:
            ours = ds.compact_theta_sketch.deserialize(ask_pair(query, left, right))
            assert (list(ours), ours.theta64, ours.is_empty()) == (list(theirs), theirs.theta64, theirs.is_empty())
        assert ask_pair(sketch.overlap, left, right) == pytest.approx(both.get_result().get_estimate())


@pytest.mark.parametrize("n", [1, 9, 900])
def test_a_theta_of_any_seed_is_read_and_built(n):
    theirs = filled(ds.update_theta_sketch(6, 1.0, 7), range(n))
    theirs.trim()
    ours = build(sketch.theta, range(n), lg_k=6, seed=7)
    assert ours[:3] + b"\0" + ours[4:] == theirs.compact().serialize()
    nothing = [build(sketch.theta, [], pl.Int64, seed=seed) for seed in (7, 8, 9001)]
    for serialized in (theirs.compact().serialize(), theirs.compact().serialize(compress=True)):
        assert count(serialized) == theirs.get_estimate()
        assert merged([*nothing, serialized, ours]) == ask_pair(sketch.intersection, ours, serialized) == ours
    assert ask(sketch.info, ours)["seed"] is None
    accumulator = sketch.Accumulator(sketch.theta("v", lg_k=6, seed=7))
    accumulator.merge(pl.DataFrame({"v": [ours]}))
    accumulator.update(pl.DataFrame({"v": range(2000)}))
    assert accumulator.result().item() == build(sketch.theta, range(2000), lg_k=6, seed=7)


@pytest.mark.parametrize("query", [sketch.union, sketch.intersection, sketch.difference, sketch.jaccard])
def test_thetas_of_different_seeds_do_not_combine(query):
    serialized = filled(ds.update_theta_sketch(12, 1.0, 7), range(9)).compact().serialize()
    for seed, message in [(9001, r"seed=9001.*another seed"), (8, "another seed.*another seed")]:
        with pytest.raises(sketch.SketchError, match=message):
            ask_pair(query, build(sketch.theta, [1], seed=seed), serialized)


def test_a_seed_that_would_pass_for_the_default_is_refused():
    twin = next(seed for seed in range(9002, 10**7) if mmh3.hash64(struct.pack("<q", seed))[0] % 2**16 == 0x93CC)
    with pytest.raises(sketch.SketchError, match="choose another"):
        sketch.theta("v", seed=twin)


def early_thetas(ordered):
    """The sketch as versions 1 and 2 laid it out."""
    body = struct.pack("<IfQ", ordered.num_retained, 1.0, ordered.theta64) + np.array(list(ordered), "<u8").tobytes()
    yield bytes([3, 1, 3, 0, 0, 2, 0, 0]) + body
    yield bytes([3, 2, 3, 0, 0, 0x1A, 0xCC, 0x93]) + body
    if not ordered.is_estimation_mode():
        yield bytes([2, 2, 3, 0, 0, 0x1A, 0xCC, 0x93]) + body[:8] + body[16:]
    if ordered.is_empty():
        yield bytes([1, 2, 3, 0, 0, 0x1A, 0xCC, 0x93])


@pytest.mark.parametrize("n", [0, 1, 20, 900])
def test_theta_versions_1_and_2(n):
    ordered = filled(ds.update_theta_sketch(5), range(n)).compact()
    for serialized in early_thetas(ordered):
        assert (
            count(serialized)
            == ds.compact_theta_sketch.deserialize(serialized).get_estimate()
            == ordered.get_estimate()
        )
        assert merged([serialized]) == merged([ordered.serialize()])


@pytest.mark.parametrize("serialized", ["01030300001acc93", "01030300000a0000", "01030300001acc93" + "00" * 8])
def test_an_empty_theta_without_its_flag(serialized):
    assert merged([bytes.fromhex(serialized)]) == build(sketch.theta, [], pl.Int64)


def test_an_updatable_theta_names_the_remedy():
    with pytest.raises(sketch.SketchError, match=r"updatable Theta sketch; call \.compact\(\) on it before \w+(\n|$)"):
        count(bytes([0xC3, 3, 2, 12, 7, 0, 0xCC, 0x93]) + bytes(16 + 8 * 128))


def their_serialized_sketches():
    for n in (0, 1, 5, 20, 900):
        theta = filled(ds.update_theta_sketch(5), range(n))
        ordered = theta.compact()
        yield from (ordered.serialize(), ordered.serialize(True), theta.compact(False).serialize())
        yield from early_thetas(ordered)
        for packing in (ds.HLL_4, ds.HLL_6, ds.HLL_8):
            hll = filled(ds.hll_sketch(8, packing), range(n))
            yield from (hll.serialize_compact(), hll.serialize_updatable())


def test_zero_padding_is_passed_over():
    for serialized in their_serialized_sketches():
        for padding in (1, 8, 4099):
            assert count(serialized + bytes(padding)) == count(serialized)
            assert merged([serialized + bytes(padding)]) == merged([serialized])


def test_every_flag_and_spare_byte_that_they_pass_over_we_do_too():
    def read_by_them(serialized):
        try:
            if serialized[2] == 7:
                hll = ds.hll_sketch.deserialize(serialized)
                return hll.is_empty(), contents(hll)
            theta = ds.compact_theta_sketch.deserialize(serialized)
        except (ValueError, IndexError, RuntimeError):
            return None
        hashes = list(theta)
        return theta.is_empty(), theta.theta64, sorted(hashes), theta.is_ordered() and hashes != sorted(hashes)

    compared = 0
    for serialized in their_serialized_sketches():
        changes = [(5, serialized[5] ^ 1 << bit) for bit in range(8)]
        if serialized[2] == 7:
            # Their reader trusts the table size of an updatable sketch, so only the values that it works out are safe.
            changes += [(7, serialized[7] | 0xF0), (4, 0)] + [(4, 200)] * (serialized[0] != 3 and serialized[5] & 8 > 0)
        elif serialized[1] != 4:
            changes += [(3, 1), (3, 4), (3, 26), (4, 200)] + [(12, 200)] * (serialized[0] > 1)
        for at, value in changes:
            changed = serialized[:at] + bytes([value]) + serialized[at + 1 :]
            if read_by_them(changed) == read_by_them(serialized):
                assert merged([changed], lg_k=8) == merged([serialized], lg_k=8), (serialized[:8].hex(), at, value)
                compared += 1
    assert compared > 400


@pytest.mark.parametrize("builder", [sketch.hll, sketch.theta])
class TestSizes:
    def test_three_sizes_in_all_orders(self, builder):
        parts = [build(builder, range(i * 20_000, (i + 1) * 20_000), lg_k=k) for i, k in enumerate([14, 10, 12])]
        assert {merged(order) for order in itertools.permutations(parts)} == {build(builder, range(60_000), lg_k=10)}

    def test_an_empty_and_a_null_leave_a_large_sketch_as_it_is(self, builder):
        large = build(builder, range(90_000), lg_k=15)
        assert merged([build(builder, [], pl.Int64), None, large]) == large

    def test_merge_takes_a_size(self, builder):
        assert merged([build(builder, range(9000))], lg_k=7) == build(builder, range(9000), lg_k=7)
        few = [build(builder, range(at, at + 20), lg_k=8) for at in range(0, 1000, 20)]
        assert merged(few, lg_k=14) == build(builder, range(1000), lg_k=14)

    def test_a_size_byte_of_0xff_is_refused(self, builder):
        stored = build(builder, range(100))
        with pytest.raises(sketch.SketchError, match=r"size is out of range: lg_k must be 4 to 2., got 255"):
            count(stored[:3] + b"\xff" + stored[4:])


def test_dense_hll_cannot_grow_in_a_merge():
    stored = build(sketch.hll, range(9000), lg_k=10)
    assert merged([stored], lg_k=14) == stored
    with pytest.raises(sketch.SketchError, match="at most 21 for hll, got 22"):
        merged([build(sketch.hll, [1])], lg_k=22)


def test_theta_with_unsorted_or_repeated_hashes_is_refused():
    stored = build(sketch.theta, range(3))
    swapped = stored[:16] + stored[24:32] + stored[16:24] + stored[32:]
    repeated_and_unordered = stored[:5] + b"\x0a" + stored[6:32] + stored[16:24]
    for serialized in (swapped, repeated_and_unordered):
        with pytest.raises(sketch.SketchError, match="out of order"):
            count(serialized)


def test_clustered_hashes_are_sorted_all_the_same():
    hashes = np.append(np.random.default_rng(0).permutation(200_000) + 1, 2**62)
    serialized = bytes([2, 3, 3, 0, 0, 0x0A, 0xCC, 0x93]) + struct.pack("<q", len(hashes)) + hashes.tobytes()
    assert merged([serialized])[16:] == np.sort(hashes).tobytes()
