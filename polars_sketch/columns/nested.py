"""Canonical bytes of lists and structs: a tag, then each element's tag, size and bytes."""

from polars_sketch.core.jit import Bytes, BytesOut, Ints, IntsOut, kernel
from polars_sketch.core.memory import bytes_at, read_u8, read_u32, write_bytes, write_u32
from polars_sketch.core.spans import NULL, Output, SpanArrays
from polars_sketch.core.value_types import NULL_TAG

ELEMENT_HEADER = 5


@kernel
def join(tag: int, spans: SpanArrays, tags: Bytes, offsets: Ints, out: Output) -> None:
    """Write the canonical bytes of one list or struct for each group of elements."""
    at = 0
    for group in range(len(offsets) - 1):
        out.data[at] = tag
        at += 1
        for element in range(offsets[group], offsets[group + 1]):
            size = max(spans.sizes[element], 0)
            out.data[at] = NULL_TAG if spans.sizes[element] == NULL else tags[element]
            write_u32(out.data, at + 1, size)
            write_bytes(out.data, at + ELEMENT_HEADER, bytes_at(spans.addresses[element], size))
            at += ELEMENT_HEADER + size
        out.offsets[group + 1] = at


@kernel
def split(spans: SpanArrays, out_addresses: IntsOut, out_sizes: IntsOut, out_tags: BytesOut, offsets: IntsOut) -> None:
    """Write the elements of each list or struct. A damaged value yields the elements before the damage."""
    count = 0
    for row in range(len(spans.sizes)):
        value = bytes_at(spans.addresses[row], max(spans.sizes[row], 0))
        at = 1
        while at + ELEMENT_HEADER <= len(value):
            tag, size = read_u8(value, at), read_u32(value, at + 1)
            at += ELEMENT_HEADER
            if at + size > len(value):
                break
            out_addresses[count], out_tags[count] = spans.addresses[row] + at, tag
            out_sizes[count] = NULL if tag == NULL_TAG else size
            at += size
            count += 1
        offsets[row + 1] = count
