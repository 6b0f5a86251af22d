"""Building and querying exponential histograms."""

import numpy as np

from polars_sketch.core.jit import INFINITY_BITS, INT_MAX, Floats, IntRows, Ints, IntsOut, kernel
from polars_sketch.core.memory import float_of
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.value_types import MEASURED
from polars_sketch.kinds.contract import HeadersOut, Sketches
from polars_sketch.kinds.interfaces import ComparesDistributions, Distances, HasBuckets, HasQuantiles
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.quantile.comparing import Side, kolmogorov_smirnov, psi_of_quantile_bins
from polars_sketch.kinds.quantile.exp_histogram import body, counting, indexing
from polars_sketch.kinds.quantile.steps import HIGHEST, LOWEST, Steps, fractions_up_to, steps_at
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind
from polars_sketch.kinds.toolkit.weights import total_weights

_POINTS = np.array([-body.INFINITY_KEY, 0, body.INFINITY_KEY])  # These keys stand for single values, not ranges.
_EXACT_BELOW = 2.0**53  # From here on, several integers may round to one float.


class ExpHistogram(EnvelopedKind, HasQuantiles, HasBuckets, ComparesDistributions):
    """A histogram with exponentially growing buckets, whose quantiles have a bounded relative error."""

    name = family = "exp_histogram"
    code = 18
    token = Token.MEASURE
    size = Parameter("max_buckets", 64, 1 << 20, in_merge=LEAST)
    extra = Parameter("scale", 0, indexing.MAX_SCALE, in_merge=LEAST)
    seeded = False
    merges_in_segments = True

    def check(self, sketches: Sketches) -> None:
        body.check(sketches.arrays)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        total_weights(self, input_sketches.weights_per_group(input_offsets), tokens, group_offsets)
        entries = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        capacity = (HEADER_SIZE + body.FIXED_SIZE + body.BUCKET_SIZE * np.minimum(entries, output_headers["k"])).sum()
        inputs = input_sketches.spans.arrays, input_offsets, tokens.words(), tokens.weights(), group_offsets
        scratch = counting.Scratch.allocate(int(output_headers["extra"].max()), int(entries.max()))
        return Spans.written_by(counting.extend, len(output_headers), capacity, output_headers, *inputs, scratch)

    def item_types(self, sketches: Sketches) -> Ints:
        return np.full(len(sketches), MEASURED)

    def quantiles(self, sketches: Sketches, sketch_indices: Ints, fractions: Floats) -> Ints:
        steps, scales, extremes = _unpack(sketches)
        step_indices = steps_at(steps, sketch_indices, fractions)
        ends = [steps.group_offsets[sketch_indices], steps.group_offsets[sketch_indices + 1] - 1]
        keys = steps.keys[np.select([step_indices == LOWEST, step_indices == HIGHEST], ends, step_indices)]
        minimum, maximum = extremes[sketch_indices].T
        values = np.clip(
            np.sign(keys) * indexing.midpoints(_bucket_indices(keys), scales[sketch_indices]), minimum, maximum
        )
        choices = [np.where(keys < 0, -np.inf, np.inf), minimum, maximum]
        cases = [np.abs(keys) == body.INFINITY_KEY, step_indices == LOWEST, step_indices == HIGHEST]
        return np.select(cases, choices, values).view(np.int64)

    def cdf(self, sketches: Sketches, sketch_indices: Ints, values: Ints) -> Floats:
        (steps, scales, extremes), keys = _unpack(sketches), np.empty(len(sketch_indices), np.int64)
        _keys_of(values, sketch_indices, scales, extremes.ravel(), indexing.mantissa_table(), keys)
        return fractions_up_to(steps, sketch_indices, keys)

    def buckets(self, sketches: Sketches) -> tuple[Ints, IntRows]:
        steps, scales, _ = _unpack(sketches)
        keys, lengths, counts = steps.keys, np.diff(steps.group_offsets), np.diff(steps.totals, prepend=0)
        counts[steps.group_offsets[:-1]] = steps.totals[steps.group_offsets[:-1]]
        magnitudes = np.array(
            [indexing.edges(_bucket_indices(keys) + end, np.repeat(scales, lengths)) for end in (0, 1)]
        )
        magnitudes[:, keys == 0], magnitudes[:, np.abs(keys) == body.INFINITY_KEY] = 0, np.inf
        return lengths, np.column_stack([*np.where(keys < 0, -magnitudes[::-1], magnitudes).view(np.int64), counts])

    def relative_errors(self, sketches: Sketches) -> Floats:
        ratios = 2.0 ** (2.0 ** -_unpack(sketches)[1])
        return (ratios - 1) / (ratios + 1)

    def distance(self, left: Sketches, sketch_indices: Ints, right: Sketches) -> Distances:
        left_side, right_side = _to_common_scale(left[sketch_indices], right)
        extremes = np.hstack([left_side.extremes, right_side.extremes])
        is_one_value = (extremes == extremes[:, :1]).all(axis=1) & (np.abs(extremes[:, 0]) < _EXACT_BELOW)
        return kolmogorov_smirnov(left_side, np.arange(len(right)), right_side, ~is_one_value, _POINTS)

    def psi(self, left: Sketches, sketch_indices: Ints, right: Sketches, bins: int) -> Floats:
        left_side, right_side = _to_common_scale(left[sketch_indices], right)
        return psi_of_quantile_bins(left_side.steps, np.arange(len(right)), right_side.steps, bins)


