"""The command line: `python -m polars_sketch compile [KIND ...]`."""

import argparse
import sys
import time

from polars_sketch.core import native
from polars_sketch.core.errors import SketchError
from polars_sketch.kinds.registry import BY_NAME


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m polars_sketch")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "compile", help="compile the kernels that the install lacks, so that no later run has to"
    )
    command.add_argument("kinds", nargs="*", metavar="KIND", help=f"all by default: {', '.join(BY_NAME)}")
    try:
        print(_compile(parser.parse_args().kinds or list(BY_NAME)))
    except (SketchError, ImportError) as error:
        command.error(str(error))


def _compile(kinds: list[str]) -> str:
    """Returns what to tell the user."""
    for name in kinds:
        if name not in BY_NAME:
            raise SketchError(f"{name!r} is no kind of sketch; the kinds are {', '.join(BY_NAME)}")
    if native.library_in_use():
        return f"Nothing to do: all kernels were compiled when the package was built (level {native.level()})"
    native.require_compiler()
    from polars_sketch.compiler import ahead, cache, first_use

    start, targets, kernels = time.perf_counter(), [first_use.current_target()], ahead.kernels_for(kinds)
    if not (missing := ahead.uncached(kernels, targets)):
        return f"Nothing to do: {len(kernels)} kernels are in the cache (level {native.level()})"
    if cache.writable_folder() is None:
        raise SketchError("no folder can hold compiled kernels; set NUMBA_CACHE_DIR to one that can be written")
    for done, (name, _) in enumerate(ahead.compile_all(missing, targets), 1):
        print(f"[{done}/{len(missing)}] {name.removeprefix('polars_sketch.')}", file=sys.stderr)
    return f"{len(kernels)} kernels are in the cache, after {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    main()
