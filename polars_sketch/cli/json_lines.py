"""A file with a JSON object on each line, a chunk of lines at a time."""

import io
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from polars_sketch.cli.text_files import CHUNK_CHARACTERS, opened
from polars_sketch.core.errors import SketchError


def json_schema(path: Path, encoding: str | None) -> pl.Schema:
    """It takes a pass of its own, as a key may first come on the last line."""
    shapes = [rows.clear() for rows in _chunks(path, encoding, None)]
    if not shapes:
        raise SketchError("it is empty")
    return pl.concat(shapes, how="diagonal_relaxed").schema


def json_cells(path: Path, encoding: str | None, schema: pl.Schema) -> Iterator[pl.DataFrame]:
    """The columns are named by their places. The first batch is empty."""
    for rows in itertools.chain([pl.DataFrame(schema=schema)], _chunks(path, encoding, schema)):
        yield rows.rename({name: str(at) for at, name in enumerate(schema)})


def _chunks(path: Path, encoding: str | None, schema: pl.Schema | None) -> Iterator[pl.DataFrame]:
    with opened(path, encoding) as file:
        while lines := file.readlines(CHUNK_CHARACTERS):
            if not (text := "".join(filter(str.strip, lines))):
                continue
            try:
                yield pl.read_ndjson(io.BytesIO(text.encode()), schema=schema, infer_schema_length=None)
            except pl.exceptions.PolarsError as error:
                cause = _first_fault(text.rstrip().split("\n")) or str(error).splitlines()[0][:200]
                raise SketchError(f"it is not JSON Lines, with one object on each line: {cause}") from None


def _first_fault(lines: list[str]) -> str | None:
    """Polars does not say which line it could not read."""

    def refuse(word: str) -> None:
        raise ValueError(f"JSON has no {word}, so write null in its place")

    for line in lines:
        try:
            if not isinstance(json.loads(line, parse_constant=refuse), dict):
                return f"{line[:60]!r} is no object"
        except ValueError as error:
            return f"in {line[:60]!r}, {getattr(error, 'msg', error)}"
    return None
