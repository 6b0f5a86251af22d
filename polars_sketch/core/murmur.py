"""MurmurHash3 x64_128, and the two things that sketches take from it. Stored bytes depend on all of it."""

from polars_sketch.core.jit import Bytes, i64, inline, u64
from polars_sketch.core.memory import leading_zeros, read_i64, read_u8, read_u32

DEFAULT_SEED = 9001

_C1 = u64(0x87C37B91114253D5)
_C2 = u64(0x4CF5AD432745937F)
_GOLDEN = u64(0x9E3779B97F4A7C15)
_STAND_IN_FOR_ZERO = 0x4F1BBCDCBFA53E0A


@inline
def _rotate(word: int, bits: int) -> int:
    return (word << u64(bits)) | (word >> u64(64 - bits))


@inline
def _avalanche(word: int) -> int:
    word = (word ^ (word >> u64(33))) * u64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> u64(33))) * u64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> u64(33))


@inline
def finish(h1: int, h2: int, low: int, high: int, size: int) -> tuple[int, int]:
    """The digest, from the state after the whole blocks and the zero-padded words of the tail."""
    h1 ^= (_rotate(low * _C1, 31) * _C2) ^ u64(size)
    h2 ^= (_rotate(high * _C2, 33) * _C1) ^ u64(size)
    h1 += h2
    h2 += h1
    h1 = _avalanche(h1)
    h2 = _avalanche(h2)
    return h1 + h2, h1 + h2 + h2


@inline
def mix_block(h1: int, h2: int, low: int, high: int) -> tuple[int, int]:
    """The state after one more block of 16 bytes."""
    h1 = (_rotate(h1 ^ (_rotate(low * _C1, 31) * _C2), 27) + h2) * u64(5) + u64(0x52DCE729)
    h2 = (_rotate(h2 ^ (_rotate(high * _C2, 33) * _C1), 31) + h1) * u64(5) + u64(0x38495AB5)
    return h1, h2


@inline
def tail_words(data: Bytes) -> tuple[int, int]:
    """The bytes after the last whole block. Loads overlap, so that none reads past the end."""
    size = len(data)
    rest = size & 15
    if size >= 8:
        last = u64(read_i64(data, size - 8)) >> u64(-8 * rest & 63)
        if rest > 8:
            return u64(read_i64(data, size - rest)), last
        return (last if rest else u64(0)), u64(0)
    if size >= 4:
        return u64(read_u32(data, 0) | read_u32(data, size - 4) << 8 * (size - 4)), u64(0)
    word = 0
    for at in range(size):
        word |= read_u8(data, at) << 8 * at
    return u64(word), u64(0)


@inline
def digest(data: Bytes, seed: int) -> tuple[int, int]:
    """The two words of the hash of `data`."""
    h1 = h2 = u64(seed)
    for at in range(0, len(data) - 15, 16):
        h1, h2 = mix_block(h1, h2, u64(read_i64(data, at)), u64(read_i64(data, at + 8)))
    low, high = tail_words(data)
    return finish(h1, h2, low, high, len(data))


@inline
def digest_word(word: int, seed: int) -> tuple[int, int]:
    """`digest` of an integer's 8 bytes, without a branch, so that loops over it vectorise."""
    return finish(u64(seed), u64(seed), u64(word), u64(0), 8)


@inline
def to_hash(h1: int) -> int:
    """The positive 63-bit hash that all kinds but `hll` use. Zero is kept free to mean null."""
    shifted = i64(h1 >> u64(1))
    return shifted if shifted else _STAND_IN_FOR_ZERO


@inline
def to_coupon(h1: int, h2: int) -> int:
    """The DataSketches HLL coupon: a register value over 26 bits of slot. Never zero."""
    return (leading_zeros(h2 | u64(2)) + 1) << 26 | i64(h1) & 0x3FFFFFF


@inline
def remix(word: int, stream: int) -> int:
    """One of many independent uniform 64-bit words drawn from `word`."""
    return _avalanche(u64(word) + u64(stream + 1) * _GOLDEN)
