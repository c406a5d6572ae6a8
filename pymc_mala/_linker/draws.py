"""One random variable's draws: by its own Python code, unless that is slow."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.random import basic
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_mala._backend.rules import names_of
from pymc_mala._compat.pytensor import compiles_with_numba
from pymc_mala._layout import Shape
from pymc_mala._linker.default import InDefaultMode

_FEW_ROWS = 64  # Python draws this many Dirichlet rows, 4,000 times, while numba would compile


def _bernoulli(rng: Generator, p: np.ndarray, size: Shape | None) -> np.ndarray:
    if not ((p >= 0) & (p <= 1)).all():
        raise ValueError("A probability is outside [0, 1].")
    size = p.shape if size is None else size
    return rng.random(size) < np.broadcast_to(p, size)


def _categorical(rng: Generator, p: np.ndarray, size: Shape | None) -> np.ndarray:
    size, ends = p.shape[:-1] if size is None else size, p.cumsum(axis=-1)
    if ends.size == p.shape[-1]:
        return np.searchsorted(ends.ravel(), rng.random(size))
    return (np.broadcast_to(ends, size + p.shape[-1:]) < rng.random((*size, 1))).sum(axis=-1)


# PyTensor draws these row by row, or through SciPy.
_QUICKER: dict[type, Callable[..., Any]] = {
    basic.BernoulliRV: _bernoulli,
    basic.CategoricalRV: _categorical,
    basic.MultinomialRV: Generator.multinomial,
    basic.NegBinomialRV: Generator.negative_binomial,
}


def is_generator(variable: Variable) -> bool:
    """Return whether a variable holds a random generator."""
    return isinstance(variable.type, RandomType)


class Draw:
    """A node that takes generators. Those that nothing else needs are ``spent``, and not copied.

    A node that is no plain random variable, such as an autoregression, is compiled by PyTensor.
    """

    def __init__(self, model: pm.Model, node: Apply, spent: list[Variable]) -> None:
        op, self.inputs, self.outputs = node.op, node.inputs, node.outputs
        self._is_spent = node.inputs[0] in spent
        varying = {x: i for i, x in enumerate(node.inputs) if not isinstance(x, Constant)}
        self._varying = list(varying.values())
        self._default = InDefaultMode(model, list(varying), node.outputs, spent)
        self._draw: Callable[..., Any] | None = None
        if type(op).perform is RandomVariable.perform:
            self._draw = _QUICKER.get(type(op), op.rng_fn)
        # PyTensor's own distributions have other code for numba, which refuses fewer parameters.
        self._has_other_code = type(op).__module__.startswith("pytensor.") and compiles_with_numba()
        self._passes_on = bool({"TypeCastingOp", "DeepCopyOp"} & {*names_of(op)})
        self._loops = self._has_other_code and type(op) is basic.DirichletRV

    def __call__(self, *values: Any) -> list[Any]:
        if self._passes_on:
            return [values[0] if self._is_spent else copy.deepcopy(values[0])]
        if self._draw is not None:
            rng, size, *parameters = values
            size = None if size is None else tuple(size.tolist())
            if not (self._loops and math.prod(size or parameters[0].shape[:-1]) > _FEW_ROWS):
                rng = rng if self._is_spent else copy.deepcopy(rng)
                try:
                    draws = self._draw(rng, *parameters, size)
                    return [rng, np.asarray(draws, self.outputs[1].type.dtype)]
                except ValueError:
                    if not self._has_other_code:
                        raise
        return self._default(*[values[i] for i in self._varying])
