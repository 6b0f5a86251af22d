"""The kernels of the key table, in which all threads look up and insert keys concurrently, without a lock.

The table uses open addressing with linear probing, and has two arrays of 64-bit words:

- A slot is 0 if it is free. Otherwise its high half is the key's tag, which is 32 bits of the hash, and its low half
  is the index of the key's record.
- A record is a head word, followed by the key's words as `block.py` describes them. The high half of the head is the
  record's owner (see below), and the low half is the null mask, with a bit for each key column that is null.

To insert a key, a thread writes a record that it has reserved, and then publishes it with a compare-and-swap on a free
slot. Record 0 is a dummy that matches no key, and a free slot points to it. So a group's id is its record's index minus
one.

The result lists the groups in the order of their first rows, but the threads insert keys in any order. So each new
record has an owner: the index of the earliest morsel of the round that contains the key. A morsel that becomes the
owner adds the group to its list of claims. An earlier morsel may still take the record over, so the claims are final
only when the round's lookups have ended.

`block.py` also defines the arguments `block` and `cursors`, and what a long string is.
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
    compare_and_swap,
    leading_zeros,
    load_acquire,
    prefetch,
    read_i64,
    stack_ints,
    view_u32,
    write_bytes,
)
from polars_sketch.core.spans import NULL, bytes_of
from polars_sketch.core.vectors import mask_differing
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
_HEAD = 1  # The number of words in a record before its key.
_NO_OWNER = 2**31 - 1  # Greater than the index of any morsel.
_NO_GROUP_ID = LOW_HALF  # Marks a row whose group has not been found yet.
_MAX_GROUPS_IN_CPU_CACHE = 1 << 15  # A table of at most this many groups is assumed to fit in the CPU cache.
# In a larger table, a thread reserves several records at a time. It starts with one, and takes one more for every
# `_ADDED_PER_RESERVED` keys that it has inserted in this call, up to `_MAX_RESERVED`.
_ADDED_PER_RESERVED, _MAX_RESERVED = 32, 1024
_VECTOR_BYTES = 16  # The number of bytes that `mask_differing` compares.


class TableArrays(NamedTuple):
    """The key table, as the kernels receive it."""

    slots: IntsOut
    records: IntsOut
    used: IntsOut  # One element: the number of records reserved so far, not counting record 0.
    stride: int  # The number of words in a record.
    key_words: int  # The number of words in a key. The addresses of long strings follow them.
    capacity: int  # The maximum for `used`.
    used_before_round: int  # The value of `used` when the round began.
    seed: int
    multiplier: int


@inline
def _record_start(table: TableArrays, group_id: int) -> int:
    """Return the index in `table.records` of the first word of a group's record."""
    return (group_id + 1) * table.stride


@inline
def _home_slot(tag: int, slots: Ints) -> int:
    """Return the slot at which probing for a tag starts. With 2^k slots, that is the tag's top k bits."""
    k = 63 - leading_zeros(u64(len(slots)))
    return tag >> (32 - k)


@inline
def _strings_differ(left: Bytes, right: Bytes) -> int:
    """Return a non-zero number if two long strings of the same size differ."""
    last = len(left) - _VECTOR_BYTES
    if last < 0:
        return read_i64(left, 0) ^ read_i64(right, 0) | read_i64(left, last + 8) ^ read_i64(right, last + 8)
    difference = mask_differing(left, right, 0) | mask_differing(left, right, last)
    offset = _VECTOR_BYTES
    while offset < last and not difference:
        difference = mask_differing(left, right, offset)
        offset += _VECTOR_BYTES
    return difference


