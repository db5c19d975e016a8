"""Small-matrix algebra in place. `size` is the order, so that a constant one unrolls the loops."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from scpf_torch.kernels.compiled.jit import Floats, inlined
from scpf_torch.kernels.interface import TINY


def _scratch(typing: Any, axes: Any) -> Any:
    """An empty array for the caller's own use, with the lengths of a tuple of `jit.axes_of`.

    Where those unroll it lies on the stack, so that its numbers can stay in registers.
    """
    kind = types.Array(types.float64, len(axes), "C")
    signature = kind(axes)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if not all(isinstance(axis, types.BaseTuple) for axis in axes):
            on_heap = _vector if len(axes) == 1 else _matrix
            return context.compile_internal(builder, on_heap, signature, values)
        shape, array = [len(axis) for axis in axes], context.make_array(kind)(context, builder)
        data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), math.prod(shape))
        strides = [8 * math.prod(shape[k + 1 :]) for k in range(len(shape))]
        context.populate_array(
            array,
            data=data,
            shape=[cgutils.intp_t(x) for x in shape],
            strides=[cgutils.intp_t(x) for x in strides],
            itemsize=8,
            meminfo=None,
        )
        return array._getvalue()

    return signature, generate


def _vector(axes: Any) -> Floats:
    return np.empty(len(axes[0]))


def _matrix(axes: Any) -> Floats:
    return np.empty((len(axes[0]), len(axes[1])))


scratch: Any = intrinsic(_scratch)


@inlined
def factor(matrix: Floats, size: int) -> float:
    """Overwrite a covariance's lower triangle with its Cholesky root; return 1 / det(root).

    The diagonal is stored inverted, as every use divides by it.
    """
    scale = 1.0
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = rest * matrix[column, column]
            else:
                matrix[row, row] = 1 / math.sqrt(max(rest, TINY))
        scale *= matrix[row, row]
    return scale


@inlined
def whiten(root: Floats, vector: Floats, size: int) -> float:
    """Overwrite a vector with root^-1 vector; return its squared length."""
    length = 0.0
    for row in range(size):
        rest = vector[row]
        for k in range(row):
            rest -= root[row, k] * vector[k]
        vector[row] = rest * root[row, row]
        length += vector[row] ** 2
    return length


@inlined
def wrapped(difference: float, period: float) -> float:
    """The difference the short way round, where the period is not 0."""
    return difference - period * np.rint(difference / period) if period > 0 else difference
