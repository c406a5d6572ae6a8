"""The scales of a Gaussian process whose values are integrated out, as in ``pm.gp.Marginal``.

They have the long tails that they would have with those values in the model: above all, the data
often allow a noise of 0. They are reshaped and learnt by the same map (Jones and Pewsey, 2009).
"""

import math

from pytensor.tensor import TensorVariable

from pymc_mala._reparam.kinds.scales import Scales
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.priors import Multivariate, read_prior


class MarginalScales(Scales):
    """It is tried on the ``marginal_parameters`` that no latent block depends on.

    >>> height, noise = pm.Gamma("height", 8, 8), pm.Gamma("noise", 8, 8)
    >>> covariance = height**2 * np.ones((3, 3)) + noise**2 * np.eye(3)
    >>> y = pm.MvNormal("y", np.zeros(3), covariance, observed=[0, 1, -2])
    """


def marginal_parameters(graph: ModelGraph) -> set[TensorVariable]:
    """Return the variables in the covariance of data that are a few long vectors.

    Many short vectors pin their covariance down, and a map would only take time to compile.
    """
    covariances = []
    for variable in graph.model.observed_RVs:
        if isinstance(prior := read_prior(graph.terms[variable], None), Multivariate):
            *vectors, length = graph.shape(graph.model.rvs_to_values[variable])
            covariances += [prior.covariance] if math.prod(vectors) < length else []
    return graph.needs(covariances)
