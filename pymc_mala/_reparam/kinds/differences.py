"""Vectors with a Normal ``Potential`` on their differences, as in a smooth trend or a P-spline.

If the differences of order p are N(0, σ), the vector is an autoregression whose coefficients are
binomial, and whose first p values are free. So the filter of ``state_space.py`` maps it, with a
pseudo-observation of each element. The model's own terms all stay, so the map is exact even if it
has misread them. See Eilers and Marx (1996) for P-splines.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_mala._graph.evaluation import UnreadableError, evaluate, substitute
from pymc_mala._graph.linearity import linearity
from pymc_mala._graph.selection import scalar_op
from pymc_mala._layout import Shape
from pymc_mala._reparam import learning
from pymc_mala._reparam.block import InZ, Mapped, OwnPrior, Pass, Quantities
from pymc_mala._reparam.candidate import Candidate, Uses
from pymc_mala._reparam.effects import Tracer
from pymc_mala._reparam.elements import finite_or, noise_of
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.priors import Elementwise
from pymc_mala._reparam.recursions.filter import FROM_VALUES
from pymc_mala._reparam.recursions.op import Filter, StateSpaceMap
from pymc_mala._reparam.recursions.system import autoregression

_HIGHEST_ORDER = 4
# A Potential must fall as the sum of squares does, to this share, at each vector that is tried.
_TOLERANCE = 1e-4
# The filter's prior on the first values is this many times as wide as the values that were seen.
_VAGUE = 100


@dataclass(eq=False)
class Differences(OwnPrior):
    """Its parameters are c, b and d, and the scale of the first values, less 1.

    >>> x, step = pm.Flat("x", shape=5), pm.Gamma("step", 8, 8)
    >>> smooth = pm.Potential("smooth", pm.logp(pm.Normal.dist(0, step), pt.diff(x, 2)))
    >>> y = pm.Normal("y", x, 0.5, observed=[0, 1, 3, 2, 2])
    """

    tried_in = Pass.LATENT

    order: int = 1
    scale: TensorVariable | None = None  # σ
    spec: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        graph, variable, size = candidate.graph, candidate.variable, candidate.elements.size
        is_vague = isinstance(candidate.prior, Elementwise) or isinstance(candidate.term.op, FlatRV)
        is_vector = candidate.transform is None and candidate.shape == (size,) and size > 2
        if candidate.effect.varies or not (is_vague and is_vector):
            return None
        own, readers = graph.placeholders[variable], graph.readers(variable)
        for potential in (x for x in readers if graph.terms[x].op is None):
            [logp] = graph.terms[potential].parameters
            if (found := _read(graph, own, logp)) is None:
                continue
            block = cls.of(candidate, candidate.elements)
            block.order, block.scale = found
            block.spec = autoregression(size, block.order)
            tracer = Tracer(graph, own, size, may_mix=False, ignored=toposort([logp]))
            [seen] = tracer.effects(candidate.effect._replace(varies=True))
            block.effect = block.effect._replace(shifts=seen.shifts if seen.scale is None else ())
            noise = noise_of(graph, [x for x in readers if x in graph.model.observed_RVs])
            if noise is not None and candidate.dependencies.permits([variable], [noise]):
                block.weight = noise**-2
            return block
        return None

    def uses(self) -> Uses:
        return [self.scale, self.weight]

    def spreads(self) -> list[TensorVariable | None]:
        return [self.scale]

    def parameter_shapes(self) -> list[Shape]:
        return [*super().parameter_shapes(), ()]

    def _weights(self) -> np.ndarray:
        """Return what multiplies each earlier value, the latest first."""
        return np.array([(-1.0) ** k * math.comb(self.order, k + 1) for k in range(self.order)])

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        c, b, d, first = self.parameters
        scale, weight = (self.by_element(x, 1.0, in_z) for x in (self.scale, self.weight))
        shift = self.by_element(self.shift, 0.0, in_z)
        numbers = pt.stack([0.0, 1.0, 1 + first, scale, *self._weights()])
        seen = weight * c, weight * (b - d * shift)
        value, _, roots, _ = StateSpaceMap(self.spec)(numbers, whole, *seen)
        scales = self.order * pt.log1p(first) + (self.index.size - self.order) * pt.log(scale)
        quantities = {"scale": scale, "shift": shift, "weight": weight}
        return Mapped(value, value, None, pt.log(roots).sum() + scales, quantities)

    def _points(
        self, quantities: Quantities, parameters: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the filter's numbers, c and b at each point."""
        (c, b, d), weight = parameters[:-1].reshape(3, -1), quantities["weight"]
        numbers = np.tile([0, 1, 1 + parameters[-1], 0, *self._weights()], (len(weight), 1))
        numbers[:, 3:4] = quantities["scale"]
        return zip(numbers, weight * c, weight * (b - d * quantities["shift"]), strict=True)

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        passes, z = Filter(self.spec, self.index.size), np.array(u, order="C")
        for i, (numbers, c, b) in enumerate(self._points(quantities, parameters)):
            z[i] = passes.run(FROM_VALUES, numbers, z[i], c, b)
        return z

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        passes, values = Filter(self.spec, self.index.size), np.ascontiguousarray(quantities["u"])
        seen = np.empty((3, *grad.shape))
        for i, (numbers, c, b) in enumerate(self._points(quantities, parameters)):
            passes.run(FROM_VALUES, numbers, values[i], c, b)
            prior_scores = np.where(self.index < self.order, 0.0, -passes.u)
            seen[:, i] = passes.lesson(numbers, passes.u.copy(), c, b, grad[i], prior_scores)
        x, g, instrument = seen
        g /= quantities["weight"]
        learnt = learning.pseudo_observations(x, g, instrument, quantities["shift"])
        return np.r_[learnt, _VAGUE * np.abs(values).max()]


def _read(
    graph: ModelGraph, vector: TensorVariable, logp: TensorVariable
) -> tuple[int, TensorVariable] | None:
    """Return p and σ, if a Potential is −½ Σ (Δᵖ x / σ)² plus what does not depend on x.

    Its values tell, however it is spelled: at a rough vector, a smooth one, and a small one.
    """
    for node in (x for x in toposort([logp]) if vector in graph.sources(x.outputs[0])):
        is_simple = scalar_op(node) or isinstance(node.op, CheckAndRaise)
        if not (is_simple or linearity(node, graph.sources).operation):
            return None  # and so no solver is ever run on those vectors
    rng, [size] = np.random.default_rng(0), vector.type.shape
    noise = rng.standard_normal((3, size))
    trials = np.array([0 * noise[0], 1e6 * noise[0], 1e3 * (3 + noise[1].cumsum()), noise[2]])
    top, *others = (
        substitute([logp], {vector: pt.constant(x, dtype=vector.dtype)})[0] for x in trials
    )
    falls = [(top - x).sum(dtype="float64") for x in others]
    # A ValueError is from a check of the model's, which the point has failed.
    with contextlib.suppress(UnreadableError, ValueError), np.errstate(all="ignore"):
        point = graph.nearby_point(rng)
        found = np.array([evaluate(x, point) for x in graph.in_values(falls)])
        for order in range(1, min(_HIGHEST_ORDER + 1, size)):
            squares = np.square(np.diff(trials[1:], order)).sum(axis=1)
            if np.ptp(precisions := 2 * found / squares) < _TOLERANCE * precisions[0]:
                return order, pt.exp(finite_or(pt.log(squares[0] / 2 / falls[0]), 0.0) / 2)
    return None