def _to_common_scale(left: Sketches, right: Sketches) -> list[Side]:
    """Return both sides, downscaled to the lower scale of each pair. Their extremes include infinities."""
    unpacked, sides = [_unpack(left), _unpack(right)], []
    for (group_offsets, keys, totals), scales, finite_extremes in unpacked:
        shifts = np.repeat(scales - np.minimum(unpacked[0][1], unpacked[1][1]), np.diff(group_offsets))
        downscaled_keys = np.sign(keys) * ((_bucket_indices(keys) >> shifts) + body.KEY_OFFSET)
        ends = keys[np.column_stack([group_offsets[:-1], group_offsets[1:] - 1])]
        extremes = np.where(np.abs(ends) == body.INFINITY_KEY, np.copysign(np.inf, ends), finite_extremes)
        steps = Steps(group_offsets, np.where(np.isin(keys, _POINTS), keys, downscaled_keys), totals)
        sides.append(Side(steps, extremes, np.zeros(len(scales))))
    return sides


def _unpack(sketches: Sketches) -> tuple[Steps, Ints, Floats]:
    """Return the sketches' step functions, their scales, and a row with each one's finite minimum and maximum."""
    steps, scales, extremes = Steps.allocate(sketches), np.empty(len(sketches), np.int64), np.empty(2 * len(sketches))
    body.unpack(sketches.spans.arrays, steps, scales, extremes)
    return steps, scales, extremes.reshape(-1, 2)


def _bucket_indices(keys: Ints) -> Ints:
    """Return the bucket index of each key, or 0 for the keys of zero and the infinities, which are not buckets."""
    return np.where((keys == 0) | (np.abs(keys) == body.INFINITY_KEY), 0, np.abs(keys) - body.KEY_OFFSET)


@kernel
def _keys_of(values: Ints, sketch_indices: Ints, scales: Ints, extremes: Floats, table: Ints, keys: IntsOut) -> None:
    """Write the last key that each value's rank includes: its bucket, or that of -inf if it is below the minimum."""
    for i in range(len(values)):
        value, magnitude_bits, sign = float_of(values[i]), values[i] & INT_MAX, 1 - 2 * (values[i] < 0)
        if magnitude_bits >= INFINITY_BITS:
            keys[i] = sign * body.INFINITY_KEY
        elif value < extremes[2 * sketch_indices[i]]:
            keys[i] = -body.INFINITY_KEY
        elif magnitude_bits:
            index = indexing.index_of(magnitude_bits, table) >> indexing.MAX_SCALE - scales[sketch_indices[i]]
            keys[i] = sign * (index + body.KEY_OFFSET)
        else:
            keys[i] = 0
