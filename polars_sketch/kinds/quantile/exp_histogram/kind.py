"""Building and reading exponential histograms."""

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
from polars_sketch.kinds.quantile.steps import HIGHEST, LOWEST, Steps, shares_up_to, steps_at
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind
from polars_sketch.kinds.toolkit.weights import total_weights

_POINTS = np.array([-body.INFINITY_KEY, 0, body.INFINITY_KEY])  # Each of these keys stands for one value.
_EXACT_BELOW = 2.0**53  # Beyond, one float may stand for several integers.


class ExpHistogram(EnvelopedKind, HasQuantiles, HasBuckets, ComparesDistributions):
    name = family = "exp_histogram"
    code = 18
    token = Token.MEASURE
    size = Parameter("max_buckets", 64, 1 << 20, in_merge=LEAST)
    extra = Parameter("scale", 0, indexing.MAX_SCALE, in_merge=LEAST)
    seeded = False
    merges_in_parts = True

    def check(self, sketches: Sketches) -> None:
        body.check(sketches.arrays)

    def extend(
        self, output_headers: HeadersOut, input_sketches: Sketches, input_offsets: Ints, tokens: Tokens, groups: Ints
    ) -> Spans:
        total_weights(self, input_sketches.weights_in(input_offsets), tokens, groups)
        entries = input_sketches.entries_in(input_offsets) + np.diff(groups)
        capacity = (HEADER_SIZE + body.FIXED_SIZE + body.BUCKET_SIZE * np.minimum(entries, output_headers["k"])).sum()
        inputs = input_sketches.spans.arrays, input_offsets, tokens.words(), tokens.weights(), groups
        scratch = counting.Scratch.of(int(output_headers["extra"].max()), int(entries.max()))
        return Spans.written_by(counting.extend, len(output_headers), capacity, output_headers, *inputs, scratch)

    def item_types(self, sketches: Sketches) -> Ints:
        return np.full(len(sketches), MEASURED)

    def quantiles(self, sketches: Sketches, which: Ints, shares: Floats) -> Ints:
        steps, scales, extremes = _unpacked(sketches)
        found = steps_at(steps, which, shares)
        ends = [steps.groups[which], steps.groups[which + 1] - 1]
        keys = steps.keys[np.select([found == LOWEST, found == HIGHEST], ends, found)]
        least, greatest = extremes[which].T
        values = np.clip(np.sign(keys) * indexing.middles(_indices(keys), scales[which]), least, greatest)
        choices = [np.where(keys < 0, -np.inf, np.inf), least, greatest]
        cases = [np.abs(keys) == body.INFINITY_KEY, found == LOWEST, found == HIGHEST]
        return np.select(cases, choices, values).view(np.int64)

    def cdf(self, sketches: Sketches, which: Ints, values: Ints) -> Floats:
        (steps, scales, extremes), keys = _unpacked(sketches), np.empty(len(which), np.int64)
        _keys_of(values, which, scales, extremes.ravel(), indexing.cell_table(), keys)
        return shares_up_to(steps, which, keys)

    def buckets(self, sketches: Sketches) -> tuple[Ints, IntRows]:
        steps, scales, _ = _unpacked(sketches)
        keys, lengths, counts = steps.keys, np.diff(steps.groups), np.diff(steps.totals, prepend=0)
        counts[steps.groups[:-1]] = steps.totals[steps.groups[:-1]]
        sizes = np.array([indexing.edges(_indices(keys) + end, np.repeat(scales, lengths)) for end in (0, 1)])
        sizes[:, keys == 0], sizes[:, np.abs(keys) == body.INFINITY_KEY] = 0, np.inf
        return lengths, np.column_stack([*np.where(keys < 0, -sizes[::-1], sizes).view(np.int64), counts])

    def relative_errors(self, sketches: Sketches) -> Floats:
        ratios = 2.0 ** (2.0 ** -_unpacked(sketches)[1])
        return (ratios - 1) / (ratios + 1)

    def distance(self, left: Sketches, which: Ints, right: Sketches) -> Distances:
        first, second = _at_one_scale(left[which], right)
        extremes = np.hstack([first.extremes, second.extremes])
        is_one_value = (extremes == extremes[:, :1]).all(axis=1) & (np.abs(extremes[:, 0]) < _EXACT_BELOW)
        return kolmogorov_smirnov(first, np.arange(len(right)), second, ~is_one_value, _POINTS)

    def psi(self, left: Sketches, which: Ints, right: Sketches, bins: int) -> Floats:
        first, second = _at_one_scale(left[which], right)
        return psi_of_quantile_bins(first.steps, np.arange(len(right)), second.steps, bins)


def _at_one_scale(left: Sketches, right: Sketches) -> list[Side]:
    """Both sides in the coarser buckets of each pair. Their extremes include the infinities."""
    unpacked, sides = [_unpacked(left), _unpacked(right)], []
    for (groups, keys, totals), scales, finite in unpacked:
        shifts = np.repeat(scales - np.minimum(unpacked[0][1], unpacked[1][1]), np.diff(groups))
        coarser = np.sign(keys) * ((_indices(keys) >> shifts) + body.KEY_OFFSET)
        ends = keys[np.column_stack([groups[:-1], groups[1:] - 1])]
        extremes = np.where(np.abs(ends) == body.INFINITY_KEY, np.copysign(np.inf, ends), finite)
        steps = Steps(groups, np.where(np.isin(keys, _POINTS), keys, coarser), totals)
        sides.append(Side(steps, extremes, np.zeros(len(scales))))
    return sides


def _unpacked(sketches: Sketches) -> tuple[Steps, Ints, Floats]:
    steps, scales, extremes = Steps.room_for(sketches), np.empty(len(sketches), np.int64), np.empty(2 * len(sketches))
    body.unpack(sketches.spans.arrays, steps, scales, extremes)
    return steps, scales, extremes.reshape(-1, 2)


def _indices(keys: Ints) -> Ints:
    """0 for the keys of zero and of the infinities, which are no buckets."""
    return np.where((keys == 0) | (np.abs(keys) == body.INFINITY_KEY), 0, np.abs(keys) - body.KEY_OFFSET)


@kernel
def _keys_of(values: Ints, which: Ints, scales: Ints, extremes: Floats, cells: Ints, keys: IntsOut) -> None:
    """The last step that counts for each value: its own bucket, unless it lies below all finite values."""
    for at in range(len(values)):
        value, size_bits, sign = float_of(values[at]), values[at] & INT_MAX, 1 - 2 * (values[at] < 0)
        if size_bits >= INFINITY_BITS:
            keys[at] = sign * body.INFINITY_KEY
        elif value < extremes[2 * which[at]]:
            keys[at] = -body.INFINITY_KEY
        elif size_bits:
            index = indexing.index_of(size_bits, cells) >> indexing.MAX_SCALE - scales[which[at]]
            keys[at] = sign * (index + body.KEY_OFFSET)
        else:
            keys[at] = 0
