"""Notice that a graph's data have changed.

PyTensor leaves no trace of ``set_value``, and with ``borrow=True`` it may be handed the very array
that it holds. So the contents are compared too.
"""

import operator
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_mala._compat.pytensor import present_values

# A glance reads all of an array of up to this size, and this many elements of a larger one.
_WHOLE, _SAMPLED = 2**15, 2**10
# So that every change is found in time, checksums take about this many elements for each glance.
_CHECKSUM_SHARE = 2**12


def data_of(outputs: Sequence[Variable]) -> list[SharedVariable]:
    """Return the shared variables of some graphs, but for random generators."""
    shared = (x for x in graph_inputs(outputs) if isinstance(x, SharedVariable))
    return [x for x in shared if not isinstance(x.type, RandomType)]


class DataVersion:
    """The ``values`` that some shared variables hold now."""

    def __init__(self, shared: Sequence[SharedVariable]) -> None:
        self._shared, self.values = shared, present_values(shared)
        self._checksums = self._present_checksums()

    def is_current(self) -> bool:
        """Return whether the variables still hold the same numbers."""
        return self._has_same_objects() and self._present_checksums() == self._checksums

    def _has_same_objects(self) -> bool:
        return all(map(operator.is_, present_values(self._shared), self.values))

    def _present_checksums(self) -> list[int]:
        return [zlib.crc32(x.view(np.uint8).data) for x in _arrays(self.values)]


class WatchedData(DataVersion):
    """A version that is asked about at every draw, which may take less time than a checksum."""

    def __init__(self, shared: Sequence[SharedVariable]) -> None:
        super().__init__(shared)
        large = sum(x.size for x in _arrays(self.values) if x.size > _WHOLE)
        self._seen, self._glances, self._period = self._glance(), 0, large // _CHECKSUM_SHARE

    def is_current(self) -> bool:
        """Do as the base does. A change to a few elements of a large array is found late."""
        self._glances += 1
        if self._period and self._glances % self._period == 0:
            return super().is_current()
        return self._has_same_objects() and self._glance() == self._seen

    def _glance(self) -> list[bytes]:
        arrays = _arrays(self.values)
        return [x[:: x.size // _SAMPLED | 1 if x.size > _WHOLE else 1].tobytes() for x in arrays]


def _arrays(values: Sequence[object]) -> Iterator[np.ndarray]:
    """Yield flat, contiguous arrays of the numbers in dense and sparse values."""
    for value in values:
        names = ("data", "indices", "indptr") if sparse.issparse(value) else ()
        for array in [getattr(value, name, None) for name in names] or [value]:
            if isinstance(array, np.ndarray) and not array.dtype.hasobject:
                yield np.ravel(array, "K")
