"""Normal likelihoods over many rows, whose mean is linear in a few coefficients.

With one scale σ, and perhaps fixed weights, such a term needs the data only through a sum of
squares. That is reduced once, and again whenever the data change.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import LogNormalRV, NormalRV

from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._compat.distributions import distribution_of, has_own_logp, like
from pymc_mala._compat.pymc import as_tensor
from pymc_mala._compat.pytensor import lowered, with_shapes_inferred
from pymc_mala._compat.threads import exclusive
from pymc_mala._faults import report_fault
from pymc_mala._graph.data import DataVersion, data_of
from pymc_mala._graph.evaluation import UnreadableError, descendants, inlined, substitute
from pymc_mala._graph.linear import Coefficient, LinearReader, Matrix
from pymc_mala._model.least_squares import Columns, sum_of_squares
from pymc_mala._model.reference import Reference

# The work of a row beyond its products, and that of the reduced term beyond its own, in products.
_ROW_WORK, _FIXED_WORK = 6, 500
# The reduction is used if it saves a third, and holds no more than this many numbers on the way.
_LARGEST_SHARE, _MOST_VALUES = 2 / 3, 2**28
_ONE = Coefficient()


class TallTerm:
    """An observed variable's reduced log density, ``logp``. Raises ``UnreadableError`` if none."""

    def __init__(
        self, model: pm.Model, variable: TensorVariable, point: Mapping[str, np.ndarray]
    ) -> None:
        op, parameters = distribution_of(variable)
        if type(op) not in (NormalRV, LogNormalRV) or has_own_logp(op):
            raise UnreadableError("it is not normal")
        self._logged, observed = type(op) is LogNormalRV, as_tensor(model.rvs_to_values[variable])
        shaped = {
            x: pt.tensor(dtype=x.type.dtype, shape=np.shape(point[x.name]))
            for x in model.value_vars
        }
        self._examples = {new: np.asarray(point[x.name], new.dtype) for x, new in shaped.items()}
        graphs = model.replace_rvs_by_values([*parameters, observed])
        graphs = substitute(graphs, {x: like(new, x) for x, new in shaped.items()})
        self._graphs = inlined(lowered(graphs))
        self._free = descendants(list(shaped.values()), self._graphs)
        self._sources = data_of(self._graphs)

        rows = np.size(LinearReader(self._free.__contains__, {}).value(self._graphs[2]))
        if rows * _ROW_WORK < _FIXED_WORK:
            raise UnreadableError("it is short")
        reader = LinearReader(self._free.__contains__, dict(self._examples), limit=rows / 2)
        matrices, scale, _ = read = self._read(reader)
        if not np.isfinite(read[2]).all():
            raise UnreadableError("its weights or its data are out of range")
        if self._vary_in_size([key.tensor for key in matrices if key.tensor is not None]):
            raise UnreadableError("a variable decides how many coefficients it has")
        self._coefficients, columns = reader.coefficients, Columns(list(matrices.values()))
        work = sum(m.size for m in matrices.values())  # which counts a sparse one's nonzeros
        if columns.reduced_size() + _FIXED_WORK > _LARGEST_SHARE * (work + _ROW_WORK * rows):
            raise UnreadableError("it is no cheaper")
        if rows * columns.shared_count > _MOST_VALUES:
            raise UnreadableError("it is too large")
        self._seen = DataVersion(self._sources)
        self._arrays = [pytensor.shared(x, borrow=True) for x in self._reduce(columns, read[2])]

        *reduced, count, constant = self._arrays
        squares = sum_of_squares(pt.concatenate([key.flat() for key in matrices]), *reduced)
        sigma = scale.flat()[0]
        logp = constant - count * pt.log(sigma) - squares / (2 * sigma**2)
        back = {new: pt.specify_shape(as_tensor(x), new.type.shape) for x, new in shaped.items()}
        [self.logp] = substitute([pt.where(sigma > 0, logp, -np.inf)], back)

    def _vary_in_size(self, tensors: list[TensorVariable]) -> bool:
        shapes = with_shapes_inferred([x.shape for x in tensors if None in x.type.shape])
        return not descendants(list(self._examples), shapes).isdisjoint(shapes)

    def _read(
        self, reader: LinearReader
    ) -> tuple[dict[Coefficient, Matrix], Coefficient, list[float]]:
        """Return the weighted residuals' matrices, the scale, and the rows' count and constant."""
        mean, scale, observed = (reader.read(x) for x in self._graphs)
        if len(scale.matrices) != 1 or list(observed.matrices) != [_ONE]:
            raise UnreadableError("its scale or its data vary")
        shape = np.broadcast_shapes(mean.shape, scale.shape, observed.shape)
        [(key, weights)], y = scale.broadcast(shape).matrices.items(), observed.broadcast(shape)
        if weights.shape[1] != 1:
            raise UnreadableError("it has several scales")
        weights = (weights if isinstance(weights, np.ndarray) else weights.toarray()).reshape(shape)
        with np.errstate(all="ignore"):
            values = np.log(y.matrices[_ONE]) if self._logged else y.matrices[_ONE]
            constant = -np.log(np.sqrt(2 * np.pi) * weights).sum() - self._logged * values.sum()
            residuals = mean.plus(y._replace(matrices={_ONE: -values}))
            if (weights != 1).any():
                residuals = residuals.scaled(1 / weights)
        return residuals.matrices, key, [weights.size, constant]

    @staticmethod
    def _reduce(columns: Columns, numbers: list[float]) -> list[np.ndarray]:
        with one_blas_thread(), np.errstate(all="ignore"):
            return [*columns.reduced(), *[np.array(x, float) for x in numbers]]

    def renew(self) -> None:
        """Reduce the data again, if they have changed."""
        with exclusive():
            if not self._seen.is_current():
                known, coefficients = dict(self._examples), self._coefficients
                reader = LinearReader(
                    self._free.__contains__, known, -1, coefficients
                )  # and no more
                try:
                    matrices, _, numbers = self._read(reader)
                except UnreadableError:
                    raise ValueError(
                        "The model's new data cannot be summarised as the old were. An integer may "
                        "no longer fit its type, or an assertion may fail. Rebuild the step."
                    ) from None
                arrays = self._reduce(Columns(list(matrices.values())), numbers)
                for variable, array in zip(self._arrays, arrays, strict=True):
                    variable.set_value(array, borrow=True)
                self._seen = DataVersion(self._sources)


def tall_terms(model: pm.Model, point: Mapping[str, np.ndarray]) -> dict[TensorVariable, TallTerm]:
    """Return the observed variables that are cheaper reduced."""
    found = {}
    for variable in model.observed_RVs:
        try:
            found[variable] = TallTerm(model, variable, point)
        except UnreadableError:
            continue
        except Exception as error:
            if Reference(model, model.logp([variable], sum=False)).in_python(point) is not None:
                report_fault(f"The data of {variable.name!r} are not reduced", error)
    return found
