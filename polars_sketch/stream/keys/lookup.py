"""The kernels of the key table, in which all threads look up and add keys at once, without a lock.

A slot is 0 or else a key's tag, which is 32 bits of its hash, above the index of its record. A record is a
head and then the key's words; the head is an owner above the null mask. A thread first writes a record of its
own, and then swaps it into a free slot. Record 0 matches no key, so a group's number is its index less one.

The owner is the earliest piece of the round that has met the key. That gives the order of the groups' first rows.
A piece that becomes the owner lists the group among its claims, and an earlier piece may still take it over.
"""

from typing import NamedTuple

from polars_sketch.columns.chunks import VIEWS
from polars_sketch.columns.string_views import is_long, list_long_rows, long_string, short_string_address, size_in
from polars_sketch.core.jit import (
    Bytes,
    BytesOut,
    IntRows,
    IntRowsOut,
    Ints,
    IntsOut,
    UInt32s,
    UInt32sOut,
    i64,
    inline,
    kernel,
    u64,
)
from polars_sketch.core.memory import (
    address_of,
    leading_zeros,
    load_shared,
    prefetch,
    read_i64,
    stack_ints,
    swap_if,
    view_u32,
    write_bytes,
)
from polars_sketch.core.spans import NULL, bytes_of
from polars_sketch.core.vectors import differing_of_16
from polars_sketch.stream.keys.block import (
    ADDRESS_WORD,
    BLOCK_ROWS,
    FIRST_WORD,
    FORM,
    LONG_ROWS,
    NULL_MASK,
    SLOT,
    TAG,
    UNSETTLED,
    WORDS,
    hash_block,
    load_block,
)
from polars_sketch.stream.keys.key_cache import KeyCache, enter, is_open, take_shortcut

LOW_HALF = 0xFFFFFFFF
_HEAD = 1  # The words of a record before its key.
_NO_OWNER = 2**31 - 1  # Later than every piece.
_NO_NUMBER = LOW_HALF  # Marks a row whose group is still to be found.
_FITS_CACHE = 1 << 15  # A table of up to so many groups counts as lying in the cache.
# In a larger table, a thread reserves one more record at a time for every so many that it has added, up to a limit.
_ADDED_A_RESERVED, _MOST_RESERVED = 32, 1024
_VECTOR_BYTES = 16  # What `differing_of_16` compares.


class TableArrays(NamedTuple):
    slots: IntsOut
    records: IntsOut
    used: IntsOut  # One number: the records taken so far, record 0 apart.
    stride: int  # The words of a record.
    key_words: int  # How many of those make the key. The addresses of long strings follow them.
    room: int  # How many records may be taken.
    known: int  # How many had been when the round began.
    seed: int
    multiplier: int


@inline
def _record_of(table: TableArrays, number: int) -> int:
    """The word of `table.records` at which a group's record starts."""
    return (number + 1) * table.stride


@inline
def _home(tag: int, slots: Ints) -> int:
    """The slot at which the search for a tag starts: its top k bits, where there are 2^k slots."""
    k = 63 - leading_zeros(u64(len(slots)))
    return tag >> (32 - k)


@inline
def _differ(left: Bytes, right: Bytes) -> int:
    """Not 0 if two long strings of one size differ."""
    last = len(left) - _VECTOR_BYTES
    if last < 0:
        return read_i64(left, 0) ^ read_i64(right, 0) | read_i64(left, last + 8) ^ read_i64(right, last + 8)
    difference = differing_of_16(left, right, 0) | differing_of_16(left, right, last)
    at = _VECTOR_BYTES
    while at < last and not difference:
        difference = differing_of_16(left, right, at)
        at += _VECTOR_BYTES
    return difference


@inline
def _look_ahead(table: TableArrays, block: IntRowsOut, count: int) -> None:
    """Move each row's `SLOT` on to the first that has its tag or is free, and start loading that slot's record.

    This is for a table beyond the cache.
    """
    slots, tags, homes = table.slots, block[TAG], block[SLOT]
    for at in range(count):
        prefetch(address_of(slots) + 8 * homes[at])
    for at in range(count):
        slot = homes[at]
        while slots[slot] >> 32 & LOW_HALF != tags[at] and slots[slot]:
            slot = (slot + 1) & (len(slots) - 1)
        homes[at] = slot
        prefetch(address_of(table.records) + 8 * (slots[slot] & LOW_HALF) * table.stride)


@inline
def _try_slots(table: TableArrays, key_words: int, block: IntRowsOut, numbers: UInt32sOut) -> int:
    """Number each row whose `SLOT` leads to a record with its words. Returns how many others it has listed."""
    slots, stored = table.slots, table.records
    unsettled = 0
    for at in range(len(numbers)):
        index = load_shared(slots, block[SLOT, at]) & LOW_HALF
        record = index * table.stride
        numbers[at] = index - 1
        difference = (stored[record] ^ block[NULL_MASK, at]) & LOW_HALF
        for word in range(key_words):
            difference |= stored[record + _HEAD + word] ^ block[WORDS + word, at]
        if difference:
            block[UNSETTLED, unsettled] = at
            numbers[at] = _NO_NUMBER
            unsettled += 1
    return unsettled


