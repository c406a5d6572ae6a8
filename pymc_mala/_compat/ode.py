"""What is inside PyMC's ``DifferentialEquation``."""

import functools
from collections.abc import Callable

import numpy as np
import pymc as pm
from pymc.ode import DifferentialEquation
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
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


def compiled_graph(op: DifferentialEquation) -> tuple[Variable, ...]:
    """Return y, t, a vector of the first y and the parameters, and dy/dt as PyMC compiled it.

    That graph has been rewritten, and has no gradient.
    """
    maker = op._augmented_func.maker
    return *[x.variable for x in maker.inputs[:3]], maker.outputs[0].variable


def outside_any_model() -> pm.Model:
    """Return a context in which the user's function can add nothing to the user's model."""
    return pm.Model(model=None)


def times_of(op: DifferentialEquation) -> np.ndarray:
    """Return the first time, and then those at which the solution is wanted."""
    return np.array(op._augmented_times, float)


def integrated(
    slope: Callable[[np.ndarray, float], np.ndarray],
    first: np.ndarray,
    times: np.ndarray,
    tolerance: float = TOLERANCE,
) -> np.ndarray:
    """Call PyMC's solver. Return NaN where it would give a warning, and rows of nonsense."""
    try:
        with own_warnings("error", ODEintWarning):
            return odeint(slope, first, times, rtol=tolerance, atol=tolerance)[1:]
    except Warning:
        return np.full((len(times) - 1, first.size), np.nan)


def solved_by_pymc(
    op: DifferentialEquation, first: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states and their sensitivities as the Op does, or NaN if its solver fails."""
    slope = functools.partial(op._system, p=np.concatenate([first, theta]))
    rows = integrated(slope, np.concatenate([first, op._sens_ic]), times_of(op))
    states, sensitivities = np.split(rows, [op.n_states], axis=1)
    return states, sensitivities.reshape(op.n_times, op.n_states, op.n_p)
