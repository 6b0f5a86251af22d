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
from polars_sketch.kinds.toolkit.datasketches import unread_family

# What one sketch costs apart from its bytes, for cutting a column into equal tasks.
_OVERHEAD_BYTES = 64
_SAMPLES = 1 << 14
_HOLDERS = [kind for kind in KINDS.values() if isinstance(kind, HoldsSketches)]
_MAGIC_DIGITS = 6  # A signature with three fixed bytes counts as a magic number.


def task_slices(*columns: Spans) -> list[slice]:
    """Runs of rows that each make about one task's work. Of a long column only a sample is weighed."""
    count = len(columns[0])
    step = count // _SAMPLES + 1
    cost = sum(column.sizes[::step] + _OVERHEAD_BYTES for column in columns)
    runs = weighted_slices(offsets_of(cost) * step, TASK_BYTES)
    return [slice(run.start * step, min(run.stop * step, count)) for run in runs]


def running_cost(spans: Spans) -> Ints:
    return offsets_of(spans.sizes + _OVERHEAD_BYTES)


def read(spans: Spans, interface: type[Kind] = Kind) -> Sketches:
    """Validate all, or raise for the first that is not a sound sketch. The query's `interface` serves the advice."""
    sketches = inspect(spans)
    if sketches.headers["fault"].any():
        row = int(np.flatnonzero(sketches.headers["fault"])[0])
        raise SketchError(_explain(spans.item(row), sketches.headers[row], interface))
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
    with _part_of(sketches, spans.sizes != NULL if spans.sizes.min(initial=0) == NULL else slice(None)) as own:
        own.headers["kind"], own.headers["seed"] = kind.code, DEFAULT_SEED
        _check_kind(kind, own, kind.check_before_extend if isinstance(kind, ReopensCheaply) else kind.check)
    return sketches


def inspect(spans: Spans) -> Sketches:
    """Validate all, leaving the verdicts in the headers' `fault`."""
    sketches = _without_parts(spans)
    for kind in _HOLDERS:
        if (rows := (sketches.headers["kind"] == kind.code) & (sketches.headers["fault"] == faults.SOUND)).any():
            with _part_of(sketches, rows) as own:
                kind.check_parts(own, [_without_parts(part) for part in kind.parts(own)])
    return sketches


def _without_parts(spans: Spans) -> Sketches:
    sketches = Sketches(spans, np.zeros(len(spans), HEADER))
    run_all(lambda rows: _inspect(sketches[rows]), task_slices(spans))
    return sketches


def holds_sketches(spans: Spans) -> bool:
    """Whether all of these are sound sketches or nulls."""
    return not inspect(spans).headers["fault"].any()


def _signature_table() -> IntRows:
    """For each signature: a mask and a value for the first 8 bytes, the least size, the kind and the fault."""
    rows = []
    for kind in KINDS.values():
        for pattern, fault, least_size in kind.magic_bytes():
            digits = re.sub("[^.]", "f", pattern), pattern
            words = [int.from_bytes(bytes.fromhex(one.replace(".", "0")), "little", signed=False) for one in digits]
            rows.append((*words, least_size, NO_KIND if fault else kind.code, fault))
    return np.array(sorted(dict.fromkeys(rows), key=lambda row: row[_FAULT]), np.uint64).view(np.int64)


_MASK, _VALUE, _LEAST_SIZE, _KIND, _FAULT = range(5)
_SIGNATURES = _signature_table()


def kinds_tried_before(kind: Kind) -> list[Kind]:
    """The kinds as which this one's bytes may be checked first, since they can begin alike."""
    sound = _SIGNATURES[_SIGNATURES[:, _FAULT] == faults.SOUND]
    own, earlier = sound[sound[:, _KIND] == kind.code, None], sound[sound[:, _KIND] < kind.code]
    clash = (own[..., _VALUE] ^ earlier[:, _VALUE]) & own[..., _MASK] & earlier[:, _MASK]
    return [KINDS[code] for code in np.unique(earlier[(clash == 0).any(axis=0), _KIND])]


