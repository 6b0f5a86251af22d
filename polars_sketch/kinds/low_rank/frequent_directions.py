"""Frequent Directions: Liberty (2013), "Simple and deterministic matrix sketching".

The body is at most `rank` rows of float64. Stacking sketches and shrinking keeps the paper's
bound, so blocks of rows are shrunk side by side in batched LAPACK calls, and then their results.
"""

from collections.abc import Iterator

import numpy as np

from polars_sketch.core.jit import Flags, Floats, Ints
from polars_sketch.core.spans import Spans, group_sums, offsets_of
from polars_sketch.core.threads import cut_groups, even_slices
from polars_sketch.core.tokens import MAX_DIMENSIONS, MAX_MAGNITUDE, Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.interfaces import HasSpectrum, Spectrum
from polars_sketch.kinds.parameters import EQUAL_IF_KNOWN, Parameter
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, bodies_of
from polars_sketch.kinds.toolkit.extending import followed_by

_HEADER_FLOATS = HEADER_SIZE // 8
_STACK_FLOATS = 1 << 22  # The most that one call of LAPACK gets.
# A block costs its shorter side cubed, so narrow rows can come in long blocks.
_MOST_NARROW, _NARROW_BLOCK, _WIDE_BLOCK = 256, 4096, 128
_LEAST_SHRINKING = 4  # A block has at least so many times the rows that are kept of it.
# Shrinking sums squares, so a stored number may exceed any input by the root of their count.
_MAX_STORED = MAX_MAGNITUDE * 1e20


