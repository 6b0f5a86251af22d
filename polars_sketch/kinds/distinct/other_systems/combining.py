"""Merging sketches in the in-memory form of `form.py`, and adding hashes to them."""

from typing import NamedTuple

from polars_sketch.core.jit import INT_MAX, BytesOut, IntRows, IntRowsOut, Ints, IntsOut, helper, i64, inline, kernel
from polars_sketch.core.memory import bytes_at, stack_ints, write_bytes, zeroed
from polars_sketch.kinds.contract import Headers, SketchArrays
from polars_sketch.kinds.distinct.hll.serialization import count_equal
from polars_sketch.kinds.distinct.other_systems.form import (
    ADDRESS,
    COUNT,
    ENTRY_PRECISION,
    IS_DENSE,
    PRECISION,
    entries_of,
    entry_from_high_bits,
    entry_from_low_bits,
    entry_of,
    prefix_of,
    raise_register,
    rank_of,
    reduce_precision,
    registers_of,
)
from polars_sketch.kinds.toolkit.sorting import pool_capacity, sort_distinct
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, fill_or_list

_BLOCK_SIZE = 256  # Hashes are converted to entries in blocks of this size, in a loop that vectorises.


class Rules(NamedTuple):
    """How one system builds its sketches."""

    from_low_bits: bool  # Whether the slot comes from the low bits of a hash, rather than the high bits.
    rank_of_zeros: int  # The rank of a hash whose bits above the slot are all zero.
    highest_ranks: Ints  # The highest rank for each group. Used only with `from_low_bits`.
    limits: Ints  # The maximum number of entries for each group, or -1 if the result must be dense.


class _Scratch(NamedTuple):
    """The settings and scratch space for one group."""

    rules: Rules
    highest_rank: int
    entry_precision: int
    forms: IntRows  # A row for each input sketch.
    registers: BytesOut
    buffers: IntRowsOut
    block: IntsOut


@inline
def _keep_highest_ranks(buffers: IntRowsOut, count: int) -> int:
    """Sort the pool, and keep only the entry with the highest rank for each prefix. Return how many remain."""
    count, kept_count = sort_distinct(buffers, count), 0
    for i in range(count):
        buffers[0, kept_count] = buffers[0, i]
        kept_count += i + 1 == count or prefix_of(buffers[0, i + 1]) != prefix_of(buffers[0, i])
    return kept_count


@helper
def _add_entries(buffers: IntRowsOut, count: int, limit: int, entries: Ints, dropped_bits: int) -> int:
    """Add entries to the pool like `add_to_pool`, after reducing their precision by `dropped_bits`.

    Entries with the same prefix count as one towards the limit.
    """
    if count == DENSE:
        return DENSE
    capacity = pool_capacity(buffers, limit)
    for i in range(len(entries)):
        buffers[0, count] = reduce_precision(entries[i], dropped_bits)
        count += rank_of(entries[i]) != 0
        if count == capacity:
            count = _keep_highest_ranks(buffers, count)
            if count > limit:
                return DENSE
    return count


@inline
def _make_entries(hashes: Ints, precision: int, scratch: _Scratch) -> Ints:
    """Convert a block of hashes to entries, and return them as a slice of `scratch.block`."""
    entries = scratch.block
    if scratch.rules.from_low_bits:
        for i in range(len(hashes)):
            entries[i] = entry_from_low_bits(hashes[i], precision, scratch.highest_rank, scratch.rules.rank_of_zeros)
    else:
        for i in range(len(hashes)):
            entries[i] = entry_from_high_bits(hashes[i], precision)
    return entries[: len(hashes)]


@inline
def _add_form(registers: BytesOut, precision: int, forms: IntRows, row: int) -> None:
    """Merge the sketch `forms[row]` into `registers`, downsizing it to `precision`."""
    if not forms[row, IS_DENSE]:
        for entry in entries_of(forms, row):
            raise_register(registers, reduce_precision(entry, forms[row, ENTRY_PRECISION] - precision))
        return
    input_registers, dropped_bits = registers_of(forms, row), forms[row, PRECISION] - precision
    if dropped_bits == 0:
        for slot in range(len(input_registers)):
            registers[slot] = max(registers[slot], input_registers[slot])
    else:
        for slot in range(len(input_registers)):
            if input_registers[slot]:
                raise_register(registers, reduce_precision(entry_of(slot, i64(input_registers[slot])), dropped_bits))


