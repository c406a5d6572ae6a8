"""One chain's state, and how it advances by any number of draws."""

import ctypes
import time
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from pymc_mala._chain import mixing
from pymc_mala._chain.audit import KEPT, Audit, is_imprecise
from pymc_mala._chain.blas import controller
from pymc_mala._chain.descent import Start
from pymc_mala._chain.plain import check_keys, check_nested_keys, from_plain, to_plain
from pymc_mala._chain.protocols import LogDensity
from pymc_mala._chain.remapping import NO_MAP
from pymc_mala._chain.settings import Settings
from pymc_mala._chain.statistics import STUCK, WarmupStats
from pymc_mala._chain.warmup import Warmup
from pymc_mala._compat.numba import check_numba
from pymc_mala._kernel import loop, records, sweep
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.records import GRAD, MOMENTUM, OUTSIDE, POSITION, SPARE, WHITE_GRAD

# The kernel returns about this often, in seconds, so that Ctrl-C is answered. It resumes exactly
# where it paused, so the clock has no effect on the draws.
_ATTENTION_SPAN = 0.05
# At an acceptance rate of 0.574, this many rejections in a row have a chance of 1e-37.
_SHORTEST_STALL = 100

_SAVED_ROWS = {"position": POSITION, "grad": GRAD, "white_grad": WHITE_GRAD, "momentum": MOMENTUM}
_SAVED = """
    generator record points warmup maps factor_is_current discrete tuning labels audit kept
    stages_off
"""


_Density = TypeVar("_Density", bound=LogDensity)


