"""The rules that every kind obeys."""

import itertools
import re

import numpy as np
import polars as pl
import pytest
from cases import CASES, every_kind, exactly_merging_kinds, for_kinds, mergeable_kinds
from hypothesis import given
from hypothesis import strategies as st
from support import ask, ask_pair, column, merged

import polars_sketch as sketch


@exactly_merging_kinds
@given(seed=st.integers(0, 2**32), rows=st.integers(0, 700), spread=st.integers(1, 1000), parts=st.integers(1, 6))
def test_any_split_merges_to_the_one_pass_bytes(case, seed, rows, spread, parts):
    random = np.random.default_rng(seed)
    numbers = [None if value < 0 else value for value in random.integers(-1, spread, rows).tolist()]
    whole = case.of(numbers)
    if case.merge == "any order":
        random.shuffle(numbers)
    cuts = [0, *sorted(random.integers(0, rows + 1, parts - 1)), rows]
    sketches = [case.of(numbers[start:stop]) for start, stop in itertools.pairwise(cuts)]
    assert merged(sketches) == whole
    assert merged([merged(sketches[:2]), merged(sketches[2:])]) == whole
    assert ask_pair(sketch.union, sketches[0], merged(sketches[1:])) == whole


@for_kinds(lambda case: case.merge == "any order")
def test_bytes_agree_at_every_count_around_the_change_of_form(case):
    frame = pl.DataFrame({"n": range(1, 300)}).with_columns(v=pl.int_ranges("n")).explode("v", empty_as_null=False)
    whole = frame.group_by("n").agg(case.expr("v")).sort("n")
    parts = frame.group_by("n", part=pl.col("v") % 3).agg(case.expr("v"))
    assert parts.group_by("n").agg(sketch.merge("v")).sort("n").equals(whole)
    assert whole.select(sketch.is_valid("v").all()).item()


@every_kind
def test_no_values_give_an_empty_sketch(case):
    empty = case.of([])
    assert case.of([None, None]) == empty, "`extend` must skip the tokens of nulls: see NULL_AS_ZERO in core/tokens.py"
    assert ask(case.query, empty) == 0
    assert merged([empty, empty]) == empty
    assert case.of([None, 1, None]) == case.of([1]) != empty


@every_kind
def test_null_sketches_are_skipped_by_merges_and_give_null_elsewhere(case):
    stored = case.of(range(200))
    assert merged([None, stored, None]) == stored
    assert ask_pair(sketch.union, None, stored) == stored
    assert merged([None, None]) is merged([]) is ask_pair(sketch.union, None, None) is None
    for query in (case.query, sketch.info, sketch.is_valid):
        answers = column([stored, None]).select(query("s")).to_series()
        assert answers.is_null().to_list() == [False, True]


@for_kinds(lambda case: case.large)
def test_an_empty_sketch_merges_with_any_size(case):
    small, large = case.of(range(200)), case.of(range(200), **case.large)
    empties = [case.of([]), case.of([], **case.large)]
    assert merged([empties[0], None, large]) == merged([large, empties[0]]) == large
    assert merged([empties[1], small]) == small
    assert merged(empties) == merged(empties[::-1])


@for_kinds(lambda case: case.shrinks and case.merge == "any order")
@pytest.mark.parametrize("n", [3, 40, 5000])
def test_sizes_merge_down_to_the_smallest(case, n):
    parts = [case.of(range(n), **case.large), case.of(range(n, 2 * n)), case.of(range(n, 3 * n), **case.large)]
    direct = case.of([*range(n), *range(n, 2 * n), *range(n, 3 * n)])
    assert {merged(order) for order in itertools.permutations(parts)} == {direct}


@for_kinds(lambda case: case.large and not case.shrinks and case.merge != "refused")
def test_other_size_mismatches_name_both(case):
    ((option, larger),) = case.large.items()
    with pytest.raises(sketch.SketchError, match=rf"{option}={case.small[option]}\b.*{option}={larger}\b"):
        merged([case.of([1]), case.of([2], **case.large)])


