"""Gamma and InverseGamma variables whose parameters depend on other variables.

The log of a Gamma(α, β) variable is log(α/β) + w, where w has the log density

    −α (exp w − 1 − w) + ½ log(α/2π) − δ(α)

and δ is the error of Stirling's formula. Unlike the usual form, this keeps its digits at a huge α,
which is where the neck is (Loader, "Fast and accurate computation of binomial probabilities").
w is standardised by its mean and SD, and then mapped and learnt as a normal variable is.
"""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV, InvGammaRV

from pymc_mala._reparam import special
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.kinds.independent import Independent
from pymc_mala._reparam.priors import Elementwise


class Gamma(Independent):
    """The log of an InverseGamma variable is the negative of a Gamma one's.

    >>> shape = pm.Gamma("shape", 8, 2)
    >>> rates = pm.Gamma("rates", mu=2, sigma=2 / pt.sqrt(shape), shape=3)
    >>> variance = pm.InverseGamma("variance", shape + 2, 3)
    >>> counts = pm.Poisson("counts", rates, observed=[0, 2, 5])
    >>> y = pm.Normal("y", 0, pt.sqrt(variance), observed=[1, -2])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        for family, sign in (GammaRV, 1), (InvGammaRV, -1):
            if parameters := candidate.hierarchical(family, "LogTransform"):
                alpha, scale = parameters  # which multiplies the variable, in both
                mean, variance = special.log_gamma_moments(alpha)
                location = pt.log(scale) + sign * (pt.log(alpha) + mean)
                prior = Elementwise(family, (alpha, mean), location, pt.sqrt(variance))
                return cls.of(candidate, candidate.elements, prior)
        return None

    def standard_logp(self, prior: Elementwise, u: TensorVariable) -> TensorVariable:
        (alpha, mean), scale = prior.shapes, prior.scale
        w = mean + scale * u if prior.family is GammaRV else mean - scale * u
        constant = pt.log(scale * pt.sqrt(alpha)) - special.stirling_error(alpha)
        logp = constant - special.LOG_ROOT_TWO_PI - alpha * special.poisson_cumulant(w)
        return pt.where(pt.all(abs(prior.location) < np.inf), logp.sum(), -np.inf)
