"""Telling whether the expressions of a key or a measure are still those that the cube was built with.

The printed text of an expression leaves out options, and shortens lists. Its serialized form is complete, but may
change with the version of Polars, and a Python function may be rewritten to the same effect. So a comparison can end
in doubt.
"""

import enum
import hashlib
import pickle
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import msgpack
import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.functions import described
from polars_sketch.stream.planning.expression_tree import holds_function, inputs_of
from polars_sketch.stream.planning.rebuilding import CannotRebuildError, replace_subexpressions


class Match(enum.Enum):
    SAME, IN_DOUBT, CHANGED = range(3)


class Fingerprint(NamedTuple):
    """What a cube stores about the expressions that a key or a measure reads."""

    text: str  # Only for messages.
    columns: list[str]  # The input columns, sorted.
    constants: list[str]  # A digest of each constant's value.
    steps: dict[str, str]  # Digests of the place and the value of each serialized field. A plain column has none.
    polars_version: str
    has_function: bool

    @staticmethod
    def of(name: str, inputs: Sequence[pl.Expr], columns: Collection[str]) -> "Fingerprint":
        """Return the fingerprint of the inputs of the key or measure `name`, which read `columns`."""
        try:
            inputs = [_with_sorted_sets(expr) for expr in inputs]
            is_plain = len(inputs) <= 1 and all(expr.meta.is_column() for expr in inputs)
            has_function = any(map(holds_function, inputs))
            fields = () if is_plain else _fields_in(list(map(_as_tree, inputs)), b"", has_function)
            steps = {_digest(place): _digest(ascii(value).encode()) for place, value in fields}
        except (pl.exceptions.PolarsError, CannotRebuildError, pickle.PickleError, TypeError) as error:
            raise SketchError(
                f"{name!r} holds a function that does not pickle, so a cube cannot tell whether it has changed; "
                "compute that column in a frame, and put the frame"
            ) from error
        return Fingerprint(
            ", ".join(map(str, inputs)),
            sorted(columns),
            [_digest(_value_of(constant)) for expr in inputs for constant in _constants_in(expr)],
            steps,
            pl.__version__,
            has_function,
        )

    def match(self, accepted: Sequence["Fingerprint"]) -> Match:
        """Compare with the fingerprints that the cube has accepted so far, which all compute the same."""
        if any(map(self._is_same_as, accepted)):
            return Match.SAME
        return Match.CHANGED if any(map(self._certainly_differs_from, accepted)) else Match.IN_DOUBT

    def has_other_values_than(self, other: "Fingerprint") -> bool:
        """Return whether some option or function differs, and not only the way that Polars lays them out."""
        return any(other.steps.get(place, value) != value for place, value in self.steps.items())

    def _is_same_as(self, other: "Fingerprint") -> bool:
        # A later version of Polars often only adds a field for a new option.
        fewer, more = sorted([set(self.steps.items()), set(other.steps.items())], key=len)
        only_adds_fields = self.polars_version != other.polars_version and bool(fewer) and fewer < more
        return self.columns == other.columns and (self.steps == other.steps or only_adds_fields)

    def _certainly_differs_from(self, other: "Fingerprint") -> bool:
        # Another version of Polars may write an option as one more constant, so only lists of one length are compared.
        has_other_constants = len(self.constants) == len(other.constants) and self.constants != other.constants
        is_serialized_alike = self.polars_version == other.polars_version and not (
            self.has_function and other.has_function
        )
        return self.columns != other.columns or has_other_constants or is_serialized_alike


def _with_sorted_sets(expr: pl.Expr) -> pl.Expr:
    """Sort the values of each `is_in`. A Python set of strings has another order in every process."""

    def sort_values(step: pl.Expr) -> pl.Expr | None:
        inputs = inputs_of(step)
        if len(inputs) != 2 or not inputs[1].meta.is_literal():
            return None
        for nulls_equal in (False, True):
            if step.meta.eq(inputs[0].is_in(inputs[1], nulls_equal=nulls_equal)):
                values = pl.select(inputs[1]).to_series()
                members = values.explode(empty_as_null=False, keep_nulls=False) if values.dtype == pl.List else values
                return _with_sorted_sets(inputs[0]).is_in(pl.lit(members.sort().implode()), nulls_equal=nulls_equal)
        return None

    return replace_subexpressions(expr, sort_values)


def _as_tree(expr: pl.Expr) -> Any:
    return msgpack.unpackb(expr.meta.serialize(), strict_map_key=False)


def _fields_in(value: Any, place: bytes, has_function: bool) -> Iterator[tuple[bytes, Any]]:
    """Yield each single value in a serialized expression, and the length of each list, after the path to it."""
    if isinstance(value, list):
        yield place, len(value)
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _fields_in(inner, b"%s/%a" % (place, name), has_function)
    else:
        yield place, described(value) if has_function and isinstance(value, bytes) else value


def _constants_in(expr: pl.Expr) -> Iterator[pl.Expr]:
    if expr.meta.is_literal():
        yield expr
        return
    for operand in inputs_of(expr):
        yield from _constants_in(operand)


def _value_of(constant: pl.Expr) -> bytes:
    return repr(pl.select(constant).to_series().to_list()).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]  # 64 bits keep the definition small, and will not collide.