@every_kind
def test_a_mismatch_of_kind_names_both(case):
    other = CASES[case.name == "hll"]
    with pytest.raises(sketch.SketchError, match=rf"{case.name}\(.*{other.name}\("):
        merged([case.of([1]), other.of([1])])


@for_kinds(lambda case: case.seeded)
def test_seeds_differ_and_do_not_mix(case):
    first, second = case.of(range(300), seed=1), case.of(range(300), seed=2)
    assert first[32:] != second[32:]
    with pytest.raises(sketch.SketchError, match=r"seed=1\b.*seed=2\b"):
        merged([first, second])


@every_kind
def test_small_groups_are_small(case):
    groups = 500_000 if case.name in ("hll", "theta") else 50_000
    frame = pl.DataFrame({"g": np.arange(2 * groups) // 2, "v": case.values(np.arange(2 * groups))})
    stored = frame.group_by("g").agg(case.builder("v", **case.required))
    assert stored["v"].bin.size().max() < (150 if case.vectors else 100), (
        "a sketch must start small: see sparse_or_dense.py"
    )
    if case.name == "redis_hll":  # It has registers from the first value on, and one pair in 16,384 shares one.
        assert stored.select((sketch.estimate("v") != 2).sum()).item() < 4 * groups / 16384
    elif case.query is sketch.estimate:
        assert stored.select(sketch.estimate("v").unique()).item() == 2, "a distinct counter must start exact"


@every_kind
def test_info_gives_the_kind_and_its_options(case):
    found = ask(sketch.info, case.of(range(100)))
    assert found["kind"] == case.name
    assert case.small.items() <= found.items()
    assert found["lg_k"] is None or "lg_k" in case.small or case.name == "redis_hll"


@every_kind
@pytest.mark.parametrize("n", [0, 1, 5, 20, 300])
def test_every_truncation_and_any_extra_byte_is_refused(case, n):
    stored = case.of(range(n))
    damaged = [stored[:size] for size in range(len(stored))] + [stored + b"\1"]
    # Zeros may pad the DataSketches formats, and no other.
    if case.name == "postgres_hll" and stored[0] in (0x12, 0x13):
        # Its lists have no count, so one that is cut after an entry cannot be told from a shorter one.
        width = 64 if stored[0] == 0x12 else 13
        damaged = [
            serialized for serialized in damaged[:-1] if len(serialized) < 3 or 8 * (len(serialized) - 3) % width >= 8
        ]
        assert not column(damaged).select(sketch.is_valid("s").any()).item()
        return
    assert ask(sketch.is_valid, stored + b"\0") == (case.name in ("hll", "theta"))
    assert not column(damaged).select(sketch.is_valid("s").any()).item()
    for value in damaged[:-1:7]:
        with pytest.raises(sketch.SketchError, match="truncated" if value else "no bytes"):
            ask(case.query, value)
    with pytest.raises(sketch.SketchError, match="longer than" if case.name != "bigquery_hll" else "truncated"):
        merged([stored, damaged[-1]])


@for_kinds(lambda case: case.small)
@pytest.mark.parametrize("bad", [0, -1, 2**63, 12.0, "12", True, None])
def test_a_bad_option_fails_when_the_expression_is_made(case, bad):
    for option in set(case.small) - ({"scale"} if bad == 0 else set()):
        with pytest.raises(sketch.SketchError, match=rf"{option} must be .* got {re.escape(repr(bad))}"):
            case.expr("v", **{option: bad})


@mergeable_kinds
def test_one_column_may_hold_several_kinds(case):
    other = CASES[case.name == "hll"]
    sketches = [case.of(range(50)), other.of(range(70)), None, case.of(range(30, 200)), other.of([])]
    frame = column(sketches).with_columns(g=pl.Series([0, 1, 2, 0, 1]))
    expected = [merged(sketches[::3]), sketches[1], None]
    assert frame.group_by("g").agg(sketch.merge("s")).sort("g")["s"].to_list() == expected
    kinds = frame.select(sketch.info("s").struct.field("kind")).to_series().to_list()
    assert kinds == [case.name, other.name, None, case.name, other.name]
