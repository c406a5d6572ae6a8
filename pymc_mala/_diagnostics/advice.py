"""What to try next for each kind of trouble, shared by warnings and by ``diagnose``."""

_REPARAMETERISE = "reparameterise the model (a non-centred form, for a hierarchical one)"
_LOOK_ELSEWHERE = "look for trouble beyond the variables that the sampler has reparameterised"

ADVICE = {
    "never_moved": "Leave `step_size` out or make it smaller, and give `tune` 100 draws or more.",
    "stalled": (
        "The step is too large for a part of the posterior, which may be missed. "
        f"Raise `target_accept`, or {_REPARAMETERISE}."
    ),
    "out_of_tries": (
        "A part of the posterior is too narrow even for the shortest retry, and may be missed. "
        f"Raise `retries`, or {_REPARAMETERISE}."
    ),
    "reached_max_steps": (
        "Check ESS. If it is low, raise `max_steps_per_draw`, use KineticMALA, "
        f"or {_REPARAMETERISE}."
    ),
    "unsettled": "Raise `tune`, pass better `initvals`, or check that the posterior is proper.",
    "imprecise": "Use float64, or remove large constants from the log density.",
    "acceptance": "Raise `tune`, or leave `step_size` out so that it is tuned.",
    "nonfinite": "Give bounded variables a transform, or look for NaN with `model.debug()`.",
    "invalid": (
        "The chain treats such points as impossible, so the draws may miss a part of the "
        "posterior. Look in that term for a log, root or ratio that is out of its domain, also in "
        "a branch that is not taken. If the points are impossible, give the variable a bounded "
        "prior, or make the term -inf there."
    ),
    "disagrees": (
        "The draws may miss a part of the posterior. Please report this fault in pymc-mala. Run "
        "again with a larger `tune`, so that it is found in warm-up, or compare with NUTS."
    ),
    "diverging": f"Raise that step's `target_accept`, or {_REPARAMETERISE}.",
    "low_ess": "Take more draws, raise `steps_per_draw`, or use KineticMALA.",
    "high_r_hat": "The chains disagree. Look for several modes in the traces, or run for longer.",
    "unjudged": "Look for a log, root or ratio out of its domain, or leave it out of `var_names`.",
    "stuck": (
        "It can move only together with other variables, so the draws miss part of the posterior. "
        "Marginalise it, or give a variable that it switches off a narrower prior."
    ),
    "too_short": "Run at least two chains, and four if you can, of 100 draws or more.",
}


def advice(kind: str, reparameterised: bool = False) -> str:
    """Return the advice for a kind of trouble, less what the sampler has already done."""
    return (
        ADVICE[kind].replace(_REPARAMETERISE, _LOOK_ELSEWHERE) if reparameterised else ADVICE[kind]
    )


# The findings that warm-up leaves as flags among the sampler statistics.
FLAGS = {
    "reached_max_steps": "wanted more steps per draw than `max_steps_per_draw` allows",
    "unsettled": "ended a warm-up that did not settle",
    "imprecise": "met a log density so large that rounding error (lost precision) can bias it",
}
DISAGREES = "met a point after warm-up where our log density is not PyMC's"
