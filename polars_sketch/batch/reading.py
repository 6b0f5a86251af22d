"""From untrusted bytes to validated sketches. Nothing else may hand stored bytes to a kind's kernels."""

import binascii
import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from polars_sketch.batch.advice import build_first
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import IntRows, Ints, kernel
from polars_sketch.core.memory import read_u8
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import NULL, Rows, Spans, offsets_of, span_at
from polars_sketch.core.threads import TASK_BYTES, run_all, weighted_slices
from polars_sketch.kinds.contract import HEADER, NO_KIND, Kind, SketchArrays, Sketches
from polars_sketch.kinds.fast_paths import ReopensCheaply
from polars_sketch.kinds.interfaces import HoldsSketches
from polars_sketch.kinds.registry import KINDS, split_by_kind
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import unsupported_family

# What one sketch costs apart from its bytes, for cutting a column into equal tasks.
_OVERHEAD_BYTES = 64
_SAMPLE_SIZE = 1 << 14
_CONTAINER_KINDS = [kind for kind in KINDS.values() if isinstance(kind, HoldsSketches)]
_MIN_MAGIC_DIGITS = 6  # A signature with three fixed bytes counts as a magic number.


def task_slices(*columns: Spans) -> list[slice]:
    """Runs of rows that each make about one task's work. Of a long column only a sample is weighed."""
    count = len(columns[0])
    step = count // _SAMPLE_SIZE + 1
    cost = sum(column.sizes[::step] + _OVERHEAD_BYTES for column in columns)
    sample_slices = weighted_slices(offsets_of(cost) * step, TASK_BYTES)
    return [slice(sampled.start * step, min(sampled.stop * step, count)) for sampled in sample_slices]


def cumulative_cost_of(spans: Spans) -> Ints:
    return offsets_of(spans.sizes + _OVERHEAD_BYTES)


def read(spans: Spans, interface: type[Kind] = Kind) -> Sketches:
    """Validate all, or raise for the first that is not a sound sketch. The query's `interface` serves the advice."""
    sketches = inspect(spans)
    if sketches.headers["fault"].any():
        row = int(np.flatnonzero(sketches.headers["fault"])[0])
        raise SketchError(_error_message(spans.item(row), sketches.headers[row], interface))
    return sketches


class LastRead:
    """Reads a single sketch. Polars hands a scalar over again with each batch, and it is validated only once."""

    def __init__(self, is_constant: bool) -> None:
        self._is_constant = is_constant
        self._last: Sketches | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LastRead, (self._is_constant,)

    def __call__(self, spans: Spans, interface: type[Kind]) -> Sketches:
        if len(spans) != 1:
            return read(spans, interface)
        last = self._last
        if last is None or not (self._is_constant or spans.equals(last.spans)[0]):
            last = self._last = read(spans if self._is_constant else spans.copy(), interface)
        return last


def reopen(kind: Kind, spans: Spans) -> Sketches:
    """For sketches of one kind that this process wrote or has validated, and that go on to its `extend`."""
    sketches = Sketches(spans, np.zeros(len(spans), HEADER))
    with _writable_subset(
        sketches, spans.sizes != NULL if spans.sizes.min(initial=0) == NULL else slice(None)
    ) as present:
        present.headers["kind"], present.headers["seed"] = kind.code, DEFAULT_SEED
        _check_kind(kind, present, kind.check_before_extend if isinstance(kind, ReopensCheaply) else kind.check)
    return sketches


def inspect(spans: Spans) -> Sketches:
    """Validate all, leaving the verdicts in the headers' `fault`."""
    sketches = _inspect_outer(spans)
    for kind in _CONTAINER_KINDS:
        if (rows := (sketches.headers["kind"] == kind.code) & (sketches.headers["fault"] == faults.SOUND)).any():
            with _writable_subset(sketches, rows) as containers:
                kind.check_inner_sketches(
                    containers, [_inspect_outer(inner) for inner in kind.inner_sketches(containers)]
                )
    return sketches


def _inspect_outer(spans: Spans) -> Sketches:
    sketches = Sketches(spans, np.zeros(len(spans), HEADER))
    run_all(lambda rows: _check_with_retry(sketches[rows]), task_slices(spans))
    return sketches


def holds_sketches(spans: Spans) -> bool:
    """Whether all of these are sound sketches or nulls."""
    return not inspect(spans).headers["fault"].any()


