"""Rebuilding a step of an expression with other inputs.

Polars has no method for this, so we edit the serialized step. That is MessagePack, in which each input is one complete
value. `msgpack` finds where the values begin, so the contents of names, literals and pickled functions are never
searched. Polars then has to confirm that the values found are really the step's inputs.

The new inputs are spliced into the original bytes. Decoding and encoding the whole step would not be exact: for
example, it would widen 32-bit floats.
"""

import io
from collections.abc import Callable, Sequence

import polars as pl

from polars_sketch.stream.planning.expression_tree import (
    inputs_of,
    keeps_names,
    only_renames,
    row_inputs_of,
    selectors_in,
)
from polars_sketch.stream.planning.names import HIDDEN, single_name

# The first bytes of MessagePack's maps and arrays. An `Unpacker` cannot tell the type of a value without reading it.
_MAP_PREFIXES = {*range(0x80, 0x90), 0xDE, 0xDF}
_ARRAY_PREFIXES = {*range(0x90, 0xA0), 0xDC, 0xDD}


class CannotRebuildError(Exception):
    """A step cannot be given other inputs. The message says why, and is worded to follow "the output, which"."""


def replace_subexpressions(
    expr: pl.Expr,
    substitute: Callable[[pl.Expr], pl.Expr | None],
    check: Callable[[pl.Expr, pl.Expr], None] = lambda old, new: None,
) -> pl.Expr:
    """Return the expression with each sub-expression replaced by `substitute` of it, unless that returns None.

    `check(old, new)` is called for every sub-expression that changes, and may raise.
    """
    if (new := substitute(expr)) is None:
        inputs = row_inputs_of(expr)
        new_inputs = [replace_subexpressions(operand, substitute, check) for operand in inputs]
        if all(new is old for new, old in zip(new_inputs, inputs, strict=True)):
            return expr
        new = with_inputs(expr, new_inputs)
    check(expr, new)
    return new


def with_inputs(step: pl.Expr, inputs: Sequence[pl.Expr]) -> pl.Expr:
    """Return the step with `inputs` in place of `row_inputs_of(step)`. The new inputs must have the same names."""
    if only_renames(step):
        is_keep = keeps_names(step)
        # `name.keep` would take the name of whichever column the new input reads, so it is replaced by an alias. On a
        # selector it usually changes nothing, so it is dropped, and the callers check that the names are the same.
        if is_keep and selectors_in(step):
            return inputs[0]
        name = next(iter(step.meta.root_names()), None) if is_keep else single_name(step)
        if name is not None:
            return inputs[0].alias(name)
    old_inputs = inputs_of(step)
    try:
        serialized_step = step.meta.serialize()
        byte_ranges = _order_like_inputs(
            serialized_step, _find_inputs([old_input.meta.serialize() for old_input in old_inputs], serialized_step)
        )
        return _splice(serialized_step, byte_ranges, [*inputs, *old_inputs[len(inputs) :]])
    except pl.exceptions.PolarsError as error:
        raise CannotRebuildError("holds a function that does not pickle") from error


def _order_like_inputs(serialized_step: bytes, byte_ranges: list[slice]) -> list[slice]:
    """Return the byte ranges in the order of the step's inputs. Raise unless the ranges are exactly those inputs.

    A uniquely named column is spliced into each range as a probe, and Polars then lists the inputs of that step.
    """
    range_by_probe = {f"{HIDDEN}{i}": byte_range for i, byte_range in enumerate(byte_ranges)}
    probe_inputs = inputs_of(_splice(serialized_step, byte_ranges, [pl.col(name) for name in range_by_probe]))
    names = [probe.meta.output_name() for probe in probe_inputs if probe.meta.is_column()]
    if sorted(names) != sorted(range_by_probe):
        raise CannotRebuildError("has a step whose inputs cannot be told from its options")
    return [range_by_probe[name] for name in names]


def _find_inputs(serialized_inputs: list[bytes], serialized_step: bytes) -> list[slice]:
    """Return the byte range of each input within the serialized step, in the order in which they occur."""
    import msgpack  # Not at the top: building the package imports this module, and msgpack is not installed then.

    unpacker = msgpack.Unpacker(max_buffer_size=len(serialized_step))
    unpacker.feed(serialized_step)
    byte_ranges = []
    unmatched = list(serialized_inputs)
    while unmatched and (offset := unpacker.tell()) < len(serialized_step):
        matched = next((candidate for candidate in unmatched if serialized_step.startswith(candidate, offset)), None)
        if matched is not None:
            unmatched.remove(matched)
            byte_ranges.append(slice(offset, offset + len(matched)))
            unpacker.read_bytes(len(matched))  # Not `skip`, which refuses deeply nested values.
        elif serialized_step[offset] in _MAP_PREFIXES:
            unpacker.read_map_header()
        elif serialized_step[offset] in _ARRAY_PREFIXES:
            unpacker.read_array_header()
        else:
            unpacker.skip()
    if unmatched:
        raise CannotRebuildError("holds a function that does not pickle the same way twice")
    return byte_ranges


def _splice(serialized_step: bytes, byte_ranges: list[slice], inputs: Sequence[pl.Expr]) -> pl.Expr:
    """Put the serialized inputs in these byte ranges of the serialized step, and deserialize the result."""
    segments = []
    offset = 0
    for byte_range, new_input in sorted(zip(byte_ranges, inputs, strict=True), key=lambda pair: pair[0].start):
        segments += [serialized_step[offset : byte_range.start], new_input.meta.serialize()]
        offset = byte_range.stop
    return pl.Expr.deserialize(io.BytesIO(b"".join([*segments, serialized_step[offset:]])))
