"""Loading and hashing the keys of a block of rows, as 64-bit words, in a layout that lets the loops be vectorised.

A number takes one word. A string takes two words, as in its Arrow view. The first word has its size and its first 4
bytes. For a short string, of at most 12 bytes, the second word has the other bytes.

For a long string, the second word as loaded ("raw") says where the string lies in its chunk. Hashing makes the words
canonical: it sets that word to 0, and puts the string's address in an extra word after all the words of the key.

For a null, the words are 0, and the column's bit is set in the row's null mask.
"""

from polars_sketch.columns.chunk_reading import load_pairs, load_validity, load_words, locate_row
from polars_sketch.columns.chunks import FLOAT64, VIEWS
from polars_sketch.columns.string_views import (
    HEAD_BYTES,
    canonical_view,
    list_long_rows,
    long_string,
    long_string_address,
)
from polars_sketch.core.jit import NAN_BITS, IntRows, IntRowsOut, Ints, i64, inline, u64
from polars_sketch.core.memory import float_of, prefetch, read_i64, scale_to

BLOCK_ROWS = 224  # Not a power of two, because the fields of a block would then compete for the same CPU cache lines.
MAX_KEY_COLUMNS = 31  # The null mask has 32 bits. One bit stays unused, so that a mask of all ones matches no key.

# A block is a two-dimensional scratch array, `block[field, i]`. These are the fields.
TAG = 0  # For each row, 32 bits of its key's hash.
SLOT = 1  # For each row, the slot of the key table at which to look for its key.
NULL_MASK = 2  # For each row, a bit for each key column that is null.
VALID = 3  # The masks from `load_validity`, for one column at a time.
LONG_ROWS = 4  # A list of the rows that have a long string, for one column at a time.
UNRESOLVED = 5  # A list of the rows whose key was not in the first slot that was tried.
MISSED = 6  # A list of the rows whose key is not in the key cache.
ENTRY = 7  # For each row in `MISSED`, the entry of the key cache that will hold its key.
WORDS = 8  # The words of each row's key, in this field and the following ones.

# Each key column has a cursor, which is a row of these fields. CHUNK and ROW are the next position to read, and FORM is
# the form of the values. FIRST_WORD and ADDRESS_WORD say which words of a key hold the column's value and the address
# of its long string. CURSOR_WORDS is the number of fields.
CHUNK, ROW, FORM, FIRST_WORD, ADDRESS_WORD, CURSOR_WORDS = range(6)

_PREFETCH_BYTES = 4096
_STEP_BYTES = 16  # A long string is hashed two words at a time.


@inline
def _mix(state: int, word: int, multiplier: int) -> int:
    """Mix one more word into the state of a hash, and return the new state."""
    product = u64(state ^ word) * u64(multiplier)
    return i64(product ^ product >> u64(32))


@inline
def _multiply_and_xor(left: int, right: int) -> int:
    """Return the exclusive or of the high and low halves of the 128-bit product."""
    return i64(u64(left) * u64(right)) ^ scale_to(u64(left), right)


@inline
def load_block(cursors: IntRowsOut, max_rows: int, block: IntRowsOut) -> tuple[int, bool]:
    """Load the raw words and null masks of the next rows into the block, and advance the cursors.

    It loads at most `max_rows`, which the columns must still have, and stops at the end of any column's chunk. Return
    the number of rows loaded, and whether a string column has moved on to another chunk.
    """
    masks, valid = block[NULL_MASK], block[VALID]
    count = min(max_rows, BLOCK_ROWS)
    string_chunk_changed = False
    for column in range(len(cursors)):
        previous_chunk = cursors[column, CHUNK]
        cursors[column, CHUNK], cursors[column, ROW], rows_in_chunk = locate_row(previous_chunk, cursors[column, ROW])
        count = min(count, rows_in_chunk)
        string_chunk_changed |= cursors[column, FORM] == VIEWS and cursors[column, CHUNK] != previous_chunk
    for i in range(count):
        masks[i] = 0
    for column in range(len(cursors)):
        chunk, row, form = cursors[column, CHUNK], cursors[column, ROW], cursors[column, FORM]
        first = WORDS + cursors[column, FIRST_WORD]
        if form == VIEWS:
            load_pairs(chunk, row, count, block[first], block[first + 1])
        else:
            load_words(chunk, row, count, form, block[first])
        if load_validity(chunk, row, count, valid):
            for i in range(count):
                masks[i] |= ~valid[i] & 1 << column
            for word in range(first, first + 1 + (form == VIEWS)):
                for i in range(count):
                    block[word, i] &= valid[i]
        cursors[column, ROW] = row + count
    return count, string_chunk_changed


@inline
def _hash_strings(cursor: Ints, count: int, block: IntRowsOut, secret: int, multiplier: int) -> bool:
    """Do the work of `hash_block` for one string column, and store the address of each long string.

    Return whether there is any long string.
    """
    hashes, addresses = block[TAG], block[WORDS + cursor[ADDRESS_WORD]]
    first_words, second_words = block[WORDS + cursor[FIRST_WORD]], block[WORDS + cursor[FIRST_WORD] + 1]
    long_count = list_long_rows(first_words, count, block[LONG_ROWS])
    for j in range(long_count):
        i = block[LONG_ROWS, j]
        addresses[i] = long_string_address(cursor[CHUNK], second_words[i])
    for i in range(count):
        first_words[i], second_words[i] = canonical_view(first_words[i], second_words[i])
    for i in range(count):
        hashes[i] = _mix(_mix(hashes[i], first_words[i], multiplier), second_words[i], multiplier)
    for j in range(long_count):
        i = block[LONG_ROWS, j]
        string = long_string(first_words[i], addresses[i])
        state = hashes[i]
        start = HEAD_BYTES  # The first bytes were already mixed in with the first word.
        prefetch(addresses[i] + _PREFETCH_BYTES)
        while start < len(string) - _STEP_BYTES:
            state = _multiply_and_xor(read_i64(string, start) ^ secret, read_i64(string, start + 8) ^ state)
            start += _STEP_BYTES
        last = read_i64(string, len(string) - 8) ^ state
        hashes[i] = _multiply_and_xor(read_i64(string, max(len(string) - _STEP_BYTES, 0)) ^ secret, last)
    return long_count > 0


@inline
def hash_block(cursors: IntRows, count: int, seed: int, multiplier: int, block: IntRowsOut) -> bool:
    """Make the words of the first `count` rows canonical, and compute their tags. Return whether any string is long.

    The cursors must still be at the chunks from which `load_block` loaded these rows.
    """
    hashes = block[TAG]
    any_long = False
    for i in range(count):
        hashes[i] = seed
    for column in range(len(cursors)):
        if cursors[column, FORM] == VIEWS:
            any_long |= _hash_strings(cursors[column], count, block, seed, multiplier)
            continue
        words = block[WORDS + cursors[column, FIRST_WORD]]
        if cursors[column, FORM] == FLOAT64:
            for i in range(count):  # 0.0 and -0.0 are the same key, and so are all NaNs.
                number = float_of(words[i])
                words[i] = 0 if number == 0 else words[i] if number == number else NAN_BITS
        for i in range(count):
            hashes[i] = _mix(hashes[i], words[i], multiplier)
    for i in range(count):
        hashes[i] = i64(u64(hashes[i] + block[NULL_MASK, i]) * u64(multiplier) >> u64(32))
    return any_long
