"""The `Store` for a bucket in S3, Google Cloud Storage or Azure.

`obstore` wraps the same Rust library that Polars and `deltalake` use, so all three accept the same options and
environment variables.
"""

import contextlib
import importlib.util
import io
import os
import posixpath
import re
from collections.abc import Iterator
from typing import Any

import obstore
import pyarrow as pa

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.stores import StorageOptions
from polars_sketch.tables.versions import Version

_BUFFER_BYTES = 1 << 12  # The buffer is small, because usually only the first bytes and the footer are read.
_S3_SCHEMES = ("s3", "s3a")
_SCHEMES = (*_S3_SCHEMES, "gs", "gcs", "az", "azure", "adl", "abfs", "abfss")
# Polars and `deltalake` take the options of the HTTP client among the others. `obstore` takes them separately.
_CLIENT_OPTION = re.compile(
    r"(?:aws_|azure_|google_)?"
    r"(allow_http|allow_invalid_certificates|user_agent|default_content_type|(?:http\d|pool|proxy)_.+|(?:.+_)?timeout)"
)


class ObjectStore:
    """One bucket. Listings and versions are cached, so later changes to the bucket are not seen."""

    is_local = False

    def __init__(self, url: str, storage_options: StorageOptions | None) -> None:
        scheme, _, rest = url.partition("://")
        if scheme not in _SCHEMES:
            raise SketchError(f"a URL must begin with one of {', '.join(_SCHEMES)}; download other files first")
        bucket = rest.partition("/")[0]
        self._root, self.scan_options = f"{scheme}://{bucket}", {"storage_options": storage_options}
        self._versions: dict[str, Version] = {}
        self._folders: dict[str, dict[str, bool]] = {}
        arguments: dict[str, Any] = {"config": {}, "client_options": {"allow_http": True}}
        for name, value in (storage_options or {}).items():
            if client_option := _CLIENT_OPTION.fullmatch(name.lower()):
                arguments["client_options"][client_option[1]] = value
            else:
                arguments["config"][name] = value
        if scheme in _S3_SCHEMES and not storage_options:
            arguments["credential_provider"] = _aws_credential_provider()
        with _as_os_errors():
            self._bucket = obstore.store.from_url(f"{'gs' if scheme == 'gcs' else scheme}://{bucket}", **arguments)

    def is_file(self, path: str) -> bool:
        """Return whether the path is an object. An empty object with a folder's name is only a folder marker."""
        with contextlib.suppress(FileNotFoundError):
            return bool(self._key(path)) and (self.version(path).size > 0 or not self.is_folder(path))
        return False

    def is_folder(self, path: str) -> bool:
        return bool(self._first_page(path))

    def entries(self, folder: str) -> dict[str, bool]:
        """Return the names in a folder, each with whether it is a folder.

        Everything below the folder is listed at once and cached, because a request for each subfolder would take far
        longer.
        """
        folder = self.real_path(folder)
        if folder not in self._folders:
            with _as_os_errors():
                objects = self._bucket.list(self._key(folder) or None).collect()
            for metadata in objects:
                self._record_object(f"{self._root}/{metadata['path']}", _version_of(metadata), folder)
        return self._folders.get(folder, {})

    def names_in(self, folder: str) -> list[str]:
        with contextlib.suppress(OSError):
            return [posixpath.basename(metadata["path"]) for metadata in self._first_page(folder)]
        return []

    def version(self, path: str) -> Version:
        if (path := self.real_path(path)) not in self._versions:
            with _as_os_errors():
                self._versions[path] = _version_of(self._bucket.head(self._key(path)))
        return self._versions[path]

    def real_path(self, path: str) -> str:
        return f"{self._root}/{self._key(path)}".rstrip("/")

    def source(self, path: str) -> str:
        return self.real_path(path)

    def open(self, path: str) -> pa.NativeFile:
        reader = obstore.open_reader(
            self._bucket, self._key(path), buffer_size=_BUFFER_BYTES, size=self.version(path).size
        )
        return pa.PythonFile(_ObjectFile(reader), "r")

    def write(self, path: str, content: bytes) -> None:
        with _as_os_errors():
            self._bucket.put(self._key(path), content, use_multipart=False)

    def delete(self, path: str) -> None:
        with _as_os_errors():
            self._bucket.delete(self._key(path))

    def _key(self, path: str) -> str:
        return path.removeprefix(self._root).strip("/")

    def _first_page(self, folder: str) -> list[Any]:
        with _as_os_errors():
            return list(next(self._bucket.list(self._key(folder) or None), ()))

    def _record_object(self, path: str, version: Version, top_folder: str) -> None:
        """Cache an object's version. Add the object and its folders, up to `top_folder`, to their parents' entries."""
        self._versions[path], is_folder = version, False
        while len(path) > len(top_folder):
            path, name = path.rsplit("/", 1)
            entries = self._folders.setdefault(path, {})
            entries[name], is_folder = is_folder or entries.get(name, False), True


class _ObjectFile(io.RawIOBase):
    """Wraps an `obstore` reader as a Python file, because PyArrow needs attributes that the reader lacks."""

    def __init__(self, reader: Any) -> None:
        self._reader = reader

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._reader.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        return bytes(self._reader.read(None if size < 0 else size))


def _version_of(metadata: Any) -> Version:
    return Version(metadata["size"], int(metadata["last_modified"].timestamp()) * 10**9, metadata["e_tag"] or "")


def _aws_credential_provider() -> Any:
    """Return a provider that finds AWS credentials through boto3, as Polars does, or None for the default.

    Only boto3 supports named profiles and single sign-on.
    """
    if "AWS_ACCESS_KEY_ID" in os.environ or not importlib.util.find_spec("boto3"):
        return None
    from botocore.exceptions import BotoCoreError
    from obstore.auth.boto3 import Boto3CredentialProvider

    try:
        return Boto3CredentialProvider()
    except BotoCoreError as error:
        raise SketchError(str(error)) from error
    except ValueError:  # No credentials were found. A public bucket needs none.
        return None


@contextlib.contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except obstore.exceptions.BaseError as error:
        raise OSError(str(error).partition("\n\nDebug source")[0]) from error
