"""The base classes of the kinds that store values."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from polars_sketch.core.jit import Flags, Floats, IntRows, IntRowsOut, Ints
from polars_sketch.core.spans import Spans, group_id_of_each_row, group_sums
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.fast_paths import ReopensCheaply
from polars_sketch.kinds.frequency.value_counts import body, comparing, entries
from polars_sketch.kinds.frequency.value_counts.body import Summaries, ValueCounts
from polars_sketch.kinds.frequency.value_counts.entries import InputArrays
from polars_sketch.kinds.interfaces import (
    COUNT,
    ITEM_COLUMNS,
    ComparesDistributions,
    Distances,
    Items,
    ListsItems,
    LooksUpFrequency,
)
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import EnvelopedKind
from polars_sketch.kinds.toolkit.weights import total_weights


@dataclass(frozen=True)
class Inputs:
    """The input of `extend`, unpacked: for each group, its input sketches and then its tokens."""

    stored: ValueCounts
    input_offsets: Ints  # The group offsets among the sketches in `stored`.
    tokens: IntRows
    group_offsets: Ints
    token_counts: Ints  # The total weight of each group's tokens.

    @property
    def arrays(self) -> InputArrays:
        return InputArrays(
            self.stored.entries, self.stored.group_offsets[self.input_offsets], self.tokens, self.group_offsets
        )

    @property
    def lengths(self) -> Ints:
        """The number of stored entries plus tokens in each group."""
        return np.diff(self.stored.group_offsets[self.input_offsets] + self.group_offsets)

    @property
    def weighted(self) -> bool:
        return self.tokens.shape[1] > COUNT

    def tally(self, thresholds: Ints) -> tuple[IntRowsOut, Ints]:
        """Return one entry for each distinct value whose hash is below its group's threshold, and the group offsets."""
        lengths = self.lengths
        out, group_offsets = np.empty((lengths.sum(), ITEM_COLUMNS), np.int64), np.zeros(len(thresholds) + 1, np.int64)
        entries.tally(self.arrays, thresholds, entries.table_for(lengths.max()), out, group_offsets)
        return out[: group_offsets[-1]], group_offsets


class ValueCountsKind(EnvelopedKind, ListsItems, ReopensCheaply):
    """A kind whose body is a list of values with counts: see `body.py`."""

    token = Token.VALUE

    @abstractmethod
    def is_consistent(self, headers: Headers, summaries: Summaries) -> Flags:
        """Return whether each sketch's level, weight and entries are consistent with each other."""

    @abstractmethod
    def combine(self, output_headers: Headers, inputs: Inputs) -> tuple[IntRows, Ints, Ints, Ints]:
        """Return the results' entries, the entries' group offsets, and each group's weight and level."""

    def check(self, sketches: Sketches) -> None:
        summaries, headers = body.check(sketches), sketches.headers
        is_valid = self.is_consistent(headers, summaries) & ((headers["weight"] > 0) | (summaries.levels > 0))
        headers["fault"][~is_valid] = faults.BAD_CONTENT

    def check_before_extend(self, sketches: Sketches) -> None:
        sketches.headers["entries"] = sketches.spans.sizes // body.MIN_ENTRY_SIZE  # An upper bound is enough.

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        inputs = Inputs(
            body.parse(input_sketches),
            input_offsets,
            tokens.rows,
            group_offsets,
            np.empty(len(output_headers), np.int64),
        )
        entries.count_rows(tokens.rows, group_offsets, inputs.token_counts)
        total_weights(self, group_sums(inputs.stored.weights, input_offsets), tokens, group_offsets)
        labels = result_labels(inputs.stored.labels, input_offsets, tokens.label, np.flatnonzero(inputs.token_counts))
        return body.write(ValueCounts(*self.combine(output_headers, inputs), labels))

    def items(self, sketches: Sketches) -> Items:
        stored = sketches.cached(body.parse)
        return Items(stored.entries, stored.group_offsets, stored.labels)


class FindsValues(ValueCountsKind, LooksUpFrequency, ComparesDistributions):
    """A kind that lists every frequent value, so that a value that is not listed is known to be rare."""

    family = "value counts"

    def frequency(self, sketches: Sketches, sketch_indices: Ints, values: IntRows) -> Floats:
        stored, counts = sketches.cached(body.parse), np.zeros(len(sketch_indices))
        entries.look_up(stored.entries, stored.group_offsets, sketch_indices, values, counts)
        return counts

    def distance(self, left: Sketches, sketch_indices: Ints, right: Sketches) -> Distances:
        return comparing.total_variation(left.cached(body.parse), sketch_indices, right.cached(body.parse))

    def psi(self, left: Sketches, sketch_indices: Ints, right: Sketches, bins: int) -> Floats:
        return comparing.psi_of_top_values(left.cached(body.parse), sketch_indices, right.cached(body.parse), bins)


def result_labels(input_labels: Spans, input_offsets: Ints, token_label: str, groups_with_tokens: Ints) -> Spans:
    """Return each group's label, which names its value type. The label is empty if the inputs' labels differ."""
    encoded = np.frombuffer(token_label.encode(), np.uint8)
    labels = Spans.concat([input_labels, Spans.cut(encoded, np.array([0, len(encoded)]))])
    group_ids = np.concatenate([group_id_of_each_row(input_offsets), groups_with_tokens])
    label_indices = np.minimum(np.arange(len(group_ids)), len(labels) - 1)
    group_label_indices = np.full(len(input_offsets) - 1, len(labels) - 1)
    group_label_indices[group_ids] = label_indices
    result = labels[group_label_indices]
    result.sizes[group_ids[~labels[label_indices].equals(result[group_ids])]] = 0
    return result
