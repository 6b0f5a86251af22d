"""Compiles LLVM IR to an object file for one instruction set level.

The result does not depend on the host's processor.
"""

import functools
from typing import Any, NamedTuple

from llvmlite import binding as llvm

from polars_sketch.core import levels, native

ENTRY = "entry"  # In every kernel's IR, the name of the function that Python calls.

TRIPLE: str = llvm.get_process_triple()
IS_X86 = TRIPLE.startswith("x86_64")
LEVELS = levels.LEVELS if IS_X86 else (levels.BASELINE,)

# LLVM's name for each level of x86-64, and the tuning flags that we change. By default LLVM uses only half of each
# AVX-512 register, for the sake of the first processors that had them. On later processors, that makes hashing strings
# take a fifth longer.
_X86_MODELS = {
    levels.BASELINE: ("x86-64", ""),
    levels.AVX2: ("x86-64-v3", ""),
    levels.AVX512: ("x86-64-v4", "-prefer-256-bit"),
}

# The C functions that a kernel's IR may call. Every Python process has them. LLVM itself adds calls to a few more, such
# as `memset` and `floor`.
_C_FUNCTIONS = {"exp", "expm1", "log", "log1p"}


class Target(NamedTuple):
    level: str
    checked: bool = False  # Whether it has bounds checks.
    linkable: bool = True  # If false, the code uses Numba's code model, which only llvmlite can load.

    def __str__(self) -> str:
        return self.level + "-checked" * self.checked + "-unlinkable" * (not self.linkable)


def machine_for(target: Target) -> Any:
    _initialise_llvm()
    model, features = _X86_MODELS[target.level] if IS_X86 else ("", "")
    if target.linkable:
        layout: dict[str, Any] = {"reloc": "pic", "codemodel": "default"}
    else:
        relocation = "static" if IS_X86 else "pic" if TRIPLE.startswith("p") else "default"  # "p" is for PowerPC.
        layout = {"reloc": relocation, "codemodel": "jitdefault", "jit": True}
    return llvm.Target.from_triple(TRIPLE).create_target_machine(model, features, opt=3, **layout)


def optimised(llvm_ir: str, name: str, target: Target) -> Any:
    """Optimise a kernel's module. Only the entry stays visible from outside."""
    module = llvm.parse_assembly(llvm_ir, llvm.create_context())
    for value in (*module.functions, *module.global_variables):
        if value.name == ENTRY:
            value.name = native.symbol_of(name, target.level)
        elif not value.is_declaration:
            value.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization, options.slp_vectorization = True, False
    machine = machine_for(target)
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    _refuse_unknown_calls(module, name)
    return module


def object_file(llvm_ir: str, name: str, target: Target) -> bytes:
    return machine_for(target).emit_object(optimised(llvm_ir, name, target))


def _refuse_unknown_calls(module: Any, name: str) -> None:
    """Raise if the module needs a symbol that the process may lack, because loading the kernel would then crash."""
    external = {value.name for value in (*module.functions, *module.global_variables) if value.is_declaration}
    if unknown := sorted(symbol for symbol in external - _C_FUNCTIONS if not symbol.startswith(("llvm.", "Py"))):
        raise TypeError(f"kernel {name} needs {', '.join(unknown)}, which only Numba has. Does it allocate?")


@functools.cache
def _initialise_llvm() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
