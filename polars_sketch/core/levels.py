"""The instruction set levels that kernels are compiled for, and which of them this machine supports."""

import ctypes

from polars_sketch.core.errors import SketchError

BASELINE, AVX2, AVX512 = LEVELS = "baseline", "avx2", "avx512"
VARIABLE = "POLARS_SKETCH_LEVEL"

# The name of a native function that fills four words. The first three come from x86's CPUID instruction: ECX of leaf 1,
# EBX of leaf 7 and ECX of leaf 0x80000001. The last is XCR0, which tells which registers the operating system saves for
# a thread. On other architectures all four words stay zero.
READ_PROCESSOR = "polars_sketch_read_processor"
_Words = ctypes.c_uint32 * 4

# The bits that each level needs in each word, in addition to the bits of the level below. The two levels are x86-64-v3
# and x86-64-v4.
_NEEDED_BITS = {
    AVX2: [
        (0, 9, 12, 13, 19, 20, 22, 23, 27, 28, 29),  # SSE3, SSSE3, FMA, CX16, SSE4.1/2, MOVBE, POPCNT, XSAVE, AVX, F16C
        (3, 5, 8),  # BMI1, AVX2, BMI2
        (0, 5),  # LAHF, LZCNT
        (1, 2),  # The XMM and YMM registers
    ],
    AVX512: [
        (),
        (16, 17, 28, 30, 31),  # AVX-512 F, DQ, CD, BW, VL
        (),
        (5, 6, 7),  # The mask and ZMM registers
    ],
}


def read_processor(address: int) -> list[int]:
    """Call the native function `READ_PROCESSOR` at this address, and return its four words."""
    words = _Words()
    ctypes.CFUNCTYPE(None, _Words)(address)(words)
    return list(words)


def levels_of(words: list[int]) -> list[str]:
    """Return the levels that a processor supports, lowest first, given its words from `read_processor`."""
    levels = [BASELINE]
    for level, needed_bits in _NEEDED_BITS.items():
        if not all(word >> bit & 1 for word, bits in zip(words, needed_bits, strict=True) for bit in bits):
            break
        levels.append(level)
    return levels


def highest_allowed(setting: str) -> str:
    """Return the highest level that this value of the environment variable allows."""
    level = setting.strip().lower() or LEVELS[-1]
    if level not in LEVELS:
        raise SketchError(f"{VARIABLE} must be one of {', '.join(LEVELS)}, got {setting!r}")
    return level
