"""When ``min_ess`` lets a run stop."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pymc_mala._arguments import positive_number, whole_number
from pymc_mala._chain.modes import ModeStatus
from pymc_mala._compat.arviz import InferenceData, datasets
from pymc_mala._diagnostics.advice import LARGEST_R_HAT
from pymc_mala._sampling.measures import BULK, R_HAT, TAIL, WorstCoordinate, measure
from pymc_mala._sampling.run import Run
from pymc_mala._sampling.trace import Trace

# Each check comes after this many times the draws of the one before. Few checks cost little, and
# give the estimates few chances to be lucky.
_GROWTH, _LEAST_GROWTH = 1.25, 50
# By default, a run gives up at one effective draw in this many, at this multiple of `draws`, or at
# this many draws, whichever comes last.
_WORST_EFFICIENCY, _MOST_MULTIPLE, _LEAST_MAX_DRAWS = 100, 10, 10_000


class StoppingRule(NamedTuple):
    """The ESS to reach, with the fewest and the most draws in a chain."""

    ess: float
    draws: int
    max_draws: int

    def lengths(self) -> Iterator[int]:
        """Yield the numbers of draws at which to check."""
        length = self.draws
        while length < self.max_draws:
            yield length
            length = max(math.ceil(_GROWTH * length), length + _LEAST_GROWTH)
        yield self.max_draws

    def is_missed(self, worst: Mapping[str, WorstCoordinate]) -> bool:
        if not worst:
            return False
        return _least_ess(worst).value < self.ess or worst[R_HAT].value > LARGEST_R_HAT


def stopping_rule(
    min_ess: float | None, max_draws: int | None, draws: int, chains: int
) -> StoppingRule | None:
    """Check the arguments, and return None if the run has a fixed length."""
    if min_ess is None:
        if max_draws is not None:
            raise ValueError("`max_draws` limits a run with `min_ess`. Give both, or set `draws`.")
        return None
    ess = positive_number("min_ess", min_ess)
    if max_draws is None:
        slowest = math.ceil(_WORST_EFFICIENCY * ess / chains)
        max_draws = max(slowest, _MOST_MULTIPLE * draws, _LEAST_MAX_DRAWS)
    return StoppingRule(ess, draws, whole_number("max_draws", max_draws, least=draws))


def run_until(rule: StoppingRule, run: Run, names: Sequence[str]) -> str | None:
    """Advance until the variables meet the rule. If they never do, return the warning."""
    worst: dict[str, WorstCoordinate] = {}
    for length in rule.lengths():
        run.advance(length)
        if run.errors:
            return None
        if length == rule.draws and _has_several_modes(run.result()):
            return (
                f"Sampling stopped without regard to min_ess={rule.ess:g}, since more draws would "
                "not weigh the posterior's modes rightly. See what `diagnose` finds."
            )
        worst = _judge(rule, run.trace, names, length, list(worst.values()))
        if worst:
            reached = f"ESS {_least_ess(worst).value:.0f} of {rule.ess:g}"
            run.bar.note(f"{reached}, R-hat {worst[R_HAT].value:.3f}")
            if not rule.is_missed(worst):
                return None
        elif _every_chain_moved(run.result()):
            return None  # all are constant, and not because a chain is stuck
    found = "every draw is the same, and a chain never moved"
    if worst:
        ess, r_hat = _least_ess(worst), worst[R_HAT]
        found = (
            f"the least ESS is {ess.value:.0f}, of {_label(ess)}, and the largest R-hat is "
            f"{r_hat.value:.3f}, of {_label(r_hat)}"
        )
    return (
        f"Sampling stopped at max_draws={rule.max_draws}, short of min_ess={rule.ess:g} with an "
        f"R-hat of at most {LARGEST_R_HAT}: {found}. See what `diagnose` finds, or raise "
        "`max_draws`."
    )


def _judge(
    rule: StoppingRule,
    trace: Trace,
    names: Sequence[str],
    draws: int,
    suspects: Sequence[WorstCoordinate],
) -> dict[str, WorstCoordinate]:
    is_last = draws == rule.max_draws  # its warning names the very worst

    def is_bad(worst: Mapping[str, WorstCoordinate]) -> bool:
        return not is_last and rule.is_missed(worst)

    measured = trace.checks.get(draws)
    if (
        measured is None
        or TAIL not in measured.worst
        or not (measured.complete or is_bad(measured.worst))
    ):
        measured = measure(trace.posterior(names, draws), (BULK, TAIL, R_HAT), is_bad, suspects)
        trace.checks[draws] = measured
    return measured.worst


def _has_several_modes(idata: InferenceData) -> bool:
    statuses = datasets(idata)["sample_stats"].get("mode_status")  # an older store has none
    return statuses is not None and bool((statuses.values & int(ModeStatus.SEVERAL_MODES)).any())


def _every_chain_moved(idata: InferenceData) -> bool:
    return bool(datasets(idata)["sample_stats"]["n_accepted"].values.any(axis=1).all())


def _least_ess(worst: Mapping[str, WorstCoordinate]) -> WorstCoordinate:
    return min(worst[BULK], worst[TAIL])


def _label(worst: WorstCoordinate) -> str:
    return worst.name + (str(list(worst.place)) if worst.place else "")
