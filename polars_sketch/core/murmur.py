"""MurmurHash3 x64_128, and the 63-bit hash and the HLL coupon that sketches derive from it.

Stored sketches depend on every detail here, so no result may ever change.
"""

from polars_sketch.core.jit import Bytes, i64, inline, u64
from polars_sketch.core.memory import float_bits, read_i64, read_u8, read_u32

DEFAULT_SEED = 9001

_C1 = u64(0x87C37B91114253D5)
_C2 = u64(0x4CF5AD432745937F)
_GOLDEN = u64(0x9E3779B97F4A7C15)
_REPLACEMENT_FOR_ZERO = 0x4F1BBCDCBFA53E0A
_EXPONENT_OF_2_64 = 1023 + 64


@inline
def rotate(word: int, bits: int) -> int:
    return (word << u64(bits)) | (word >> u64(64 - bits))


@inline
def _avalanche(word: int) -> int:
    word = (word ^ (word >> u64(33))) * u64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> u64(33))) * u64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> u64(33))


@inline
def scramble_low(word: int) -> int:
    """Scramble the first 8 bytes of a block, or of the zero-padded tail, before they are added to the hash state."""
    return rotate(word * _C1, 31) * _C2


@inline
def scramble_high(word: int) -> int:
    """Scramble the second 8 bytes of a block, or of the zero-padded tail."""
    return rotate(word * _C2, 33) * _C1


@inline
def add_block(h1: int, h2: int, low: int, high: int) -> tuple[int, int]:
    """Add a block of 16 bytes to the hash state, given the block's two scrambled words."""
    h1 = (rotate(h1 ^ low, 27) + h2) * u64(5) + u64(0x52DCE729)
    return h1, (rotate(h2 ^ high, 31) + h1) * u64(5) + u64(0x38495AB5)


@inline
def add_tail(h1: int, h2: int, low: int, high: int, size: int) -> tuple[int, int]:
    """Add the scrambled words of the tail, and the string's size, to the hash state."""
    return h1 ^ low ^ u64(size), h2 ^ high ^ u64(size)


@inline
def finish(h1: int, h2: int) -> tuple[int, int]:
    """Turn the final hash state into the digest."""
    first, second = _avalanche(h1 + h2), _avalanche(h1 + h2 + h2)
    return first + second, first + second + second


@inline
def state_after(data: Bytes, end: int, seed: int) -> tuple[int, int]:
    """Return the hash state after all blocks before the offset `end`, which is a multiple of 16."""
    h1 = h2 = u64(seed)
    at = 0
    while at < end:
        low, high = scramble_low(u64(read_i64(data, at))), scramble_high(u64(read_i64(data, at + 8)))
        h1, h2 = add_block(h1, h2, low, high)
        at += 16
    return h1, h2


@inline
def tail_from_last_16_bytes(low: int, high: int, size: int) -> tuple[int, int]:
    """Return the tail of a string of 16 bytes or more, given the string's last 16 bytes.

    The tail is what follows the last whole block.
    """
    rest = size & 15
    shift = u64(-8 * rest & 63)
    if rest > 8:
        return low >> shift | high << (u64(64) - shift), high >> shift
    return (high >> shift if rest else u64(0)), u64(0)


@inline
def short_tail(data: Bytes) -> tuple[int, int]:
    """Load a string of under 16 bytes as two words. The loads overlap, so that none reads past the end."""
    size = len(data)
    if size > 8:
        return u64(read_i64(data, 0)), u64(read_i64(data, size - 8)) >> u64(8 * (16 - size))
    if size >= 4:
        return u64(read_u32(data, 0) | read_u32(data, size - 4) << 8 * (size - 4)), u64(0)
    if size == 0:
        return u64(0), u64(0)
    middle, last = size >> 1, size - 1
    return u64(read_u8(data, 0) | read_u8(data, middle) << 8 * middle | read_u8(data, last) << 8 * last), u64(0)


@inline
def digest(data: Bytes, seed: int) -> tuple[int, int]:
    """Return the two words of the hash of `data`."""
    size = len(data)
    h1, h2 = state_after(data, size & ~15, seed)
    if size < 16:
        low, high = short_tail(data)
    else:
        low, high = tail_from_last_16_bytes(u64(read_i64(data, size - 16)), u64(read_i64(data, size - 8)), size)
    h1, h2 = add_tail(h1, h2, scramble_low(low), scramble_high(high), size)
    return finish(h1, h2)


@inline
def to_hash(h1: int) -> int:
    """Return the positive 63-bit hash that HASH tokens hold. It is never zero, because zero means null."""
    shifted = i64(h1 >> u64(1))
    return shifted if shifted else _REPLACEMENT_FOR_ZERO


@inline
def to_coupon(h1: int, h2: int) -> int:
    """Return the DataSketches HLL coupon, which is never zero.

    Its low 26 bits select the register, and the bits above them hold the register's value.
    """
    word = h2 | u64(2)
    # Only AVX-512 has a vector instruction that counts leading zeros, so they are read from a float's exponent. The bit
    # below the highest set bit is cleared first, so that rounding cannot change the exponent.
    exponent = float_bits(word & ~(word >> u64(1))) >> 52
    return (_EXPONENT_OF_2_64 - exponent) << 26 | i64(h1) & 0x3FFFFFF


@inline
def remix(word: int, stream: int) -> int:
    """Derive a uniform 64-bit word from `word`. Different values of `stream` give independent words."""
    return _avalanche(u64(word) + u64(stream + 1) * _GOLDEN)
