"""Random walks and first-order autoregressions, whether the model holds levels or innovations."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mala._compiler.selection import numbered
from pymc_mala._compiler.series_map import SeriesMap, accumulate, gather_from_python
from pymc_mala._model.latent import rules
from pymc_mala._model.latent.block import Block, Convert, Mapped, Shown
from pymc_mala._model.latent.elements import pick, take
from pymc_mala._model.latent.priors import Elementwise, Walk

_NONE = pt.constant(np.zeros(0))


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
        rows = pt.constant(np.zeros((len(self.index), 0)))
        u, level, log_jacobian, work = SeriesMap()(
            rows, self.own(whole), *on_level, *map(pt.atleast_1d, steps)
        )
        value = level if levels else shown["location"] + shown["scale"] * u
        shown |= {"steps": work[:3], "level": level}
        shown |= {"factor": factor, "shift": shift, "weight": weight}
        return Mapped(value, u, logp(u), log_jacobian, shown)

    def _innovations(self, convert: Convert) -> tuple[list[Any], Any, dict[str, Any]]:
        mix, prior = self.effect.mix, self.own_prior(convert)
        assert mix is not None
        inner = self.by_element(mix.inner, 1.0, convert)
        drift = self.by_element(mix.drift, 0.0, convert) + inner * prior.location
        steps = [_NONE, drift, _NONE, pt.constant(1.0, dtype="float64"), _NONE, inner * prior.scale]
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
        steps = [_NONE, later.location, _NONE, persistence, _NONE, later.scale]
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
        # Undo the chain rule of ``SeriesMap``, to leave the gradient of all but the series' prior.
        by_level = (grad / root - slope) / sigma
        by_mean = k * (by_level - sigma * precision * slope)
        by_level[..., :-1] -= (persistence * by_mean)[..., 1:]
        g = by_level / (shown["factor"] * shown["weight"])
        x = shown["factor"] * shown["level"]
        push = shown["factor"] * _accumulated(k * persistence, sigma * root * grad)
        fit = rules.Regression(shown["shift"], np.ones_like(shown["shift"]), x, g)
        return fit.pseudo_observations(rules.curvature(x - fit.fitted(0), g - fit.fitted(1), push))


def _steps(shown: Shown) -> np.ndarray:
    """Return the drift, the persistence and σ."""
    return np.moveaxis(shown["steps"], 1, 0)


def _before(values: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    result[..., 1:] = values[..., :-1]
    return result


def _as_rows(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows = np.empty(shape)
    rows[...] = x
    return rows.reshape(-1, shape[-1])


def _accumulated(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    rows = _as_rows(values, values.shape)
    accumulate(_as_rows(factor, values.shape), rows)
    return rows.reshape(values.shape)


def _gathered(shown: Shown, parameters: np.ndarray) -> np.ndarray:
    shape = shown["u"].shape
    c, b, d = parameters.reshape(3, *shape[1:])
    weighted = shown["weight"] * shown["factor"]
    on_level = weighted * shown["factor"] * c, weighted * (b - d * shown["shift"])
    arrays = [_as_rows(x, shape) for x in (*_steps(shown), *on_level)]
    gathered = np.empty((4, *arrays[0].shape))
    gather_from_python(*arrays, gathered)
    return gathered.reshape(4, *shape)
