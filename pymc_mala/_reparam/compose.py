"""Put a model's blocks together into one change of variables, as a graph."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_mala._compat.distributions import like
from pymc_mala._compat.pymc import as_tensor
from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Layout, Point
from pymc_mala._reparam.block import Block, Mapped
from pymc_mala._reparam.elements import take
from pymc_mala._reparam.find import find_blocks
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.reparameterisation import Placement, Selection


class Composed(NamedTuple):
    """The change of variables, over ``inputs``: one in place of each of the step's variables."""

    inputs: list[Variable]
    parameters: list[TensorVariable]
    placements: list[Placement]
    values: dict[Variable, Variable]  # for ``substitute``, from the model's value variables
    priors: dict[TensorVariable, TensorVariable]  # the term that replaces each latent variable's
    log_jacobian: TensorVariable  # log |du/dz|
    quantities: list[TensorVariable]  # the model's position, log |du/dz|, and then the blocks'
    has_branches: bool  # so a map's gradient may be NaN where the model's own is not


def compose(
    model: pm.Model,
    continuous: Sequence[Variable],
    discrete: Sequence[Variable],
    point: Point,
    only: Selection | None = None,
) -> Composed | None:
    """Return the change of a step's value variables, or None if they have no block.

    It depends on none of ``discrete``, so those are updated given the model's own variables.
    """
    graph, layout = ModelGraph(model, point), Layout([x.name for x in continuous], point)
    shapes = {model.values_to_rvs[x]: layout.parts[x.name][1] for x in continuous}
    levels = find_blocks(graph, shapes, [model.values_to_rvs[x] for x in discrete], only)
    if not levels:
        return None
    inputs = {value: value for value in continuous}
    values: dict[Variable, Variable] = {}
    priors: dict[TensorVariable, TensorVariable] = {}
    log_jacobians, quantities, placements, parameters = [], [], [], []
    start, column = 0, layout.size + 1

    def in_z(expression: TensorVariable) -> TensorVariable:
        return substitute(graph.in_values([expression]), values)[0]

    for level, blocks in enumerate(levels):
        for variables in dict.fromkeys(tuple(block.variables) for block in blocks):
            own = [model.rvs_to_values[x] for x in variables]
            parts, pieces = [layout.parts[x.name] for x in own], {}
            places = np.concatenate([np.r_[where] for where, _, _ in parts])
            for value, (_, shape, _) in zip(own, parts, strict=True):
                inputs[value] = pt.tensor(dtype="float64", shape=(math.prod(shape),))
            z = inputs[own[0]] if len(own) == 1 else pt.concatenate([inputs[x] for x in own])
            for block in (block for block in blocks if block.variable in variables):
                count = sum(map(math.prod, block.parameter_shapes()))
                where = slice(start, start := start + count)
                parameters += block.parameters
                pieces[block] = mapped = block.forward(z, in_z)
                log_jacobians.append(mapped.log_jacobian)
                columns = {}
                for name, array in _quantities(block, mapped).items():
                    shape = block.shape_of(array)
                    columns[name] = slice(column, column := column + math.prod(shape)), shape
                    quantities.append(array)
                placements.append(Placement(block, level, places[block.index], where, columns))
            if mapped.prior is not None:
                priors |= dict.fromkeys(variables, pt.constant(0.0))
                priors[variables[0]] = pt.add(*[x.prior for x in pieces.values()], 0.0)
            first = 0
            for value, (_, shape, _) in zip(own, parts, strict=True):
                whole = _assembled(z, pieces, first + numbered(shape)).astype(value.type.dtype)
                values[value] = like(pt.specify_shape(whole, shape), value)
                first += math.prod(shape)
    position = [as_tensor(values.get(x, x)) for x in continuous]
    log_jacobian = pt.add(*log_jacobians, 0.0)
    quantities = [*position, log_jacobian, *quantities]
    graphs = values, priors, log_jacobian, quantities
    return Composed([*inputs.values()], parameters, placements, *graphs, graph.has_branches())


def _quantities(block: Block, mapped: Mapped) -> dict[str, TensorVariable]:
    arrays = mapped.quantities | {"u": mapped.u}
    if mapped.prior is not None:
        score = pytensor.grad(mapped.prior, mapped.u)
        arrays["prior_score"] = pt.specify_shape(score, [block.index.size] * score.ndim)
    return arrays


def _assembled(
    z: TensorVariable, pieces: dict[Block, Mapped], places: np.ndarray
) -> TensorVariable:
    """Return the values at some places of z, from those of its blocks. One in none is its z."""
    order = np.concatenate([block.index.ravel() for block in pieces])
    if len(pieces) == 1 and (order.size,) == z.type.shape:
        [mapped] = pieces.values()
        value = pt.specify_shape(mapped.value, [order.size] * mapped.value.ndim)
        whole = take(value, np.asarray(np.argsort(order)[places]))
    else:
        for block, mapped in pieces.items():
            z = z[block.index.ravel()].set(mapped.value)
        whole = take(z, np.asarray(places))
    return whole if whole.ndim else whole[(None,) * np.ndim(places)]
