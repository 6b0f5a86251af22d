"""The mistakes that show in a builder's input. Each gets a warning, and changes no result."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import polars as pl

from polars_sketch.columns.canonical import label_of
from polars_sketch.columns.other_systems import SYSTEMS
from polars_sketch.columns.sorts import of_one_sort
from polars_sketch.core.errors import SketchWarning
from polars_sketch.core.tokens import Token
from polars_sketch.kinds.contract import Recipe
from polars_sketch.stream.dtypes import is_void
from polars_sketch.stream.planning.names import shown
from polars_sketch.stream.planning.plan import Layout
from polars_sketch.stream.sources.pieces import Piece
from polars_sketch.stream.stored import looks_stored, may_hold_sketches, stored_warning

Warn: TypeAlias = Callable[[str], None]
DtypesMet: TypeAlias = Mapping[str, tuple[Any, ...]]


def warn_user(message: str) -> None:
    warnings.warn(message, SketchWarning, stacklevel=2)


class InputChecks:
    """`met` has the dtypes in which each builder has had values. It is replaced and never changed, for undoing."""

    def __init__(self, layout: Layout, warn: Warn) -> None:
        self._tokens = {name: one.token for name, one in layout.outputs.items() if isinstance(one, Recipe)}
        self._warn = warn
        self._warned_of_sketches: set[str] = set()
        self.met: DtypesMet = dict.fromkeys(self._tokens, ())

    def seen(self, piece: Piece) -> Piece:
        """Check the builders' inputs in a piece, and hand it back unchanged."""
        for name, met in self.met.items():
            values, _, _, is_exploded = piece.inputs[name]
            assert values is not None
            may_be_stored = name not in self._warned_of_sketches and may_hold_sketches(values.dtype)
            if may_be_stored and looks_stored(values.series()):
                self._warn(stored_warning(shown(name)))
                self._warned_of_sketches.add(name)
            dtype = values.dtype.inner if is_exploded and isinstance(values.dtype, pl.List | pl.Array) else values.dtype
            if dtype not in met and not is_void(values.whole):
                self._meet(name, dtype)
        return piece

    def absorb(self, met: DtypesMet) -> None:
        """Take in what other rows have met."""
        for name, dtypes in met.items():
            for dtype in dtypes:
                if dtype not in self.met[name]:
                    self._meet(name, dtype)

    def _meet(self, name: str, dtype: Any) -> None:
        earlier = next((one for one in self.met[name] if _never_equal(one, dtype, self._tokens[name])), None)
        if earlier is not None:
            self._warn(
                f"the input of {shown(name)!r} has come both as {earlier} and as {dtype}, and a value that came as "
                "both counts as two. Cast every batch to one dtype, or give the reader a schema"
            )
        self.met = {**self.met, name: (*self.met[name], dtype)}


def _never_equal(left: Any, right: Any, token: Token) -> bool:
    """Whether what a person would call one value is two in these dtypes."""
    if token in (Token.REDIS, Token.VECTOR):  # Redis hashes an integer as its text.
        return False
    if token in SYSTEMS and left.is_numeric() and right.is_numeric():
        return left.is_float() != right.is_float() or (left.is_float() and token is Token.POSTGRES)
    has_fraction = any(isinstance(one, pl.Decimal) and one.scale for one in (left, right))
    if has_fraction and (left.is_float() or right.is_float()):
        return token not in (Token.MEASURE, Token.ORDINAL)
    labels = label_of(left), label_of(right)
    return not of_one_sort(*labels) or (token in SYSTEMS and "Boolean" in labels)
