"""Loading the shared library of kernels, which the build puts next to the source."""

import ctypes
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterable

PACKAGE = os.path.dirname(os.path.dirname(__file__))
FILE_NAME = "kernels.so"
# The name of a text in the library. It has a line for each source file that the library was built from, with the file's
# digest and name.
MANIFEST = "polars_sketch_sources"


def read_file(name: str) -> bytes:
    """Read a file of the package, which may be in a zip archive. `name` uses forward slashes."""
    return __spec__.loader.get_data(os.path.join(PACKAGE, *name.split("/")))  # type: ignore[union-attr]


def digest_of_source(names: Iterable[str]) -> str | None:
    """Return a digest of these source files.

    Returns None if none of them exists, as in a frozen program or an install that has only bytecode.
    """
    digest, has_source = hashlib.sha256(), False
    for name in names:
        try:
            source, has_source = read_file(name), True
        except OSError:
            source = b"missing"
        digest.update(f"{name} {len(source)}\n".encode() + source)
    return digest.hexdigest() if has_source else None


def manifest_of(names: Iterable[str]) -> str:
    """Return the text that records these source files in a library."""
    return "\n".join(f"{digest_of_source([name])} {name}" for name in names)


class Library:
    """An open library, which knows whether it was built from the source that this process runs.

    Modules are imported on first use, perhaps long after the library was opened. So the library is also an import hook,
    which compares each module with the manifest just before Python loads or reloads it.
    """

    def __init__(self) -> None:
        self._file_identity = _identity_of_library_file()
        self.symbols = _load()
        manifest = ctypes.string_at(address_in(self.symbols, MANIFEST)).decode()
        self._digests = {name: digest for digest, _, name in (line.partition(" ") for line in manifest.splitlines())}
        self._file_of = {_module_in(name): name for name in self._digests}
        self._has_source = digest_of_source(["__init__.py"]) is not None
        # The compiler is not imported while the library is in use, but every kernel depends on its source.
        self.is_outdated = self._has_source and not all(
            self._matches(name)
            for module, name in self._file_of.items()
            if module in sys.modules or name.startswith("compiler/")
        )

    def matches_all_source(self) -> bool:
        """Return whether all source files are unchanged, including those that have not been imported."""
        return not self._has_source or all(map(self._matches, self._digests))

    def find_spec(self, module: str, path: object = None, target: object = None) -> None:
        """Check a module that is about to be imported. Returning None leaves the import to Python's usual finders."""
        if module not in self._file_of or self._matches(self._file_of[module]):
            return
        if _identity_of_library_file() != self._file_identity:
            # Compiling would not help, because the new module would still meet the old release's other modules.
            raise ImportError(
                f"cannot import {module}, because polars_sketch was upgraded or removed while this process was "
                "running. Restart Python"
            )
        if self._has_source:
            self.is_outdated = True

    def _matches(self, name: str) -> bool:
        return digest_of_source([name]) == self._digests[name]


def open_library() -> Library | str:
    """Return the library, or a text that says why it cannot be loaded."""
    try:
        return Library()
    except (OSError, AttributeError) as error:
        return f"its library of kernels cannot be loaded ({error})"


def address_in(library: ctypes.CDLL, symbol: str) -> int:
    """Return the address of a symbol. Raises `AttributeError` if the library lacks it."""
    return ctypes.cast(library[symbol], ctypes.c_void_p).value or 0


def _module_in(name: str) -> str:
    """Return the name of the module that a source file holds."""
    return f"polars_sketch/{name}".removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _identity_of_library_file() -> tuple[int, int] | None:
    """Return a value that changes when an installer replaces or removes the library's file."""
    try:
        status = os.stat(os.path.join(PACKAGE, FILE_NAME))
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _load() -> ctypes.CDLL:
    if os.path.isdir(PACKAGE):
        return ctypes.CDLL(os.path.join(PACKAGE, FILE_NAME))
    # The system loads only real files, and a cluster may ship the package to its workers as a zip archive.
    with tempfile.NamedTemporaryFile(suffix=FILE_NAME) as copy:
        copy.write(read_file(FILE_NAME))
        copy.flush()
        return ctypes.CDLL(copy.name)
