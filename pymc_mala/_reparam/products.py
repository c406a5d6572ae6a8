"""Recognise a Cholesky factor times standard variables: the non-centred form of a dense vector."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Dot

from pymc_mala._compat.pymc import as_tensor
from pymc_mala._compat.pytensor import CHOLESKY_OPS
from pymc_mala._graph.evaluation import evaluate, substitute
from pymc_mala._graph.selection import core_op, numbered, scalar_op, select, selects
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.effects import Effect, Tracer


def cholesky_product(
    candidate: Candidate, fits: Callable[[np.ndarray], bool]
) -> tuple[np.ndarray, TensorVariable, Effect] | None:
    """Return the rows that a Cholesky factor multiplies, if they fit, with it and their effect."""
    graph, tensor = candidate.graph, candidate.graph.placeholders[candidate.variable]
    if tensor.type.shape != candidate.shape:
        return None
    owners, scales = numbered(candidate.shape), list[TensorVariable]()
    while True:
        if len(readers := [x for x in graph.clients[tensor] if isinstance(x, Apply)]) != 1:
            return None
        [node] = readers
        others = [x for x in node.inputs if x is not tensor]
        if isinstance(core_op(node), Dot) and others:
            break
        if isinstance(scalar_op(node), ps.Mul) and all(all(x.type.broadcastable) for x in others):
            scales += [x.squeeze() for x in others]
        elif node.inputs[0] is tensor and selects(node, graph.sources):
            owners = select(node, owners, graph.evaluate)
        else:
            return None
        tensor = node.outputs[0]
    [matrix], on_left = others, node.inputs[1] is tensor
    if owners.ndim < 2 or not any(map(graph.sources, _factors([matrix]))):
        return None
    length = owners.shape[-2 if on_left else -1]
    index = (owners.mT if on_left else owners).reshape(-1, length)
    is_square = fits(index) and np.prod(graph.shape(matrix)) == length**2
    if not is_square or len(np.unique(index)) != index.size:
        return None
    matrix = _with_pymcs_factors(candidate, matrix).reshape((length, length))
    covered = np.isin(np.arange(np.prod(candidate.shape)), index)
    scale = pt.mul(*scales, 1.0) if scales else None
    tracer = Tracer(graph, graph.placeholders[candidate.variable], covered.size, may_mix=False)
    [effect, *_] = tracer.effects(Effect(node.outputs[0], owners, covered, scale, varies=True))
    return index, matrix if on_left else matrix.T, effect


def _factors(tensors: list[TensorVariable]) -> list[TensorVariable]:
    return [x.outputs[0] for x in toposort(tensors) if isinstance(core_op(x), tuple(CHOLESKY_OPS))]


def _with_pymcs_factors(candidate: Candidate, matrix: TensorVariable) -> TensorVariable:
    """Take each factor from PyMC's log density, whose rewrites would hide that the two are one."""
    graph = candidate.graph
    terms = graph.model.logp(graph.readers(candidate.variable), sum=False)
    point, same = graph.nearby_point(np.random.default_rng(0)), {}
    for theirs in _factors([as_tensor(x) for x in terms]):
        for ours in _factors([matrix]):
            needs_no_more = graph.needs([theirs]) <= graph.needs([ours])
            if needs_no_more and ours.ndim == theirs.ndim:
                one, other = (evaluate(x, point) for x in (theirs, *graph.in_values([ours])))
                if one.shape == other.shape and np.allclose(one, other, atol=1e-6 * abs(one).max()):
                    same[ours] = theirs
    return substitute([matrix], same)[0]
