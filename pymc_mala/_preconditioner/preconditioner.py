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
from pymc_mala._compat.arviz import InferenceData
from pymc_mala._kernel.factor import DENSE, DIAGONAL, LOW_RANK, Factor, check_dense_size
from pymc_mala._layout import Layout
from pymc_mala._model.target import Target
from pymc_mala._model.variables import resolve_vars
from pymc_mala._preconditioner import matrices, potentials
from pymc_mala._preconditioner.trace import draws_and_gradients
from pymc_mala._storage import migrations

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
    """The matrix M that scales a step's proposals to the shape of the posterior.

    M approximates the posterior's covariance in unconstrained space, and is what NUTS calls the
    inverse mass matrix. A step usually learns it in warm-up. Use this class to carry it from one
    run or sampler to another. It is immutable.

    One that comes from a trace, a step or a named BlackJAX position knows its variables, and is
    reordered to suit a step's ``vars``. Any other is read in the order of ``vars``.

    Parameters
    ----------
    matrix : array_like, QuadPotential or BlackJAX low-rank metric
        M itself, or its diagonal as a vector.

    Raises
    ------
    ValueError
        If the matrix is not symmetric and positive definite.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mala
    >>> covariance = [[4.0, 1.8], [1.8, 1.0]]
    >>> matrix = pymc_mala.Preconditioner(covariance)
    >>> matrix
    <Preconditioner: dense, size 2>
    >>> with pm.Model():
    ...     x = pm.MvNormal("x", [0, 0], covariance)
    ...     step = pymc_mala.MALA(preconditioner=matrix)
    >>> step.preconditioner
    <Preconditioner: dense, size 2 over x (2)>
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
        """Return M = S (I + U diag(values − 1) Uᵀ) S, which is cheap to use in many dimensions.

        Parameters
        ----------
        scales : array_like of shape (d,)
            The diagonal of S: a standard deviation for each coordinate.
        vectors : array_like of shape (d, k)
            U, whose columns are orthonormal.
        values : array_like of shape (k,)
            The variance along each column of U, once the scales are divided out.

        Returns
        -------
        Preconditioner

        Examples
        --------
        >>> from pymc_mala import Preconditioner
        >>> Preconditioner.from_low_rank([1, 2], [[1], [0]], [9]).diagonal()
        array([9., 4.])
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

        This is no warm start for a hierarchy, a series or a Gaussian process. A step that is given
        M does not learn their parameterisation, and warns of that. To refit, reuse the step.

        Parameters
        ----------
        idata : InferenceData or DataTree
            Its posterior must hold every free variable of the model.
        model : pm.Model, optional
            By default, the model in context.
        vars : list of variables, optional
            The variables that M is for. By default, the continuous ones.
        kind : {"auto", "identity", "diag", "low_rank", "dense"}, default "auto"
            The form of M. ``"auto"`` chooses it as warm-up does.

        Returns
        -------
        Preconditioner

        Examples
        --------
        >>> import pymc as pm
        >>> from pymc_mala import Preconditioner, sample
        >>> with pm.Model():
        ...     x = pm.Normal("x", 0, [1, 3])
        ...     matrix = Preconditioner.from_trace(sample(quiet=True), kind="diag")
        >>> matrix.diagonal().round()
        array([1., 9.])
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
        """Return the M that BlackJAX tuned.

        Parameters
        ----------
        inverse_mass_matrix : array_like or BlackJAX low-rank metric
            What BlackJAX's adaptation returned.
        position : dict, optional
            A position like those that it sampled, keyed by the names of the model's value
            variables, such as ``"sigma_log__"``. JAX flattens a dict in sorted order of its keys.
            Given one, the result knows that order, and is reordered to suit a step.

        Returns
        -------
        Preconditioner

        Examples
        --------
        >>> from pymc_mala import Preconditioner
        >>> Preconditioner.from_blackjax([1.0, 1.0, 9.0], {"b": 0.0, "a": [0.0, 0.0]})
        <Preconditioner: diag, size 3 over a (2), b (1)>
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
        """Return M as a square array. ``np.asarray`` does the same.

        Returns
        -------
        ndarray of shape (size, size)

        Examples
        --------
        >>> from pymc_mala import Preconditioner
        >>> Preconditioner([4, 9]).to_array()
        array([[4., 0.],
               [0., 9.]])
        """
        return self._factor.matrix()

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of M, without forming the rest.

        Returns
        -------
        ndarray of shape (size,)

        Examples
        --------
        >>> from pymc_mala import Preconditioner
        >>> Preconditioner([[4, 2], [2, 10]]).diagonal()
        array([ 4., 10.])
        """
        return self._factor.variances()

    def to_potential(self) -> QuadPotential:
        """Return M for ``pm.NUTS(potential=...)``, whose variables must be in the same order.

        Returns
        -------
        QuadPotential
            A fixed potential, which NUTS does not adapt.

        Examples
        --------
        >>> import numpy as np
        >>> from pymc_mala import Preconditioner
        >>> Preconditioner([4, 9]).to_potential().velocity(np.ones(2))
        array([4., 9.])
        """
        return potentials.to_potential(self._factor)

    def to_blackjax(self, position: object = None) -> "jax.Array | LowRankMetric":
        """Return M as BlackJAX's ``inverse_mass_matrix``.

        Parameters
        ----------
        position : dict, optional
            If it is given, the result is in the order in which JAX flattens it.

        Returns
        -------
        jax.Array or BlackJAX low-rank metric
            A vector, a matrix or a ``LowRankInverseMassMatrix``, according to ``kind``.

        Examples
        --------
        >>> from pymc_mala import Preconditioner
        >>> Preconditioner([4, 9]).to_blackjax().tolist()
        [4.0, 9.0]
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
