"""Intersections of many, and Tuple sketches, against Python's sets and dictionaries."""

import functools
import struct

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import ask, ask_pair, build, column, count, merged

import polars_sketch as sketch


def theta(values, **options):
    return build(sketch.theta, list(values), pl.Int64, **options)


def tuples(numbers, **options):
    rows = list(numbers.items() if isinstance(numbers, dict) else numbers)
    frame = pl.DataFrame(rows, {"k": pl.Int64, "x": pl.Float64}, orient="row")
    return frame.select(sketch.tuple_sketch("k", "x", **options)).item()


def intersected(sketches):
    plain = column(sketches).select(sketch.intersect_all("s")).item()
    accumulator = sketch.Accumulator(sketch.intersect_all("s"))
    for stored in sketches:
        accumulator.update(column([stored]))
        accumulator.result()
    assert (
        accumulator.result().item() == column(sketches).sketch.group_by().agg(sketch.intersect_all("s")).item() == plain
    )
    return plain


def test_the_intersection_of_a_group():
    first, second = theta([1, 2, 3]), theta([2, 3, 4])
    assert count(intersected([first, second])) == count(intersected([None, first, None, second])) == 2
    assert count(intersected([first, theta([]), second])) == 0
    assert intersected([first]) == first
    assert intersected([None, None]) is intersected([]) is None


def test_many_columns_and_many_rows_agree_with_pairs():
    random = np.random.default_rng(0)
    sets = [set(random.integers(0, 3000, 6000).tolist()) for _ in range(4)]
    exact = [theta(values) for values in sets]
    assert count(intersected(exact)) == len(set.intersection(*sets))
    for stored in (exact, [theta(values, lg_k=6) for values in sets]):
        wide = pl.DataFrame(
            {name: [serialized, serialized] for name, serialized in zip("abcd", stored, strict=True)}
        ).with_columns(d=pl.Series([stored[3], None]))
        assert wide.select(sketch.intersection(*"abcd"))["a"].to_list() == [intersected(stored), None]
        assert intersected(stored) == functools.reduce(functools.partial(ask_pair, sketch.intersection), stored)
        assert wide.select(sketch.union(*"abcd"))["a"].to_list() == [merged(stored), merged(stored[:3])]


