"""The warnings about a chain that are given while it runs, each once."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymc_mala._chain.modes import ModeStatus
from pymc_mala._diagnostics.advice import DISAGREES, FLAGS, RunFacts, advice, looks_given
from pymc_mala._diagnostics.modes import LEFT_START, ONE_COPY, TROUBLES

# A chain that accepts none of this many first proposals has not moved.
_NEVER_MOVED = 25
# The share of transitions whose tries run out is about the posterior mass just beyond their reach.
# This much of it, six SDs out, adds a hundredth to a variance. Fewer than ten may be one visit.
_OUT_OF_TRIES_SHARE, _FEWEST_OUT_OF_TRIES = 2e-4, 10
# A wall three SDs out stops about twice this share of proposals. Overflow far out stops fewer.
_INVALID_SHARE, _FEWEST_INVALID = 1e-3, 10


def are_often_invalid(count: int, transitions: int) -> bool:
    """Return whether so many proposals were NaN or +inf that a chain's draws may be biased."""
    return count >= max(_FEWEST_INVALID, _INVALID_SHARE * transitions)


def ran_out_of_tries(count: int, transitions: int) -> bool:
    """Return whether a chain's retries failed often enough that its draws may be biased."""
    return count >= max(_FEWEST_OUT_OF_TRIES, _OUT_OF_TRIES_SHARE * transitions)


@dataclass
class ChainMonitor:
    """Follows one chain's statistics after warm-up. Its attributes are saved with the chain."""

    proposals: int = 0
    moved: bool = False
    stalled: bool = False
    out_of_tries: int = 0
    ran_out: bool = False
    invalid: int = 0
    was_invalid: bool = False
    disagreed: bool = False

    def update(
        self, stats: Mapping[str, Any], draws: int = 1, tune: int | None = None
    ) -> list[str]:
        """Take the statistics of a draw, or of ``draws`` summed, and return what is new."""
        found, status = [], 0 if self.proposals else stats.get("mode_status", 0)
        if self.proposals == 0:
            found = [(kind, text) for kind, text in FLAGS.items() if stats[kind]]
        if troubles := [text for flag, text in TROUBLES.items() if status & flag]:
            found.append(("several_modes", ", and ".join(troubles)))
        notes = [LEFT_START] if status & ModeStatus.LEFT_START else []
        if status & ModeStatus.ONE_COPY:
            logging.getLogger("pymc.mala").info("A chain %s", ONE_COPY)
        self.proposals += stats["n_steps"]
        self.moved = self.moved or stats["n_accepted"] > 0
        if not self.stalled:
            if not self.moved and self.proposals >= _NEVER_MOVED:
                self.stalled = True
                text = f"never moved in its first {self.proposals} proposals after warm-up"
                found.append(("never_moved", text))
            elif stats["longest_stall"] >= (limit := stats["stall_limit"]):
                self.stalled = True
                found.append(("stalled", f"stalled for {limit} or more rejections in a row"))
        self.out_of_tries += stats.get("n_out_of_tries", 0)  # earlier releases' stores lack it
        if not self.ran_out and ran_out_of_tries(self.out_of_tries, self.proposals):
            self.ran_out = True
            text = f"ran out of retries in {self.out_of_tries:,} of {self.proposals:,} transitions"
            found.append(("out_of_tries", text))
        self.invalid += stats.get("n_invalid", 0)
        is_invalid = stats.get("invalid_term") and are_often_invalid(self.invalid, self.proposals)
        if is_invalid and not self.was_invalid:
            self.was_invalid = True
            text = "often met NaN or +inf in a term of the model, which `diagnose` names"
            found.append(("invalid", text))
        if stats.get("disagrees") and not self.disagreed:
            self.disagreed = True
            found.append(("disagrees", DISAGREES))
        if not found:
            return notes
        run = RunFacts(
            is_kinetic="damping" in stats,
            step_size_given=looks_given(stats["mala_step_size"]),
            reparameterised=stats["reparameterised"],
            target_accept=stats["target_accept"],
            steps_per_draw=stats["n_steps"] // draws,
            tune=tune,
        )
        return notes + [f"{text}. {advice(kind, run)}" for kind, text in found]
