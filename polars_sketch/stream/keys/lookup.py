"""The kernels of the key table, in which all threads look up and add keys at once, without a lock.

A slot is 0 or else a key's tag, which is 32 bits of its hash, above the index of its record. A record is a
head and then the key's words; the head is an owner above the null mask. A thread first writes a record of its
own, and then swaps it into a free slot. Record 0 matches no key, so a group's number is its index less one.

The owner is the earliest piece of the round that has met the key. That gives the order of the groups' first rows.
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
    bytes_at,
    leading_zeros,
    load_shared,
    prefetch,
    read_i64,
    stack_ints,
    swap_if,
    view_u32,
    write_bytes,
)
from polars_sketch.core.spans import NULL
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
from polars_sketch.stream.keys.shortcut import Shortcut, enter, is_open, take_shortcut

LOW_HALF = 0xFFFFFFFF
_NO_OWNER = 2**31 - 1
_FITS_CACHE = 1 << 15  # groups
_MOST_RESERVED = 1024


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
def _home(tag: int, slots: Ints) -> int:
    return tag >> leading_zeros(u64(len(slots))) - 31


@inline
def _differ(left: Bytes, right: Bytes) -> int:
    """Not 0 if two long strings of one size differ."""
    last = len(left) - 16
    if last < 0:
        return read_i64(left, 0) ^ read_i64(right, 0) | read_i64(left, last + 8) ^ read_i64(right, last + 8)
    difference, at = differing_of_16(left, right, 0) | differing_of_16(left, right, last), 16
    while at < last and not difference:
        difference, at = differing_of_16(left, right, at), at + 16
    return difference


@inline
def _look_ahead(table: TableArrays, block: IntRowsOut, count: int) -> None:
    """For a table beyond the cache: go on to the first slot with each row's tag, and start loading its record."""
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
    """Give each row the number in its slot, and list the rows whose words differ from that record's."""
    slots, stored, unsettled = table.slots, table.records, 0
    for at in range(len(numbers)):
        index = load_shared(slots, block[SLOT, at]) & LOW_HALF
        record, numbers[at] = index * table.stride, index - 1
        difference = (stored[record] ^ block[NULL_MASK, at]) & LOW_HALF
        for word in range(key_words):
            difference |= stored[record + 1 + word] ^ block[WORDS + word, at]
        if difference:
            block[UNSETTLED, unsettled] = at
            numbers[at], unsettled = LOW_HALF, unsettled + 1
    return unsettled


@inline
def _settle_most(table: TableArrays, cursors: IntRows, block: IntRowsOut, numbers: UInt32sOut) -> int:
    """Number the rows whose key is where it is first looked for. Returns how many others it has listed."""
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
    for column in range(len(cursors)):
        firsts, word = block[WORDS + cursors[column, FIRST_WORD]], cursors[column, ADDRESS_WORD]
        for listed in range(
            list_long_rows(firsts, len(numbers), block[LONG_ROWS]) if cursors[column, FORM] == VIEWS else 0
        ):
            at = block[LONG_ROWS, listed]
            if numbers[at] != LOW_HALF:
                known = table.records[(numbers[at] + 1) * table.stride + 1 + word]
                if _differ(long_string(firsts[at], known), long_string(firsts[at], block[WORDS + word, at])):
                    block[UNSETTLED, unsettled] = at
                    numbers[at], unsettled = LOW_HALF, unsettled + 1
    return unsettled


@inline
def _is_key_of(table: TableArrays, record: int, cursors: IntRows, block: IntRows, at: int) -> bool:
    stored = table.records
    difference = (stored[record] ^ block[NULL_MASK, at]) & LOW_HALF
    for word in range(table.key_words):
        difference |= stored[record + 1 + word] ^ block[WORDS + word, at]
    for column in range(len(cursors) if table.stride > table.key_words + 1 else 0):
        first, word = block[WORDS + cursors[column, FIRST_WORD], at], cursors[column, ADDRESS_WORD]
        if not difference and cursors[column, FORM] == VIEWS and is_long(first):
            own = long_string(first, block[WORDS + word, at])
            difference = _differ(own, long_string(first, stored[record + 1 + word]))
    return difference == 0


