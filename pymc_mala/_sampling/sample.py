"""The public ``sample``: check the arguments, run the chains, and build the result."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import pymc as pm
from pymc.util import RandomGenerator, get_random_generator

from pymc_mala._arguments import flag, whole_number
from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._compat.arviz import InferenceData
from pymc_mala._compat.pymc import InitVals
from pymc_mala._compat.second_core import cpus
from pymc_mala._sampling import prepare
from pymc_mala._sampling.interrupts import CtrlC
from pymc_mala._sampling.keywords import is_same, quietly, take_keywords
from pymc_mala._sampling.outcome import carry_out
from pymc_mala._sampling.progress import ProgressBar
from pymc_mala._sampling.results import ResultBuilder
from pymc_mala._sampling.run import Run
from pymc_mala._sampling.runners import DaskClient, ExecutorRunner, ThreadRunner, as_executor
from pymc_mala._sampling.stopping import stopping_rule
from pymc_mala._sampling.trace import MemoryTrace, Trace
from pymc_mala._steps.langevin import MALA, KineticMALA, sampler_of

if TYPE_CHECKING:
    from pymc_mala._compat.zarr import StoreLocation

TUNE, _CHAINS = 1000, 4  # PyMC's warm-up, and the chains that it recommends


def sample(
    draws: int = 1000,
    *,
    tune: int | None = TUNE,
    chains: int | None = _CHAINS,
    cores: int | None = None,
    step: MALA | KineticMALA | None = None,
    random_seed: RandomGenerator = None,
    initvals: InitVals = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool | str = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    executor: Executor | DaskClient | None = None,
    model: pm.Model | None = None,
    store: "StoreLocation | None" = None,
    min_ess: float | None = None,
    max_draws: int | None = None,
    target_accept: float | None = None,
    multistart: int | str | bool = "auto",
    idata_kwargs: Mapping[str, Any] | None = None,
    quiet: bool = False,
    compile_kwargs: Mapping[str, object] | None = None,
    **kwargs: object,
) -> InferenceData:
    """Draw from a model's posterior with MALA. Use it in place of ``pm.sample``.

    It runs the same chains as ``pm.sample(step=KineticMALA())`` does, but faster, since it has no
    Python loop around each draw. It can also keep a run on disk, and stop it at an effective
    sample size (ESS).

    Parameters
    ----------
    draws : int, default 1000
        The draws to keep from each chain.
    tune : int or None, default 1000
        The warm-up draws in each chain. None takes the store's number, or else the default.
    chains : int or None, default 4
        The number of chains. None takes the store's number. With no store it is the default, or,
        as in ``pm.sample``, ``max(2, cores)`` if ``cores`` is given.
    cores : int, optional
        The chains that run at a time, on threads. By default, all, up to the number of CPUs.
    step : MALA or KineticMALA, optional
        A step over all of the model's variables. By default, ``KineticMALA(discrete=True)``. A
        step that is passed again is not compiled again.
    random_seed : int or Generator, optional
        One seed gives the same draws on any number of threads and on any executor. By default,
        the store's seed, or else a new one.
    initvals : dict or list of dict, optional
        Starting values for all chains, or for each. They are not jittered.
    var_names : list of str, optional
        The free variables and Deterministics to store. By default, all.
    progressbar : bool or str, default True
        Whether to show a progress bar. A style such as ``"split"`` shows one for each chain.
    discard_tuned_samples : bool, default True
        If False, the warm-up draws are kept too, in groups of their own.
    compute_convergence_checks : bool, default True
        Whether to log PyMC's warnings about R-hat and ESS [1]_.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the chains in place of this process's threads.
    model : pm.Model, optional
        By default, the model in context, or else the step's.
    store : path or Zarr store, optional
        Where the run is saved as it goes. The same call again resumes it, and a larger ``draws``
        extends it, exactly. The result is read from there lazily.
    min_ess : float, optional
        Go on past ``draws`` until every stored free variable has this bulk and tail ESS, and an
        R-hat of at most 1.01.
    max_draws : int, optional
        The draws in a chain at which ``min_ess`` gives up, with a warning. By default, the largest
        of 10,000, ``10 * draws`` and ``100 * min_ess / chains``.
    target_accept : float, optional
        The acceptance rate of the default step. A step that you pass has its own.
    multistart : int, False or "auto", default "auto"
        The number of starts from which to search for modes, or False for no search. By default,
        that of the step.
    idata_kwargs : dict, optional
        ``log_likelihood``, ``log_prior``, ``coords``, ``dims``, ``include_transformed`` and
        ``save_warmup``, as in ``pm.to_inference_data``.
    quiet : bool, default False
        If True, there is no progress bar and nothing is logged.
    compile_kwargs : dict, optional
        How the default step is compiled, as in :class:`MALA`. A step that you pass has its own.
    **kwargs
        Any other keyword of ``pm.sample`` is honoured, or refused with what to do instead.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns under PyMC 5 or PyMC 6. After Ctrl-C, the draws so far.

    Raises
    ------
    RuntimeError
        If a chain raised. Its ``chain`` is the index, and its cause is the chain's own error.
        This and any other error after sampling has begun hold the draws so far, as ``idata``.
    ValueError
        If ``store`` holds anything but this run, is damaged, or is being written by another.

    See Also
    --------
    as_default : Have a library's call of ``pm.sample`` run this function.
    diagnose : Check the result for trouble.

    References
    ----------
    .. [1] Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
       localization: an improved R-hat for assessing convergence of MCMC. arXiv:1903.08008.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mala
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", 0, 10)
    ...     y = pm.Normal("y", mu, 1, observed=[4.1, 5.3, 3.8, 4.85])
    ...     idata = pymc_mala.sample(random_seed=1, quiet=True)
    >>> idata.posterior["mu"].shape
    (4, 1000)
    >>> round(float(idata.posterior["mu"].mean()), 1)
    4.5

    To sample until the estimates are precise enough, ask for an ESS.

    >>> idata = pymc_mala.sample(100, min_ess=2000, model=model, quiet=True)
    >>> pymc_mala.diagnose(idata).ess_tail.value >= 2000
    True
    """
    theme, compile_kwargs = take_keywords(kwargs, compile_kwargs)
    draws, quiet = whole_number("draws", draws), flag("quiet", quiet)
    tune = None if tune is None else whole_number("tune", tune, least=0)
    chains = None if chains is None else whole_number("chains", chains)
    cores = None if cores is None else whole_number("cores", cores)
    stopping_rule(min_ess, max_draws, draws, chains or _CHAINS)  # refuse before compiling
    executor, rng = as_executor(executor), get_random_generator(random_seed)

    with quietly(quiet), CtrlC() as ctrl_c, ExitStack() as stack:
        step = prepare.resolve_step(step, model, target_accept, compile_kwargs)
        target, method = sampler_of(step).target, type(step).__name__
        builder = ResultBuilder(target, var_names, discard_tuned_samples, idata_kwargs)
        if min_ess is not None and not builder.free:
            raise ValueError(
                "`min_ess` judges the stored free variables, and `var_names` has none."
            )
        compiled = prepare.compile_outputs(step, builder.variables)

        opened = None
        if store is not None:  # zarr is an extra
            from pymc_mala._sampling.store.store import Store
            from pymc_mala._sampling.store.trace import StoredTrace

            opened = stack.enter_context(closing(Store(store)))
        stored = {} if opened is None else opened.settings
        if stored and "multistart" not in stored:  # an earlier release wrote it
            multistart = False
        if not is_same(multistart, "auto"):
            compiled = compiled._replace(sampler=compiled.sampler.with_multistart(multistart))
        if tune is None:
            tune = stored.get("tune", TUNE)
        compiled.sampler.check_warms_up(tune > 0)
        if chains is None:
            chains = stored.get("chains", _CHAINS if cores is None else max(2, cores))
        if random_seed is None and stored:
            rng = prepare.seed_from_text(stored["random_seed"])
        seed, rule = prepare.seed_as_text(rng), stopping_rule(min_ess, max_draws, draws, chains)
        rngs = rng.spawn(chains)
        setups = prepare.chain_setups(step, compiled, rngs, initvals, tune, builder.keep_warmup)

        runner: ThreadRunner | ExecutorRunner
        if executor is None:
            runner = ThreadRunner(compiled, min(chains, cores or cpus()))
        else:
            runner = ExecutorRunner(compiled, executor)
        trace: Trace
        template = builder.template(compiled, setups, method)
        if opened is None:
            trace = MemoryTrace(compiled, setups, template, rule is not None, executor is None)
        else:
            trace = StoredTrace(opened, compiled, setups, template, method, seed)

        if not isinstance(executor, ProcessPoolExecutor):  # forked workers would keep the limit
            # threadpoolctl ignores the chains' threads while this one has set a limit of its own.
            stack.enter_context(one_blas_thread())
        run = Run(runner, trace, ProgressBar(not quiet and progressbar, theme, chains), ctrl_c)
        return carry_out(run, rule or draws, builder, method, quiet, compute_convergence_checks)
