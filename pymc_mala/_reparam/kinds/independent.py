"""Elements that are independent given the other variables.

An element's effect is x = μ + σ u. With k = 1 / (1 + c σ²):

    u = k σ (b − d μ) + √k z,   with log Jacobian ½ log k

d is c if the data see x itself. It is less if other variables make up for a move of μ, as the
coefficient of a year does for an intercept. Where the likelihood has one noise scale, its precision
multiplies all three. Gorinova, Moore and Hoffman (arXiv:1906.03028) centre each element in part.
"""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._reparam import learning
from pymc_mala._reparam.block import Block, InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.priors import Elementwise

# A pseudo-observation that is never this share of the prior's precision is dropped.
_WEAKEST = 0.1


class Independent(Block):
    """c = 0 is the non-centred form, and c → ∞ the centred one.

    >>> scale = pm.Gamma("scale", 8, 8)
    >>> x = pm.StudentT("x", nu=7, mu=1, sigma=scale, shape=4)
    >>> y = pm.Normal("y", x, 0.5, observed=[0, 1, 3, 2])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        effect = candidate.effect
        suits = isinstance(candidate.prior, Elementwise) and effect.varies and not effect.mix
        return cls.of(candidate, candidate.elements) if suits else None

    def forward(self, whole: TensorVariable, parameters: list[TensorVariable], in_z: InZ) -> Mapped:
        (c, b, d), prior = parameters, self.own_prior(in_z)
        factor = self.by_element(self.effect.scale, 1.0, in_z)
        mu = self.by_element(self.shift, 0.0, in_z) + factor * prior.location
        sigma, weight = factor * prior.scale, self.by_element(self.weight, 1.0, in_z)
        inverse_k = 1 + c * (weight * sigma**2)
        root = 1 / pt.sqrt(inverse_k)
        u = root * (root * (weight * sigma) * (b - d * mu) + self.own(whole))
        quantities = {"location": prior.location, "scale": prior.scale}
        return Mapped(
            value=prior.location + prior.scale * u,
            u=u,
            prior=prior.standard_logp(u),
            log_jacobian=pt.log(root).sum(),
            quantities=quantities | {"mu": mu, "sigma": sigma, "weight": weight},
        )

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        c, b, d = parameters.reshape(3, -1)
        weighted = quantities["weight"] * quantities["sigma"]
        k = 1 / (1 + c * (weighted * quantities["sigma"]))
        return (u - k * weighted * (b - d * quantities["mu"])) / np.sqrt(k)

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        mu, sigma, weight = quantities["mu"], quantities["sigma"], quantities["weight"]
        effect, variance = sigma * quantities["u"], weight * sigma**2
        root = (1 + parameters[: effect.shape[1]] * variance) ** -0.5
        # The gradient in u of all but the element's prior. It is w σ g, and σ may be 0.
        score = grad / root - quantities["prior_score"]

        def regression(k: np.ndarray) -> learning.Regression:
            """Give the most weight to where the element is freest to move."""
            return learning.Regression(mu, k * variance, k * variance * effect, k * sigma * score)

        fit, scaled = regression(root**2), weight * sigma
        x, g = scaled * (effect - fit.fitted(0)), score - scaled * fit.fitted(1)
        c = learning.curvature(x, g, root * grad, fit.total)
        c[c * variance.max(axis=0) < _WEAKEST] = 0
        return regression(1 / (1 + c * variance)).pseudo_observations(c)