@inline
def _reserve(table: TableArrays, wanted: int) -> tuple[int, int]:
    """A range of free records, which is empty if the table is full."""
    while True:
        used = load_shared(table.used, 0)
        end = min(used + wanted, table.room)
        if swap_if(table.used, 0, used, end):
            return used + 1, end + 1


@inline
def _find_or_add(table: TableArrays, cursors: IntRows, block: IntRows, at: int, free: int) -> int:
    """The index of the row's record. A new key takes the record `free`, or gives 0 if that is 0."""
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
            for word in range(table.stride - 1):
                stored[free * table.stride + 1 + word] = block[WORDS + word, at]
            if swap_if(slots, slot, 0, i64(u64(tag) << u64(32)) | free):
                return free


@inline
def _claim(stored: IntsOut, record: int, piece: int) -> bool:
    """Become the owner, unless this or an earlier piece is. Tells whether that changed anything."""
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
    shortcut: Shortcut,
    numbers: UInt32sOut,
    claims: UInt32sOut,
) -> tuple[int, int, int]:
    """Fill `numbers` until the rows end or the table is full.

    Returns how many rows and claims that made, and how many new records may point to long strings in these rows.

    Records are reserved several at a time, or the threads would fight over the count. Those left over stay unused.
    """
    spare = view_u32(bytes_at(address_of(stack_ints(BLOCK_ROWS)), 4 * BLOCK_ROWS), 0, BLOCK_ROWS)
    done = claimed = added = pointing = free = end = 0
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
                free, end = _reserve(table, 1 if table.used[0] < _FITS_CACHE else min(added // 32 + 1, _MOST_RESERVED))
                if free == end:
                    return done, claimed, pointing
            found[at] = index - 1
            if index == free and free < end:
                free, added, pointing = free + 1, added + 1, pointing + any_long
        if has_shortcut:
            enter(shortcut, block, found, any_long, own)
        for at in range(len(found) if load_shared(table.used, 0) > table.known else 0):
            if found[at] >= table.known and _claim(table.records, (found[at] + 1) * table.stride, piece):
                claims[claimed] = found[at]
                claimed += 1
        done += count
    return done, claimed, pointing


@kernel
def keep_owned(
    table: TableArrays, strings: IntRows, piece: int, claims: UInt32sOut, copies: BytesOut
) -> tuple[int, int]:
    """Drop the claims that an earlier piece took over. Returns how many remain, and the bytes of their long strings.

    Given room in `copies`, it moves those strings there. `strings` has a cursor for each string column.
    """
    stored, kept, size = table.records, 0, 0
    for number in claims:
        record = (number + 1) * table.stride
        if stored[record] >> 32 != piece:
            continue
        claims[kept] = number
        kept += 1
        for column in range(len(strings)):
            first, at = stored[record + 1 + strings[column, FIRST_WORD]], record + 1 + strings[column, ADDRESS_WORD]
            if is_long(first):
                if len(copies):
                    write_bytes(copies, size, long_string(first, stored[at]))
                    stored[at] = address_of(copies) + size
                size += size_in(first)
    return kept, size


@kernel
def move_slots(old: Ints, most: int, slots: IntsOut) -> None:
    """Enter in `slots` the records up to the index `most`."""
    for entry in old:
        if 0 < entry & LOW_HALF <= most:
            slot = _home(entry >> 32 & LOW_HALF, slots)
            while slots[slot] or not swap_if(slots, slot, 0, entry):
                slot = (slot + 1) & (len(slots) - 1)


@kernel
def read_column(
    table: TableArrays, cursor: Ints, column: int, numbers: UInt32s, words: IntsOut, sizes: IntsOut
) -> None:
    """One key column of some groups: each number, or each string's address and size. A size of `NULL` marks a null."""
    stored = table.records
    for row in range(len(numbers)):
        record = (numbers[row] + 1) * table.stride
        at = record + 1 + cursor[FIRST_WORD]
        sizes[row], words[row] = NULL if stored[record] >> column & 1 else size_in(stored[at]), stored[at]
        if cursor[FORM] == VIEWS:
            words[row] = (
                stored[record + 1 + cursor[ADDRESS_WORD]]
                if is_long(stored[at])
                else short_string_address(address_of(stored) + 8 * at)
            )
