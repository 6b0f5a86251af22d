"""The Numba types of kernel arguments: arrays, and structs of arrays and numbers."""

import operator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model

from polars_sketch.compiler.memory import WORD
from polars_sketch.core.kernel_types import ArrayType, is_struct, parameters_of


class PlainArray(types.Array):  # type: ignore[misc]
    """A contiguous array that does not support negative indices.

    Numba's general code for accessing an element is ten times as long, which slows compiling. Its check for a negative
    index also slows loops.
    """

    def __init__(self, element: Any, ndim: int, *, writable: bool) -> None:
        name = f"{'writable' if writable else 'readonly'} plain array({element}, {ndim}d)"
        super().__init__(element, ndim, "C", readonly=not writable, name=name, aligned=False)

    def copy(self, **changes: Any) -> Any:
        """Numba calls this for the type of a slice or a row."""
        general = super().copy(**changes)
        return PlainArray(general.dtype, general.ndim, writable=general.mutable) if general.layout == "C" else general


register_model(PlainArray)(models.ArrayModel)

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}


def numba_type(declared_type: Any) -> Any:
    """Return the Numba type for a type that `kernel_types.declared_type_of` gave."""
    if isinstance(declared_type, ArrayType):
        return PlainArray(numba.from_dtype(declared_type.dtype), declared_type.ndim, writable=declared_type.writable)
    if is_struct(declared_type):
        return types.BaseTuple.from_types(
            [numba_type(field) for field in parameters_of(declared_type).values()], declared_type
        )
    return _SCALARS.get(declared_type) or numba.from_dtype(np.dtype(declared_type))


def borrowed_array(context: Any, builder: Any, array_type: Any, pointer: Any, shape: list[Any]) -> Any:
    """Emit an array that points to memory which something else owns."""
    model, array = context.data_model_manager[array_type], context.get_constant_null(array_type)
    item_size = WORD(context.get_abi_sizeof(context.get_data_type(array_type.dtype)))
    count = WORD(1)
    for axis in reversed(range(array_type.ndim)):
        array = builder.insert_value(array, shape[axis], [model.get_field_position("shape"), axis])
        array = builder.insert_value(array, builder.mul(count, item_size), [model.get_field_position("strides"), axis])
        count = builder.mul(count, shape[axis])
    data = builder.bitcast(pointer, context.get_data_type(array_type.dtype).as_pointer())
    for name, value in ("data", data), ("nitems", count), ("itemsize", item_size):
        array = builder.insert_value(array, value, model.get_field_position(name))
    return array


def field_of(context: Any, builder: Any, array_type: Any, array: Any, name: str) -> Any:
    """Emit a read of `data`, `nitems`, `itemsize` or `shape`.

    Numba's array proxy would copy the fields through memory.
    """
    return builder.extract_value(array, context.data_model_manager[array_type].get_field_position(name))


def _element_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (array_type, index_type), (array, index) = signature.args[:2], values[:2]
    if isinstance(index_type, types.Integer):
        indices = [(index, index_type)]
    else:
        indices = [(builder.extract_value(index, axis), axis_type) for axis, axis_type in enumerate(index_type)]
    shape, position = field_of(context, builder, array_type, array, "shape"), None
    for axis, (value, value_type) in enumerate(indices):
        at, length = context.cast(builder, value, value_type, types.intp), builder.extract_value(shape, axis)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, at, length)
        position = at if position is None else builder.add(builder.mul(position, length), at)
    return builder.gep(field_of(context, builder, array_type, array, "data"), [position], inbounds=True)


def _indexes_single_element(signature: Any) -> bool:
    array_type, index = signature.args[:2]
    indices = [index] if isinstance(index, types.Integer) else list(index)
    return len(indices) == array_type.ndim and all(isinstance(index_type, types.Integer) for index_type in indices)


def _use_general_implementation(function: Any, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    general = signature.replace(args=(types.Array.copy(signature.args[0]), *signature.args[1:]))
    return context.get_function(function, general)(builder, values)


@lower_builtin(operator.getitem, PlainArray, types.Integer)
@lower_builtin(operator.getitem, PlainArray, types.BaseTuple)
def _get_element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if not _indexes_single_element(signature):
        return _use_general_implementation(operator.getitem, context, builder, signature, values)
    pointer = _element_pointer(context, builder, signature, values)
    return context.unpack_value(builder, signature.args[0].dtype, pointer, align=1)


@lower_builtin(operator.setitem, PlainArray, types.Integer, types.Any)
@lower_builtin(operator.setitem, PlainArray, types.BaseTuple, types.Any)
def _set_element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if not _indexes_single_element(signature):
        return _use_general_implementation(operator.setitem, context, builder, signature, values)
    element = signature.args[0].dtype
    value = context.cast(builder, values[2], signature.args[2], element)
    context.pack_value(builder, element, value, _element_pointer(context, builder, signature, values), align=1)
    return context.get_dummy_value()


@lower_builtin(len, PlainArray)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(field_of(context, builder, signature.args[0], values[0], "shape"), 0)
