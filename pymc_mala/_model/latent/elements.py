"""Follow a variable's elements through indexing, reshaping and broadcasting.

An array of *owners* has the shape of some tensor, and names the element behind each of its entries.
Moving that array through the same Ops, by NumPy, makes all spellings of one selection alike.
"""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_mala._compat.pytensor import GATHER_OPS
from pymc_mala._compiler.evaluation import perform
from pymc_mala._model.latent.graph import ModelGraph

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
    [result] = perform(node, [labels.astype(float), *map(graph.evaluate, node.inputs[1:])])
    return np.asarray(result).astype(np.int64)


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
