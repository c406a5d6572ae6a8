"""When a chain's density is checked against PyMC's, and at which of its points.

The schedule counts draws, from the start of warm-up and again from its end, so it does not depend
on the clock or on how a run is cut. A check that finds nothing leaves the draws as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.protocols import Kept, LogDensity, Verdict
from pymc_mala._chain.statistics import text_as_numbers
from pymc_mala._kernel.kernel import Kernel
from pymc_mala._kernel.records import INVALID, KEPT_ROWS, OUTSIDE, POSITION

# The first check in warm-up waits for the chain to arrive. After warm-up it comes soon, so that a
# short run can name an invalid term. Each later one comes after _GROWTH times as many draws.
_FIRST_IN_WARMUP, _FIRST_IN_SAMPLING, _GROWTH = 50, 12, 4
# Until this draw after warm-up, the chain is near where it was just checked.
_STILL_NEAR = 100
# A chain that lost a stage is unsettled unless it then warms up for this many draws.
_LEAST_RETUNING = 100
_NEVER = 2**62  # one warning of a disagreement is enough
# Rounding error in the log density above this can bias the Metropolis test.
_LARGEST_ROUNDING = 0.05


def is_imprecise(density: LogDensity, logp: float) -> bool:
    """Return whether a log density is so large that its rounding matters."""
    return bool(abs(logp) * density.resolution > _LARGEST_ROUNDING)


@dataclass
class Audit:
    """One chain's checks."""

    draws: int = 0
    due: int = _FIRST_IN_WARMUP
    culprit: str = ""  # what makes proposals invalid, once that is known
    is_retuning: bool = False  # whether warm-up began again, without a stage

    @property
    def draws_left(self) -> int:
        """The draws until the next check."""
        return self.due - self.draws

    def count(self, draws: int) -> np.ndarray | int:
        """Count some draws, and return their ``invalid_term``."""
        self.draws += draws
        if not self.culprit:
            return 0
        return text_as_numbers(self.culprit, np.arange(self.draws - draws, self.draws))

    def stop(self, tuned_draws: int) -> bool:
        """Begin the schedule for sampling. Return whether tuning had too little time."""
        self.draws, self.due = 0, _FIRST_IN_SAMPLING
        return self.is_retuning and tuned_draws < _LEAST_RETUNING

    def run(
        self,
        density: LogDensity,
        kernel: Kernel,
        position: Callable[[np.ndarray], np.ndarray],
        tuning: bool,
    ) -> Verdict:
        """Check the present point and the proposals that the kernel has kept, and forget those.

        ``position`` turns a point of the kernel's into one of the density's.
        """
        now, counts = kernel.state.transition, kernel.state.kept
        kept = Kept(
            position(kernel.here[POSITION]),
            outside=position(kernel.points[OUTSIDE, : min(counts.outside, KEPT_ROWS)]),
            invalid=position(kernel.points[INVALID, : min(counts.invalid, KEPT_ROWS)]),
            checks_here=tuning or self.draws >= _STILL_NEAR,
            wants_culprit=not (tuning or self.culprit) and counts.invalid >= KEPT_ROWS,
        )
        verdict = Verdict(True, None, "")
        has_points = kept.checks_here or counts.outside or counts.invalid
        if has_points and not is_imprecise(density, now.logp):  # which would blur the check
            with one_blas_thread():
                verdict = density.audit(kept, may_change=tuning)
        counts.outside = counts.invalid = 0
        self.culprit = self.culprit or verdict.culprit
        self.due = _GROWTH * self.draws if verdict.agrees else _NEVER
        return verdict
