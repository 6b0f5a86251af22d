"""The sets that a search compares.

They stay in the user's form, and are hashed again whenever their tokens are needed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_sketch.columns.shingle_hashes import hash_shingles, max_shingles
from polars_sketch.core.jit import Flags, IntRowsOut, Ints, IntsOut, UInt32sOut, helper
from polars_sketch.core.murmur import DEFAULT_SEED, remix, to_hash
from polars_sketch.core.spans import Rows, Spans, span_at
from polars_sketch.kinds.similarity.minhash.kind import slots_of
from polars_sketch.kinds.toolkit import hash_counts
from polars_sketch.kinds.toolkit.sorting import hashes_at

DEFAULT_K = 128

# The forms of `Sets`: what each span holds, and what its tokens are.
(
    TEXT,  # A text. Its tokens are the hashes of its shingles.
    HASHES,  # Hashes, such as a sparse signature's, which are the tokens. A dense signature has no tokens in this form.
    SLOTS,  # The body of any signature. Each slot with its value is one token.
) = range(3)


class SetArrays(NamedTuple):
    """The arrays of `Sets`, in the form that a kernel takes."""

    addresses: Ints
    sizes: Ints
    dense: Flags
    form: int
    shingle: int
    splits_unspaced: bool


class SetScratch(NamedTuple):
    """One thread's scratch space, which is large enough for any single set."""

    tokens: IntsOut
    table: IntRowsOut
    slots: UInt32sOut


@dataclass(frozen=True)
class Sets:
    """A set for each row. A null has a negative size, and counts as empty."""

    spans: Spans
    dense: Flags  # Which rows are dense signatures.
    form: int
    shingle: int = 0
    splits_unspaced: bool = False  # Whether each character of a script without spaces is a word.
    k: int = DEFAULT_K  # The number of slots in a signature, whether it is stored or made for the search.

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, rows: Rows) -> "Sets":
        return replace(self, spans=self.spans[rows], dense=self.dense[rows])

    @property
    def arrays(self) -> SetArrays:
        return SetArrays(*self.spans.arrays, self.dense, self.form, self.shingle, self.splits_unspaced)

    def scratch(self, max_distinct: int | None = None) -> SetScratch:
        """Allocate scratch space for the largest possible set. Pages that are never written cost no memory."""
        longest = int(self.spans.sizes.max(initial=0))
        max_tokens = {TEXT: max_shingles(longest, self.shingle), HASHES: longest // 8, SLOTS: self.k}[self.form]
        table = hash_counts.table_for(max_tokens if max_distinct is None else max_distinct)
        return SetScratch(np.empty(max_tokens + 1, np.int64), table, np.empty(self.k, np.uint32))


@helper
def tokens_of(sets: SetArrays, row: int, scratch: SetScratch) -> Ints:
    """Return a row's tokens, which may repeat.

    They are valid until the scratch is used again. The row must not be null.
    """
    if sets.form == TEXT:
        count = hash_shingles(span_at(sets, row), sets.shingle, sets.splits_unspaced, DEFAULT_SEED, scratch.tokens)
        return scratch.tokens[:count]
    if sets.form == HASHES:
        return hashes_at(sets, row)
    slots = slots_of(span_at(sets, row), sets.dense[row], scratch.slots)
    for slot in range(len(slots)):
        scratch.tokens[slot] = to_hash(remix(slots[slot], slot))
    return scratch.tokens[: len(slots)]


@helper
def distinct_tokens_of(sets: SetArrays, row: int, scratch: SetScratch) -> IntsOut:
    """Like `tokens_of`, but without repeats."""
    tokens = tokens_of(sets, row, scratch)
    table_size, count = hash_counts.clear(scratch.table, len(tokens)), 0
    for token in tokens:
        scratch.tokens[count] = token
        count += hash_counts.add_if_new(scratch.table, table_size, token)
    return scratch.tokens[:count]
