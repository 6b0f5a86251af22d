"""Merging sketches in the common form, and adding hashes to them."""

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
    folded,
    prefix_of,
    raise_register,
    rank_of,
    registers_of,
)
from polars_sketch.kinds.toolkit.sorting import pool_size, sort_distinct
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, fill_or_list

_RUN = 256  # So many hashes become entries at a time, in a loop that takes vector instructions.


class Rules(NamedTuple):
    """How one system's sketches are made."""

    from_low_bits: bool
    rank_of_zeros: int  # What it makes of a hash with no bit above the slot's.
    highest_ranks: Ints  # For each group, where it takes the low bits.
    limits: Ints  # For each group, the most entries that it may have; -1 if it has to be dense.


class _Scratch(NamedTuple):
    """For one group."""

    rules: Rules
    highest_rank: int
    entry_precision: int
    forms: IntRows  # A row for each prior.
    registers: BytesOut
    work: IntRowsOut
    run: IntsOut


@inline
def _highest_of_each(work: IntRowsOut, count: int) -> int:
    """Sort the pool, and keep the entry with the highest rank for each prefix. Returns how many remain."""
    count, kept = sort_distinct(work, count), 0
    for at in range(count):
        work[0, kept] = work[0, at]
        kept += at + 1 == count or prefix_of(work[0, at + 1]) != prefix_of(work[0, at])
    return kept


@helper
def _offer(work: IntRowsOut, count: int, limit: int, entries: Ints, dropped: int) -> int:
    """Like `offer_up_to`, for entries, of which only the highest for a prefix count. Each loses `dropped` bits."""
    if count == DENSE:
        return DENSE
    room = pool_size(work, limit)
    for at in range(len(entries)):
        work[0, count] = folded(entries[at], dropped)
        count += rank_of(entries[at]) != 0
        if count == room:
            count = _highest_of_each(work, count)
            if count > limit:
                return DENSE
    return count


@inline
def _make_entries(hashes: Ints, precision: int, scratch: _Scratch) -> Ints:
    """The entries of a run of hashes, in `scratch.run`."""
    entries = scratch.run
    if scratch.rules.from_low_bits:
        for at in range(len(hashes)):
            entries[at] = entry_from_low_bits(hashes[at], precision, scratch.highest_rank, scratch.rules.rank_of_zeros)
    else:
        for at in range(len(hashes)):
            entries[at] = entry_from_high_bits(hashes[at], precision)
    return entries[: len(hashes)]


@inline
def _add_form(registers: BytesOut, precision: int, forms: IntRows, row: int) -> None:
    if not forms[row, IS_DENSE]:
        for entry in entries_of(forms, row):
            raise_register(registers, folded(entry, forms[row, ENTRY_PRECISION] - precision))
        return
    others, dropped = registers_of(forms, row), forms[row, PRECISION] - precision
    if dropped == 0:
        for slot in range(len(others)):
            registers[slot] = max(registers[slot], others[slot])
    else:
        for slot in range(len(others)):
            if others[slot]:
                raise_register(registers, folded(entry_of(slot, i64(others[slot])), dropped))


@inline
def _list_entries(group: Group, scratch: _Scratch) -> int:
    work, forms, count = scratch.work, scratch.forms, 0
    for row in group.rows:
        dropped = forms[row, ENTRY_PRECISION] - scratch.entry_precision
        count = _offer(work, count, group.limit, entries_of(forms, row), dropped)
    for start in range(0, len(group.tokens), _RUN):
        entries = _make_entries(group.tokens[start : start + _RUN], scratch.entry_precision, scratch)
        count = _offer(work, count, group.limit, entries, 0)
    if count > 0:
        count = _highest_of_each(work, count)
    return count if count <= group.limit else DENSE


@inline
def _fill(group: Group, scratch: _Scratch) -> None:
    registers, precision = zeroed(scratch.registers, 0, len(scratch.registers)), i64(group.target.k)
    for row in group.rows:
        _add_form(registers, precision, scratch.forms, row)
    for start in range(0, len(group.tokens), _RUN):
        for entry in _make_entries(group.tokens[start : start + _RUN], precision, scratch):
            raise_register(registers, entry)


@inline
def _filled_registers(scratch: _Scratch) -> int:
    return len(scratch.registers) - count_equal(scratch.registers, 0)


@inline
def _fewest_entries(group: Group, scratch: _Scratch) -> int:
    """Entries from the low bits say no more than the registers, so they are read off those, and need no sort."""
    return INT_MAX if scratch.rules.from_low_bits else _filled_registers(scratch)


@inline
def _list_registers(scratch: _Scratch) -> int:
    registers, count = scratch.registers, 0
    for slot in range(len(registers)):
        scratch.work[0, count] = entry_of(slot, i64(registers[slot]))
        count += registers[slot] != 0
    return count


@kernel
def combine(
    output_headers: Headers,
    input_sketches: SketchArrays,
    forms: IntRows,
    input_offsets: Ints,
    hashes: Ints,
    groups: Ints,
    rules: Rules,
    work: IntRowsOut,
    results: IntRowsOut,
) -> None:
    """Fill in each group's result from its priors, which are unpacked in `forms`, and its hashes.

    A result comes with its precisions, and with room for its entries and, if it may need them, its registers.
    """
    run = stack_ints(_RUN)
    for at in range(len(results)):
        rows, own = range(input_offsets[at], input_offsets[at + 1]), hashes[groups[at] : groups[at + 1]]
        group, address = Group(output_headers[at], input_sketches, rows, own, rules.limits[at]), results[at, ADDRESS]
        registers = bytes_at(address, 1 << results[at, PRECISION])
        scratch = _Scratch(rules, rules.highest_ranks[at], results[at, ENTRY_PRECISION], forms, registers, work, run)
        count = fill_or_list(group, scratch, _list_entries, _fill, _fewest_entries)
        if count == DENSE and rules.from_low_bits and _filled_registers(scratch) <= group.limit:
            count = _list_registers(scratch)
        if count == DENSE:
            results[at, IS_DENSE], results[at, COUNT] = True, len(registers)
        else:
            results[at, IS_DENSE], results[at, COUNT] = False, count
            write_bytes(bytes_at(address, 8 * count), 0, work[0][:count])


@helper
def make_dense(forms: IntRows, row: int, registers: BytesOut) -> BytesOut:
    """A sketch's registers, in `registers` unless it has its own."""
    if forms[row, IS_DENSE]:
        return registers_of(forms, row)
    own = zeroed(registers, 0, 1 << forms[row, PRECISION])
    _add_form(own, forms[row, PRECISION], forms, row)
    return own
