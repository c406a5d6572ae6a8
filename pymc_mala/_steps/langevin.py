"""MALA and KineticMALA, with their arguments. Stored pickles name this module."""

import math
from collections.abc import Iterable, Mapping
from typing import ClassVar, TypeAlias

import pymc as pm
from numpy.typing import ArrayLike
from pymc.step_methods.hmc.quadpotential import QuadPotential
from pymc.util import RandomGenerator
from pytensor.tensor.variable import TensorVariable

from pymc_mala._arguments import positive_number
from pymc_mala._layout import Point
from pymc_mala._preconditioner.preconditioner import Preconditioner
from pymc_mala._steps.base import STATS, LangevinStep
from pymc_mala._steps.sampler import Sampler

_Variables: TypeAlias = "TensorVariable | Iterable[TensorVariable] | None"
_Matrix: TypeAlias = "str | ArrayLike | Preconditioner | QuadPotential"


def sampler_of(step: LangevinStep) -> Sampler:
    """Return what it takes to run a step's chains without the step."""
    return step._sampler


class MALA(LangevinStep):
    """The Metropolis-adjusted Langevin algorithm: ``pm.sample(step=MALA())``.

    A value that you give is kept, and what you leave out is tuned. All is frozen after warm-up.

    Parameters
    ----------
    vars : variable or list of variables, optional
        Random or value variables. By default, the model's continuous ones.
    step_size : float, optional
        ε in y = x + (ε²/2) M g(x) + ε R z, where M = R Rᵀ.
    preconditioner : str, array, Preconditioner or QuadPotential
        M: a covariance (an inverse mass matrix) in unconstrained space, in the order of ``vars``.
        ``"auto"``, ``"diag"``, ``"low_rank"`` and ``"dense"`` learn it. ``"identity"`` does not.
    steps_per_draw : int or "auto"
        Transitions for each stored draw.
    target_accept : float
        The acceptance rate to which the step size is tuned.
    max_steps_per_draw : int
        The most that ``steps_per_draw="auto"`` may choose. Reaching it is reported.
    retries : int or "auto"
        The most further tries, from 0 to 10, of a transition whose step is far too long for where
        it is, as in the neck of a funnel. Each has four times as many steps, a quarter as long.
        ``"auto"`` gives 5 if the step size is tuned, and allows them less often where they do not
        pay. With a given ``step_size`` it gives none.
    jitter : bool
        Disperse the starts of variables that were given no initial value.
    reparam : bool
        Learn a change of variables for hierarchies, funnels and time series. A given
        ``step_size`` or a fixed ``preconditioner`` turns it off.
    discrete : bool
        Update the discrete variables too, inside the compiled loop. Otherwise PyMC gives them
        steps of their own.
    model : pm.Model, optional
        By default, the model in context.
    rng : seed or Generator, optional
        For calling ``step`` directly. ``pm.sample`` replaces it from ``random_seed``.
    initial_point : dict, optional
        A point that gives the variables' shapes. It is not where chains start.
    compile_kwargs : dict, optional
        Passed to ``pytensor.function``. A ``mode`` other than numba is called through Python.
    blocked : bool
        If False, each variable gets a step of its own.
    """

    name = "mala"
    stats_dtypes_shapes: ClassVar = {name: STATS[name] for name in STATS if name != "damping"}

    def __init__(
        self,
        vars: _Variables = None,
        *,
        step_size: float | None = None,
        preconditioner: _Matrix = "auto",
        steps_per_draw: int | str = "auto",
        target_accept: float = 0.574,
        max_steps_per_draw: int = 1024,
        retries: int | str = "auto",
        jitter: bool = True,
        reparam: bool = True,
        discrete: bool = False,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        self._build(locals() | {"damping": math.inf})


class KineticMALA(LangevinStep):
    """MALA that keeps part of its momentum, at the same cost for a transition.

    It takes the parameters of :class:`MALA`, with a higher default ``target_accept``, and one more.

    Parameters
    ----------
    damping : float, optional
        Each transition keeps the share exp(−damping · step_size) of the momentum.
    """

    name = "kinetic_mala"
    stats_dtypes_shapes: ClassVar = STATS

    def __init__(
        self,
        vars: _Variables = None,
        *,
        step_size: float | None = None,
        damping: float | None = None,
        preconditioner: _Matrix = "auto",
        steps_per_draw: int | str = "auto",
        target_accept: float = 0.95,
        max_steps_per_draw: int = 1024,
        retries: int | str = "auto",
        jitter: bool = True,
        reparam: bool = True,
        discrete: bool = False,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        damping = None if damping is None else positive_number("damping", damping)
        self._build(locals())
