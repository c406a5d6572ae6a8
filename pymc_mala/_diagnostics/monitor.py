"""The warnings about a chain that are given while it runs, each once."""

from collections.abc import Mapping
from typing import Any

from pymc_mala._diagnostics.advice import FLAGS, advice

# A chain that accepts none of this many first proposals has not moved.
_NEVER_MOVED = 25
# The share of transitions whose tries run out is about the posterior mass just beyond their reach.
# This much of it, six SDs out, adds a hundredth to a variance. Fewer than ten may be one visit.
_OUT_OF_TRIES_SHARE, _FEWEST_OUT_OF_TRIES = 2e-4, 10


def ran_out_of_tries(count: int, transitions: int) -> bool:
    """Return whether a chain's retries failed often enough that its draws may be biased."""
    return count >= max(_FEWEST_OUT_OF_TRIES, _OUT_OF_TRIES_SHARE * transitions)


class ChainMonitor:
    """Follows one chain's statistics after warm-up. Its attributes are saved with the chain."""

    def __init__(
        self,
        proposals: int = 0,
        moved: bool = False,
        stalled: bool = False,
        out_of_tries: int = 0,
        ran_out: bool = False,
    ) -> None:
        self.proposals, self.moved, self.stalled = proposals, moved, stalled
        self.out_of_tries, self.ran_out = out_of_tries, ran_out

    def update(self, stats: Mapping[str, Any]) -> list[str]:
        """Take the statistics of a draw, or of several summed, and return what is new."""
        found = []
        if self.proposals == 0:
            found = [(kind, text) for kind, text in FLAGS.items() if stats[kind]]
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
        return [f"{text}. {advice(kind, stats['reparameterised'])}" for kind, text in found]
