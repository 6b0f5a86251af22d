"""Building and querying KLL sketches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import INT_MAX, Flags, Floats, IntRows, Ints
from polars_sketch.core.spans import Spans, group_sums
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.value_types import NARROW, REAL, TIME_NANOS, TYPE_NAMES, WHOLE
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.interfaces import ComparesDistributions, Distances, HasQuantiles
from polars_sketch.kinds.parameters import EQUAL_IF_KNOWN, LEAST, Parameter
from polars_sketch.kinds.quantile.comparing import Side, kolmogorov_smirnov, psi_of_quantile_bins
from polars_sketch.kinds.quantile.kll import levels, serialization
from polars_sketch.kinds.quantile.steps import HIGHEST, LOWEST, Steps, fractions_up_to, steps_at
from polars_sketch.kinds.toolkit.weights import total_weights


class Kll(HasQuantiles, ComparesDistributions):
    """The KLL quantile sketch. A header's `extra` is the item type, and `dense` means that items take 4 bytes."""

    name = family = "kll"
    code = 19
    token = Token.ORDINAL
    size = Parameter("k", serialization.MIN_K, serialization.MAX_K, in_merge=LEAST)
    extra = Parameter("item_type", 0, TIME_NANOS, in_merge=EQUAL_IF_KNOWN)
    seeded = False
    ordered = True
    max_rows = serialization.MAX_ROWS

    def check(self, sketches: Sketches) -> None:
        serialization.check(sketches.arrays)

    def complete_output_header(self, output_header: HeadersOut, tokens: Tokens | None) -> None:
        if tokens is not None:
            output_header["extra"] = tokens.item_type & ~NARROW

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        names = np.array(["", *TYPE_NAMES[1:]])[headers["extra"]]
        for item_type, name in (WHOLE, "Int32"), (REAL, "Float32"):
            names[headers["dense"] & (headers["extra"] == item_type)] = name
        return {"k": headers["k"], "item_type": names}

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        total_weights(self, input_sketches.weights_per_group(input_offsets), tokens, group_offsets)
        lengths, wide_input_counts = np.diff(group_offsets), group_sums(~input_sketches.headers["dense"], input_offsets)
        output_headers["dense"] = (wide_input_counts == 0) & ((lengths == 0) | bool(tokens.item_type & NARROW))
        copies = int(tokens.rows[:, -1].max(initial=1)).bit_length() if tokens.weighted else 1
        # All levels together hold at most 3k items, plus 8 for each level.
        max_items = 3 * output_headers["k"].astype(np.int64) + 9 * serialization.MAX_LEVELS
        entries = input_sketches.entries_per_group(input_offsets) + copies * lengths
        capacity = (serialization.MAX_HEADER + 8 * np.minimum(entries, max_items)).sum()
        level_capacity = min(entries.max(), max_items.max() + input_sketches.headers["entries"].max(initial=0) + copies)
        inputs = input_sketches.arrays, input_offsets, tokens.words(), tokens.weights(), group_offsets
        return Spans.written_by(
            levels.extend,
            len(output_headers),
            capacity,
            output_headers,
            *inputs,
            levels.Levels.allocate(level_capacity),
        )

    def item_types(self, sketches: Sketches) -> Ints:
        return sketches.headers["extra"] | NARROW * sketches.headers["dense"]

    def quantiles(self, sketches: Sketches, sketch_indices: Ints, fractions: Floats) -> Ints:
        steps, extremes = _unpack(sketches)
        step_indices = steps_at(steps, sketch_indices, fractions)
        keys = np.select(
            [step_indices == LOWEST, step_indices == HIGHEST],
            list(extremes[sketch_indices].T),
            steps.keys[np.maximum(step_indices, 0)],
        )
        return convert_keys(keys, sketches.headers["extra"][sketch_indices] == REAL)

    def cdf(self, sketches: Sketches, sketch_indices: Ints, values: Ints) -> Floats:
        return fractions_up_to(
            _unpack(sketches)[0],
            sketch_indices,
            convert_keys(values, sketches.headers["extra"][sketch_indices] == REAL),
        )

    def side_of(self, sketches: Sketches) -> Side:
        """Return non-empty sketches in the form in which they are compared."""
        return Side(*sketches.cached(_unpack), self.rank_errors(sketches))

    def distance(self, left: Sketches, sketch_indices: Ints, right: Sketches) -> Distances:
        none_rounded = np.zeros(len(right), np.bool_)
        return kolmogorov_smirnov(self.side_of(left), sketch_indices, self.side_of(right), none_rounded)

    def psi(self, left: Sketches, sketch_indices: Ints, right: Sketches, bins: int) -> Floats:
        return psi_of_quantile_bins(left.cached(_unpack)[0], sketch_indices, right.cached(_unpack)[0], bins)

    def rank_errors(self, sketches: Sketches) -> Floats:
        """Return the rank error that no query exceeds, with 99% confidence, or 0 for an exact sketch.

        The formula is DataSketches' empirical fit.
        """
        min_ks = np.empty(len(sketches), np.int64)
        serialization.read_min_ks(sketches.spans.arrays, min_ks)
        return np.where(min_ks > 0, 2.446 / np.maximum(min_ks, 1) ** 0.9433, 0)


def _unpack(sketches: Sketches) -> tuple[Steps, IntRows]:
    """Return the sketches' step functions, and a row with each one's minimum and maximum key."""
    steps, extremes = Steps.allocate(sketches), np.empty((len(sketches), 2), np.int64)
    levels.unpack(sketches.arrays, levels.Levels.allocate(sketches.headers["entries"].max()), steps, extremes)
    return steps, extremes


def convert_keys(words: Ints, are_real: Flags) -> Ints:
    """Convert words to keys or back, like `serialization.key_of`, for arrays that contain no -0.0."""
    return np.where(are_real, words ^ words >> 63 & INT_MAX, words)
