"""One chain, and how it advances by any number of draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from pymc_mala._chain import damping, mixing, schedule
from pymc_mala._chain.audit import Audit, is_imprecise
from pymc_mala._chain.blas import controller, one_blas_thread
from pymc_mala._chain.descent import Start
from pymc_mala._chain.jumps import Jumps
from pymc_mala._chain.modes import NOTHING, Modes, Move
from pymc_mala._chain.protocols import LogDensity
from pymc_mala._chain.remapping import NO_MAP
from pymc_mala._chain.settings import Settings
from pymc_mala._chain.statistics import WarmupStats, in_rotation, modes_as_numbers, stuck_names
from pymc_mala._chain.warmup import Origin, Retuning, Surface, Warmup, initial_tuning
from pymc_mala._chain.window import NO_WINDOW
from pymc_mala._compat.numba import check_numba
from pymc_mala._compat.second_core import meanwhile
from pymc_mala._kernel import loop, noise, records, sweep
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.kernel import Kernel, Tuning
from pymc_mala._kernel.records import GRAD, MOMENTUM, POSITION, SPARE
from pymc_mala._modes import climb

# Discrete moves up to this draw may be the way in from the start, so do not show that they mix.
_SETTLING_DRAWS = 200
_JUMP_PERIOD = 2  # the transitions from one jump between modes to the next
_MOST_RETURNS = 3  # of a trapped chain to its origin, which may be in the trap too

_Density = TypeVar("_Density", bound=LogDensity)


@dataclass
class Chain(Generic[_Density]):
    """A Markov chain with its density, its tuning and its random numbers."""

    kernel: Kernel
    density: _Density
    warmup: Warmup | None  # None once it has ended
    warmup_stats: dict[str, Any]
    audit: Audit
    centre: np.ndarray | None = None  # with a map, the mean of the window that M was learnt from
    modes: Modes | None = None  # if the search found several
    jumps: Jumps | None = None  # if it moves between them. Its position is then their z.

    @classmethod
    def start(
        cls, settings: Settings, density: _Density, start: Start, rng: np.random.Generator
    ) -> "Chain[_Density]":
        """Return a chain that is about to warm up."""
        if not start.grad.size:  # the transitions then do nothing
            settings = settings._replace(step_size=1.0, preconditioner=Factor.diagonal(start.grad))
            settings = settings._replace(damping=settings.damping or damping.INITIAL)
        generator = np.random.SFC64(rng.integers(2**63, size=4))
        kernel = Kernel(generator, initial_tuning(settings, start.grad))
        kernel.here[POSITION], kernel.state.transition.logp, kernel.here[GRAD] = start
        kernel.here[MOMENTUM] = rng.standard_normal(start.grad.size)
        kernel.state.transition.uniform = rng.uniform(-1, 1)
        own = WarmupStats(settings.target_accept, reparameterised=density.map is not None)
        stats = own._asdict() | dict.fromkeys(stuck_names(density), -1)
        chain = cls(kernel, density, None, stats, Audit())
        chain._begin_warmup(settings)
        return chain

    @property
    def is_tuning(self) -> bool:
        """Whether it is in warm-up."""
        return self.warmup is not None

    def surface(self, settings: Settings) -> Surface:
        """Describe to warm-up the density that the kernel runs on."""
        density, sweeps = self.density, self.density.sweeps
        if self.jumps is not None:
            jumps = _JUMP_PERIOD, True, any(mode.is_doubtful for mode in self.jumps.modes)
            return Surface(None, False, density.work, self.jumps.angles, 1, *jumps)
        mapped, discrete, period = None if density.map is None else density, 0, 0
        if sweeps is not None:
            relaxation = schedule.normal_time(self.kernel.here[GRAD].size, settings.is_kinetic)
            discrete, period = len(sweeps.arrays.moves), sweeps.period(relaxation)
        return Surface(
            mapped, density.is_conditional, density.work, density.angles, discrete, period
        )

    def _begin_warmup(self, settings: Settings, returns: int = 0) -> None:
        here, surface = self.kernel.here, self.surface(settings)
        self.warmup = Warmup.initial(settings, here[GRAD].size, surface)
        if returns < _MOST_RETURNS:
            parameters = self._map_parameters.copy()
            self.warmup.origin = Origin(self.position().copy(), parameters, returns)
        self.centre = None if surface.mapped is None else here[POSITION].copy()
        self.retune(self.warmup.begin(initial_tuning(settings, here[GRAD]), surface))

    @property
    def _map_parameters(self) -> np.ndarray:
        return np.zeros(0) if self.density.map is None else self.density.map.parameters

    def _go_back(self, origin: Origin, settings: Settings) -> None:
        """Warm up again from the origin, unless other variables or data have since ruled it out."""
        learnt, self._map_parameters[:] = self._map_parameters.copy(), origin.map_parameters
        if not Start.at(self.density, origin.position).is_valid():
            self._map_parameters[:] = learnt
            return
        self._place(origin.position)
        self.refresh()
        self._begin_warmup(settings, origin.returns + 1)

    def position(self, z: np.ndarray | None = None) -> np.ndarray:
        """Return a point of the kernel's, by default the current one, as the density takes it."""
        z = self.kernel.here[POSITION] if z is None else z
        return z if self.jumps is None else self.jumps.position(z)

    def go_to(self, move: Move | None) -> None:
        """Begin warm-up again where the modes say, if they do."""
        if move is not None and self.warmup is not None:
            self.jumps = Jumps(self.density, move.modes) if len(move.modes) > 1 else None
            self._place(move.position)
            self.refresh()
            self._begin_warmup(self.warmup.settings)
        self.warmup_stats["mode_status"] = int(self.modes.status) if self.modes else 0

    def _place(self, x: np.ndarray) -> None:
        rng = np.random.Generator(self.kernel.generator)
        self.kernel.here[POSITION] = x if self.jumps is None else self.jumps.enter(x, rng)

    def refresh(self, position: np.ndarray | None = None) -> float:
        """Evaluate a target that has changed, or a position that has. Return the log density.

        The momentum and the persistent uniform are independent of both, so they stay.
        """
        density, here, state = self.density, self.kernel.here, self.kernel.state
        if position is not None:
            (position, values), x = np.split(position, [here[GRAD].size]), self.position()
            if density.sweeps is not None:
                density.sweeps.arrays.values[:] = values
            new = position if density.map is None else density.map.from_model(position, x)
            if self.jumps is None or not np.array_equal(new, x):
                self._place(new)
        if self.jumps is not None:
            self.jumps.link.bind_data()
        state.transition.logp = (self.jumps or density)(here[POSITION][None], here[GRAD][None])
        # After a sweep, the kernel has counted it.
        state.transition.n_gradients += density.is_conditional and not state.caller.stale
        state.retry = records.ByRetry()  # any that was under way ends as a rejection
        state.caller.whitened = state.caller.waiting = state.caller.stale = False
        return state.transition.logp

    def retune(self, new: Retuning) -> None:
        """Take up what warm-up chose. The chain stays at the same point of the model."""
        self.kernel.set(new.tuning, new.adaptation)
        chain_map, parameters = self.density.map, new.map_parameters
        if chain_map is None or parameters is None:
            return
        if parameters is NO_MAP:
            self._change_density(self.density.unmapped())
        elif not np.array_equal(parameters, chain_map.parameters):
            z = self.kernel.here[POSITION]
            z[:] = chain_map.translate(z[None], parameters)[0]
            chain_map.parameters[:] = parameters
            self.refresh()

    def _change_density(self, new: _Density) -> None:
        """Go on from the same point, under a density with the same map or with none."""
        old, z = self.density, self.kernel.here[POSITION]
        if old.map is not None and new.map is not None:
            new.map.parameters[:] = old.map.parameters
        elif old.map is not None:
            z[:], self.centre = old.map.positions(z[None], None)[0], None
        if old.sweeps is not None and new.sweeps is not None:
            new.sweeps.restore(old.sweeps.save())
        self.density, self.warmup_stats["reparameterised"] = new, new.map is not None
        self.refresh()

    def _check(self) -> None:
        """Compare the density with PyMC's. In warm-up, go without a stage that disagrees."""
        verdict = self.audit.run(self.density, self.kernel, self.position, self.is_tuning)
        if verdict.replacement is not None and self.warmup is not None:
            self.kernel.here[POSITION], self.jumps = self.position(), None
            self._change_density(verdict.replacement)
            if self.modes is not None:
                self.modes.start_over()
            self._begin_warmup(self.warmup.settings)
            self.audit = Audit(is_retuning=True)
        elif not verdict.agrees:
            self.warmup_stats["disagrees"] = True

    def _next_window(self, warmup: Warmup) -> None:
        state, sweeps = self.kernel.state, self.density.sweeps
        seen = self.kernel.tuning, state.adaptation.sign_changes, state.window
        with one_blas_thread():
            new, maps = warmup.next_window(*seen, self.surface(warmup.settings))
        self.centre = maps.centre
        self.warmup_stats["map_gradients"] += maps.gradients
        if sweeps is not None and warmup.draws <= _SETTLING_DRAWS:
            sweeps.arrays.moves[:] = 0
        self.retune(new)
        if warmup.is_trapped and warmup.origin is not None:
            self._go_back(warmup.origin, warmup.settings)

    def stop_tuning(self) -> None:
        """Freeze every setting."""
        if self.warmup is not None and self.warmup.draws:
            self._check()
        if (warmup := self.warmup) is None:
            return
        kernel, stats, is_hasty = self.kernel, self.warmup_stats, self.audit.stop(warmup.draws)
        surface = self.surface(warmup.settings)
        with one_blas_thread():
            frozen, flags = warmup.freeze(kernel.tuning, kernel.state.window, surface)
        self.warmup = None
        if self.modes is not None:
            self.modes.stop(self.jumps is not None and self.jumps.are_working)
            stats["mode_status"] = int(self.modes.status)
        self.retune(frozen)
        stats.update(flags, unsettled=flags["unsettled"] or is_hasty)
        density = self.density
        if (sweeps := density.sweeps) is not None and warmup.draws:
            found = sweeps.stuck_elements(
                density, kernel.here[POSITION].copy(), frozen.tuning.factor
            )
            stats.update(zip(stuck_names(density), found, strict=True))
        stats["imprecise"] = is_imprecise(density, kernel.state.transition.logp)

    def advance(
        self,
        draws: np.ndarray,
        stats: np.ndarray,
        keep_going: Callable[[int], bool] | None = None,
        discarded: bool = False,
    ) -> int:
        """Fill the rows of ``draws`` and ``stats``, and return how many were filled.

        ``keep_going`` is told that count now and then, and may end the run by returning False.
        Draws that will be ``discarded`` are left in the chain's own coordinates.
        """
        caller = self.kernel.state.caller
        caller.draw = done = 0
        while done < len(draws):
            end = min(len(draws), done + self._prepare())
            if self._run(draws[:end], stats[:end]) != loop.FINISHED:
                end = caller.draw
            self._finish(draws[done:end], stats[done:end], discarded)
            if self.warmup is not None:
                self.warmup.draws += end - done
            done = end
            if keep_going is not None and not keep_going(done):
                break
        return done

    def _finish(self, draws: np.ndarray, stats: np.ndarray, discarded: bool) -> None:
        """Put the kernel's draws in the model's terms, and add the statistics that it lacks."""
        stats["mode_table"], modes = 0, self.modes
        if modes is not None and modes.labels.size:
            table = modes_as_numbers(modes.labels, modes.log_shares, modes.logps)
            stats["mode_table"] = in_rotation(table, self.audit.draws + np.arange(len(draws)))
        if self.jumps is None:
            stats["mode"] = modes.home if modes else 0
        elif not discarded:
            self.jumps.to_positions(draws, stats)
        if self.density.map is not None and len(draws) and not discarded:
            self.density.map.to_model(draws, stats["lp"])
        stats["invalid_term"] = self.audit.count(len(draws))

    def _prepare(self) -> int:
        """Do what is due before the next draw, and return the draws until more may be."""
        if self.audit.draws_left <= 0 and (self.warmup is None or not self.warmup.draws_left):
            self._check()
        if self.warmup is not None and not self.warmup.draws_left:
            self._next_window(self.warmup)
        if (warmup := self.warmup) is None:
            return self.audit.draws_left
        if (modes := self.modes) is not None and modes.task != NOTHING:
            if warmup.draws < modes.due:
                return min(warmup.draws_left, modes.due - warmup.draws)
            rng, jumps = np.random.Generator(self.kernel.generator), self.jumps
            entered = jumps.labels[jumps.moves[0] > 0] if jumps else modes.labels[:0]
            with one_blas_thread():
                here = self.position().copy()
                self.go_to(modes.update(self.density, here, entered, rng))
            return self._prepare()
        if (chain_map := self.density.map) is not None and self.density.is_conditional:
            recorded = self.kernel.state.window.recorded
            warmup.window = warmup.window.with_condition(recorded, chain_map.condition())
        return warmup.draws_left

    def _run(self, draws: np.ndarray, stats: np.ndarray) -> int:
        """Enter the kernel once, and serve what it returns for."""
        kernel, state = self.kernel, self.kernel.state
        jumps, sweeps = self.jumps, self.density.sweeps
        density, owner = jumps or self.density, jumps or sweeps
        calls = density.address, jumps.jump_address if jumps else 0, density.table
        window = NO_WINDOW if self.warmup is None else self.warmup.window
        discrete = owner.arrays if owner else sweep.NO_VARIABLES
        status = kernel.run(*calls, discrete, window.rows, draws, stats)
        if jumps is not None:
            jumps.link.raise_any_error()
        if status == loop.NEEDS_DENSITY:
            there = kernel.points[SPARE if state.retry.number else 1 - state.transition.here]
            state.caller.proposal_logp = density.through_python(there[POSITION], there[GRAD])
        elif status == loop.NEEDS_REFRESH:
            self.refresh()
        elif status < 0 and sweeps is not None:
            sweeps.fail(status)
        return status


def load_kernel() -> None:
    """Compile the kernel or read it from disk, so that forked workers inherit it ready."""
    check_numba()
    kernel = Kernel(np.random.SFC64(0), Tuning(Factor.diagonal(np.zeros(0)), 1.0, 1.0))
    no_rows, no_stats = np.zeros((0, 0)), np.zeros(0, records.DRAW)
    with meanwhile(mixing.load, climb.load, noise.load):
        kernel.run(0, 0, np.zeros(1, np.int64), sweep.NO_VARIABLES, no_rows, no_rows, no_stats)
    controller()
