"""One chain's memory for the compiled loop, and the one place that gives it its settings."""

import ctypes
import time
from typing import NamedTuple

import numpy as np

from pymc_mala._kernel import loop, noise, records, sweep
from pymc_mala._kernel.factor import Factor

# The loop returns about this often, in seconds, so that Ctrl-C is answered. It resumes exactly
# where it paused, so the clock has no effect on the draws.
_ATTENTION_SPAN = 0.05


class Tuning(NamedTuple):
    """All that warm-up decides of a transition."""

    factor: Factor
    step_size: float
    damping: float  # infinite for MALA
    steps_per_draw: int = 1
    retries: int = 0  # the most further tries
    failure_margin: float = 1.0  # D: a step that ends this far below its height fails badly
    retry_interval: int = 1  # the transitions from one that may retry to the next
    in_funnel: bool = False  # then every transition may
    sweep_period: int = 0  # the transitions between sweeps of the discrete variables, if any
    stall_limit: int = 0  # the rejections in a row that show trouble, after warm-up


class Adaptation(NamedTuple):
    """How the loop tunes the step size in a warm-up window, and what it records there."""

    gain: float  # 0 holds the step size
    target_accept: float
    retried_acceptance: float  # the least that a retried transition counts for
    sign_changes: float  # of the error so far, which divide the gain
    stride: int  # the transitions between a window's rows, or 0 for no rows
    record_starts: bool  # also record where each draw starts


class Kernel:
    """A chain's points, numbers and random generator."""

    def __init__(self, generator: np.random.BitGenerator, tuning: Tuning) -> None:
        size, interface = len(tuning.factor.scales), generator.ctypes
        self.generator, self.state = generator, records.State()
        self._states = records.as_array(self.state)
        functions = interface.next_uint64, interface.next_double
        pointers = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
        self.addresses = np.array([0, interface.state_address, *pointers, 0, 0, 0], dtype=np.int64)
        self._padded_points, self._scales = records.new_points(size), records.aligned_zeros(size)
        self.points = self._padded_points[..., :size]
        self._budget = 1
        self.set(tuning, None)

    @property
    def here(self) -> np.ndarray:
        """The rows of the current point."""
        return self.points[self.state.transition.here]

    @property
    def tuning(self) -> Tuning:
        """What was set, with the step size as it has since adapted."""
        numbers = records.fields(self.state.tuning, Tuning._fields[2:])
        return Tuning(self._factor, self.state.transition.step_size, **numbers)

    def set(self, tuning: Tuning, adaptation: Adaptation | None) -> None:
        """Begin a warm-up window, or with no ``adaptation`` begin to sample."""
        state, numbers = self.state, tuning._asdict()
        self._factor, state.transition.step_size = numbers.pop("factor"), numbers.pop("step_size")
        self._scales[:], state.caller.whitened = tuning.factor.scales, False
        records.fill(state.tuning, numbers | {"form": tuning.factor.form})
        state.window = records.Counts()
        if adaptation is None:
            state.adaptation = records.ByAdaptation()
            state.transition.stall = state.transition.finite_stall = 0
        else:
            records.fill(state.adaptation, adaptation._asdict() | {"is_on": True})
            state.transition.count = 0

    def run(
        self,
        density: int,
        jump: int,
        table: np.ndarray,
        discrete: sweep.Arrays,
        window: np.ndarray,
        draws: np.ndarray,
        stats: np.ndarray,
    ) -> int:
        """Enter ``loop.run`` once, with those addresses and their table. Return why it returned."""
        self.addresses[0], self.addresses[4], started = density, jump, time.perf_counter()
        self.addresses[5] = sweep.by_address.address if len(discrete.variables) else 0
        self.addresses[6] = noise.by_address.address if len(draws) else 0
        factor = self._scales, self._factor.basis, self._factor.stretch
        memory = self._states, self._padded_points, *factor, self.addresses
        status: int = loop.run(*memory, table, discrete, window, draws, stats, self._budget)
        if status == loop.PAUSED:
            growth = min(32.0, _ATTENTION_SPAN / max(1e-9, time.perf_counter() - started))
            self._budget = max(1, int(self._budget * growth))
        return status