@inline
def _probe_and_prefetch(table: TableArrays, block: IntRowsOut, count: int) -> None:
    """Advance each row's `SLOT` to the first slot that has its tag or is free, and prefetch that slot's record.

    This hides the latency of memory for a table that does not fit in the CPU cache.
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
    """Assign the group id of each row whose `SLOT` points to a record with the same key words and null mask.

    List the other rows in `UNRESOLVED`, and return their number.
    """
    slots, stored_words = table.slots, table.records
    unresolved = 0
    for i in range(len(group_ids)):
        index = load_acquire(slots, block[SLOT, i]) & LOW_HALF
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
    """Assign the group id of each row of a hashed block whose key is in the first slot that is tried.

    List the other rows in `UNRESOLVED`, and return their number.
    """
    for i in range(len(group_ids)):
        block[SLOT, i] = _home_slot(block[TAG, i], table.slots)
    if table.used[0] > _MAX_GROUPS_IN_CPU_CACHE:
        _probe_and_prefetch(table, block, len(group_ids))
    # Passing the number of words as a constant lets the compiler unroll the loop over them.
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
    # The key words hold only the size and the first bytes of a long string, so its bytes are compared too.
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
    """Return whether the record that starts at the word `record` has the key of row `i`, including its long strings."""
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
    """Reserve up to `count` records for this thread. Return the range of their indices, empty if the table is full."""
    while True:
        used = load_acquire(table.used, 0)
        end = min(used + count, table.capacity)
        if compare_and_swap(table.used, 0, used, end):
            return used + 1, end + 1


@inline
def _find_or_add(table: TableArrays, cursors: IntRows, block: IntRows, i: int, spare_record: int) -> int:
    """Return the index of the record that has the key of row `i`, inserting the key if it is new.

    A new key is written to `spare_record`, which this thread must have reserved. If the key is new and `spare_record`
    is 0, return 0.
    """
    slots, stored_words, tag = table.slots, table.records, block[TAG, i]
    slot = _home_slot(tag, slots)
    while True:
        entry = load_acquire(slots, slot)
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
            if compare_and_swap(slots, slot, 0, i64(u64(tag) << u64(32)) | spare_record):
                return spare_record


@inline
def _claim(stored_words: IntsOut, record: int, morsel_index: int) -> bool:
    """Make this morsel the record's owner, unless it or an earlier morsel already is. Return whether it changed."""
    while True:
        head = load_acquire(stored_words, record)
        if head >> 32 <= morsel_index:
            return False
        if compare_and_swap(stored_words, record, head, morsel_index << 32 | head & LOW_HALF):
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
    """Write the group id of each row of a morsel to `group_ids`, inserting new keys. Stop early if the table is full.

    The keys are read from the positions in `cursors`. Other threads may use the table at the same time, but `block` and
    `cache` must belong to this thread alone. The groups that this morsel becomes the owner of are written to `claims`,
    which needs one element for each row.

    Return the number of rows done, the number of claims, and the number of new records that may point to long strings
    in these rows. The key columns must stay alive until `finalize_claims` has copied those strings.
    """
    # Holds the group ids of the rows that miss the key cache.
    scratch = view_u32(bytes_of(stack_ints(BLOCK_ROWS)), 0, BLOCK_ROWS)
    rows_done = claim_count = added = borrowing_records = 0
    # Records are reserved several at a time, to avoid contention on `table.used`. Any that are left over stay unused.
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
        # Only a group that is new in this round can be claimed.
        if load_acquire(table.used, 0) > table.used_before_round:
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
    """Move the claims that no earlier morsel has taken over to the front of `claims`.

    All lookups of the round must have ended. Return the number of remaining claims, and the total size of their keys'
    long strings. `string_cursors` has the cursor of each string column.

    A first call with empty `copies` only measures the strings. If `copies` has that size, the strings are copied there,
    and the records are updated to point to the copies.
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
    """Copy the occupied slots of `old_slots` into the table `slots`, except those of records after `max_record`.

    `slots` must start as zeros, and be longer than the number of records. Several threads may call this at once, each
    with a different slice of the old slots.
    """
    for entry in old_slots:
        if 0 < entry & LOW_HALF <= max_record:
            slot = _home_slot(entry >> 32 & LOW_HALF, slots)
            while slots[slot] or not compare_and_swap(slots, slot, 0, entry):
                slot = (slot + 1) & (len(slots) - 1)


@kernel
def read_column(
    table: TableArrays, cursor: Ints, column: int, group_ids: UInt32s, words: IntsOut, sizes: IntsOut
) -> None:
    """Read one key column of the groups in `group_ids`. `column` is its index among the key columns.

    `words` receives each number, or the address of each string. A short string lies within its record. `sizes` receives
    `NULL` for a null, the size for a string, and some non-negative value for a number.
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