@inline
def _settle_most(table: TableArrays, cursors: IntRows, block: IntRowsOut, numbers: UInt32sOut) -> int:
    """Number the rows of a hashed block whose key is where it is first looked for.

    The others are listed as `UNSETTLED`. Returns how many those are.
    """
    for at in range(len(numbers)):
        block[SLOT, at] = _home(block[TAG, at], table.slots)
    if table.used[0] > _FITS_CACHE:
        _look_ahead(table, block, len(numbers))
    # With a constant, the compiler unrolls the loop over the words.
    if table.key_words == 1:
        unsettled = _try_slots(table, 1, block, numbers)
    elif table.key_words == 2:
        unsettled = _try_slots(table, 2, block, numbers)
    elif table.key_words == 3:
        unsettled = _try_slots(table, 3, block, numbers)
    elif table.key_words == 4:
        unsettled = _try_slots(table, 4, block, numbers)
    else:
        unsettled = _try_slots(table, table.key_words, block, numbers)
    # Equal words do not make long strings equal, so their bytes are compared too.
    for column in range(len(cursors)):
        if cursors[column, FORM] != VIEWS:
            continue
        firsts = block[WORDS + cursors[column, FIRST_WORD]]
        word = cursors[column, ADDRESS_WORD]
        for listed in range(list_long_rows(firsts, len(numbers), block[LONG_ROWS])):
            at = block[LONG_ROWS, listed]
            if numbers[at] != _NO_NUMBER:
                known = table.records[_record_of(table, numbers[at]) + _HEAD + word]
                if _differ(long_string(firsts[at], known), long_string(firsts[at], block[WORDS + word, at])):
                    block[UNSETTLED, unsettled] = at
                    numbers[at] = _NO_NUMBER
                    unsettled += 1
    return unsettled


@inline
def _is_key_of(table: TableArrays, record: int, cursors: IntRows, block: IntRows, at: int) -> bool:
    """Whether the record that starts at this word has the row's key, down to the bytes of its long strings."""
    stored = table.records
    difference = (stored[record] ^ block[NULL_MASK, at]) & LOW_HALF
    for word in range(table.key_words):
        difference |= stored[record + _HEAD + word] ^ block[WORDS + word, at]
    has_strings = table.stride > _HEAD + table.key_words
    if has_strings:
        for column in range(len(cursors)):
            first = block[WORDS + cursors[column, FIRST_WORD], at]
            word = cursors[column, ADDRESS_WORD]
            if not difference and cursors[column, FORM] == VIEWS and is_long(first):
                own = long_string(first, block[WORDS + word, at])
                difference = _differ(own, long_string(first, stored[record + _HEAD + word]))
    return difference == 0


@inline
def _reserve(table: TableArrays, wanted: int) -> tuple[int, int]:
    """Take up to `wanted` records for this thread. Returns their range of indices: empty if the table is full."""
    while True:
        used = load_shared(table.used, 0)
        end = min(used + wanted, table.room)
        if swap_if(table.used, 0, used, end):
            return used + 1, end + 1


@inline
def _find_or_add(table: TableArrays, cursors: IntRows, block: IntRows, at: int, free: int) -> int:
    """The index of the record that has the row's key.

    A new key is written to the record `free`, which this thread must have reserved. If `free` is 0, so is the result.
    """
    slots, stored, tag = table.slots, table.records, block[TAG, at]
    slot = _home(tag, slots)
    while True:
        entry = load_shared(slots, slot)
        if entry:
            index = entry & LOW_HALF
            if entry >> 32 & LOW_HALF == tag and _is_key_of(table, index * table.stride, cursors, block, at):
                return index
            slot = (slot + 1) & (len(slots) - 1)
        elif not free:
            return 0
        else:
            stored[free * table.stride] = _NO_OWNER << 32 | block[NULL_MASK, at]
            for word in range(table.stride - _HEAD):
                stored[free * table.stride + _HEAD + word] = block[WORDS + word, at]
            if swap_if(slots, slot, 0, i64(u64(tag) << u64(32)) | free):
                return free


@inline
def _claim(stored: IntsOut, record: int, piece: int) -> bool:
    """Make `piece` the record's owner, unless it or an earlier piece already is. Tells whether the owner changed."""
    while True:
        head = load_shared(stored, record)
        if head >> 32 <= piece:
            return False
        if swap_if(stored, record, head, piece << 32 | head & LOW_HALF):
            return True


