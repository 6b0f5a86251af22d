"""Gives the methods of a namespace the help of the functions that they call."""

import inspect
from typing import TypeVar

Namespace = TypeVar("Namespace", bound=type)


def with_help_of_functions(namespace: Namespace) -> Namespace:
    """Replace each public method's docstring by that of the function of the same name in the class's module.

    In the source, a method has only the first paragraph of that docstring, for editors that do not run the code.
    """
    for name, method in vars(namespace).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            method.__doc__ = method.__globals__[name].__doc__
    return namespace
