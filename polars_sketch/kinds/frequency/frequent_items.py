"""Frequent items: Misra and Gries (1982), merged as in Agarwal et al. (2012), "Mergeable summaries".

A sketch's *level* is the total by which all counters have been decremented. It is therefore the maximum count of any
value that is not listed. The classic Misra-Gries counter of a listed value is COUNT + SLACK - level. Storing COUNT and
SLACK separately gives tighter bounds than that counter: a value that has been listed from the start has an exact count.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Flags, IntRows, IntRowsOut, Ints, IntsOut, helper, inline, kernel
from polars_sketch.core.memory import bytes_at
from polars_sketch.core.murmur import digest, to_hash
from polars_sketch.core.spans import SpanArrays, Spans, group_sums, prefetch_next_span, span_at
from polars_sketch.core.tokens import ADDRESS, HASH, SHAPE, Tokens, value_size
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.frequency.value_counts.base import FindsValues, Inputs, result_labels
from polars_sketch.kinds.frequency.value_counts.body import Summaries, ValueCounts
from polars_sketch.kinds.frequency.value_counts.body_tally import Tally, add_entries, clear
from polars_sketch.kinds.frequency.value_counts.entries import (
    InputArrays,
    fill_table,
    find,
    prefetch_value,
    set_entry,
    slot_word,
    table_for,
)
from polars_sketch.kinds.interfaces import COUNT, ITEM_COLUMNS, SLACK, CountsRows
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit.heaps import push, push_and_pop
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD
from polars_sketch.kinds.toolkit.weights import total_weights


class FrequentItems(FindsValues, CountsRows):
    """A Misra-Gries summary with at most k counters."""

    name = "frequent_items"
    code = 13
    size = Parameter("k", 1, 1 << 24)
    ordered = True

    def is_consistent(self, headers: Headers, summaries: Summaries) -> Flags:
        entries_are_valid = (summaries.max_slacks <= summaries.levels) & (summaries.min_counters > 0)
        # Each decrement accounts for k + 1 rows, and each counter for as many rows as its value.
        max_decrements = (headers["weight"] - summaries.total_counters) // (headers["k"] + 1)
        return entries_are_valid & (headers["entries"] <= headers["k"]) & (summaries.levels <= max_decrements)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        if len(tokens):
            return super().extend(output_headers, input_sketches, input_offsets, tokens, group_offsets)
        sections, lengths = body.sections_of(input_sketches.spans), input_sketches.entries_per_group(input_offsets)
        weights = total_weights(self, group_sums(sections.weights, input_offsets), tokens, group_offsets)
        levels, capacities = group_sums(sections.levels, input_offsets), np.minimum(lengths, output_headers["k"])
        out = _Results.allocate(capacities, levels)
        inputs = sections.entries.arrays, sections.levels, input_offsets, lengths
        _merge_bodies(output_headers, *inputs, Tally.allocate(lengths.max()), out)
        labels = result_labels(sections.labels, input_offsets, tokens.label, np.empty(0, np.int64))
        return body.write(ValueCounts(out.entries[: out.offsets[-1]], out.offsets, weights, levels, labels))

    def combine(self, output_headers: Headers, inputs: Inputs) -> tuple[IntRows, Ints, Ints, Ints]:
        weights = group_sums(inputs.stored.weights, inputs.input_offsets) + inputs.token_counts
        levels = group_sums(inputs.stored.levels, inputs.input_offsets)
        capacities = np.minimum(inputs.lengths, output_headers["k"])
        out = _Results.allocate(capacities, levels)
        # Weighted rows are merged in as one more sketch. Added one by one, each could cost a pass over all counters.
        if inputs.weighted or not len(inputs.tokens):
            inputs.stored.entries[:, SLACK] -= np.repeat(inputs.stored.levels, inputs.stored.lengths)
            _merge_sums(*inputs.tally(np.full(len(output_headers), NO_THRESHOLD)), out)
        else:
            _add_rows(capacities, inputs.arrays, table_for(2 * capacities.max()), levels, out.entries, out.offsets)
        return out.entries[: out.offsets[-1]], out.offsets, weights, levels


class _Results(NamedTuple):
    """The entries that each group keeps, and what a merge needs to select them."""

    entries: IntRowsOut
    offsets: IntsOut
    capacities: Ints  # The most entries that each group may keep.
    levels: IntsOut  # It starts as the sum of each group's input levels.
    heap: IntsOut

    @staticmethod
    def allocate(capacities: Ints, levels: IntsOut) -> "_Results":
        offsets, heap = np.zeros(len(levels) + 1, np.int64), np.empty(capacities.max() + 1, np.int64)
        return _Results(np.empty((capacities.sum(), ITEM_COLUMNS), np.int64), offsets, capacities, levels, heap)


@inline
def _nth_largest_counter(entries: IntRows, n: int, heap: IntsOut) -> int:
    """Return the n-th largest COUNT + SLACK. There must be at least `n` entries, and room for as many in `heap`."""
    # The counters are negated, so that the smallest of the n largest is on top of the max-heap.
    for entry in range(n):
        push(heap, entry, -entries[entry, COUNT] - entries[entry, SLACK])
    for entry in range(n, len(entries)):
        push_and_pop(heap, n, -entries[entry, COUNT] - entries[entry, SLACK])
    return -heap[0]


@helper
def _keep_largest(sums: IntRows, group: int, out: _Results) -> None:
    """Finish a group's merge: decrement all counters by the (k + 1)-th largest, and keep those that stay positive.

    `sums` has an entry for each value. Each input's level has been subtracted from its slack, so that COUNT + SLACK is
    the sum of the classic counters.
    """
    capacity, level, end = out.capacities[group], out.levels[group], out.offsets[group]
    decrement = _nth_largest_counter(sums, capacity + 1, out.heap) if len(sums) > capacity else 0
    for entry in range(len(sums)):
        if sums[entry, COUNT] + sums[entry, SLACK] > decrement:
            # A sketch that does not list a value adds its whole level to that value's slack.
            set_entry(out.entries, end, sums, entry, sums[entry, COUNT], sums[entry, SLACK] + level)
            end += 1
    out.offsets[group + 1], out.levels[group] = end, level + decrement


@kernel
def _merge_sums(sums: IntRows, group_offsets: Ints, out: _Results) -> None:
    """Run `_keep_largest` on each group of sums."""
    for group in range(len(out.levels)):
        _keep_largest(sums[group_offsets[group] : group_offsets[group + 1]], group, out)


@kernel
def _merge_bodies(
    output_headers: Headers,
    serialized: SpanArrays,
    input_levels: Ints,
    input_offsets: Ints,
    lengths: Ints,
    tally: Tally,
    out: _Results,
) -> None:
    """Merge each group of sketches, given their serialized entries.

    `lengths` has the number of entries in each group, and `tally` must fit the largest.
    """
    for group in range(len(output_headers)):
        size, count = clear(tally, lengths[group]), 0
        for row in range(input_offsets[group], input_offsets[group + 1]):
            prefetch_next_span(serialized, row)
            size, count = add_entries(tally, size, count, span_at(serialized, row), input_levels[row])
        _keep_largest(tally.sums[:count], group, out)
        for entry in range(out.offsets[group], out.offsets[group + 1]):
            value = bytes_at(out.entries[entry, ADDRESS], value_size(out.entries[entry, SHAPE]))
            out.entries[entry, HASH] = to_hash(digest(value, output_headers[group].seed)[0])


@kernel
def _add_rows(
    capacities: Ints, inputs: InputArrays, table: IntsOut, levels: IntsOut, out: IntRowsOut, out_offsets: IntsOut
) -> None:
    """Run Misra-Gries on each group's tokens, continuing from its stored sketch, of which there is at most one.

    The rows are added one by one, so that batching does not change the result.
    """
    stored, stored_offsets, tokens, group_offsets = inputs
    for group in range(len(capacities)):
        start = end = out_offsets[group]
        for row in range(stored_offsets[group], stored_offsets[group + 1]):
            set_entry(out, end, stored, row, stored[row, COUNT], stored[row, SLACK])
            end += 1
        capacity, level = capacities[group], levels[group]
        size = fill_table(table, out, start, end, 2 * capacity)
        for row in range(group_offsets[group], group_offsets[group + 1]):
            if not tokens[row, HASH]:
                continue
            prefetch_value(tokens, row)
            entry, slot = find(table, size, out, tokens, row)
            if entry >= 0:
                out[entry, COUNT] += 1
            elif end - start < capacity:
                set_entry(out, end, tokens, row, 1, level)
                table[slot] = slot_word(tokens[row, HASH], end)
                end += 1
            else:
                level, old_end, end = level + 1, end, start
                for entry in range(start, old_end):
                    set_entry(out, end, out, entry, out[entry, COUNT], out[entry, SLACK])
                    end += out[end, COUNT] + out[end, SLACK] > level
                fill_table(table, out, start, end, 2 * capacity)
        out_offsets[group + 1], levels[group] = end, level
