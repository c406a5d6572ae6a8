"""What a kind of map is given, to decide whether it suits a variable."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_mala._compat.distributions import has_own_logp
from pymc_mala._layout import Shape
from pymc_mala._reparam.effects import Effect
from pymc_mala._reparam.hierarchy import Link
from pymc_mala._reparam.model_graph import ModelGraph, Term
from pymc_mala._reparam.priors import Prior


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

    def allow(self, variable: TensorVariable, expressions: Iterable[TensorVariable | None]) -> bool:
        """Let a variable's map use some expressions, if it may. Return whether it may."""
        needed = self._graph.needs(x for x in expressions if x is not None)
        if needed & self._barred or variable in needed | self.ancestors(*needed):
            return False
        self._parents.setdefault(variable, set()).update(needed)
        return True

    def join(
        self, variables: Sequence[TensorVariable], expressions: Sequence[TensorVariable]
    ) -> bool:
        """Let variables share one map, which uses these expressions and no others, if they may."""
        needed = self._graph.needs(expressions)
        if needed & self._barred or not (needed | self.ancestors(*needed)).isdisjoint(variables):
            return False
        self._parents |= {variable: set(needed) for variable in variables}
        return True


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

    def may_use(self, *expressions: TensorVariable | None) -> bool:
        """Ask to compute the map from some expressions. A map is exact only if this agrees."""
        return self.dependencies.allow(self.variable, expressions)

    def hierarchical(self, family: type, transform: str) -> list[TensorVariable]:
        """Return the prior's parameters in float64, or else nothing.

        It must be PyMC's own prior of this family, under PyMC's transform of this name, and depend
        on variables that a map may use.
        """
        (op, parameters), own = self.term, type(self.transform)
        suits = (
            op is not None
            and type(op) is family
            and not has_own_logp(op)
            and (own.__name__, own.__module__.split(".")[0]) == (transform, "pymc")
            and any(map(self.graph.sources, parameters))
            and self.may_use(*parameters)
        )
        return [x.astype("float64") for x in parameters] if suits else []
