"""The names that stored pickles use for classes that have since moved or gone."""

import functools
import importlib.abc
import importlib.util
import pkgutil
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_TUPLE, _OBJECT = "_storage.migrations:OldTuple", "_storage.migrations:OldObject"
_OP, _LINKER, _PASSES = (f"_storage.old_graphs:Old{x}" for x in ("Op", "Linker", "Passes"))

# For each old module, where each of its names now leads. "*" stands for all the others.
_OLD_NAMES: dict[str, dict[str, str]] = {
    "_chain": {"Chain": _OBJECT},
    "_compat.migrations": {"*": "_storage.migrations"},
    "_compat.pytensor": {"_ExposedLinker": _LINKER, "_ExtraPasses": _PASSES},
    "_factor": {"Factor": _TUPLE},
    "_potentials": {"*": "_preconditioner.potentials"},
    "_preconditioner": {"Preconditioner": "_preconditioner.preconditioner:Preconditioner"},
    "_settings": {"Settings": _TUPLE},
    "_step": {"_LangevinState": "_steps.saved:LangevinState", "*": "_steps.langevin"},
    "_target": {},
    "_target.density": {"Target": _OBJECT},
    "_target.function": {"FlatFunction": _OBJECT},
    "_target.indexing": dict.fromkeys(["Gather", "Positions", "ScatterAdd"], _OP),
    "_target.layout": {"Layout": _OBJECT},
    "_target.ops": dict.fromkeys(
        ["MatrixProduct", "MatrixVector", "TriangularSolve", "VectorFunction"], _OP
    ),
    "_target.recurrence": {"Recurrence": _OP},
    "_target.rewrites": {"vectorising_passes": _OBJECT},
    "_tuning": {},
    "_tuning.schedule": {"Plan": _TUPLE},
    "_tuning.warmup": {"_Finished": _TUPLE},
    "_tuning.window": {"Summary": _TUPLE, "Window": _TUPLE},
    "_watch": {"Watch": _OBJECT},
}
_PACKAGE = "pymc_mala."


def _look_up(module: str, name: str) -> object:
    names = _OLD_NAMES[module.removeprefix(_PACKAGE)]
    if name in names:
        return pkgutil.resolve_name(_PACKAGE + names[name])
    if "*" in names and not name.startswith("__"):
        return pkgutil.resolve_name(f"{_PACKAGE}{names['*']}:{name}")
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes an old module when a pickle asks for it."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _OLD_NAMES:
            return importlib.util.spec_from_loader(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_look_up, module.__name__)


def install() -> None:
    """Let pickles find the old names. Call this once the package's own modules are imported."""
    finder = _OldModules()
    sys.meta_path.append(finder)
    for name in _OLD_NAMES:
        if module := sys.modules.get(_PACKAGE + name):  # the name is now a folder's
            finder.exec_module(module)
