"""What the states of Polars' own aggregations share: frames of partial results, reduced again as they pile up."""

import copy
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import polars as pl

from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.states.state import State

_SPARE_ROWS = 1 << 16


class PiledState(State):
    """Each frame of the pile has a column "group", and those that `_reductions` gives."""

    def __init__(self) -> None:
        self._parts: list[pl.DataFrame] = []
        self._rows = 0

    @abstractmethod
    def _reductions(self) -> list[pl.Expr]:
        """From several partial results of a group to one."""

    def checkpoint(self) -> Callable[[], State]:
        saved, parts = copy.copy(self), len(self._parts)

        def restore() -> State:
            del saved._parts[parts:]
            return saved

        return restore

    def _pile(self, part: pl.DataFrame, count: int) -> None:
        self._parts.append(part)
        self._rows += len(part) + 64
        if self._rows > 3 * count + _SPARE_ROWS:
            self._flush()

    def _flush(self) -> None:
        reduced = by_group(pl.concat(self._parts), self._reductions())
        self._parts, self._rows = [reduced], len(reduced)

    def _totals(self, order: UInt32s, count: int) -> pl.DataFrame:
        """One row for each of these groups; for one that has met no row, what reducing none gives."""
        self._flush()
        (known,) = self._parts
        rows = np.full(count, len(known), np.uint32)
        rows[known["group"].to_numpy()] = np.arange(len(known), dtype=np.uint32)
        return pl.concat([known.drop("group"), known.clear().select(self._reductions())])[rows[order]]


def by_group(rows: pl.DataFrame, reductions: list[pl.Expr], count: int | None = None) -> pl.DataFrame:
    if count == 1 and len(rows):
        return rows.select(pl.lit(0, pl.UInt32).alias("group"), *reductions)
    return rows.group_by("group").agg(reductions)
