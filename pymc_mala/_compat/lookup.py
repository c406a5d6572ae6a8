"""Find other packages' private names, so that an upgrade which renames one breaks no import."""

import functools
import importlib.metadata
import pkgutil
import warnings
from typing import Any, NoReturn

# The versions whose private names are tested.
_TESTED = {
    "llvmlite": "0.46 to 0.50",
    "numba": "0.63 to 0.68",
    "pymc": "5.28.2 to 6.5",
    "pytensor": "2.38.3 to 3.4",
}


class Missing:
    """Stands for a name that is gone. It is false, and calling it says which versions have it."""

    def __init__(self, path: str) -> None:
        package = path.partition(".")[0]
        self.message = (
            f"{package} {importlib.metadata.version(package)} has no {path}, which pymc-mala uses. "
            f"Upgrade pymc-mala, or install {package} {_TESTED[package]}."
        )

    def __bool__(self) -> bool:
        return False

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise ImportError(self.message)

    def warn(self, consequence: str) -> None:
        """Say, once in a process, what happens instead."""
        _warn_once(f"{consequence} {self.message}")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def private(*paths: str) -> Any:
    """Return the first of some dotted names that exists, or else a ``Missing``."""
    for path in paths:
        try:
            return pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            continue
    return Missing(paths[0])


def first_missing(*names: object) -> Missing | None:
    """Return the first of some results of ``private`` that is missing, if any is."""
    return next((name for name in names if isinstance(name, Missing)), None)
