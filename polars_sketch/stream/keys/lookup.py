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
    UNRESOLVED,
    WORDS,
    hash_block,
    load_block,
)
from polars_sketch.stream.keys.key_cache import KeyCache, insert_missed, look_up_cached, should_use_cache

LOW_HALF = 0xFFFFFFFF
_HEAD = 1  # The words of a record before its key.
_NO_OWNER = 2**31 - 1  # Later than every piece.
_NO_GROUP_ID = LOW_HALF  # Marks a row whose group is still to be found.
_MAX_GROUPS_IN_CPU_CACHE = 1 << 15  # A table of up to so many groups counts as lying in the cache.
# In a larger table, a thread reserves one more record at a time for every so many that it has added, up to a limit.
_ADDED_PER_RESERVED, _MAX_RESERVED = 32, 1024
_VECTOR_BYTES = 16  # What `differing_of_16` compares.


class TableArrays(NamedTuple):
    slots: IntsOut
    records: IntsOut
    used: IntsOut  # One number: the records taken so far, record 0 apart.
    stride: int  # The words of a record.
    key_words: int  # How many of those make the key. The addresses of long strings follow them.
    capacity: int  # How many records may be taken.
    used_before_round: int  # How many had been when the round began.
    seed: int
    multiplier: int


@inline
def _record_start(table: TableArrays, group_id: int) -> int:
    """The word of `table.records` at which a group's record starts."""
    return (group_id + 1) * table.stride


@inline
def _home_slot(tag: int, slots: Ints) -> int:
    """The slot at which the search for a tag starts: its top k bits, where there are 2^k slots."""
    k = 63 - leading_zeros(u64(len(slots)))
    return tag >> (32 - k)


@inline
def _strings_differ(left: Bytes, right: Bytes) -> int:
    """Not 0 if two long strings of one size differ."""
    last = len(left) - _VECTOR_BYTES
    if last < 0:
        return read_i64(left, 0) ^ read_i64(right, 0) | read_i64(left, last + 8) ^ read_i64(right, last + 8)
    difference = differing_of_16(left, right, 0) | differing_of_16(left, right, last)
    offset = _VECTOR_BYTES
    while offset < last and not difference:
        difference = differing_of_16(left, right, offset)
        offset += _VECTOR_BYTES
    return difference


@inline
def _probe_and_prefetch(table: TableArrays, block: IntRowsOut, count: int) -> None:
    """Move each row's `SLOT` on to the first that has its tag or is free, and start loading that slot's record.

    This is for a table beyond the cache.
    """
    slots, tags, homes = table.slots, block[TAG], block[SLOT]
    for i in range(count):
        prefetch(address_of(slots) + 8 * homes[i])
    for i in range(count):
        slot = homes[i]
        while slots[slot] >> 32 & LOW_HALF != tags[i] and slots[slot]:
            slot = (slot + 1) & (len(slots) - 1)
        homes[i] = slot
        prefetch(address_of(table.records) + 8 * (slots[slot] & LOW_HALF) * table.stride)


@inline
def _try_slots(table: TableArrays, key_words: int, block: IntRowsOut, group_ids: UInt32sOut) -> int:
    """Number each row whose `SLOT` leads to a record with its words. Returns how many others it has listed."""
    slots, stored_words = table.slots, table.records
    unresolved = 0
    for i in range(len(group_ids)):
        index = load_shared(slots, block[SLOT, i]) & LOW_HALF
        record = index * table.stride
        group_ids[i] = index - 1
        difference = (stored_words[record] ^ block[NULL_MASK, i]) & LOW_HALF
        for word in range(key_words):
            difference |= stored_words[record + _HEAD + word] ^ block[WORDS + word, i]
        if difference:
            block[UNRESOLVED, unresolved] = i
            group_ids[i] = _NO_GROUP_ID
            unresolved += 1
    return unresolved


