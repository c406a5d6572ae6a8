"""The Metropolis-adjusted Langevin algorithm for PyMC: ``pm.sample(step=MALA())``."""

from pymc_mala._diagnostics.diagnose import diagnose
from pymc_mala._diagnostics.plots import plot_diagnostics
from pymc_mala._functions.model import as_model
from pymc_mala._preconditioner.preconditioner import Preconditioner
from pymc_mala._sampling.default import as_default
from pymc_mala._sampling.marginal_likelihood import log_marginal_likelihood
from pymc_mala._sampling.sample import sample
from pymc_mala._steps.langevin import MALA, KineticMALA
from pymc_mala._storage import old_names as _old_names
from pymc_mala._storage.release import __version__ as __version__

_old_names.install()

__all__ = [
    "MALA",
    "KineticMALA",
    "Preconditioner",
    "as_default",
    "as_model",
    "diagnose",
    "log_marginal_likelihood",
    "plot_diagnostics",
    "sample",
]
