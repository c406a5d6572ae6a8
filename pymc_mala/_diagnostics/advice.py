"""Each kind of trouble: its likely cause, and what to try. Warnings and ``diagnose`` share them."""

from typing import NamedTuple

ESS_PER_CHAIN, LARGEST_R_HAT, FEWEST_DRAWS = 100, 1.01, 100  # PyMC's, from arXiv:1903.08008

MODES, WARMUP = "The posterior has several modes", "Warm-up did not tune the chains"
NARROW, DISCRETE = "A part of the posterior is too narrow", "A discrete variable is stuck"
SLOW = "The chains mix slowly"
# Each cause may bring about the findings below it, so the first that a run shows is the likeliest.
CAUSES = {
    "pymc-mala has a fault": ("disagrees",),
    MODES: ("several_modes", "poor_mode"),
    "The model's arithmetic fails": ("invalid", "imprecise", "unjudged"),
    WARMUP: ("never_moved", "unsettled", "acceptance", "nonfinite"),
    NARROW: ("stalled", "out_of_tries", "diverging"),
    DISCRETE: ("stuck",),
    SLOW: ("reached_max_steps", "low_ess", "high_r_hat"),
    "The run is too short": ("too_short",),
}

# The findings that warm-up leaves as flags among the sampler statistics.
FLAGS = {
    "reached_max_steps": "wanted more steps per draw than `max_steps_per_draw` allows",
    "unsettled": "ended a warm-up that did not settle",
    "imprecise": "met a log density so large that rounding error (lost precision) can bias it",
}
DISAGREES = "met a point after warm-up where our log density is not PyMC's"

_ADVICE = {
    "disagrees": (
        "The draws may miss a part of the posterior. Please report this fault in pymc-mala. Run "
        "again with {more_tuning}, so that it is found in warm-up, or compare with NUTS."
    ),
    "several_modes": (
        "Pooled summaries may weigh the modes wrongly, so read them by `sample_stats['mode']`. Run "
        "again with {more_tuning} and `multistart=2000`, or rule out the modes that you do not "
        "believe in with a narrower prior."
    ),
    "poor_mode": (
        "Start every chain near a draw of the best one, with `initvals`, or search further with "
        "`multistart=1000`."
    ),
    "invalid": (
        "The chain treats such points as impossible, so the draws may miss a part of the "
        "posterior. Look in that term for a log, root or ratio that is out of its domain, also in "
        "a branch that is not taken. If the points are impossible, give the variable a bounded "
        "prior, or make the term -inf there."
    ),
    "imprecise": (
        "Remove large constants from the log density, and keep "
        "`pytensor.config.floatX = 'float64'`."
    ),
    "unjudged": "Look for a log, root or ratio out of its domain, or leave it out of `var_names`.",
    "never_moved": "{retune}",
    "unsettled": (
        "Run with {more_tuning}, pass better `initvals`, or check that the posterior is proper."
    ),
    "acceptance": "{retune}",
    "nonfinite": "Give bounded variables a transform, or look for NaN with `model.debug()`.",
    "stalled": (
        "The step is too large for a part of the posterior, which may be missed. "
        "Try {shorter_steps}, or {reparameterise}."
    ),
    "out_of_tries": (
        "A part of the posterior is too narrow even for the shortest retry, and may be missed. "
        "Raise `retries`, up to `step={method}(retries=10)`, or {reparameterise}."
    ),
    "diverging": "Raise its target, as in `pm.NUTS(target_accept=0.99)`, or {reparameterise}.",
    "stuck": (
        "It can move only together with other variables, so the draws miss part of the posterior. "
        "Marginalise it, or give a variable that it switches off a narrower prior."
    ),
    "reached_max_steps": "If ESS is low, try {longer_draws}, or {reparameterise}.",
    "low_ess": "Take more draws. To reach {ess}, run `pymc_mala.sample(min_ess={ess})`.",
    "high_r_hat": (
        "The chains disagree. Look for several modes in `plot_diagnostics(idata)`, or run "
        "`pymc_mala.sample(min_ess={ess})`, which also waits for R-hat."
    ),
    "too_short": "Run at least two chains of 100 draws, and better `sample(1000, chains=4)`.",
}


class RunFacts(NamedTuple):
    """What advice needs to know of a run."""

    is_kinetic: bool
    step_size_given: bool
    reparameterised: bool
    target_accept: float
    steps_per_draw: int
    tune: int | None = None  # a step is not told
    chains: int = 1


def looks_given(step_size: float) -> bool:
    """Return whether a step size is a round number, as a tuned one is only at its limits."""
    return 1e-12 < step_size < 1e6 and float(f"{step_size:.6g}") == step_size


def advice(kind: str, run: RunFacts | None = None) -> str:
    """Return what to try for a kind of trouble, less what the run has already done."""
    if run is None:
        return _ADVICE[kind]
    method = "KineticMALA" if run.is_kinetic else "MALA"
    more_tuning = "a larger `tune`" if run.tune is None else f"`tune={max(1000, 4 * run.tune)}`"
    retune = f"Run with {more_tuning}."
    shorter_steps = f"`step={method}(target_accept={1 - (1 - run.target_accept) / 4:.4g})`"
    if run.step_size_given:
        retune = f"Leave `step_size` to be tuned: `sample(step={method}(), tune=1000)`."
        shorter_steps = f"`step={method}()`, which tunes `step_size`"
    longer_draws = f"`step={method}(max_steps_per_draw={4 * run.steps_per_draw})`"
    reparameterise = "reparameterise the model (a non-centred form, for a hierarchical one)"
    if run.reparameterised:
        reparameterise = "look for trouble beyond the variables that the sampler reparameterised"
    return _ADVICE[kind].format(
        method=method,
        more_tuning=more_tuning,
        retune=retune,
        shorter_steps=shorter_steps,
        longer_draws=longer_draws if run.is_kinetic else f"{longer_draws} or `step=KineticMALA()`",
        reparameterise=reparameterise,
        ess=ESS_PER_CHAIN * max(4, run.chains),
    )
