"""Gives the methods of a namespace the help of the functions that they call."""

import inspect
from types import FunctionType
from typing import Any, TypeVar

import polars_sketch as sketch

Namespace = TypeVar("Namespace", bound=type)


def with_help_of_functions(namespace: Namespace) -> Namespace:
    """Replace each public method's docstring by that of the public function of the same name.

    In the source, a method has only the first paragraph of that docstring, for editors that do not run the code.
    """
    for name, method in vars(namespace).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(namespace, name, _MethodWithHelp(method))
    return namespace


class _MethodWithHelp:
    """A method that takes its docstring when it is looked up, so that its function is not imported before then."""

    def __init__(self, method: FunctionType) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        self._method.__doc__ = getattr(sketch, self._method.__name__).__doc__
        return self._method.__get__(instance, owner)
