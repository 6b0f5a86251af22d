"""Emits a kernel's entry: the native function that Python calls. It checks the arguments and releases the GIL.

Checking the arguments in Python would slow small queries, and hold the GIL for longer. The entry uses only Python's
stable ABI and the array fields that NumPy's ABI fixes, so one library works with every version of both.
`core/native.py` has the code that calls it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from polars_sketch.compiler.arrays import borrowed_array, numba_type
from polars_sketch.compiler.machine_code import ENTRY
from polars_sketch.compiler.memory import POINTER, WORD, call_external
from polars_sketch.core.kernel_types import ArrayType, expected_objects, is_struct, parameters_of

_C_INT, _VOID = ir.IntType(32), ir.VoidType()
_NULL = POINTER(None)
_PY_EQ = 2
_LONG_LONG = "L"  # A format code of `Py_BuildValue`, which returns None for no values and a tuple for several.

# The fields that follow the object header in NumPy's `PyArrayObject`, and two of its flags.
_ARRAY_FIELDS = {
    "data": POINTER,
    "ndim": _C_INT,
    "shape": WORD.as_pointer(),
    "strides": POINTER,
    "base": POINTER,
    "dtype": POINTER,
    "flags": _C_INT,
}
_C_CONTIGUOUS, _WRITEABLE = 0x1, 0x400


def entry_module(kernel: Any, function: Callable[..., Any], name: str, *, checked: bool) -> Any:
    """Return an LLVM module with the entry of one kernel. `kernel` is Numba's compile result for `function`."""
    module = kernel.target_context.create_module(name)
    entry = ir.Function(module, ir.FunctionType(POINTER, [WORD, POINTER, POINTER]), ENTRY)
    _EntryEmitter(kernel.target_context, entry, function, name).call(kernel, checked=checked)
    # `first_use.py` needs at least one call to go through the global offset table, and every entry calls this function.
    # Without such a call, LLVM creates the table without reserving space for it with llvmlite's memory manager, and
    # aborts.
    module.get_global("PyTuple_Size").attributes.add("nonlazybind")
    # Numba owns none of our arrays, so its reference counting functions can be empty.
    for counter in ("NRT_incref", "NRT_decref", "NRT_MemInfo_call_dtor"):
        ir.IRBuilder(ir.Function(module, ir.FunctionType(_VOID, [POINTER]), counter).append_basic_block()).ret_void()
    return module


