"""Vectors of 16 numbers as a numba type, and the decorator of the compiled kernels.

numba vectorizes a loop only where it can prove that arrays do not overlap, which a stencil's do. With
explicit vectors nothing is left to chance, and LLVM splits them to fit the registers of any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike

from .continuum import Array

WIDTH = 16
FUSE = ("contract",)  # a product and a sum may become one instruction; nothing is reordered
_INDEX = ir.IntType(32)

# An intrinsic is called without its first parameter, which numba's annotations do not know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a loop, threaded if it has a `prange`. Its cache lies here or in the user's home."""
    threaded = {"prange": True} if "prange" in function.__code__.co_names else False
    options: dict[str, Any] = {"parallel": threaded, "nogil": True, "error_model": "numpy"}
    try:
        compiled: Callable[..., Any] = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to
        compiled = numba.njit(**options)(function)
    return compiled


def aligned_zeros(count: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector straddles more lines than it must."""
    spare = np.zeros(count + WIDTH, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + count]


class Lanes(types.Type):
    """WIDTH numbers of one type, held in registers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH)
        super().__init__(manager, lanes, vector)  # type: ignore[no-untyped-call]


class Memory:
    """Emits the loads and stores of one contiguous array, which is indexed as if it were flat."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        self.builder = builder
        self.data = context.make_array(kind)(context, builder, array).data
        self.number = context.get_value_type(kind.dtype)
        self.vector = ir.VectorType(self.number, WIDTH)

    def address(self, index: Any) -> Any:
        return self.builder.gep(self.data, [_INDEX(index) if isinstance(index, int) else index])

    def load(self, index: Any) -> Any:
        return self.builder.load(self._wide(index), align=4, typ=self.vector)

    def store(self, index: Any, value: Any) -> None:
        self.builder.store(value, self._wide(index), align=4)

    def scalar(self, index: Any) -> Any:
        return self.builder.load(self.address(index), typ=self.number)

    def _wide(self, index: Any) -> Any:
        return self.builder.bitcast(self.address(index), self.vector.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Emits a choice of lanes from two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def splat(builder: Any, number: Any) -> Any:
    """Emits a vector with one number in all lanes."""
    single = builder.insert_element(ir.VectorType(number.type, WIDTH)(None), number, _INDEX(0))
    return shuffle(builder, single, single, [0] * WIDTH)


def _convert(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """Emits a number or a vector as a vector of `dtype`."""
    if not isinstance(kind, Lanes):
        return splat(builder, context.cast(builder, value, kind, dtype))
    if kind.dtype == dtype:
        return value
    change = builder.fpext if dtype == types.float64 else builder.fptrunc
    return change(value, context.get_value_type(Lanes(dtype)))


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH]"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return Memory(context, builder, array, values[0]).load(values[1])

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """array[start : start + WIDTH] = value"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _convert(context, builder, values[2], value, array.dtype)
        Memory(context, builder, array, values[0]).store(values[1], vector)

    return types.void(array, types.intp, value), emit


@intrinsic
def widen(typing: Any, value: Any) -> Any:
    """A number or a vector as a vector of float64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _convert(context, builder, values[0], value, types.float64)

    return Lanes(types.float64)(value), emit


@intrinsic
def masked(typing: Any, value: Any, mask: Any) -> Any:
    """`value` where `mask` is positive, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        keep = builder.fcmp_ordered(">", values[1], values[1].type(None))
        return builder.select(keep, values[0], values[0].type(None))

    return value(value, mask), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes, in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) > 0:
            low, high = (shuffle(builder, vector, vector, list(range(i, i + half))) for i in (0, half))
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, _INDEX(0))

    return value.dtype(value), emit


def _arithmetic(operation: Any, instruction: str) -> None:
    """Defines `a op b` for a vector b, whose type the result has, and a vector or a number a."""

    @intrinsic
    def combine(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = _convert(context, builder, values[0], a, b.dtype)
            return getattr(builder, instruction)(first, values[1], flags=FUSE)

        return b(a, b), emit

    @overload(operation, strict=False)
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: combine(a, b)) if isinstance(b, Lanes) else None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
