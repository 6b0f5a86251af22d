"""Canonical bytes of lists and structs: a tag, then each element's tag, size and bytes."""

from polars_sketch.core.jit import Bytes, BytesOut, Ints, IntsOut, kernel
from polars_sketch.core.memory import bytes_at, read_u8, read_u32, write_bytes, write_u32
from polars_sketch.core.spans import NULL
from polars_sketch.core.tokens import NULL_TAG

ELEMENT_HEADER = 5


@kernel
def join(tag: int, addresses: Ints, sizes: Ints, tags: Bytes, groups: Ints, out: BytesOut, offsets: IntsOut) -> None:
    """One value from each group of elements."""
    at = 0
    for group in range(len(groups) - 1):
        out[at] = tag
        at += 1
        for element in range(groups[group], groups[group + 1]):
            size = max(sizes[element], 0)
            out[at] = NULL_TAG if sizes[element] == NULL else tags[element]
            write_u32(out, at + 1, size)
            write_bytes(out, at + ELEMENT_HEADER, bytes_at(addresses[element], size))
            at += ELEMENT_HEADER + size
        offsets[group + 1] = at


@kernel
def split(
    addresses: Ints, sizes: Ints, out_addresses: IntsOut, out_sizes: IntsOut, out_tags: BytesOut, groups: IntsOut
) -> None:
    """The elements of each value, as far as its bytes make sense."""
    count = 0
    for row in range(len(sizes)):
        value = bytes_at(addresses[row], max(sizes[row], 0))
        at = 1
        while at + ELEMENT_HEADER <= len(value):
            tag, size = read_u8(value, at), read_u32(value, at + 1)
            at += ELEMENT_HEADER
            if at + size > len(value):
                break
            out_addresses[count], out_tags[count] = addresses[row] + at, tag
            out_sizes[count] = NULL if tag == NULL_TAG else size
            at += size
            count += 1
        groups[row + 1] = count
