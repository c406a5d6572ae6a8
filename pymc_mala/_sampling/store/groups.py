"""A run's ArviZ groups as Zarr arrays, which readers see only as far as every chain has got.

Rows are written past the end of an array. Publishing then lengthens the arrays, and last of all
replaces the consolidated metadata, which is the one key from which xarray learns their shapes.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_mala._compat.zarr import StoreFiles
from pymc_mala._sampling.chunks import chunk_shape
from pymc_mala._sampling.store.arrays import ArraySpec, StoredArray, checksum
from pymc_mala._sampling.store.keys import KeyRules
from pymc_mala._sampling.store.labels import NAME_ATTRIBUTE, storable

# A chunk holds about this many numbers. One that is too narrow for that holds _MOST_ROWS draws.
_CHUNK_VALUES, _MOST_ROWS = 2**16, 2**14
# A wide variable is cut into columns, so that a few coordinates' whole history is cheap to read.
# Its chunks are this tall, unless so many draws would be more than _BUFFERED_VALUES numbers.
_WIDE_ROWS, _BUFFERED_VALUES = 256, 2**22

_CONSOLIDATED, _DIMS = ".zmetadata", "_ARRAY_DIMENSIONS"


def array_specs(
    template: Mapping[str, xr.Dataset], chains: int, rules: KeyRules
) -> list[ArraySpec]:
    """Return the arrays that hold a run. ``template`` has its groups, with one draw."""
    width = sum(variable.size for variable in template["posterior"].data_vars.values()) // chains
    wide_rows = min(_WIDE_ROWS, max(1, _BUFFERED_VALUES // max(1, width)))
    specs = []
    for group, dataset in template.items():
        # Where names clash, those of the dims come first, since xarray finds labels by them.
        first = [name for name in ("chain", "draw", *dataset.coords) if name in dataset.coords]
        keys = rules.keys(map(str, [*first, *dataset.data_vars]))
        for name, variable in dataset.variables.items():
            values, dims = storable(variable), list(map(str, variable.dims))
            shape, chunks = list(values.shape), list(chunk_shape(values.shape, _CHUNK_VALUES))
            place = group, str(name), keys[str(name)]
            spec = ArraySpec(*place, dims, values.dtype.str, shape, chunks, checksum(values))
            if spec.holds_draws:
                rows = _CHUNK_VALUES // max(1, math.prod(shape[2:]))
                rows = min(_MOST_ROWS, max(wide_rows, rows))
                chunks = [1, rows, *chunk_shape(shape[2:], _CHUNK_VALUES // rows)]
                spec = spec._replace(shape=[chains, 0, *shape[2:]], chunks=chunks, checksum=0)
            elif spec.grows:
                spec = spec._replace(shape=[0], chunks=[_MOST_ROWS], checksum=0)
            specs.append(spec)
    return specs


class StoredGroups:
    """The arrays and their metadata."""

    def __init__(self, files: StoreFiles, specs: list[ArraySpec], first_draw: int) -> None:
        self._files, self.specs, self._first_draw = files, specs, first_draw
        self._documents: dict[str, Any] = {}  # as in the consolidated metadata
        self._stale: set[str] = set()  # the keys that a killed run left different from it
        self.arrays = {spec.path: StoredArray(files, spec) for spec in specs}

    def create(self, template: Mapping[str, xr.Dataset], attributes: dict[str, object]) -> None:
        """Write the groups, with no draws."""
        documents: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": attributes}
        for group, dataset in template.items():
            keys = {spec.name: spec.key for spec in self.specs if spec.group == group}
            others = [keys[str(name)] for name in dataset.coords if name not in dataset.dims]
            documents[f"{group}/.zgroup"] = {"zarr_format": 2}
            documents[f"{group}/.zattrs"] = dict(dataset.attrs)
            if others:
                documents[f"{group}/.zattrs"]["coordinates"] = " ".join(others)
        for spec in self.specs:
            documents[f"{spec.path}/.zarray"] = spec.metadata(0)
            documents[f"{spec.path}/.zattrs"] = {_DIMS: spec.dims}
            if spec.key != spec.name:
                documents[f"{spec.path}/.zattrs"][NAME_ATTRIBUTE] = spec.name
            if not spec.grows:
                self.arrays[spec.path].write(
                    (), storable(template[spec.group].variables[spec.name])
                )
        self._replace(documents)

    def publish(self, lengths: Mapping[str, int], seconds: float) -> None:
        """Let readers see this many draws of each growing group."""
        documents: dict[str, object] = {}
        for spec in self.specs:
            if not spec.grows:
                continue
            length = lengths[spec.group]
            documents[f"{spec.path}/.zarray"] = spec.metadata(length)
            if not spec.holds_draws:
                if (published := self._published(spec, self._documents)) < length:
                    labels = self._first_draw + np.arange(published, length)
                    self.arrays[spec.path].write((published,), labels)
                key = f"{spec.group}/.zattrs"
                documents[key] = self._documents[key] | {"sampling_time": seconds}
        self._replace(documents)

    def _replace(self, documents: Mapping[str, object]) -> None:
        changed = {
            key: document
            for key, document in documents.items()
            if key in self._stale or document != self._documents.get(key)
        }
        if changed:
            self._documents |= changed
            whole = {"zarr_consolidated_format": 1, "metadata": self._documents}
            for stage in changed, {_CONSOLIDATED: whole}:
                self._files.sync()  # all that a document counts is on the disk before it
                self._files.each(self._put, list(stage.items()))
            self._files.sync()
            self._stale.clear()

    def _put(self, item: tuple[str, object]) -> None:
        text = json.dumps(item[1], default=lambda value: np.asarray(value).tolist())
        self._files.put(item[0], text.encode())

    @staticmethod
    def _published(spec: ArraySpec, documents: Mapping[str, Any]) -> int:
        shape = documents[f"{spec.path}/.zarray"]["shape"]
        return shape[spec.dims.index("draw")] if spec.grows else 0

    def _read(self, key: str) -> Any:
        data = self._files.get(key)
        if data is None:
            raise ValueError(f"{key} is missing")
        try:
            return json.loads(data)
        except ValueError:
            raise ValueError(f"{key} is not JSON") from None

    def verify(self, lengths: Mapping[str, int]) -> None:
        """Read the metadata and the fixed arrays, and raise if they are not what was written.

        ``lengths`` has the draws that every chain has saved. Fewer may have been published.
        """
        self._documents = self._read(_CONSOLIDATED)["metadata"]
        keys = [".zgroup"]
        keys += [f"{spec.group}/{name}" for spec in self.specs for name in (".zgroup", ".zattrs")]
        keys += [f"{spec.path}/{name}" for spec in self.specs for name in (".zarray", ".zattrs")]
        separate = {key: self._read(key) for key in dict.fromkeys(keys)}
        self._stale = {key for key in separate if separate[key] != self._documents[key]}
        for spec in self.specs:
            for documents in separate, self._documents:
                published, found = (
                    self._published(spec, documents),
                    documents[f"{spec.path}/.zarray"],
                )
                if (
                    any(found.get(key) != value for key, value in spec.metadata(published).items())
                    or documents[f"{spec.path}/.zattrs"].get(_DIMS) != spec.dims
                    or published > lengths.get(spec.group, 0)
                ):
                    raise ValueError(f"the metadata of {spec.path} do not match the run's record")
            if not spec.holds_draws:
                labels = self._first_draw + np.arange(published)
                values = self.arrays[spec.path].read((), labels.shape if spec.grows else spec.shape)
                expected = checksum(labels.astype(spec.dtype)) if spec.grows else spec.checksum
                if checksum(values) != expected:
                    raise ValueError(f"values of {spec.path} have changed")
