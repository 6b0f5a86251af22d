"""Finds every kernel of the package. Importing the package alone defines hardly any."""

import importlib
from typing import Any

from polars_sketch.core.jit import KERNELS, Kernel
from polars_sketch.kinds.registry import KINDS


def all_kernels() -> dict[str, Kernel[Any, Any]]:
    """Import every kind and every public name, and return all kernels by name."""
    list(KINDS.values())
    importlib.import_module("polars_sketch.api")
    return KERNELS
