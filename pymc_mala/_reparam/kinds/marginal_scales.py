"""The scales of a Gaussian process whose values are integrated out, as in ``pm.gp.Marginal``.

They have the long tails that they would have with those values in the model: above all, the data
often allow a noise of 0. They are reshaped and learnt by the same map (Jones and Pewsey, 2009).
"""

from pymc_mala._reparam.block import Pass
from pymc_mala._reparam.kinds.scales import Scales


class MarginalScales(Scales):
    """Those that a latent block depends on are ``Scales``.

    >>> height, noise = pm.Gamma("height", 8, 8), pm.Gamma("noise", 8, 8)
    >>> covariance = height**2 * np.ones((3, 3)) + noise**2 * np.eye(3)
    >>> y = pm.MvNormal("y", np.zeros(3), covariance, observed=[0, 1, -2])
    """

    tried_in = Pass.COVARIANCES