@inline
def _list_entries(group: Group, scratch: _Scratch) -> int:
    """Collect the group's sorted entries in the pool. Return their number, or DENSE above the limit."""
    buffers, forms, count = scratch.buffers, scratch.forms, 0
    for row in group.rows:
        dropped_bits = forms[row, ENTRY_PRECISION] - scratch.entry_precision
        count = _add_entries(buffers, count, group.limit, entries_of(forms, row), dropped_bits)
    for start in range(0, len(group.tokens), _BLOCK_SIZE):
        entries = _make_entries(group.tokens[start : start + _BLOCK_SIZE], scratch.entry_precision, scratch)
        count = _add_entries(buffers, count, group.limit, entries, 0)
    if count > 0:
        count = _keep_highest_ranks(buffers, count)
    return count if count <= group.limit else DENSE


@inline
def _fill_dense(group: Group, scratch: _Scratch) -> None:
    """Build the group's registers, from its input sketches and its hashes."""
    registers, precision = zeroed(scratch.registers, 0, len(scratch.registers)), i64(group.output_header.k)
    for row in group.rows:
        _add_form(registers, precision, scratch.forms, row)
    for start in range(0, len(group.tokens), _BLOCK_SIZE):
        for entry in _make_entries(group.tokens[start : start + _BLOCK_SIZE], precision, scratch):
            raise_register(registers, entry)


@inline
def _count_nonzero_registers(scratch: _Scratch) -> int:
    return len(scratch.registers) - count_equal(scratch.registers, 0)


@inline
def _min_distinct(group: Group, scratch: _Scratch) -> int:
    """Return a lower bound on the number of entries, or INT_MAX to skip `_list_entries`.

    Entries from the low bits hold no more than the registers do. `combine` reads them from the registers, without a
    sort.
    """
    return INT_MAX if scratch.rules.from_low_bits else _count_nonzero_registers(scratch)


@inline
def _entries_from_registers(scratch: _Scratch) -> int:
    """Put an entry for each non-zero register in the pool, and return their number."""
    registers, count = scratch.registers, 0
    for slot in range(len(registers)):
        scratch.buffers[0, count] = entry_of(slot, i64(registers[slot]))
        count += registers[slot] != 0
    return count


@kernel
def combine(
    output_headers: Headers,
    input_sketches: SketchArrays,
    forms: IntRows,
    input_offsets: Ints,
    hashes: Ints,
    group_offsets: Ints,
    rules: Rules,
    buffers: IntRowsOut,
    results: IntRowsOut,
) -> None:
    """Fill in each group's result from its input sketches, which are unpacked in `forms`, and its hashes.

    Each row of `results` must have its precisions set. Its memory must fit its entries, and its registers if it may be
    dense.
    """
    block = stack_ints(_BLOCK_SIZE)
    for group_id in range(len(results)):
        rows = range(input_offsets[group_id], input_offsets[group_id + 1])
        group_hashes = hashes[group_offsets[group_id] : group_offsets[group_id + 1]]
        group = Group(output_headers[group_id], input_sketches, rows, group_hashes, rules.limits[group_id])
        address = results[group_id, ADDRESS]
        registers = bytes_at(address, 1 << results[group_id, PRECISION])
        scratch = _Scratch(
            rules, rules.highest_ranks[group_id], results[group_id, ENTRY_PRECISION], forms, registers, buffers, block
        )
        count = fill_or_list(group, scratch, _list_entries, _fill_dense, _min_distinct)
        if count == DENSE and rules.from_low_bits and _count_nonzero_registers(scratch) <= group.limit:
            count = _entries_from_registers(scratch)
        if count == DENSE:
            results[group_id, IS_DENSE], results[group_id, COUNT] = True, len(registers)
        else:
            results[group_id, IS_DENSE], results[group_id, COUNT] = False, count
            write_bytes(bytes_at(address, 8 * count), 0, buffers[0][:count])


@helper
def make_dense(forms: IntRows, row: int, scratch: BytesOut) -> BytesOut:
    """Return a sketch's registers. The registers of a sparse sketch are built in `scratch`."""
    if forms[row, IS_DENSE]:
        return registers_of(forms, row)
    registers = zeroed(scratch, 0, 1 << forms[row, PRECISION])
    _add_form(registers, forms[row, PRECISION], forms, row)
    return registers
