"""The disk cache of object files. Each file holds one kernel, and is compiled when it is first needed."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from polars_sketch.compiler import fingerprints
from polars_sketch.compiler.machine_code import Target, object_file
from polars_sketch.core.library import PACKAGE

_CHECKSUM_SIZE = 32  # A file begins with the SHA-256 of the rest, as damaged machine code would crash the process.
_VERSIONS_KEPT = 4  # Per kernel and target. That is enough to undo an edit, or to share a folder between environments.


def object_files(function: Callable[..., Any], name: str, targets: Iterable[Target]) -> list[bytes]:
    """Return a kernel's machine code for each target.

    All targets must agree on bounds checks, because Numba lowers the kernel only once for all of them.
    """
    objects = []
    llvm_ir = ""
    for target in targets:
        code = cached(function, name, target)
        if code is None:
            from polars_sketch.compiler.frontend import llvm_ir_of  # Importing Numba takes half a second.

            llvm_ir = llvm_ir or llvm_ir_of(function, name, checked=target.checked)
            code = object_file(llvm_ir, name, target)
            _store(_file_name(function, name, target), code)
        objects.append(code)
    return objects


def cached(function: Callable[..., Any], name: str, target: Target) -> bytes | None:
    """Return the kernel's object file from the first folder that has an undamaged copy, or None."""
    for folder, _ in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / _file_name(function, name, target)).read_bytes()
            if hashlib.sha256(stored[_CHECKSUM_SIZE:]).digest() == stored[:_CHECKSUM_SIZE]:
                return stored[_CHECKSUM_SIZE:]
    return None


def writable_folder() -> Path | None:
    """Return the folder for new files. None means that nothing can be cached, as in a read-only container."""
    return next((folder for folder, is_writable in _folders() if is_writable and fingerprints.can_fingerprint()), None)


@functools.cache
def _folders() -> list[tuple[Path, bool]]:
    """Return the folders to search, and whether each is writable. The list ends at the first writable folder."""
    folders: list[tuple[Path, bool]] = []
    for folder in _possible_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return [*folders, (folder, True)]
        folders.append((folder, False))
    return folders


def _possible_folders() -> list[Path]:
    """Return the places where Numba would keep its cache, in the order in which Numba tries them."""
    if sys.platform == "win32":
        user_cache = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    else:
        user_cache = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    roots = os.environ.get("NUMBA_CACHE_DIR"), os.path.join(PACKAGE, "__pycache__"), os.path.expanduser(user_cache)
    # If there is no home folder, `expanduser` leaves the tilde in place.
    return [Path(root, "polars_sketch_kernels").absolute() for root in roots if root and not root.startswith("~")]


def _file_name(function: Callable[..., Any], name: str, target: Target) -> str:
    return f"{name.removeprefix('polars_sketch.')}-{target}.{fingerprints.fingerprint(function)}.o"


def _store(file_name: str, code: bytes) -> None:
    if (folder := writable_folder()) is None:
        return
    # Ignore a full disk, or a race with another process. The kernel is then compiled again next time.
    with contextlib.suppress(OSError):
        partial = folder / f"{file_name}.{os.getpid()}"
        partial.write_bytes(hashlib.sha256(code).digest() + code)
        partial.replace(folder / file_name)
        versions = folder.glob(f"{file_name.rsplit('.', 2)[0]}.*.o")
        for outdated in sorted(versions, key=lambda path: path.stat().st_mtime)[:-_VERSIONS_KEPT]:
            outdated.unlink()
