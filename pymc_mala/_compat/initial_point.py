"""PyMC's initial points, without the draws that it makes only to learn a variable's shape.

Those compile ten seconds of C for an LKJ prior, and walk through a whole time series in Python.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_mala._compat.lookup import private
from pymc_mala._compat.numba_linking import swapped
from pymc_mala._compat.pytensor import copied

_for_one = private("pymc.initial_point.make_initial_point_fn")
_for_each = private("pymc.initial_point.make_initial_point_fns_per_chain")
# These change no rounding, so a point still equals the one that ``pm.sample`` gives a step.
_SHAPE_REWRITES = (
    "ShapeOpt",
    "local_fill_to_alloc",
    "local_second_to_alloc",
    "local_shape_to_shape_i",
    "local_track_shape_i",
)


def _is_random(outputs: Sequence[Any]) -> bool:
    return any(isinstance(x.type, RandomType) for x in graph_inputs(outputs))


def _compile(inputs: list[Any], outputs: list[Any], **options: Any) -> Any:
    if _is_random(outputs):
        inferred = rewrite_graph(copied(outputs), include=_SHAPE_REWRITES)
        # A point that is really drawn keeps all its generators, since PyMC seeds them in order.
        outputs = outputs if _is_random(inferred) else inferred
    return pm.compile(inputs, outputs, **options)


def default_point_function(model: pm.Model) -> Any:
    """Return a function from a seed to the start of a chain that is given no ``initvals``."""
    with swapped("pymc.initial_point.compile", _compile):
        return _for_one(model=model)


def initial_point_functions(model: pm.Model, initvals: Any, chains: int) -> list[Any]:
    """Return such a function for each chain, given ``initvals``. None of them jitters."""
    with swapped("pymc.initial_point.compile", _compile):
        return _for_each(model=model, overrides=initvals, jitter_rvs=set(), chains=chains)
