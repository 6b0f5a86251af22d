"""The hash table from keys to group ids, which all threads share. `lookup.py` describes its layout.

The table grows only while no thread is looking up keys.
"""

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
from polars_sketch.core.threads import TASK_ROWS, even_slices, run_all, run_streaming
from polars_sketch.stream.keys import lookup
from polars_sketch.stream.keys.block import ADDRESS_WORD, BLOCK_ROWS, CHUNK, CURSOR_WORDS, FIRST_WORD, FORM, ROW, WORDS
from polars_sketch.stream.keys.key_cache import KeyCachePool

T = TypeVar("T")
R = TypeVar("R")

MAX_GROUPS = 2**31 - 1
MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64  # 2^64 divided by the golden ratio, as an int64.

# While the table fits in the CPU cache, only collisions slow a lookup, so it is kept nearly empty. It grows like this:
#   Slots    2^12  2^14  2^16   2^18   2^19    2^20     2^22       and then twice as many each time
#   Groups   128   512   2,048  8,192  32,768  655,360  2,621,440
_INITIAL_SLOTS = 1 << 12
_MAX_SMALL_SLOTS = 1 << 18
_MIN_LARGE_SLOTS = 1 << 20
_SMALL_LOAD, _MEDIUM_LOAD, _LARGE_LOAD = 1 / 32, 1 / 16, 5 / 8  # The maximum load factor, by the table's size.
_GROWTH, _FAST_GROWTH = 2, 4

_MAX_SERIAL_CLAIMS = TASK_ROWS // 16  # Up to this many claims are finalized on one thread.
_NO_BYTES = np.empty(0, np.uint8)
_NO_GROUP_IDS = np.empty(0, np.uint32)


@dataclass
class _MorselLookup:
    """The progress of looking up one morsel's keys. It pauses when the table is full, and resumes after it grows."""

    morsel_index: int
    columns: Sequence[ColumnView]
    group_ids: UInt32sOut
    claims: UInt32sOut  # The new groups whose first row may be in this morsel, in row order.
    rows_done: int = 0
    claim_count: int = 0
    has_borrowed_strings: bool = False  # Whether some records point to long strings in `columns`.


