"""Frees native memory together with a Python object, without losing a Ctrl-C.

Python raises `KeyboardInterrupt` in whichever Python function runs next. If that is a `__del__` method or a callback of
`weakref.finalize`, the exception is printed and dropped. The memory then leaks, and the program keeps running.
"""

import collections
import functools
from collections.abc import Callable, Iterator


class Cleanup:
    """Runs an iterator to its end when this object is freed.

    Build the iterator from C functions alone, such as `map` over a ctypes function, so that no Python code runs.
    """

    __slots__ = ("__del__",)  # As a slot, it can hold a different callable for each object.

    def __init__(self, calls: Iterator[object]) -> None:
        self.__del__: Callable[[], object] = functools.partial(collections.deque, calls, maxlen=0)