class _EntryEmitter:
    """Emits the body of an entry: convert and check the arguments, call the kernel, and convert its result."""

    def __init__(self, context: Any, entry: Any, function: Callable[..., Any], name: str) -> None:
        self._context = context
        self._builder = ir.IRBuilder(entry.append_basic_block())
        self._header_size, self._expected, self._arguments = entry.args
        self._function, self._name = function, name

    def call(self, kernel: Any, *, checked: bool) -> None:
        builder = self._builder
        values = self._unbox_tuple(self._arguments, self._function, "")
        thread = call_external(builder, "PyEval_SaveThread", POINTER)
        status, result = self._context.call_internal_no_propagate(builder, kernel.fndesc, kernel.signature, values)
        call_external(builder, "PyEval_RestoreThread", _VOID, thread)
        failure = (IndexError, "an index is out of bounds") if checked else (RuntimeError, "it failed")
        self._require(builder.not_(status.is_error), *failure)
        builder.ret(self._box_result(kernel.signature.return_type, result))

    def _unbox_tuple(self, py_object: Any, owner: Callable[..., Any], prefix: str) -> list[Any]:
        """Convert the items of a Python tuple, which holds the arguments of a function or the fields of a struct."""
        declared_types, builder = parameters_of(owner), self._builder
        has_right_length = builder.icmp_signed(
            "==", call_external(builder, "PyTuple_Size", WORD, py_object), WORD(len(declared_types))
        )
        self._require(
            has_right_length, TypeError, f"expected {len(declared_types)} values: {', '.join(declared_types)}"
        )
        items = enumerate(declared_types.items())
        return [
            self._unbox(self._tuple_item(py_object, at), declared_type, prefix + name)
            for at, (name, declared_type) in items
        ]

    def _unbox(self, py_object: Any, declared_type: Any, name: str) -> Any:
        builder = self._builder
        if isinstance(declared_type, ArrayType):
            return self._unbox_array(py_object, declared_type, f"{name} must be {declared_type}")
        if is_struct(declared_type):
            self._require(
                self._is_instance(py_object, declared_type), TypeError, f"{name} must be a {declared_type.__name__}"
            )
            return self._context.make_tuple(
                builder, numba_type(declared_type), self._unbox_tuple(py_object, declared_type, f"{name}.")
            )
        if declared_type is bool:
            value = builder.icmp_signed("!=", call_external(builder, "PyObject_IsTrue", _C_INT, py_object), _C_INT(0))
        elif declared_type is int:
            value = call_external(builder, "PyLong_AsLongLong", WORD, py_object)
        elif declared_type is float:
            value = call_external(builder, "PyFloat_AsDouble", ir.DoubleType(), py_object)
        else:
            raise TypeError(f"kernel {self._name}: {name} must be declared as an array, a struct, int, float or bool")
        converted = cgutils.is_null(builder, call_external(builder, "PyErr_Occurred", POINTER))
        self._require(
            converted, TypeError, f"{name} must be {'a 64-bit int' if declared_type is int else declared_type.__name__}"
        )
        return value

    def _unbox_array(self, py_object: Any, declared_type: ArrayType, message: str) -> Any:
        builder = self._builder
        self._require(self._is_instance(py_object, np.ndarray), TypeError, message)
        layout = ir.LiteralStructType(_ARRAY_FIELDS.values()).as_pointer()
        loaded = builder.load(builder.bitcast(builder.gep(py_object, [self._header_size]), layout))
        field = {name: builder.extract_value(loaded, at) for at, name in enumerate(_ARRAY_FIELDS)}

        flags = _C_INT(_C_CONTIGUOUS | _WRITEABLE * declared_type.writable)
        dtypes = field["dtype"], self._expected_object(declared_type.dtype)
        same_dtype = call_external(builder, "PyObject_RichCompareBool", _C_INT, *dtypes, _C_INT(_PY_EQ))
        fits = builder.icmp_signed("==", same_dtype, _C_INT(1))
        fits = builder.and_(fits, builder.icmp_signed("==", field["ndim"], _C_INT(declared_type.ndim)))
        fits = builder.and_(fits, builder.icmp_signed("==", builder.and_(field["flags"], flags), flags))
        self._require(fits, TypeError, message)

        shape = [builder.load(builder.gep(field["shape"], [WORD(axis)])) for axis in range(declared_type.ndim)]
        return borrowed_array(self._context, builder, numba_type(declared_type), field["data"], shape)

    def _box_result(self, result_type: Any, result: Any) -> Any:
        """Convert the result to a Python object. A kernel returns None, a bool, an int or a tuple of ints."""
        builder, context = self._builder, self._context
        if result_type == types.boolean:
            return call_external(builder, "PyBool_FromLong", POINTER, builder.zext(result, WORD))
        if isinstance(result_type, types.BaseTuple):
            typed_values = list(zip(result_type, cgutils.unpack_tuple(builder, result), strict=True))
        else:
            typed_values = [] if result_type == types.void else [(result_type, result)]
        if not all(isinstance(value_type, types.Integer) for value_type, _ in typed_values):
            raise TypeError(f"kernel {self._name} returns {result_type}, not None, a bool, an int or a tuple of ints")
        signature = ir.FunctionType(POINTER, [POINTER], var_arg=True)
        build_value = cgutils.get_or_insert_function(builder.module, signature, "Py_BuildValue")
        numbers = [context.cast(builder, value, value_type, types.int64) for value_type, value in typed_values]
        return builder.call(build_value, [self._c_string(_LONG_LONG * len(numbers)), *numbers])

    def _require(self, condition: Any, error: type[Exception], message: str) -> None:
        """Make the entry raise this error unless the condition holds."""
        builder = self._builder
        with builder.if_then(builder.not_(condition), likely=False):
            # The symbol PyExc_TypeError cannot be used. Numba registers it with llvmlite's loader as the class itself,
            # instead of a pointer to the class.
            error_class, text = self._expected_object(error), self._c_string(f"kernel {self._name}: {message}")
            call_external(builder, "PyErr_SetString", _VOID, error_class, text)
            builder.ret(_NULL)

    def _is_instance(self, py_object: Any, expected_class: type) -> Any:
        """Check the object's actual class. `isinstance` would trust a `__class__` attribute."""
        builder = self._builder
        actual_class = call_external(builder, "PyObject_Type", POINTER, py_object)
        is_subtype = call_external(
            builder, "PyType_IsSubtype", _C_INT, actual_class, self._expected_object(expected_class)
        )
        call_external(builder, "Py_DecRef", _VOID, actual_class)
        return builder.icmp_signed("!=", is_subtype, _C_INT(0))

    def _expected_object(self, class_or_dtype: Any) -> Any:
        """Load a class or a dtype from `expected_objects`, which the caller passes next to the arguments."""
        index = next(at for at, candidate in enumerate(expected_objects(self._function)) if candidate is class_or_dtype)
        return self._tuple_item(self._expected, index)

    def _tuple_item(self, items: Any, at: int) -> Any:
        return call_external(self._builder, "PyTuple_GetItem", POINTER, items, WORD(at))

    def _c_string(self, text: str) -> Any:
        return self._context.insert_const_string(self._builder.module, text)
