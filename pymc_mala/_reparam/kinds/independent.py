"""Elements that are independent given the other variables.

An element's effect is x = μ + σ u. With k = 1 / (1 + c σ²):

    u = k σ (b − d μ) + √k z,   with log Jacobian ½ log k

d is c if the data see x itself. It is less if other variables make up for a move of μ, as the
coefficient of a year does for an intercept. Where the likelihood has one noise scale, its precision
multiplies all three. Gorinova, Moore and Hoffman (arXiv:1906.03028) centre each element in part.

If other blocks are centred on this one, their messages (C, B) are added to c, d and b.
"""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._reparam import learning
from pymc_mala._reparam.block import TINY, Child, InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.elements import times
from pymc_mala._reparam.priors import Elementwise

# A pseudo-observation that is never this share of the prior's precision is dropped.
_WEAKEST = 0.1


class Independent(Child):
    """c = 0 is the non-centred form, and c → ∞ the centred one.

    >>> scale = pm.Gamma("scale", 8, 8)
    >>> x = pm.StudentT("x", nu=7, mu=1, sigma=scale, shape=4)
    >>> y = pm.Normal("y", x, 0.5, observed=[0, 1, 3, 2])
    """

    takes_messages = is_elementwise = True

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        effect = candidate.effect
        suits = isinstance(candidate.prior, Elementwise) and effect.varies and not effect.mix
        return cls.of(candidate, candidate.elements) if suits else None

    def standard_logp(self, prior: Elementwise, u: TensorVariable) -> TensorVariable:
        """Return the summed log density of u."""
        return prior.standard_logp(u)

    def moments(self, in_z: InZ) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        prior, factor = self.own_prior(in_z), self.by_element(self.effect.scale, 1.0, in_z)
        mu = times(factor, prior.location)
        if self.shift is not None:
            mu = mu + self.by_element(self.shift, 0.0, in_z)
        return mu, times(factor, prior.scale), self.by_element(self.weight, 1.0, in_z)

    def message(
        self, coefficients: np.ndarray, rest: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """That of μ is (c k, b k) if d = c. Otherwise the data see the share d/c of a move in μ."""
        _, sigma, weight = self.moments(lambda x: x)
        c, b, d = (times(weight, x) for x in self.parameters)
        if self.links:
            precision, natural = self.received(lambda x: x)
            c, b, d = c + precision, b + natural, d + precision
        share = d / ((c + TINY) * (1 + c * pt.sqr(sigma)))
        precision = share * d
        return coefficients**2 * precision, coefficients * (share * b - precision * rest)

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        (c, b, d), prior = self.parameters, self.own_prior(in_z)
        mu, sigma, weight = self.moments(in_z)
        quantities = {"location": prior.location, "scale": prior.scale}
        quantities |= {"mu": mu, "sigma": sigma, "weight": weight}
        if self.links:
            precision, natural = self.received(in_z)
            quantities |= {"precision": precision, "natural": natural}
            c, b, d = c + precision / weight, b + natural / weight, d + precision / weight
        root = 1 / pt.sqrt(1 + c * times(weight, pt.sqr(sigma)))
        u = root * (root * times(weight, sigma) * (b - d * mu) + self.own(whole))
        value, logp = prior.location + prior.scale * u, self.standard_logp(prior, u)
        return Mapped(value, u, logp, pt.log(root).sum(), quantities)

    def _messages(self, quantities: Quantities) -> tuple[np.ndarray | float, np.ndarray | float]:
        if not self.links:
            return 0.0, 0.0
        weight = quantities["weight"]
        return quantities["precision"] / weight, quantities["natural"] / weight

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        (c, b, d), (precision, natural) = parameters.reshape(3, -1), self._messages(quantities)
        c, b, d = c + precision, b + natural, d + precision
        weighted = quantities["weight"] * quantities["sigma"]
        k = 1 / (1 + c * (weighted * quantities["sigma"]))
        return (u - k * weighted * (b - d * quantities["mu"])) / np.sqrt(k)

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        mu, sigma, weight = quantities["mu"], quantities["sigma"], quantities["weight"]
        effect, variance, scaled = sigma * quantities["u"], weight * sigma**2, weight * sigma
        precision, natural = self._messages(quantities)
        root = (1 + (parameters[: effect.shape[1]] + precision) * variance) ** -0.5
        # The gradient in u of all but its prior and its children. It is w σ g, and σ may be 0.
        score = grad / root - quantities["prior_score"]
        if self.links:
            score -= scaled * (natural - precision * (mu + effect))

        def regression(k: np.ndarray) -> learning.Regression:
            """Give the most weight to where the element is freest to move."""
            return learning.Regression(mu, k * variance, k * variance * effect, k * sigma * score)

        fit = regression(root**2)
        x, g = scaled * (effect - fit.fitted(0)), score - scaled * fit.fitted(1)
        c = learning.curvature(x, g, root * grad, fit.total)
        c[c * variance.max(axis=0) < _WEAKEST] = 0
        return regression(1 / (1 + (c + precision) * variance)).pseudo_observations(c)
