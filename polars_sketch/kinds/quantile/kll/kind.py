"""Building and reading KLL sketches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import INT_MAX, Floats, IntRows, Ints
from polars_sketch.core.spans import Spans, group_sums
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.value_types import NARROW, REAL, TIME_NANOS, TYPE_NAMES, WHOLE
from polars_sketch.kinds.contract import Headers, HeadersOut, MagicBytes, Sketches
from polars_sketch.kinds.interfaces import ComparesDistributions, Distances, HasQuantiles
from polars_sketch.kinds.parameters import EQUAL_IF_KNOWN, LEAST, Parameter
from polars_sketch.kinds.quantile.comparing import Side, kolmogorov_smirnov, psi_of_quantile_bins
from polars_sketch.kinds.quantile.kll import levels, serialization
from polars_sketch.kinds.quantile.steps import HIGHEST, LOWEST, Steps, shares_up_to, steps_at
from polars_sketch.kinds.toolkit.datasketches import KLL_FAMILY
from polars_sketch.kinds.toolkit.weights import total_weights


class Kll(HasQuantiles, ComparesDistributions):
    name = family = "kll"
    code = 19
    token = Token.ORDINAL
    size = Parameter("k", serialization.MIN_K, serialization.MAX_K, in_merge=LEAST)
    extra = Parameter("item_type", 0, TIME_NANOS, in_merge=EQUAL_IF_KNOWN)
    seeded = False
    ordered = True
    max_rows = serialization.MAX_ROWS

    def magic_bytes(self) -> list[MagicBytes]:
        return [MagicBytes(f"....{KLL_FAMILY:02x}")]

    def check(self, sketches: Sketches) -> None:
        serialization.check(sketches.arrays)

    def complete_output_header(self, target: HeadersOut, tokens: Tokens | None) -> None:
        if tokens is not None:
            target["extra"] = tokens.item_type & ~NARROW

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        names = np.array(["", *TYPE_NAMES[1:]])[headers["extra"]]
        for item_type, name in (WHOLE, "Int32"), (REAL, "Float32"):
            names[headers["dense"] & (headers["extra"] == item_type)] = name
        return {"k": headers["k"], "item_type": names}

    def extend(
        self, output_headers: HeadersOut, input_sketches: Sketches, input_offsets: Ints, tokens: Tokens, groups: Ints
    ) -> Spans:
        total_weights(self, input_sketches.weights_in(input_offsets), tokens, groups)
        lengths, wide_priors = np.diff(groups), group_sums(~input_sketches.headers["dense"], input_offsets)
        output_headers["dense"] = (wide_priors == 0) & ((lengths == 0) | bool(tokens.item_type & NARROW))
        copies = int(tokens.rows[:, -1].max(initial=1)).bit_length() if tokens.weighted else 1
        # All levels together never hold more than 3 k items, and 8 for each level.
        most = 3 * output_headers["k"].astype(np.int64) + 9 * serialization.MAX_LEVELS
        entries = input_sketches.entries_in(input_offsets) + copies * lengths
        capacity = (serialization.MAX_HEADER + 8 * np.minimum(entries, most)).sum()
        room = min(entries.max(), most.max() + input_sketches.headers["entries"].max(initial=0) + copies)
        inputs = input_sketches.arrays, input_offsets, tokens.words(), tokens.weights(), groups
        return Spans.written_by(
            levels.extend, len(output_headers), capacity, output_headers, *inputs, levels.Levels.of(room)
        )

    def item_types(self, sketches: Sketches) -> Ints:
        return sketches.headers["extra"] | NARROW * sketches.headers["dense"]

    def quantiles(self, sketches: Sketches, which: Ints, shares: Floats) -> Ints:
        steps, extremes = _unpacked(sketches)
        found = steps_at(steps, which, shares)
        keys = np.select([found == LOWEST, found == HIGHEST], list(extremes[which].T), steps.keys[np.maximum(found, 0)])
        return _flipped(keys, sketches.headers["extra"][which])

    def cdf(self, sketches: Sketches, which: Ints, values: Ints) -> Floats:
        return shares_up_to(_unpacked(sketches)[0], which, _flipped(values, sketches.headers["extra"][which]))

    def distance(self, left: Sketches, which: Ints, right: Sketches, *, rounded: bool = False) -> Distances:
        """If they are `rounded`, values that differ may have become one item."""
        first, second = (Side(*one.once(_unpacked), self.rank_errors(one)) for one in (left, right))
        return kolmogorov_smirnov(first, which, second, np.full(len(right), rounded))

    def psi(self, left: Sketches, which: Ints, right: Sketches, bins: int) -> Floats:
        return psi_of_quantile_bins(left.once(_unpacked)[0], which, right.once(_unpacked)[0], bins)

    def rank_errors(self, sketches: Sketches) -> Floats:
        """What the error of no rank exceeds, 99 times in 100, by DataSketches' fit to its trials. 0 where exact."""
        sizes = np.empty(len(sketches), np.int64)
        serialization.sizes_of_errors(sketches.spans.arrays, sizes)
        return np.where(sizes > 0, 2.446 / np.maximum(sizes, 1) ** 0.9433, 0)


def _unpacked(sketches: Sketches) -> tuple[Steps, IntRows]:
    steps, extremes = Steps.room_for(sketches), np.empty((len(sketches), 2), np.int64)
    levels.unpack(sketches.arrays, levels.Levels.of(sketches.headers["entries"].max()), steps, extremes)
    return steps, extremes


def _flipped(words: Ints, item_types: Ints) -> Ints:
    """`image.key_of` for arrays without -0.0."""
    return np.where(item_types == REAL, words ^ words >> 63 & INT_MAX, words)
