"""Put a model's blocks together into one change of variables, as a graph."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_mala._compat.distributions import like
from pymc_mala._compat.pymc import as_tensor
from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Layout
from pymc_mala._reparam.block import Block, Mapped
from pymc_mala._reparam.elements import take
from pymc_mala._reparam.find import find_blocks
from pymc_mala._reparam.graph import ModelGraph
from pymc_mala._reparam.mapping import Part


class Composed(NamedTuple):
    """The change of variables, over ``inputs``: one in place of each of the step's variables."""

    inputs: list[Any]
    parameters: list[Any]  # each block's c and b
    parts: list[Part]
    values: dict[Any, Any]  # for ``substitute``, from the model's value variables
    priors: dict[Any, Any]  # the term that replaces each latent variable's
    log_jacobian: Any  # log |du/dz|
    description: list[Any]  # 0, the model's position, log |du/dz|, and what the blocks show


def compose(
    model: pm.Model, variables: Sequence[Any], swept: Sequence[Any], point: Mapping[str, np.ndarray]
) -> Composed | None:
    """Return the change of variables for a step, or None if its variables have no latent block.

    It depends on none of ``swept``, so those are updated given the model's own variables.
    """
    graph, layout = ModelGraph(model, point), Layout([x.name for x in variables], point)
    levels = find_blocks(model, graph, {x: layout.parts[x.name][1] for x in variables}, swept)
    if not levels:
        return None
    inputs = {value: value for value in variables}
    values: dict[Any, Any] = {}
    priors, log_jacobians, shown, parts, parameters = {}, [], [], [], []
    start, shown_start = 0, layout.size + 1

    def convert(expression: Any) -> Any:
        return substitute(graph.in_values([expression]), values)[0]

    for level, blocks in enumerate(levels):
        for variable in dict.fromkeys(block.variable for block in blocks):
            value, pieces = model.rvs_to_values[variable], {}
            where, shape, _ = layout.parts[value.name]
            inputs[value] = z = pt.tensor(dtype="float64", shape=(math.prod(shape),))
            for block in (block for block in blocks if block.variable is variable):
                shapes = block.parameter_shapes()
                own = slice(start, start := start + sum(map(math.prod, shapes)))
                parameters += [pt.tensor(dtype="float64", shape=each) for each in shapes]
                pieces[block] = mapped = block.forward(z, parameters[-len(shapes) :], convert)
                log_jacobians.append(mapped.log_jacobian)
                places = {}
                for name, (array, form) in _shown(block, mapped).items():
                    place = slice(shown_start, shown_start := shown_start + math.prod(form))
                    places[name] = place, form
                    shown.append(array)
                index = where.start + block.index
                parts.append(Part(type(block), variable.name, level, index, own, shapes, places))
            if block.is_latent:
                priors[variable] = pt.add(*[x.prior for x in pieces.values()], 0.0)
            whole = _assembled(z, pieces, shape).astype(value.type.dtype)
            values[value] = like(pt.specify_shape(whole, shape), value)
    position = [as_tensor(values.get(x, x)) for x in variables]
    log_jacobian = pt.add(*log_jacobians, 0.0)
    description = [pt.constant(0.0), *position, log_jacobian, *shown]
    return Composed(
        list(inputs.values()), parameters, parts, values, priors, log_jacobian, description
    )


def _shown(block: Block, mapped: Mapped) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """Return what a block shows, each with a shape that broadcasts against its index."""
    arrays, shown = mapped.shown | {"u": mapped.u}, {}
    if block.is_latent:
        arrays["slope"] = pt.specify_shape(pytensor.grad(mapped.prior, mapped.u), block.index.size)
    for name, array in arrays.items():
        count = math.prod(array.type.shape) // block.index.size
        form = (1,) * block.index.ndim if count == 0 else block.index.shape
        shown[name] = array, (count, *form) if count > 1 else form
    return shown


def _assembled(z: Any, pieces: dict[Block, Mapped], shape: tuple[int, ...]) -> Any:
    """Return a variable's value from those of its blocks. An element in none is its z."""
    order = np.concatenate([block.index.ravel() for block in pieces])
    if len(pieces) == 1 and order.size == math.prod(shape):
        [mapped] = pieces.values()
        whole = take(pt.specify_shape(mapped.value, order.size), np.argsort(order).reshape(shape))
    else:
        for block, mapped in pieces.items():
            z = z[block.index.ravel()].set(mapped.value)
        whole = take(z, numbered(shape))
    return whole if whole.ndim else whole[(None,) * len(shape)]
