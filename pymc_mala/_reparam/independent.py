"""Elements that are independent given the other variables.

An element's effect is x = μ + σ u. With k = 1 / (1 + c σ²):

    u = k σ (b − d μ) + √k z,   with log Jacobian ½ log k

d is c if the data see x itself. It is less if other variables make up for a move of μ, as the
coefficient of a year does for an intercept. Where the likelihood has one noise scale, its precision
multiplies all three.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mala._reparam import rules
from pymc_mala._reparam.block import Block, Convert, Mapped, Shown

# A pseudo-observation that is never this share of the prior's precision is dropped.
_WEAKEST = 0.1


class Independent(Block):
    """c = 0 is the non-centred form, and c → ∞ the centred one."""

    def forward(self, whole: Any, parameters: list[Any], convert: Convert) -> Mapped:
        (c, b, d), prior = parameters, self.own_prior(convert)
        factor = self.by_element(self.effect.scale, 1.0, convert)
        mu = self.by_element(self.shift, 0.0, convert) + factor * prior.location
        sigma, weight = factor * prior.scale, self.by_element(self.weight, 1.0, convert)
        inverse_k = 1 + c * (weight * sigma**2)
        root = 1 / pt.sqrt(inverse_k)
        u = root * (root * (weight * sigma) * (b - d * mu) + self.own(whole))
        shown = {"location": prior.location, "scale": prior.scale}
        return Mapped(
            value=prior.location + prior.scale * u,
            u=u,
            prior=prior.standard_logp(u),
            log_jacobian=pt.log(root).sum(),
            shown=shown | {"mu": mu, "sigma": sigma, "weight": weight},
        )

    @staticmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        return (values - shown["location"]) / shown["scale"]

    @staticmethod
    def standardise(u: np.ndarray, shown: Shown, parameters: np.ndarray) -> np.ndarray:
        c, b, d = parameters.reshape(3, -1)
        weighted = shown["weight"] * shown["sigma"]
        k = 1 / (1 + c * (weighted * shown["sigma"]))
        return (u - k * weighted * (b - d * shown["mu"])) / np.sqrt(k)

    @staticmethod
    def learn(shown: Shown, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        mu, sigma, weight = shown["mu"], shown["sigma"], shown["weight"]
        effect, variance = sigma * shown["u"], weight * sigma**2
        root = (1 + parameters[: effect.shape[1]] * variance) ** -0.5
        # The gradient in u of all but the element's prior. It is w σ g, and σ may be 0.
        pull = grad / root - shown["slope"]

        def regression(k: np.ndarray) -> rules.Regression:
            """Give the most weight to where the element is freest to move."""
            return rules.Regression(mu, k * variance, k * variance * effect, k * sigma * pull)

        fit, scaled = regression(root**2), weight * sigma
        x, g = scaled * (effect - fit.fitted(0)), pull - scaled * fit.fitted(1)
        c = rules.curvature(x, g, root * grad, fit.total)
        c[c * variance.max(axis=0) < _WEAKEST] = 0
        return regression(1 / (1 + c * variance)).pseudo_observations(c)
