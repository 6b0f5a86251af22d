"""Loading the shared library of kernels, which the build puts next to the source."""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Iterable

PACKAGE = os.path.dirname(os.path.dirname(__file__))
FILE_NAME = "kernels.so"
# The name of a text in the library. Its first line is the digest of the source that the library was built from. Each
# further line names one source file.
MANIFEST = "polars_sketch_manifest"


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


def open_library() -> ctypes.CDLL | str:
    """Return the library, or a text that says why it cannot be used."""
    try:
        library = _load()
        digest, *names = ctypes.string_at(address_in(library, MANIFEST)).decode().splitlines()
    except (OSError, AttributeError) as error:
        return f"its library of kernels cannot be loaded ({error})"
    if digest_of_source(names) not in (digest, None):
        return f"the source in {PACKAGE} has changed since its library of kernels was built"
    return library


def address_in(library: ctypes.CDLL, symbol: str) -> int:
    """Return the address of a symbol. Raises `AttributeError` if the library lacks it."""
    return ctypes.cast(library[symbol], ctypes.c_void_p).value or 0


def _load() -> ctypes.CDLL:
    if os.path.isdir(PACKAGE):
        return ctypes.CDLL(os.path.join(PACKAGE, FILE_NAME))
    # The system loads only real files, and a cluster may ship the package to its workers as a zip archive.
    with tempfile.NamedTemporaryFile(suffix=FILE_NAME) as copy:
        copy.write(read_file(FILE_NAME))
        copy.flush()
        return ctypes.CDLL(copy.name)
