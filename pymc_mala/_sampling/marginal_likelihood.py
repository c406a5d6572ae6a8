"""The public ``log_marginal_likelihood``: run chains, bridge each, and judge the result."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.util import RandomGenerator, get_random_generator
from scipy import special

from pymc_mala._arguments import flag, whole_number
from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.bridge import Estimate, integrate
from pymc_mala._chain.chain import Chain
from pymc_mala._chain.modes import ModeStatus
from pymc_mala._diagnostics.advice import DISAGREES, FLAGS
from pymc_mala._diagnostics.modes import TROUBLES
from pymc_mala._diagnostics.monitor import are_often_invalid, ran_out_of_tries
from pymc_mala._kernel.records import DRAW
from pymc_mala._model.normalisation import check_proper, unnormalised
from pymc_mala._modes.search import MOST_COPIES
from pymc_mala._sampling.keywords import quietly
from pymc_mala._sampling.prepare import resolve_step
from pymc_mala._steps.langevin import MALA, KineticMALA, sampler_of
from pymc_mala._steps.sampler import Sampler

# The chains run again with these multiples of the draws, until the standard error is below the
# first figure. Above the second it is not to be trusted, and above the third more draws are futile.
_MULTIPLES, _WANTED_SE, _LARGEST_SE, _HOPELESS_SE = (1, 4, 16), 0.015, 0.1, 1.0
_MOST_VALUES = 2**24  # in a chain's draws, beyond which it makes no more
# Two chains disagree if they differ by this many of their standard errors, and by _LARGEST_SE.
_DISAGREEMENT = 5


@dataclass(frozen=True)
class MarginalLikelihood:
    """The log of a model's marginal likelihood, with its standard error."""

    value: float
    se: float
    problems: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether it can be trusted."""
        return not self.problems

    def __str__(self) -> str:
        head = f"log marginal likelihood {self.value:.3f} ± {self.se:.3f}"
        return "\n- ".join([head + ", not to be trusted:" * (not self.ok), *self.problems])


def log_marginal_likelihood(
    model: pm.Model | None = None,
    *,
    step: MALA | KineticMALA | None = None,
    random_seed: RandomGenerator = None,
    draws: int = 1500,
    tune: int = 1000,
    chains: int = 4,
    quiet: bool = False,
) -> MarginalLikelihood:
    """Estimate log p(data), the evidence for a model, by bridge sampling [1]_.

    The difference between two models' values is the log of their Bayes factor. The function runs
    chains of its own, which search for modes and move between them as those of :func:`sample` do.
    A ``Potential`` counts as a part of the likelihood, with whatever constant it was written with.

    Parameters
    ----------
    model : pm.Model, optional
        By default, the model in context, or else the step's.
    step : MALA or KineticMALA, optional
        A step over all of the model's variables, which then need not be compiled again.
    random_seed : int or Generator, optional
        One seed gives the same result.
    draws : int, default 1500
        The draws in each chain. Up to 16 times as many follow, to reach a standard error of 0.015.
    tune : int, default 1000
        The warm-up draws in each chain.
    chains : int, default 4
        The number of chains, at least 2. Each makes an estimate of its own.
    quiet : bool, default False
        If True, nothing is logged.

    Returns
    -------
    MarginalLikelihood
        ``value`` is the estimate, ``se`` its standard error, and ``ok`` whether to trust it. If
        not, ``problems`` says why.

    Raises
    ------
    ValueError
        If the model has an improper prior or a discrete variable.

    References
    ----------
    .. [1] Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity.
       Statistica Sinica, 6, 831–860.

    Examples
    --------
    Here the data are normal with variance 2, so the exact value is −1.516.

    >>> import pymc as pm
    >>> import pymc_mala
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("mu"), observed=1.0)
    ...     result = pymc_mala.log_marginal_likelihood(random_seed=1, quiet=True)
    >>> round(result.value, 2), result.ok
    (-1.52, True)
    """
    draws, tune = whole_number("draws", draws, least=150), whole_number("tune", tune)
    rngs = get_random_generator(random_seed).spawn(whole_number("chains", chains, least=2))
    if model is None and isinstance(step, MALA | KineticMALA):
        model = pm.Model.get_context(error_if_none=False) or sampler_of(step).target.model
    check_proper(model := pm.modelcontext(model))
    with quietly(flag("quiet", quiet)), one_blas_thread():
        sampler = sampler_of(resolve_step(step, model, None, None))
        tuned = [_tuned_chain(sampler, tune, rng) for rng in rngs]
        for multiple in _MULTIPLES:
            runs = [integrate(x, multiple * draws, rng) for x, rng in zip(tuned, rngs, strict=True)]
            each = [_with_copies(x, estimate) for x, (estimate, _) in zip(tuned, runs, strict=True)]
            value, se = _pooled(each)
            is_full = 4 * multiple * draws * sampler.target.layout.size > _MOST_VALUES
            if is_full or not _WANTED_SE < se < _HOPELESS_SE:
                break
    troubles = (
        text for x, (_, stats) in zip(tuned, runs, strict=True) for text in _troubles(x, stats)
    )
    problems = [*unnormalised(model), *(f"A chain {text}." for text in dict.fromkeys(troubles))]
    return MarginalLikelihood(value, se, (*problems, *_doubts(each, se)))


def _tuned_chain(sampler: Sampler, tune: int, rng: np.random.Generator) -> Chain:
    """Warm a chain up. An ``initval`` is jittered too, so that it favours no copy of a mode."""
    target = sampler.target
    position = target.layout.flatten(target.default_point())
    chain = sampler.start({}, position, np.full(position.size, sampler.jitter), rng, True)
    chain.advance(np.empty((tune, position.size)), np.empty(tune, DRAW), discarded=True)
    chain.stop_tuning()
    return chain


def _with_copies(chain: Chain, estimate: Estimate) -> Estimate:
    if chain.modes is None or not chain.modes.status & ModeStatus.ONE_COPY:
        return estimate
    return estimate._replace(value=estimate.value + math.log(chain.modes.copies))


def _pooled(each: Sequence[Estimate]) -> Estimate:
    """Average the chains. The larger of their own errors and of their spread counts."""
    values, errors = np.transpose(each)
    between = values.std(ddof=1) / math.sqrt(len(each))
    within = np.linalg.norm(errors) / len(each)
    return Estimate(float(special.logsumexp(values, b=1 / len(each))), float(max(within, between)))


def _troubles(chain: Chain, stats: np.ndarray) -> Iterator[str]:
    flags, transitions = chain.warmup_stats, stats["n_steps"].sum()
    status = flags["mode_status"] & ~int(ModeStatus.NO_CROSSING)  # each mode is then bridged alone
    yield from (text for kind, text in FLAGS.items() if flags[kind])
    yield from (text for kind, text in TROUBLES.items() if status & kind)
    tests = {
        f"stayed in one of over {MOST_COPIES:,} copies of a mode, and the rest are not counted": (
            chain.modes is not None and chain.modes.copies > MOST_COPIES
        ),
        DISAGREES: flags["disagrees"],
        "stalled, so it may have missed a narrow part of the posterior": (
            stats["diverging"].any() or ran_out_of_tries(stats["n_out_of_tries"].sum(), transitions)
        ),
        "often met NaN or +inf": are_often_invalid(stats["n_invalid"].sum(), transitions),
    }
    yield from (text for text, failed in tests.items() if failed)


def _doubts(each: Sequence[Estimate], se: float) -> Iterator[str]:
    low, high = min(each), max(each)
    if high.value - low.value > max(_LARGEST_SE, _DISAGREEMENT * math.hypot(low.se, high.se)):
        yield f"The chains disagree, from {low.value:.2f} to {high.value:.2f}."
    if not se <= _LARGEST_SE:
        yield (
            f"The standard error is above {_LARGEST_SE}, and may itself be too low: the posterior "
            "is far from normal. Raise `draws`."
        )
