"""The sieve of kinds that keep only hashes below a ceiling."""

from dataclasses import dataclass

import numpy as np

from polars_sketch.core.jit import IntRows, Ints, IntsOut, UInt32s, kernel, u64
from polars_sketch.core.tokens import HASH, Tokens
from polars_sketch.kinds.toolkit.sorting import NO_CEILING


@dataclass(frozen=True)
class CeilingPrefilter:
    ceilings: Ints

    @staticmethod
    def of(ceilings: Ints) -> "CeilingPrefilter | None":
        return CeilingPrefilter(ceilings) if (ceilings < NO_CEILING).any() else None

    def passing(self, groups: UInt32s, tokens: Tokens) -> Ints:
        rows = np.empty(len(tokens), np.int64)
        table = tokens.rows if tokens.rows.ndim == 2 else tokens.rows.reshape(-1, 1)
        return rows[: _below(groups, table, self.ceilings, rows)]


@kernel
def _below(groups: UInt32s, tokens: IntRows, ceilings: Ints, rows: IntsOut) -> int:
    """List the rows whose hash is below their group's ceiling, or whose group has none yet. Returns their number."""
    count = 0
    for row in range(len(groups)):
        group = groups[row]
        rows[u64(count)] = row
        count += group >= len(ceilings) or tokens[row, HASH] < ceilings[group]
    return count
