"""The levels of processor: which is picked, what each may contain, and that all give the same bytes."""

import re

import pytest
from copies import PACKAGE, run_with
from llvmlite import binding as llvm
from support import ROOT, run_python

from polars_sketch.columns.hashing import hash_numbers
from polars_sketch.compiler import frontend, machine_code
from polars_sketch.core import levels, native

on_x86 = pytest.mark.skipif(not machine_code.IS_X86, reason="other architectures have one level")

# What `READ_PROCESSOR` gives on some processors.
NEHALEM = [0x009CE3BD, 0, 0x1, 0]
HASWELL = [0x7FFAFBBF, 0x000027AB, 0x21, 0x7]
SKYLAKE_SERVER = [0x7FFEFBFF, 0xD39FFFFB, 0x121, 0x2FF]


@pytest.mark.parametrize(
    ("words", "highest"),
    [
        pytest.param([0, 0, 0, 0], "baseline", id="no x86"),
        pytest.param(NEHALEM, "baseline", id="Nehalem"),
        pytest.param(HASWELL, "avx2", id="Haswell"),
        pytest.param([HASWELL[0], HASWELL[1] & ~(1 << 8), *HASWELL[2:]], "baseline", id="BMI2 hidden"),
        pytest.param(SKYLAKE_SERVER, "avx512", id="Skylake"),
        pytest.param([*SKYLAKE_SERVER[:3], 0x7], "avx2", id="system saves no ZMM"),
        pytest.param([*SKYLAKE_SERVER[:3], 0x3], "baseline", id="system saves no YMM"),
        pytest.param([SKYLAKE_SERVER[0], HASWELL[1] | 0x1C010000, 0x21, 0xE7], "avx2", id="part of AVX-512"),
    ],
)
def test_the_level_needs_both_processor_and_system(words, highest):
    assert levels.levels_of(words)[-1] == highest


def test_llvm_finds_the_same_levels_on_this_machine():
    has = llvm.get_host_cpu_features()
    needs = {"baseline": "", "avx2": "avx2 bmi2 fma lzcnt movbe", "avx512": "avx512bw avx512cd avx512dq avx512vl"}
    assert native.machine_levels() == [
        level for level, level_needs in needs.items() if all(map(has.get, level_needs.split()))
    ]


@pytest.mark.slow
@pytest.mark.newest_polars
def test_the_environment_can_only_lower_the_level():
    program = "from polars_sketch.core import native; print(native.level())"
    highest = native.machine_levels()[-1]
    for asked, got in [("", highest), ("AVX512", highest), ("baseline", "baseline")]:
        assert run_with(PACKAGE, "-c", program, POLARS_SKETCH_LEVEL=asked) == got
    refusal = run_with(PACKAGE, "-c", program, POLARS_SKETCH_LEVEL="avx", fails=True)
    assert "POLARS_SKETCH_LEVEL must be one of baseline, avx2, avx512, got 'avx'" in refusal


@pytest.mark.slow
@pytest.mark.newest_polars
@on_x86
def test_each_level_has_its_own_vectors_whatever_this_machine_is():
    llvm_ir = frontend.llvm_ir_of(hash_numbers.function, hash_numbers.name, checked=native.WANTS_BOUNDS_CHECKS)
    widest = []
    for target in map(machine_code.Target, levels.LEVELS):
        assembly = machine_code.machine_for(target).emit_assembly(machine_code.optimised(llvm_ir, "hash", target))
        widest.append(max(re.findall(r"%([xyz])mm", assembly)))
    assert widest == ["x", "y", "z"]


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("level", levels.LEVELS)
def test_pinned_bytes_and_the_contract_hold(level):
    if level not in native.machine_levels():
        pytest.skip(f"this machine lacks {level}")
    if level == native.level():
        pytest.skip("all other tests run at this level")
    suites = ROOT / "tests" / "test_pinned.py", ROOT / "tests" / "test_contract.py"
    assert " passed" in run_python("-m", "pytest", "-m", "", *suites, POLARS_SKETCH_LEVEL=level, timeout=1500)
