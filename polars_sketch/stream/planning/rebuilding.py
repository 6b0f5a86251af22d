"""The same step on other inputs. Polars has no method for this, so it is done on the serialised step.

That is MessagePack, in which each input is a whole value. It is read token by token, so that the contents of names,
literals and pickled functions are never looked into. And Polars has to confirm that the places found are the inputs'.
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

# MessagePack's tokens, by their first byte. These have a fixed number of bytes after it.
_FIXED_BYTES = {
    **{0xCA: 4, 0xCB: 8},  # Floats
    **{0xCC: 1, 0xCD: 2, 0xCE: 4, 0xCF: 8},  # Unsigned integers
    **{0xD0: 1, 0xD1: 2, 0xD2: 4, 0xD3: 8},  # Signed integers
    **{0xDC: 2, 0xDD: 4, 0xDE: 2, 0xDF: 4},  # The headers of arrays and maps, whose items are tokens of their own
}
# Binary data and texts have so many bytes that give their size, and then their contents.
_SIZE_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4, 0xD9: 1, 0xDA: 2, 0xDB: 4}
_SHORT_TEXTS = range(0xA0, 0xC0)  # Their size is in the first byte.


class CannotRebuildError(Exception):
    """Says why, as a clause about the step."""


def replace_subexpressions(
    expr: pl.Expr,
    substitute: Callable[[pl.Expr], pl.Expr | None],
    check: Callable[[pl.Expr, pl.Expr], None] = lambda old, new: None,
) -> pl.Expr:
    """The expression with its parts replaced by what `substitute` gives for them. `check` sees every step that changes."""
    if (new := substitute(expr)) is None:
        inputs = row_inputs_of(expr)
        new_inputs = [replace_subexpressions(operand, substitute, check) for operand in inputs]
        if all(new is old for new, old in zip(new_inputs, inputs, strict=True)):
            return expr
        new = with_inputs(expr, new_inputs)
    check(expr, new)
    return new


def with_inputs(step: pl.Expr, inputs: Sequence[pl.Expr]) -> pl.Expr:
    """The same step on `inputs`, which take the place of `row_inputs_of(step)` and must have the same names."""
    if only_renames(step):
        is_keep = keeps_names(step)
        # `name.keep` would take the name of whatever column the new input reads. On a selector it mostly changes
        # nothing, and the callers compare the names to see if it did.
        if is_keep and selectors_in(step):
            return inputs[0]
        name = next(iter(step.meta.root_names()), None) if is_keep else single_name(step)
        if name is not None:
            return inputs[0].alias(name)
    old = inputs_of(step)
    try:
        whole = step.meta.serialize()
        places = _confirmed(whole, _places_of([one.meta.serialize() for one in old], whole))
        return _spliced(whole, places, [*inputs, *old[len(inputs) :]])
    except pl.exceptions.PolarsError as error:
        raise CannotRebuildError("holds a function that does not pickle") from error


def _confirmed(whole: bytes, places: list[slice]) -> list[slice]:
    """The places in the order of the inputs, by what Polars makes of a step that has a probe in each."""
    probed = {f"{HIDDEN}{at}": place for at, place in enumerate(places)}
    seen = inputs_of(_spliced(whole, places, [pl.col(name) for name in probed]))
    names = [one.meta.output_name() for one in seen if one.meta.is_column()]
    if sorted(names) != sorted(probed):
        raise CannotRebuildError("has a step whose inputs cannot be told from its options")
    return [probed[name] for name in names]


def _places_of(inputs: list[bytes], whole: bytes) -> list[slice]:
    """Where the inputs lie in their step."""
    places = []
    waiting = list(inputs)
    at = 0
    while waiting and at < len(whole):
        found = next((one for one in waiting if whole.startswith(one, at)), None)
        if found is not None:
            waiting.remove(found)
            places.append(slice(at, at + len(found)))
        at += _token_size(whole, at) if found is None else len(found)
    if waiting:
        raise CannotRebuildError("holds a function that does not pickle the same way twice")
    return places


def _token_size(data: bytes, at: int) -> int:
    first = data[at]
    if first in _SIZE_BYTES:
        return 1 + _SIZE_BYTES[first] + int.from_bytes(data[at + 1 : at + 1 + _SIZE_BYTES[first]])
    return 1 + (first - _SHORT_TEXTS.start if first in _SHORT_TEXTS else _FIXED_BYTES.get(first, 0))


def _spliced(whole: bytes, places: list[slice], inputs: Sequence[pl.Expr]) -> pl.Expr:
    """The serialised step as an expression again, with these inputs in those places."""
    morsels = []
    at = 0
    for place, one in sorted(zip(places, inputs, strict=True), key=lambda pair: pair[0].start):
        morsels += [whole[at : place.start], one.meta.serialize()]
        at = place.stop
    return pl.Expr.deserialize(io.BytesIO(b"".join([*morsels, whole[at:]])))
