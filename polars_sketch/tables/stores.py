"""`Store`, the interface to the local disk or an object store. In both, paths are separated by "/"."""

import os
import re
import stat
import urllib.request
from collections.abc import Mapping
from typing import Any, Protocol

import pyarrow as pa

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.versions import Version

StorageOptions = Mapping[str, str]


class Store(Protocol):
    is_local: bool
    scan_options: dict[str, Any]  # The keyword arguments that Polars needs to reach the store.

    def is_file(self, path: str) -> bool: ...

    def is_folder(self, path: str) -> bool: ...

    def entries(self, folder: str) -> dict[str, bool]:
        """Return the names in a folder, each with whether it is a folder itself."""

    def names_in(self, folder: str) -> list[str]:
        """Return some or all of the names in a folder. Return none if it is missing or may not be listed."""

    def version(self, path: str) -> Version: ...

    def real_path(self, path: str) -> str:
        """Return the canonical path, which is the same however the path is written, and for all links to it."""

    def source(self, path: str) -> str:
        """Return the path or URL to pass to Polars."""

    def open(self, path: str) -> pa.NativeFile: ...

    def write(self, path: str, content: bytes) -> None:
        """Write a new file, so that it survives a loss of power."""

    def delete(self, path: str) -> None: ...


def locate(name: str, storage_options: StorageOptions | None, stores: dict[str, Store]) -> tuple[Store, str]:
    """Return the store that holds a path or URL, and its path in that store. `stores` is a cache, by bucket."""
    if name.startswith("file://"):
        name = urllib.request.url2pathname(name.removeprefix("file://").removeprefix("localhost"))
    if not (bucket := re.match(r"[a-zA-Z0-9]+://[^/]*", name)):
        return stores.setdefault("", LocalStore()), os.path.expanduser(name).replace(os.sep, "/")
    if bucket[0] not in stores:
        from polars_sketch.tables.object_stores import ObjectStore  # Importing `obstore` takes a while.

        stores[bucket[0]] = ObjectStore(bucket[0], storage_options)
    return stores[bucket[0]], name


class LocalStore:
    is_local = True

    def __init__(self) -> None:
        self.scan_options: dict[str, Any] = {}
        self._real_folders: dict[str, str] = {}

    def is_file(self, path: str) -> bool:
        return os.path.lexists(path) and not os.path.isdir(path)

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path or ".")

    def entries(self, folder: str) -> dict[str, bool]:
        with os.scandir(folder or ".") as entries:
            return {entry.name: entry.is_dir() for entry in entries}

    def names_in(self, folder: str) -> list[str]:
        return os.listdir(folder) if os.path.isdir(folder) and os.access(folder, os.R_OK) else []

    def version(self, path: str) -> Version:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise SketchError("it is a pipe or a device, which cannot be read twice; save it to a file first")
        return Version.of(status)

    def real_path(self, path: str) -> str:
        """Return the canonical path. Folders are cached, which nearly halves the time of a listing."""
        folder, _, name = path.rpartition("/")
        if not (folder and name.strip(".")) or os.name != "posix" or os.path.islink(path):
            return os.path.realpath(path).replace(os.sep, "/")
        if folder not in self._real_folders:
            self._real_folders[folder] = self.real_path(folder).rstrip("/")
        return f"{self._real_folders[folder]}/{name}"

    def source(self, path: str) -> str:
        return os.path.join(os.getcwd(), path).replace(os.sep, "/")

    def open(self, path: str) -> pa.NativeFile:
        return pa.OSFile(os.fsencode(path))

    def write(self, path: str, content: bytes) -> None:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def delete(self, path: str) -> None:
        os.remove(path)
