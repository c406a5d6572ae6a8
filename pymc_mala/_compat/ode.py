"""What is inside PyMC's ``DifferentialEquation``."""

import numpy as np
from pymc.ode import DifferentialEquation
from pytensor.compile import SharedVariable
from scipy.integrate import ODEintWarning, odeint

from pymc_mala._compat.threads import own_warnings

TOLERANCE = 1.49012e-8  # of PyMC's solver, both relative and absolute
_NEEDED = "_augmented_func", "_augmented_times", "_sens_ic", "_system"
_SOLVING = {"perform", "make_thunk", "_simulate", "_system", "grad", "L_op", "pullback"}


def is_equation(op: object) -> bool:
    """Return whether an Op is a differential equation that PyMC solves in its own way."""
    if not isinstance(op, DifferentialEquation) or not all(hasattr(op, x) for x in _NEEDED):
        return False
    kinds = type(op).__mro__
    changed = [op, *kinds[: kinds.index(DifferentialEquation)]]
    return not any(vars(x).keys() & _SOLVING for x in changed)


def data_in(op: DifferentialEquation) -> list[SharedVariable]:
    """Return the shared variables that the right-hand side reads, which no outer graph shows."""
    return op._augmented_func.get_shared()


def slope_by_pymc(op: DifferentialEquation, theta: np.ndarray, t: float, y: np.ndarray) -> np.ndarray:
    """Return dy/dt, from the function that PyMC compiled."""
    return op._system(np.concatenate([y, op._sens_ic]), t, np.concatenate([y, theta]))[: y.size]


def times_of(op: DifferentialEquation) -> np.ndarray:
    """Return the first time, and then those at which the solution is wanted."""
    return np.array(op._augmented_times, float)


def solved_by_pymc(
    op: DifferentialEquation, first: np.ndarray, theta: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states and their sensitivities, or NaN where PyMC's own Op returns nonsense."""
    start, given = np.concatenate([first, op._sens_ic]), (np.concatenate([first, theta]),)
    try:
        with own_warnings("error", ODEintWarning):
            rows = odeint(op._system, start, times_of(op), given, rtol=tolerance, atol=tolerance)
    except Warning:
        rows = np.full((op.n_times + 1, start.size), np.nan)
    states, sensitivities = np.split(rows[1:], [op.n_states], axis=1)
    return states, sensitivities.reshape(op.n_times, op.n_states, op.n_p)
