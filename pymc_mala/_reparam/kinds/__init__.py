"""Every kind of map. Each says in which pass it is tried, and within a pass they go in this order.

Saved states name a kind by its class, so a class keeps its name once it is released.
"""

from pymc_mala._reparam.block import Block
from pymc_mala._reparam.kinds.beta import Beta
from pymc_mala._reparam.kinds.cholesky import Cholesky
from pymc_mala._reparam.kinds.dense import Dense
from pymc_mala._reparam.kinds.differences import Differences
from pymc_mala._reparam.kinds.dirichlet import Dirichlet
from pymc_mala._reparam.kinds.gamma import Gamma
from pymc_mala._reparam.kinds.groups import Groups
from pymc_mala._reparam.kinds.independent import Independent
from pymc_mala._reparam.kinds.log_scales import LogScales
from pymc_mala._reparam.kinds.marginal_scales import MarginalScales
from pymc_mala._reparam.kinds.mean import Mean
from pymc_mala._reparam.kinds.panel import Panel
from pymc_mala._reparam.kinds.scales import Scales
from pymc_mala._reparam.kinds.series import Series
from pymc_mala._reparam.kinds.state_space import StateSpace

KINDS: list[type[Block]] = [
    StateSpace,
    Series,
    Panel,
    Groups,
    Dense,
    Independent,
    Gamma,
    Beta,
    Dirichlet,
    Differences,
    Mean,
    Scales,
    LogScales,
    Cholesky,
    MarginalScales,
]
