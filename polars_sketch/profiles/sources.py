"""Reads a DataFrame or LazyFrame for a profile.

A DataFrame or a file scan is read in several passes of a few columns each, which takes less memory. Any other LazyFrame
might give different rows on a second read, so it is read only once.
"""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.profiles.file_scans import FileScan
from polars_sketch.profiles.scanning import profile_of
from polars_sketch.profiles.table import Profile, check_keys
from polars_sketch.stream.planning.plan import AnyFrame
from polars_sketch.stream.sources.lazy import lazy_batches, project_columns

# Receives the number of rows done after each batch. A batch with a tenth of the columns counts a tenth of its rows.
Progress = Callable[[float], None]

# Polars reads more than a hundred row groups ahead, so the only way to save memory is to read fewer columns.
_VALUES_PER_PASS = 1 << 24
# Lower limits on the columns per pass, because each pass groups the rows again.
_MIN_COLUMNS_FROM_FILES, _MIN_COLUMNS_IN_MEMORY = 2, 16


def profile_frame(frame: AnyFrame, by: Sequence[pl.Expr]) -> Profile:
    if isinstance(frame, pl.DataFrame):
        columns_per_pass = max(_VALUES_PER_PASS // max(frame.height, 1), _MIN_COLUMNS_IN_MEMORY)
        return _combine_passes(list(_passes(frame, by, columns_per_pass, _no_progress)))
    if _are_columns(by) and (scan := FileScan.of(frame)):
        # Reopen the scan. The caller's frame may have cached the metadata of files that were replaced before their
        # versions were recorded.
        if (profile := profile_in_passes(scan.reopened(), by, scan.has_changed, _no_progress)) is not None:
            return profile
        frame = scan.reopened()
    return profile_in_one_pass(frame, by, _no_progress)


def profile_in_one_pass(frame: pl.LazyFrame, by: Sequence[pl.Expr], progress: Progress) -> Profile:
    return _combine_passes(list(_passes(frame, by, None, progress)))


def profile_in_passes(
    frame: pl.LazyFrame, by: Sequence[pl.Expr], has_changed: Callable[[], bool], progress: Progress
) -> Profile | None:
    """Profile a scan of files, a few columns at a time. Returns None if the files change in the meantime."""
    profiles = []
    try:
        height = frame.select(pl.len()).collect(engine="streaming").item()
        for profile in _passes(frame, by, max(_VALUES_PER_PASS // max(height, 1), _MIN_COLUMNS_FROM_FILES), progress):
            if has_changed():
                return None
            profiles.append(profile)
    except (Exception, pl.exceptions.PanicException):
        # Polars reads a replaced file with the old file's metadata, which can fail in any way.
        if has_changed():
            return None
        raise
    return _combine_passes(profiles)


def with_keys(frame: AnyFrame, by: Sequence[pl.Expr]) -> tuple[AnyFrame, list[str]]:
    """Return the frame with its keys as columns, and the keys' names. A key replaces any column of the same name."""
    keys = frame.lazy().select(by).collect_schema().names()
    check_keys(keys)
    # Add no step if the keys are already columns, because any step makes Polars read further ahead.
    return frame if _are_columns(by) else frame.with_columns(by), keys


def _are_columns(keys: Sequence[pl.Expr]) -> bool:
    return all(key.meta.is_column_selection() for key in keys)


def _no_progress(_rows: float) -> None:
    pass


def _passes(
    frame: AnyFrame, by: Sequence[pl.Expr], columns_per_pass: int | None, progress: Progress
) -> Iterator[Profile]:
    """Yield a profile for each pass of `columns_per_pass` columns, or of all columns if that is None.

    Yields at least one.
    """
    frame, keys = with_keys(frame, by)
    schema = frame.collect_schema()
    columns = [name for name in schema if name not in keys]
    if not columns:
        yield profile_of([pl.DataFrame(schema=schema)], keys)
        return

    def with_progress(batches: Iterable[pl.DataFrame], share: float) -> Iterator[pl.DataFrame]:
        for batch in batches:
            yield batch
            progress(share * batch.height)

    columns_per_pass = columns_per_pass or len(columns)
    for start in range(0, len(columns), columns_per_pass):
        names = columns[start : start + columns_per_pass]
        with contextlib.closing(_batches(frame, schema, [*keys, *names])) as batches:
            profile = profile_of(with_progress(batches, len(names) / len(columns)), keys)
        yield profile


def _combine_passes(passes: list[Profile]) -> Profile:
    return Profile.concat(passes).merged()


def _batches(frame: AnyFrame, schema: pl.Schema, names: list[str]) -> Generator[pl.DataFrame, None, None]:
    if isinstance(frame, pl.DataFrame):
        yield frame_of([frame.get_column(name) for name in names])
    else:
        yield from lazy_batches(project_columns(frame, schema, [], names))
