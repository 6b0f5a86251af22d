"""Builds and merges the samples of distinct values, which stand in for the values that a `top` sketch has dropped.

A sample is a `tuple_sketch` of the smallest hashes, each with its exact number of rows. A state has one only if its
column has no quantiles and its `top` sketch has dropped values. Otherwise its sample is null. It is also null if it is
unknown: for a state of format 1, after a change of dtype that changes the hashes, and after a merge with such a state.
"""

import numpy as np

from polars_sketch.batch import building, querying
from polars_sketch.batch.merging import merge
from polars_sketch.batch.reading import reopen
from polars_sketch.core.jit import Flags, IntRows, IntRowsOut, Ints, IntsOut, kernel
from polars_sketch.core.memory import bits_of
from polars_sketch.core.spans import NULL, Spans, group_id_of_each_row, group_sums, offsets_of
from polars_sketch.core.tokens import HASH, Tokens
from polars_sketch.kinds.distinct.theta.serialization import thetas_of
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.interfaces import COUNT
from polars_sketch.kinds.profile import SAMPLE, TOP
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD
from polars_sketch.profiles.long_values import whole_value_hashes

# Only the hashes below a limit are offered to a sample. This many distinct hashes are expected there, which is 7
# standard errors more than the sample needs.
_HASHES_BELOW_LIMIT = 1.25 * 2**SAMPLE.k


def has_dropped_values(top: Spans) -> Flags:
    """Return which of these valid `top` sketches do not list all of their values."""
    return body.levels_of(top) > 0


def samples_of(tokens: Tokens, group_offsets: Ints, top: Spans, distinct: Spans) -> Spans:
    """Build the sample of each group of VALUE tokens that needs one. `top` and `distinct` are built from the same."""
    samples, groups = Spans.nulls(len(top)), np.flatnonzero(has_dropped_values(top))
    if not len(groups):
        return samples
    rates = np.minimum(_HASHES_BELOW_LIMIT / querying.estimate(distinct[groups]), 1)
    limits = np.where(rates < 1, (rates * 2**62).astype(np.int64) * 2, NO_THRESHOLD)
    pairs, pair_offsets = np.empty((len(tokens) + 1, 2), np.int64), np.zeros(len(groups) + 1, np.int64)
    _pairs_below(tokens.rows, group_offsets, groups, limits, pairs, pair_offsets)
    built = building.build(SAMPLE, Tokens(pairs[: pair_offsets[-1]]), pair_offsets)
    # A sample that has dropped nothing got too few hashes, and would pass for a list of all values.
    return samples.replace(groups, built.null_unless(thetas_of(reopen(SAMPLE.kind, built)) < NO_THRESHOLD))


def merged_samples(samples: Spans, top: Spans, group_offsets: Ints, is_wanted: Flags) -> Spans:
    """Merge each group of samples for which `is_wanted` is true. `top` has the `top` sketch beside each sample."""
    has_dropped = has_dropped_values(top)
    is_wanted = is_wanted & (group_sums(has_dropped & (samples.sizes == NULL), group_offsets) == 0)
    if not is_wanted.any():
        return Spans.nulls(len(is_wanted))
    is_input = is_wanted[group_id_of_each_row(group_offsets)]
    # A complete list has every hash and count, so the lists of each group make one more sample.
    is_listed = is_input & (body.levels_of(top) == 0)
    listed = body.parse(reopen(TOP.kind, top[is_listed]))
    pairs = np.column_stack([whole_value_hashes(listed.entries), (listed.entries[:, COUNT] * 1.0).view(np.int64)])
    stored = merge(samples.null_unless(is_input & has_dropped), group_offsets)
    pair_offsets = listed.group_offsets[offsets_of(is_listed)[group_offsets]]
    return building.extend(SAMPLE, stored, Tokens(pairs), pair_offsets).null_unless(is_wanted)


@kernel
def _pairs_below(
    tokens: IntRows, group_offsets: Ints, groups: Ints, limits: Ints, pairs: IntRowsOut, pair_offsets: IntsOut
) -> None:
    """For each of `groups`, write a PAIR token for every row whose hash is below the group's limit.

    The token's number is the row's weight. `pairs` must have one row more than `tokens`.
    """
    end = 0
    for i in range(len(groups)):
        for row in range(group_offsets[groups[i]], group_offsets[groups[i] + 1]):
            weight = tokens[row, COUNT] if tokens.shape[1] > COUNT else 1
            pairs[end, 0], pairs[end, 1] = tokens[row, HASH], bits_of(float(weight))
            end += tokens[row, HASH] < limits[i]
        pair_offsets[i + 1] = end
