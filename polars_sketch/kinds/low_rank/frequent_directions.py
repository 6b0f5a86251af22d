"""Frequent Directions: Liberty (2013), "Simple and deterministic matrix sketching".

The body is at most `rank` rows of float64. Stacking sketches and shrinking the stack preserves the paper's error bound.
So blocks of rows are shrunk independently in batched LAPACK calls, and the results are stacked and shrunk again.
"""

from collections.abc import Iterator

import numpy as np

from polars_sketch.core.jit import Flags, Floats, Ints
from polars_sketch.core.spans import Spans, group_sums, offsets_of
from polars_sketch.core.threads import even_slices, split_long_groups
from polars_sketch.core.tokens import MAX_DIMENSIONS, MAX_MAGNITUDE, Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.interfaces import HasSpectrum, Spectrum
from polars_sketch.kinds.parameters import EQUAL_IF_KNOWN, Parameter
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, bodies_of
from polars_sketch.kinds.toolkit.extending import append_to_groups

_HEADER_FLOATS = HEADER_SIZE // 8
_MAX_FLOATS_PER_CALL = 1 << 22  # The maximum input size of one batched LAPACK call.
# The cost of a block is cubic in its shorter side, so rows with few dimensions can use long blocks.
_MAX_NARROW_DIMENSIONS, _NARROW_BLOCK, _WIDE_BLOCK = 256, 4096, 128
_MIN_SHRINK_FACTOR = 4  # A block has at least this many times the rows that remain after shrinking.
# Shrinking sums squares, so a stored number may exceed the largest input by the square root of the input count.
_MAX_STORED = MAX_MAGNITUDE * 1e20


