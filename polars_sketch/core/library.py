"""The shared library of kernels that a build leaves beside the source."""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Iterable

PACKAGE = os.path.dirname(os.path.dirname(__file__))
FILE_NAME = "kernels.so"
# Text in the library: a line with the digest of the source that it was built from, and a line for each of those files.
MANIFEST = "polars_sketch_manifest"


def read_file(name: str) -> bytes:
    """A file of the package, which may lie in a zip archive. `name` has forward slashes."""
    return __spec__.loader.get_data(os.path.join(PACKAGE, *name.split("/")))  # type: ignore[union-attr]


def digest_of_source(names: Iterable[str]) -> str | None:
    """None where none of the files is there, as in a frozen program or an install of bytecode alone."""
    digest, has_source = hashlib.sha256(), False
    for name in names:
        try:
            source, has_source = read_file(name), True
        except OSError:
            source = b"missing"
        digest.update(f"{name} {len(source)}\n".encode() + source)
    return digest.hexdigest() if has_source else None


def open_library() -> ctypes.CDLL | str:
    """The library, or else the reason why there is none to use."""
    try:
        library = _load()
        digest, *names = ctypes.string_at(address_in(library, MANIFEST)).decode().splitlines()
    except (OSError, AttributeError) as error:
        return f"its library of kernels cannot be loaded ({error})"
    if digest_of_source(names) not in (digest, None):
        return f"the source in {PACKAGE} has changed since its library of kernels was built"
    return library


def address_in(library: ctypes.CDLL, symbol: str) -> int:
    """Raises `AttributeError` if the library lacks the symbol."""
    return ctypes.cast(library[symbol], ctypes.c_void_p).value or 0


def _load() -> ctypes.CDLL:
    if os.path.isdir(PACKAGE):
        return ctypes.CDLL(os.path.join(PACKAGE, FILE_NAME))
    # The system loads only real files, and a cluster may ship the package to its workers as a zip archive.
    with tempfile.NamedTemporaryFile(suffix=FILE_NAME) as copy:
        copy.write(read_file(FILE_NAME))
        copy.flush()
        return ctypes.CDLL(copy.name)
