"""Operations on short SIMD vectors, for the loops that LLVM does not vectorise well by itself.

This module only declares the operations; `compiler/vectors.py` emits their instructions.
"""

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Bytes, BytesOut, Ints, UInt32s, operation


@operation
def raise_64_by_nibbles(registers: BytesOut, nibbles: Bytes, at: int, base: np.uint8) -> None:
    """Raise each of 64 registers to at least `base` plus its nibble, starting at register `2 * at`.

    The nibbles come from the 32 bytes that start at `nibbles[at]`, low half first. For an ordinary loop, LLVM would
    shuffle single bytes, which most processors do slowly.
    """


@operation
def count_less_in_8_words(words: Ints, at: int, value: int) -> int:
    """Count the values below `value` among the eight int64 that start at `words[at]`.

    LLVM does not vectorise such a short loop.
    """


@operation
def mask_at_least(values: UInt32s, at: int, least: np.uint32) -> np.uint64:
    """Return a bit mask of the values that are at least `least`, among the 64 that start at `values[at]`."""


@operation
def mask_between(block: Bytes, lowest: np.uint8, highest: np.uint8) -> np.uint64:
    """Return a bit mask of the bytes from `lowest` to `highest` inclusive, among the first 64."""


@operation
def mask_differing(left: Bytes, right: Bytes, at: int) -> int:
    """Return a bit mask of the bytes in which two arrays differ, among the 16 that start at `at`."""


@operation
def mask_has_bit(values: NDArray[np.uint16], bit: np.uint16) -> int:
    """Return a bit mask of the values that have `bit` set, among the first 64."""


@operation
def set_in_bloom_block(blocks: BytesOut, at: int, token: int) -> None:
    """Set the token's bit in each of the eight uint32 that start at byte `at`, as Parquet's Bloom filter does."""


@operation
def is_in_bloom_block(blocks: Bytes, at: int, token: int) -> bool:
    """Return whether all the bits that `set_in_bloom_block` would set are set."""
