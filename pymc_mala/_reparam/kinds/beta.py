"""Beta variables whose parameters depend on other variables.

The logit of a Beta(α, β) variable is log(α/β) + w. With n = α + β and p = α/n, w has the log
density

    −n (log(1 − p + p exp w) − p w) + ½ log(α β / 2π n) − δ(α) − δ(β) + δ(n)

where δ is the error of Stirling's formula. Unlike the usual form, this keeps its digits at a huge
n, which is where the neck is (Loader, "Fast and accurate computation of binomial probabilities").
w is standardised by its mean and SD, and then mapped and learnt as a normal variable is.
"""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BetaRV

from pymc_mala._reparam import special
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.kinds.independent import Independent
from pymc_mala._reparam.priors import Elementwise


class Beta(Independent):
    """The logit is the difference of the logs of two Gamma variables, which gives its moments.

    >>> mean, concentration = pm.Beta("mean", 4, 4), pm.Gamma("concentration", 8, 1)
    >>> rates = pm.Beta("rates", mu=mean, nu=concentration, shape=4)
    >>> counts = pm.Binomial("counts", 6, rates, observed=[0, 2, 5, 3])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        if not (parameters := candidate.hierarchical(BetaRV, "LogOddsTransform")):
            return None
        return cls.of(candidate, candidate.elements, logit_prior(*parameters))

    def standard_logp(self, prior: Elementwise, u: TensorVariable) -> TensorVariable:
        (alpha, beta, mean), scale = prior.shapes, prior.scale
        n, least, error = alpha + beta, pt.minimum(alpha, beta), special.stirling_error
        w = pt.where(alpha < beta, 1.0, -1.0) * (mean + scale * u)  # as if α were the smaller
        constant = pt.log(scale * pt.sqrt(alpha / n * beta)) - error(alpha) - error(beta) + error(n)
        logp = constant - special.LOG_ROOT_TWO_PI - n * special.bernoulli_cumulant(w, least / n)
        return pt.where(pt.all(least > 0), logp.sum(), -np.inf)


def logit_prior(alpha: TensorVariable, beta: TensorVariable) -> Elementwise:
    """Return the location and the scale of a Beta variable's logit."""
    (mean_a, variance_a), (mean_b, variance_b) = map(special.log_gamma_moments, (alpha, beta))
    mean, scale = mean_a - mean_b, pt.sqrt(variance_a + variance_b)
    return Elementwise(BetaRV, (alpha, beta, mean), pt.log(alpha / beta) + mean, scale)
