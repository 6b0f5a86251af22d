"""Building, validating and comparing MinHash signatures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.columns.shingle_hashes import MAX_SHINGLE_LENGTH
from polars_sketch.core.jit import Bytes, Floats, FloatsOut, IntRowsOut, Ints, UInt32s, UInt32sOut, helper, kernel
from polars_sketch.core.memory import view_i64, view_u32, write_bytes
from polars_sketch.core.spans import Output, Spans
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.interfaces import MeasuresSimilarity
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.similarity.minhash import slots as method
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, body_at, words_at
from polars_sketch.kinds.toolkit.sorting import count_shared, sort_buffers_for
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, check_hashes, fill_or_list, list_hashes


class MinHash(EnvelopedKind, MeasuresSimilarity):
    """A signature of k slots. A small set stores its hashes instead, while they take no more space than the slots."""

    name = "minhash"
    code = 27
    token = Token.HASH
    size = Parameter("k", 1, 1 << 14)
    # For a text, the shingle length: positive for words and negative for characters. 0 for plain values.
    extra = Parameter("shingle", -MAX_SHINGLE_LENGTH, MAX_SHINGLE_LENGTH)

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        words, chars = np.maximum(headers["extra"], 0), np.maximum(-headers["extra"], 0)
        return {"k": headers["k"], "words": words, "chars": chars, "seed": headers["seed"]}

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        k = output_headers["k"].astype(np.int64)
        entries = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        capacity = (HEADER_SIZE + np.minimum(8 * entries, 4 * k)).sum()
        scratch = _Scratch(sort_buffers_for(k.max() // 2, entries.max()), np.empty(k.max(), np.uint32))
        inputs = input_sketches.arrays, input_offsets, tokens.rows, group_offsets
        return Spans.written_by(_extend, len(output_headers), capacity, output_headers, *inputs, scratch)

    def jaccard_terms(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        jaccard = np.empty(len(output_headers))
        _compare(left.arrays, right.arrays, np.empty(output_headers["k"].max(), np.uint32), jaccard)
        return jaccard, np.ones(len(output_headers))


@helper
def slots_of(body: Bytes, is_dense: bool, scratch: UInt32sOut) -> UInt32s:
    """Return the slots of a non-empty signature. For a sparse one they are computed in `scratch`, whose length is k."""
    if is_dense:
        return view_u32(body, 0, len(scratch))
    method.fill(scratch, view_i64(body, 0, len(body) >> 3))
    return scratch


@helper
def similarity_of(left: Bytes, is_left_dense: bool, right: Bytes, is_right_dense: bool, scratch: UInt32sOut) -> float:
    """Return the Jaccard index of two bodies, which is exact if both are sparse. `scratch` must have length k."""
    if is_left_dense or is_right_dense:
        equal_slots = method.count_equal(
            slots_of(left, is_left_dense, scratch), slots_of(right, is_right_dense, scratch)
        )
        return equal_slots / len(scratch)
    shared_hashes = count_shared(view_i64(left, 0, len(left) >> 3), view_i64(right, 0, len(right) >> 3))
    return shared_hashes / (((len(left) + len(right)) >> 3) - shared_hashes)


@kernel
def _check(sketches: SketchArrays) -> None:
    """Validate each body, and set `fault` and `entries`. A dense signature's `entries` is its sparse limit plus one."""
    for row in range(len(sketches.sizes)):
        body, header = body_at(sketches, row), sketches.headers[row]
        if header.dense:
            header.entries = header.k // 2 + 1
            is_valid = len(body) == 4 * header.k and method.are_valid(view_u32(body, 0, header.k))
        else:
            is_valid = check_hashes(sketches, row, header.k // 2)
        header.fault = faults.VALID if is_valid else faults.BAD_CONTENT


class _Scratch(NamedTuple):
    buffers: IntRowsOut
    slots: UInt32sOut


@helper
def _start_slots(group: Group, scratch: _Scratch) -> None:
    """Merge the dense inputs, and run round 0 on all other hashes. This usually shows whether the result is dense."""
    slots = scratch.slots[: group.output_header.k]
    method.clear(slots)
    for row in group.rows:
        if group.input_sketches.headers[row].dense:
            method.add_slots(slots, view_u32(body_at(group.input_sketches, row), 0, len(slots)))
        else:
            method.add_round(slots, words_at(group.input_sketches, row), 0)
    method.add_round(slots, group.tokens, 0)


@helper
def _min_distinct(group: Group, scratch: _Scratch) -> int:
    return method.count_from_first_round(scratch.slots[: group.output_header.k])


@helper
def _finish_slots(group: Group, slots: UInt32sOut) -> None:
    """Run the later rounds on the sparse inputs and the tokens together, until no round can change a slot."""
    round_number, slot = 1, method.first_unsettled(slots, 0, 1)
    while slot < len(slots):
        for row in group.rows:
            if not group.input_sketches.headers[row].dense:
                method.add_round(slots, words_at(group.input_sketches, row), round_number)
        method.add_round(slots, group.tokens, round_number)
        round_number += 1
        slot = method.first_unsettled(slots, slot, round_number)


@kernel
def _extend(
    output_headers: HeadersOut,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    hashes: Ints,
    group_offsets: Ints,
    scratch: _Scratch,
    out: Output,
) -> None:
    """Write each group's body, and set `dense` in its output header. `scratch` must fit the largest k."""
    for group_id in range(len(output_headers)):
        rows = range(input_offsets[group_id], input_offsets[group_id + 1])
        group_hashes = hashes[group_offsets[group_id] : group_offsets[group_id + 1]]
        k, start = output_headers[group_id].k, out.offsets[group_id] + HEADER_SIZE
        group = Group(output_headers[group_id], input_sketches, rows, group_hashes, k // 2)
        count = fill_or_list(group, scratch, list_hashes, _start_slots, _min_distinct)
        output_headers[group_id].dense = count == DENSE
        if count == DENSE:
            _finish_slots(group, scratch.slots[:k])
            write_bytes(out.data, start, scratch.slots[:k])
            out.offsets[group_id + 1] = start + 4 * k
        else:
            write_bytes(out.data, start, scratch.buffers[0][:count])
            out.offsets[group_id + 1] = start + 8 * count


@kernel
def _compare(left: SketchArrays, right: SketchArrays, scratch: UInt32sOut, jaccard: FloatsOut) -> None:
    """Write the Jaccard index of each pair.

    Both sides of a pair have the same k, and `scratch` must fit the largest.
    """
    for row in range(len(jaccard)):
        left_header, right_header = left.headers[row], right.headers[row]
        jaccard[row] = similarity_of(
            body_at(left, row), left_header.dense, body_at(right, row), right_header.dense, scratch[: left_header.k]
        )