class KeyTable:
    """Assigns a group id to each distinct key. `forms` has the form of each key column, such as `VIEWS` for strings.

    The ids are not in the order of the groups' first rows, and a few ids are unused. `order` lists the used ids in that
    order.
    """

    def __init__(self, forms: Sequence[int]) -> None:
        *first_words, key_words = itertools.accumulate((2 if form == VIEWS else 1 for form in forms), initial=0)
        *address_words, words = itertools.accumulate((int(form == VIEWS) for form in forms), initial=key_words)
        # Each lookup sets the positions in a private copy.
        self._cursors = np.zeros((len(forms), CURSOR_WORDS), np.int64)
        self._cursors[:, FORM] = forms
        self._cursors[:, FIRST_WORD] = first_words
        self._cursors[:, ADDRESS_WORD] = address_words
        self._string_cursors = self._cursors[self._cursors[:, FORM] == VIEWS]
        stride = words + 1  # A record also has a head word.
        capacity = _capacity_for(_INITIAL_SLOTS)
        records = np.empty(stride * (capacity + 1), np.int64)
        records[:stride] = lookup.LOW_HALF  # Record 0 has every bit of its null mask set, so it matches no key.
        # The random seed stops crafted keys from colliding. No result depends on it.
        self._arrays = lookup.TableArrays(
            slots=np.zeros(_INITIAL_SLOTS, np.int64),
            records=records,
            used=np.zeros(1, np.int64),
            stride=stride,
            key_words=key_words,
            capacity=capacity,
            used_before_round=0,
            seed=secrets.randbits(63),
            multiplier=MULTIPLIER,
        )
        self._cache_pool = KeyCachePool(key_words)
        self._round = 0
        self._order: list[UInt32s] = []
        self._string_copies: list[Bytes] = []  # Keeps alive the long strings that records point to.

    def __len__(self) -> int:
        """Return a number that every group id is less than."""
        return int(self._arrays.used[0])

    def assign_group_ids(
        self, morsels: Iterable[T], keys_of: Callable[[T], Sequence[ColumnView]], process: Callable[[T, UInt32s], R]
    ) -> list[R]:
        """Assign group ids to the morsels of one round, on all threads.

        As soon as a thread has finished a morsel, it calls `process(morsel, group_ids)`. Return those results in the
        order of the morsels.
        """
        self._arrays = self._arrays._replace(used_before_round=len(self))
        self._round += 1
        jobs: dict[int, _MorselLookup] = {}
        stopped: dict[int, T] = {}
        results: dict[int, R] = {}

        def work(indexed: tuple[int, T]) -> None:
            index, morsel = indexed
            job = jobs[index] = jobs.get(index) or self._start_lookup(index, keys_of(morsel))
            if not self._continue_lookup(job):
                stopped[index] = morsel
                return
            # Release the ids and the key columns early. In data sorted by time, every morsel has new keys, and would
            # otherwise keep its batch's key columns alive until the round ends.
            group_ids, job.group_ids = job.group_ids, _NO_GROUP_IDS
            job.columns = job.columns if job.has_borrowed_strings else ()
            results[index] = process(morsel, group_ids)

        def until_full(indexed: Iterator[tuple[int, T]]) -> Iterator[tuple[int, T]]:
            """Yield morsels until the table is full.

            Further morsels would only stop too, and keep their batches alive.
            """
            while not stopped and (item := next(indexed, None)):
                yield item

        indexed = enumerate(morsels)
        run_streaming(work, until_full(indexed))
        while stopped:
            self._grow()
            run_all(work, [(index, stopped.pop(index)) for index in sorted(stopped)])
            run_streaming(work, until_full(indexed))
        claiming = [jobs[index] for index in sorted(jobs) if jobs[index].claim_count]
        is_parallel = sum(job.claim_count for job in claiming) > _MAX_SERIAL_CLAIMS
        for group_ids, copies in run_all(self._finalize_claims, claiming, parallel=is_parallel):
            self._order.append(group_ids)
            self._string_copies.append(copies)
        return [results[index] for index in sorted(results)]

    def order(self) -> UInt32s:
        """Return the group ids, in the order of the groups' first rows."""
        return np.concatenate([np.empty(0, np.uint32), *self._order])

    def column(self, column: int, group_ids: UInt32s) -> Spans:
        """Return one key column of these groups.

        For a numeric column, the spans' addresses are the values themselves.
        """
        cursor = self._cursors[column]
        words, sizes = np.empty((2, len(group_ids)), np.int64)
        run_all(
            lambda rows: lookup.read_column(self._arrays, cursor, column, group_ids[rows], words[rows], sizes[rows]),
            even_slices(len(group_ids)),
        )
        return Spans(words, sizes, self)

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that forgets all groups added after now. Taking the checkpoint costs constant time."""
        used, order_length = len(self), len(self._order)

        def restore() -> None:
            self._cache_pool = KeyCachePool(self._arrays.key_words)
            if len(self) > used:
                slots = self._rebuild_slots(used, len(self._arrays.slots))
                self._arrays = self._arrays._replace(slots=slots)
                self._arrays.used[0] = used
            del self._order[order_length:], self._string_copies[order_length:]

        return restore

    def _start_lookup(self, morsel_index: int, columns: Sequence[ColumnView]) -> _MorselLookup:
        return _MorselLookup(
            morsel_index, columns, np.empty(len(columns[0]), np.uint32), np.empty(len(columns[0]), np.uint32)
        )

    def _continue_lookup(self, job: _MorselLookup) -> bool:
        """Assign group ids to more of a morsel's rows.

        Return True if it is finished, and False if the table is full.
        """
        cursors = self._cursors.copy()
        for i, column in enumerate(job.columns):
            cursors[i, CHUNK], cursors[i, ROW] = column[job.rows_done : len(column)].position()
        block = np.empty((WORDS + self._arrays.stride - 1, BLOCK_ROWS), np.int64)
        group_ids, claims = job.group_ids[job.rows_done :], job.claims[job.claim_count :]
        pool = self._cache_pool
        sequence = self._round, job.morsel_index
        cache = pool.take(sequence)
        arguments = self._arrays, cursors, job.morsel_index, block, cache, group_ids, claims
        rows_done, claim_count, borrowing_records = lookup.look_up_rows(*arguments)
        pool.give_back(cache, sequence)
        job.rows_done += rows_done
        job.claim_count += claim_count
        job.has_borrowed_strings |= borrowing_records > 0
        return rows_done == len(group_ids)

    def _finalize_claims(self, job: _MorselLookup) -> tuple[UInt32s, Bytes]:
        """Return the groups whose first row is in this morsel, and a buffer with copies of their long strings.

        Their records pointed into the batch until now, and point into that buffer afterwards.
        """
        owned_count, size = lookup.finalize_claims(
            self._arrays, self._string_cursors, job.morsel_index, job.claims[: job.claim_count], _NO_BYTES
        )
        group_ids = job.claims[:owned_count].copy()
        copies = np.empty(size, np.uint8)
        if size:
            lookup.finalize_claims(self._arrays, self._string_cursors, job.morsel_index, group_ids, copies)
        return group_ids, copies

    def _grow(self) -> None:
        old = self._arrays
        if old.capacity == MAX_GROUPS:
            raise SketchError(f"an aggregation may have {MAX_GROUPS} groups at most")
        size = _next_slot_count(len(old.slots))
        records = np.empty(old.stride * (_capacity_for(size) + 1), np.int64)
        run_all(lambda words: np.copyto(records[words], old.records[words]), even_slices(len(old.records)))
        self._arrays = old._replace(
            slots=self._rebuild_slots(len(self), size), records=records, capacity=_capacity_for(size)
        )

    def _rebuild_slots(self, max_record: int, size: int) -> IntsOut:
        """Return a new array of `size` slots for the records whose index is at most `max_record`."""
        old = self._arrays.slots
        # With `np.zeros`, the system would map each page twice: when the kernel reads a slot, and when it writes one.
        slots = np.empty(size, np.int64)
        run_all(lambda slot_range: slots[slot_range].fill(0), even_slices(size))
        run_all(lambda slot_range: lookup.rehash_slots(old[slot_range], max_record, slots), even_slices(len(old)))
        return slots


def _next_slot_count(slots: int) -> int:
    """Return the number of slots that a full table of this many slots grows to."""
    return slots * (_FAST_GROWTH if slots < _MAX_SMALL_SLOTS or slots == _MIN_LARGE_SLOTS else _GROWTH)


def _capacity_for(slots: int) -> int:
    """Return the number of records that a table of this many slots may hold."""
    load = _SMALL_LOAD if slots <= _MAX_SMALL_SLOTS else _MEDIUM_LOAD if slots < _MIN_LARGE_SLOTS else _LARGE_LOAD
    return min(int(slots * load), MAX_GROUPS)
