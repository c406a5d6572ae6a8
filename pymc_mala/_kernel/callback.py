"""A Python function that compiled code can call in place of a density."""

import ctypes
from collections.abc import Callable

import numpy as np

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.POINTER(ctypes.c_double)] * 3)


class Callback:
    """Its ``address`` calls ``function(position, out)``, for as long as the object lives.

    No error can pass through compiled code, so one goes to ``failed``, and all results are NaN.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray, np.ndarray], float],
        sizes: tuple[int, int],
        failed: Callable[[BaseException], None],
    ) -> None:
        def call(position: ctypes.Array, out: ctypes.Array, _: object) -> float:
            x, results = map(_vector, (position, out), sizes)
            try:
                return function(x, results)
            except BaseException as error:
                results[:] = np.nan
                failed(error)
                return np.nan

        self._code = _SIGNATURE(call)
        self.address = ctypes.cast(self._code, ctypes.c_void_p).value or 0


def _vector(pointer: ctypes.Array, size: int) -> np.ndarray:
    return np.ctypeslib.as_array(pointer, (size,)) if size else np.zeros(0)
