"""Emits the instructions of the operations that `core/memory.py` declares.

An emitter is a function that takes an llvmlite builder and the operands. It receives an array as an `ArrayOperand` (see
`frontend.py`), and returns an array as a pointer and a count. This module must not import Numba, because it is also
imported when a cached kernel is loaded.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir

from polars_sketch.core import memory
from polars_sketch.core.jit import Operation
from polars_sketch.core.memory import CACHE_LINE

Emitter = TypeVar("Emitter", bound=Callable[..., Any])

BIT, BYTE, HALF_WORD, WORD = (ir.IntType(bits) for bits in (1, 8, 32, 64))
POINTER = BYTE.as_pointer()
_FLOAT32, _FLOAT64 = ir.FloatType(), ir.DoubleType()

EMITTERS: dict[Operation, Callable[..., Any]] = {}


def emits(*operations: Operation) -> Callable[[Emitter], Emitter]:
    def register(emitter: Emitter) -> Emitter:
        EMITTERS.update(dict.fromkeys(operations, emitter))
        return emitter

    return register


def call_external(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call a function that is defined elsewhere, declaring it by the types of this call."""
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, function_type, name), arguments)


def _reader(element: Any, size: int) -> Callable[..., Any]:
    def read(builder: Any, data: Any, at: Any) -> Any:
        value = builder.load(data.pointer(at, WORD(size), element), align=1)
        return builder.zext(value, WORD) if isinstance(element, ir.IntType) else builder.fpext(value, _FLOAT64)

    return read


def _writer(element: Any, size: int) -> Callable[..., Any]:
    def write(builder: Any, data: Any, at: Any, value: Any) -> None:
        narrow = builder.trunc if isinstance(element, ir.IntType) else builder.fptrunc
        builder.store(narrow(value, element), data.pointer(at, WORD(size), element), align=1)

    return write


def _viewer(size: int) -> Callable[..., Any]:
    def view(builder: Any, data: Any, at: Any, count: Any) -> Any:
        return data.pointer(at, builder.mul(count, WORD(size)), BYTE), count

    return view


def _copier(intrinsic: str) -> Callable[..., Any]:
    def copy(builder: Any, data: Any, at: Any, source: Any) -> None:
        size = builder.mul(source.length, source.item_size)
        function = builder.module.declare_intrinsic(intrinsic, [POINTER, POINTER, WORD])
        builder.call(function, [data.pointer(at, size, BYTE), builder.bitcast(source.start, POINTER), size, BIT(0)])

    return copy


EMITTERS |= {
    memory.read_u8: _reader(BYTE, 1),
    memory.read_u16: _reader(ir.IntType(16), 2),
    memory.read_u32: _reader(HALF_WORD, 4),
    memory.read_i64: _reader(WORD, 8),
    memory.read_f32: _reader(_FLOAT32, 4),
    memory.read_f64: _reader(_FLOAT64, 8),
    memory.write_u32: _writer(HALF_WORD, 4),
    memory.write_i64: _writer(WORD, 8),
    memory.write_f32: _writer(_FLOAT32, 4),
    memory.write_f64: _writer(_FLOAT64, 8),
    **dict.fromkeys([memory.view_u8, memory.view_i8], _viewer(1)),
    **dict.fromkeys([memory.view_u16, memory.view_i16], _viewer(2)),
    **dict.fromkeys([memory.view_u32, memory.view_i32], _viewer(4)),
    **dict.fromkeys([memory.view_i64, memory.view_f64], _viewer(8)),
    memory.write_bytes: _copier("llvm.memcpy"),
    memory.move_bytes: _copier("llvm.memmove"),
}


@emits(memory.bytes_at)
def _bytes_at(builder: Any, address: Any, size: Any) -> Any:
    return builder.inttoptr(address, POINTER), size


@emits(memory.word_at)
def _word_at(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, WORD.as_pointer()), align=1)


@emits(memory.stack_words, memory.stack_ints)
def _stack_words(builder: Any, count: Any) -> Any:
    pointer = builder.alloca(WORD, count)
    pointer.align = CACHE_LINE
    return pointer, count


@emits(memory.address_of)
def _address_of(builder: Any, data: Any) -> Any:
    return builder.ptrtoint(data.start, WORD)


@emits(memory.zeroed)
def _zeroed(builder: Any, data: Any, at: Any, size: Any) -> Any:
    pointer = data.pointer(at, size, BYTE)
    builder.call(builder.module.declare_intrinsic("llvm.memset", [POINTER, WORD]), [pointer, BYTE(0), size, BIT(0)])
    return pointer, size


@emits(memory.prefetch)
def _prefetch(builder: Any, address: Any) -> None:
    for_reading, into_all_caches, of_data = HALF_WORD(0), HALF_WORD(3), HALF_WORD(1)
    pointer = builder.inttoptr(address, POINTER)
    call_external(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, into_all_caches, of_data)


@emits(memory.leading_zeros)
def _leading_zeros(builder: Any, word: Any) -> Any:
    return builder.ctlz(word, BIT(0))


@emits(memory.trailing_zeros)
def _trailing_zeros(builder: Any, word: Any) -> Any:
    return builder.cttz(word, BIT(0))


@emits(memory.float_bits)
def _float_bits(builder: Any, word: Any) -> Any:
    return builder.bitcast(builder.uitofp(word, _FLOAT64), WORD)


@emits(memory.count_set_bits)
def _set_bits(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


@emits(memory.scale_to)
def _scale_to(builder: Any, word: Any, limit: Any) -> Any:
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(word, wide), builder.zext(limit, wide))
    return builder.trunc(builder.lshr(product, wide(64)), WORD)


@emits(memory.byte_swapped)
def _byte_swapped(builder: Any, word: Any) -> Any:
    return builder.bswap(word)


@emits(memory.bits_of)
def _bits_of(builder: Any, number: Any) -> Any:
    return builder.bitcast(number, WORD)


@emits(memory.float_of)
def _float_of(builder: Any, bits: Any) -> Any:
    return builder.bitcast(bits, _FLOAT64)


@emits(memory.load_acquire)
def _load_shared(builder: Any, words: Any, at: Any) -> Any:
    return builder.load_atomic(words.pointer(at, WORD(1), WORD), "acquire", align=8)


@emits(memory.compare_and_swap)
def _swap_if(builder: Any, words: Any, at: Any, expected: Any, new: Any) -> Any:
    outcome = builder.cmpxchg(words.pointer(at, WORD(1), WORD), expected, new, "acq_rel", "acquire")
    return builder.extract_value(outcome, 1)
