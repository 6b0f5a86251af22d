"""Thread-local HLL sketches."""

import numpy as np

from polars_sketch.core.jit import BytesOut, Ints, IntsOut, kernel, u64
from polars_sketch.core.memory import address_of, trailing_zeros, view_u8
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.kinds.distinct.hll import serialization
from polars_sketch.kinds.distinct.thread_local_coupons import HEADER_SPACE, ThreadLocalCoupons, stride_of
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE


class ThreadLocalHll(ThreadLocalCoupons):
    """Thread-local `hll` sketches. With a header in front, each is an updatable sketch that the usual merge accepts."""

    def sketches(self) -> Spans:
        counts = self.counts()
        addresses, sizes = np.empty((2, len(counts)), np.int64)
        _write_headers(self.table, counts, self.lg_k, addresses, sizes)
        return Spans(addresses, sizes, self.table)


@kernel
def _write_headers(table: BytesOut, counts: Ints, lg_k: int, addresses: IntsOut, sizes: IntsOut) -> None:
    """Write a header in front of each group's cells, and record the sketch's address and size.

    Unused groups are null.
    """
    stride = stride_of(lg_k, False)
    for group in range(len(counts)):
        dense = counts[group] == DENSE
        header_size, body_size = (
            (serialization.DENSE_HEADER, 1 << lg_k) if dense else (serialization.SPARSE_HEADER, stride - HEADER_SPACE)
        )
        serialized = view_u8(table, group * stride + HEADER_SPACE - header_size, header_size + body_size)
        addresses[group], sizes[group] = address_of(serialized), len(serialized) if counts[group] else NULL
        if dense:
            serialization.write_hll_8_header(serialized, lg_k)
        elif counts[group]:
            serialization.write_set_header(serialized, lg_k, trailing_zeros(u64(body_size >> 2)), counts[group])
