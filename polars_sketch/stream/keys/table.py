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
from polars_sketch.stream.keys.block import ADDRESS_WORD, BLOCK_ROWS, CHUNK, CURSOR_WORDS, FIRST_WORD, FORM, ROW, WORDS
from polars_sketch.stream.keys.key_cache import KeyCachePool

T = TypeVar("T")
R = TypeVar("R")

MAX_GROUPS = 2**31 - 1
MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64  # 2^64 over the golden ratio, as an int64.

# While the table fits in the cache, a lookup is slow only if it collides, so it stays nearly empty. It grows like this:
#   Slots    2^12  2^14  2^16   2^18   2^19    2^20     2^22       and then twice as many each time
#   Groups   128   512   2,048  8,192  32,768  655,360  2,621,440
_FIRST_SLOTS = 1 << 12
_MOST_SMALL_SLOTS = 1 << 18
_LEAST_LARGE_SLOTS = 1 << 20
_SMALL_LOAD, _MEDIUM_LOAD, _LARGE_LOAD = 1 / 32, 1 / 16, 5 / 8  # The share of the slots that may be taken.
_GROWTH, _FAST_GROWTH = 2, 4

_FEW_CLAIMS = TASK_ROWS // 16  # One thread settles up to so many.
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
    """Gives each distinct key a number. `forms` has the form of each key column.

    The numbers are not in the order of the groups' first rows, and a few belong to no group: see `order`.
    """

    def __init__(self, forms: Sequence[int]) -> None:
        *firsts, key_words = itertools.accumulate((2 if form == VIEWS else 1 for form in forms), initial=0)
        *addresses, words = itertools.accumulate((int(form == VIEWS) for form in forms), initial=key_words)
        self._cursors = np.zeros((len(forms), CURSOR_WORDS), np.int64)  # A search sets the positions in its own copy.
        self._cursors[:, FORM] = forms
        self._cursors[:, FIRST_WORD] = firsts
        self._cursors[:, ADDRESS_WORD] = addresses
        self._strings = self._cursors[self._cursors[:, FORM] == VIEWS]
        stride = words + 1  # With the head.
        room = _room_in(_FIRST_SLOTS)
        records = np.empty(stride * (room + 1), np.int64)
        records[:stride] = lookup.LOW_HALF  # Record 0 has every bit of the null mask, and so matches no key.
        self._arrays = lookup.TableArrays(
            slots=np.zeros(_FIRST_SLOTS, np.int64),
            records=records,
            used=np.zeros(1, np.int64),
            stride=stride,
            key_words=key_words,
            room=room,
            known=0,
            seed=secrets.randbits(63),  # It keeps chosen keys from piling up. No result depends on it.
            multiplier=MULTIPLIER,
        )
        self._shortcuts = KeyCachePool(key_words)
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
        self._arrays = self._arrays._replace(known=len(self))
        self._round += 1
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
            """Draw no more pieces once one has stopped. They would stop too, and each hold its batch meanwhile."""
            while not stopped and (one := next(numbered, None)):
                yield one

        numbered = enumerate(pieces)
        run_as_they_come(work, until_full(numbered))
        while stopped:
            self._grow()
            run_all(work, [(at, stopped.pop(at)) for at in sorted(stopped)])
            run_as_they_come(work, until_full(numbered))
        claiming = [searches[at] for at in sorted(searches) if searches[at].claimed]
        many = sum(search.claimed for search in claiming) > _FEW_CLAIMS
        for numbers, copies in run_all(self._settle, claiming, parallel=many):
            self._order.append(numbers)
            self._copies.append(copies)
        return [outcomes[at] for at in sorted(outcomes)]

    def order(self) -> UInt32s:
        """The groups' numbers, in the order of their first rows."""
        return np.concatenate([np.empty(0, np.uint32), *self._order])

    def column(self, column: int, numbers: UInt32s) -> Spans:
        """One key column of these groups. If it is a column of numbers, those stand in place of the addresses."""
        cursor = self._cursors[column]
        words, sizes = np.empty((2, len(numbers)), np.int64)
        run_all(
            lambda rows: lookup.read_column(self._arrays, cursor, column, numbers[rows], words[rows], sizes[rows]),
            even_slices(len(numbers)),
        )
        return Spans(words, sizes, self)

    def checkpoint(self) -> Callable[[], None]:
        """In constant time, a function that forgets the groups which come after now."""
        used, parts = len(self), len(self._order)

        def restore() -> None:
            self._shortcuts = KeyCachePool(self._arrays.key_words)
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
        cursors = self._cursors.copy()
        for at, column in enumerate(search.columns):
            cursors[at, CHUNK], cursors[at, ROW] = column[search.done : len(column)].position()
        block = np.empty((WORDS + self._arrays.stride - 1, BLOCK_ROWS), np.int64)
        numbers, claims = search.numbers[search.done :], search.claims[search.claimed :]
        shortcuts = self._shortcuts
        turn = self._round, search.piece
        shortcut = shortcuts.take(turn)
        arguments = self._arrays, cursors, search.piece, block, shortcut, numbers, claims
        done, claimed, pointing = lookup.number_rows(*arguments)
        shortcuts.give_back(shortcut, turn)
        search.done += done
        search.claimed += claimed
        search.lends_strings |= pointing > 0
        return done == len(numbers)

    def _settle(self, search: _Search) -> tuple[UInt32s, Bytes]:
        """A piece's new groups, with a copy of their long strings, which so far lay in the batch."""
        kept, size = lookup.keep_owned(
            self._arrays, self._strings, search.piece, search.claims[: search.claimed], _NO_BYTES
        )
        numbers = search.claims[:kept].copy()
        copies = np.empty(size, np.uint8)
        if size:
            lookup.keep_owned(self._arrays, self._strings, search.piece, numbers, copies)
        return numbers, copies

    def _grow(self) -> None:
        old = self._arrays
        if old.room == MAX_GROUPS:
            raise SketchError(f"an aggregation may have {MAX_GROUPS} groups at most")
        size = _size_after(len(old.slots))
        records = np.empty(old.stride * (_room_in(size) + 1), np.int64)
        run_all(lambda part: np.copyto(records[part], old.records[part]), even_slices(len(old.records)))
        self._arrays = old._replace(slots=self._slots_for(len(self), size), records=records, room=_room_in(size))

    def _slots_for(self, most: int, size: int) -> IntsOut:
        """`size` new slots, which lead to the records up to the index `most`."""
        old = self._arrays.slots
        slots = np.zeros(size, np.int64)
        run_all(lambda part: lookup.move_slots(old[part], most, slots), even_slices(len(old)))
        return slots


def _size_after(slots: int) -> int:
    """How many slots a table gets once one of this many is full."""
    return slots * (_FAST_GROWTH if slots < _MOST_SMALL_SLOTS or slots == _LEAST_LARGE_SLOTS else _GROWTH)


def _room_in(slots: int) -> int:
    """How many records a table of this many slots may hold."""
    load = _SMALL_LOAD if slots <= _MOST_SMALL_SLOTS else _MEDIUM_LOAD if slots < _LEAST_LARGE_SLOTS else _LARGE_LOAD
    return min(int(slots * load), MAX_GROUPS)
