"""MurmurHash64A, which Redis uses, and BigQuery's Fingerprint2011, which builds on it."""

from polars_sketch.core.jit import Bytes, helper, inline, u64
from polars_sketch.core.memory import read_i64
from polars_sketch.core.murmur import rotate, short_tail

REDIS_SEED = u64(0xADC83B19)

_A, _B = u64(0xA5B85C5E198ED849), u64(0x8D58AC26AFE12E47)
_C, _D = u64(0xC47B6E9E3A970ED3), u64(0xC6A4A7935BD1E995)


@inline
def _shift_mix(word: int) -> int:
    return word ^ word >> u64(47)


@inline
def _add_word(state: int, word: int) -> int:
    return (state ^ _shift_mix(word * _D) * _D) * _D


@inline
def _finish(state: int, tail: int, size: int) -> int:
    return _shift_mix(_shift_mix((state ^ tail) * _D if size & 7 else state) * _D)


@inline
def murmur_of_words(low: int, high: int, size: int, seed: int) -> int:
    """Hash a string of up to 16 bytes, which is given as two zero-padded words."""
    state = seed ^ u64(size) * _D
    state = _add_word(state, low) if size >= 8 else state
    state = _add_word(state, high) if size == 16 else state
    return _finish(state, high if size >= 8 else low, size)


@inline
def murmur_of_bytes(data: Bytes, seed: int) -> int:
    """Hash a string of any size."""
    state, size = seed ^ u64(len(data)) * _D, len(data)
    for at in range(0, size - 7, 8):
        state = _add_word(state, u64(read_i64(data, at)))
    tail = u64(read_i64(data, size - 8)) >> u64(-8 * size & 63) if size >= 8 else short_tail(data)[0]
    return _finish(state, tail, size)


@inline
def _load_word(data: Bytes, at: int) -> int:
    return u64(read_i64(data, at))


@inline
def _rotate_right(word: int, bits: int) -> int:
    return rotate(word, 64 - bits)


@inline
def _mix_two_words(a: int, b: int) -> int:
    return _shift_mix((a ^ _shift_mix((a ^ b) * _D)) * _D) * _D


@inline
def _mix_16_bytes(data: Bytes, at: int, a: int, z: int) -> tuple[int, int]:
    d = a + _load_word(data, at)
    e = d + _load_word(data, at + 8)
    return e + z, _rotate_right(a + z, 52) + _rotate_right(e, 31) + _rotate_right(a, 37) + _rotate_right(d, 7)


@inline
def _mix_32_bytes(data: Bytes, at: int, a: int, c: int) -> tuple[int, int]:
    d, last = a + _load_word(data, at), _load_word(data, at + 24)
    e = d + _load_word(data, at + 8) + _load_word(data, at + 16)
    return e + last, _rotate_right(c + d + last, 51) + _rotate_right(e, 23) + d


@helper
def _hash_long_string(data: Bytes) -> int:
    """Compute the inner hash of Fingerprint2011 for a string of more than 32 bytes."""
    size = len(data)
    if size <= 64:
        v0, v1 = _mix_16_bytes(
            data, 8, _load_word(data, 0) + (u64(size) + _load_word(data, size - 16)) * _A, _load_word(data, 24)
        )
        u0, u1 = _mix_16_bytes(
            data, size - 24, _load_word(data, 16) + _load_word(data, size - 32), _load_word(data, size - 8)
        )
        return _shift_mix(_shift_mix((v0 + u1) * _C + (u0 + v1) * _A) * _A + v1) * _C
    y = _load_word(data, size - 16) ^ _B
    (v0, v1) = _mix_32_bytes(data, size - 64, u64(size), y)
    (u0, u1) = _mix_32_bytes(data, size - 32, u64(size) * _B, _A)
    z = (_load_word(data, size - 56) ^ _A) + _shift_mix(v1) * _B
    x, y = _rotate_right(z + _load_word(data, 0), 39) * _B, _rotate_right(y, 33) * _B
    for at in range(0, size - 64, 64):
        x = _rotate_right(x + y + v0 + _load_word(data, at + 16), 37) * _B ^ u1
        y = _rotate_right(y + v1 + _load_word(data, at + 48), 42) * _B ^ v0
        z = _rotate_right(z ^ u0, 33)
        (v0, v1), (u0, u1) = _mix_32_bytes(data, at, v1 * _B, x + u0), _mix_32_bytes(data, at + 32, z + u1, y)
        x, z = z, x
    return _mix_two_words(_mix_two_words(v0, u0) + _shift_mix(y) * _B + z, _mix_two_words(v1, u1) + x)


@inline
def _fingerprint(inner: int, last: int, first: int) -> int:
    joined = _mix_two_words(inner + last, first)
    return joined - u64(2) if joined < u64(2) else joined


@inline
def fingerprint_of_word(word: int) -> int:
    """Return the Fingerprint2011 of the 8 bytes of a word."""
    return _fingerprint(murmur_of_words(word, u64(0), 8, _A ^ _B ^ _C), _A, word)


@inline
def fingerprint_of_bytes(data: Bytes) -> int:
    """Return the Fingerprint2011 of a string."""
    inner = murmur_of_bytes(data, _A ^ _B ^ _C) if len(data) <= 32 else _hash_long_string(data)
    return _fingerprint(
        inner, _load_word(data, len(data) - 8) if len(data) >= 9 else _A, _load_word(data, 0) if len(data) >= 8 else _A
    )
