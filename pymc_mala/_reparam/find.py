"""Find a model's latent blocks, and an order in which each depends only on those before it."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovPacked
from pymc.logprob.transforms import LogTransform
from pytensor.tensor.random.basic import LogNormalRV, NormalRV, StudentTRV

from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._graph.selection import numbered
from pymc_mala._reparam.block import Block
from pymc_mala._reparam.effects import LARGEST_GROUP, Effect, Tracer
from pymc_mala._reparam.elements import per_element
from pymc_mala._reparam.graph import ModelGraph
from pymc_mala._reparam.groups import Groups
from pymc_mala._reparam.independent import Independent
from pymc_mala._reparam.priors import (
    Elementwise,
    Multivariate,
    Prior,
    Walk,
    factored,
    read_prior,
)
from pymc_mala._reparam.scales import Cholesky, Scales
from pymc_mala._reparam.series import Series

_log = logging.getLogger("pymc.mala")

# More scales than this in one variable are local ones, as in a horseshoe, and gain nothing.
_MOST_SCALES = 16


class _Order:
    """Which value variables each one's map needs. It refuses cycles, and barred variables."""

    def __init__(self, graph: ModelGraph, barred: Sequence[Any]) -> None:
        self._graph, self._barred = graph, set(barred)
        self._needs: dict[Any, set[Any]] = {}

    def earlier(self, value: Any) -> set[Any]:
        """Return all that a variable needs, at any depth."""
        found: set[Any] = set()
        pending = [value]
        while pending:
            new = self._needs.get(pending.pop(), set()) - found
            found |= new
            pending += new
        return found

    def allow(self, value: Any, expressions: Sequence[Any]) -> bool:
        """Let a variable's map use some expressions, if that makes no cycle."""
        needed = self._graph.needs(x for x in expressions if x is not None)
        if needed & self._barred or any(
            value is other or value in self.earlier(other) for other in needed
        ):
            return False
        self._needs.setdefault(value, set()).update(needed)
        return True

    def depth(self, value: Any, mapped: set[Any]) -> int:
        """Return a number that is greater than that of every mapped variable that this needs."""
        return len(self.earlier(value) & mapped)


def find_blocks(
    model: pm.Model, graph: ModelGraph, shapes: dict[Any, tuple[int, ...]], barred: Sequence[Any]
) -> list[list[Block]]:
    """Return the blocks of the value variables in ``shapes``, in levels to be mapped in turn."""
    order, priors = _Order(graph, barred), {}
    for value, shape in shapes.items():
        variable = model.values_to_rvs[value]
        prior = read_prior(graph.terms[variable], model.rvs_to_transforms[variable])
        if prior is not None and np.prod(shape) and order.allow(value, prior.parameters()):
            priors[value] = prior
    blocks = {}
    for value, prior in priors.items():
        try:
            found = _blocks_of(model, graph, order, value, shapes[value], prior)
        except UnreadableError as error:
            _log.debug("%s is sampled as it was written: %s", value, error)
            continue
        if found:
            blocks[value] = found
    _share_shifts(graph, order, blocks)
    _weigh(model, graph, order, blocks)
    parents = set().union(*map(order.earlier, blocks)) - blocks.keys()
    for value in (value for value in shapes if value in parents):
        variable = model.values_to_rvs[value]
        transform, index = model.rvs_to_transforms[variable], numbered(shapes[value]).ravel()
        is_log = type(transform).__name__ == LogTransform.__name__  # pymc.dims has its own
        if is_log and 0 < index.size <= _MOST_SCALES:
            blocks[value] = [Scales(variable, shapes[value], index)]
        elif isinstance(transform, CholeskyCovPacked) and len(shapes[value]) == 1:
            blocks[value] = [Cholesky(variable, shapes[value], index)]
    levels: dict[int, list[Block]] = {}
    for value, found in blocks.items():
        levels.setdefault(order.depth(value, set(blocks)), []).extend(found)
    return [levels[depth] for depth in sorted(levels)]


