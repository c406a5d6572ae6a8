"""Follow a variable's elements through indexing, reshaping and broadcasting.

An array of *owners* has the shape of some tensor, and names the element behind each of its entries.
Moving that array through the same Ops, by NumPy, makes all spellings of one selection alike.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import LogNormalRV, NormalRV, StudentTRV
from scipy.sparse import csr_array

from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._graph.linear import Coefficient
from pymc_mala._graph.selection import numbered, scalar_op, select, selects
from pymc_mala._layout import Shape
from pymc_mala._reparam.model_graph import ModelGraph

# More coefficients than this, such as crossed effects, tend to average to little.
_MOST_COEFFICIENTS = 16


def take(tensor: TensorVariable, positions: np.ndarray) -> TensorVariable:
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


def _coordinates(tensor: TensorVariable, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    return (positions,) if tensor.ndim == 1 else np.unravel_index(positions, tensor.type.shape)


def pick(parameter: TensorVariable, shape: Shape, positions: np.ndarray) -> TensorVariable:
    """Do as ``take`` does, for a tensor that broadcasts to ``shape``."""
    parameter = parameter.astype("float64")
    if all(parameter.type.broadcastable):
        return parameter.squeeze() if parameter.ndim else parameter
    if None in parameter.type.shape:  # only an axis that is known to have length 1 broadcasts
        lengths = zip(parameter.type.shape, shape[-parameter.ndim :], strict=True)
        parameter = pt.specify_shape(parameter, [own or full for own, full in lengths])
    return take(parameter, np.broadcast_to(numbered(parameter.type.shape), shape).flat[positions])


def matrices_of(matrix: TensorVariable, shape: Shape) -> TensorVariable:
    """Return one square matrix for all the vectors of a shape, or else one for each."""
    length, matrix = shape[-1], matrix.astype("float64")
    if all(matrix.type.broadcastable[:-2]):
        return matrix.reshape((1, length, length))
    whole = pt.broadcast_to(matrix, (*shape, length))
    return whole.reshape((int(np.prod(shape[:-1])), length, length))


def finite_or(tensor: TensorVariable, otherwise: float) -> TensorVariable:
    """Return a tensor that only steers a map, with another number wherever it is not finite.

    It may come from a branch that the model discards there, and a map that failed there would cut
    the posterior short.
    """
    return pt.where(abs(tensor) < np.inf, tensor, otherwise)


def times(factor: TensorVariable, x: TensorVariable) -> TensorVariable:
    """Return a product, and make no node for a factor of 1."""
    is_one = isinstance(factor, Constant) and not factor.ndim and factor.data == 1
    return x if is_one else factor * x


def per_element(
    graph: ModelGraph, expression: TensorVariable, owners: np.ndarray, size: int
) -> TensorVariable | None:
    """Return what an expression is for each of ``size`` elements, as ``take`` would.

    The expression broadcasts against ``owners``. Return None if two entries of one owner differ.
    """
    if all(expression.type.broadcastable):
        return pick(expression, (), owners)
    positions, owners = np.broadcast_arrays(numbered(graph.shape(expression)), owners)
    kept = owners >= 0
    if not kept.any():
        return None
    return _per_element(graph, expression, positions[kept], owners[kept], size)


def _per_element(
    graph: ModelGraph,
    expression: TensorVariable,
    positions: np.ndarray,
    owners: np.ndarray,
    size: int,
) -> TensorVariable | None:
    def shared(values: np.ndarray) -> np.ndarray | None:
        result = np.full(size, values[0])
        result[owners] = values
        return result if (result[owners] == values).all() else None

    if not graph.sources(expression):
        values = shared(np.ravel(graph.evaluate(expression))[positions].astype(float))
        return None if values is None else pt.constant(values if np.ptp(values) else values[0])
    node = expression.owner
    if node and selects(node, graph.sources):
        source = select(node, numbered(graph.shape(node.inputs[0])), graph.evaluate).ravel()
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
    varying = filter(graph.sources, node.inputs)
    arithmetic = all(x.dtype.startswith("float") for x in [expression, *varying])
    return node.op(*parts) if arithmetic and None not in parts else None


def mean_per_element(
    graph: ModelGraph, expression: TensorVariable, owners: np.ndarray, size: int
) -> TensorVariable | None:
    """Return the mean of predictors times coefficients over each element's entries, or None.

    The predictors are averaged now, so the result costs nothing for each entry.
    """
    try:
        linear = graph.linear(expression, _MOST_COEFFICIENTS)
    except UnreadableError:
        return None
    positions, owners = np.broadcast_arrays(numbered(linear.shape), owners)
    positions, owners = positions[owners >= 0], owners[owners >= 0]
    shares, shape = 1 / np.bincount(owners)[owners], (size, math.prod(linear.shape))
    means = linear.times(csr_array((shares, (owners, positions)), shape), (size,))
    terms = []
    for (tensor, factors), matrix in means.matrices.items():
        fixed = None if tensor is None else graph.with_fixed_shape(tensor)
        vector = Coefficient(fixed, factors).flat()
        matrix = csr_array(matrix).toarray()
        terms.append(matrix[:, 0] * vector[0] if matrix.shape[1] == 1 else pt.dot(matrix, vector))
    return pt.add(*terms, 0.0)


def noise_of(graph: ModelGraph, readers: Sequence[TensorVariable]) -> TensorVariable | None:
    """Return the scale of the noise, if one observed variable reads, with one unknown scale."""
    if len(readers) != 1 or readers[0] not in graph.model.observed_RVs:
        return None
    op, parameters = graph.terms[readers[0]]
    if type(op) not in (NormalRV, StudentTRV, LogNormalRV) or not graph.sources(parameters[-1]):
        return None
    try:
        return per_element(graph, parameters[-1], np.zeros((), dtype=np.int64), 1)
    except UnreadableError:
        return None
