"""Checks on a builder's input across batches. A value must keep the same hash, even if its dtype changes."""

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
from polars_sketch.stream.planning.names import display_name
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.sources.morsels import Input, Morsel
from polars_sketch.stream.stored import holds_sketches_message, looks_like_sketches, may_hold_sketches

Warn: TypeAlias = Callable[[str], None]
# For each builder's output name, the dtypes in which that builder has received values.
BuilderInputDtypes: TypeAlias = Mapping[str, tuple[Any, ...]]


def warn_user(message: str) -> None:
    warnings.warn(message, SketchWarning, stacklevel=2)


class InputChecks:
    """Tracks the dtypes of the builders' inputs, and casts or rejects an input whose dtype has changed.

    The attribute `seen_dtypes` is replaced and never mutated, so a rollback only restores a reference.
    """

    def __init__(self, result_columns: ResultColumns, warn: Warn, seen_dtypes: BuilderInputDtypes) -> None:
        self._tokens = {
            name: output.token for name, output in result_columns.outputs.items() if isinstance(output, SketchConfig)
        }
        self._warn = warn
        self._warned_of_sketches: set[str] = set()
        self.seen_dtypes: BuilderInputDtypes = {name: seen_dtypes.get(name, ()) for name in self._tokens}

    def check_morsel(self, morsel: Morsel) -> Morsel:
        """Return the morsel, with each builder's input cast to a dtype that hashes like its earlier inputs."""
        inputs = {name: self._check_input(name, morsel.inputs[name]) for name in self._tokens}
        is_unchanged = all(checked_input is morsel.inputs[name] for name, checked_input in inputs.items())
        return morsel if is_unchanged else replace(morsel, inputs=morsel.inputs | inputs)

    def merge_seen_dtypes(self, seen_dtypes: BuilderInputDtypes) -> None:
        """Record the dtypes that another aggregation has seen.

        Raise if any of them would need a cast. Those values are already in sketches, so it is too late to cast them.
        """
        for name, dtypes in seen_dtypes.items():
            for dtype in dtypes:
                if self._compatible_dtype(name, dtype) != dtype:
                    raise self._dtype_changed_error(name, dtype)
                self._record_dtype(name, dtype)

    def _check_input(self, name: str, builder_input: Input) -> Input:
        """Check one builder's input, and cast it if necessary. Warn once if it holds stored sketches."""
        values = builder_input.values
        assert values is not None
        if (
            name not in self._warned_of_sketches
            and may_hold_sketches(values.dtype)
            and looks_like_sketches(values.series())
        ):
            self._warn(holds_sketches_message(display_name(name)))
            self._warned_of_sketches.add(name)
        if _sketched_dtype(values.dtype, builder_input) in self.seen_dtypes[name] or is_all_null(values.whole):
            return builder_input
        dtype = _sketched_dtype(dtype_of_values(values.series()), builder_input)
        compatible_dtype = self._compatible_dtype(name, dtype)
        if compatible_dtype != dtype:
            try:
                cast = cast_exactly(
                    values.series(), pl.List(compatible_dtype) if builder_input.exploded else compatible_dtype
                )
            except DtypeChangedError:
                raise self._dtype_changed_error(name, dtype) from None
            builder_input = builder_input._replace(values=ColumnView(cast))
        self._record_dtype(name, compatible_dtype)
        return builder_input

    def _compatible_dtype(self, name: str, dtype: Any) -> Any:
        """Return the dtype in which new values hash like the earlier values. Raise if there is no such dtype."""
        compatible_dtype, token = dtype, self._tokens[name]
        if token in (Token.REDIS, Token.VECTOR):  # Redis hashes an integer as its text.
            return compatible_dtype
        for earlier in self.seen_dtypes[name]:
            if common_dtype(earlier, compatible_dtype) is None:
                raise self._dtype_changed_error(name, dtype)
            compatible_dtype = _dtype_hashed_like(earlier, compatible_dtype, token)
        return compatible_dtype

    def _record_dtype(self, name: str, dtype: Any) -> None:
        if dtype != pl.Null and dtype not in self.seen_dtypes[name]:
            self.seen_dtypes = {**self.seen_dtypes, name: (*self.seen_dtypes[name], dtype)}

    def _dtype_changed_error(self, name: str, dtype: Any) -> DtypeChangedError:
        earlier = " and ".join(map(str, self.seen_dtypes[name]))
        return DtypeChangedError(
            f"the input of {display_name(name)!r} has come both as {earlier} and as {dtype}, which one sketch would "
            "take for different values; cast every batch to one dtype, or give the reader a schema"
        )


def _sketched_dtype(dtype: Any, builder_input: Input) -> Any:
    """Return the dtype of the values that reach the sketch. For an exploded input, those are the list elements."""
    return dtype.inner if builder_input.exploded and isinstance(dtype, pl.List | pl.Array) else dtype


def _dtype_hashed_like(earlier: Any, dtype: Any, token: Token) -> Any:
    """Return the dtype to cast `dtype` to, so that it gives the same tokens as `earlier`.

    This is `hashed_like`, plus special rules for some types of token.
    """
    if token is Token.ORDINAL:
        return _dtype_with_same_item_type(storage_dtype(earlier), dtype)
    are_numbers = is_number(earlier) and is_number(dtype)
    if are_numbers and token in (Token.MEASURE, Token.NUMBER):
        return dtype
    if are_numbers and token in SYSTEMS:
        return _number_dtype_hashed_like(earlier, dtype, token)
    return hashed_like(earlier, dtype)


def _number_dtype_hashed_like(earlier: Any, dtype: Any, token: Token) -> Any:
    """Return the dtype to cast numbers to, for a builder that hashes like another system.

    Those systems hash an integer, a float and a Boolean of the same value differently.
    """
    if earlier.is_integer():
        return dtype if dtype.is_integer() else pl.Int64()
    # Trino hashes every float as 8 bytes, whereas PostgreSQL hashes a Float32 and a Float64 differently.
    return dtype if token is Token.TRINO and dtype.is_float() else earlier


def _dtype_with_same_item_type(earlier: Any, dtype: Any) -> Any:
    """Return the dtype to cast values to, so that a `kll` stores them like its earlier items.

    A `kll` keeps the type of its first items: integers, floats, days, microseconds or nanoseconds.
    """
    if dtype == pl.Null or item_type_of(earlier) | NARROW == item_type_of(storage_dtype(dtype)) | NARROW:
        return dtype
    if is_number(earlier):
        return pl.Float64() if earlier.is_float() or earlier.is_decimal() else pl.Int64()
    if getattr(earlier, "time_unit", None) != "ms":
        return earlier
    return pl.Duration("us") if earlier == pl.Duration else pl.Datetime("us", earlier.time_zone)