def _blocks_of(
    model: pm.Model,
    graph: ModelGraph,
    order: _Order,
    value: Any,
    shape: tuple[int, ...],
    prior: Prior,
) -> list[Block]:
    variable = model.values_to_rvs[value]
    positions, stand_in = numbered(shape), graph.stand_ins[variable]
    own = prior.parameters()[-2:] if isinstance(prior, Elementwise) else prior.parameters()
    varies = isinstance(prior, Walk) or any(map(graph.sources, own))
    plain = Effect(stand_in, positions, np.ones(positions.size, dtype=bool), varies=varies)
    effects = []
    if not isinstance(graph.terms[variable].op, LogNormalRV):  # whose effect is not linear in it
        start = plain
        if (
            stand_in.type.shape != shape
        ):  # each element that sums to zero is near one of the value's
            grown = [(0, a - b) for a, b in zip(stand_in.type.shape, shape, strict=True)]
            start = plain._replace(owners=np.pad(positions, grown, "edge"), aligned=False)
        tracer = Tracer(graph, stand_in, positions.size, may_mix=isinstance(prior, Elementwise))
        for effect in tracer.effects(start):
            if order.allow(value, [effect.scale, *(effect.mix or [None])[1:]]):
                effects.append(effect)
    if not (effects or varies):
        return []
    effect = effects[0] if effects else plain
    if isinstance(prior, Walk):
        rows = positions.reshape(-1, shape[-1])
        index = rows if isinstance(prior.first, Elementwise) else rows[:, 1:]
        return [Series(variable, shape, index, prior, effect)] if shape[-1] > 1 else []
    if isinstance(prior, Multivariate):
        index = positions.reshape(-1, shape[-1]).T
        small = 1 < len(index) <= LARGEST_GROUP and index.shape[1] > 1
        if not small:
            return []
        return [Groups(variable, shape, index, factored(prior, model, variable), effect)]

    # Parts of a variable can take different paths. The first of each element's is followed.
    blocks: list[Block] = []
    left = np.ones(positions.size, dtype=bool)
    for effect in effects:
        if effect.mix and left[effect.mix.rows].all():
            index = effect.mix.rows
            kind, index = (Series, index) if effect.mix.matrix is None else (Groups, index.T)
            blocks.append(kind(variable, shape, index, prior, effect))
            left[index] = False
    alone = [effect for effect in effects if not effect.mix] or [plain]
    for effect in alone:
        index = np.flatnonzero(left if effect is alone[-1] else left & effect.covered)
        if index.size:
            blocks.append(Independent(variable, shape, index, prior, effect))
            left[index] = False
    return blocks


def _share_shifts(graph: ModelGraph, order: _Order, blocks: dict[Any, list[Block]]) -> None:
    """Centre each effect on what is added to it, such as an intercept.

    Crossed effects would each undo a move of their common addend, so only the one with the fewest
    elements takes it, with those that are nested within that one.
    """
    by_size = sorted(
        [(value, block) for value, found in blocks.items() for block in found],
        key=lambda pair: pair[1].index.size,
    )
    taken: dict[Block, list[Any]] = {block: [] for _, block in by_size}
    for value, block in reversed(by_size):  # a coarser effect is the centre of a finer one
        for _, shift in block.effect.shifts:
            if graph.needs([shift]) & blocks.keys() and order.allow(value, [shift]):
                taken[block].append(shift)
    takers: dict[Any, Any] = {}
    for value, block in by_size:
        for addend, shift in block.effect.shifts:
            needed = graph.needs([shift])
            taker = takers.get(addend, value)
            nested = taker is value or taker in order.earlier(value)
            if needed and not needed & blocks.keys() and nested and order.allow(value, [shift]):
                takers.setdefault(addend, value)
                taken[block].append(shift)
    for block, shifts in taken.items():
        block.shift = pt.add(*shifts, 0.0) if shifts else None


def _weigh(
    model: pm.Model, graph: ModelGraph, order: _Order, blocks: dict[Any, list[Block]]
) -> None:
    """Let pseudo-observations follow the noise, where one likelihood of one scale sees them."""
    parents = set().union(*map(order.earlier, blocks))
    for value, found in blocks.items():
        stand_in = graph.stand_ins[found[0].variable]
        readers = [
            (variable, term)
            for variable, term in graph.terms.items()
            if any(stand_in in graph.sources(x) for x in term.parameters)
        ]
        if value in parents or len(readers) != 1 or readers[0][0] not in model.observed_RVs:
            continue
        op, parameters = readers[0][1]
        if type(op) in (NormalRV, StudentTRV, LogNormalRV) and graph.sources(parameters[-1]):
            try:
                noise = per_element(graph, parameters[-1], np.zeros((), dtype=np.int64), 1)
            except UnreadableError:
                continue
            if noise is not None and order.allow(value, [noise]):
                for block in found:
                    block.weight = noise**-2
