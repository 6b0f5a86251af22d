"""Rows take each strategy when they should and not otherwise, and the bytes are those of the plain expression."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.batch import merging
from polars_sketch.core import cache_size
from polars_sketch.stream.sources import morsels
from polars_sketch.stream.states import buffered, regroup, shards, strategies, thread_local
from polars_sketch.stream.states.build import BuildState

ROWS = 1_500_000
MEBIBYTE = 1 << 20


@dataclass
class Trace:
    """What was done with the rows. It watches the work itself, and not the choices in `strategies.py`."""

    windows: list = field(default_factory=list)  # The groups of each morsel that went into thread-local sketches.
    flushes: list = field(default_factory=list)  # For each flush, the row buffers that it sorted into their groups.
    bin_counts: list = field(default_factory=list)  # For each chunk that was binned, its number of bins.
    extensions: list = field(default_factory=list)  # The number of rows each time that sketches were extended.
    unions: list = field(default_factory=list)  # The number of inputs of each union.

    @property
    def sorted_rows(self):
        return sum(len(row_buffer) for row_buffers in self.flushes for row_buffer in row_buffers)

    @property
    def rows_gone_alone(self):
        return sum(self.extensions) - self.sorted_rows


@pytest.fixture
def trace(monkeypatch):
    """The processor has room for some 60 thread-local sketches of `hll`, and 30 of `compact_count`."""
    trace = Trace()

    def watch(owner, name, log, entry):
        original = getattr(owner, name)

        def watched(*arguments):
            result = original(*arguments)
            log.append(entry(arguments, result))
            return result

        monkeypatch.setattr(owner, name, watched)

    monkeypatch.setattr(strategies, "core_cache_bytes", lambda: 1 << 17)
    watch(thread_local.ThreadLocalWindows, "add", trace.windows, lambda arguments, _: arguments[3])
    watch(buffered, "flush_by_group", trace.flushes, lambda arguments, _: arguments[0])
    watch(regroup.RowBuffer, "binned", trace.bin_counts, lambda _, row_buffer: len(row_buffer.offsets) - 1)
    watch(BuildState, "_add_rows", trace.extensions, lambda arguments, _: len(arguments[2]))
    watch(merging, "union", trace.unions, lambda arguments, _: len(arguments))
    return trace


@pytest.fixture
def whole_batches(monkeypatch):
    """Each batch is one morsel, whatever the number of threads."""
    monkeypatch.setattr(morsels, "_FIRST_MORSEL_ROWS", morsels.MAX_MORSEL_ROWS)


def batch(rows, groups, first_value=0, first_group=0):
    """Distinct values, dealt to the groups in turn."""
    return pl.DataFrame({"k": first_group + np.arange(rows) % groups, "v": first_value + np.arange(rows)})


def assert_as_plain(result, frame, agg):
    assert_frame_equal(result, frame.group_by("k", maintain_order=True).agg(agg))


def accumulate_and_check(batches, agg):
    accumulator = sketch.Accumulator(agg, by="k")
    for rows in batches:
        accumulator.update(rows)
    assert_as_plain(accumulator.result(), pl.concat(batches), agg)


@pytest.mark.parametrize("builder", [sketch.hll, sketch.compact_count])
@pytest.mark.parametrize("passes", [1, 3])
def test_thread_local_sketches_follow_the_groups_of_sorted_rows(builder, passes, trace, monkeypatch):
    """The first rows have many small groups, and later passes come back to groups that have sketches."""
    monkeypatch.setattr(morsels, "MAX_MORSEL_ROWS", 1 << 15)
    monkeypatch.setattr(strategies, "_MIN_ROWS_PER_ACTIVE_GROUP", 512)
    random = np.random.default_rng(passes)
    days = np.tile(np.arange(ROWS // passes) // 5000, passes)
    frame = pl.DataFrame({"k": np.append(-np.arange(5000) // 5, days), "v": random.integers(0, 10**6, ROWS + 5000)})
    frame = frame.with_columns(pl.col("v") % (pl.col("k") ** 3 + 2))
    assert_as_plain(sketch.group_by(frame, "k").agg(builder("v")), frame, builder("v"))
    later = [window.start for window in trace.windows if window.start > 1000]
    assert max(later) - min(later) > 64


@pytest.mark.parametrize(("groups", "is_thread_local"), [(50, True), (100, False)])
def test_thread_local_sketches_are_for_groups_that_fit_the_cache(groups, is_thread_local, trace):
    frame = batch(ROWS, groups)
    assert_as_plain(sketch.group_by(frame, "k").agg(sketch.hll("v")), frame, sketch.hll("v"))
    assert bool(trace.windows) == is_thread_local
    assert trace.sorted_rows == (0 if is_thread_local else ROWS)


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize(
    ("agg", "batches", "windows"),
    [
        pytest.param(sketch.hll("v"), [(140_000, 2)], [range(2)], id="a long update"),
        pytest.param(sketch.hll("v"), [(120_000, 2)], [], id="a short update"),
        pytest.param(sketch.pcsa("v"), [(140_000, 2)], [], id="a kind without thread-local sketches"),
        pytest.param(sketch.hll("v", lg_k=4), [(140_000, 600)], [], id="few rows a group"),
        pytest.param(sketch.hll("v"), [(100, 100), (170_000, 40, 0, 100)], [range(100, 140)], id="long active groups"),
        pytest.param(sketch.hll("v"), [(100, 100), (150_000, 40, 0, 100)], [], id="short active groups"),
        pytest.param(sketch.hll("v"), [(100, 100), (300_000, 70, 0, 100)], [], id="too many active groups"),
    ],
)
def test_thread_local_sketches_need_many_rows_each(agg, batches, windows, trace):
    accumulate_and_check([batch(*shape) for shape in batches], agg)
    assert trace.windows == windows


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("builder", [sketch.theta, sketch.distinct_sample, sketch.recordinality])
@pytest.mark.parametrize("prefiltered_groups", [4, 1])
def test_a_prefilter_drops_the_rows_that_cannot_change_a_sketch(builder, prefiltered_groups, trace, monkeypatch):
    """The first batch causes a flush. The second is as long, so about k of a group's hashes pass the prefilter."""
    if prefiltered_groups < 4:
        monkeypatch.setattr(strategies, "MAX_PREFILTERED_GROUPS", prefiltered_groups)
    rows, k = 200_000, 256
    agg = builder("v", lg_k=8) if builder is sketch.theta else builder("v", k=k)
    accumulate_and_check([batch(rows, 4), batch(rows, 4, first_value=rows)], agg)
    passed = trace.sorted_rows - rows - (4 - prefiltered_groups) * rows // 4
    assert passed == pytest.approx(prefiltered_groups * k, abs=4 * np.sqrt(2 * prefiltered_groups * k))


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("agg", [sketch.pcsa("v"), sketch.theta("v", lg_k=17)], ids=["no prefilter", "not yet full"])
def test_without_a_prefilter_every_row_is_buffered(agg, trace):
    accumulate_and_check([batch(200_000, 4), batch(200_000, 4, first_value=200_000)], agg)
    assert [sum(map(len, row_buffers)) for row_buffers in trace.flushes] == [200_000, 200_000]


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize(
    ("rows", "groups", "is_binned"),
    [
        pytest.param(9000, 10, True, id="a long morsel"),
        pytest.param(8000, 10, False, id="a short morsel"),
        pytest.param(18_000, 2000, True, id="nine rows a bin"),
        pytest.param(14_000, 2000, False, id="seven rows a bin"),
        pytest.param(40_000, 40_000, True, id="groups that share bins"),
    ],
)
def test_a_morsel_is_binned_at_once_if_its_bins_get_several_rows(rows, groups, is_binned, trace):
    accumulate_and_check([batch(rows, groups), batch(rows, groups, first_value=rows)], sketch.recordinality("v"))
    (row_buffers,) = trace.flushes
    assert [row_buffer.offsets is not None for row_buffer in row_buffers] == [is_binned, is_binned]


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("group_counts", [[30_000], [35_000], [120_000], [1000, 35_000]], ids=str)
def test_very_many_groups_share_bins(group_counts, trace):
    """In the last case, rows wait in a bin for each group when the groups become too many for that."""
    batches = [batch(250_000, groups, first_value=groups) for groups in group_counts]
    accumulate_and_check(batches, sketch.recordinality("v", k=2))
    for groups, bins in zip(group_counts, trace.bin_counts, strict=True):
        assert bins >= groups if groups <= 30_000 else 128 < bins <= 256


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize(
    ("builder", "batches", "rows_gone_alone"),
    [
        pytest.param(sketch.kll, [(70_000, 1)], 70_000, id="a long morsel"),
        pytest.param(sketch.kll, [(60_000, 1)], 0, id="a short morsel"),
        pytest.param(sketch.kll, [(70_000, 2)], 0, id="two groups"),
        pytest.param(sketch.kll, [(10, 1), (70_000, 1)], 0, id="behind a short morsel, to keep the order"),
        pytest.param(sketch.exact, [(70_000, 1), (60_000, 1)], 70_000, id="only until the sketch is large"),
    ],
)
def test_a_long_morsel_of_the_only_group_goes_in_alone(builder, batches, rows_gone_alone, trace):
    accumulate_and_check([batch(*shape) for shape in batches], builder("v"))
    assert trace.rows_gone_alone == rows_gone_alone


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize(("builder", "unions"), [(sketch.pcsa, [2, 2]), (sketch.kll, [])])
def test_morsels_go_in_side_by_side_only_where_a_merge_is_exact(builder, unions, trace):
    accumulate_and_check([batch(70_000, 1, first_value=70_000 * number) for number in range(4)], builder("v"))
    assert (trace.extensions, trace.flushes, trace.unions) == ([70_000] * 4, [], unions)


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("builder", [sketch.pcsa, sketch.exp_histogram, sketch.kll, sketch.recordinality, sketch.exact])
@pytest.mark.parametrize("later_groups", [1, 3])
def test_the_only_group_may_be_joined_by_others(builder, later_groups, trace):
    rows = np.arange(600_000)
    values = np.random.default_rng(0).integers(0, 1 + rows // 100)
    frame = pl.DataFrame({"k": (rows >= 450_000) * (rows % later_groups), "v": values})
    accumulate_and_check(list(frame.iter_slices(150_000)), builder("v"))
    # The prefilter of `recordinality` leaves only short morsels after the first flush.
    rows_of_one_group = 600_000 if later_groups == 1 else 450_000
    assert trace.rows_gone_alone == (150_000 if builder is sketch.recordinality else rows_of_one_group)


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize(
    ("groups", "stored_values", "rows", "allowance"),
    [
        pytest.param(2, 2, 10_000, MEBIBYTE, id="a mebibyte at least"),
        pytest.param(500, 500, 50_000, 8192 * 500, id="8 KB a group"),
        pytest.param(20_000, 20_000, 200_000, 64 * MEBIBYTE + 160 * 20_000, id="the cap for many groups"),
        pytest.param(2, 100_000, 10_000, MEBIBYTE, id="large sketches"),
    ],
)
def test_rows_wait_until_they_outweigh_the_sketches(groups, stored_values, rows, allowance, trace):
    """Rows may take twice the sketches' bytes, and the allowance in docs/large-data.md. A hash takes 8 bytes."""
    agg, first, repeated = sketch.theta("v", lg_k=17), batch(stored_values, groups), batch(rows, groups)
    accumulator = sketch.Accumulator(agg, by="k")
    accumulator.merge(stored := first.group_by("k", maintain_order=True).agg(agg))
    batches_that_fit = (2 * stored["v"].bin.size().sum() + allowance) // (8 * rows)
    for _ in range(batches_that_fit + 1):
        accumulator.update(repeated)
    # Python's own memory for each row buffer counts too, and may bring the flush forward by one batch.
    assert [len(row_buffers) for row_buffers in trace.flushes] in ([batches_that_fit], [batches_that_fit + 1])
    assert_as_plain(accumulator.result(), pl.concat([first, repeated]), agg)


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("builder", [sketch.theta, sketch.kll, sketch.frequent_items])
@pytest.mark.parametrize(("step", "flushed_buffers"), [(999, [3, 1]), (0, [4])], ids=["sorted", "not sorted"])
def test_the_rows_of_complete_groups_are_flushed_early(builder, step, flushed_buffers, trace):
    """Each batch shares one group with the batch before it, unless all batches have the same groups."""
    accumulate_and_check([batch(70_000, 1000, 70_000 * i, step * i) for i in range(4)], builder("v"))
    assert [len(row_buffers) for row_buffers in trace.flushes] == flushed_buffers


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize(
    "agg",
    [
        sketch.frequent_items("v", weight="v"),
        sketch.frequent_directions(pl.concat_arr("v", "k")),
        sketch.merge("stored"),
    ],
    ids=["weights", "vectors", "a merge"],
)
def test_rows_are_not_flushed_early_if_that_could_change_the_bytes(agg, trace):
    """Nor may a flush cover only some groups. Both would depend on the group ids, and so on the threads' timing."""
    stored = pl.lit(batch(1, 1).select(sketch.kll("v")).item())
    accumulator = sketch.Accumulator(agg, by="k")
    for i in range(4):
        accumulator.update(batch(30_000, 1000, first_group=1000 * i).with_columns(stored=stored))
    assert not trace.flushes
    accumulator.result()
    assert [row_buffer.groups for row_buffer in trace.flushes[0]] == [range(1000 * i) for i in (1, 2, 3, 4)]


@pytest.mark.usefixtures("whole_batches")
def test_sorted_rows_wait_if_their_groups_already_have_large_sketches(trace):
    """Otherwise every file that is sorted by the key would rewrite all sketches."""
    agg, first = sketch.theta("v"), batch(1_000_000, 4000)
    later = [batch(70_000, 1000, first_group=1000 * i) for i in range(4)]
    accumulator = sketch.Accumulator(agg, by="k")
    accumulator.merge(first.group_by("k", maintain_order=True).agg(agg))
    for rows in later:
        accumulator.update(rows)
    assert not trace.flushes
    assert_as_plain(accumulator.result(), pl.concat([first, *later]), agg)


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("later_groups", [[3], [40_001], [500, 40_001]], ids=str)
def test_a_flush_leaves_the_other_groups_alone(later_groups, monkeypatch):
    """The later groups start and end in the middle of a bin, if they are so many that they share bins."""
    agg, first = sketch.recordinality("v", k=2), batch(60_000, 60_000)
    later = [batch(50_000, groups, first_value=10**6 * groups, first_group=12_345) for groups in later_groups]
    accumulator = sketch.Accumulator(agg, by="k")
    accumulator.merge(first.group_by("k", maintain_order=True).agg(agg))
    group_counts, add_rows = [], BuildState._add_rows
    monkeypatch.setattr(BuildState, "_add_rows", lambda *given: group_counts.append(len(given[1])) or add_rows(*given))
    for rows in later:
        accumulator.update(rows)
    assert_as_plain(accumulator.result(), pl.concat([first, *later]), agg)
    # A few group ids are unused.
    assert later_groups[-1] <= sum(group_counts) < 1.1 * later_groups[-1]


def test_many_small_flushes_do_not_leave_many_runs(monkeypatch):
    monkeypatch.setattr(shards, "_MAX_SMALL_RUNS", 8)
    run_counts, create = [], shards.Shards.__init__
    monkeypatch.setattr(
        shards.Shards, "__init__", lambda self, runs=(): run_counts.append(len(runs)) or create(self, runs)
    )
    accumulator, batches = sketch.Accumulator(sketch.theta("v"), by="k"), [batch(9, 1, 0, day) for day in range(30)]
    for rows in batches:
        accumulator.update(rows)
        result = accumulator.result()
    assert_as_plain(result, pl.concat(batches), sketch.theta("v"))
    assert max(run_counts) == 9


@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("builder", [sketch.theta, sketch.distinct_sample, sketch.recordinality])
def test_a_prefilter_passes_the_rows_of_a_group_that_has_had_only_nulls(builder):
    only_null = pl.DataFrame({"k": [-1], "v": [None]}, dict.fromkeys("kv", pl.Int64))
    accumulate_and_check([only_null, batch(200_000, 2), batch(100, 1, first_group=-1)], builder("v"))


@pytest.mark.parametrize(
    ("text", "size"), [("512K\n", 1 << 19), ("2M\n", 1 << 21), ("0K", 1 << 18), ("64M", 1 << 22), ("?", 1 << 20)]
)
def test_the_size_of_the_cache_is_read_and_kept_in_reason(text, size, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_size, "_SYSFS_PATH", tmp_path / "size")
    assert cache_size.core_cache_bytes.__wrapped__() == 1 << 20
    (tmp_path / "size").write_text(text)
    assert cache_size.core_cache_bytes.__wrapped__() == size
