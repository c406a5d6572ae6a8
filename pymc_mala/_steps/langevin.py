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
    """The Metropolis-adjusted Langevin algorithm, as a step method for ``pm.sample``.

    Each transition proposes a step along the gradient g of the log density, with normal noise z
    added, and accepts or rejects it [1]_. The proposal is y = x + (ε²/2) M g(x) + ε R z, where ε
    is the step size and M = R Rᵀ is the preconditioner.

    A value that you give is kept, and what you leave out is tuned. All is frozen after warm-up.

    Parameters
    ----------
    vars : variable or list of variables, optional
        Random or value variables. By default, the model's continuous ones.
    step_size : float, optional
        The step size ε. By default, it is tuned.
    preconditioner : str, array, Preconditioner or QuadPotential, default "auto"
        M: a covariance (an inverse mass matrix) in unconstrained space, in the order of ``vars``.
        ``"auto"``, ``"diag"``, ``"low_rank"`` and ``"dense"`` learn it. ``"identity"`` does not.
    steps_per_draw : int or "auto", default "auto"
        The number of transitions for each stored draw.
    target_accept : float, default 0.574
        The acceptance rate to which the step size is tuned. The default is the best rate in many
        dimensions [2]_.
    max_steps_per_draw : int, default 1024
        The most that ``steps_per_draw="auto"`` may choose. Reaching it is reported.
    retries : int or "auto", default "auto"
        The most further tries, from 0 to 10, of a transition whose step is far too long for where
        it is, as in the neck of a funnel. Each has four times as many steps, a quarter as long.
        ``"auto"`` gives 5 if the step size is tuned, and allows them less often where they do not
        pay. With a given ``step_size`` it gives none.
    jitter : bool, default True
        Disperse the starts of variables that were given no initial value.
    multistart : int, False or "auto", default "auto"
        The number of starts from which to search for modes before warm-up. If several modes matter,
        every chain moves between them. ``"auto"`` takes 24, or 256 if those disagree, and is off
        with a given ``step_size``, a fixed ``preconditioner``, ``jitter=False`` or no warm-up.
    reparam : bool, default True
        Learn a change of variables for hierarchies, funnels and time series. A given
        ``step_size`` or a fixed ``preconditioner`` turns it off.
    discrete : bool, default False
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
    blocked : bool, default True
        If False, each variable gets a step of its own.

    See Also
    --------
    KineticMALA : The same with momentum, which is usually faster.
    sample : Run the chains without PyMC's loop over draws.

    References
    ----------
    .. [1] Roberts and Tweedie (1996). Exponential convergence of Langevin distributions and their
       discrete approximations. doi:10.2307/3318418.
    .. [2] Roberts and Rosenthal (1998). Optimal scaling of discrete approximations to Langevin
       diffusions. doi:10.1111/1467-9868.00123.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_mala import MALA
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 2, 1)
    ...     counts = pm.Poisson("counts", rate, observed=[4, 6, 3, 5])
    ...     idata = pm.sample(step=MALA(), cores=1, random_seed=1, quiet=True)
    >>> round(float(idata.posterior["rate"].mean()))
    4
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
        multistart: int | str | bool = "auto",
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
    """MALA that keeps part of its momentum from one transition to the next.

    MALA forgets its direction at every transition, so it explores by diffusion. This step keeps
    its direction for a while [1]_, at no more cost for a transition. The uniform
    number of the Metropolis test persists too [2]_, so that rejections, which reverse the
    direction, come in clusters. It is the default step of :func:`sample`.

    A value that you give is kept, and what you leave out is tuned. :class:`MALA` says more about
    the arguments that the two share.

    Parameters
    ----------
    vars : variable or list of variables, optional
        The variables to sample. By default, the model's continuous ones.
    step_size : float, optional
        The length of a leapfrog step. By default, it is tuned.
    damping : float, optional
        Each transition keeps the share exp(−damping · step_size) of the momentum. By default, it
        is tuned.
    preconditioner : str, array, Preconditioner or QuadPotential, default "auto"
        The inverse mass matrix, or the kind to learn: ``"auto"``, ``"diag"``, ``"low_rank"`` or
        ``"dense"``. ``"identity"`` learns none.
    steps_per_draw : int or "auto", default "auto"
        How many transitions lie between two stored draws.
    target_accept : float, default 0.95
        The acceptance rate to tune to. It is higher than MALA's, since a rejection turns the chain
        round.
    max_steps_per_draw : int, default 1024
        The limit on a tuned ``steps_per_draw``.
    retries : int or "auto", default "auto"
        How many times a transition that fails badly may be tried again with shorter steps.
    jitter : bool, default True
        Whether to disperse the chains' starts, where no initial value was given.
    multistart : int, False or "auto", default "auto"
        How many starts the search for modes has. False turns it off.
    reparam : bool, default True
        Whether to learn a change of variables, if the step size and preconditioner are tuned.
    discrete : bool, default False
        Whether to update the discrete variables too.
    model : pm.Model, optional
        The model to sample, if it is not the one in context.
    rng : seed or Generator, optional
        The source of randomness when you call ``step`` yourself.
    initial_point : dict, optional
        A point from which to take the variables' shapes.
    compile_kwargs : dict, optional
        Options for ``pytensor.function``.
    blocked : bool, default True
        Whether one step moves all the variables together.

    References
    ----------
    .. [1] Horowitz (1991). A generalized guided Monte Carlo algorithm. Physics Letters B, 268(2),
       247–252.
    .. [2] Neal (2020). Non-reversibly updating a uniform [0,1] value for Metropolis accept/reject
       decisions. arXiv:2001.11950.

    Examples
    --------
    A hierarchical model can stay in its centred form.

    >>> import pymc as pm
    >>> from pymc_mala import KineticMALA, diagnose, sample
    >>> with pm.Model():
    ...     effect = pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=5)
    ...     y = pm.Normal("y", effect, 1, observed=[0.3, -1.2, 0.8, 0.1, 1.5])
    ...     idata = sample(step=KineticMALA(target_accept=0.97), random_seed=1, quiet=True)
    >>> diagnose(idata).ok
    True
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
        multistart: int | str | bool = "auto",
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
