"""What a builder gets from batch to batch: a value must have one hash, whichever dtype it comes in."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import polars as pl

from polars_sketch.columns.buffers import storage_dtype
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.dtype_rules import common_dtype, hashed_like, is_number
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.columns.ordered import item_type_of
from polars_sketch.columns.other_systems import SYSTEMS
from polars_sketch.core.errors import DtypeChangedError, SketchWarning
from polars_sketch.core.tokens import Token
from polars_sketch.core.value_types import NARROW
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.stream.all_null_columns import dtype_of_values, is_all_null
from polars_sketch.stream.planning.names import shown
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.sources.morsels import Input, Morsel
from polars_sketch.stream.stored import looks_stored, may_hold_sketches, stored_warning

Warn: TypeAlias = Callable[[str], None]
DtypesMet: TypeAlias = Mapping[str, tuple[Any, ...]]


def warn_user(message: str) -> None:
    warnings.warn(message, SketchWarning, stacklevel=2)


class InputChecks:
    """`met` has the dtypes in which each builder has taken values. It is replaced and never changed, for undoing."""

    def __init__(self, layout: ResultColumns, warn: Warn, met: DtypesMet) -> None:
        self._tokens = {
            name: output.token for name, output in layout.outputs.items() if isinstance(output, SketchConfig)
        }
        self._warn = warn
        self._warned_of_sketches: set[str] = set()
        self.met: DtypesMet = {name: met.get(name, ()) for name in self._tokens}

    def checked(self, piece: Morsel) -> Morsel:
        """The piece, with each builder's input in a dtype that hashes like the earlier ones."""
        inputs = {name: self._checked(name, piece.inputs[name]) for name in self._tokens}
        is_unchanged = all(found is piece.inputs[name] for name, found in inputs.items())
        return piece if is_unchanged else replace(piece, inputs=piece.inputs | inputs)

    def absorb(self, met: DtypesMet) -> None:
        """Take in what other rows have met. Those are sketches by now, so they cannot be cast."""
        for name, dtypes in met.items():
            for dtype in dtypes:
                if self._like_earlier(name, dtype) != dtype:
                    raise self._changed(name, dtype)
                self._note(name, dtype)

    def _checked(self, name: str, given: Input) -> Input:
        values = given.values
        assert values is not None
        if name not in self._warned_of_sketches and may_hold_sketches(values.dtype) and looks_stored(values.series()):
            self._warn(stored_warning(shown(name)))
            self._warned_of_sketches.add(name)
        if _counted_dtype(values.dtype, given) in self.met[name] or is_all_null(values.whole):
            return given
        dtype = _counted_dtype(dtype_of_values(values.series()), given)
        wanted = self._like_earlier(name, dtype)
        if wanted != dtype:
            try:
                cast = cast_exactly(values.series(), pl.List(wanted) if given.exploded else wanted)
            except DtypeChangedError:
                raise self._changed(name, dtype) from None
            given = given._replace(values=ColumnView(cast))
        self._note(name, wanted)
        return given

    def _like_earlier(self, name: str, dtype: Any) -> Any:
        wanted, token = dtype, self._tokens[name]
        if token in (Token.REDIS, Token.VECTOR):  # Redis hashes an integer as its text.
            return wanted
        for earlier in self.met[name]:
            if common_dtype(earlier, wanted) is None:
                raise self._changed(name, dtype)
            wanted = _hashed_like(earlier, wanted, token)
        return wanted

    def _note(self, name: str, dtype: Any) -> None:
        if dtype != pl.Null and dtype not in self.met[name]:
            self.met = {**self.met, name: (*self.met[name], dtype)}

    def _changed(self, name: str, dtype: Any) -> DtypeChangedError:
        earlier = " and ".join(map(str, self.met[name]))
        return DtypeChangedError(
            f"the input of {shown(name)!r} has come both as {earlier} and as {dtype}, which one sketch would take for "
            "different values; cast every batch to one dtype, or give the reader a schema"
        )


def _counted_dtype(dtype: Any, given: Input) -> Any:
    return dtype.inner if given.exploded and isinstance(dtype, pl.List | pl.Array) else dtype


def _hashed_like(earlier: Any, dtype: Any, token: Token) -> Any:
    """`hashed_like`, for the builders that have rules of their own."""
    if token is Token.ORDINAL:
        return _with_items_like(storage_dtype(earlier), dtype)
    are_numbers = is_number(earlier) and is_number(dtype)
    if are_numbers and token is Token.MEASURE:
        return dtype
    if are_numbers and token in SYSTEMS:
        return _with_numbers_like(earlier, dtype, token)
    return hashed_like(earlier, dtype)


def _with_numbers_like(earlier: Any, dtype: Any, token: Token) -> Any:
    """Other systems hash an integer, a float and a Boolean each in its own way."""
    if earlier.is_integer():
        return dtype if dtype.is_integer() else pl.Int64()
    # Trino hashes every float in 8 bytes, and PostgreSQL each in its own size.
    return dtype if token is Token.TRINO and dtype.is_float() else earlier


def _with_items_like(earlier: Any, dtype: Any) -> Any:
    """A `kll` keeps the type of its first items: whole numbers, floats, days, microseconds or nanoseconds."""
    if dtype == pl.Null or item_type_of(earlier) | NARROW == item_type_of(storage_dtype(dtype)) | NARROW:
        return dtype
    if is_number(earlier):
        return pl.Float64() if earlier.is_float() or earlier.is_decimal() else pl.Int64()
    if getattr(earlier, "time_unit", None) != "ms":
        return earlier
    return pl.Duration("us") if earlier == pl.Duration else pl.Datetime("us", earlier.time_zone)