class Chain(Generic[_Density]):
    """A Markov chain with its density, its tuning and its random numbers."""

    def __init__(
        self,
        settings: Settings,
        density: _Density,
        start: Start,
        rng: np.random.Generator,
    ) -> None:
        position = start.position
        self._attach(np.random.SFC64(rng.integers(2**63, size=4)))
        self._allocate(len(position))
        self._points[0, POSITION], self._state.transition.logp, self._points[0, GRAD] = start
        self._points[0, MOMENTUM] = rng.standard_normal(len(position))
        self._state.transition.uniform = rng.uniform(-1, 1)
        self._warmup = Warmup(settings, self._state, start, density)
        self.density, self.tuning, self._audit = density, True, Audit()
        own = WarmupStats(settings.target_accept, reparameterised=density.map is not None)
        self.warmup_stats = own._asdict() | dict.fromkeys(_stuck_names(density), -1)

    def _attach(self, generator: np.random.BitGenerator) -> None:
        self._generator, self._state = generator, records.State()
        self._states = records.as_array(self._state)
        interface = generator.ctypes
        functions = interface.next_uint64, interface.next_double
        pointers = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
        self._addresses = np.array([0, interface.state_address, *pointers], dtype=np.int64)
        self._factor: Factor | None = None  # the one that the kernel last saw
        self._budget = 1

    def _allocate(self, size: int) -> None:
        self._padded_points, self._scales = records.new_points(size), records.aligned_zeros(size)
        self._points = self._padded_points[..., :size]

    @property
    def factor(self) -> Factor:
        """The preconditioner now in use."""
        return self._warmup.factor

    @property
    def centre(self) -> np.ndarray | None:
        """A typical point, if there is a change of variables."""
        return self._warmup.centre

    def refresh(self, position: np.ndarray | None = None) -> float:
        """Evaluate a target that has changed, or a position that has. Return the log density.

        The momentum and the persistent uniform are independent of both, so they stay.
        """
        density, here = self.density, self._points[self._state.transition.here]
        if position is not None:
            chain_map, (position, values) = density.map, np.split(position, [len(self._scales)])
            if density.sweeps is not None:
                density.sweeps.arrays.values[:] = values
            here[POSITION] = (
                position if chain_map is None else chain_map.from_model(position, here[POSITION])
            )
        self._state.transition.logp = density(here[POSITION][None], here[GRAD][None])
        # After a sweep, the kernel has counted it.
        self._state.transition.n_gradients += (
            density.is_conditional and not self._state.caller.stale
        )
        self._state.retry = records.ByRetry()  # any that was under way ends as a rejection
        self._state.caller.whitened = self._state.caller.waiting = self._state.caller.stale = False
        return self._state.transition.logp

    def _change_map(self, parameters: np.ndarray | None) -> None:
        """Give the map the parameters that warm-up chose. The chain stays at the same point."""
        chain_map = self.density.map
        if chain_map is None or parameters is None:
            return
        if parameters is NO_MAP:
            self._change_density(self.density.unmapped())
        elif not np.array_equal(parameters, chain_map.parameters):
            z = self._points[self._state.transition.here, POSITION]
            z[:] = chain_map.translate(z[None], parameters)[0]
            chain_map.parameters[:] = parameters
            self.refresh()

    def _change_density(self, new: _Density) -> None:
        """Go on from the same point, under a density with the same map or with none."""
        old, z = self.density, self._points[self._state.transition.here, POSITION]
        if old.map is not None and new.map is not None:
            new.map.parameters[:] = old.map.parameters
        elif old.map is not None:
            z[:] = old.map.positions(z[None], None)[0]
        if old.sweeps is not None and new.sweeps is not None:
            new.sweeps.restore(old.sweeps.save())
        self.density, self.warmup_stats["reparameterised"] = new, new.map is not None
        self.refresh()

    def _check(self) -> None:
        """Compare the density with PyMC's. In warm-up, go without a stage that disagrees."""
        state = self._state
        verdict = self._audit.run(self.density, state, self._points, self.tuning)
        if verdict.replacement is not None:
            self._change_density(verdict.replacement)
            here = self._points[state.transition.here]
            start = Start(here[POSITION].copy(), state.transition.logp, here[GRAD].copy())
            self._warmup = Warmup(self._warmup.settings, state, start, self.density)
            self._audit = Audit(is_retuning=True)
        elif not verdict.agrees:
            self.warmup_stats["disagrees"] = True

    def stop_tuning(self) -> None:
        """Freeze every setting."""
        if self._warmup.draws:
            self._check()
        state, is_hasty = self._state, self._audit.stop_tuning(self._warmup.draws)
        self.tuning = False
        found_in_warmup, parameters = self._warmup.freeze(state, self.density)
        self.warmup_stats.update(found_in_warmup)
        self.warmup_stats["unsettled"] |= is_hasty
        self._change_map(parameters)
        density = self.density
        if (sweeps := density.sweeps) is not None and self._warmup.draws:
            z = self._points[state.transition.here, POSITION].copy()
            found = sweeps.stuck_elements(density, z, self.factor)
            self.warmup_stats.update(zip(_stuck_names(density), found, strict=True))
        self.warmup_stats["imprecise"] = is_imprecise(density, state.transition.logp)
        state.transition.stall = state.transition.finite_stall = 0
        # A stall is trouble if it outlasts chance, a whole draw, and two turns of the persistent
        # uniform, which gathers rejections on purpose.
        by_chance = max(_SHORTEST_STALL, 50 / self.warmup_stats["target_accept"])
        turn = 4 / max(1e-15, state.warmup.damping * state.transition.step_size)
        longest = max(by_chance, state.warmup.steps_per_draw, 2 * turn)
        state.warmup.stall_limit = int(min(1e18, longest))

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
        state = self._state
        state.caller.draw = done = 0
        while done < len(draws):
            end = min(len(draws), done + self._prepare())
            if self._run(draws[:end], stats[:end]) != loop.FINISHED:
                end = state.caller.draw
            if self.density.map is not None and end > done and not discarded:
                self.density.map.to_model(draws[done:end], stats["lp"][done:end])
            stats["invalid_term"][done:end] = self._audit.count(end - done)
            if self.tuning:
                self._warmup.draws += end - done
            done = end
            if keep_going is not None and not keep_going(done):
                break
        return done

    def _prepare(self) -> int:
        """Do what is due before the next draw, and return the draws until more may be."""
        ends_window = self.tuning and self._warmup.draws == self._warmup.plan.end
        if self._audit.draws_left <= 0 and (ends_window or not self.tuning):
            self._check()
        if not self.tuning:
            return self._audit.draws_left
        warmup = self._warmup
        if warmup.draws == warmup.plan.end:
            self._change_map(warmup.next_window(self._state, self.density))
            self.warmup_stats["map_gradients"] = warmup.map_gradients
        return warmup.draws_left_in_window(self._state, self.density.map)

    def _run(self, draws: np.ndarray, stats: np.ndarray) -> int:
        """Enter the kernel once, and serve what it returns for."""
        state, warmup, density = self._state, self._warmup, self.density
        self._addresses[0] = density.address
        form, scales, basis, stretch = warmup.factor
        if self._factor is not warmup.factor:
            self._factor, state.warmup.form, state.caller.whitened = warmup.factor, form, False
            self._scales[:] = scales
        started = time.perf_counter()
        status: int = loop.run(
            self._states,
            self._padded_points,
            self._scales,
            basis,
            stretch,
            self._addresses,
            density.table,
            sweep.NO_VARIABLES if density.sweeps is None else density.sweeps.arrays,
            warmup.window.rows,
            draws,
            stats,
            self._budget,
        )
        if status == loop.NEEDS_DENSITY:
            there = self._points[SPARE if state.retry.number else 1 - state.transition.here]
            state.caller.proposal_logp = density.through_python(there[POSITION], there[GRAD])
        elif status == loop.NEEDS_REFRESH:
            self.refresh()
        elif status < 0 and density.sweeps is not None:
            density.sweeps.fail(status)
        elif status == loop.PAUSED:
            growth = min(32.0, _ATTENTION_SPAN / max(1e-9, time.perf_counter() - started))
            self._budget = max(1, int(self._budget * growth))
        return status

    def save(self) -> dict[str, Any]:
        """Return the whole state as named, plain data, which shares the chain's arrays."""
        chain_map, sweeps = self.density.map, self.density.sweeps
        return {
            "generator": self._generator.state,
            "record": to_plain(records.fields(self._state)),
            "points": {name: self._points[:OUTSIDE, row] for name, row in _SAVED_ROWS.items()},
            "warmup": to_plain(self._warmup) | {"map": chain_map and chain_map.parameters},
            "maps": chain_map.saved_maps() if chain_map else {},
            "factor_is_current": self._factor is self._warmup.factor,
            "discrete": sweeps.save() if sweeps else {},
            "tuning": self.tuning,
            "labels": to_plain(self.warmup_stats),
            "audit": to_plain(self._audit),
            "kept": Audit.proposals(self._state, self._points),
            "stages_off": self.density.stages_off(),
        }

    @classmethod
    def restore(cls, saved: Mapping[str, Any], density: _Density) -> "Chain[_Density]":
        """Return an independent chain from what ``save`` returned.

        The density must have the maps that the chain had.
        """
        chain, generator = cls.__new__(cls), np.random.SFC64(0)
        check_nested_keys(saved["generator"], generator.state, "generator")
        generator.state = saved["generator"]
        chain._attach(generator)
        check_nested_keys(saved["record"], records.fields(chain._state), "record")
        check_keys(saved["points"], _SAVED_ROWS, "points")
        records.fill(chain._state, saved["record"])
        chain._warmup = warmup = from_plain(
            Warmup, {key: x for key, x in saved["warmup"].items() if key != "map"}
        )
        chain._factor = warmup.factor if saved["factor_is_current"] else None
        chain._allocate(warmup.size)
        chain._scales[:] = warmup.factor.scales
        for name, row in _SAVED_ROWS.items():
            chain._points[:OUTSIDE, row] = saved["points"][name]
        chain._audit = from_plain(Audit, saved["audit"])
        check_keys(saved["kept"], KEPT, "kept")
        for name, rows in saved["kept"].items():
            chain._points[KEPT[name], : len(rows)] = rows
        chain.tuning, chain.warmup_stats = saved["tuning"], dict(saved["labels"])
        chain._bind(density, saved["discrete"])
        if density.map is not None:
            density.map.parameters[:] = saved["warmup"]["map"]
        return chain

    @staticmethod
    def saved_parameters(saved: Mapping[str, Any], size: int) -> int:
        """Return how many parameters a saved chain's map has. Raise unless it has this size."""
        check_keys(saved, _SAVED.split(), "chain")
        check_keys(saved["warmup"], [*Warmup.__annotations__, "map"], "Warmup")
        if size != (own := saved["warmup"]["size"]):
            raise ValueError(
                f"This state has {own} continuous dimensions, and the step has "
                f"{size}. Build the step for the model that the state came from."
            )
        return 0 if saved["warmup"]["map"] is None else len(saved["warmup"]["map"])

    def _bind(self, density: _Density, discrete: Mapping[str, np.ndarray]) -> None:
        """Give a density the saved discrete values. Raise unless it fits the restored chain."""
        self.density, sweeps = density, density.sweeps
        check_keys(discrete, sweeps.save() if sweeps else (), "discrete")
        check_keys(self.warmup_stats, [*WarmupStats._fields, *_stuck_names(density)], "labels")
        if sweeps is not None:
            sweeps.restore(discrete)


def _stuck_names(density: LogDensity) -> list[str]:
    return [STUCK + name for name in density.sweeps.names] if density.sweeps else []


def load_kernel() -> None:
    """Compile the kernel or read it from disk, so that forked workers inherit it ready."""
    check_numba()
    state = records.State()
    state.caller.whitened = True
    states = records.as_array(state)
    vector, matrix, integers = np.zeros(0), np.zeros((0, 0)), np.zeros(4, dtype=np.int64)
    stats = np.zeros(0, records.DRAW)
    points = records.new_points(0)
    factor, outputs = (vector, matrix, vector), (matrix, matrix, stats)
    loop.run(states, points, *factor, integers, integers, sweep.NO_VARIABLES, *outputs, 0)
    mixing.autocorrelation_times(np.zeros((2, 1)))
    controller()
