"""Random walks and first-order autoregressions, whether the model holds levels or innovations."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mala._compiler.series_map import SeriesMap, accumulate, gather
from pymc_mala._model.latent import rules
from pymc_mala._model.latent.block import Block, Convert, Mapped, Shown
from pymc_mala._model.latent.elements import numbered, spread, take
from pymc_mala._model.latent.priors import Elementwise, Walk


class Series(Block):
    """The level is w[t] = drift[t] + persistence[t] w[t−1] + σ[t] u[t], a row for each series.

    The data see shift + factor · w. The value is the level, or the innovations of a running sum.
    """

    def forward(self, z: Any, c: Any, b: Any, convert: Convert) -> Mapped:
        shape = self.index.shape
        factor = self.by_element(self.effect.scale, 1.0, convert)
        shift = self.by_element(self.shift, 0.0, convert)
        weight = self.by_element(self.weight, 1.0, convert)
        on_level = weight * factor**2 * c, weight * factor * (b - c * shift)
        read = self._levels if isinstance(self.prior, Walk) else self._innovations
        shown, logp = read(z, convert)
        inputs = (
            take(z, self.index),
            shown["drift"],
            shown["persistence"],
            shown["sigma"],
            *on_level,
        )
        u, level, log_jacobian, _ = SeriesMap()(*[_full(x, shape) for x in inputs])
        value = level if isinstance(self.prior, Walk) else shown["location"] + shown["scale"] * u
        shown |= {"level": level, "factor": factor, "shift": shift, "weight": weight}
        log_scale = _full(pt.log(shown["scale"]), shape).sum()
        return Mapped(value, u, logp(u), log_jacobian, log_scale, shown)

    def _innovations(self, z: Any, convert: Convert) -> tuple[dict[str, Any], Any]:
        mix = self.effect.mix
        assert mix is not None
        prior = self.prior.apply(lambda x: convert(take(spread(x, self.shape), self.index)))
        inner = self.by_element(mix.inner, 1.0, convert)
        drift = self.by_element(mix.drift, 0.0, convert) + inner * prior.location
        shown = {"drift": drift, "persistence": pt.constant(1.0), "sigma": inner * prior.scale}
        own = {"location": prior.location, "scale": prior.scale, "carried": pt.constant(0.0)}
        return shown | own, prior.standard_logp

    def _levels(self, z: Any, convert: Convert) -> tuple[dict[str, Any], Any]:
        *batch, length = self.shape
        series = len(self.index)

        def rows(steps: int) -> Any:
            shape = (*batch, steps)
            return lambda x: convert(take(spread(x, shape), numbered((series, steps))))

        first, later = self.prior.first, self.prior.innovation.apply(rows(length - 1))
        persistence = rows(1)(self.prior.persistence)
        if isinstance(first, Elementwise):
            first = first.apply(rows(1))
            drift, sigma = (
                pt.concatenate([_full(x, (series, 1)), _full(y, (series, length - 1))], axis=1)
                for x, y in [(first.location, later.location), (first.scale, later.scale)]
            )

            def logp(u: Any) -> Any:
                return first.standard_logp(u[:, :1]) + later.standard_logp(u[:, 1:])

        else:  # the first value is a coordinate of its own, with its own prior
            start = _full(take(z, self.index[:, :1] - 1), (series, 1))
            drift = _full(later.location, self.index.shape)[:, :1].inc(persistence * start)
            sigma = later.scale

            def logp(u: Any) -> Any:
                own = pm.logp(first, start.reshape((*batch, 1)), warn_rvs=False).sum()
                return convert(own) + later.standard_logp(u)

        shown = {"drift": drift, "persistence": persistence, "sigma": sigma}
        return shown | {"location": drift, "scale": sigma, "carried": persistence}, logp

    @staticmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        return (values - shown["carried"] * _before(values) - shown["location"]) / shown["scale"]

    @staticmethod
    def standardise(u: np.ndarray, shown: Shown, parameters: np.ndarray) -> np.ndarray:
        precision, natural, k, root = _gathered(shown, parameters)
        level = _accumulated(shown["persistence"], shown["drift"] + shown["sigma"] * u)
        mean = shown["drift"] + shown["persistence"] * _before(level)
        return (u - k * shown["sigma"] * (natural - precision * mean)) / root

    @staticmethod
    def learn(shown: Shown, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        precision, _, k, root = _gathered(shown, parameters)
        sigma, persistence, slope = shown["sigma"], shown["persistence"], shown["slope"]
        # Undo the chain rule of ``SeriesMap``, to leave the gradient of all but the series' prior.
        by_level = (grad / root - slope) / sigma
        by_mean = k * (by_level - sigma * precision * slope)
        by_level[..., :-1] -= (persistence * by_mean)[..., 1:]
        g = by_level / (shown["factor"] * shown["weight"])
        x = shown["shift"] + shown["factor"] * shown["level"]
        push = shown["factor"] * _accumulated(k * persistence, sigma * root * grad)
        mean_x, mean_g = x.mean(axis=0), g.mean(axis=0)
        c = rules.curvature(x - mean_x, g - mean_g, push)
        return np.concatenate([c.ravel(), (mean_g + c * mean_x).ravel()])


def _full(x: Any, shape: tuple[int, ...]) -> Any:
    x = x.astype("float64")
    return pt.specify_shape(x if x.type.shape == shape else pt.broadcast_to(x, shape), shape)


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
    c, b = parameters.reshape(2, *shape[1:])
    weighted = shown["weight"] * shown["factor"]
    on_level = weighted * shown["factor"] * c, weighted * (b - c * shown["shift"])
    arrays = [
        _as_rows(x, shape)
        for x in (shown["drift"], shown["persistence"], shown["sigma"], *on_level)
    ]
    gathered = np.empty((4, *arrays[0].shape))
    gather(*arrays, gathered)
    return gathered.reshape(4, *shape)