def _magic_bytes_table() -> IntRows:
    """For each signature: a mask and a value for the first 8 bytes, the least size, the kind and the fault."""
    rows = []
    for kind in KINDS.values():
        for pattern, fault, min_size in kind.magic_bytes():
            digits = re.sub("[^.]", "f", pattern), pattern
            words = [
                int.from_bytes(bytes.fromhex(hex_text.replace(".", "0")), "little", signed=False) for hex_text in digits
            ]
            rows.append((*words, min_size, NO_KIND if fault else kind.code, fault))
    return np.array(sorted(dict.fromkeys(rows), key=lambda row: row[_FAULT]), np.uint64).view(np.int64)


_MASK, _VALUE, _MIN_SIZE, _KIND, _FAULT = range(5)
_MAGIC_BYTES = _magic_bytes_table()


def kinds_tried_before(kind: Kind) -> list[Kind]:
    """The kinds as which this one's bytes may be checked first, since they can begin alike."""
    patterns = _MAGIC_BYTES[_MAGIC_BYTES[:, _FAULT] == faults.SOUND]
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
    """Set the kind or else the fault, by the first signature that fits and is of a later kind than the header has."""
    for row in range(len(sketches.sizes)):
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
    """Some formats have no magic number, so bytes that fail as one kind may yet be sound as a later one."""
    _identify_and_check(sketches)
    headers = sketches.headers
    if headers["fault"].any():
        failed_rows = np.flatnonzero((headers["fault"] != faults.SOUND) & (headers["kind"] != NO_KIND))
        retried = Sketches(sketches.spans[failed_rows], np.zeros(len(failed_rows), HEADER))
        retried.headers["kind"] = headers["kind"][failed_rows]
        _identify_and_check(retried)
        explains_more = (retried.headers["kind"] != NO_KIND) & (headers["fault"][failed_rows] == faults.UNKNOWN_VERSION)
        use_retry = (retried.headers["fault"] == faults.SOUND) | explains_more
        headers[failed_rows[use_retry]] = retried.headers[use_retry]


def _identify_and_check(sketches: Sketches) -> None:
    _identify(sketches.arrays, _MAGIC_BYTES)
    for kind, rows in split_by_kind(sketches.headers):
        with _writable_subset(sketches, rows) as kind_sketches:
            _check_kind(kind, kind_sketches, kind.check)


def _check_kind(kind: Kind, sketches: Sketches, check: Callable[[Sketches], None]) -> None:
    kind.open(sketches)
    has_body = (sketches.headers["fault"] == faults.SOUND) & ~sketches.headers["empty"]
    if has_body.any():
        with _writable_subset(sketches, slice(None) if has_body.all() else has_body) as bodies:
            check(bodies)


@contextlib.contextmanager
def _writable_subset(sketches: Sketches, rows: Rows) -> Iterator[Sketches]:
    """Some rows, such that changes to their headers reach the whole."""
    subset = sketches[rows]
    yield subset
    if not isinstance(rows, slice):
        sketches.headers[rows] = subset.headers


def _error_message(serialized: bytes, header: Any, interface: type[Kind]) -> str:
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
    return f"{message}; {remedy_for_text(serialized) or 'if these are not sketches, ' + build_first(interface)}"


def _has_magic_number(kind: Kind) -> bool:
    """Without one, a few raw values in a hundred begin like a sketch."""
    return all(len(magic.pattern.replace(".", "")) >= _MIN_MAGIC_DIGITS for magic in kind.magic_bytes())


def remedy_for_text(text: bytes) -> str | None:
    """Advice if this looks like a sketch that was written out as text."""
    prefix = 2 if text[:2].lower() in (b"0x", b"\\x") else 0
    for encoding, decode, prefix_length in [("hex", binascii.a2b_hex, prefix), ("base64", binascii.a2b_base64, 0)]:
        with contextlib.suppress(binascii.Error):
            decoded = np.frombuffer(decode(text[prefix_length:]), np.uint8)
            if holds_sketches(Spans.cut(decoded, np.array([0, len(decoded)]))):
                slice_call = f".str.slice({prefix_length})" if prefix_length else ""
                return f'this looks like {encoding} text: decode it with {slice_call}.str.decode("{encoding}")'
    return None
