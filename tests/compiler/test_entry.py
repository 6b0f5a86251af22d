"""Calling a kernel: a wrong argument is an error, and never reaches the machine code."""

import pickle
import re
import sys
import threading
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

from polars_sketch.compiler.all_kernels import all_kernels
from polars_sketch.core.jit import KERNELS, IntRows, Ints, IntsOut, Kernel, helper
from polars_sketch.core.kernel_types import ArrayType, is_struct, parameters_of
from polars_sketch.core.memory import compare_and_swap, load_acquire, read_u8
from polars_sketch.kinds.contract import HEADER, Headers

OURS = [name for name in all_kernels() if name.startswith("polars_sketch.")]


def fitting(kind):
    if isinstance(kind, ArrayType):
        return np.zeros((4,) * kind.ndim, kind.dtype)
    return kind(*map(fitting, parameters_of(kind).values())) if is_struct(kind) else kind()


def misfits(kind, name):
    """Values that are wrong in one way each, with the name of the place."""
    good = fitting(kind)
    if is_struct(kind):
        yield from ((name, wrong) for wrong in (None, tuple(good), list(good)))
        yield "expected", tuple.__new__(kind, good[:-1])
        for field, field_type in parameters_of(kind).items():
            yield from ((at, good._replace(**{field: wrong})) for at, wrong in misfits(field_type, f"{name}.{field}"))
    elif isinstance(kind, ArrayType):
        same_size = np.dtype(f"V{kind.dtype.itemsize}")
        wrong = [good.view(same_size), np.zeros(good.shape, np.float16), good[None], good[0, ...], good[::2]]
        wrong += [good[::-1], None, good.tobytes(), mock.Mock(np.ndarray)]
        wrong += [good.T] * (kind.ndim > 1) + [good.view(kind.dtype.newbyteorder())] * (kind.dtype.itemsize > 1)
        wrong += [np.frombuffer(good.tobytes(), kind.dtype).reshape(good.shape)] * kind.writable
        yield from ((name, wrong_value) for wrong_value in wrong)
    else:
        yield from ((name, wrong) for wrong in [np.zeros(2), *(None, 0.5, "1", 2**63, -(2**63) - 1) * (kind is int)])


@pytest.mark.parametrize("name", OURS)
def test_every_kernel_refuses_every_wrong_argument(name):
    kernel = KERNELS[name]
    kinds = parameters_of(kernel.function)
    good = {parameter: fitting(kind) for parameter, kind in kinds.items()}
    for parameter, kind in kinds.items():
        for place, wrong in misfits(kind, parameter):
            with pytest.raises(TypeError, match=re.escape(f"kernel {name}: {place} ")):
                kernel(*{**good, parameter: wrong}.values())
    for arguments in (list(good.values())[:-1], [*good.values(), 0]):
        with pytest.raises(TypeError, match=f"expected {len(good)} values"):
            kernel(*arguments)


class Pair(NamedTuple):
    rows: IntRows
    offset: int


@Kernel
def _echo(pair: Pair, headers: Headers, number: float, flag: bool) -> tuple[int, int, int, int]:
    return pair.rows[1][2] + pair.offset, headers[1].seed, int(4 * number), int(flag)


def test_what_fits_arrives_whole():
    headers = np.zeros(2, pickle.loads(pickle.dumps(HEADER)))  # An equal dtype, but another object.
    headers["seed"][1] = -(2**63)
    rows = np.frombuffer(b"\0" + np.arange(6).tobytes(), np.longlong, offset=1).reshape(2, 3)  # Read-only, unaligned.
    assert _echo(Pair(rows, np.int8(-7)), headers, 2.5, np.True_) == (-2, -(2**63), 10, 1)
    assert _echo(Pair(rows, 2**63 - 6), headers.view(np.recarray).view(HEADER), 3, 0) == (2**63 - 1, -(2**63), 12, 0)


def test_a_call_keeps_no_reference():
    pair, headers = Pair(np.zeros((2, 3), np.int64), 0), np.zeros(2, HEADER)
    _echo(pair, headers, 0.0, False)
    watched = pair, pair.rows, headers, Pair, HEADER
    before = list(map(sys.getrefcount, watched))
    for _ in range(100):
        _echo(pair, headers, 0.0, False)
    assert list(map(sys.getrefcount, watched)) == before


@Kernel
def _meet(words: IntsOut, my_index: int) -> bool:
    """Set one word, and wait some seconds at most for the other."""
    compare_and_swap(words, my_index, 0, 1)
    tries = 0
    while not load_acquire(words, 1 - my_index) and tries < 50_000_000_000:
        tries += 1
    return load_acquire(words, 1 - my_index) == 1


def test_two_threads_are_in_kernels_at_once():
    words, met = np.zeros(2, np.int64), []
    other = threading.Thread(target=lambda: met.append(_meet(words, 1)))
    other.start()
    assert _meet(words, 0) is True
    other.join()
    assert met == [True]


@Kernel
def _count_steps(step: int) -> int:
    return len(range(0, 10, step))


def test_a_failure_inside_a_kernel_is_an_error():
    assert _count_steps(3) == 4
    with pytest.raises((RuntimeError, IndexError), match="_count_steps"):  # The latter with bounds checks.
        _count_steps(0)


def test_a_kernel_that_allocates_is_refused():
    @helper
    def twice(count: int) -> IntsOut:
        return np.zeros(2 * count, np.int64)

    @Kernel
    def allocating(values: Ints) -> int:
        return len(twice(len(values)))

    with pytest.raises(TypeError, match="Does it allocate"):
        allocating(np.zeros(1, np.int64))


def test_an_operation_is_not_for_python():
    with pytest.raises(TypeError, match="read_u8 exists only inside kernels"):
        read_u8(np.zeros(1, np.uint8), 0)
