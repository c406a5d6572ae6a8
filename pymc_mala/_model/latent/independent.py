"""Elements that are independent given the other variables.

An element's effect is x = μ + σ u. With k = 1 / (1 + c σ²):

    u = k σ (b − c μ) + √k z,   with log Jacobian ½ log k

Where the likelihood has one noise scale, its precision multiplies c and b.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mala._model.latent import rules
from pymc_mala._model.latent.block import Block, Convert, Mapped, Shown
from pymc_mala._model.latent.elements import spread, take


class Independent(Block):
    """c = 0 is the non-centred form, and c → ∞ the centred one."""

    def forward(self, z: Any, c: Any, b: Any, convert: Convert) -> Mapped:
        size = self.index.size
        prior = self.prior.apply(lambda x: convert(take(spread(x, self.shape), self.index)))
        factor = self.by_element(self.effect.scale, 1.0, convert)
        mu = self.by_element(self.shift, 0.0, convert) + factor * prior.location
        sigma, weight = factor * prior.scale, self.by_element(self.weight, 1.0, convert)
        inverse_k = 1 + c * (weight * sigma**2)
        root = 1 / pt.sqrt(inverse_k)
        u = root * (root * (weight * sigma) * (b - c * mu) + take(z, self.index))
        shown = {"location": prior.location, "scale": prior.scale}
        return Mapped(
            value=prior.location + prior.scale * u,
            u=u,
            prior=prior.standard_logp(u),
            log_jacobian=-pt.log(inverse_k).sum() / 2,
            log_scale=pt.broadcast_to(pt.log(prior.scale), (size,)).sum(),
            shown=shown | {"mu": mu, "sigma": sigma, "weight": weight},
        )

    @staticmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        return (values - shown["location"]) / shown["scale"]

    @staticmethod
    def standardise(u: np.ndarray, shown: Shown, parameters: np.ndarray) -> np.ndarray:
        c, b = parameters.reshape(2, -1)
        weighted = shown["weight"] * shown["sigma"]
        k = 1 / (1 + c * (weighted * shown["sigma"]))
        return (u - k * weighted * (b - c * shown["mu"])) / np.sqrt(k)

    @staticmethod
    def learn(shown: Shown, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        sigma, weight = shown["sigma"], shown["weight"]
        x, variance = shown["mu"] + sigma * shown["u"], weight * sigma**2
        root = (1 + parameters[: x.shape[1]] * variance) ** -0.5
        # The gradient in u of all but the element's prior. It is w σ g, and σ may be 0.
        pull = grad / root - shown["slope"]

        def means(k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Average x and g, with the most weight where the element is freest to move."""
            shares = k * variance
            total = shares.sum(axis=0)
            return total, (shares * x).sum(axis=0) / total, (k * sigma * pull).sum(axis=0) / total

        total, mean_x, mean_g = means(root**2)
        scaled = weight * sigma
        c = rules.curvature(scaled * (x - mean_x), pull - scaled * mean_g, root * grad, total)
        c[c * variance.max(axis=0) < rules.RULE["weak"]] = 0
        _, mean_x, mean_g = means(1 / (1 + c * variance))
        return np.concatenate([c, np.where(c > 0, mean_g + c * mean_x, 0.0)])
