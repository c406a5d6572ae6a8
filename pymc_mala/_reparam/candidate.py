"""What a kind of map is given, to decide whether it suits a variable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_mala._compat.distributions import has_own_logp
from pymc_mala._layout import Shape
from pymc_mala._reparam.effects import Effect
from pymc_mala._reparam.hierarchy import Link
from pymc_mala._reparam.model_graph import ModelGraph, Term
from pymc_mala._reparam.priors import Prior, is_pymcs

Uses = Sequence[TensorVariable | None]  # expressions that a map is computed from


class Dependencies:
    """Which free variables each one's map is computed from. No map may lead back to itself.

    None may use a ``barred`` variable either.
    """

    def __init__(self, graph: ModelGraph, barred: Sequence[TensorVariable]) -> None:
        self._graph, self._barred = graph, set(barred)
        self._parents: dict[TensorVariable, set[TensorVariable]] = {}

    def ancestors(self, *variables: TensorVariable) -> set[TensorVariable]:
        """Return all that the maps of some variables need, at any depth."""
        found: set[TensorVariable] = set()
        pending = list(variables)
        while pending:
            new = self._parents.get(pending.pop(), set()) - found
            found |= new
            pending += new
        return found

    def permits(self, variables: Sequence[TensorVariable], uses: Uses) -> bool:
        """Return whether the map of some variables may use these expressions."""
        needed = self._graph.needs(uses)
        is_circular = not (needed | self.ancestors(*needed)).isdisjoint(variables)
        return not (is_circular or needed & self._barred)

    def add(self, variables: Sequence[TensorVariable], uses: Uses, replace: bool = False) -> None:
        """Record that their map uses these expressions, and with ``replace`` no others."""
        needed = self._graph.needs(uses)
        for x in variables:
            self._parents[x] = needed if replace else self._parents.get(x, set()) | needed

    def try_add(self, variable: TensorVariable, uses: Uses) -> bool:
        """Add to what a variable's map uses, if that is permitted. Return whether it was."""
        if is_permitted := self.permits([variable], uses):
            self.add([variable], uses)
        return is_permitted


class Candidate(NamedTuple):
    """A free variable, and one way in which the rest of the model uses it."""

    graph: ModelGraph
    dependencies: Dependencies
    variable: TensorVariable
    shape: Shape  # of its unconstrained value
    prior: Prior | None  # if it is a location and a scale, which a map may then use
    effect: Effect
    elements: np.ndarray  # the flat positions that are used in this way, and are in no block
    links: Sequence[Link] = ()  # from the blocks that are centred on it
    is_scale: bool = False  # whether the spread of a latent block depends on it
    unmapped: Sequence["Candidate"] = ()  # for a joint map: all that have no block yet, in order

    @property
    def term(self) -> Term:
        """The variable's distribution and its parameters."""
        return self.graph.terms[self.variable]

    @property
    def transform(self) -> Transform | None:
        """What PyMC applies to the variable, to give its unconstrained value."""
        return self.graph.model.rvs_to_transforms[self.variable]

    def hierarchical(self, family: type, transform: str) -> list[TensorVariable]:
        """Return the prior's parameters in float64, or else nothing.

        It must be PyMC's own prior of this family, under PyMC's transform of this name, and depend
        on other variables.
        """
        op, parameters = self.term
        is_own = type(op) is family and not has_own_logp(op) and is_pymcs(self.transform, transform)
        suits = is_own and any(map(self.graph.sources, parameters))
        return [x.astype("float64") for x in parameters] if suits else []
