"""PyTensor's Ops and graphs, alike for its versions 2 and 3."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pytensor.compile.mode import get_default_mode
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import subtensor

from pymc_mala._compat.lookup import private


def _ops(*paths: str) -> Any:
    return [op for path in paths if (op := private(f"pytensor.tensor.{path}"))]


SOLVE_TRIANGULAR_OPS = _ops("linalg.solvers.triangular.SolveTriangular") or _ops(
    "slinalg.SolveTriangular"
)
CHOLESKY_OPS = _ops("linalg.decomposition.cholesky.Cholesky") or _ops("slinalg.Cholesky")
# The Ops for ``x[index]`` and ``x[index].inc(values)``. Some versions add ones for vectors.
GATHER_OPS, SCATTER_OPS = (
    [vars(subtensor)[each] for each in (name, f"{name}1") if each in vars(subtensor)]
    for name in ("AdvancedSubtensor", "AdvancedIncSubtensor")
)


def indices_of(node: Any) -> list[Any] | None:
    """Return what a node indexes its first input by, or None if it does not index."""
    if isinstance(node.op, (subtensor.Subtensor, *GATHER_OPS)):
        inputs = node.inputs[1:]
    elif is_update(node):
        inputs = node.inputs[2:]
    else:
        return None
    pattern = getattr(node.op, "idx_list", None)
    return list(inputs if pattern is None else subtensor.indices_from_subtensor(inputs, pattern))


def is_update(node: Any) -> bool:
    """Return whether a node that indexes sets or adds to what it selects."""
    return isinstance(node.op, (subtensor.IncSubtensor, *SCATTER_OPS))


def is_sparse_product(op: Any) -> bool:
    """Return whether an Op multiplies matrices of which one is sparse."""
    kind = type(op)
    return kind.__module__.startswith("pytensor.sparse") and kind.__name__ in (
        "Dot",
        "StructuredDot",
    )


def compiles_with_numba() -> bool:
    """Return whether PyTensor's default mode is numba's, as it is from version 3."""
    return type(get_default_mode().linker).__name__ == "NumbaLinker"


def has_dims(variable: Any) -> bool:
    """Return whether a variable has named dimensions."""
    return hasattr(variable.type, "dims")


def present_values(shared: Sequence[Any]) -> list[object]:
    """Return the objects that shared variables hold now. Setting one replaces its object."""
    return [x.get_value(borrow=True, return_internal_type=True) for x in shared]


def copied(outputs: Sequence[Any]) -> list[Any]:
    """Return a copy of graphs over the same inputs, which may be rewritten in place."""
    inputs = list(graph_inputs(outputs))
    copies = clone_get_equiv(inputs, outputs, copy_inputs=False, copy_orphans=False)
    return [copies[x] for x in outputs]


def lowered(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs whose operations on named dimensions are those on plain tensors."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(outputs)
    return rewrite_graph(copied(outputs), include=("lower_xtensor",))


class ScanLayout(NamedTuple):
    """The inputs of a ``Scan`` that follow its number of steps, in their order."""

    sequences: int
    accumulators: tuple[tuple[tuple[int, ...], ...], ...]  # the offsets that each reads and writes
    histories: tuple[tuple[int, ...], ...]  # the lags at which each output is read again
    carried: int  # outputs of which only the last is kept
    recorded: int  # outputs that are not read again; their input is a length
    fixed: int


def scan_layout(scan: Any) -> ScanLayout | None:
    """Return a scan's layout, or None if it may stop early."""
    info = scan.info
    accumulators = tuple(
        tuple(tuple(tap - min(0, *reads) for tap in taps) for taps in (reads, writes))
        for reads, writes in zip(info.mit_mot_in_slices, info.mit_mot_out_slices, strict=True)
    )
    taps = info.mit_sot_in_slices + info.sit_sot_in_slices
    histories = tuple(tuple(-tap for tap in each) for each in taps)
    counts = info.n_untraced_sit_sot, info.n_nit_sot, info.n_non_seqs
    return None if info.as_while else ScanLayout(info.n_seqs, accumulators, histories, *counts)
