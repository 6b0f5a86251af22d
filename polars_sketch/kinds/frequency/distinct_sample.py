"""A sample of a fixed number of distinct values."""

from typing import ClassVar

from polars_sketch.core.jit import IntRowsOut, IntsOut, i64, kernel, u64
from polars_sketch.core.memory import leading_zeros
from polars_sketch.core.tokens import HASH
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.frequency.value_counts.base import Inputs
from polars_sketch.kinds.frequency.value_counts.entries import InputArrays
from polars_sketch.kinds.frequency.value_counts.sample import Sample
from polars_sketch.kinds.toolkit.sorting import NO_CEILING, offer, trim, workspace


class DistinctSample(Sample):
    """The k values with the smallest hashes."""

    name = "distinct_sample"
    code = 10
    halves: ClassVar[bool] = False

    def lower_ceilings(self, output_headers: Headers, inputs: Inputs, ceilings: IntsOut) -> None:
        work = workspace(output_headers["k"].max(), inputs.lengths.max())
        _leave_k(output_headers, inputs.arrays, self.halves, work, ceilings)


@kernel
def _leave_k(output_headers: Headers, inputs: InputArrays, halves: bool, work: IntRowsOut, ceilings: IntsOut) -> None:
    """Lower each group's ceiling until k hashes at most lie below it; with `halves`, down to a power of two.

    `work` is a `workspace` for the largest k.
    """
    stored, stored_groups, tokens, groups = inputs
    for group in range(len(output_headers)):
        k, count, ceiling = i64(output_headers[group].k), 0, ceilings[group]
        for rows, offsets in ((stored, stored_groups), (tokens, groups)):
            count, ceiling = offer(work, count, k, ceiling, rows[offsets[group] : offsets[group + 1], HASH])
        ceiling = trim(work, count, k, ceiling)[1]
        ceilings[group] = 1 << 63 - leading_zeros(u64(ceiling)) if halves and ceiling < NO_CEILING else ceiling
