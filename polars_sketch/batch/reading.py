"""Validation of untrusted bytes. Stored bytes must pass through this module before they reach a kind's kernels."""

import binascii
import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from polars_sketch.batch.advice import advice_to_build_first
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import IntRows, Ints, kernel
from polars_sketch.core.memory import prefetch, read_u8
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import NULL, Rows, Spans, offsets_of, span_at
from polars_sketch.core.threads import TASK_BYTES, run_all, weighted_slices
from polars_sketch.kinds.contract import HEADER, NO_KIND, Kind, SketchArrays, Sketches
from polars_sketch.kinds.fast_paths import ReopensCheaply
from polars_sketch.kinds.interfaces import HoldsSketches
from polars_sketch.kinds.registry import KINDS, MAGIC_BYTES, split_by_kind
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import unsupported_family

# The fixed cost of one sketch, in bytes, for splitting a column into tasks of equal cost.
_OVERHEAD_BYTES = 64
_SAMPLE_SIZE = 1 << 14
_PREFETCH_DISTANCE = 16  # A sketch's first bytes are prefetched this many rows before they are read.
_MIN_MAGIC_DIGITS = 6  # A pattern with at least three fixed bytes counts as a magic number.


def task_slices(*columns: Spans) -> list[slice]:
    """Split the rows into slices of about one task's work each. A long column's cost is estimated from a sample."""
    count = len(columns[0])
    step = count // _SAMPLE_SIZE + 1
    cost = sum(column.sizes[::step] + _OVERHEAD_BYTES for column in columns)
    sample_slices = weighted_slices(offsets_of(cost) * step, TASK_BYTES)
    return [slice(sampled.start * step, min(sampled.stop * step, count)) for sampled in sample_slices]


def cumulative_cost_of(spans: Spans) -> Ints:
    """Return the running total of the sketches' costs in bytes, starting from 0."""
    return offsets_of(spans.sizes + _OVERHEAD_BYTES)


def read(spans: Spans, interface: type[Kind] = Kind) -> Sketches:
    """Validate the sketches, and raise for the first invalid one. `interface` only selects the advice in the error."""
    sketches = inspect(spans)
    if sketches.headers["fault"].any():
        row = int(np.flatnonzero(sketches.headers["fault"])[0])
        raise SketchError(_error_message(spans.item(row), sketches.headers[row], interface))
    return sketches


class CachedReader:
    """A `read` that caches its last result when it is given a single sketch.

    Polars passes a scalar sketch again with each batch, and the cache avoids validating it each time. With
    `is_constant`, the sketch is assumed to be the same in every call.
    """

    def __init__(self, is_constant: bool) -> None:
        self._is_constant = is_constant
        self._last: Sketches | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return CachedReader, (self._is_constant,)

    def __call__(self, spans: Spans, interface: type[Kind]) -> Sketches:
        if len(spans) != 1:
            return read(spans, interface)
        last = self._last
        if last is None or not (self._is_constant or spans.equals(last.spans)[0]):
            last = self._last = read(spans if self._is_constant else spans.copy(), interface)
        return last


def reopen(kind: Kind, spans: Spans) -> Sketches:
    """Read the headers of sketches that are about to be passed to `kind.extend`.

    Each sketch must be null, or a sketch of this kind that this process wrote or has already validated.
    """
    sketches = Sketches(spans, np.zeros(len(spans), HEADER))
    with _writable_subset(
        sketches, spans.sizes != NULL if spans.sizes.min(initial=0) == NULL else slice(None)
    ) as present:
        present.headers["kind"], present.headers["seed"] = kind.code, DEFAULT_SEED
        _check_kind(kind, present, kind.check_before_extend if isinstance(kind, ReopensCheaply) else kind.check)
    return sketches


def inspect(spans: Spans) -> Sketches:
    """Validate the sketches without raising. Each header's `fault` holds the error code."""
    sketches = _inspect_outer(spans)
    for kind, _ in split_by_kind(sketches.headers):
        if not isinstance(kind, HoldsSketches):
            continue
        if (rows := (sketches.headers["kind"] == kind.code) & (sketches.headers["fault"] == faults.VALID)).any():
            with _writable_subset(sketches, rows) as containers:
                kind.check_inner_sketches(
                    containers, [_inspect_outer(inner) for inner in kind.inner_sketches(containers)]
                )
    return sketches


