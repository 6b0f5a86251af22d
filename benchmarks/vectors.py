"""Whether the hash and register loops compile to vector instructions, at each level (x86-64 and ARM64)."""

import re

from common import publish

from polars_sketch.columns import hashing
from polars_sketch.compiler.frontend import llvm_ir_of
from polars_sketch.compiler.machine_code import LEVELS, Target, machine_for, optimised
from polars_sketch.kinds.distinct.hll import kind, serialization

VECTOR = re.compile(r"^\s+(\w+)(?:\.\w+)?\s.*(?:%[xyz]mm\d|\b[vz]\d+\.)", re.MULTILINE)


def main() -> None:
    rows = []
    for name, kernel, telling in [
        ("Hashing integers", hashing.hash_numbers, "mul"),
        ("Hashing strings", hashing.hash_strings, "mul"),
        ("Validating registers", serialization.check, "max"),
        ("Merging and packing registers", kind._extend, "max"),
    ]:
        llvm_ir = llvm_ir_of(kernel.function, kernel.name, checked=False)
        rows.append([name])
        for target in map(Target, LEVELS):
            assembly = machine_for(target).emit_assembly(optimised(llvm_ir, kernel.name, target))
            found = [instruction for instruction in VECTOR.findall(assembly) if telling in instruction]
            rows[-1].append(" ".join([str(len(found)), *(f"`{instruction}`" for instruction in sorted(set(found)))]))
    publish(
        "vectors", ["Vector multiplies or maxima", *(f"`{level}`" for level in LEVELS)], rows, page="architecture.md"
    )


if __name__ == "__main__":
    main()