class FrequentDirections(EnvelopedKind, HasSpectrum):
    name = "frequent_directions"
    code = 17
    token = Token.VECTOR
    size = Parameter("rank", 1, 1024)
    extra = Parameter("dimensions", 0, MAX_DIMENSIONS, in_merge=EQUAL_IF_KNOWN)
    seeded = False
    ordered = True

    def complete_output_header(self, target: HeadersOut, tokens: Tokens | None) -> None:
        if tokens is not None:
            target["extra"] = tokens.rows.shape[1]

    def check(self, sketches: Sketches) -> None:
        headers, bodies = sketches.headers, bodies_of(sketches.spans)
        rows, rest = np.divmod(bodies.sizes, 8 * np.maximum(headers["extra"], 1))
        sound = (rest == 0) & (rows <= headers["k"]) & (headers["extra"] > 0) & ~headers["dense"]
        data, offsets = bodies[sound].packed()
        sound[sound] = group_sums(~(np.abs(data.view(np.float64)) <= _MAX_STORED), offsets // 8) == 0
        headers["entries"], headers["fault"] = rows, np.where(sound, faults.SOUND, faults.BAD_CONTENT)

    def extend(
        self, output_headers: HeadersOut, input_sketches: Sketches, input_offsets: Ints, tokens: Tokens, groups: Ints
    ) -> Spans:
        if not len(tokens):
            return _stacked(output_headers, input_sketches.spans, input_offsets)
        present = ~np.isnan(tokens.rows[:, :1]).all(axis=1)
        rows = tokens.rows if present.all() else tokens.rows[present]
        of_tokens = _write(*_reduce(rows, offsets_of(present)[groups], int(output_headers[0]["k"])))
        return (
            _stacked(output_headers, *followed_by(input_sketches.spans, input_offsets, of_tokens))
            if len(input_sketches)
            else of_tokens
        )

    def spectrum(self, sketches: Sketches) -> Spectrum:
        headers = sketches.headers
        counts = np.minimum(headers["entries"], headers["extra"])
        values, vectors = np.empty(counts.sum()), np.empty((counts * headers["extra"]).sum())
        for chosen, rows, dimensions in _split_by(headers["entries"], headers["extra"]):
            stack = _rows_of(sketches.spans[chosen], dimensions).reshape(-1, rows, dimensions)
            _, found, basis = np.linalg.svd(stack, full_matrices=False)
            # A direction's sign is arbitrary. Its largest element is made positive, so that runs agree.
            basis *= np.sign(np.take_along_axis(basis, np.abs(basis).argmax(axis=2, keepdims=True), axis=2))
            values[np.repeat(chosen, counts)] = found.ravel()
            vectors[np.repeat(chosen, counts * headers["extra"])] = basis.ravel()
        return Spectrum(values, counts, vectors, headers["extra"])


def _stacked(output_headers: Headers, parts: Spans, groups: Ints) -> Spans:
    """One sketch from the rows of each group of sketches."""
    results, body_sizes = Spans.nulls(len(output_headers)), group_sums(parts.sizes - HEADER_SIZE, groups)
    for chosen, rank, dimensions in _split_by(output_headers["k"], output_headers["extra"]):
        rows = _rows_of(parts[np.repeat(chosen, np.diff(groups))], dimensions)
        own_groups = offsets_of(body_sizes[chosen] // (rows.shape[1] * rows.itemsize))
        results = results.replace(chosen, _write(*_reduce(rows, own_groups, rank)))
    return results


def _split_by(first: Ints, second: Ints) -> Iterator[tuple[Flags, int, int]]:
    """The rows with each pair of values: usually there is only one."""
    both = first.astype(np.int64) << 32 | second
    for pair in np.unique(both).tolist():
        yield both == pair, pair >> 32, pair & 0xFFFFFFFF


def _rows_of(sketches: Spans, dimensions: int) -> Floats:
    return bodies_of(sketches).packed()[0].view(np.float64).reshape(-1, max(dimensions, 1))


def _write(rows: Floats, groups: Ints) -> Spans:
    sizes = np.column_stack([np.full(len(groups) - 1, _HEADER_FLOATS), np.diff(groups) * rows.shape[1]])
    out = np.empty(sizes.sum())
    out[np.repeat(np.tile([False, True], len(sizes)), sizes.ravel())] = rows.ravel()
    return Spans.cut(out, 8 * offsets_of(sizes.sum(axis=1)))


def _reduce(rows: Floats, groups: Ints, rank: int) -> tuple[Floats, Ints]:
    """At most `rank` rows for each group."""
    dimensions = rows.shape[1]
    block = max(_LEAST_SHRINKING * rank, _NARROW_BLOCK if dimensions <= _MOST_NARROW else _WIDE_BLOCK)
    while np.diff(groups).max() > rank:
        blocks, block_groups = cut_groups(groups, block)
        lengths = np.diff(blocks)
        long = lengths > rank
        kept = np.where(long, min(rank, dimensions), lengths)
        starts = offsets_of(kept)
        reduced = np.empty((starts[-1], dimensions))
        reduced[np.repeat(~long, kept)] = rows[np.repeat(~long, lengths)]
        # Padding to a power of two makes few shapes, and so few calls.
        padded = np.where(long, 1 << np.ceil(np.log2(np.maximum(lengths, 1))).astype(np.int64), 0)
        for height in np.unique(padded[long]).tolist():
            alike = np.flatnonzero(padded == height)
            for some in even_slices(len(alike), max(_STACK_FLOATS // (height * dimensions), 1)):
                chosen, within = alike[some], np.arange(height)
                stack = rows.take(blocks[chosen, None] + within, axis=0, mode="clip")
                stack[within >= lengths[chosen, None]] = 0
                reduced[starts[chosen, None] + np.arange(min(rank, dimensions))] = _shrink(stack, rank)
        rows, groups = reduced, starts[block_groups]
    return rows, groups


def _shrink(stack: Floats, rank: int) -> Floats:
    """Each matrix's `rank` main directions, their squared lengths less that of the next one."""
    scale = np.maximum(np.abs(stack).max(axis=(1, 2), keepdims=True), np.finfo(np.float64).tiny)
    stack /= scale
    transposed, is_tall = stack.transpose(0, 2, 1), stack.shape[1] >= stack.shape[2]
    squares, vectors = np.linalg.eigh(transposed @ stack if is_tall else stack @ transposed)
    squares, vectors = np.maximum(squares[:, ::-1, None], 0), vectors[:, :, ::-1][:, :, :rank].transpose(0, 2, 1)
    top = squares[:, :rank]
    left = top - (squares[:, rank : rank + 1] if squares.shape[1] > rank else 0)
    if is_tall:
        return np.sqrt(left) * vectors * scale
    return np.sqrt(left / np.maximum(top, np.finfo(np.float64).tiny)) * (vectors @ stack) * scale