@inline
def _resolve_first_probes(table: TableArrays, cursors: IntRows, block: IntRowsOut, group_ids: UInt32sOut) -> int:
    """Number the rows of a hashed block whose key is where it is first looked for.

    The others are listed as `UNRESOLVED`. Returns how many those are.
    """
    for i in range(len(group_ids)):
        block[SLOT, i] = _home_slot(block[TAG, i], table.slots)
    if table.used[0] > _MAX_GROUPS_IN_CPU_CACHE:
        _probe_and_prefetch(table, block, len(group_ids))
    # With a constant, the compiler unrolls the loop over the words.
    if table.key_words == 1:
        unresolved = _try_slots(table, 1, block, group_ids)
    elif table.key_words == 2:
        unresolved = _try_slots(table, 2, block, group_ids)
    elif table.key_words == 3:
        unresolved = _try_slots(table, 3, block, group_ids)
    elif table.key_words == 4:
        unresolved = _try_slots(table, 4, block, group_ids)
    else:
        unresolved = _try_slots(table, table.key_words, block, group_ids)
    # Equal words do not make long strings equal, so their bytes are compared too.
    for column in range(len(cursors)):
        if cursors[column, FORM] != VIEWS:
            continue
        first_words = block[WORDS + cursors[column, FIRST_WORD]]
        word = cursors[column, ADDRESS_WORD]
        for j in range(list_long_rows(first_words, len(group_ids), block[LONG_ROWS])):
            i = block[LONG_ROWS, j]
            if group_ids[i] != _NO_GROUP_ID:
                stored_address = table.records[_record_start(table, group_ids[i]) + _HEAD + word]
                if _strings_differ(
                    long_string(first_words[i], stored_address), long_string(first_words[i], block[WORDS + word, i])
                ):
                    block[UNRESOLVED, unresolved] = i
                    group_ids[i] = _NO_GROUP_ID
                    unresolved += 1
    return unresolved


@inline
def _record_matches(table: TableArrays, record: int, cursors: IntRows, block: IntRows, i: int) -> bool:
    """Whether the record that starts at this word has the row's key, down to the bytes of its long strings."""
    stored_words = table.records
    difference = (stored_words[record] ^ block[NULL_MASK, i]) & LOW_HALF
    for word in range(table.key_words):
        difference |= stored_words[record + _HEAD + word] ^ block[WORDS + word, i]
    has_strings = table.stride > _HEAD + table.key_words
    if has_strings:
        for column in range(len(cursors)):
            first = block[WORDS + cursors[column, FIRST_WORD], i]
            word = cursors[column, ADDRESS_WORD]
            if not difference and cursors[column, FORM] == VIEWS and is_long(first):
                row_string = long_string(first, block[WORDS + word, i])
                difference = _strings_differ(row_string, long_string(first, stored_words[record + _HEAD + word]))
    return difference == 0


@inline
def _reserve(table: TableArrays, count: int) -> tuple[int, int]:
    """Take up to `count` records for this thread. Returns their range of indices: empty if the table is full."""
    while True:
        used = load_shared(table.used, 0)
        end = min(used + count, table.capacity)
        if swap_if(table.used, 0, used, end):
            return used + 1, end + 1


@inline
def _find_or_add(table: TableArrays, cursors: IntRows, block: IntRows, i: int, spare_record: int) -> int:
    """The index of the record that has the row's key.

    A new key is written to the record `spare_record`, which this thread must have reserved. If `spare_record` is 0, so is the result.
    """
    slots, stored_words, tag = table.slots, table.records, block[TAG, i]
    slot = _home_slot(tag, slots)
    while True:
        entry = load_shared(slots, slot)
        if entry:
            index = entry & LOW_HALF
            if entry >> 32 & LOW_HALF == tag and _record_matches(table, index * table.stride, cursors, block, i):
                return index
            slot = (slot + 1) & (len(slots) - 1)
        elif not spare_record:
            return 0
        else:
            stored_words[spare_record * table.stride] = _NO_OWNER << 32 | block[NULL_MASK, i]
            for word in range(table.stride - _HEAD):
                stored_words[spare_record * table.stride + _HEAD + word] = block[WORDS + word, i]
            if swap_if(slots, slot, 0, i64(u64(tag) << u64(32)) | spare_record):
                return spare_record


@inline
def _claim(stored_words: IntsOut, record: int, morsel_index: int) -> bool:
    """Make `morsel_index` the record's owner, unless it or an earlier piece already is. Tells whether the owner changed."""
    while True:
        head = load_shared(stored_words, record)
        if head >> 32 <= morsel_index:
            return False
        if swap_if(stored_words, record, head, morsel_index << 32 | head & LOW_HALF):
            return True


