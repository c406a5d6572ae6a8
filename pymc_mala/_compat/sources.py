"""Digests of this package's source, which key what it caches on disk."""

import functools
import hashlib
import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (pymc_mala[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(module: str) -> str:
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


def imports(source: str) -> list[tuple[str, str]]:
    """Return each module of this package and name that a source imports. Parsing is slower."""
    statements = _IMPORT.findall(source)
    return [(module, name) for module, names in statements for name in re.findall(r"\w+", names)]


@functools.cache
def source_digest(module: str) -> str:
    """Return a digest of a module, and of all that it imports from this package at any depth."""
    found, pending = {}, [module]
    while pending:
        if (name := pending.pop()) not in found:
            found[name] = source = _read(name)
            for parent, each in imports(source):
                pending += [parent, f"{parent}.{each}"]
    return hashlib.sha256(repr(sorted(found.items())).encode()).hexdigest()[:20]
