"""Tells the user why a first run is slow."""

import contextlib
import logging
import sys

logger = logging.getLogger("polars_sketch")


_announced = False


def announce_compiling(kernel_name: str) -> None:
    global _announced
    if not _announced:
        _announced = True
        _announce()
    logger.debug("compiling the kernel %s", kernel_name)


def _announce() -> None:
    message = (
        "polars_sketch is compiling kernels, which takes a few seconds for each kind of sketch. They are cached for "
        "later runs; `python -m polars_sketch compile` does all ahead of time."
    )
    logger.info(message)
    with contextlib.suppress(AttributeError, OSError, ValueError):  # A program may have no stderr, or a closed one.
        if "ipykernel" in sys.modules or "marimo" in sys.modules or sys.stderr.isatty():
            sys.stderr.write(f"{message}\n")
