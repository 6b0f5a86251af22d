"""Reading a file that has a JSON object on each line, one block of lines at a time."""

import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.limits import MAX_NESTING, check_nesting, checked_field_count
from polars_sketch.tables.text.decoding import BLOCK_CELLS, BLOCK_CHARACTERS, open_text

MAX_KEYS = 10_000  # The time that Polars takes to infer a schema is quadratic in the number of keys.
MAX_KEYS_INSIDE = 2000  # The limit within one column. Each of its values takes a field for every one of those keys.
_STRING = r'"(?:[^"\\]|\\.)*"'
_SAMPLE_EVERY = 8
_SCHEMA_LINES = 4096  # The limits on keys are checked after every this many lines.


def json_schema(path: str, code_page: str | None) -> dict[str, Any]:
    """Return the dtype of each key. This takes a separate pass over the file, as a key may first appear on any line."""
    schema: dict[str, Any] = {}
    with open_text(path, code_page) as file:
        while lines := file.readlines(BLOCK_CHARACTERS):
            texts = pl.Series(list(filter(str.strip, lines)), dtype=pl.String)
            _check_shape(texts)
            for start in range(0, len(texts), _SCHEMA_LINES):
                widen(schema, _read(texts.slice(start, _SCHEMA_LINES), None).schema)
                _check_key_count(checked_field_count(schema.values()))
                for key, dtype in schema.items():
                    if dtype.is_nested() and checked_field_count([dtype]) - 1 > MAX_KEYS_INSIDE:
                        raise SketchError(
                            f"it has more than {MAX_KEYS_INSIDE:,} different keys inside {key!r}, which is the limit"
                        )
    if not schema:
        raise SketchError("it is empty")
    return schema


def widen(schema: dict[str, Any], other: Mapping[str, Any]) -> None:
    """Update `schema` in place, so that it can also hold the values of the schema `other`."""
    for key, dtype in other.items():
        if schema.setdefault(key, dtype) != dtype:
            try:
                frames = [pl.DataFrame(schema={"": candidate}) for candidate in (schema[key], dtype)]
                schema[key] = pl.concat(frames, how="vertical_relaxed").dtypes[0]
            except pl.exceptions.PolarsError:
                raise _mixed_types_error(key) from None


def json_cells(path: str, code_page: str | None, schema: pl.Schema, characters: int) -> Iterator[pl.DataFrame]:
    """Yield the file's rows in blocks, with columns named by position."""
    fields, positions = checked_field_count(schema.dtypes()), {name: str(i) for i, name in enumerate(schema)}
    with open_text(path, code_page) as file:
        while block := file.readlines(characters):
            lines = pl.Series(list(filter(str.strip, block)), dtype=pl.String)
            # Even an object with few keys may take a cell for every key of the file.
            cells = lines.str.count_matches("{", literal=True).cast(pl.Int64).cum_sum() * fields
            for batch in lines.to_frame("line").with_columns(batch=cells // BLOCK_CELLS).partition_by("batch"):
                yield _read(batch["line"], schema).rename(positions)


def _check_shape(lines: pl.Series) -> None:
    """Check the limits on keys and nesting before Polars reads the lines, which would be very slow beyond them."""
    # A sample of the lines is enough to catch far too many keys. The exact number is checked later, on the schema.
    keys = lines.gather_every(_SAMPLE_EVERY).str.extract_all(rf"{_STRING}\s*:?").explode(empty_as_null=False)
    _check_key_count(keys.filter(keys.str.ends_with(":")).n_unique())
    possibly_deep_lines = lines.filter(lines.str.count_matches(r"[\[{]") > MAX_NESTING)
    brackets = possibly_deep_lines.str.replace_all(rf"{_STRING}|[^\[\]{{}}\"]+", "").str.join().item()
    codes = np.frombuffer(brackets.encode(), np.uint8)
    depth_changes = np.isin(codes, list(b"[{")).astype(np.int8) - np.isin(codes, list(b"]}"))
    # The outermost object is the row, and does not count.
    check_nesting(int(depth_changes.cumsum().max(initial=0)) - 1)


def _check_key_count(count: int) -> None:
    if count > MAX_KEYS:
        raise SketchError(f"it has more than {MAX_KEYS:,} different keys, which is the limit")


def _read(lines: pl.Series, schema: pl.Schema | None) -> pl.DataFrame:
    try:
        return _read_with_polars(lines.str.join().item(), schema)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise _diagnose(lines, schema) or _not_json_lines_error(str(error).splitlines()[0][:200]) from None


def _read_with_polars(text: str, schema: Mapping[str, Any] | None) -> pl.DataFrame:
    """Read the text with this schema. Without a schema, return an empty frame with the inferred schema."""
    scan = pl.scan_ndjson(io.BytesIO(text.encode()), schema=schema, infer_schema_length=None)
    return scan.collect() if schema else pl.DataFrame(schema=scan.collect_schema())


def _diagnose(lines: pl.Series, schema: pl.Schema | None) -> SketchError | None:
    """Return an error that names the line or key that Polars failed on, since Polars' errors name neither."""

    def refuse(word: str) -> None:
        raise ValueError(f"JSON has no {word}, so write null in its place")

    by_key: dict[str, list[str]] = {}
    for line in lines:
        try:
            if not isinstance(row := json.loads(line, parse_constant=refuse), dict):
                return _not_json_lines_error(f"{line.strip()[:60]!r} is no object")
        except ValueError as error:
            return _not_json_lines_error(f"in {line.strip()[:60]!r}, {getattr(error, 'msg', error)}")
        for key, value in row.items():
            by_key.setdefault(key, []).append(json.dumps({key: value}))
    for key, values in by_key.items():
        try:
            _read_with_polars("\n".join(values), schema and {key: schema[key]})
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return _mixed_types_error(key)
    return None


def _not_json_lines_error(cause: str) -> SketchError:
    return SketchError(f"it is not JSON Lines, with one object on each line: {cause}")


def _mixed_types_error(key: str) -> SketchError:
    return SketchError(
        f"no one dtype holds the values of the key {key!r}, as with true beside 5, or a list beside a number"
    )
