"""Turns a kernel's Python source into unoptimised LLVM IR, which suits every instruction set level.

Numba would normally optimise each helper for this machine and compile it to machine code. Here Numba only infers types
and lowers to IR. Nothing in this file changes how Numba compiles other code in the process.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core import cgutils, codegen, compiler, config, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.extending import lower_builtin, type_callable

from polars_sketch.compiler import vectors  # noqa: F401 (importing registers its emitters)
from polars_sketch.compiler.arrays import borrowed_array, field_of, numba_type
from polars_sketch.compiler.entry import entry_module
from polars_sketch.compiler.memory import EMITTERS, WORD
from polars_sketch.core.jit import HELPERS, Operation
from polars_sketch.core.kernel_types import ArrayType, declared_type_of, parameters_of

_registered: set[Any] = set()


def llvm_ir_of(function: Callable[..., Any], name: str, *, checked: bool) -> str:
    """Return the IR of the kernel, all functions that it calls, and its entry.

    `checked` turns on bounds checks. It must be the same in all calls within a process.
    """
    with global_compiler_lock, _bounds_checks(checked):
        for callee in [candidate for candidate in (*HELPERS, *EMITTERS) if candidate not in _registered]:
            _register_with_numba(callee)
            _registered.add(callee)
        kernel = _lower(function, tuple(map(numba_type, parameters_of(function).values())))
        library = _Unoptimised(kernel.target_context.codegen(), name)
        library.add_ir_module(entry_module(kernel, function, name, checked=checked))
        library.add_linking_library(kernel.library)
        library.finalize()
        return library.get_llvm_str()


@contextlib.contextmanager
def _bounds_checks(enabled: bool) -> Iterator[None]:
    """Turn Numba's bounds checks on or off, overriding its settings file and later changes to the environment."""
    config.reload_config()
    previous, config.BOUNDSCHECK = config.BOUNDSCHECK, enabled
    try:
        yield
    finally:
        config.BOUNDSCHECK = previous


def _lower(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Have Numba type a function for arguments of these types, and turn it into IR."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.no_rewrites = True  # Rewrites only help whole-array expressions, and add a sixth to the compile time.
    flags.error_model = "numpy"
    flags.forceinline = HELPERS.get(function, False)
    # Numba lets only a function with reference counts return an array. `entry.py` makes the counting do nothing.
    flags.nrt = isinstance(declared_type_of(function.__annotations__["return"]), ArrayType)
    typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
    library = _Unoptimised(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)


def _register_with_numba(callee: Any) -> None:
    """Tell Numba how to type a call of a helper or an operation, and what to emit for one."""
    signature_for, emit = _as_operation(callee) if isinstance(callee, Operation) else _as_helper(callee)
    signature_for.__signature__ = inspect.signature(getattr(callee, "declaration", callee))
    type_callable(callee)(lambda _: signature_for)
    lower_builtin(callee, types.VarArg(types.Any))(emit)


def _as_helper(function: Callable[..., Any]) -> tuple[Any, Any]:
    """Return the functions that type and emit a call of a helper. It is lowered once for each set of argument types."""
    lowered: dict[Any, Any] = {}

    def signature_for(*argument_types: Any) -> Any:
        parameter_types = tuple(map(_general_type, parameters_of(function).values(), argument_types))
        if parameter_types not in lowered:
            lowered[parameter_types] = _lower(function, parameter_types)
        return lowered[parameter_types].signature

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        helper = lowered[signature.args]
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, helper.signature, values)

    return signature_for, emit


def _general_type(declared_type: Any, argument_type: Any) -> Any:
    """Return the declared array type if the argument converts to it, so that one lowering serves all callers."""
    fits = isinstance(declared_type, ArrayType) and registry.cpu_target.typing_context.can_convert(
        argument_type, numba_type(declared_type)
    )
    return numba_type(declared_type) if fits else types.unliteral(argument_type)


def _as_operation(operation: Operation) -> tuple[Any, Any]:
    """Return the functions that type and emit a call of an operation. Its instructions are emitted inline."""
    result = numba_type(declared_type_of(operation.declaration.__annotations__["return"]))

    def signature_for(*argument_types: Any) -> Any:
        """Cast each number to its declared type. An array keeps the type that it has."""
        type_pairs = zip(parameters_of(operation.declaration).values(), argument_types, strict=True)
        return result(
            *(
                actual if isinstance(actual, types.Array) else numba_type(declared_type)
                for declared_type, actual in type_pairs
            )
        )

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            ArrayOperand(context, builder, operand_type, value) if isinstance(operand_type, types.Array) else value
            for operand_type, value in zip(signature.args, values, strict=True)
        ]
        emitted = EMITTERS[operation](builder, *operands)
        if isinstance(result, types.Array):
            pointer, count = emitted
            return borrowed_array(context, builder, result, pointer, [count])
        return context.get_dummy_value() if result is types.void else emitted

    return signature_for, emit


class ArrayOperand:
    """An array, as the emitter of an operation sees it. The fields are LLVM values."""

    def __init__(self, context: Any, builder: Any, array_type: Any, array: Any) -> None:
        self._context, self._builder = context, builder
        fields = (field_of(context, builder, array_type, array, name) for name in ("data", "nitems", "itemsize"))
        self.start, self.length, self.item_size = fields

    def pointer(self, at: Any, count: Any, pointee: Any) -> Any:
        """Return a pointer to element `at`. The operation will access `count` elements from there on."""
        builder = self._builder
        if self._context.enable_boundscheck:
            for position in (at, count, builder.add(at, count)):
                cgutils.do_boundscheck(self._context, builder, position, builder.add(self.length, WORD(1)))
        return builder.bitcast(builder.gep(self.start, [at]), pointee.as_pointer())


class _Unoptimised(codegen.CPUCodeLibrary):  # type: ignore[misc]
    """A code library that collects the IR of a function and its callees, without optimising or compiling it."""

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # That library only counts references, which kernels do not need.
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
