"""Frequent items: Misra and Gries (1982), merged as in Agarwal et al. (2012), "Mergeable summaries".

A sketch's *level* is the total by which all counters have been decremented. It is therefore the maximum count of any
value that is not listed. The classic Misra-Gries counter of a listed value is COUNT + SLACK - level. Storing COUNT and
SLACK separately gives tighter bounds than that counter: a value that has been listed from the start has an exact count.
"""

import numpy as np

from polars_sketch.core.jit import Flags, IntRows, IntRowsOut, Ints, IntsOut, kernel
from polars_sketch.core.spans import group_id_of_each_row, group_sums, offsets_of
from polars_sketch.core.tokens import HASH
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.frequency.value_counts.base import FindsValues, Inputs, any_in_sketch
from polars_sketch.kinds.frequency.value_counts.body import ValueCounts
from polars_sketch.kinds.frequency.value_counts.entries import (
    InputArrays,
    fill_table,
    prefetch_value,
    set_entry,
    slot_of,
    table_for,
)
from polars_sketch.kinds.interfaces import COUNT, ITEM_COLUMNS, SLACK, CountsRows
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD


class FrequentItems(FindsValues, CountsRows):
    """A Misra-Gries summary with at most k counters."""

    name = "frequent_items"
    code = 13
    size = Parameter("k", 1, 1 << 24)
    ordered = True

    def is_consistent(self, headers: Headers, stored: ValueCounts) -> Flags:
        entries, levels = stored.entries, np.repeat(stored.levels, stored.lengths)
        counters = entries[:, COUNT] + entries[:, SLACK] - levels
        is_invalid = any_in_sketch((entries[:, SLACK] > levels) | (counters <= 0), stored)
        # Each decrement accounts for k + 1 rows, and each counter for as many rows as its value.
        max_decrements = (stored.weights - group_sums(counters, stored.group_offsets)) // (headers["k"] + 1)
        return ~is_invalid & (stored.lengths <= headers["k"]) & (stored.levels <= max_decrements)

    def combine(self, output_headers: Headers, inputs: Inputs) -> tuple[IntRows, Ints, Ints, Ints]:
        weights = group_sums(inputs.stored.weights, inputs.input_offsets) + inputs.token_counts
        levels = group_sums(inputs.stored.levels, inputs.input_offsets)
        # Weighted rows are merged in as one more sketch. Added one by one, each could cost a pass over all counters.
        if inputs.weighted or not len(inputs.tokens):
            return *_merge_summaries(output_headers, inputs, levels), weights, levels
        capacities = np.minimum(inputs.lengths, output_headers["k"])
        entries = np.empty((capacities.sum(), ITEM_COLUMNS), np.int64)
        group_offsets = np.zeros(len(output_headers) + 1, np.int64)
        _add_rows(capacities, inputs.arrays, table_for(2 * capacities.max()), levels, entries, group_offsets)
        return entries[: group_offsets[-1]], group_offsets, weights, levels


def _merge_summaries(output_headers: Headers, inputs: Inputs, levels: IntsOut) -> tuple[IntRows, Ints]:
    """Add up each group's counters, and decrement them all by the (k + 1)-th largest.

    Returns the surviving entries and their group offsets, and adds the decrement to `levels`.
    """
    stored = inputs.stored
    # A sketch that does not list a value adds its whole level to that value's slack.
    slack = stored.entries[:, SLACK]
    slack -= np.repeat(stored.levels, stored.lengths)
    entries, group_offsets = inputs.tally(np.full(len(output_headers), NO_THRESHOLD))
    group_ids, counters = group_id_of_each_row(group_offsets), entries[:, COUNT] + entries[:, SLACK]
    entries[:, SLACK] += levels[group_ids]
    decrements, is_overfull = np.zeros(len(output_headers), np.int64), np.diff(group_offsets) > output_headers["k"]
    decrements[is_overfull] = counters[
        np.lexsort((-counters, group_ids))[(group_offsets[:-1] + output_headers["k"])[is_overfull]]
    ]
    levels += decrements
    survives = counters > decrements[group_ids]
    return entries[survives], offsets_of(survives)[group_offsets]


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
        size, level = fill_table(table, out, start, end, 2 * capacities[group]), levels[group]
        for row in range(group_offsets[group], group_offsets[group + 1]):
            if not tokens[row, HASH]:
                continue
            prefetch_value(tokens, row)
            slot = slot_of(table, size, out, tokens, row)
            if table[slot] >= 0:
                out[table[slot], COUNT] += 1
            elif end - start < capacities[group]:
                set_entry(out, end, tokens, row, 1, level)
                table[slot] = end
                end += 1
            else:
                level, old_end, end = level + 1, end, start
                for entry in range(start, old_end):
                    set_entry(out, end, out, entry, out[entry, COUNT], out[entry, SLACK])
                    end += out[end, COUNT] + out[end, SLACK] > level
                fill_table(table, out, start, end, 2 * capacities[group])
        out_offsets[group + 1], levels[group] = end, level