def test_many_groups_in_flat_memory():
    rows = np.arange(900_000)
    frame = pl.DataFrame({"g": rows % 5000, "day": rows // 5000 % 30, "v": rows // 150_000 + rows // 5000 % 3})
    stored = frame.sketch.group_by("g", "day").agg(sketch.theta("v"))
    found = stored.sketch.group_by("g").agg(sketch.intersect_all("v"))
    assert_frame_equal(found, stored.group_by("g", maintain_order=True).agg(sketch.intersect_all("v")))
    assert found.select(sketch.estimate("v").unique()).item() == 4


def test_other_kinds_and_seeds_are_refused():
    for stored, cause in [
        (build(sketch.hll, [1]), "cannot answer intersect_all"),
        (theta([1], seed=1), "cannot combine"),
    ]:
        accumulator = sketch.Accumulator(sketch.intersect_all("s"))
        accumulator.update(column([theta([1])]))
        with pytest.raises(sketch.SketchError, match=cause):
            accumulator.update(column([stored]))
        assert count(accumulator.result().item()) == 1


@pytest.mark.parametrize(("mode", "combine"), [("sum", sum), ("min", min), ("max", max)])
def test_numbers_combine_by_the_stored_mode(mode, combine):
    left, right = {1: 20, 2: -3, 3: 7}, {1: 5, 3: 9, 4: 1}
    a, b = tuples(left, mode=mode), tuples(right, mode=mode)
    both = {key: combine([left[key], right[key]]) for key in left.keys() & right}
    assert (
        merged([a, b]) == tuples([*left.items(), *right.items()], mode=mode) == tuples(left | right | both, mode=mode)
    )
    assert ask_pair(sketch.intersection, a, b) == intersected([a, b]) == tuples(both, mode=mode)
    assert ask_pair(sketch.difference, a, b) == tuples({2: -3}, mode=mode)
    assert ask(sketch.total, merged([a, b])) == sum((left | right | both).values())
    assert ask(sketch.info, a)["mode"] == mode


def test_a_theta_only_selects_keys():
    spent, clicked = tuples({1: 20, 2: 3, 3: 7}), theta([2, 3, 4])
    selected = tuples({2: 3, 3: 7})
    assert ask_pair(sketch.intersection, spent, clicked) == ask_pair(sketch.intersection, clicked, spent) == selected
    assert intersected([clicked, clicked, spent]) == selected
    assert ask_pair(sketch.difference, spent, clicked) == tuples({1: 20})
    assert ask_pair(sketch.difference, clicked, spent) == theta([4])
    assert ask_pair(sketch.jaccard, clicked, spent) == 0.5
    with pytest.raises(sketch.SketchError, match="one kind"):
        merged([spent, clicked])


def test_modes_do_not_mix():
    with pytest.raises(sketch.SketchError, match=r"mode=sum.*mode=min"):
        merged([tuples({1: 1}), tuples({1: 1}, mode="min")])
    mixed = tuples({1: 1, 2: 2})[:-1] + b"\1"
    assert ask(sketch.total, mixed) == 3
    with pytest.raises(sketch.SketchError, match="several modes"):
        merged([mixed, mixed])


def test_a_sketch_without_entries_keeps_its_theta():
    first, second = (tuples(dict.fromkeys(range(start, start + 2000), 1), lg_k=6) for start in (0, 2000))
    nothing = ask_pair(sketch.intersection, first, second)
    assert merged([nothing]) == nothing
    assert count(nothing) == ask(sketch.total, nothing) == 0 < ask(sketch.bounds, nothing)["upper"]


def test_the_total_is_scaled_up_and_unbiased():
    ids = np.arange(3000)
    stored = tuples(zip((ids % 1000).tolist(), (ids % 17 - 5).tolist(), strict=True), lg_k=6)
    assert ask(sketch.total, stored) == pytest.approx(559 / 0.06517, rel=1e-3)
    rows = np.arange(400 * 3000)
    frame = pl.DataFrame({"g": rows // 3000, "k": rows // 3, "x": rows % 3000 % 17 - 5})
    totals = frame.group_by("g").agg(sketch.tuple_sketch("k", "x", lg_k=6).sketch.total())["k"]
    assert abs(totals.mean() - 8964) < 4 * totals.std() / 20


def test_integer_summaries_are_read_and_do_not_wrap():
    doubles = tuples({1: 0})
    integers = [doubles[:4] + b"\0" + doubles[5:16] + struct.pack("<iB", number, 0) for number in (2**31 - 1, 1, -9)]
    assert ask(sketch.total, merged(integers[:2])) == 2**31
    assert ask(sketch.total, integers[2]) == -9


def test_nulls_nan_and_zeros():
    assert tuples([(None, 1), (1, None), (2, -0.0)]) == tuples({2: 0.0})
    assert ask(sketch.total, tuples([(1, np.nan), (1, 4), (1, np.nan), (1, 6)], mode="min")) == 4
    with pytest.raises(sketch.SketchError, match="must be a number"):
        pl.DataFrame({"k": [1], "x": ["a"]}).select(sketch.tuple_sketch("k", "x"))
    with pytest.raises(sketch.SketchError, match="mode must be"):
        sketch.tuple_sketch("k", "x", mode="mean")


def test_sums_follow_the_order_of_the_rows_on_every_path():
    assert ask(sketch.total, tuples([(1, 1e16), (1, 1), (1, -1e16)])) == 1e16 + 1 - 1e16
    random = np.random.default_rng(0)
    frame = pl.DataFrame(
        {"g": random.integers(0, 3, 10**6), "k": random.integers(0, 9000, 10**6), "x": random.normal(size=10**6)}
    )
    agg = sketch.tuple_sketch("k", "x")
    assert frame.sketch.group_by("g").agg(agg).equals(frame.group_by("g", maintain_order=True).agg(agg))


def test_modes_may_differ_where_no_numbers_combine():
    sums, least = tuples({1: 5, 2: 7}), tuples({2: 1}, mode="min")
    assert ask_pair(sketch.overlap, sums, least) == 1
    assert ask(sketch.total, ask_pair(sketch.difference, sums, least)) == 5
    with pytest.raises(sketch.SketchError, match="seeds must be equal"):
        ask_pair(sketch.intersection, sums, theta([1], seed=1))
