"""Reading MessagePack, in which Polars serialises its plans."""

import io
import struct
from typing import Any

_CONSTANTS = {0xC0: None, 0xC2: False, 0xC3: True}
# By a token's first byte: the `struct` format of the number that follows. For the last four, that number is a size.
_NUMBERS = dict(zip(range(0xCA, 0xD4), "fdBHIQbhiq", strict=True))
_BINARIES = {0xC4: "B", 0xC5: "H", 0xC6: "I"}
_TEXTS = {0xD9: "B", 0xDA: "H", 0xDB: "I"}
_ARRAYS = {0xDC: "H", 0xDD: "I"}
_MAPS = {0xDE: "H", 0xDF: "I"}
# These first bytes hold the size themselves.
_SHORT_MAPS, _SHORT_ARRAYS, _SHORT_TEXTS = range(0x80, 0x90), range(0x90, 0xA0), range(0xA0, 0xC0)


def decoded(data: bytes) -> Any:
    """The first value in `data`. Raises ValueError if it is cut short, or holds an extension type."""
    return _read_value(io.BytesIO(data))


def _read_value(stream: io.BytesIO) -> Any:
    first = _read_bytes(stream, 1)[0]
    if first < 0x80 or first >= 0xE0:
        return int.from_bytes([first], signed=True)
    if first in _CONSTANTS:
        return _CONSTANTS[first]
    if first in _NUMBERS:
        return _read_number(stream, _NUMBERS[first])
    if first in _BINARIES:
        return _read_bytes(stream, _read_number(stream, _BINARIES[first]))

    def size(short: range, long: dict[int, str]) -> int:
        return first - short.start if first in short else _read_number(stream, long[first])

    if first in _SHORT_TEXTS or first in _TEXTS:
        return _read_bytes(stream, size(_SHORT_TEXTS, _TEXTS)).decode()
    if first in _SHORT_ARRAYS or first in _ARRAYS:
        return [_read_value(stream) for _ in range(size(_SHORT_ARRAYS, _ARRAYS))]
    if first in _SHORT_MAPS or first in _MAPS:
        return {_read_value(stream): _read_value(stream) for _ in range(size(_SHORT_MAPS, _MAPS))}
    raise ValueError(f"no MessagePack value that is known here starts with {first:#x}")


def _read_number(stream: io.BytesIO, code: str) -> Any:
    return struct.unpack(f">{code}", _read_bytes(stream, struct.calcsize(f">{code}")))[0]


def _read_bytes(stream: io.BytesIO, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise ValueError("the MessagePack value is cut short")
    return data
