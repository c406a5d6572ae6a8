"""A transform for bounds that differ in kind from one coordinate to the next."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, Transform
from pytensor.tensor import TensorVariable


class Box(Transform):
    """PyMC's ``Interval`` on each group of coordinates: bounded below, above, or on both sides.

    One ``Interval`` over them all would have a NaN gradient wherever a bound is infinite.
    """

    name = "interval"

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._size, self._ndim = lower.size, lower.ndim
        lower, upper = lower.ravel(), upper.ravel()
        self._groups = []
        for below, above in (True, False), (False, True), (True, True):
            where = np.flatnonzero((np.isfinite(lower) == below) & (np.isfinite(upper) == above))
            bounds = lower[where] if below else None, upper[where] if above else None
            if where.size:
                self._groups.append((where, Interval(bounds_fn=lambda bounds=bounds: bounds)))

    def _apply(
        self, method: str, value: TensorVariable, unbounded: TensorVariable
    ) -> TensorVariable:
        value = pt.as_tensor(value)
        shape = [*(value.shape[axis] for axis in range(value.ndim - self._ndim)), self._size]
        flat, result = value.reshape(shape), pt.as_tensor(unbounded).reshape(shape)
        for where, interval in self._groups:
            result = result[..., where].set(getattr(interval, method)(flat[..., where]))
        return pt.specify_shape(result.reshape(value.shape, ndim=value.ndim), value.type.shape)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._apply("forward", value, value)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._apply("backward", value, value)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._apply("log_jac_det", value, pt.zeros_like(value))
