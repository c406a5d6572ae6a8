"""Random walks and first-order autoregressions, whether the model holds levels or innovations.

The prior is x[t] = a[t] + φ[t] x[t−1] + σ[t] u[t], from x[−1] = 0. Its precision Q is tridiagonal,
and factoring Q + diag(c) from the far end is an information filter: it gathers the
pseudo-observations from t onwards into one, (C[t], B[t]). Each element is then mapped as an
independent one would be, given the one before. No step divides by σ, which may be tiny.
See Osmundsen, Kleppe and Liesenfeld (arXiv:1812.07929).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph import recurrences
from pymc_mala._graph.recurrences import LaterPrecision, LinearRecurrence
from pymc_mala._graph.selection import numbered
from pymc_mala._reparam import learning
from pymc_mala._reparam.block import Block, InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.elements import pick, take
from pymc_mala._reparam.priors import Elementwise, Walk


class _Recursion(NamedTuple):
    drift: TensorVariable
    persistence: TensorVariable
    sigma: TensorVariable
    logp: Callable[[TensorVariable], TensorVariable]  # of u
    quantities: dict[str, TensorVariable]


class Series(Block):
    """The level is w[t] = drift[t] + persistence[t] w[t−1] + σ[t] u[t], a row for each series.

    The data see shift + factor · w. The value is the level, or the innovations of a running sum.

    >>> step, first = pm.Gamma("step", 8, 8), pm.Normal.dist(0, 2.0)
    >>> x = pm.GaussianRandomWalk("x", sigma=step, init_dist=first, shape=5)
    >>> y = pm.Normal("y", x, 0.5, observed=[0, 1, 3, 2, 2])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        prior, mix, shape = candidate.prior, candidate.effect.mix, candidate.shape
        if isinstance(prior, Walk) and shape[-1] > 1:
            rows = numbered(shape).reshape(-1, shape[-1])
            return cls.of(candidate, rows if isinstance(prior.first, Elementwise) else rows[:, 1:])
        return cls.of(candidate, mix.rows) if mix and mix.matrix is None else None

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        c, b, d = self.parameters
        factor = self.by_element(self.effect.scale, 1.0, in_z)
        shift = self.by_element(self.shift, 0.0, in_z)
        weight = self.by_element(self.weight, 1.0, in_z)
        on_level = weight * factor**2 * c, weight * factor * (b - d * shift)
        levels = isinstance(self.prior, Walk)
        *steps, logp, quantities = self._levels(whole, in_z) if levels else self._innovations(in_z)
        z, c, b = map(self._by_step, (self.own(whole), *on_level))
        u, level, log_jacobian = _filtered(z, c, b, steps)
        value = level if levels else quantities["location"] + quantities["scale"] * u
        stacked = pt.specify_shape(pt.stack(steps), (3, *self.index.shape))
        quantities |= {"steps": stacked, "level": level}
        quantities |= {"factor": factor, "shift": shift, "weight": weight}
        return Mapped(value, u, logp(u), log_jacobian, quantities)

    def _by_step(
        self, later: TensorVariable, first: TensorVariable | None = None
    ) -> TensorVariable:
        """Return a row for each series, from flat parts. Either may be one number for all."""
        rows, length = self.index.shape

        def part(x: TensorVariable, steps: int) -> TensorVariable:
            x = pt.as_tensor(x).astype("float64")
            return x.reshape((1, 1) if all(x.type.broadcastable) else (rows, steps))

        if first is None:
            whole = pt.broadcast_to(part(later, length), (rows, length))
        elif all(later.type.broadcastable):
            whole = pt.where(numbered((1, length)) == 0, part(first, 1), part(later, 1))
        else:
            whole = pt.join(1, pt.broadcast_to(part(first, 1), (rows, 1)), part(later, length - 1))
        return pt.specify_shape(pt.broadcast_to(whole, (rows, length)), (rows, length))

    def _innovations(self, in_z: InZ) -> _Recursion:
        mix, prior = self.effect.mix, self.own_prior(in_z)
        assert mix is not None
        inner = self.by_element(mix.inner, 1.0, in_z)
        persistence = self.by_element(mix.persistence, 1.0, in_z)
        drift = self.by_element(mix.drift, 0.0, in_z) + inner * prior.location
        drift, persistence, sigma = map(self._by_step, (drift, persistence, inner * prior.scale))
        quantities = {"location": prior.location, "scale": prior.scale}
        return _Recursion(drift, persistence, sigma, prior.standard_logp, quantities)

    def _levels(self, whole: TensorVariable, in_z: InZ) -> _Recursion:
        assert isinstance(self.prior, Walk)
        *batch, length = self.shape
        series, own = len(self.index), numbered(self.index.shape)

        def at(steps: int) -> InZ:
            return lambda x: in_z(pick(x, (*batch, steps), np.arange(series * steps)))

        first, later = self.prior.first, self.prior.innovation.apply(at(length - 1))
        persistence = at(length - 1)(self.prior.persistence)
        if isinstance(first, Elementwise):
            first = first.apply(at(1))

            def logp(u: TensorVariable) -> TensorVariable:
                if first.family is later.family and not first.shapes:
                    return pt.where(first.is_valid(), later.standard_logp(u), -np.inf)
                head, rest = take(u, own[:, 0]), take(u, own[:, 1:].ravel())
                return first.standard_logp(head) + later.standard_logp(rest)

            drift = self._by_step(later.location, first.location)
            kept = self._by_step(persistence, pt.zeros(1))
            return _Recursion(drift, kept, self._by_step(later.scale, first.scale), logp, {})
        # The first value is a coordinate of its own, with its own prior.
        start = take(whole, self.index[:, 0] - 1)
        carried = pt.zeros(own.size)[own[:, 0]].set(take(persistence, own[:, 0]) * start)
        head = pm.logp(first, pt.atleast_1d(start).reshape((*batch, 1)), warn_rvs=False).sum()
        steps = later.location + carried, persistence, later.scale
        drift, kept, sigma = map(self._by_step, steps)
        return _Recursion(drift, kept, sigma, lambda u: in_z(head) + later.standard_logp(u), {})

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        return np.log(quantities.get("scale", quantities["steps"][:, 2]))

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        if "scale" in quantities:
            return super().to_u(values, quantities)
        drift, persistence, sigma = _steps(quantities)
        return (values - persistence * _before(values) - drift) / sigma

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        precision, natural, k, root = _gathered(quantities, parameters)
        drift, persistence, sigma = _steps(quantities)
        mean = drift + persistence * _before(_accumulated(persistence, drift + sigma * u))
        return (u - k * sigma * (natural - precision * mean)) / root

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        precision, _, k, root = _gathered(quantities, parameters)
        (_, persistence, sigma), score = _steps(quantities), quantities["prior_score"]
        # Undo the chain rule of the map, to leave the gradient of all but the series' prior.
        by_level = (grad / root - score) / sigma
        by_mean = k * (by_level - sigma * precision * score)
        by_level[..., :-1] -= (persistence * by_mean)[..., 1:]
        g = by_level / (quantities["factor"] * quantities["weight"])
        x = quantities["factor"] * quantities["level"]
        instrument = quantities["factor"] * _accumulated(k * persistence, sigma * root * grad)
        return learning.pseudo_observations(x, g, instrument, quantities["shift"])