class FrequentDirections(EnvelopedKind, HasSpectrum):
    """A low-rank approximation of a matrix whose rows are the input vectors."""

    name = "frequent_directions"
    code = 17
    token = Token.VECTOR
    size = Parameter("rank", 1, 1024)
    extra = Parameter("dimensions", 0, MAX_DIMENSIONS, in_merge=EQUAL_IF_KNOWN)
    seeded = False
    ordered = True

    def complete_output_header(self, output_header: HeadersOut, tokens: Tokens | None) -> None:
        if tokens is not None:
            output_header["extra"] = tokens.rows.shape[1]

    def check(self, sketches: Sketches) -> None:
        headers, bodies = sketches.headers, bodies_of(sketches.spans)
        rows, remainder = np.divmod(bodies.sizes, 8 * np.maximum(headers["extra"], 1))
        is_valid = (remainder == 0) & (rows <= headers["k"]) & (headers["extra"] > 0) & ~headers["dense"]
        data, offsets = bodies[is_valid].packed()
        is_valid[is_valid] = group_sums(~(np.abs(data.view(np.float64)) <= _MAX_STORED), offsets // 8) == 0
        headers["entries"], headers["fault"] = rows, np.where(is_valid, faults.VALID, faults.BAD_CONTENT)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        if not len(tokens):
            return _merge_sketches(output_headers, input_sketches.spans, input_offsets)
        present = ~np.isnan(tokens.rows[:, :1]).all(axis=1)
        rows = tokens.rows if present.all() else tokens.rows[present]
        token_sketches = _write_bodies(*_reduce(rows, offsets_of(present)[group_offsets], int(output_headers[0]["k"])))
        return (
            _merge_sketches(output_headers, *append_to_groups(input_sketches.spans, input_offsets, token_sketches))
            if len(input_sketches)
            else token_sketches
        )

    def spectrum(self, sketches: Sketches) -> Spectrum:
        headers = sketches.headers
        counts = np.minimum(headers["entries"], headers["extra"])
        values, vectors = np.empty(counts.sum()), np.empty((counts * headers["extra"]).sum())
        for has_shape, rows, dimensions in _split_by(headers["entries"], headers["extra"]):
            stack = _rows_of(sketches.spans[has_shape], dimensions).reshape(-1, rows, dimensions)
            _, singular_values, basis = np.linalg.svd(stack, full_matrices=False)
            # A direction's sign is arbitrary. Make its largest element positive, so that results are reproducible.
            basis *= np.sign(np.take_along_axis(basis, np.abs(basis).argmax(axis=2, keepdims=True), axis=2))
            values[np.repeat(has_shape, counts)] = singular_values.ravel()
            vectors[np.repeat(has_shape, counts * headers["extra"])] = basis.ravel()
        return Spectrum(values, counts, vectors, headers["extra"])


def _merge_sketches(output_headers: Headers, sketches: Spans, group_offsets: Ints) -> Spans:
    """Merge each group of sketches, by stacking their rows and shrinking the stack."""
    results, body_sizes = Spans.nulls(len(output_headers)), group_sums(sketches.sizes - HEADER_SIZE, group_offsets)
    for has_shape, rank, dimensions in _split_by(output_headers["k"], output_headers["extra"]):
        rows = _rows_of(sketches[np.repeat(has_shape, np.diff(group_offsets))], dimensions)
        row_offsets = offsets_of(body_sizes[has_shape] // (rows.shape[1] * rows.itemsize))
        results = results.replace(has_shape, _write_bodies(*_reduce(rows, row_offsets, rank)))
    return results


def _split_by(first: Ints, second: Ints) -> Iterator[tuple[Flags, int, int]]:
    """Yield a row mask and both values for each distinct pair of values. Usually there is only one pair."""
    packed_pairs = first.astype(np.int64) << 32 | second
    for pair in np.unique(packed_pairs).tolist():
        yield packed_pairs == pair, pair >> 32, pair & 0xFFFFFFFF


def _rows_of(sketches: Spans, dimensions: int) -> Floats:
    """Return the rows of all these sketches as one matrix."""
    return bodies_of(sketches).packed()[0].view(np.float64).reshape(-1, max(dimensions, 1))


def _write_bodies(rows: Floats, group_offsets: Ints) -> Spans:
    """Serialize each group of rows as a body, with space for the envelope before it."""
    sizes = np.column_stack([np.full(len(group_offsets) - 1, _HEADER_FLOATS), np.diff(group_offsets) * rows.shape[1]])
    out = np.empty(sizes.sum())
    out[np.repeat(np.tile([False, True], len(sizes)), sizes.ravel())] = rows.ravel()
    return Spans.cut(out, 8 * offsets_of(sizes.sum(axis=1)))


def _reduce(rows: Floats, group_offsets: Ints, rank: int) -> tuple[Floats, Ints]:
    """Shrink each group to at most `rank` rows. Return the rows and their group offsets."""
    dimensions = rows.shape[1]
    block_size = max(_MIN_SHRINK_FACTOR * rank, _NARROW_BLOCK if dimensions <= _MAX_NARROW_DIMENSIONS else _WIDE_BLOCK)
    while np.diff(group_offsets).max() > rank:
        block_offsets, blocks_by_group = split_long_groups(group_offsets, block_size)
        lengths = np.diff(block_offsets)
        is_long = lengths > rank
        new_lengths = np.where(is_long, min(rank, dimensions), lengths)
        starts = offsets_of(new_lengths)
        reduced = np.empty((starts[-1], dimensions))
        reduced[np.repeat(~is_long, new_lengths)] = rows[np.repeat(~is_long, lengths)]
        # Padding to a power of two leaves few distinct shapes, and so few LAPACK calls.
        padded = np.where(is_long, 1 << np.ceil(np.log2(np.maximum(lengths, 1))).astype(np.int64), 0)
        for height in np.unique(padded[is_long]).tolist():
            same_height = np.flatnonzero(padded == height)
            for batch in even_slices(len(same_height), max(_MAX_FLOATS_PER_CALL // (height * dimensions), 1)):
                block_ids, row_indices = same_height[batch], np.arange(height)
                stack = rows.take(block_offsets[block_ids, None] + row_indices, axis=0, mode="clip")
                stack[row_indices >= lengths[block_ids, None]] = 0
                reduced[starts[block_ids, None] + np.arange(min(rank, dimensions))] = _shrink(stack, rank)
        rows, group_offsets = reduced, starts[blocks_by_group]
    return rows, group_offsets


def _shrink(stack: Floats, rank: int) -> Floats:
    """Return each matrix's top `rank` directions, with the next squared singular value subtracted from theirs."""
    scale = np.maximum(np.abs(stack).max(axis=(1, 2), keepdims=True), np.finfo(np.float64).tiny)
    stack /= scale
    transposed, is_tall = stack.transpose(0, 2, 1), stack.shape[1] >= stack.shape[2]
    squares, vectors = np.linalg.eigh(transposed @ stack if is_tall else stack @ transposed)
    squares, vectors = np.maximum(squares[:, ::-1, None], 0), vectors[:, :, ::-1][:, :, :rank].transpose(0, 2, 1)
    top_squares = squares[:, :rank]
    shrunk_squares = top_squares - (squares[:, rank : rank + 1] if squares.shape[1] > rank else 0)
    if is_tall:
        return np.sqrt(shrunk_squares) * vectors * scale
    return np.sqrt(shrunk_squares / np.maximum(top_squares, np.finfo(np.float64).tiny)) * (vectors @ stack) * scale