@kernel
def look_up_rows(
    table: TableArrays,
    cursors: IntRowsOut,
    morsel_index: int,
    block: IntRowsOut,
    cache: KeyCache,
    group_ids: UInt32sOut,
    claims: UInt32sOut,
) -> tuple[int, int, int]:
    """Write the group of each row of a piece to `group_ids`, adding new keys, until the rows end or the table is full.

    The keys are read from the `cursors` on. Other threads may be at the same table, but `block` and `cache` must be
    this one's alone. The groups that `morsel_index` comes to own go to `claims`, which needs room for one for each row.

    Returns how many rows it numbered, how many claims it made, and how many new records may point to long strings in
    these rows. The columns must stay alive until `finalize_claims` has copied those.
    """
    # For the numbers of the rows that the shortcut misses.
    scratch = view_u32(bytes_of(stack_ints(BLOCK_ROWS)), 0, BLOCK_ROWS)
    rows_done = claim_count = added = borrowing_records = 0
    # Records are reserved several at a time, or the threads would fight over the count. Those left over stay unused.
    next_record = reserved_end = 0
    while rows_done < len(group_ids):
        count, string_chunk_changed = load_block(cursors, len(group_ids) - rows_done, block)
        uses_cache = should_use_cache(cache, count, string_chunk_changed or rows_done == 0)
        block_group_ids = table_group_ids = group_ids[rows_done : rows_done + count]
        if uses_cache:
            table_group_ids = scratch[: look_up_cached(cache, table.key_words, block, block_group_ids)]
        if not len(table_group_ids):
            rows_done += count
            continue
        any_long = hash_block(cursors, len(table_group_ids), table.seed, table.multiplier, block)
        unresolved = _resolve_first_probes(table, cursors, block, table_group_ids)
        for j in range(unresolved):
            i = block[UNRESOLVED, j]
            while True:
                index = _find_or_add(table, cursors, block, i, next_record if next_record < reserved_end else 0)
                if index:
                    break
                reserve_count = (
                    1
                    if table.used[0] < _MAX_GROUPS_IN_CPU_CACHE
                    else min(added // _ADDED_PER_RESERVED + 1, _MAX_RESERVED)
                )
                next_record, reserved_end = _reserve(table, reserve_count)
                if next_record == reserved_end:
                    return rows_done, claim_count, borrowing_records
            table_group_ids[i] = index - 1
            if index == next_record and next_record < reserved_end:
                next_record += 1
                added += 1
                borrowing_records += any_long
        if uses_cache:
            insert_missed(cache, block, table_group_ids, any_long, block_group_ids)
        if (
            load_shared(table.used, 0) > table.used_before_round
        ):  # Only a group that is new in this round can be claimed.
            for i in range(len(table_group_ids)):
                if table_group_ids[i] >= table.used_before_round and _claim(
                    table.records, _record_start(table, table_group_ids[i]), morsel_index
                ):
                    claims[claim_count] = table_group_ids[i]
                    claim_count += 1
        rows_done += count
    return rows_done, claim_count, borrowing_records


@kernel
def finalize_claims(
    table: TableArrays, string_cursors: IntRows, morsel_index: int, claims: UInt32sOut, copies: BytesOut
) -> tuple[int, int]:
    """Move to the front of `claims` those that no earlier piece has taken over. The round's searches must have ended.

    Returns how many remain, and the total size of their keys' long strings. Unless `copies` is empty, it must have that
    size: the strings are copied there, and the records then point to the copies. `string_cursors` has a cursor for each
    string column.
    """
    stored_words = table.records
    owned_count = size = 0
    for group_id in claims:
        record = _record_start(table, group_id)
        if stored_words[record] >> 32 != morsel_index:
            continue
        claims[owned_count] = group_id
        owned_count += 1
        for column in range(len(string_cursors)):
            first = stored_words[record + _HEAD + string_cursors[column, FIRST_WORD]]
            address_word = record + _HEAD + string_cursors[column, ADDRESS_WORD]
            if is_long(first):
                if len(copies):
                    write_bytes(copies, size, long_string(first, stored_words[address_word]))
                    stored_words[address_word] = address_of(copies) + size
                size += size_in(first)
    return owned_count, size


@kernel
def rehash_slots(old_slots: Ints, max_record: int, slots: IntsOut) -> None:
    """Enter in the new `slots` each of the `old_slots` ones whose record has an index of up to `max_record`.

    The new ones must start as zeros, and outnumber the records. Threads may each move a part of the old ones at once.
    """
    for entry in old_slots:
        if 0 < entry & LOW_HALF <= max_record:
            slot = _home_slot(entry >> 32 & LOW_HALF, slots)
            while slots[slot] or not swap_if(slots, slot, 0, entry):
                slot = (slot + 1) & (len(slots) - 1)


@kernel
def read_column(
    table: TableArrays, cursor: Ints, column: int, group_ids: UInt32s, words: IntsOut, sizes: IntsOut
) -> None:
    """Read one key column of the groups in `group_ids`, given its cursor and its place among the key columns.

    `words` gets each number, or each string's address, which for a short one lies in its record. `sizes` gets `NULL`
    for a null, and otherwise a string's size; for a number it is merely not negative.
    """
    stored_words = table.records
    for row in range(len(group_ids)):
        record = _record_start(table, group_ids[row])
        key_word = record + _HEAD + cursor[FIRST_WORD]
        first = stored_words[key_word]
        is_null = stored_words[record] >> column & 1
        sizes[row] = NULL if is_null else size_in(first)
        if cursor[FORM] != VIEWS:
            words[row] = first
        elif is_long(first):
            words[row] = stored_words[record + _HEAD + cursor[ADDRESS_WORD]]
        else:
            words[row] = short_string_address(address_of(stored_words) + 8 * key_word)
