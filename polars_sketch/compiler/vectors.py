"""Emits the instructions of the operations that `core/vectors.py` declares. `memory.py` explains emitters."""

from typing import Any

from llvmlite import ir

from polars_sketch.compiler.memory import BYTE, HALF_WORD, WORD, emits
from polars_sketch.core import vectors

# Parquet's format fixes these multipliers, one for each word of a block.
_BLOOM_SALTS = 0x47B6137B, 0x44974D91, 0x8824AD5B, 0xA2B7289D, 0x705495C7, 0x2DF1424B, 0x9EFC4947, 0x5C6BFB31
_BLOOM_WORDS = len(_BLOOM_SALTS)
_BLOOM_BLOCK_BITS = _BLOOM_WORDS * HALF_WORD.width
_BLOOM_SHIFT = 27  # Leaves the top five bits of a product, which pick one of a word's 32 bits.


def _repeated(builder: Any, value: Any, times: int) -> Any:
    """Return a vector that has `value` in each element."""
    first = builder.insert_element(ir.VectorType(value.type, times)(None), value, HALF_WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(HALF_WORD, times)(None))


@emits(vectors.raise_64_by_nibbles)
def _raise_64_by_nibbles(builder: Any, registers: Any, nibbles: Any, at: Any, base: Any) -> None:
    packed = ir.VectorType(BYTE, 32)
    pairs = ir.VectorType(ir.IntType(16), 32)
    unpacked = ir.VectorType(BYTE, 64)
    source = nibbles.pointer(at, WORD(32), packed)
    target = registers.pointer(builder.add(at, at), WORD(64), unpacked)
    # Each byte is widened to two, and its high nibble moves to the second.
    wide = builder.zext(builder.load(source, align=1), pairs)
    halves = builder.and_(builder.or_(wide, builder.shl(wide, pairs([4] * 32))), pairs([0x0F0F] * 32))
    new = builder.add(builder.bitcast(halves, unpacked), _repeated(builder, base, 64))
    old = builder.load(target, align=1)
    builder.store(builder.select(builder.icmp_unsigned(">", new, old), new, old), target, align=1)


@emits(vectors.count_less_in_8_words)
def _count_less_of_8(builder: Any, words: Any, at: Any, value: Any) -> Any:
    eight = builder.load(words.pointer(at, WORD(8), ir.VectorType(WORD, 8)), align=8)
    less = builder.icmp_signed("<", eight, _repeated(builder, value, 8))
    return builder.ctpop(builder.zext(builder.bitcast(less, BYTE), WORD))


@emits(vectors.mask_at_least)
def _at_least_of_64(builder: Any, values: Any, at: Any, least: Any) -> Any:
    loaded = builder.load(values.pointer(at, WORD(64), ir.VectorType(HALF_WORD, 64)), align=1)
    return builder.bitcast(builder.icmp_unsigned(">=", loaded, _repeated(builder, least, 64)), WORD)


@emits(vectors.mask_between)
def _between_of_64(builder: Any, block: Any, lowest: Any, highest: Any) -> Any:
    loaded = builder.load(block.pointer(WORD(0), WORD(64), ir.VectorType(BYTE, 64)), align=1)
    # A byte below `lowest` wraps round, so one comparison tests both ends.
    above = builder.sub(loaded, _repeated(builder, lowest, 64))
    span = _repeated(builder, builder.sub(highest, lowest), 64)
    return builder.bitcast(builder.icmp_unsigned("<=", above, span), WORD)


@emits(vectors.mask_differing)
def _differing_of_16(builder: Any, left: Any, right: Any, at: Any) -> Any:
    sides = (builder.load(side.pointer(at, WORD(16), ir.VectorType(BYTE, 16)), align=1) for side in (left, right))
    return builder.zext(builder.bitcast(builder.icmp_unsigned("!=", *sides), ir.IntType(16)), WORD)


@emits(vectors.mask_has_bit)
def _bit_of_each_of_64(builder: Any, values: Any, bit: Any) -> Any:
    vector = ir.VectorType(ir.IntType(16), 64)
    masked = builder.and_(builder.load(values.pointer(WORD(0), WORD(64), vector), align=1), _repeated(builder, bit, 64))
    return builder.bitcast(builder.icmp_unsigned("!=", masked, vector(None)), WORD)


def _bloom_bits_and_block(builder: Any, blocks: Any, at: Any, token: Any) -> tuple[Any, Any]:
    """Return the token's bit in each word of a block, and a pointer to the block that starts at byte `at`."""
    vector = ir.VectorType(HALF_WORD, _BLOOM_WORDS)
    low = _repeated(builder, builder.trunc(builder.lshr(token, WORD(1)), HALF_WORD), _BLOOM_WORDS)
    positions = builder.lshr(builder.mul(low, vector(list(_BLOOM_SALTS))), vector([_BLOOM_SHIFT] * _BLOOM_WORDS))
    bits = builder.shl(vector([1] * _BLOOM_WORDS), positions)
    return bits, blocks.pointer(at, WORD(_BLOOM_BLOCK_BITS // 8), vector)


@emits(vectors.set_in_bloom_block)
def _set_in_bloom_block(builder: Any, blocks: Any, at: Any, token: Any) -> None:
    bits, block = _bloom_bits_and_block(builder, blocks, at, token)
    builder.store(builder.or_(builder.load(block, align=1), bits), block, align=1)


@emits(vectors.is_in_bloom_block)
def _is_in_bloom_block(builder: Any, blocks: Any, at: Any, token: Any) -> Any:
    bits, block = _bloom_bits_and_block(builder, blocks, at, token)
    missing = builder.and_(builder.not_(builder.load(block, align=1)), bits)
    whole_block = ir.IntType(_BLOOM_BLOCK_BITS)
    return builder.icmp_unsigned("==", builder.bitcast(missing, whole_block), whole_block(0))
