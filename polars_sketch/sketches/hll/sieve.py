"""The tuned streaming path: drop each coupon that raises no register."""

from dataclasses import dataclass

import numpy as np

from polars_sketch.core.jit import BytesOut, Ints, IntsOut, UInt32s, kernel, u8, u64
from polars_sketch.core.memory import bytes_at, view_u8
from polars_sketch.core.tokens import Tokens
from polars_sketch.sketches.contract import Headers, Sketches
from polars_sketch.sketches.hll import image

# Past the size of a cache, looking up a register costs more than sorting the coupon into its group.
_MAX_BYTES = 1 << 23


@dataclass(frozen=True)
class RegisterSieve:
    """A copy of the dense groups' registers. A sparse group needs every coupon, so it has none.

    Threads raise the registers without a lock. That is safe: any value in one came from a coupon
    that passed, so a lost update only lets a few more through.
    """

    starts: Ints  # of each group's registers, or -1
    registers: BytesOut
    lg_k: int

    @staticmethod
    def of(sketches: Sketches) -> "RegisterSieve | None":
        headers = sketches.headers
        lg_k = int(headers["k"].max(initial=0))
        chosen = headers["dense"] & (headers["k"] == lg_k)
        size = int(chosen.sum()) << lg_k
        if not 0 < size <= _MAX_BYTES:
            return None
        starts = np.where(chosen, np.cumsum(chosen) - 1 << lg_k, -1)
        registers = np.zeros(size, np.uint8)
        _load(*sketches.arrays, starts, registers)
        return RegisterSieve(starts, registers, lg_k)

    def passing(self, groups: UInt32s, tokens: Tokens) -> Ints:
        rows = np.empty(len(tokens), np.int64)
        return rows[: _raising(groups, tokens.rows, self.starts, self.registers, self.lg_k, rows)]


@kernel
def _load(addresses: Ints, sizes: Ints, headers: Headers, starts: Ints, registers: BytesOut) -> None:
    for group in range(len(starts)):
        if starts[group] >= 0:
            own = view_u8(registers, starts[group], 1 << headers[group].k)
            image.add_registers(own, bytes_at(addresses[group], sizes[group]))


@kernel
def _raising(groups: UInt32s, coupons: UInt32s, starts: Ints, registers: BytesOut, lg_k: int, rows: IntsOut) -> int:
    count, mask = 0, (1 << lg_k) - 1
    for row in range(len(coupons)):
        start = starts[groups[row]] if groups[row] < len(starts) else -1
        if start >= 0:
            slot, value = u64(start + (coupons[row] & mask)), u8(coupons[row] >> image.SLOT_BITS)
            if value <= registers[slot]:
                continue
            registers[slot] = value
        rows[u64(count)] = row
        count += 1
    return count
