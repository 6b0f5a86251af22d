"""The profile of a frame. Where reading a column costs no more than that column, a few are read at a time."""

import contextlib
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.scanning import profile_of
from polars_sketch.profiles.table import Profile, check_keys
from polars_sketch.stream.planning.plan import AnyFrame
from polars_sketch.stream.sources.lazy import lazy_batches, projected

# Takes the rows of each batch, as far as they are done: a batch of a tenth of the columns counts for a tenth.
Progress = Callable[[float], None]

# Polars reads over a hundred row groups ahead, so only fewer columns take less memory.
_VALUES_A_PASS = 1 << 24
_LEAST_FROM_FILES, _LEAST_IN_MEMORY = 2, 16  # Each pass groups the rows again.
_SCAN = re.compile(r"(Parquet|Ipc) SCAN ")
_OTHER_LINES = re.compile(
    r"PROJECT |SELECTION: |ESTIMATED ROWS: |SLICE|simple π |SELECT \[|WITH_COLUMNS:|\[|FILTER |FROM$|$"
)
# These may be slow, or give other rows a second time.
_NOT_TO_REPEAT = re.compile(r"udf|shuffle|sample|random|unique|\.so:|\.pyd:|\.dylib:|\.dll:")


def profile_frame(frame: AnyFrame, by: Sequence[pl.Expr], progress: Progress = lambda rows: None) -> Profile:
    frame, keys = with_keys(frame, by)
    schema = frame.collect_schema()
    columns = [name for name in schema if name not in keys]
    at_once = _columns_a_pass(frame) or len(columns) or 1
    profiles, heights = [], []

    def counted(batches: Iterable[pl.DataFrame], share: float) -> Iterator[pl.DataFrame]:
        heights.append(0)
        for batch in batches:
            yield batch
            heights[-1] += batch.height
            progress(share * batch.height)

    for start in range(0, len(columns), at_once):
        names = [*keys, *columns[start : start + at_once]]
        with contextlib.closing(_batches(frame, schema, names)) as batches:
            profiles.append(profile_of(counted(batches, (len(names) - len(keys)) / len(columns)), keys))
    if len(set(heights)) > 1:
        raise SketchError(f"the table changed while it was read: it had {min(heights)} and {max(heights)} rows")
    return Profile.concat(profiles or [profile_of([pl.DataFrame(schema=schema)], keys)]).merged()


def with_keys(frame: AnyFrame, by: Sequence[pl.Expr]) -> tuple[AnyFrame, list[str]]:
    """The frame with its keys as columns, each in place of any column of its name, and their names."""
    keys = frame.lazy().select(by).collect_schema().names()
    check_keys(keys)
    # Keys that are columns already get no step, as any step makes Polars read further ahead.
    return frame if all(key.meta.is_column_selection() for key in by) else frame.with_columns(by), keys


def _batches(frame: AnyFrame, schema: pl.Schema, names: list[str]) -> Generator[pl.DataFrame, None, None]:
    if isinstance(frame, pl.DataFrame):
        yield frame_of([frame.get_column(name) for name in names])
    else:
        yield from lazy_batches(projected(frame, schema, [], names))


def _columns_a_pass(frame: AnyFrame) -> int | None:
    """None for all. That is always right, so a plan in words that are not known here only costs memory."""
    if isinstance(frame, pl.DataFrame):
        return max(_VALUES_A_PASS // max(frame.height, 1), _LEAST_IN_MEMORY)
    plan = frame.explain()
    lines = [line.strip() for line in plan.splitlines()]
    steps = [line for line in lines if not _SCAN.match(line)]
    if len(steps) != len(lines) - 1 or not all(map(_OTHER_LINES.match, steps)):
        return None
    if any(_NOT_TO_REPEAT.search(re.sub(r'"[^"]*"', "", step)) for step in steps):
        return None
    estimate = re.search(r"ESTIMATED ROWS: (\d+)", plan)
    rows = int(estimate[1]) if estimate else frame.select(pl.len()).collect(engine="streaming").item()
    return max(_VALUES_A_PASS // max(rows, 1), _LEAST_FROM_FILES)
