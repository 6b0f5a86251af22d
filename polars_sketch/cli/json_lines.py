"""A file with a JSON object on each line, a chunk of lines at a time."""

import io
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from polars_sketch.cli.text_files import CHUNK_CHARACTERS, opened
from polars_sketch.core.errors import SketchError


def json_schema(path: Path, encoding: str | None) -> pl.Schema:
    """It takes a pass of its own, as a key may first come on the last line."""
    shapes = [rows.clear() for rows in json_rows(path, encoding, None)]
    if not shapes:
        raise SketchError("it is empty")
    return pl.concat(shapes, how="diagonal_relaxed").schema


def json_rows(path: Path, encoding: str | None, schema: pl.Schema | None) -> Iterator[pl.DataFrame]:
    with opened(path, encoding) as file:
        while lines := file.readlines(CHUNK_CHARACTERS):
            if not (text := "".join(filter(str.strip, lines))):
                continue
            try:
                yield pl.read_ndjson(io.BytesIO(text.encode()), schema=schema, infer_schema_length=None)
            except pl.exceptions.PolarsError as error:
                cause = str(error).splitlines()[0][:200]
                raise SketchError(f"it is not JSON Lines, with one object on each line: {cause}") from None
