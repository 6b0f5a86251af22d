"""Tokens: what a builder takes from each row, such as its hash. `columns/` makes them, and `kinds/` consumes them."""

import enum
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Flags, Ints, inline


class Token(enum.Enum):
    """The forms of token."""

    COUPON = "a uint32 HLL coupon"
    HASH = "an int64 hash of 63 bits"
    VALUE = "three int64: HASH, ADDRESS and SHAPE of the canonical bytes"
    VECTOR = "a row of float64; NaN throughout for a null"
    PAIR = "two int64: a HASH, and the bits of a float64"
    BLOOM = "the 57 bits of XXH64 that a Bloom filter uses, above a 1"
    # These forms have no token for a null or a NaN: `Tokens.present` tells which rows were left out.
    MEASURE = "the bits of a float64: a number, or a duration in microseconds"
    NUMBER = "the same, except that a NaN does have a token"
    ORDINAL = "an int64, or the bits of a float64, as `Tokens.item_type` says"
    BIGQUERY = "the 64-bit hash that BigQuery takes"
    POSTGRES = "the 64-bit hash that postgresql-hll takes, with an integer as a bigint"
    POSTGRES_INTEGER = "the same, with an integer as 4 bytes"
    POSTGRES_SMALLINT = "the same, with an integer as 2 bytes"
    TRINO = "the 64-bit hash that Trino takes"
    REDIS = "the 64-bit hash that Redis takes"


# In these forms a null has a token, whose first word is zero.
NULL_AS_ZERO = Token.COUPON, Token.HASH, Token.VALUE, Token.PAIR, Token.BLOOM

# The columns of a VALUE token. SHAPE has the value's type tag in its low byte, and the value's size in the bits above.
HASH, ADDRESS, SHAPE, VALUE_COLUMNS = range(4)

MAX_WEIGHT = 2**62
MAX_KEPT_VALUE = 1 << 26
MAX_DIMENSIONS = 1 << 20
MAX_MAGNITUDE = 1e100


@inline
def shape_of(size: Any, tag: Any) -> Any:
    """Pack a size and a type tag into a SHAPE.

    Like the two functions below, this also works on arrays outside kernels.
    """
    return size << 8 | tag


@inline
def value_size(shape: Any) -> Any:
    return shape >> 8


@inline
def value_tag(shape: Any) -> Any:
    return shape & 0xFF


@dataclass(frozen=True)
class Tokens:
    """A token for each row. For VALUE tokens, `label` names the dtype, and `owners` keeps the values' bytes alive.

    If the tokens are `weighted`, each row ends with one more int64: its weight, which is at least 1.
    """

    rows: NDArray[Any]
    label: str = ""
    owners: Any = None
    item_type: int = 0
    weighted: bool = False
    present: Flags | None = None  # Which of the column's rows have a token; None for all.
    is_borrowed: bool = False  # Whether the rows may lie in the caller's memory.

    @property
    def form(self) -> tuple[Any, ...]:
        """A key that is equal for tokens that can be concatenated."""
        return self.label, self.item_type, self.weighted, self.rows.shape[1:]

    def words(self) -> Ints:
        """Return the first word of each token."""
        return self.rows if self.rows.ndim == 1 else self.rows[:, 0].copy()

    def weights(self) -> Ints:
        """Return each token's weight, or an empty array if the tokens are not weighted."""
        return self.rows[:, -1].copy() if self.weighted else np.empty(0, np.int64)

    @staticmethod
    def none(token: Token) -> "Tokens":
        shape = (0, VALUE_COLUMNS) if token is Token.VALUE else (0,)
        return Tokens(np.empty(shape, np.uint32 if token is Token.COUPON else np.int64))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Ints | slice) -> "Tokens":
        return replace(self, rows=self.rows[rows] if isinstance(rows, slice) else self.rows.take(rows, axis=0))
