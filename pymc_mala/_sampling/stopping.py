"""When ``min_ess`` lets a run stop."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pymc_mala._arguments import positive_number, whole_number
from pymc_mala._compat.arviz import datasets
from pymc_mala._diagnostics.diagnose import LARGEST_R_HAT
from pymc_mala._sampling.measures import BULK, R_HAT, TAIL, Verdict, Worst, measure
from pymc_mala._sampling.run import Keeper, Run

# Each check comes after this many times the draws of the one before. Few checks cost little, and
# give the estimates few chances to be lucky.
_GROWTH, _LEAST_GROWTH = 1.25, 50
# By default, a run gives up at one effective draw in this many, at this multiple of `draws`, or at
# this many draws, whichever comes last.
_WORST_EFFICIENCY, _MOST_MULTIPLE, _LEAST_MAX_DRAWS = 100, 10, 10_000


class Goal(NamedTuple):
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

    def is_missed(self, worst: Mapping[str, Worst]) -> bool:
        if not worst:
            return False
        return _least_ess(worst).value < self.ess or worst[R_HAT].value > LARGEST_R_HAT


def resolve_goal(min_ess: Any, max_draws: Any, draws: int, chains: int) -> Goal | None:
    """Check the arguments, and return None if the run has a fixed length."""
    if min_ess is None:
        if max_draws is not None:
            raise ValueError("`max_draws` limits a run with `min_ess`. Give both, or set `draws`.")
        return None
    ess = positive_number("min_ess", min_ess)
    if max_draws is None:
        slowest = math.ceil(_WORST_EFFICIENCY * ess / chains)
        max_draws = max(slowest, _MOST_MULTIPLE * draws, _LEAST_MAX_DRAWS)
    return Goal(ess, draws, whole_number("max_draws", max_draws, least=draws))


def pursue(goal: Goal, run: Run, names: Sequence[str]) -> str | None:
    """Advance until the variables reach the goal. If they never do, return the warning."""
    worst: dict[str, Worst] = {}
    for length in goal.lengths():
        run.advance(length)
        if run.errors:
            return None
        worst = _judge(goal, run.keeper, names, length, list(worst.values()))
        if worst:
            reached = f"ESS {_least_ess(worst).value:.0f} of {goal.ess:g}"
            run.bar.note(f"{reached}, R-hat {worst[R_HAT].value:.3f}")
            if not goal.is_missed(worst):
                return None
        elif datasets(run.result())["sample_stats"]["n_accepted"].values.any(axis=1).all():
            return None  # all are constant, and not because a chain is stuck
    found = "every draw is the same, and a chain never moved"
    if worst:
        ess, r_hat = _least_ess(worst), worst[R_HAT]
        found = (
            f"the least ESS is {ess.value:.0f}, of {_label(ess)}, and the largest R-hat is "
            f"{r_hat.value:.3f}, of {_label(r_hat)}"
        )
    return (
        f"Sampling stopped at max_draws={goal.max_draws}, short of min_ess={goal.ess:g} with an "
        f"R-hat of at most {LARGEST_R_HAT}: {found}. See what `diagnose` finds, or raise "
        "`max_draws`."
    )


def recall(keeper: Keeper, draws: int) -> Verdict | None:
    """Return what was measured of this many draws, in this call or in an earlier one."""
    if str(draws) not in keeper.checks:
        return None
    worst, complete = keeper.checks[str(draws)]
    return Verdict({kind: Worst(*fields) for kind, fields in worst.items()}, complete)


def _judge(
    goal: Goal, keeper: Keeper, names: Sequence[str], draws: int, suspects: Sequence[Worst]
) -> dict[str, Worst]:
    is_last = draws == goal.max_draws  # its warning names the very worst

    def is_bad(worst: Mapping[str, Worst]) -> bool:
        return not is_last and goal.is_missed(worst)

    verdict = recall(keeper, draws)
    if verdict is None or TAIL not in verdict.worst or not (verdict.complete or is_bad(verdict[0])):
        verdict = measure(keeper.posterior(names, draws), (BULK, TAIL, R_HAT), is_bad, suspects)
        keeper.checks[str(draws)] = verdict
    return verdict.worst


def _least_ess(worst: Mapping[str, Worst]) -> Worst:
    return min(worst[BULK], worst[TAIL])


def _label(worst: Worst) -> str:
    return worst.name + (str(list(worst.place)) if worst.place else "")
