"""The few native functions that are not kernels. They run on every processor of the architecture."""

from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir

from polars_sketch.compiler.machine_code import IS_X86, TRIPLE, Target, machine_for
from polars_sketch.compiler.memory import BYTE, HALF_WORD, POINTER, WORD, call_external
from polars_sketch.core import arrow_abi, levels, library

_EAX, _EBX, _ECX = range(3)
_HIGHEST_LEAF, _FEATURES, _MORE_FEATURES, _EXTENDED_FEATURES = 0, 1, 7, 0x80000001  # Leaves of CPUID.
_HAS_XGETBV = 1 << 27


def support_object(target: Target, manifest: str | None = None) -> bytes:
    """Return an object file with the support functions.

    If a `manifest` is given, the file also holds that text and, on Linux, our `memcpy`.
    """
    machine = machine_for(target)
    module = ir.Module()
    module.triple, module.data_layout = TRIPLE, str(machine.target_data)
    _define_read_processor(module)
    _define_release_array(module)
    if manifest is not None:
        _define_text(module, library.MANIFEST, manifest)
        if "linux" in TRIPLE:
            _define_memcpy(module)
    return machine.emit_object(llvm.parse_assembly(str(module), llvm.create_context()))


def _define(module: Any, name: str, result: Any, *parameters: Any) -> Any:
    """Add a function to the module, and return a builder for its body."""
    return ir.IRBuilder(ir.Function(module, ir.FunctionType(result, parameters), name).append_basic_block())


def _define_text(module: Any, name: str, text: str) -> None:
    data = bytearray(text.encode() + b"\0")
    variable = ir.GlobalVariable(module, ir.ArrayType(BYTE, len(data)), name)
    variable.initializer, variable.global_constant = variable.value_type(data), True


def _define_read_processor(module: Any) -> None:
    """Define `levels.READ_PROCESSOR`. A word that the processor cannot report stays zero."""
    builder = _define(module, levels.READ_PROCESSOR, ir.VoidType(), HALF_WORD.as_pointer())

    def run(instruction: str, registers: str, outputs: int, *inputs: int) -> list[Any]:
        function_type = ir.FunctionType(ir.LiteralStructType([HALF_WORD] * outputs), [HALF_WORD] * len(inputs))
        result = builder.asm(
            function_type, instruction, registers, [HALF_WORD(value) for value in inputs], side_effect=True
        )
        return [builder.extract_value(result, at) for at in range(outputs)]

    def cpuid(leaf: int) -> list[Any]:
        return run("cpuid", "={ax},={bx},={cx},={dx},{ax},{cx}", 4, leaf, 0)

    def store(at: int, word: Any) -> None:
        builder.store(word, builder.gep(builder.function.args[0], [WORD(at)]))

    if IS_X86:
        features = cpuid(_FEATURES)[_ECX]
        store(0, features)
        with builder.if_then(builder.icmp_unsigned(">=", cpuid(_HIGHEST_LEAF)[_EAX], HALF_WORD(_MORE_FEATURES))):
            store(1, cpuid(_MORE_FEATURES)[_EBX])
        store(2, cpuid(_EXTENDED_FEATURES)[_ECX])
        with builder.if_then(builder.icmp_unsigned("!=", builder.and_(features, HALF_WORD(_HAS_XGETBV)), HALF_WORD(0))):
            store(3, run("xgetbv", "={ax},={dx},{cx}", 2, 0)[_EAX])
    builder.ret_void()


def _define_release_array(module: Any) -> None:
    """Define `arrow_abi.RELEASE_ARRAY`."""
    builder = _define(module, arrow_abi.RELEASE_ARRAY, ir.VoidType(), POINTER)
    release, private_data = (
        builder.bitcast(builder.gep(builder.function.args[0], [WORD(field.offset)]), POINTER.as_pointer())
        for field in (arrow_abi.ArrowArray.release, arrow_abi.ArrowArray.private_data)
    )
    call_external(builder, "PyMem_RawFree", ir.VoidType(), builder.load(private_data))
    builder.store(POINTER(None), release)
    builder.ret_void()


def _define_memcpy(module: Any) -> None:
    """Define `memcpy` as a call of `memmove`.

    The library asks for no particular version of any C function, so that it loads with every C library. glibc then
    picks its oldest `memcpy`, which does not use AVX. Its `memmove` has only one version, which is fast.
    """
    builder = _define(module, "memcpy", POINTER, POINTER, POINTER, WORD)
    # llvmlite has no field for visibility, but LLVM accepts it in the position of the linkage.
    builder.function.linkage = "hidden"
    moved = call_external(builder, "memmove", POINTER, *builder.function.args)
    moved.tail = "tail"
    builder.ret(moved)
