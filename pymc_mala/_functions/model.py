"""Wrap a NumPy function that returns a log density and its gradient in a PyMC model."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_mala._functions.box import Box
from pymc_mala._functions.gradient_check import check_gradient


class _LogDensity(Op):
    """The user's function. Its gradient is its own second output, so one call gives both."""

    def __init__(self, function: Callable[[np.ndarray], object]) -> None:
        self._function = function

    def evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Call the function on a copy of the position, and check the form of its result."""
        result = self._function(np.array(position, dtype=np.float64))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(
                f"`logdensity_and_grad` must return (log density, gradient), not {result!r:.80}."
            )
        logp, grad = np.asarray(result[0], dtype=np.float64), np.array(result[1], dtype=np.float64)
        if logp.size != 1:
            raise ValueError(f"The log density must be a scalar, and it has shape {logp.shape}.")
        if grad.shape != position.shape:
            if np.isfinite(logp).all():
                raise ValueError(
                    f"The gradient has the wrong shape: {grad.shape}, where the position has "
                    f"{position.shape}."
                )
            grad = np.full(position.shape, np.nan)  # outside the support any placeholder will do
        return logp.item(), grad

    def make_node(self, *inputs: Variable) -> Apply:
        position = pt.as_tensor(inputs[0])
        grad = pt.tensor(dtype="float64", shape=position.type.shape)
        return Apply(self, [position], [pt.dscalar(), grad])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list[np.ndarray]]
    ) -> None:
        logp, output_storage[1][0] = self.evaluate(inputs[0])
        output_storage[0][0] = np.array(logp)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "It has no second derivative.")]
        return [(cotangents[0] * outputs[1]).astype(inputs[0].dtype)]

    L_op = pullback  # its name in PyTensor 2


def as_model(
    logdensity_and_grad: Callable[[np.ndarray], tuple[ArrayLike, ArrayLike]],
    initial: ArrayLike,
    *,
    lower: ArrayLike | Sequence[float | None] | None = None,
    upper: ArrayLike | Sequence[float | None] | None = None,
    name: str = "x",
) -> pm.Model:
    """Turn a NumPy function that gives a log density and its gradient into a PyMC model.

    Use it to sample a density that you have written by hand, or that another library computes.

    Parameters
    ----------
    logdensity_and_grad : callable
        From a float64 array shaped like ``initial`` to the log density and its gradient. It is
        called once a transition. The gradient is first checked against finite differences.
    initial : array_like
        Where every chain starts, strictly inside the bounds.
    lower, upper : float or array_like, optional
        Bounds on each coordinate, applied through PyMC's interval transform with its Jacobian. An
        entry that is infinite or None is no bound.
    name : str, default "x"
        The variable's name.

    Returns
    -------
    pm.Model
        A model with one free variable.

    Raises
    ------
    ValueError
        If the gradient does not match the log density, or either is not finite at ``initial``.

    Examples
    --------
    A Gamma distribution with shape 3 and rate 1 has a mean of 3.

    >>> import numpy as np
    >>> import pymc_mala
    >>> def gamma(x):
    ...     return 2 * np.log(x) - x, 2 / x - 1
    >>> model = pymc_mala.as_model(gamma, initial=1.0, lower=0)
    >>> idata = pymc_mala.sample(model=model, random_seed=1, quiet=True)
    >>> round(float(idata.posterior["x"].mean()))
    3
    """
    if not callable(logdensity_and_grad):
        raise TypeError(f"`logdensity_and_grad` must be a function, not {logdensity_and_grad!r}.")
    start = _numbers("initial", initial)
    if start.size == 0 or not np.isfinite(start).all():
        raise ValueError(
            f"`initial` must hold at least one number, all finite, not {initial!r:.80}."
        )
    lower, upper = _bound("lower", lower, -np.inf, start), _bound("upper", upper, np.inf, start)
    outside = np.flatnonzero(~((lower < start) & (start < upper)))
    if outside.size:
        i = outside[0]
        raise ValueError(
            f"`initial` must lie strictly between `lower` and `upper`, and entry {i} is "
            f"{start.flat[i]:g} with bounds {lower.flat[i]:g} and {upper.flat[i]:g}."
        )

    op = _LogDensity(logdensity_and_grad)
    logp, grad = op.evaluate(start)
    if not np.isfinite(logp):
        raise ValueError(f"The log density at `initial` must be finite, and it is {logp}.")
    if not np.isfinite(grad).all():
        entries = np.flatnonzero(~np.isfinite(grad))[:10].tolist()
        raise ValueError(
            f"The gradient at `initial` must be finite, and entries {entries} are not."
        )
    check_gradient(op.evaluate, start, lower, upper)

    bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
    transform = Box(lower, upper) if bounded else None
    with pm.Model(model=None) as model:
        position = pm.Flat(name, shape=start.shape, initval=start, default_transform=transform)
        pm.Potential(f"{name}_logdensity", op(position, return_list=True)[0])
    return model


def _numbers(argument: str, value: object) -> np.ndarray:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"`{argument}` must be a number or an array, not {value!r:.80}.") from None


def _bound(argument: str, value: object, absent: float, start: np.ndarray) -> np.ndarray:
    entries = np.array(value, dtype=object)
    bound = _numbers(argument, np.where(np.equal(entries, np.array(None)), absent, entries))
    if np.isnan(bound).any():
        raise ValueError(f"`{argument}` must not hold NaN. For no bound, use None or {absent}.")
    try:
        return np.broadcast_to(bound, start.shape)
    except ValueError:
        raise ValueError(
            f"`{argument}` has shape {bound.shape}, which does not suit `initial`'s {start.shape}."
        ) from None
