"""Running a function on a Dask cluster."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl


def submit(client: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """Start the call on a worker, and return its future."""
    return client.submit(_Task(function, *arguments), pure=False)


@contextlib.contextmanager
def release_worker_thread() -> Iterator[None]:
    """If called inside a Dask task, give up the worker's thread while waiting.

    The partitions may have no other thread to run on.
    """
    import distributed

    try:
        distributed.get_worker()
    except ValueError:
        context: Any = contextlib.nullcontext()
    else:
        context = distributed.worker_client()
    with context:
        yield


class _Task:
    """A function call whose arguments are hidden from Dask.

    Dask must not inspect Polars' query plans, or mistake two different plans for the same task.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments
        self.__name__ = function.__name__.strip("_")

    def __call__(self) -> Any:
        try:
            return self._function(*self._arguments)
        except pl.exceptions.PanicException as panic:
            # A panic is not an `Exception` and cannot be pickled, so Dask could not pass it to the client.
            raise pl.exceptions.ComputeError(f"Polars panicked in a partition: {panic}") from None
