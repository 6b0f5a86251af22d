"""The user's options for reading text files."""

from dataclasses import dataclass, replace
from pathlib import Path


@dataclass(frozen=True)
class FileOptions:
    """The values of the command's flags for text files. `cli/options.py` describes each."""

    separator: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    # Each `--skip-rows`, with its file, or with None if it is for all files.
    skips: list[tuple[int, Path | None]] | None = None
    no_header: bool = False
    no_quotes: bool = False
    keep_empty_rows: bool = False
    decimal: str | None = None
    date_order: str | None = None
    null: list[str] | None = None
    text: list[str] | None = None
    drop_row: list[str] | None = None

    def for_file(self, path: str) -> "FileOptions":
        """Return a copy in which `skip_rows` is set for this file."""
        counts = {name and name.resolve(): count for count, name in self.skips or ()}
        return replace(self, skip_rows=counts.get(Path(path).resolve(), counts.get(None)))
