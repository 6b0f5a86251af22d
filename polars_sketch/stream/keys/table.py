"""The table from keys to group numbers. It grows between the threads' searches, never during one."""

import itertools
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from polars_sketch.columns.chunks import VIEWS, ColumnView
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Bytes, IntsOut, UInt32s, UInt32sOut
from polars_sketch.core.spans import Spans
from polars_sketch.core.threads import TASK_ROWS, even_slices, run_all, run_as_they_come
from polars_sketch.stream.keys import lookup
from polars_sketch.stream.keys.block import BLOCK_ROWS, WORDS
from polars_sketch.stream.keys.shortcut import ShortcutPool

T = TypeVar("T")
R = TypeVar("R")

MAX_GROUPS = 2**31 - 1
MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64
_FIRST_SLOTS = 1 << 12
_NO_BYTES = np.empty(0, np.uint8)
_NO_NUMBERS = np.empty(0, np.uint32)


@dataclass
class _Search:
    """The work on one piece of a round. It stops when the table is full, and goes on after that has grown."""

    piece: int
    columns: Sequence[ColumnView]
    numbers: UInt32sOut
    claims: UInt32sOut  # The new groups of which this piece may have the first row, in the order of its rows.
    done: int = 0
    claimed: int = 0
    lends_strings: bool = False  # Whether records point into its columns.


