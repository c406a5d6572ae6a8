"""Random walks and first-order autoregressions, whether the model holds levels or innovations.

The prior is x[t] = a[t] + φ[t] x[t−1] + σ[t] u[t], from x[−1] = 0. Its precision Q is tridiagonal,
and factoring Q + diag(c) from the far end is an information filter: it gathers the
pseudo-observations from t onwards into one, (C[t], B[t]). Each element is then mapped as an
independent one would be, given the one before. No step divides by σ, which may be tiny.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mala._graph.recurrences import (
    LaterPrecision,
    LinearRecurrence,
    later_precision,
    linear_recurrence,
)
from pymc_mala._graph.selection import numbered
from pymc_mala._reparam import rules
from pymc_mala._reparam.block import Block, Convert, Mapped, Shown
from pymc_mala._reparam.elements import pick, take
from pymc_mala._reparam.priors import Elementwise, Walk


class Series(Block):
    """The level is w[t] = drift[t] + persistence[t] w[t−1] + σ[t] u[t], a row for each series.

    The data see shift + factor · w. The value is the level, or the innovations of a running sum.
    """

    def forward(self, whole: Any, parameters: list[Any], convert: Convert) -> Mapped:
        c, b, d = parameters
        factor = self.by_element(self.effect.scale, 1.0, convert)
        shift = self.by_element(self.shift, 0.0, convert)
        weight = self.by_element(self.weight, 1.0, convert)
        on_level = weight * factor**2 * c, weight * factor * (b - d * shift)
        levels = isinstance(self.prior, Walk)
        steps, logp, shown = self._levels(whole, convert) if levels else self._innovations(convert)
        steps = [
            self._by_step(later, first)
            for first, later in zip(steps[::2], steps[1::2], strict=True)
        ]
        u, level, log_jacobian = _filtered(
            *map(self._by_step, (self.own(whole), *on_level)), *steps
        )
        value = level if levels else shown["location"] + shown["scale"] * u
        shown |= {
            "steps": pt.specify_shape(pt.stack(steps), (3, *self.index.shape)),
            "level": level,
        }
        shown |= {"factor": factor, "shift": shift, "weight": weight}
        return Mapped(value, u, logp(u), log_jacobian, shown)

    def _by_step(self, later: Any, first: Any = None) -> Any:
        """Return a row for each series, from flat parts. Either may be one number for all."""
        rows, length = self.index.shape

        def part(x: Any, steps: int) -> Any:
            x = pt.as_tensor(x).astype("float64")
            return x.reshape((1, 1) if all(x.type.broadcastable) else (rows, steps))

        if first is None:
            whole = pt.broadcast_to(part(later, length), (rows, length))
        elif all(later.type.broadcastable):
            whole = pt.where(numbered((1, length)) == 0, part(first, 1), part(later, 1))
        else:
            whole = pt.join(1, pt.broadcast_to(part(first, 1), (rows, 1)), part(later, length - 1))
        return pt.specify_shape(pt.broadcast_to(whole, (rows, length)), (rows, length))

    def _innovations(self, convert: Convert) -> tuple[list[Any], Any, dict[str, Any]]:
        mix, prior = self.effect.mix, self.own_prior(convert)
        assert mix is not None
        inner = self.by_element(mix.inner, 1.0, convert)
        persistence = self.by_element(mix.persistence, 1.0, convert)
        drift = self.by_element(mix.drift, 0.0, convert) + inner * prior.location
        steps = [None, drift, None, persistence, None, inner * prior.scale]
        return steps, prior.standard_logp, {"location": prior.location, "scale": prior.scale}

    def _levels(self, whole: Any, convert: Convert) -> tuple[list[Any], Any, dict[str, Any]]:
        *batch, length = self.shape
        series, own = len(self.index), numbered(self.index.shape)

        def at(steps: int) -> Any:
            return lambda x: convert(pick(x, (*batch, steps), np.arange(series * steps)))

        first, later = self.prior.first, self.prior.innovation.apply(at(length - 1))
        persistence = at(length - 1)(self.prior.persistence)
        if isinstance(first, Elementwise):
            first = first.apply(at(1))

            def logp(u: Any) -> Any:
                if first.family is later.family and not first.shapes:
                    return pt.where(first.is_valid(), later.standard_logp(u), -np.inf)
                head, rest = take(u, own[:, 0]), take(u, own[:, 1:].ravel())
                return first.standard_logp(head) + later.standard_logp(rest)

            steps = [
                first.location,
                later.location,
                pt.zeros(1),
                persistence,
                first.scale,
                later.scale,
            ]
            return steps, logp, {}
        # The first value is a coordinate of its own, with its own prior.
        start = take(whole, self.index[:, 0] - 1)
        steps = [None, later.location, None, persistence, None, later.scale]
        carried = pt.zeros(own.size)[own[:, 0]].set(take(persistence, own[:, 0]) * start)
        steps[1] += carried
        head = pm.logp(first, pt.atleast_1d(start).reshape((*batch, 1)), warn_rvs=False).sum()
        return steps, lambda u: convert(head) + later.standard_logp(u), {}

    @staticmethod
    def log_scales(shown: Shown) -> np.ndarray:
        return np.log(shown.get("scale", shown["steps"][:, 2]))

    @staticmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        if "scale" in shown:
            return (values - shown["location"]) / shown["scale"]
        drift, persistence, sigma = _steps(shown)
        return (values - persistence * _before(values) - drift) / sigma

    @staticmethod
    def standardise(u: np.ndarray, shown: Shown, parameters: np.ndarray) -> np.ndarray:
        precision, natural, k, root = _gathered(shown, parameters)
        drift, persistence, sigma = _steps(shown)
        mean = drift + persistence * _before(_accumulated(persistence, drift + sigma * u))
        return (u - k * sigma * (natural - precision * mean)) / root

    @staticmethod
    def learn(shown: Shown, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        precision, _, k, root = _gathered(shown, parameters)
        (_, persistence, sigma), slope = _steps(shown), shown["slope"]
        # Undo the chain rule of the map, to leave the gradient of all but the series' prior.
        by_level = (grad / root - slope) / sigma
        by_mean = k * (by_level - sigma * precision * slope)
        by_level[..., :-1] -= (persistence * by_mean)[..., 1:]
        g = by_level / (shown["factor"] * shown["weight"])
        x = shown["factor"] * shown["level"]
        push = shown["factor"] * _accumulated(k * persistence, sigma * root * grad)
        fit = rules.Regression(shown["shift"], np.ones_like(shown["shift"]), x, g)
        return fit.pseudo_observations(rules.curvature(x - fit.fitted(0), g - fit.fitted(1), push))


def _filtered(z: Any, c: Any, b: Any, a: Any, phi: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """Return u and x, both flat, and log |du/dz|."""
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


def _steps(shown: Shown) -> np.ndarray:
    """Return the drift, the persistence and σ."""
    return np.moveaxis(shown["steps"], 1, 0)


def _before(values: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    result[..., 1:] = values[..., :-1]
    return result


def _accumulated(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values + factor * linear_recurrence(factor, values)


def _gathered(shown: Shown, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return C, B, k = 1 / (1 + C σ²) and √k."""
    c, b, d = parameters.reshape(3, *shown["u"].shape[1:])
    weighted, (a, phi, sigma) = shown["weight"] * shown["factor"], _steps(shown)
    c, b = weighted * shown["factor"] * c, weighted * (b - d * shown["shift"])
    precision = c + later_precision(c, phi**2, sigma**2)
    k = 1 / (1 + precision * sigma**2)
    natural = b + linear_recurrence(k * phi, k * phi * (b - precision * a), backward=True)
    return precision, natural, k, np.sqrt(k)
