"""XXH64 with seed 0, the hash of Parquet's Bloom filters."""

from polars_sketch.core.jit import Bytes, i64, inline, u64
from polars_sketch.core.memory import read_i64, read_u32
from polars_sketch.core.murmur import rotate

_P1, _P2, _P3 = u64(0x9E3779B185EBCA87), u64(0xC2B2AE3D27D4EB4F), u64(0x165667B19E3779F9)
_P4, _P5 = u64(0x85EBCA77C2B2AE63), u64(0x27D4EB2F165667C5)


@inline
def _round(state: int, word: int) -> int:
    return rotate(state + u64(word) * _P2, 31) * _P1


@inline
def _add_word(state: int, word: int) -> int:
    return rotate(state ^ _round(u64(0), word), 27) * _P1 + _P4


@inline
def _avalanche(state: int) -> int:
    state = (state ^ state >> u64(33)) * _P2
    state = (state ^ state >> u64(29)) * _P3
    return state ^ state >> u64(32)


@inline
def hash_word(word: int) -> int:
    """Hash the 8 bytes of a word."""
    return _avalanche(_add_word(_P5 + u64(8), word))


@inline
def hash_bytes(data: Bytes) -> int:
    """Hash a string of any size."""
    state, at = _P5, 0
    if len(data) >= 32:
        a, b, c, d = _P1 + _P2, _P2, u64(0), u64(0) - _P1
        while at + 32 <= len(data):
            a, b = _round(a, read_i64(data, at)), _round(b, read_i64(data, at + 8))
            c, d = _round(c, read_i64(data, at + 16)), _round(d, read_i64(data, at + 24))
            at += 32
        state = rotate(a, 1) + rotate(b, 7) + rotate(c, 12) + rotate(d, 18)
        for lane in (a, b, c, d):
            state = (state ^ _round(u64(0), i64(lane))) * _P1 + _P4
    state += u64(len(data))
    while at + 8 <= len(data):
        state, at = _add_word(state, read_i64(data, at)), at + 8
    if at + 4 <= len(data):
        state, at = rotate(state ^ u64(read_u32(data, at)) * _P1, 23) * _P2 + _P3, at + 4
    while at < len(data):
        state, at = rotate(state ^ u64(data[at]) * _P5, 11) * _P1, at + 1
    return _avalanche(state)
