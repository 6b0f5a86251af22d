"""The structs of Arrow's C data interface, which pass arrays to and from Polars."""

import ctypes

_NUMBER, _POINTER = ctypes.c_int64, ctypes.c_void_p

POINTER_SIZE = ctypes.sizeof(_POINTER)
# Indices into an array's `buffers`. Only string views have data buffers. After the data buffers comes one more buffer,
# which holds their sizes.
VALIDITY_BUFFER, VALUES_BUFFER, FIRST_DATA_BUFFER = range(3)
NULLABLE = 2  # One of a schema's `flags`.

# The name of a native function for `ArrowArray.release`, which frees `private_data` with `PyMem_RawFree`. A Python
# callback would be unsafe, because Polars releases arrays on any thread, and also while Python shuts down.
RELEASE_ARRAY = "polars_sketch_release_array"


class ArrowArray(ctypes.Structure):
    _fields_ = (
        ("length", _NUMBER),
        ("null_count", _NUMBER),
        ("offset", _NUMBER),
        ("n_buffers", _NUMBER),
        ("n_children", _NUMBER),
        ("buffers", _POINTER),
        ("children", _POINTER),
        ("dictionary", _POINTER),
        ("release", _POINTER),
        ("private_data", _POINTER),
    )


class ArrowSchema(ctypes.Structure):
    _fields_ = (
        ("format", ctypes.c_char_p),
        ("name", ctypes.c_char_p),
        ("metadata", ctypes.c_char_p),
        ("flags", _NUMBER),
        ("n_children", _NUMBER),
        ("children", _POINTER),
        ("dictionary", _POINTER),
        ("release", _POINTER),
        ("private_data", _POINTER),
    )


class ArrowArrayStream(ctypes.Structure):
    _fields_ = (
        ("get_schema", _POINTER),
        ("get_next", _POINTER),
        ("get_last_error", _POINTER),
        ("release", _POINTER),
        ("private_data", _POINTER),
    )
