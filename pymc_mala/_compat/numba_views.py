"""Views of arrays as a few instructions. numba compiles a function for each of its own."""

from collections.abc import Sequence
from typing import Any

from numba import types
from numba.extending import intrinsic

from pymc_mala._compat.lookup import private

populate_array = private("numba.np.arrayobj.populate_array")
WRONG_SHAPE = "An array in the model does not have the shape that it was given."


def view(
    context: Any, builder: Any, old: Any, kind: Any, shape: Sequence[Any], strides: Any = None
) -> Any:
    """Return a new reference to an array's data. Only a ``kind`` of no layout needs strides."""
    if kind.layout != "A":
        strides, step = list(shape), old.itemsize
        for axis in range(kind.ndim)[:: -1 if kind.layout == "C" else 1]:
            strides[axis], step = step, builder.mul(step, shape[axis])
    new = context.make_array(kind)(context, builder)
    populate_array(new, old.data, shape, strides, old.itemsize, old.meminfo, old.parent)
    context.nrt.incref(builder, kind, new._getvalue())
    return new._getvalue()


def require_equal(context: Any, builder: Any, length: Any, expected: Any) -> None:
    """Raise, in the compiled code, unless two lengths are equal."""
    with builder.if_then(builder.icmp_signed("!=", length, expected), likely=False):
        context.call_conv.return_user_exc(builder, ValueError, (WRONG_SHAPE,))


@intrinsic
def flat(typing_context: Any, x: Any) -> Any:
    """Return a C-contiguous array as a vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old = context.make_array(x)(context, builder, args[0])
        return view(context, builder, old, signature.return_type, [old.nitems])

    return (x.copy(ndim=1)(x), generate) if x.layout == "C" else None


@intrinsic
def shaped(typing_context: Any, x: Any, shape: Any) -> Any:
    """Return a C-contiguous array in another shape."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old = context.make_array(x)(context, builder, args[0])
        lengths = [builder.extract_value(args[1], axis) for axis in range(len(shape))]
        size = context.get_constant(types.intp, 1)
        for length in lengths:
            size = builder.mul(size, length)
        require_equal(context, builder, size, old.nitems)
        return view(context, builder, old, signature.return_type, lengths)

    lengths = types.UniTuple(types.intp, len(shape))
    return (x.copy(ndim=len(shape))(x, lengths), generate) if x.layout == "C" else None
