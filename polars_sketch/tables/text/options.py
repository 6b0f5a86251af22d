"""What the user says about their files, where those do not say it themselves."""

from dataclasses import dataclass, replace
from pathlib import Path


@dataclass(frozen=True)
class FileOptions:
    separator: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    skips: list[tuple[int, Path | None]] | None = None  # Each with the one file that it is for, or None for all.
    no_header: bool = False
    no_quotes: bool = False
    keep_empty_rows: bool = False
    decimal: str | None = None
    date_order: str | None = None
    null: list[str] | None = None
    text: list[str] | None = None
    drop_row: list[str] | None = None

    def for_file(self, path: str) -> "FileOptions":
        """With its `skip_rows`."""
        counts = {name and name.resolve(): count for count, name in self.skips or ()}
        return replace(self, skip_rows=counts.get(Path(path).resolve(), counts.get(None)))