def _inspect_outer(spans: Spans) -> Sketches:
    """Validate the sketches on all threads, but not the inner sketches that a `HoldsSketches` kind contains."""
    sketches = Sketches(spans, np.zeros(len(spans), HEADER))
    run_all(lambda rows: _check_with_retry(sketches[rows]), task_slices(spans))
    return sketches


def are_all_valid(spans: Spans) -> bool:
    """Return whether every row is a valid sketch or null."""
    return not inspect(spans).headers["fault"].any()


def _magic_bytes_table() -> IntRows:
    """Return a table with a row for each `MagicBytes`. The patterns without an error code come first.

    The columns are a mask and a value for the first 8 bytes, the minimum size, the kind's code and the error code.
    """
    rows = []
    for code, patterns in MAGIC_BYTES.items():
        for pattern, fault, min_size in patterns:
            digits = re.sub("[^.]", "f", pattern), pattern
            words = [
                int.from_bytes(bytes.fromhex(hex_text.replace(".", "0")), "little", signed=False) for hex_text in digits
            ]
            rows.append((*words, min_size, NO_KIND if fault else code, fault))
    return np.array(sorted(dict.fromkeys(rows), key=lambda row: row[_FAULT]), np.uint64).view(np.int64)


_MASK, _VALUE, _MIN_SIZE, _KIND, _FAULT = range(5)
_MAGIC_TABLE = _magic_bytes_table()


def kinds_tried_before(kind: Kind) -> list[Kind]:
    """Return the kinds that validation may try before `kind`, because their magic bytes overlap with its own."""
    patterns = _MAGIC_TABLE[_MAGIC_TABLE[:, _FAULT] == faults.VALID]
    kind_patterns = patterns[patterns[:, _KIND] == kind.code, None]
    earlier_patterns = patterns[patterns[:, _KIND] < kind.code]
    differing_bits = (
        (kind_patterns[..., _VALUE] ^ earlier_patterns[:, _VALUE])
        & kind_patterns[..., _MASK]
        & earlier_patterns[:, _MASK]
    )
    return [KINDS[code] for code in np.unique(earlier_patterns[(differing_bits == 0).any(axis=0), _KIND])]


@kernel
def _identify(sketches: SketchArrays, magic_bytes: IntRows) -> None:
    """Set each header's `kind` from the first magic bytes that match, or else set its `fault`.

    If a header already has a kind, only kinds with a higher code are considered.
    """
    for row in range(len(sketches.sizes)):
        prefetch(sketches.addresses[min(row + _PREFETCH_DISTANCE, len(sketches.sizes) - 1)])
        size, header = sketches.sizes[row], sketches.headers[row]
        if size == NULL:
            continue
        serialized, leading_bytes = span_at(sketches, row), 0
        for i in range(min(size, 8)):
            leading_bytes |= read_u8(serialized, i) << 8 * i
        previous_kind, header.kind = header.kind, NO_KIND
        header.seed = DEFAULT_SEED
        header.fault = faults.UNKNOWN_FORMAT if size >= 8 else faults.NO_HEADER if size else faults.NO_BYTES
        for i in range(len(magic_bytes)):
            matches = (
                leading_bytes & magic_bytes[i, _MASK] == magic_bytes[i, _VALUE] and size >= magic_bytes[i, _MIN_SIZE]
            )
            if matches and (previous_kind == NO_KIND or magic_bytes[i, _KIND] > previous_kind):
                header.kind, header.fault = magic_bytes[i, _KIND], magic_bytes[i, _FAULT]
                break


def _check_with_retry(sketches: Sketches) -> None:
    """Validate the sketches, and retry each invalid one as the next kind whose magic bytes match.

    Some formats have no magic number, so bytes that are invalid as one kind may be valid as another.
    """
    _identify_and_check(sketches)
    headers = sketches.headers
    if headers["fault"].any():
        failed_rows = np.flatnonzero((headers["fault"] != faults.VALID) & (headers["kind"] != NO_KIND))
        retried = Sketches(sketches.spans[failed_rows], np.zeros(len(failed_rows), HEADER))
        retried.headers["kind"] = headers["kind"][failed_rows]
        _identify_and_check(retried)
        explains_more = (retried.headers["kind"] != NO_KIND) & (headers["fault"][failed_rows] == faults.UNKNOWN_VERSION)
        use_retry = (retried.headers["fault"] == faults.VALID) | explains_more
        headers[failed_rows[use_retry]] = retried.headers[use_retry]


