"""The prefilter for kinds that keep only the hashes below a threshold."""

from dataclasses import dataclass

import numpy as np

from polars_sketch.core.jit import IntRows, Ints, IntsOut, UInt32s, kernel, u64
from polars_sketch.core.tokens import HASH, Tokens
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD


@dataclass(frozen=True)
class HashThresholdPrefilter:
    """A prefilter that drops the tokens whose hash is at or above their group's threshold."""

    thresholds: Ints

    @staticmethod
    def if_useful(thresholds: Ints) -> "HashThresholdPrefilter | None":
        """Return a prefilter with these thresholds, or None if no group has a threshold yet."""
        return HashThresholdPrefilter(thresholds) if (thresholds < NO_THRESHOLD).any() else None

    def passing_rows(self, group_ids: UInt32s, tokens: Tokens) -> Ints:
        rows = np.empty(len(tokens), np.int64)
        table = tokens.rows if tokens.rows.ndim == 2 else tokens.rows.reshape(-1, 1)
        return rows[: _rows_below_threshold(group_ids, table, self.thresholds, rows)]


@kernel
def _rows_below_threshold(group_ids: UInt32s, tokens: IntRows, thresholds: Ints, rows: IntsOut) -> int:
    """List in `rows` the rows whose hash is below their group's threshold, and return their number.

    All rows of a group that has no entry in `thresholds` are listed.
    """
    count = 0
    for row in range(len(group_ids)):
        group = group_ids[row]
        rows[u64(count)] = row
        count += group >= len(thresholds) or tokens[row, HASH] < thresholds[group]
    return count
