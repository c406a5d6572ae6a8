"""The public ``Preconditioner``: M from any source, to any consumer."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike, DTypeLike
from pymc.step_methods.hmc.quadpotential import QuadPotential
from pytensor.graph import Variable

from pymc_mala._chain import geometry
from pymc_mala._chain.plain import check_keys, from_plain, to_plain
from pymc_mala._compat import migrations
from pymc_mala._compat.arviz import InferenceData
from pymc_mala._kernel.factor import DENSE, DIAGONAL, LOW_RANK, Factor, check_dense_size
from pymc_mala._layout import Layout
from pymc_mala._model.target import Target
from pymc_mala._model.variables import resolve_vars
from pymc_mala._preconditioner import matrices, potentials
from pymc_mala._preconditioner.trace import draws_and_gradients

if TYPE_CHECKING:
    import jax


@runtime_checkable
class LowRankMetric(Protocol):
    """The fields of BlackJAX's ``LowRankInverseMassMatrix``."""

    sigma: ArrayLike
    U: ArrayLike
    lam: ArrayLike


MatrixLike: TypeAlias = "ArrayLike | QuadPotential | LowRankMetric | Preconditioner"
# The name and size of each variable that M covers, in order.
_Parts = tuple[tuple[str, int], ...]


class Preconditioner:
    """M: a covariance (an inverse mass matrix) in unconstrained space. It is immutable.

    One that comes from a trace, a step or a named BlackJAX position knows its variables, and is
    reordered to suit a step's ``vars``. Any other is read in the order of ``vars``.

    Parameters
    ----------
    matrix : array, QuadPotential or BlackJAX low-rank metric
        M itself, or its diagonal as a vector.
    """

    def __init__(self, matrix: MatrixLike) -> None:
        self._parts: _Parts | None = None
        if isinstance(matrix, Preconditioner):
            self._factor: Factor = matrix._factor
            self._parts = matrix._parts
        elif isinstance(matrix, QuadPotential):
            self._factor = potentials.from_potential(matrix)
        elif isinstance(matrix, LowRankMetric):
            self._factor = matrices.from_low_rank(matrix.sigma, matrix.U, matrix.lam)
        else:
            self._factor = matrices.from_array(matrix)

    @classmethod
    def from_low_rank(
        cls, scales: ArrayLike, vectors: ArrayLike, values: ArrayLike
    ) -> "Preconditioner":
        """Return M = S (I + U diag(values − 1) Uᵀ) S.

        S is ``diag(scales)``, and U is ``vectors``, whose columns are orthonormal.
        """
        return wrap_factor(matrices.from_low_rank(scales, vectors, values))

    @classmethod
    def from_trace(
        cls,
        idata: InferenceData,
        model: pm.Model | None = None,
        vars: Variable | Sequence[Variable] | None = None,
        kind: str = "auto",
    ) -> "Preconditioner":
        """Learn M from the draws of any earlier run, and from the model's gradients at them.

        Parameters
        ----------
        idata : InferenceData or DataTree
            Its posterior must hold every free variable of the model.
        model : pm.Model, optional
            By default, the model in context.
        vars : list of variables, optional
            By default, the continuous ones.
        kind : {"auto", "identity", "diag", "low_rank", "dense"}
        """
        model = pm.modelcontext(model)
        target = Target(model, resolve_vars(model, vars))
        size = target.layout.size
        _check_kind("kind", kind, size)
        if kind == "identity":
            return wrap_factor(Factor.diagonal(np.ones(size)), target.layout)
        x, g = draws_and_gradients(idata, target, geometry.may_be_dense(kind, size))
        return wrap_factor(geometry.estimate(x, g, kind, np.ones(size), len(x)), target.layout)

    @classmethod
    def from_blackjax(
        cls, inverse_mass_matrix: MatrixLike, position: object = None
    ) -> "Preconditioner":
        """Return the M that BlackJAX tuned at a position like ``position``.

        JAX flattens a dict in sorted order of its keys. Given a dict keyed by the names of the
        model's value variables, such as ``"sigma_log__"``, the result follows a step's order.
        """
        result = cls(inverse_mass_matrix)
        if isinstance(position, Mapping):
            result._parts = _pytree_parts(position)
            size = sum(size for _, size in result._parts)
            if size != result.size:
                raise ValueError(
                    f"`position` has {size} dimensions, and the matrix has {result.size}."
                )
        return result

    @property
    def size(self) -> int:
        """The number of dimensions."""
        return len(self._factor.scales)

    @property
    def kind(self) -> str:
        """``"diag"``, ``"low_rank"`` or ``"dense"``."""
        return {DIAGONAL: "diag", LOW_RANK: "low_rank", DENSE: "dense"}[self._factor.form]

    def to_array(self) -> np.ndarray:
        """Return M as a square array. ``np.asarray`` does the same."""
        return self._factor.matrix()

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of M, without forming the rest."""
        return self._factor.variances()

    def to_potential(self) -> QuadPotential:
        """Return M for ``pm.NUTS(potential=...)``, whose variables must be in the same order."""
        return potentials.to_potential(self._factor)

    def to_blackjax(self, position: object = None) -> "jax.Array | LowRankMetric":
        """Return M as BlackJAX's ``inverse_mass_matrix``: a vector, a matrix or a low-rank metric.

        Given a dict ``position``, the result is in the order in which JAX flattens it.
        """
        factor = self._factor
        if isinstance(position, Mapping):
            factor = self._in_order(_pytree_parts(position))
        from pymc_mala._preconditioner.jax import inverse_mass_matrix  # it imports JAX

        return inverse_mass_matrix(factor)

    def _in_order(self, parts: _Parts) -> Factor:
        """Return the factor for these variables, reordered if this one knows its own."""
        size = sum(size for _, size in parts)
        if size != self.size:
            raise ValueError(
                f"`preconditioner` must have size {size}, the unconstrained dimensions of "
                f"{_describe(parts)}, and it has size {self.size}."
            )
        if self._parts is None or self._parts == parts:
            return self._factor
        if set(self._parts) != set(parts):
            raise ValueError(
                f"`preconditioner` is for {_describe(self._parts)}, not {_describe(parts)}. "
                "To take it in this order anyway, pass its `to_array()` or `diagonal()`."
            )
        ends = np.cumsum([size for _, size in self._parts])
        starts = {name: end - size for (name, size), end in zip(self._parts, ends, strict=True)}
        order = np.concatenate([starts[name] + np.arange(size) for name, size in parts])
        return self._factor.permuted(order)

    def __getstate__(self) -> dict[str, object]:
        parts = None if self._parts is None else dict(self._parts)
        return {"format": migrations.FORMAT, "factor": to_plain(self._factor), "parts": parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.preconditioner(state)
        check_keys(state, ("format", "factor", "parts"), "Preconditioner")
        self._factor = from_plain(Factor, state["factor"])
        self._parts = None if state["parts"] is None else tuple(state["parts"].items())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.to_array(), dtype=dtype)

    def __repr__(self) -> str:
        over = f" over {_describe(self._parts)}" if self._parts else ""
        return f"<Preconditioner: {self.kind}, size {self.size}{over}>"


def wrap_factor(factor: Factor, layout: Layout | None = None) -> Preconditioner:
    """Return the public object for a factor."""
    result = Preconditioner.__new__(Preconditioner)
    result._factor, result._parts = factor, None if layout is None else _layout_parts(layout)
    return result


def resolve_preconditioner(value: "MatrixLike | str", layout: Layout) -> Factor | str:
    """Return the fixed factor that a step's argument gives, or the kind that it asks to learn."""
    if not isinstance(value, str):
        return Preconditioner(value)._in_order(_layout_parts(layout))
    _check_kind("preconditioner", value, layout.size)
    return Factor.diagonal(np.ones(layout.size)) if value == "identity" else value


def _check_kind(argument: str, kind: str, size: int) -> None:
    if kind not in geometry.KINDS:
        kinds = ", ".join(map(repr, geometry.KINDS))
        raise ValueError(f"`{argument}` names an unknown kind, {kind!r}. The kinds are {kinds}.")
    if kind == "dense":
        check_dense_size(size)


def _layout_parts(layout: Layout) -> _Parts:
    return tuple((name, math.prod(shape)) for name, (_, shape, _) in layout.parts.items())


def _pytree_parts(position: Mapping[str, object]) -> _Parts:
    from pymc_mala._preconditioner.jax import named_sizes  # imports JAX, so only on request

    return named_sizes(position)


def _describe(parts: _Parts) -> str:
    return ", ".join(f"{name} ({size})" for name, size in parts)
