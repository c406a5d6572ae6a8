"""Find which block is centred on which variable, so that groups can inform their mean.

The links are read from a few values of each centre, whatever its spelling. They decide only the
speed of a map, never its exactness.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph.evaluation import KnownValues, UnreadableError, evaluate, substitute
from pymc_mala._reparam.elements import take
from pymc_mala._reparam.model_graph import ModelGraph

if TYPE_CHECKING:
    from pymc_mala._reparam.block import Block, Child


class Link(NamedTuple):
    """A child's message to each element of its parent, over the model's other variables."""

    precision: TensorVariable
    natural: TensorVariable


def candidate_links(
    graph: ModelGraph, child: "Child", parents: Mapping[TensorVariable, Sequence["Block"]]
) -> Iterator[tuple[TensorVariable, Link]]:
    """Yield the variables on which a child is centred, from among some that have these blocks.

    A finer effect comes before a coarser one, to which it then passes the child's message on.
    """
    centre, scale, weight = child.moments(lambda x: x)
    free = graph.needs([centre]) - graph.needs([scale, weight])
    [centre] = graph.in_values([centre])
    sizes = {x: sum(block.index.size for block in parents[x]) for x in parents if x in free}
    for parent in sorted(sizes, key=lambda x: -sizes[x]):
        with contextlib.suppress(UnreadableError):
            if link := _link(graph, child, centre, parent, parents[parent]):
                yield parent, link


def _link(
    graph: ModelGraph,
    child: "Child",
    centre: TensorVariable,
    parent: TensorVariable,
    blocks: Sequence["Block"],
) -> Link | None:
    """Return the link, if the centre is rest + coefficients · (the parent's effect)[owners]."""
    value, rng = graph.model.rvs_to_values[parent], np.random.default_rng(0)
    shape, factor, shift = np.shape(graph.evaluate(value)), pt.constant(1.0), None
    size = int(np.prod(shape))
    if size > 1 and not child.is_elementwise:
        return None
    if blocks:
        [block, *others] = blocks
        if others or not block.takes_messages or block.index.size != size:
            return None
        [factor] = graph.in_values([block.by_element(block.effect.scale, 1.0, lambda x: x)])
        shift = block.shift

    def moved(point: KnownValues, by: np.ndarray) -> np.ndarray:
        """Return how far the centre moves, when the parent's effect moves from 0."""
        step = (by / np.asarray(evaluate(factor, dict(point)))).reshape(shape).astype(value.dtype)
        after, before = (evaluate(centre, point | {value: x}) for x in (step, 0 * step))
        return np.broadcast_to(after - before, child.index.size)

    point, probe = graph.nearby_point(rng), rng.uniform(0.5, 1.5, size)
    with np.errstate(all="ignore"):
        coefficients = np.round(moved(point, np.ones(size)), 4)
        owners = np.nan_to_num(moved(point, np.arange(size) / size) / coefficients * size)
        owners = np.clip(np.round(owners), 0, size - 1).astype(np.int64)
        found = moved(graph.nearby_point(rng), probe)
    is_intercept = len(set(abs(coefficients)) - {0}) == 1
    if not (is_intercept and np.allclose(found, coefficients * probe[owners], rtol=1e-3)):
        return None
    if child.index.size == 1:
        owners, coefficients = owners.reshape(()), coefficients.reshape(())
    rest = centre if shift is None else centre - coefficients * take(shift, owners)
    # The effects below may be shifted by the parent too, but its map cannot depend on itself.
    terms = substitute(child.message(coefficients, rest), graph.zeroed(parent))
    if size == 1:
        return Link(*[x.sum() if x.ndim else x for x in terms])
    return Link(*[pt.specify_shape(pt.zeros(size)[owners].inc(x), size) for x in terms])
