"""Follow a variable's elements through indexing, reshaping and broadcasting.

An array of *owners* has the shape of some tensor, and names the element behind each of its entries.
Moving that array through the same Ops, by NumPy, makes all spellings of one selection alike.
"""

import math
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from scipy.sparse import csr_array

from pymc_mala._compat.pytensor import GATHER_OPS
from pymc_mala._compiler.evaluation import rearranged
from pymc_mala._model.latent.graph import ModelGraph

# More coefficients than this, such as crossed effects, tend to average to little.
_MOST_COEFFICIENTS = 16
_SAME = ViewOp, SpecifyShape, CheckAndRaise
_MOVES = DimShuffle, Reshape, Subtensor, Alloc, Repeat, *GATHER_OPS


def scalar_op(node: Any) -> Any:
    """Return what an elementwise node applies, or else None."""
    return node.op.scalar_op if isinstance(node.op, Elemwise) else None


def _is_same(node: Any) -> bool:
    is_cast = isinstance(scalar_op(node), ps.Cast) and node.outputs[0].dtype.startswith("float")
    return is_cast or isinstance(node.op, _SAME) or isinstance(scalar_op(node), ps.Identity)


def selects(graph: ModelGraph, node: Any) -> bool:
    """Return whether a node only selects from its first input, in a way that no variable moves."""
    moves = isinstance(node.op, _MOVES) and not any(map(graph.sources, node.inputs[1:]))
    return moves or _is_same(node)


def select(graph: ModelGraph, node: Any, labels: np.ndarray) -> np.ndarray:
    """Apply such a node to integers in the shape of its first input."""
    if _is_same(node):
        return labels
    return rearranged(node, [labels, *map(graph.evaluate, node.inputs[1:])])


def numbered(shape: tuple[int, ...]) -> np.ndarray:
    """Return each entry's flat position."""
    return np.arange(np.prod(shape, dtype=np.int64)).reshape(shape)


def take(tensor: Any, positions: np.ndarray) -> Any:
    """Return ``tensor.flat[positions]`` in the cheapest way, and a scalar if they are all alike."""
    if tensor.ndim == 0:
        return tensor
    flat = positions.ravel()
    if not np.ptp(flat):
        return tensor[tuple(map(int, _coordinates(tensor, flat[0])))]
    if not (np.diff(flat) == 1).all() or (tensor.ndim, positions.ndim) != (1, 1):
        same = positions.shape == tensor.type.shape and (np.diff(flat) == 1).all()
        part = tensor if same else tensor[_coordinates(tensor, positions)]
    else:
        part = tensor if tensor.type.shape == flat.shape else tensor[flat[0] : flat[-1] + 1]
    return pt.specify_shape(part, positions.shape)


def _coordinates(tensor: Any, positions: Any) -> tuple[Any, ...]:
    return (positions,) if tensor.ndim == 1 else np.unravel_index(positions, tensor.type.shape)


def pick(parameter: Any, shape: tuple[int, ...], positions: np.ndarray) -> Any:
    """Do as ``take`` does, for a tensor that broadcasts to ``shape``."""
    parameter = parameter.astype("float64")
    if all(parameter.type.broadcastable):
        return parameter.squeeze() if parameter.ndim else parameter
    if None in parameter.type.shape:  # only an axis that is known to have length 1 broadcasts
        lengths = zip(parameter.type.shape, shape[-parameter.ndim :], strict=True)
        parameter = pt.specify_shape(parameter, [own or full for own, full in lengths])
    return take(parameter, np.broadcast_to(numbered(parameter.type.shape), shape).flat[positions])


def per_element(graph: ModelGraph, expression: Any, owners: np.ndarray, size: int) -> Any:
    """Return what an expression is for each of ``size`` elements, as ``take`` would.

    The expression broadcasts against ``owners``. Return None if two entries of one owner differ.
    """
    if all(expression.type.broadcastable):
        return pick(expression, (), owners)
    positions, owners = np.broadcast_arrays(numbered(graph.shape(expression)), owners)
    kept = owners >= 0
    return _per_element(graph, expression, positions[kept], owners[kept], size)