def _identify_and_check(sketches: Sketches) -> None:
    """Identify each sketch's kind, and validate it as that kind."""
    _identify(sketches.arrays, _MAGIC_TABLE)
    for kind, rows in split_by_kind(sketches.headers):
        with _writable_subset(sketches, rows) as kind_sketches:
            _check_kind(kind, kind_sketches, kind.check)


def _check_kind(kind: Kind, sketches: Sketches, check: Callable[[Sketches], None]) -> None:
    """Run `kind.open`, and then `check` on the sketches that are valid so far and not known to be empty."""
    kind.read_stored_headers(sketches)
    has_body = (sketches.headers["fault"] == faults.VALID) & ~sketches.headers["empty"]
    if has_body.any():
        with _writable_subset(sketches, slice(None) if has_body.all() else has_body) as bodies:
            check(bodies)


@contextlib.contextmanager
def _writable_subset(sketches: Sketches, rows: Rows) -> Iterator[Sketches]:
    """Yield `sketches[rows]`, and afterwards copy any changes to its headers back to `sketches`."""
    subset = sketches[rows]
    yield subset
    if not isinstance(rows, slice):
        sketches.headers[rows] = subset.headers


def _error_message(serialized: bytes, header: Any, interface: type[Kind]) -> str:
    """Return the error message for an invalid sketch, with advice if the bytes may not be a sketch at all."""
    kind, fault = KINDS.get(header["kind"]), header["fault"]
    description = f"{len(serialized)} bytes starting {serialized[:8].hex(' ')}" if serialized else "0 bytes"
    message = f"not a valid {kind.name + ' ' if kind else ''}sketch ({description}): {faults.CAUSES[fault]}"
    if kind and fault == faults.BAD_SIZE:
        parameters = [(kind.size, header["k"]), (kind.extra, header["extra"])]
        out_of_range = [
            (parameter, value)
            for parameter, value in parameters
            if parameter.name and not parameter.lowest <= value <= parameter.highest
        ]
        if out_of_range:
            parameter, value = out_of_range[0]
            message += f": {parameter.name} must be {parameter.lowest} to {parameter.highest}, got {value}"
    if fault == faults.UNKNOWN_FORMAT and (family := unsupported_family(serialized)):
        message += f"; it begins like DataSketches' {family} sketch, which cannot be read here"
    if fault in faults.SELF_EXPLANATORY or (_has_magic_number(kind) if kind else fault == faults.UNKNOWN_VERSION):
        return message
    advice = advice_for_encoded_text(serialized) or f"if these are not sketches, {advice_to_build_first(interface)}"
    return f"{message}; {advice}"


def _has_magic_number(kind: Kind) -> bool:
    """Return whether the kind's format has a magic number. Without one, a few percent of raw values match it."""
    return all(len(magic.pattern.replace(".", "")) >= _MIN_MAGIC_DIGITS for magic in MAGIC_BYTES[kind.code])


def advice_for_encoded_text(text: bytes) -> str | None:
    """Return advice on decoding if `text` is a sketch encoded as hex or base64, and otherwise None."""
    prefix = 2 if text[:2].lower() in (b"0x", b"\\x") else 0
    for encoding, decode, prefix_length in [("hex", binascii.a2b_hex, prefix), ("base64", binascii.a2b_base64, 0)]:
        with contextlib.suppress(binascii.Error):
            decoded = np.frombuffer(decode(text[prefix_length:]), np.uint8)
            if are_all_valid(Spans.cut(decoded, np.array([0, len(decoded)]))):
                slice_call = f".str.slice({prefix_length})" if prefix_length else ""
                return f'this looks like {encoding} text: decode it with {slice_call}.str.decode("{encoding}")'
    return None
