"""The command line: `polars-sketch profile`, `drift` and `compile`, also as `python -m polars_sketch`."""

import argparse
import contextlib
import sys
import time
import traceback

import polars as pl

from polars_sketch import __version__
from polars_sketch.core import native
from polars_sketch.core.errors import SketchError
from polars_sketch.core.importing import garbage_collector_paused

with garbage_collector_paused():
    from polars_sketch.cli.commands import add_commands
    from polars_sketch.cli.terminal import Notes, say, write
    from polars_sketch.kinds.registry import BY_NAME

_FAILED, _INTERRUPTED = 2, 130


def main() -> None:
    parser = argparse.ArgumentParser(prog="polars-sketch")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    add_commands(commands)
    command = commands.add_parser(
        "compile", help="compile the kernels that the install lacks, so that no later run has to"
    )
    command.add_argument("kinds", nargs="*", metavar="KIND", help=f"all by default: {', '.join(BY_NAME)}")
    command.set_defaults(run=lambda arguments, _: (_compile(arguments.kinds or list(BY_NAME)), 0))
    if status := _run(parser.parse_args()):
        sys.exit(status)


def _run(arguments: argparse.Namespace) -> int:
    """Run the command and return its exit status.

    Every failure gives status 2. Python's usual status for an uncaught exception is 1, which here means drift.
    """
    notes = Notes()
    try:
        try:
            text, status = arguments.run(arguments, notes)
        finally:
            notes.say()
        with contextlib.suppress(BrokenPipeError):  # A reader such as `head` may close the pipe early.
            write(text, sys.stdout)
        return status
    except (SketchError, ImportError, OSError, pl.exceptions.PolarsError) as error:
        say(f"error: {error}")
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BaseException:
        with contextlib.suppress(OSError):
            write(traceback.format_exc(), sys.stderr)
    return _FAILED


def _compile(kinds: list[str]) -> str:
    """Compile the kernels of these kinds that are not cached yet, and return a message for the user."""
    for name in kinds:
        if name not in BY_NAME:
            raise SketchError(f"{name!r} is no kind of sketch; the kinds are {', '.join(BY_NAME)}")
    from polars_sketch.compiler.all_kernels import all_kernels

    all_kernels()  # The library notices that a module has changed only when that module is imported.
    if native.library_in_use():
        return f"Nothing to do: all kernels were compiled when the package was built (level {native.level()})"
    native.require_compiler()
    from polars_sketch.compiler import cache, first_use, parallel_compilation

    start, targets, kernels = time.perf_counter(), [first_use.current_target()], parallel_compilation.kernels_for(kinds)
    if not (missing := parallel_compilation.uncached(kernels, targets)):
        return f"Nothing to do: {len(kernels)} kernels are in the cache (level {native.level()})"
    if cache.writable_folder() is None:
        raise SketchError("no folder can hold compiled kernels; set NUMBA_CACHE_DIR to one that can be written")
    for done, (name, _) in enumerate(parallel_compilation.compile_all(missing, targets), 1):
        write(f"[{done}/{len(missing)}] {name.removeprefix('polars_sketch.')}", sys.stderr)
    return f"{len(kernels)} kernels are in the cache, after {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    main()