@kernel
def _identify(sketches: SketchArrays, magic_bytes: IntRows) -> None:
    """Set the kind or else the fault, by the first signature that fits and is of a later kind than the header has."""
    for row in range(len(sketches.sizes)):
        size, header = sketches.sizes[row], sketches.headers[row]
        if size == NULL:
            continue
        image, start = span_at(sketches, row), 0
        for at in range(min(size, 8)):
            start |= read_u8(image, at) << 8 * at
        tried, header.kind = header.kind, NO_KIND
        header.seed = DEFAULT_SEED
        header.fault = faults.UNKNOWN_FORMAT if size >= 8 else faults.NO_HEADER if size else faults.NO_BYTES
        for at in range(len(magic_bytes)):
            fits = start & magic_bytes[at, _MASK] == magic_bytes[at, _VALUE] and size >= magic_bytes[at, _LEAST_SIZE]
            if fits and (tried == NO_KIND or magic_bytes[at, _KIND] > tried):
                header.kind, header.fault = magic_bytes[at, _KIND], magic_bytes[at, _FAULT]
                break


def _inspect(sketches: Sketches) -> None:
    """Some formats have no magic number, so bytes that fail as one kind may yet be sound as a later one."""
    _check_all(sketches)
    headers = sketches.headers
    if headers["fault"].any():
        failed = np.flatnonzero((headers["fault"] != faults.SOUND) & (headers["kind"] != NO_KIND))
        again = Sketches(sketches.spans[failed], np.zeros(len(failed), HEADER))
        again.headers["kind"] = headers["kind"][failed]
        _check_all(again)
        explains_more = (again.headers["kind"] != NO_KIND) & (headers["fault"][failed] == faults.UNKNOWN_VERSION)
        better = (again.headers["fault"] == faults.SOUND) | explains_more
        headers[failed[better]] = again.headers[better]


def _check_all(sketches: Sketches) -> None:
    _identify(sketches.arrays, _SIGNATURES)
    for kind, rows in split_by_kind(sketches.headers):
        with _part_of(sketches, rows) as own:
            _check_kind(kind, own, kind.check)


def _check_kind(kind: Kind, sketches: Sketches, check: Callable[[Sketches], None]) -> None:
    kind.open(sketches)
    filled = (sketches.headers["fault"] == faults.SOUND) & ~sketches.headers["empty"]
    if filled.any():
        with _part_of(sketches, slice(None) if filled.all() else filled) as bodies:
            check(bodies)


@contextlib.contextmanager
def _part_of(sketches: Sketches, rows: Rows) -> Iterator[Sketches]:
    """Some rows, such that changes to their headers reach the whole."""
    part = sketches[rows]
    yield part
    if not isinstance(rows, slice):
        sketches.headers[rows] = part.headers


def _explain(image: bytes, header: Any, interface: type[Kind]) -> str:
    kind, fault = KINDS.get(header["kind"]), header["fault"]
    what = f"{len(image)} bytes starting {image[:8].hex(' ')}" if image else "0 bytes"
    message = f"not a valid {kind.name + ' ' if kind else ''}sketch ({what}): {faults.CAUSES[fault]}"
    if kind and fault == faults.BAD_SIZE:
        found = [(kind.size, header["k"]), (kind.extra, header["extra"])]
        wrong = [(one, value) for one, value in found if one.name and not one.lowest <= value <= one.highest]
        message += "".join(
            f": {one.name} must be {one.lowest} to {one.highest}, got {value}" for one, value in wrong[:1]
        )
    if fault == faults.UNKNOWN_FORMAT and (family := unread_family(image)):
        message += f"; it begins like DataSketches' {family} sketch, which cannot be read here"
    if fault in faults.WELL_EXPLAINED or (_has_magic_number(kind) if kind else fault == faults.UNKNOWN_VERSION):
        return message
    return f"{message}; {remedy_for_text(image) or 'if these are not sketches, ' + build_first(interface)}"


def _has_magic_number(kind: Kind) -> bool:
    """Without one, a few raw values in a hundred begin like a sketch."""
    return all(len(signature.pattern.replace(".", "")) >= _MAGIC_DIGITS for signature in kind.magic_bytes())


def remedy_for_text(text: bytes) -> str | None:
    """Advice if this looks like a sketch that was written out as text."""
    prefix = 2 if text[:2].lower() in (b"0x", b"\\x") else 0
    for encoding, decode, skipped in [("hex", binascii.a2b_hex, prefix), ("base64", binascii.a2b_base64, 0)]:
        with contextlib.suppress(binascii.Error):
            decoded = np.frombuffer(decode(text[skipped:]), np.uint8)
            if holds_sketches(Spans.cut(decoded, np.array([0, len(decoded)]))):
                trim = f".str.slice({skipped})" if skipped else ""
                return f'this looks like {encoding} text: decode it with {trim}.str.decode("{encoding}")'
    return None
