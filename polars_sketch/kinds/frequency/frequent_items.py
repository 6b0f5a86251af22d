"""Frequent items: Misra and Gries (1982), merged as in Agarwal et al. (2012), "Mergeable summaries".

The level is how often all counters have been lowered, and so the most that an unlisted value can
count. A listed value's classic counter is COUNT + SLACK - level. Keeping the two apart gives
tighter bounds than the counter alone: a value that has been listed from the start is exact.
"""

import numpy as np

from polars_sketch.core.jit import Flags, IntRows, IntRowsOut, Ints, IntsOut, kernel
from polars_sketch.core.spans import group_of_each, group_sums, offsets_of
from polars_sketch.core.tokens import HASH
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.frequency.value_counts.base import FindsValues, Inputs, violations
from polars_sketch.kinds.frequency.value_counts.body import ValueCounts
from polars_sketch.kinds.frequency.value_counts.entries import (
    InputArrays,
    fill_table,
    look_ahead,
    set_entry,
    slot_of,
    table_for,
)
from polars_sketch.kinds.interfaces import COUNT, ITEM_COLUMNS, SLACK, CountsRows
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit.sorting import NO_CEILING


class FrequentItems(FindsValues, CountsRows):
    name = "frequent_items"
    code = 13
    size = Parameter("k", 1, 1 << 24)
    ordered = True

    def is_consistent(self, headers: Headers, stored: ValueCounts) -> Flags:
        entries, levels = stored.entries, np.repeat(stored.levels, stored.lengths)
        counters = entries[:, COUNT] + entries[:, SLACK] - levels
        wrong = violations((entries[:, SLACK] > levels) | (counters <= 0), stored)
        # Each lowering used up k + 1 rows, and each counter holds as many as it says.
        lowerings = (stored.weights - group_sums(counters, stored.groups)) // (headers["k"] + 1)
        return ~wrong & (stored.lengths <= headers["k"]) & (stored.levels <= lowerings)

    def combine(self, output_headers: Headers, inputs: Inputs) -> tuple[IntRows, Ints, Ints, Ints]:
        weights = group_sums(inputs.stored.weights, inputs.parts) + inputs.token_counts
        levels = group_sums(inputs.stored.levels, inputs.parts)
        # Weighted rows count as one more sketch. Row by row, each could cost a pass over all counters.
        if inputs.weighted or not len(inputs.tokens):
            return *_merged(output_headers, inputs, levels), weights, levels
        room = np.minimum(inputs.lengths, output_headers["k"])
        entries, groups = np.empty((room.sum(), ITEM_COLUMNS), np.int64), np.zeros(len(output_headers) + 1, np.int64)
        _count(room, inputs.arrays, table_for(2 * room.max()), levels, entries, groups)
        return entries[: groups[-1]], groups, weights, levels


def _merged(output_headers: Headers, inputs: Inputs, levels: IntsOut) -> tuple[IntRows, Ints]:
    """Add up the counters, and lower them all by the (k + 1)-th largest. Raises `levels` to match."""
    stored = inputs.stored
    # A part that does not list a value adds its whole level to that value's slack.
    slack = stored.entries[:, SLACK]
    slack -= np.repeat(stored.levels, stored.lengths)
    entries, groups = inputs.tally(np.full(len(output_headers), NO_CEILING))
    owners, counters = group_of_each(groups), entries[:, COUNT] + entries[:, SLACK]
    entries[:, SLACK] += levels[owners]
    cuts, crowded = np.zeros(len(output_headers), np.int64), np.diff(groups) > output_headers["k"]
    cuts[crowded] = counters[np.lexsort((-counters, owners))[(groups[:-1] + output_headers["k"])[crowded]]]
    levels += cuts
    kept = counters > cuts[owners]
    return entries[kept], offsets_of(kept)[groups]


@kernel
def _count(
    room: Ints, inputs: InputArrays, table: IntsOut, levels: IntsOut, out: IntRowsOut, out_groups: IntsOut
) -> None:
    """Go on from each group's one stored sketch, row by row, so that batching changes nothing."""
    stored, stored_groups, tokens, groups = inputs
    for group in range(len(room)):
        start = end = out_groups[group]
        for row in range(stored_groups[group], stored_groups[group + 1]):
            set_entry(out, end, stored, row, stored[row, COUNT], stored[row, SLACK])
            end += 1
        size, level = fill_table(table, out, start, end, 2 * room[group]), levels[group]
        for row in range(groups[group], groups[group + 1]):
            if not tokens[row, HASH]:
                continue
            look_ahead(tokens, row)
            slot = slot_of(table, size, out, tokens, row)
            if table[slot] >= 0:
                out[table[slot], COUNT] += 1
            elif end - start < room[group]:
                set_entry(out, end, tokens, row, 1, level)
                table[slot] = end
                end += 1
            else:
                level, full, end = level + 1, end, start
                for entry in range(start, full):
                    set_entry(out, end, out, entry, out[entry, COUNT], out[entry, SLACK])
                    end += out[end, COUNT] + out[end, SLACK] > level
                fill_table(table, out, start, end, 2 * room[group])
        out_groups[group + 1], levels[group] = end, level
