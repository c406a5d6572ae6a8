"""The owner of one chain's discrete values, with all that the kernel needs to sweep them."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pymc_mala._backend.function import BoundDensity, BoundFunction
from pymc_mala._chain.protocols import Gradient
from pymc_mala._discrete.conditional import Conditional
from pymc_mala._discrete.stuck import stuck_elements
from pymc_mala._kernel import sweep
from pymc_mala._kernel.callback import Callback
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.sweep import ACCEPTED, TRIAL
from pymc_mala._kernel.updates import UPDATES, Site
from pymc_mala._layout import Layout

_SAVED = "values", "scales", "moves"
# An impossible start gets this many sweeps, whose moves grow to 2 to this power and begin again.
_REPAIRS, _LONGEST = 200, 20


class BoundSweeps:
    """``values`` has the kernel's two rows, and the density reads views of the first.

    ``to_model`` gives the model's position, of this ``size``, from the chain's.
    """

    def __init__(
        self,
        conditionals: Sequence[Conditional],
        layout: Layout,
        values: np.ndarray,
        others: Sequence[np.ndarray],
        size: int,
        to_model: BoundFunction | None,
    ) -> None:
        self._conditionals, self._others = conditionals, others
        self._size, self._to_model = size, to_model
        self._errors: list[BaseException] = []
        members = [x for each in conditionals for x in each.members]
        members.sort(key=lambda x: x.where.start)
        self.names, self.places = [x.name for x in members], [x.where for x in members]
        self.arrays = sweep.NO_VARIABLES._replace(
            values=values, scales=np.ones(layout.size), moves=np.zeros(layout.size, np.int64)
        )
        self.bind_data()

    def bind_data(self) -> None:
        """Lay out the sweep for today's data."""
        schemes, to_model = [each.scheme() for each in self._conditionals], self._to_model
        inputs = [*self._others, self.arrays.values[ACCEPTED]]
        self._functions = [
            BoundDensity(conditional.function, inputs, scheme.terms.shape[1])
            for conditional, scheme in zip(self._conditionals, schemes, strict=True)
        ]
        self._terms = [scheme.terms for scheme in schemes]
        self._callbacks: list[Callback] = []  # which must outlive their addresses
        variables = np.zeros(len(schemes), sweep.SweptVariable)
        starts, sites, site_terms, count = [0], [], [], 0
        bound = zip(variables, self._conditionals, self._functions, schemes, strict=True)
        for variable, each, function, scheme in bound:
            variable["terms"], variable["proposals"] = self._addresses(function), scheme.proposals
            variable["update"] = UPDATES.index(scheme.update)
            variable["has_scale"] = scheme.update.has_scale
            variable["first_colour"] = len(starts) - 1
            starts += (starts[-1] + np.cumsum(np.bincount(scheme.colours))).tolist()
            variable["end_colour"] = len(starts) - 1
            order = np.argsort(scheme.colours, kind="stable")
            terms, own = scheme.terms[order], np.zeros(len(order), Site)
            own["place"], own["width"] = each.places[order], each.width
            own["lower"], own["upper"] = scheme.bounds[:, order]
            ends, count = count + terms.indptr.astype(np.int64), count + terms.nnz
            own["first_term"], own["end_term"] = ends[:-1], ends[1:]
            sites.append(own)
            site_terms.append(terms.indices.astype(np.int64))
        self._calls = sum(1 + (1 + int(each.colours.max())) * each.proposals for each in schemes)
        self.are_tied = len(starts) > 2  # whether any two sites share a term
        self.arrays = self.arrays._replace(
            to_model=np.array([self._addresses(to_model)] if to_model else [], sweep.CallTarget),
            variables=variables,
            colours=np.array(starts),
            sites=np.concatenate(sites, dtype=Site),
            site_terms=np.concatenate(site_terms),
            terms=np.zeros((2, max(scheme.terms.shape[1] for scheme in schemes))),
            position=np.zeros(to_model.out_size if to_model else 0),
        )

    def _addresses(self, function: BoundFunction) -> tuple[int, int, int]:
        """Return the fields of a ``CallTarget``. Its fallback gives 1, unless it fails."""

        def call(position: np.ndarray, out: np.ndarray) -> float:
            function.through_python(position, out)
            return 1.0

        self._callbacks.append(Callback(call, (self._size, function.out_size), self._errors.append))
        return function.address, self._callbacks[-1].address, function.table.ctypes.data

    def save(self) -> dict[str, np.ndarray]:
        """Return the values and what was tuned for them, in arrays that stay shared."""
        return {name: getattr(self.arrays, name) for name in _SAVED}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Take up what ``save`` returned."""
        for name, array in self.save().items():
            array[:] = saved[name]

    def period(self, relaxation: float) -> int:
        """Return the transitions between sweeps, if the chain takes this many to follow one.

        With that number t, and a sweep that costs w gradients, mixing takes work in proportion to
        (period + t) (1 + w / period). That is least at √(w t).
        """
        work = 1 + self._calls / 2  # its calls take no gradient, and one must follow it
        return max(1, round(math.sqrt(work * relaxation)))

    def sweep(self, z: np.ndarray, mode: int, rng: np.random.Generator) -> None:
        """Sweep at a position of the chain's, outside the kernel."""
        if (status := sweep.sweep_once(self.arrays, z, mode, rng.bit_generator)) < 0:
            self.fail(status)

    def repair(self, z: np.ndarray, rng: np.random.Generator) -> list[str]:
        """Move values that are impossible, and return the variables that still are."""
        values, sites, scales = self.arrays.values, self.arrays.sites, self.arrays.scales
        places = sites["place"]
        values[:, places] = np.clip(values[TRIAL, places], sites["lower"], sites["upper"])
        for attempt in range(_REPAIRS):
            if not (left := self.impossible(z)):
                break
            scales[:] = 2.0 ** (attempt % _LONGEST)
            self.sweep(z, sweep.REPAIR, rng)
        scales[:] = 1 + np.sqrt(np.abs(values[TRIAL]))  # about a count's standard deviation
        self.arrays.moves[:] = 0
        return left

    def stuck_elements(self, density: Gradient, z: np.ndarray, factor: Factor) -> list[int]:
        """Return, for each variable, the flat position of an element that is stuck, or else −1."""
        return stuck_elements(self, density, z, factor)

    def impossible(self, z: np.ndarray) -> list[str]:
        """Return the variables with a term that is not finite, at a position of the chain's."""
        position = _evaluated(self._to_model, z)[: self._size] if self._to_model else z
        marked = np.zeros(len(self.arrays.moves), dtype=bool)
        bound = zip(self._conditionals, self._functions, self._terms, strict=True)
        for each, function, terms in bound:
            wrong = ~np.isfinite(_evaluated(function, position))
            own = terms @ wrong > 0
            marked[each.places] = own if own.any() else wrong.any()
        return [name for name, at in zip(self.names, self.places, strict=True) if marked[at].any()]

    def trials(
        self, position: np.ndarray, values: np.ndarray
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Yield a few changes to the values, with the change that a sweep sees in the log density.

        That is −inf just beyond a site's bounds. The position is the model's own.
        """
        rng = np.random.default_rng(0)
        for each, function in zip(self._conditionals, self._functions, strict=True):
            scheme, self.arrays.values[:] = each.scheme(), values
            before = _evaluated(function, position)
            for site in {0, int(rng.integers(len(scheme.colours)))}:
                place, own = each.places[site], scheme.terms[[site]].indices
                (lower, upper), value = scheme.bounds[:, site], int(values[place])
                for new in {value - 1, value + 1, lower - 1, upper + 1}:
                    if abs(new) >= np.iinfo(np.int32).max:
                        continue
                    trial = self.arrays.values[TRIAL]
                    trial[:], trial[place] = values, new
                    trial[place + each.width - 1] -= (new - value) * (each.width > 1)
                    if not lower <= new <= upper:
                        if each.logp_rejects_the_rest:
                            yield trial.copy(), -np.inf
                    elif (change := (_evaluated(function, position) - before)[own].sum()) < np.inf:
                        yield trial.copy(), change

    def fail(self, status: int) -> None:
        """Undo the trial at which a sweep stopped, and raise what stopped it."""
        self.arrays.values[TRIAL] = self.arrays.values[ACCEPTED]
        error = self._errors.pop() if self._errors else None
        if status == sweep.RAISED:
            raise error or KeyboardInterrupt  # ctypes drops one that comes as a call begins
        site = self.arrays.sites[np.argmax(self.arrays.sites["weight"] == np.inf)]
        name = self.names[sum(at.stop <= site["place"] for at in self.places)]
        raise IndexError(
            f"Where {name!r} is {site['origin']}, which its prior allows, an index in the model is "
            "out of range, or else the log density is +inf. Indices count from 0."
        )


def _evaluated(function: BoundFunction, position: np.ndarray) -> np.ndarray:
    out = np.empty((1, function.out_size))
    function(position[None], out)
    return out[0]
