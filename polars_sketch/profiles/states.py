"""What is known of some columns, each in one group of rows, and the way to and from its stored bytes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_sketch.batch.reading import read, task_slices
from polars_sketch.columns.buffers import binary_series, spans_of
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, Floats, IntRows, Ints
from polars_sketch.core.spans import Rows, Spans
from polars_sketch.core.threads import run_all
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds import profile as layout
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.profile import MEAN, NANS, NULLS, SQUARES, VALUES
from polars_sketch.kinds.registry import KINDS
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.stream.tokens import built_from


class ColumnSketches(NamedTuple):
    """A sketch that a dtype has no use for is empty."""

    distinct: Spans
    top: Spans
    ranks: Spans  # See `ranks.py` for what its items stand for.
    extremes: Spans


def empty_sketches(config: SketchConfig, count: int) -> Spans:
    return built_from(config, pl.Series(dtype=pl.Null), np.zeros(count + 1, np.int64))


@dataclass(frozen=True)
class Types:
    """A type for each row. There are few different ones, and Python deals with each of those once."""

    distinct: list[ColumnType]
    codes: Ints

    def __getitem__(self, rows: Rows) -> "Types":
        return Types(self.distinct, self.codes[rows])

    def __iter__(self) -> Iterator[tuple[ColumnType, Ints]]:
        """Each type with its rows."""
        for code in np.unique(self.codes):
            yield self.distinct[code], np.flatnonzero(self.codes == code)

    def paired(self, other: "Types") -> Iterator[tuple[ColumnType, ColumnType, Ints]]:
        """Each pair of types that some rows have, with those rows."""
        pairs = self.codes * len(other.distinct) + other.codes
        for pair in np.unique(pairs):
            first, second = divmod(pair, len(other.distinct))
            yield self.distinct[first], other.distinct[second], np.flatnonzero(pairs == pair)

    def each(self, test: Callable[[ColumnType], bool]) -> Flags:
        return np.array(list(map(test, self.distinct)), np.bool_)[self.codes]

    @staticmethod
    def concat(parts: Sequence["Types"]) -> "Types":
        places: dict[ColumnType, int] = {}
        codes = [
            np.array([places.setdefault(one, len(places)) for one in part.distinct], np.int64)[part.codes]
            for part in parts
        ]
        return Types(list(places), np.concatenate(codes))


@dataclass(frozen=True)
class ProfileStates:
    types: Types
    numbers: IntRows  # The words that `kinds/profile.py` names.
    parts: ColumnSketches

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Rows) -> "ProfileStates":
        return ProfileStates(self.types[rows], self.numbers[rows], ColumnSketches(*(part[rows] for part in self.parts)))

    @property
    def counts(self) -> Ints:
        return self.numbers[:, VALUES].copy()

    @property
    def nulls(self) -> Ints:
        return self.numbers[:, NULLS].copy()

    @property
    def nans(self) -> Ints:
        return self.numbers[:, NANS].copy()

    @property
    def means(self) -> Floats:
        return self.numbers[:, MEAN].copy().view(np.float64)

    @property
    def squares(self) -> Floats:
        """The sums of the squared deviations from the means."""
        return self.numbers[:, SQUARES].copy().view(np.float64)

    @property
    def lack_distinct_count(self) -> Flags:
        """Those that have values and an empty `hll`: Objects, and values whose hashes a change of dtype has lost."""
        return (self.counts > 0) & (self.parts.distinct.sizes == empty_sketches(layout.DISTINCT, 1).sizes[0])

    @property
    def size(self) -> int:
        return self.numbers.nbytes + sum(part.total_size() for part in self.parts)

    def with_rows(self, rows: Ints, others: "ProfileStates") -> "ProfileStates":
        """A copy with `others` at `rows`."""
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(rows))
        return ProfileStates.concat([self, others])[order]

    def copy(self) -> "ProfileStates":
        """The same in memory of its own, which lets go of the sketches that these were picked from."""
        return replace(self, parts=ColumnSketches(*(part.copy() for part in self.parts)))

    @staticmethod
    def none() -> "ProfileStates":
        return ProfileStates.read(pl.Series(dtype=pl.Binary))

    @staticmethod
    def concat(many: Sequence["ProfileStates"]) -> "ProfileStates":
        parts = ColumnSketches(*map(Spans.concat, zip(*(one.parts for one in many), strict=True)))
        return ProfileStates(
            Types.concat([one.types for one in many]), np.concatenate([one.numbers for one in many]), parts
        )

    @staticmethod
    def read(stored: pl.Series) -> "ProfileStates":
        """From a Binary column without nulls."""
        spans = spans_of(stored)
        for code in np.setdiff1d(read(spans).headers["kind"], [layout.ProfileState.code])[:1]:
            raise SketchError(f"the column 'state' of a profile cannot hold {KINDS[code].name} sketches")
        numbers, (dtypes, *parts) = layout.unpacked(spans)
        texts = binary_series(dtypes)
        codes = texts.rank("dense").cast(pl.Int64).to_numpy() - 1
        states = ProfileStates(
            Types(list(map(ColumnType.read, texts.unique().sort())), codes), numbers, ColumnSketches(*parts)
        )
        if not states._fit_their_types().all():
            raise SketchError("a profile's state is damaged: its sketches are not those that its dtype has")
        return states

    def _fit_their_types(self) -> Flags:
        """The kind has checked all else, but it knows no dtypes."""
        (_, top, ranks, extremes), each, numbers = self.parts, self.types.each, self.counts > self.nans
        forms, is_float = layout.item_types(ranks), each(lambda one: one.dtype.is_float())
        fit = (top.sizes > HEADER_SIZE) == (self.counts > 0) & each(lambda one: one.dtype != pl.Object)
        fit &= (extremes.sizes > HEADER_SIZE) == numbers & each(lambda one: one.has_extremes)
        fit &= (forms > 0) == numbers & each(lambda one: one.has_quantiles)
        fit &= np.where(forms == REAL, each(lambda one: one.dtype.is_numeric()), (forms == 0) | ~is_float)
        return fit & (is_float | (self.nans == 0)) & ((self.counts == 0) | each(lambda one: one.dtype != pl.Null))

    def stored(self) -> pl.Series:
        dtypes = spans_of(pl.Series([one.stored for one in self.types.distinct], dtype=pl.Binary))
        parts = [dtypes[self.types.codes], *self.parts]

        def store(some: slice) -> pl.Series:
            return binary_series(layout.packed(self.numbers[some], [part[some] for part in parts]))

        return pl.concat(run_all(store, task_slices(*parts) or [slice(0)]), rechunk=False)