class KeyTable:
    """Numbers are not in the order of the groups' first rows, and a few belong to no group: see `order`."""

    def __init__(self, forms: Sequence[int]) -> None:
        *firsts, key_words = itertools.accumulate((2 if form == VIEWS else 1 for form in forms), initial=0)
        *addresses, words = itertools.accumulate((int(form == VIEWS) for form in forms), initial=key_words)
        self._layout = list(zip(forms, firsts, addresses, strict=True))
        self._strings = np.array([(0, 0, *one) for one in self._layout if one[0] == VIEWS], np.int64).reshape(-1, 5)
        # The seed keeps chosen keys from piling up. No result depends on it.
        slots, records, seed = (
            np.zeros(_FIRST_SLOTS, np.int64),
            np.empty((words + 1) * (_room_in(_FIRST_SLOTS) + 1), np.int64),
            secrets.randbits(63),
        )
        records[: words + 1] = lookup.LOW_HALF
        self._arrays = lookup.TableArrays(
            slots,
            records,
            np.zeros(1, np.int64),
            words + 1,
            key_words,
            _room_in(_FIRST_SLOTS),
            0,
            seed,
            MULTIPLIER,
        )
        self._shortcuts = ShortcutPool(key_words)
        self._round = 0
        self._order: list[UInt32s] = []
        self._copies: list[Bytes] = []  # The long strings that records point to.

    def __len__(self) -> int:
        """Every number is less than this."""
        return int(self._arrays.used[0])

    def number(
        self, pieces: Iterable[T], keys_of: Callable[[T], Sequence[ColumnView]], then: Callable[[T, UInt32s], R]
    ) -> list[R]:
        """Number the rows of a round's pieces on all threads. A thread goes straight on to `then(piece, numbers)`."""
        self._arrays, self._round = self._arrays._replace(known=len(self)), self._round + 1
        searches: dict[int, _Search] = {}
        stopped: dict[int, T] = {}
        outcomes: dict[int, R] = {}

        def work(numbered: tuple[int, T]) -> None:
            at, piece = numbered
            search = searches[at] = searches.get(at) or self._begin(at, keys_of(piece))
            if not self._go_on(search):
                stopped[at] = piece
                return
            # In data sorted by time every piece has new keys, and would keep its batch's keys until the round ends.
            numbers, search.numbers = search.numbers, _NO_NUMBERS
            search.columns = search.columns if search.lends_strings else ()
            outcomes[at] = then(piece, numbers)

        def until_full(numbered: Iterator[tuple[int, T]]) -> Iterator[tuple[int, T]]:
            """Later pieces would stop too, and each would hold its whole batch while it waits."""
            while not stopped and (one := next(numbered, None)):
                yield one

        numbered = enumerate(pieces)
        run_as_they_come(work, until_full(numbered))
        while stopped:
            self._grow()
            run_all(work, [(at, stopped.pop(at)) for at in sorted(stopped)])
            run_as_they_come(work, until_full(numbered))
        claiming = [searches[at] for at in sorted(searches) if searches[at].claimed]
        many = sum(search.claimed for search in claiming) > TASK_ROWS // 16
        for numbers, copies in run_all(self._settle, claiming, parallel=many):
            self._order.append(numbers)
            self._copies.append(copies)
        return [outcomes[at] for at in sorted(outcomes)]

    def order(self) -> UInt32s:
        """The groups' numbers, in the order of their first rows."""
        return np.concatenate([np.empty(0, np.uint32), *self._order])

    def column(self, column: int, numbers: UInt32s) -> Spans:
        """One key of these groups. For a column of numbers, they stand in place of the addresses."""
        (words, sizes), cursor = np.empty((2, len(numbers)), np.int64), np.array([0, 0, *self._layout[column]])
        run_all(
            lambda rows: lookup.read_column(self._arrays, cursor, column, numbers[rows], words[rows], sizes[rows]),
            even_slices(len(numbers)),
        )
        return Spans(words, sizes, self)

    def checkpoint(self) -> Callable[[], None]:
        """In constant time, a function that forgets the groups which come after now."""
        used, parts = len(self), len(self._order)

        def restore() -> None:
            self._shortcuts = ShortcutPool(self._arrays.key_words)
            if len(self) > used:
                slots = self._slots_for(used, len(self._arrays.slots))
                self._arrays = self._arrays._replace(slots=slots)
                self._arrays.used[0] = used
            del self._order[parts:], self._copies[parts:]

        return restore

    def _begin(self, piece: int, columns: Sequence[ColumnView]) -> _Search:
        return _Search(piece, columns, np.empty(len(columns[0]), np.uint32), np.empty(len(columns[0]), np.uint32))

    def _go_on(self, search: _Search) -> bool:
        """Number more of a piece's rows. Tells whether that was all."""
        positions = (one[search.done : len(one)].position() for one in search.columns)
        cursors = np.array([(*position, *layout) for position, layout in zip(positions, self._layout, strict=True)])
        block = np.empty((WORDS + self._arrays.stride - 1, BLOCK_ROWS), np.int64)
        numbers, claims = search.numbers[search.done :], search.claims[search.claimed :]
        shortcuts, turn = self._shortcuts, (self._round, search.piece)
        shortcut = shortcuts.take(turn)
        arguments = self._arrays, cursors, search.piece, block, shortcut, numbers, claims
        done, claimed, pointing = lookup.number_rows(*arguments)
        shortcuts.give_back(shortcut, turn)
        search.done, search.claimed = search.done + done, search.claimed + claimed
        search.lends_strings |= pointing > 0
        return done == len(numbers)

    def _settle(self, search: _Search) -> tuple[UInt32s, Bytes]:
        """A piece's new groups, with a copy of their long strings, which so far lay in the batch."""
        kept, size = lookup.keep_owned(
            self._arrays, self._strings, search.piece, search.claims[: search.claimed], _NO_BYTES
        )
        numbers, copies = search.claims[:kept].copy(), np.empty(size, np.uint8)
        if size:
            lookup.keep_owned(self._arrays, self._strings, search.piece, numbers, copies)
        return numbers, copies

    def _grow(self) -> None:
        old = self._arrays
        if old.room == MAX_GROUPS:
            raise SketchError(f"an aggregation may have {MAX_GROUPS} groups at most")
        size = len(old.slots) * (4 if len(old.slots) < 1 << 18 or len(old.slots) == 1 << 20 else 2)
        records = np.empty(old.stride * (_room_in(size) + 1), np.int64)
        run_all(lambda part: np.copyto(records[part], old.records[part]), even_slices(len(old.records)))
        self._arrays = old._replace(slots=self._slots_for(len(self), size), records=records, room=_room_in(size))

    def _slots_for(self, most: int, size: int) -> IntsOut:
        old, slots = self._arrays.slots, np.zeros(size, np.int64)
        run_all(lambda part: lookup.move_slots(old[part], most, slots), even_slices(len(old)))
        return slots


def _room_in(slots: int) -> int:
    """While the table fits in the cache, a lookup is slow only if it collides, so it stays nearly empty."""
    return slots // 32 if slots <= 1 << 18 else slots // 16 if slots < 1 << 20 else min(slots // 8 * 5, MAX_GROUPS)