def _filtered(
    z: TensorVariable, c: TensorVariable, b: TensorVariable, steps: Sequence[TensorVariable]
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Return u and x, both flat, and log |du/dz|."""
    a, phi, sigma = steps
    precision = c + LaterPrecision()(c, phi**2, sigma**2)
    root = 1 / pt.sqrt(1 + precision * sigma**2)
    k = root**2
    natural = b + LinearRecurrence(backward=True)(k * phi, k * phi * (b - precision * a))
    # u = k σ (B − C mean) + √k z and x = mean + σ u, where the mean is a + φ x[t−1].
    fixed = k * sigma * (natural - precision * a) + root * z
    carried = k * phi * LinearRecurrence()(k * phi, a + sigma * fixed)
    u, x = fixed - sigma * precision * carried, a + sigma * fixed + carried
    size = math.prod(z.type.shape)
    return pt.specify_shape(u.ravel(), size), pt.specify_shape(x.ravel(), size), pt.log(root).sum()


def _steps(quantities: Quantities) -> np.ndarray:
    """Return the drift, the persistence and σ."""
    return np.moveaxis(quantities["steps"], 1, 0)


def _before(values: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    result[..., 1:] = values[..., :-1]
    return result


def _accumulated(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values + factor * recurrences.linear_recurrence(factor, values)


def _gathered(quantities: Quantities, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return C, B, k = 1 / (1 + C σ²) and √k."""
    c, b, d = parameters.reshape(3, *quantities["u"].shape[1:])
    weighted, (a, phi, sigma) = quantities["weight"] * quantities["factor"], _steps(quantities)
    c, b = weighted * quantities["factor"] * c, weighted * (b - d * quantities["shift"])
    precision = c + recurrences.later_precision(c, phi**2, sigma**2)
    k = 1 / (1 + precision * sigma**2)
    natural = b + recurrences.linear_recurrence(
        k * phi, k * phi * (b - precision * a), backward=True
    )
    return precision, natural, k, np.sqrt(k)
