"""The profile of a frame.

A DataFrame and a bare scan of files are read a few columns at a time, which takes less memory. Any other LazyFrame
might give other rows a second time, and so is read once.
"""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.profiles.bare_scans import BareScan
from polars_sketch.profiles.scanning import profile_of
from polars_sketch.profiles.table import Profile, check_keys
from polars_sketch.stream.planning.plan import AnyFrame
from polars_sketch.stream.sources.lazy import lazy_batches, projected

# Takes the rows of each batch, as far as they are done: a batch of a tenth of the columns counts for a tenth. A
# negative number takes back rows that have to be read again.
Progress = Callable[[float], None]
# Gives a frame's columns to profile, and the keys. It may drop and rename columns, but must leave the rows as they are.
Arrange = Callable[[pl.LazyFrame], tuple[pl.LazyFrame, Sequence[pl.Expr]]]

# Polars reads over a hundred row groups ahead, so only fewer columns take less memory.
_VALUES_A_PASS = 1 << 24
_LEAST_FROM_FILES, _LEAST_IN_MEMORY = 2, 16  # Each pass groups the rows again.


def profile_frame(frame: AnyFrame, by: Sequence[pl.Expr]) -> Profile:
    if isinstance(frame, pl.LazyFrame):
        return profile_lazy(frame, lambda source: (source, by), lambda rows: None)
    columns_a_pass = max(_VALUES_A_PASS // max(frame.height, 1), _LEAST_IN_MEMORY)
    return _joined(list(_passes(frame, by, columns_a_pass, lambda rows: None)))


def profile_lazy(source: pl.LazyFrame, arrange: Arrange, progress: Progress) -> Profile:
    """The profile of what `arrange` makes of the source. All of its columns describe the same rows."""
    frame, by = arrange(source)
    if _are_columns(by) and (scan := BareScan.of(source)):
        if (found := _in_passes_unless_changed(scan, arrange, progress)) is not None:
            return found
        frame, by = arrange(scan.reopened())
    return _joined(list(_passes(frame, by, None, progress)))


def with_keys(frame: AnyFrame, by: Sequence[pl.Expr]) -> tuple[AnyFrame, list[str]]:
    """The frame with its keys as columns, each in place of any column of its name, and their names."""
    keys = frame.lazy().select(by).collect_schema().names()
    check_keys(keys)
    # Keys that are columns already get no step, as any step makes Polars read further ahead.
    return frame if _are_columns(by) else frame.with_columns(by), keys


def _are_columns(keys: Sequence[pl.Expr]) -> bool:
    return all(key.meta.is_column_selection() for key in keys)


def _in_passes_unless_changed(scan: BareScan, arrange: Arrange, progress: Progress) -> Profile | None:
    """The profile, read a few columns at a time. None if the scan's files have changed meanwhile."""
    profiles, rows_done = [], 0.0

    def count_rows(rows: float) -> None:
        nonlocal rows_done
        rows_done += rows
        progress(rows)

    try:
        # The caller's frame may hold the metadata of files that were replaced before their versions were noted.
        frame, by = arrange(scan.reopened())
        height = frame.select(pl.len()).collect(engine="streaming").item()
        for profile in _passes(frame, by, max(_VALUES_A_PASS // max(height, 1), _LEAST_FROM_FILES), count_rows):
            if scan.has_changed():
                break
            profiles.append(profile)
        else:
            return _joined(profiles)
    except (Exception, pl.exceptions.PanicException):
        # Polars reads a replaced file by the old one's metadata, which can fail in any way.
        if not scan.has_changed():
            raise
    progress(-rows_done)
    return None


def _passes(
    frame: AnyFrame, by: Sequence[pl.Expr], columns_a_pass: int | None, progress: Progress
) -> Iterator[Profile]:
    """The profile of each run of so many columns, or else of all. There is at least one."""
    frame, keys = with_keys(frame, by)
    schema = frame.collect_schema()
    columns = [name for name in schema if name not in keys]
    if not columns:
        yield profile_of([pl.DataFrame(schema=schema)], keys)
        return

    def counted(batches: Iterable[pl.DataFrame], share: float) -> Iterator[pl.DataFrame]:
        for batch in batches:
            yield batch
            progress(share * batch.height)

    columns_a_pass = columns_a_pass or len(columns)
    for start in range(0, len(columns), columns_a_pass):
        names = columns[start : start + columns_a_pass]
        with contextlib.closing(_batches(frame, schema, [*keys, *names])) as batches:
            profile = profile_of(counted(batches, len(names) / len(columns)), keys)
        yield profile


def _joined(passes: list[Profile]) -> Profile:
    return Profile.concat(passes).merged()


def _batches(frame: AnyFrame, schema: pl.Schema, names: list[str]) -> Generator[pl.DataFrame, None, None]:
    if isinstance(frame, pl.DataFrame):
        yield frame_of([frame.get_column(name) for name in names])
    else:
        yield from lazy_batches(projected(frame, schema, [], names))
