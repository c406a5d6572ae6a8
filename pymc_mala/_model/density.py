"""A PyMC model's log density and gradient, as a function of the flat vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import find_rng_nodes, rewrite_pregrad
from pytensor.gradient import NullTypeGradError

from pymc_mala._compat.pymc import as_tensor, density_terms, over_flat_vector
from pymc_mala._compiler.function import BoundFunction, FlatFunction
from pymc_mala._model.layout import MAX_SIZE, Layout, Point

# Raised by a density at points where it is not defined. Any other error is the user's to see.
_OUTSIDE_SUPPORT = (np.linalg.LinAlgError, ArithmeticError)
_NO_GRADIENT = (NotImplementedError, NullTypeGradError)


class Density(BoundFunction):
    """One chain's view of the log density, with other steps' variables held fixed."""

    resolution: float

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        self.table[0] = 0
        if np.isfinite(position).all():
            try:
                with np.errstate(all="ignore"):
                    return super().through_python(position, out)
            except _OUTSIDE_SUPPORT:
                pass
        out[:] = np.nan
        return np.nan


class Target:
    """The log density over ``variables``, Jacobians included."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Any],
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.variables = list(variables)
        self.compile_kwargs = compile_kwargs
        self._default_point: Any = None
        self.example = self.default_point() if initial_point is None else initial_point
        self.layout = Layout([variable.name for variable in variables], self.example)
        if not 0 < self.layout.size <= MAX_SIZE:
            raise ValueError(
                f"A step samples from 1 to {MAX_SIZE:,} dimensions, and these variables have "
                f"{self.layout.size:,}."
            )
        self._terms = density_terms(model)
        self._others = [value for value in model.value_vars if value not in self.variables]

    def compile(self) -> None:
        """Compile the density. This is apart from construction so that refusals come first."""
        terms = [as_tensor(term) for term in self.model.logp(self._terms, sum=False)]
        # The coarsest arithmetic in the density. The sum itself is in float64.
        floats = [term.dtype for term in terms if term.dtype.startswith("float")]
        self._resolution = max(float(np.finfo(dtype).eps) for dtype in floats)
        logp = rewrite_pregrad(pt.add(*[term.sum(dtype="float64") for term in terms], 0.0))
        if find_rng_nodes([logp]):
            raise ValueError(
                "The model's log density is random (a Minibatch or a Simulator, say), and a "
                "Metropolis test needs an exact one."
            )
        grads = _gradients(self.model, logp, self.variables)
        grad = pt.concatenate([as_tensor(grad).ravel().astype("float64") for grad in grads])
        position, outputs = over_flat_vector([logp, grad], self.variables, self.example)
        inputs = [position, *self._others]
        self._function = FlatFunction(self.model, inputs, outputs, self.compile_kwargs)

    def check_model(self) -> None:
        """Refuse to go on with a density that the model has outgrown."""
        if added := [term.name for term in density_terms(self.model) if term not in self._terms]:
            raise ValueError(
                f"The model gained {added} after this step was built. Rebuild the step."
            )

    def bind(self, point: Mapping[str, np.ndarray]) -> Density:
        """Return the density for one chain, given the other variables' values in ``point``."""
        others = [np.asarray(point[value.name], dtype=value.type.dtype) for value in self._others]
        density = Density(self._function, others, self.layout.size)
        density.resolution = self._resolution
        return density

    def default_point(self, seed: Any = 0) -> Point:
        """Return where PyMC starts a chain when it is given no ``initvals``."""
        if self._default_point is None:
            self._default_point = make_initial_point_fn(model=self.model)
        return self._default_point(seed)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_default_point": None}


def _gradients(model: pm.Model, logp: Any, variables: Sequence[Any]) -> list[Any]:
    def gradients(variables: Sequence[Any]) -> Any:
        return pytensor.grad(logp, variables, disconnected_inputs="ignore")

    try:
        return gradients(variables)
    except _NO_GRADIENT as error:
        with_gradient, without = [], []
        for variable in variables:
            name = model.values_to_rvs[variable].name
            try:
                gradients([variable])
                with_gradient.append(name)
            except _NO_GRADIENT:
                without.append(name)
        steps = [f"MALA([{', '.join(with_gradient)}])"] if with_gradient else []
        steps.append(f"pm.Slice([{', '.join(without)}])")
        raise ValueError(
            f"The log density has no gradient with respect to {', '.join(map(repr, without))}. "
            f"Give the Op a gradient, or split the model: pm.sample(step=[{', '.join(steps)}])."
        ) from error
