"""One chain's discrete values, with all that the kernel needs to sweep them."""

import ctypes
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_mala._backend.function import BoundDensity, BoundFunction
from pymc_mala._discrete.conditional import Conditional
from pymc_mala._kernel import sweep
from pymc_mala._kernel.sweep import ACCEPTED, TRIAL
from pymc_mala._layout import Layout

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.POINTER(ctypes.c_double)] * 3)


class BoundSweeps:
    """``values`` has the kernel's two rows, and the density reads views of the first.

    ``describe`` gives the model's position, of this ``size``, from the chain's.
    """

    def __init__(
        self,
        conditionals: Sequence[Conditional],
        layout: Layout,
        values: np.ndarray,
        others: Sequence[np.ndarray],
        size: int,
        describe: BoundFunction | None,
    ) -> None:
        self._conditionals, self._layout, self._others = conditionals, layout, others
        self._size, self._describe = size, describe
        self._error: BaseException | None = None
        self.values, self.names = values, [each.name for each in conditionals]
        self.scales, self.moves = np.ones(layout.size), np.zeros(layout.size, np.int64)
        self.places = [where for where, _, _ in layout.parts.values() if where.stop > where.start]
        self.bind_data()

    def is_stale(self) -> bool:
        """Return whether the data have changed."""
        return any(function.is_stale() for function in self._functions)

    def bind_data(self) -> None:
        """Plan for today's data."""
        plans, describe = [each.plan() for each in self._conditionals], self._describe
        accepted = [view for view in self._layout.views(self.values[ACCEPTED]) if view.size]
        self._functions = [
            BoundDensity(conditional.function, [*self._others, own], plan.terms.shape[1])
            for conditional, plan, own in zip(self._conditionals, plans, accepted, strict=True)
        ]
        blocks, self._callbacks = np.zeros(1 + len(plans), sweep.BLOCK), []
        for block, function in zip(blocks, [describe, *self._functions], strict=True):
            if function is not None:
                self._callbacks.append(callback := self._callback(function))
                block["address"], block["table"] = function.address, function.table.ctypes.data
                block["fallback"] = ctypes.cast(callback, ctypes.c_void_p).value
        starts, units, owned, count = [0], [], [], 0
        for block, each, plan, where in zip(
            blocks[1:], self._conditionals, plans, self.places, strict=True
        ):
            block["width"], block["tries"] = each.width, plan.tries
            block["enumerates"], block["first_colour"] = plan.enumerates, len(starts) - 1
            starts += (starts[-1] + np.cumsum(np.bincount(plan.colours))).tolist()
            block["end_colour"] = len(starts) - 1
            order = np.argsort(plan.colours, kind="stable")
            terms, own = plan.terms[order], np.zeros(len(order), sweep.UNIT)
            own["place"] = where.start + each.width * order
            own["lower"], own["upper"] = plan.bounds[:, order]
            ends, count = count + terms.indptr.astype(np.int64), count + terms.nnz
            own["first_term"], own["end_term"] = ends[:-1], ends[1:]
            units.append(own)
            owned.append(terms.indices.astype(np.int64))
        self.units = np.concatenate(units, dtype=sweep.UNIT)
        self.calls = sum(1 + (1 + int(plan.colours.max())) * plan.tries for plan in plans)
        self.are_tied = len(starts) > 2
        room = np.zeros((2, max(plan.terms.shape[1] for plan in plans)))
        described = np.zeros(describe.out_size if describe else 0)
        shape = blocks, np.array(starts), self.units, np.concatenate(owned)
        self.arrays: sweep.Arrays = (*shape, self.values, self.scales, self.moves, room, described)

    def _callback(self, function: BoundFunction) -> Any:
        """Let the kernel call Python. It gets 1 for a result, and 0 if there is an error."""

        def call(position: Any, out: Any, _: Any) -> float:
            try:
                x = np.ctypeslib.as_array(position, (self._size,)) if self._size else np.zeros(0)
                function.through_python(x, np.ctypeslib.as_array(out, (function.out_size,)))
            except BaseException as error:
                self._error = error
                return 0.0
            return 1.0

        return _CALLBACK(call)

    def impossible(self, z: np.ndarray) -> list[str]:
        """Return the variables with a term that is not finite, at a position of the chain's."""
        position = _evaluated(self._describe, z)[: self._size] if self._describe else z
        finite = [np.isfinite(_evaluated(each, position)).all() for each in self._functions]
        return [name for name, ok in zip(self.names, finite, strict=True) if not ok]

    def trials(
        self, position: np.ndarray, values: np.ndarray
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Yield a few changes to the values, with the change that a sweep sees in the log density.

        That is −inf just beyond a unit's bounds. The position is the model's own.
        """
        rng = np.random.default_rng(0)
        for each, function, where in zip(
            self._conditionals, self._functions, self.places, strict=True
        ):
            plan, self.values[:] = each.plan(), values
            before = _evaluated(function, position)
            for unit in {0, int(rng.integers(len(plan.colours)))}:
                place, own = where.start + each.width * unit, plan.terms[[unit]].indices
                (lower, upper), value = plan.bounds[:, unit], int(values[place])
                for new in {value - 1, value + 1, lower - 1, upper + 1}:
                    if abs(new) >= np.iinfo(np.int32).max:
                        continue
                    trial = self.values[TRIAL]
                    trial[:], trial[place] = values, new
                    trial[place + each.width - 1] -= (new - value) * (each.width > 1)
                    if not lower <= new <= upper:
                        if each.logp_rejects_the_rest:
                            yield trial.copy(), -np.inf
                    elif (change := (_evaluated(function, position) - before)[own].sum()) < np.inf:
                        yield trial.copy(), change

    def fail(self, status: int) -> None:
        """Undo the trial at which a sweep stopped, and raise what stopped it."""
        self.values[TRIAL] = self.values[ACCEPTED]
        error, self._error = self._error, None
        if status == sweep.RAISED:
            raise error or KeyboardInterrupt  # ctypes drops one that comes as a call begins
        unit = self.units[np.argmax(self.units["weight"] == np.inf)]
        name = next(
            n for n, at in zip(self.names, self.places, strict=True) if unit["place"] < at.stop
        )
        raise IndexError(
            f"Where {name!r} is {unit['origin']}, which its prior allows, an index in the model is "
            "out of range, or else the log density is +inf. Indices count from 0."
        )


def _evaluated(function: BoundFunction, position: np.ndarray) -> np.ndarray:
    out = np.empty((1, function.out_size))
    function(position[None], out)
    return out[0]
