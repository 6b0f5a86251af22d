"""Profile states in memory, and their conversion to and from stored bytes.

A profile state summarises one column in one group of rows. It has a dtype, some counts and moments, and sketches.
"""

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
from polars_sketch.kinds import profile as state_format
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.profile import MEAN, NANS, NULLS, SQUARES, VALUES
from polars_sketch.kinds.registry import KINDS
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.stream.tokens import build_from_values


class ColumnSketches(NamedTuple):
    """The sketches of each profile state. A sketch that does not apply to the column's dtype is empty."""

    distinct: Spans
    top: Spans
    ranks: Spans  # See `ranks.py` for what its items stand for.
    extremes: Spans
    sample: Spans  # This one is null where it does not apply: see `samples.py`.


def empty_sketches(config: SketchConfig, count: int) -> Spans:
    return build_from_values(config, pl.Series(dtype=pl.Null), np.zeros(count + 1, np.int64))


@dataclass(frozen=True)
class Types:
    """A dictionary-encoded column type for each state. There are few distinct types, so Python can loop over them."""

    distinct: list[ColumnType]
    codes: Ints

    def __getitem__(self, rows: Rows) -> "Types":
        return Types(self.distinct, self.codes[rows])

    def __iter__(self) -> Iterator[tuple[ColumnType, Ints]]:
        """Yield each type with its rows."""
        for code in np.unique(self.codes):
            yield self.distinct[code], np.flatnonzero(self.codes == code)

    def paired(self, other: "Types") -> Iterator[tuple[ColumnType, ColumnType, Ints]]:
        """Yield each combination of a type here and a type in `other`, with the rows that have it."""
        pairs = self.codes * len(other.distinct) + other.codes
        for pair in np.unique(pairs):
            first, second = divmod(pair, len(other.distinct))
            yield self.distinct[first], other.distinct[second], np.flatnonzero(pairs == pair)

    def names(self) -> pl.Series:
        """Return each row's dtype as Polars prints it."""
        return pl.Series([column_type.name for column_type in self.distinct], dtype=pl.String).gather(self.codes)

    def matches(self, test: Callable[[ColumnType], bool]) -> Flags:
        """Return, for each row, whether its type passes the test."""
        return np.array(list(map(test, self.distinct)), np.bool_)[self.codes]

    @staticmethod
    def concat(type_columns: Sequence["Types"]) -> "Types":
        code_of_type: dict[ColumnType, int] = {}
        codes = [
            np.array(
                [code_of_type.setdefault(column_type, len(code_of_type)) for column_type in types.distinct], np.int64
            )[types.codes]
            for types in type_columns
        ]
        return Types(list(code_of_type), np.concatenate(codes))


