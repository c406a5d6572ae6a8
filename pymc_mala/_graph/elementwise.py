"""Apply a scalar Op to arrays, in the types that PyTensor's compiled code uses."""

import functools
import pkgutil
from collections.abc import Sequence

import numpy as np
from pytensor.scalar import ScalarOp


def through_numpy(op: ScalarOp, dtype: str, arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    """Apply the NumPy or SciPy function that an Op names, if it names one.

    NumPy would choose a type from the inputs, such as float16 for the log of int8. Its float32
    functions also round worse than C's, so those are computed in float64.
    """
    if (spec := getattr(op, "nfunc_spec", None)) is None:
        return None
    function = pkgutil.resolve_name(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
    if function is not np.where and dtype != "bool":
        is_real = not any(x.dtype.kind == "c" for x in arrays)
        arrays = [x.astype(dtype, copy=False) if is_real else x for x in arrays]
        if dtype == "float32" and is_real and len(arrays) == spec[1]:
            arrays = [x.astype("float64") for x in arrays]
    result = function(*arrays) if len(arrays) == spec[1] else functools.reduce(function, arrays)
    return np.asarray(result).astype(dtype, copy=False)
