"""Read data and reference draws from a posteriordb checkout."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np


class PosteriorDB:
    """A checkout of posteriordb: the folder that holds ``posterior_database``."""

    def __init__(self, root: str | Path) -> None:
        self._root = Path(root) / "posterior_database"
        if not self._root.is_dir():
            raise FileNotFoundError(f"{root} is not a posteriordb checkout: no {self._root}")

    def _read(self, folder: str, name: str) -> Any:
        with zipfile.ZipFile(self._root / folder / f"{name}.json.zip") as archive:
            return json.loads(archive.read(archive.namelist()[0]))

    def data(self, name: str) -> dict[str, np.ndarray]:
        """Return a data set's fields."""
        return {key: np.asarray(value) for key, value in self._read("data/data", name).items()}

    def reference(self, name: str) -> dict[str, np.ndarray]:
        """Return (chain, draw) arrays under Stan's names, such as ``beta[1]``."""
        chains = self._read("reference_posteriors/draws/draws", name)
        return {key: np.array([chain[key] for chain in chains]) for key in chains[0]}