@kernel
def number_rows(
    table: TableArrays,
    cursors: IntRowsOut,
    piece: int,
    block: IntRowsOut,
    shortcut: KeyCache,
    numbers: UInt32sOut,
    claims: UInt32sOut,
) -> tuple[int, int, int]:
    """Write the group of each row of a piece to `numbers`, adding new keys, until the rows end or the table is full.

    The keys are read from the `cursors` on. Other threads may be at the same table, but `block` and `shortcut` must be
    this one's alone. The groups that `piece` comes to own go to `claims`, which needs room for one for each row.

    Returns how many rows it numbered, how many claims it made, and how many new records may point to long strings in
    these rows. The columns must stay alive until `keep_owned` has copied those.
    """
    # For the numbers of the rows that the shortcut misses.
    spare = view_u32(bytes_of(stack_ints(BLOCK_ROWS)), 0, BLOCK_ROWS)
    done = claimed = added = pointing = 0
    # Records are reserved several at a time, or the threads would fight over the count. Those left over stay unused.
    free = end = 0
    while done < len(numbers):
        count, has_moved = load_block(cursors, len(numbers) - done, block)
        has_shortcut = is_open(shortcut, count, has_moved or done == 0)
        own = found = numbers[done : done + count]
        if has_shortcut:
            found = spare[: take_shortcut(shortcut, table.key_words, block, own)]
        if not len(found):
            done += count
            continue
        any_long = hash_block(cursors, len(found), table.seed, table.multiplier, block)
        unsettled = _settle_most(table, cursors, block, found)
        for listed in range(unsettled):
            at = block[UNSETTLED, listed]
            while True:
                index = _find_or_add(table, cursors, block, at, free if free < end else 0)
                if index:
                    break
                wanted = 1 if table.used[0] < _FITS_CACHE else min(added // _ADDED_A_RESERVED + 1, _MOST_RESERVED)
                free, end = _reserve(table, wanted)
                if free == end:
                    return done, claimed, pointing
            found[at] = index - 1
            if index == free and free < end:
                free += 1
                added += 1
                pointing += any_long
        if has_shortcut:
            enter(shortcut, block, found, any_long, own)
        if load_shared(table.used, 0) > table.known:  # Only a group that is new in this round can be claimed.
            for at in range(len(found)):
                if found[at] >= table.known and _claim(table.records, _record_of(table, found[at]), piece):
                    claims[claimed] = found[at]
                    claimed += 1
        done += count
    return done, claimed, pointing


@kernel
def keep_owned(
    table: TableArrays, strings: IntRows, piece: int, claims: UInt32sOut, copies: BytesOut
) -> tuple[int, int]:
    """Move to the front of `claims` those that no earlier piece has taken over. The round's searches must have ended.

    Returns how many remain, and the total size of their keys' long strings. Unless `copies` is empty, it must have that
    size: the strings are copied there, and the records then point to the copies. `strings` has a cursor for each
    string column.
    """
    stored = table.records
    kept = size = 0
    for number in claims:
        record = _record_of(table, number)
        if stored[record] >> 32 != piece:
            continue
        claims[kept] = number
        kept += 1
        for column in range(len(strings)):
            first = stored[record + _HEAD + strings[column, FIRST_WORD]]
            at = record + _HEAD + strings[column, ADDRESS_WORD]
            if is_long(first):
                if len(copies):
                    write_bytes(copies, size, long_string(first, stored[at]))
                    stored[at] = address_of(copies) + size
                size += size_in(first)
    return kept, size


@kernel
def move_slots(old: Ints, most: int, slots: IntsOut) -> None:
    """Enter in the new `slots` each of the `old` ones whose record has an index of up to `most`.

    The new ones must start as zeros, and outnumber the records. Threads may each move a part of the old ones at once.
    """
    for entry in old:
        if 0 < entry & LOW_HALF <= most:
            slot = _home(entry >> 32 & LOW_HALF, slots)
            while slots[slot] or not swap_if(slots, slot, 0, entry):
                slot = (slot + 1) & (len(slots) - 1)


@kernel
def read_column(
    table: TableArrays, cursor: Ints, column: int, numbers: UInt32s, words: IntsOut, sizes: IntsOut
) -> None:
    """Read one key column of the groups in `numbers`, given its cursor and its place among the key columns.

    `words` gets each number, or each string's address, which for a short one lies in its record. `sizes` gets `NULL`
    for a null, and otherwise a string's size; for a number it is merely not negative.
    """
    stored = table.records
    for row in range(len(numbers)):
        record = _record_of(table, numbers[row])
        at = record + _HEAD + cursor[FIRST_WORD]
        first = stored[at]
        is_null = stored[record] >> column & 1
        sizes[row] = NULL if is_null else size_in(first)
        if cursor[FORM] != VIEWS:
            words[row] = first
        elif is_long(first):
            words[row] = stored[record + _HEAD + cursor[ADDRESS_WORD]]
        else:
            words[row] = short_string_address(address_of(stored) + 8 * at)
