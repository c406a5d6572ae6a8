"""A ``scan`` over scalars as one plain loop, as time series need.

PyTensor's numba ``scan`` allocates an array for each scalar at every step.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

from pymc_mala._compat.linker import register_numba_source
from pymc_mala._compat.pytensor import ScanLayout, scan_layout

_TOO_SHORT = "A scan in the model has more steps than its sequences, or a negative number."


class Recurrence(Op):
    """A ``Scan`` with the same inputs and outputs, whose step is a function of scalars.

    It is compared by identity, since PyTensor 2 cannot hash a step that has no C code.
    """

    def __init__(self, layout: ScanLayout, step: Any, output_types: tuple[Any, ...]) -> None:
        self.layout, self.step, self.output_types = layout, step, output_types

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [output_type() for output_type in self.output_types])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        scope: dict[str, Any] = {"np": np, "step": self.step.impl}
        exec(_source(self), scope)
        results = scope["apply"](*inputs)
        results = results if len(output_storage) > 1 else [results]
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


def _source(op: Recurrence) -> str:
    """Write the loop. Histories are kept whole, and cut to the length asked for at the end."""
    layout, dtypes = op.layout, iter(f"np.dtype('{kind.dtype}')" for kind in op.output_types)
    arguments, setup, least_lengths, reads, writes, results = ["steps"], [], [], [], [], []

    def argument() -> str:
        arguments.append(f"x{len(arguments)}")
        return arguments[-1]

    for _ in range(layout.sequences):
        x = argument()
        least_lengths.append(f"{x}.size >= n")
        reads.append(f"{x}[i]")
    for read_at, write_at in layout.accumulators:
        x, _ = argument(), next(dtypes)
        least_lengths.append(f"(n == 0 or {x}.size >= n + {max(read_at + write_at)})")
        setup.append(f"{x}_all = {x}.copy()")
        reads += [f"{x}_all[i + {offset}]" for offset in read_at]
        writes += [f"{x}_all[i + {offset}]" for offset in write_at]
        results.append(f"{x}_all")
    for lags in layout.histories:
        x, given = argument(), max(lags)
        setup.append(f"{x}_all = np.zeros(max({x}.size, n + {given}), {next(dtypes)})")
        setup.append(f"for i in range({given}): {x}_all[i] = {x}[i]")
        reads += [f"{x}_all[i + {given - lag}]" for lag in lags]
        writes.append(f"{x}_all[i + {given}]")
        results.append(f"{x}_all[{x}_all.size - {x}.size :]")
    carried = [argument() for _ in range(layout.carried)]
    for _ in range(layout.recorded):
        x = argument()
        setup.append(f"{x}_all = np.zeros(max({x}.item(), n), {next(dtypes)})")
        writes.append(f"{x}_all[i]")
        results.append(f"{x}_all[{x}_all.size - {x}.item() :]")
    for x in carried + [argument() for _ in range(layout.fixed)]:
        setup.append(f"{x}_now = {x}.item()")
        reads.append(f"{x}_now")
    writes += [f"{x}_now" for x in carried]
    results += [f"np.array({x}_now, {next(dtypes)})" for x in carried]
    body = [
        "n = np.int64(steps.item())",
        f"if not ({' and '.join(['n >= 0', *least_lengths])}): raise ValueError({_TOO_SHORT!r})",
        *setup,
        f"for i in range(n): {', '.join(writes)} = step({', '.join(reads)})",
        f"return {', '.join(results)}",
    ]
    return "\n    ".join([f"def apply({', '.join(arguments)}):", *body])


@register_numba_source(Recurrence)
def _compile_recurrence(op: Recurrence) -> tuple[str, Any]:
    return _source(op), op.step


def _rebuild(
    outputs: Any,
    inputs: dict[Any, Any],
    op_for: Callable[[Any], Any] = lambda op: op,
    constant_for: Callable[[Any], Any] = lambda x: x,
) -> list[Any]:
    """Return a graph's outputs with other inputs, Ops and constants."""
    new = dict(inputs)

    def convert(x: Any) -> Any:
        return constant_for(x) if isinstance(x, Constant) else new[x]

    for node in toposort(outputs):
        results = op_for(node.op).make_node(*map(convert, node.inputs)).outputs
        new.update(zip(node.outputs, results, strict=True))
    return [convert(x) for x in outputs]


def _are_scalars(variables: Iterable[Any]) -> bool:
    return all(isinstance(x.type, pt.TensorType) and x.ndim == 0 for x in variables)


def _scalar_step(scan: Scan) -> Any:
    """Return a scan's step as one scalar Op, or None if it does more than arithmetic on scalars."""
    if not _are_scalars([*scan.inner_inputs, *scan.inner_outputs]):
        return None
    tensors = {x: x.type() for x in scan.inner_inputs}
    outputs = _rebuild(scan.inner_outputs, tensors)
    # PyTensor would make the step stable only later, and log(1 + x) must still become log1p(x).
    outputs = rewrite_graph(outputs, include=("canonicalize", "stabilize", "specialize"))
    elementwise = all(isinstance(node.op, Elemwise) for node in toposort(outputs))
    if not (elementwise and _are_scalars(ancestors(outputs))):
        return None
    scalars = {x: ps.get_scalar_type(x.dtype)() for x in tensors.values()}
    outputs = _rebuild(
        outputs, scalars, lambda op: op.scalar_op, lambda x: ps.constant(x.data[()], dtype=x.dtype)
    )
    return ps.Composite(list(scalars.values()), [ps.identity(x) for x in outputs])


@node_rewriter([Scan])
def scan_as_recurrence(fgraph: Any, node: Any) -> list[Any] | None:
    """Replace a scan over scalars that runs for a fixed number of steps."""
    layout = scan_layout(node.op)
    step = layout and _scalar_step(node.op)
    if layout is None or step is None:
        return None
    output_types = tuple(output.type for output in node.outputs)
    return Recurrence(layout, step, output_types).make_node(*node.inputs).outputs
