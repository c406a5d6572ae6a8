"""Scales and concentrations that the model itself writes as logs, such as exp of a normal.

They are reshaped and learnt as those that PyMC transforms are, by Jones and Pewsey's (2009) map.
"""

from typing import Self

from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.kinds.scales import MOST_SCALES, Scales


class LogScales(Scales):
    """Any untransformed variable is taken for one, if the spread of a latent block depends on it.

    >>> x = pm.Normal("x", 0, pt.exp(pm.Normal("log_scale", 0, 0.4)), shape=3)
    >>> y = pm.Normal("y", x, 0.5, observed=[0, 1, -2])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        suits = candidate.transform is None and candidate.is_scale
        few = candidate.elements.size <= MOST_SCALES
        return cls.of(candidate, candidate.elements) if suits and few else None