@dataclass(frozen=True)
class ProfileStates:
    """A column of profile states."""

    types: Types
    statistics: IntRows  # The counts and moments of each state. `kinds/profile.py` names the columns.
    sketches: ColumnSketches

    def __len__(self) -> int:
        return len(self.statistics)

    def __getitem__(self, rows: Rows) -> "ProfileStates":
        return ProfileStates(
            self.types[rows], self.statistics[rows], ColumnSketches(*(spans[rows] for spans in self.sketches))
        )

    @property
    def counts(self) -> Ints:
        return self.statistics[:, VALUES].copy()

    @property
    def nulls(self) -> Ints:
        return self.statistics[:, NULLS].copy()

    @property
    def rows(self) -> Ints:
        return self.statistics[:, VALUES] + self.statistics[:, NULLS]

    @property
    def nans(self) -> Ints:
        return self.statistics[:, NANS].copy()

    @property
    def means(self) -> Floats:
        return self.statistics[:, MEAN].copy().view(np.float64)

    @property
    def squares(self) -> Floats:
        """The sums of the squared deviations from the means."""
        return self.statistics[:, SQUARES].copy().view(np.float64)

    @property
    def lack_distinct_count(self) -> Flags:
        """Which states have values but an empty `hll`.

        That happens for Objects, and when a change of dtype loses hashes.
        """
        return (self.counts > 0) & (self.sketches.distinct.sizes == empty_sketches(state_format.DISTINCT, 1).sizes[0])

    @property
    def size(self) -> int:
        return self.statistics.nbytes + sum(spans.total_size() for spans in self.sketches)

    def with_rows(self, rows: Ints, new_states: "ProfileStates") -> "ProfileStates":
        """Return a copy in which `rows` are replaced by `new_states`."""
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(rows))
        return ProfileStates.concat([self, new_states])[order]

    def copy(self) -> "ProfileStates":
        """Copy the sketches into new memory, so that the larger buffers that they point into can be freed."""
        return replace(self, sketches=ColumnSketches(*(spans.copy() for spans in self.sketches)))

    @staticmethod
    def none() -> "ProfileStates":
        return ProfileStates.read(pl.Series(dtype=pl.Binary))

    @staticmethod
    def concat(all_states: Sequence["ProfileStates"]) -> "ProfileStates":
        sketches = ColumnSketches(*map(Spans.concat, zip(*(states.sketches for states in all_states), strict=True)))
        return ProfileStates(
            Types.concat([states.types for states in all_states]),
            np.concatenate([states.statistics for states in all_states]),
            sketches,
        )

    @staticmethod
    def read(stored: pl.Series) -> "ProfileStates":
        """Validate and unpack the states in a Binary column that has no nulls."""
        spans = spans_of(stored)
        other_kinds = np.setdiff1d(read(spans).headers["kind"], [state_format.ProfileState.code])
        if len(other_kinds):
            raise SketchError(f"the column 'state' of a profile cannot hold {KINDS[other_kinds[0]].name} sketches")
        statistics, (dtypes, *sketches) = state_format.unpack_states(spans)
        texts = binary_series(dtypes)
        codes = texts.rank("dense").cast(pl.Int64).to_numpy() - 1
        states = ProfileStates(
            Types(list(map(ColumnType.read, texts.unique().sort())), codes), statistics, ColumnSketches(*sketches)
        )
        if not states._match_their_types().all():
            raise SketchError("a profile's state is damaged: its sketches are not those that its dtype has")
        return states

    def _match_their_types(self) -> Flags:
        """Return which states have the sketches that their dtype calls for.

        The kind's `check` validates all the rest.
        """
        (_, top, ranks, extremes, _), matches, has_numbers = self.sketches, self.types.matches, self.counts > self.nans
        stored_types = state_format.item_types(ranks)
        is_float = matches(lambda column_type: column_type.dtype.is_float())
        is_consistent = (top.sizes > HEADER_SIZE) == (self.counts > 0) & matches(
            lambda column_type: column_type.dtype != pl.Object
        )
        is_consistent &= (extremes.sizes > HEADER_SIZE) == has_numbers & matches(
            lambda column_type: column_type.has_extremes
        )
        is_consistent &= (stored_types > 0) == has_numbers & matches(lambda column_type: column_type.has_quantiles)
        is_consistent &= np.where(
            stored_types == REAL,
            matches(lambda column_type: column_type.dtype.is_numeric()),
            (stored_types == 0) | ~is_float,
        )
        return (
            is_consistent
            & (is_float | (self.nans == 0))
            & ((self.counts == 0) | matches(lambda column_type: column_type.dtype != pl.Null))
        )

    def stored(self) -> pl.Series:
        """Serialize the states to a Binary column."""
        dtypes = spans_of(pl.Series([column_type.stored for column_type in self.types.distinct], dtype=pl.Binary))
        fields = [dtypes[self.types.codes], *self.sketches]

        def store(rows: slice) -> pl.Series:
            return binary_series(state_format.pack_states(self.statistics[rows], [field[rows] for field in fields]))

        return pl.concat(run_all(store, task_slices(*fields) or [slice(0)]), rechunk=False)
