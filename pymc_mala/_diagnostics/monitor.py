"""The warnings about a chain that are given while it runs, each once."""

from collections.abc import Mapping
from typing import Any

from pymc_mala._diagnostics.advice import FLAGS, advice

# A chain that accepts none of this many first proposals has not moved.
_NEVER_MOVED = 25


class ChainMonitor:
    """Follows one chain's statistics after warm-up. Its attributes are saved with the chain."""

    def __init__(self, proposals: int = 0, moved: bool = False, stalled: bool = False) -> None:
        self.proposals, self.moved, self.stalled = proposals, moved, stalled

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
        return [f"{text}. {advice(kind, stats['reparameterised'])}" for kind, text in found]
