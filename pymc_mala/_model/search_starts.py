"""Where the search for modes climbs from: draws of the prior, and points around PyMC's start."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_mala._compat.pytensor import lowered
from pymc_mala._compat.threads import exclusive, own_warnings
from pymc_mala._faults import report_fault
from pymc_mala._graph.evaluation import UnreadableError, evaluate, inlined
from pymc_mala._layout import Layout

if TYPE_CHECKING:
    from pymc_mala._model.density import Density

# Starts are jittered by up to each of these in turn.
_WIDTHS = 1.0, 2.0, 4.0, 0.5, 8.0
# The prior is drawn this many times at once, for variables of up to the second figure's size.
_BATCH, _LARGEST = 64, 1000


class PriorDraws:
    """Unconstrained draws of the variables whose priors depend on no other.

    Nothing is compiled. A variable with no draws that can be made so, such as a Flat one, has NaN.
    """

    def __init__(self, model: pm.Model, layout: Layout) -> None:
        self._size, self._graphs = layout.size, list[tuple[slice, Variable]]()
        free = set(model.basic_RVs)
        for variable in model.free_RVs:
            where, _, _ = layout.parts[model.rvs_to_values[variable].name]
            is_root = free.isdisjoint(ancestors(variable.owner.inputs))
            if is_root and 0 < where.stop - where.start <= _LARGEST:
                with _unless_it_cannot_be_drawn():
                    self._graphs.append((where, _unconstrained_draws(model, variable)))

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        rows = np.full((_BATCH, self._size), np.nan)
        for where, graph in self._graphs:
            generators = [x for x in graph_inputs([graph]) if isinstance(x.type, RandomType)]
            known = dict(zip(generators, rng.spawn(len(generators)), strict=True))
            with exclusive(), own_warnings("ignore", Warning), _unless_it_cannot_be_drawn():
                rows[:, where] = np.reshape(evaluate(graph, known), (_BATCH, -1))
        return rows


@contextlib.contextmanager
def _unless_it_cannot_be_drawn() -> Iterator[None]:
    """A prior may have only a density, or no other size, or parameters that NumPy refuses."""
    try:
        yield
    except (UnreadableError, NotImplementedError, TypeError, ValueError):
        pass
    except Exception as error:
        report_fault("The search for modes takes no draws from a variable's prior", error)


def _unconstrained_draws(model: pm.Model, variable: Variable) -> Variable:
    draws = change_dist_size(variable, _BATCH, expand=True)
    if (transform := model.rvs_to_transforms[variable]) is not None:
        ordered = pt.sort(draws) if isinstance(transform, Ordered) else draws
        draws = transform.forward(ordered, *variable.owner.inputs)
    return inlined(lowered([draws]))[0]


def starts(
    density: "Density", centre: np.ndarray, prior: PriorDraws | None, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield starts without end, in the density's coordinates. Every other one is from the prior."""
    chain_map = density.map
    if chain_map is not None:
        centre = np.nan_to_num(chain_map.from_model(centre, centre, np.zeros(centre.size, bool)))
    widths = itertools.cycle(_WIDTHS)

    def jittered(width: float) -> np.ndarray:
        return centre + rng.uniform(-width, width, centre.size)

    while True:
        for draw in np.full((1, 1), np.nan) if prior is None else prior(rng):
            yield jittered(next(widths))
            if (is_missing := ~np.isfinite(draw)).all():
                continue
            z = jittered(_WIDTHS[1])
            if chain_map is None:
                yield np.where(is_missing, z, draw)
            else:
                yield chain_map.from_model(np.where(is_missing, z, draw), z, is_missing)
