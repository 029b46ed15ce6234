"""Third-order Lagrange interpolation of many channels at once."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bids_qmri.parallel import kernel

LANES = 16


@kernel
def lagrange_weights(t: np.float32) -> tuple[np.float32, ...]:
    """Weights of the samples at -1, 0, 1 and 2, for a point at t."""
    one, half, sixth = np.float32(1), np.float32(1 / 2), np.float32(1 / 6)
    a, c, d = t + one, t - one, t - one - one
    return -t * c * d * sixth, a * c * d * half, -a * t * d * half, a * t * c * sixth


@kernel
def neighbours(index: int, count: int, stride: int) -> tuple[int, ...]:
    """Offsets of the four samples around `index`, repeating the edge."""
    return (
        max(index - 1, 0) * stride,
        index * stride,
        min(index + 1, count - 1) * stride,
        min(index + 2, count - 1) * stride,
    )


@intrinsic
def weighted_sum(_: Any, data: Any, start: Any, offsets: Any, weights: Any, out: Any, target: Any) -> Any:
    """Sum weighted samples over some axes for the `LANES` values from `start` on, into flat `out` from `target` on.

    `data` is float32 or int16. `offsets` and `weights` hold a tuple for each axis. The caller keeps all lanes within
    both arrays. This is written as vector instructions, since the compiler does not vectorise a loop as short as one
    over the channels.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), LANES)
        source, result = (context.make_array(signature.args[n])(context, builder, args[n]).data for n in (0, 4))
        steps, factors = (
            [cgutils.unpack_tuple(builder, axis) for axis in cgutils.unpack_tuple(builder, args[n])] for n in (2, 3)
        )

        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))

        def total(axis: int, pointer: Any) -> Any:
            if axis == len(steps) and isinstance(signature.args[0].dtype, types.Integer):
                stored = ir.VectorType(pointer.type.pointee, LANES)
                return builder.sitofp(builder.load(builder.bitcast(pointer, stored.as_pointer()), align=2), vector)
            if axis == len(steps):
                return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)
            pairs = zip(steps[axis], factors[axis], strict=True)
            terms = [
                builder.fmul(spread(w), total(axis + 1, builder.gep(pointer, [step])), flags=["contract"])
                for step, w in pairs
            ]
            for term in terms[1:]:
                terms[0] = builder.fadd(terms[0], term, flags=["contract"])
            return terms[0]

        place = builder.bitcast(builder.gep(result, [args[5]]), vector.as_pointer())
        builder.store(total(0, builder.gep(source, [args[1]])), place, align=4)
        return context.get_dummy_value()

    return types.void(data, start, offsets, weights, out, target), generate
