"""Placeholders for the classes in a format-1 step's PyTensor function, which is never called.

PyTensor links a function as it unpickles it. The step then drops it, and compiles from its model.
"""

from typing import NoReturn

from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.basic import PerformLinker


class OldOp(Op):
    """An Op of an earlier release."""

    def perform(self, *args: object) -> NoReturn:
        raise NotImplementedError("This Op is from an earlier release of pymc-mala.")


class OldPasses(GraphRewriter):
    """Rewrites of an earlier release."""

    def apply(self, fgraph: FunctionGraph) -> None:
        """Leave the graph as it is."""


class OldLinker(PerformLinker):
    """A linker of an earlier release. It compiles nothing."""