def _per_element(
    graph: ModelGraph, expression: Any, positions: np.ndarray, owners: np.ndarray, size: int
) -> Any:
    def shared(values: np.ndarray) -> np.ndarray | None:
        result = np.full(size, values[0])
        result[owners] = values
        return result if (result[owners] == values).all() else None

    if not graph.sources(expression):
        values = shared(np.ravel(graph.evaluate(expression))[positions].astype(float))
        return None if values is None else pt.constant(values if np.ptp(values) else values[0])
    node = expression.owner
    if node and selects(graph, node):
        source = select(graph, node, numbered(graph.shape(node.inputs[0]))).ravel()
        return _per_element(graph, node.inputs[0], source[positions], owners, size)
    if (own := shared(positions)) is not None:
        fixed = graph.with_fixed_shape(expression)
        return pick(fixed, fixed.type.shape, own)
    if not (node and scalar_op(node) and len(node.outputs) == 1):
        return None
    parts, shape = [], graph.shape(expression)
    for x in node.inputs:
        source = np.broadcast_to(numbered(graph.shape(x)), shape).ravel()
        parts.append(_per_element(graph, x, source[positions], owners, size))
    arithmetic = all(
        x.dtype.startswith("float") for x in [expression, *filter(graph.sources, node.inputs)]
    )
    return node.op(*parts) if arithmetic and None not in parts else None


def mean_per_element(graph: ModelGraph, expression: Any, owners: np.ndarray, size: int) -> Any:
    """Return the mean of predictors times coefficients over each element's entries, or None.

    The predictors are averaged now, so the result costs nothing for each entry.
    """
    positions, owners = np.broadcast_arrays(numbered(graph.shape(expression)), owners)
    positions, owners = positions[owners >= 0], owners[owners >= 0]
    shares = 1 / np.bincount(owners)[owners]
    shape = size, numbered(graph.shape(expression)).size
    return _averaged(graph, expression, csr_array((shares, (owners, positions)), shape))


def _averaged(graph: ModelGraph, expression: Any, weights: Any) -> Any:
    """Return ``weights @ expression.ravel()``."""
    node, shape = expression.owner, graph.shape(expression)

    def onto(source: np.ndarray, x: Any, factors: Any = 1.0) -> Any:
        """Average x, whose entries at ``source``, times factors, are those of the expression."""
        source, factors = (np.broadcast_to(each, shape).ravel() for each in (source, factors))
        sizes = source.size, numbered(graph.shape(x)).size
        return _averaged(
            graph, x, weights @ csr_array((factors, (range(source.size), source)), sizes)
        )

    if not graph.sources(expression):
        return pt.constant(weights @ np.ravel(graph.evaluate(expression)).astype(float))
    if weights.shape[1] <= _MOST_COEFFICIENTS:
        vector = graph.with_fixed_shape(expression).astype("float64")
        if weights.shape[1] == 1:
            return weights.toarray()[:, 0] * vector.squeeze()
        return pt.dot(weights.toarray(), take(vector, np.arange(weights.shape[1])))
    if node is None:
        return None
    if selects(graph, node):
        return onto(select(graph, node, numbered(graph.shape(node.inputs[0]))), node.inputs[0])
    varying, fixed = (
        [x for x in node.inputs if bool(graph.sources(x)) is v] for v in (True, False)
    )
    if isinstance(scalar_op(node), ps.Add):
        parts = [onto(numbered(graph.shape(x)), x) for x in node.inputs]
        return None if None in parts else pt.add(*parts)
    if isinstance(scalar_op(node), ps.Mul) and len(varying) == 1:
        factors = math.prod(graph.evaluate(x).astype(float) for x in fixed)
        return onto(numbered(graph.shape(varying[0])), varying[0], factors)
    if isinstance(getattr(node.op, "core_op", node.op), Dot) and len(varying) == 1:
        matrix, count = np.asarray(graph.evaluate(fixed[0]), float), weights.shape[1]
        matrix = matrix if fixed[0] is node.inputs[0] else matrix.mT
        if matrix.shape[-2] == count and matrix.size == count * matrix.shape[-1]:
            return _averaged(graph, varying[0], csr_array(weights @ matrix.reshape(count, -1)))
    return None
